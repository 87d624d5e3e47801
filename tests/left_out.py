"""A pytest plugin that ends each run with the tests that it left out, and why."""

from collections import defaultdict

import pytest

from tests import programs


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is left out")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*programs): left out where one of them is missing")
    programs.extend_path()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        programs.need(*mark.args)


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("no_skips") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    by_reason = defaultdict(list)
    for report in terminalreporter.stats.get("skipped", []):
        by_reason[report.longrepr[2].removeprefix("Skipped: ")].append(report.nodeid)
    if not by_reason:
        return
    verdict = ", so this run fails" if config.getoption("no_skips") else ""
    terminalreporter.section(f"tests that were left out{verdict}", yellow=True)
    for reason, tests in sorted(by_reason.items()):
        terminalreporter.line("\n    ".join([f"{reason}:", *sorted(tests)]))
