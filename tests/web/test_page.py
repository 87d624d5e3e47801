import json
import re
import time

import numpy as np
import pytest
from playwright.sync_api import expect

import hjprox as hj
from benchmarks.page import SAMPLED_LASSO, enlarge
from hjprox_client import Client
from hjprox_client.files import read_array
from hjprox_service.tokens import create_token, revoke_token

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


def part(page, name):
    return page.locator(f"[data-part={name}]")


def button(page, name):
    return page.get_by_role("button", name=name)


def trace(page, chart):
    """What a chart holds, once it is drawn."""
    expect(part(page, chart)).to_have_class(re.compile("js-plotly-plot"))
    return part(page, chart).evaluate("node => node.data[0]")


def tab_to(page, locator):
    expect(locator).to_be_visible()
    for _ in range(20):
        if locator.evaluate("node => node === document.activeElement"):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"the keyboard doesn't reach {locator}")


def expect_to_fit_the_screen(page):
    """Waits, since a chart takes a moment to follow a change of size."""
    page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")


def test_the_policy_allows_nothing_inline_or_foreign(http):
    for path in ("/", "/static/main.js"):
        policy = http.get(path).headers["content-security-policy"]
        assert "default-src 'none'; script-src 'self';" in policy
        assert "unsafe-inline" not in policy
        assert "unsafe-eval" not in policy


def test_signing_in_and_being_shut_out(visitor, server):
    visitor.get_by_label("Token").fill("not-the-token")
    visitor.keyboard.press("Enter")
    expect(visitor.get_by_role("alert")).to_contain_text("doesn't accept")
    visitor.get_by_label("Token").fill(create_token(server.data_dir, "visitor"))
    visitor.keyboard.press("Enter")
    expect(visitor.get_by_text("No jobs here")).to_be_visible()
    expect(part(visitor, "workers")).to_contain_text("of 2")
    revoke_token(server.data_dir, "visitor")
    expect(visitor.get_by_role("alert")).to_contain_text("no longer accepts")
    assert visitor.evaluate("sessionStorage.length + localStorage.length") == 0


def test_each_example_converges_and_is_drawn_by_its_shape(page, client):
    forms = {"sparse regression": "bars", "steps in noise": "a line", "image denoising": "an image"}
    for example, form in forms.items():
        page.get_by_role("navigation").get_by_role("link", name="New job").click()
        button(page, example).click()
        expect(page.locator(".heading .badge")).to_have_text("converged")
        result = client.job(page.url.rpartition("/")[2]).result()
        expect(page.get_by_role("img", name=f"as {form}")).to_be_visible()
        page.wait_for_function(
            """x => JSON.stringify(x) === JSON.stringify(
                (({ y, z }) => z ?? y)(document.querySelector("[data-part=solutionChart]").data[0]))
            """,
            arg=result.x.tolist(),
        )
        assert trace(page, "objectiveChart")["y"][-1] == result.history[-1].objective
        expect(part(page, "summary")).to_have_text(result.plan.summary.replace("`", ""))


def test_a_running_job_is_followed_cancelled_and_resumed_by_keyboard(page, client):
    def slow(x):
        time.sleep(0.05)
        return float(np.abs(x - 1).sum()) + np.random.default_rng().normal()

    # With this much noise it never converges, so it runs until it is stopped.
    problem = hj.Problem(shape=2, terms=[hj.BlackBox(slow, noisy=True)])
    job = client.submit(problem, name="by keyboard", samples=8, max_iterations=50_000)
    page.get_by_label("Filter by name").fill("by keyboard")
    expect(page.locator("tbody tr")).to_have_count(1)
    tab_to(page, page.get_by_role("link", name="by keyboard"))
    page.keyboard.press("Enter")

    expect(part(page, "left")).to_contain_text("about")
    expect(part(page, "budget")).to_contain_text("of 50,000 iterations")
    trace(page, "samplesChart")
    chart = "document.querySelector('[data-part=samplesChart]').data[0].x.length"
    page.wait_for_function(f"rows => {chart} > rows", arg=page.evaluate(chart))
    deltas = trace(page, "deltaChart")["y"]
    assert deltas[-1] == job.history()[len(deltas) - 1].delta

    tab_to(page, button(page, "Cancel"))
    page.keyboard.press("Enter")
    expect(page.locator(".heading .badge")).to_have_text("cancelled")
    budget = job.best().nfev + 50
    tab_to(page, button(page, "Resume…"))
    page.keyboard.press("Enter")
    page.keyboard.press("Control+a")
    page.keyboard.type(f"{budget}\n")
    expect(page.locator(".heading .badge")).to_have_text("out of budget")
    assert job.refresh().options["max_evaluations"] == budget


def cells(page, table, row):
    rows = page.get_by_role("region", name=table).get_by_role("row")
    return rows.filter(has=page.get_by_role("cell", name=row, exact=True)).get_by_role("cell")


def curves(page):
    """The traces of the first chart of a fit, once it is drawn."""
    chart = part(page, "figures").locator(".js-plotly-plot").first
    return chart.evaluate("node => node.data.map(({ name, y }) => [name, y])")


def shown_job(page, client):
    return client.job(page.url.rpartition("/")[2])


@pytest.mark.slow
def test_a_fit_is_watched_tightened_started_again_and_compared(page, client, tmp_path):
    page.goto("/#/new")
    button(page, "cooling curve").click()
    badge = page.locator(".heading .badge")
    expect(badge).to_have_text("converged")
    job = shown_job(page, client)
    result = job.result()
    (fit,), radiation = result.comparisons, result.estimates[-1]
    expect(cells(page, "Parameters", "radiation").nth(2)).to_have_text(
        f"{radiation.standard_error:.2g}"
    )
    assert abs(radiation.value - 6e-11) < 3 * radiation.standard_error
    expect(part(page, "message")).not_to_contain_text("Converged")
    page.wait_for_function(
        "y => document.querySelector('[data-part=figures] .js-plotly-plot')?.data[1].y[9] === y",
        arg=fit.simulated[9],
    )
    (_, measured), _, (_, residuals) = curves(page)
    np.testing.assert_array_equal(
        np.array([measured, residuals], float), [fit.measured, fit.residuals]
    )
    with page.expect_download() as saved:
        button(page, "Workbook").click()
    saved.value.save_as(tmp_path / "fit.xlsx")
    values = read_array(tmp_path / "fit.xlsx", sheet="Parameters", column="value")
    assert values.tolist() == result.x.tolist()

    button(page, "Resume…").click()
    button(page, "Resume job").click()
    expect(part(page, "budget")).to_contain_text("1.0e-8")
    job.wait()
    button(page, "Start again from its answer…").click()
    page.get_by_label("Tolerance").fill("1e-3")
    button(page, "Start new job").click()
    expect(part(page, "budget")).to_contain_text("1.0e-3")
    again = shown_job(page, client).result()
    assert again.history[0].objective == pytest.approx(job.best().fun)

    page.get_by_role("link", name="Compare…").click()
    page.get_by_label(f"Compare {job.id}").check()
    button(page, "Compare").click()
    spent = ["evaluations", str(again.nfev), str(job.best().nfev)]
    expect(cells(page, "Runs", "evaluations")).to_have_text(spent)
    expect(cells(page, "Options that differ", "tolerance").last).to_have_text("1.0e-8")
    assert [name for name, _ in curves(page)[:3]] == ["measured", "simulated A", "simulated B"]


def test_a_running_fit_shows_its_names_as_text_here_and_in_its_report(page, client, tmp_path):
    gate = tmp_path / "go on"

    def held(p):
        while p[MARKUP] > 1.5 and not gate.exists():
            time.sleep(0.05)
        return {MARKUP: p[MARKUP] * np.geomspace(1e-9, 1, 8)}

    terms = [hj.LeastSquares(output=MARKUP, target=9 * np.geomspace(1e-9, 1, 8), log=True)]
    problem = hj.Problem(
        parameters={MARKUP: 1, "idle": 1}, simulator=hj.Simulator(held), terms=terms
    )
    page.set_viewport_size({"width": 360, "height": 740})
    job = client.submit(problem, name=MARKUP)
    page.goto(f"/#/jobs/{job.id}")
    try:
        assert curves(page)[1][1][-1] <= 1.5
        expect(page.locator(".heading .badge")).to_have_text("running")
    finally:
        gate.touch()
    expect(cells(page, "Parameters", MARKUP).nth(1)).to_have_text(re.compile(r"^(9|9\.00|8\.99)"))
    expect(page.locator(".heading .badge")).to_have_text("converged")
    expect(cells(page, "Parameters", "idle").last).to_have_text("undetermined")
    chart = part(page, "figures").locator(".js-plotly-plot")
    assert chart.evaluate("node => node.layout.yaxis.type") == "log"
    assert page.locator("main img, main b").count() == 0
    expect_to_fit_the_screen(page)

    with page.expect_download() as saved:
        button(page, "Download report").click()
    saved.value.save_as(tmp_path / "report.html")
    report = page.context.new_page()
    report.set_viewport_size({"width": 360, "height": 740})
    report.goto((tmp_path / "report.html").as_uri())
    expect(report.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(report.get_by_role("img", name=MARKUP)).to_be_visible()
    assert report.locator("img, b, script").count() == 0
    expect_to_fit_the_screen(report)


def test_reports_are_for_the_jobs_own_token(server, client, http):
    job = client.submit(SAMPLED_LASSO)
    job.wait()
    token = create_token(server.data_dir, "stranger")
    with Client(server.url, token=token) as stranger:
        own = stranger.submit(SAMPLED_LASSO)
        own.wait()
    paths = [f"{job.id}/report", f"{job.id}/view", f"{own.id}/view?beside={job.id}"]
    for sent, status in ((server.token, 200), (token, 404), ("wrong", 401)):
        headers = {"Authorization": f"Bearer {sent}"}
        found = [http.get(f"/v1/jobs/{path}", headers=headers).status_code for path in paths]
        assert found == [status] * 3


def test_names_and_tracebacks_stay_text_on_a_phone(page, client):
    def touchy(x):
        if x[0] > 0.5:
            raise ValueError(MARKUP + "long" * 60)
        return float((x[0] - 1) ** 2)

    problem = hj.Problem(shape=1, terms=[hj.BlackBox(touchy)])
    job = client.submit(problem, name=MARKUP * 3, seed=2**62 + 1, max_iterations=8)
    result = job.result()
    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_role("link", name=MARKUP * 3).wait_for()
    expect_to_fit_the_screen(page)
    page.get_by_role("link", name=MARKUP * 3).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP * 3)
    expect(part(page, "failures").locator("pre").first).to_have_text(result.failures[0].message)
    expect(part(page, "failureCount")).to_contain_text(f"{result.failed_evaluations} failed")
    warnings = [warning.replace("`", "") for warning in result.warnings]
    expect(part(page, "warnings").locator("li")).to_have_text(warnings)
    expect(part(page, "about")).to_contain_text(f"seed {2**62 + 1}")
    trace(page, "samplesChart")
    assert page.locator("main img, main b").count() == 0
    expect_to_fit_the_screen(page)

    with page.expect_download() as saved:
        button(page, "Download result").click()
    assert json.loads(saved.value.path().read_text())["x"] == result.x.tolist()
    with page.expect_download() as saved:
        button(page, "Download evaluations").click()
    assert "onerror" in saved.value.path().read_text()


def submit_file(page, name, content):
    page.goto("/#/new")
    file = {"name": name, "mimeType": "text/plain", "buffer": content}
    page.get_by_label("Job file").set_input_files(file)
    button(page, "Submit").click()


def test_job_files_are_submitted_or_refused_with_the_reason(page):
    job = "problem:\n  shape: 2\n  terms: [{kind: least_squares, target: [3, 1e-3]}]\n"
    refusals = {
        job.replace("target", "targt"): "did you mean 'target'",
        job.replace("[3, 1e-3]", "y.csv"): "hjprox submit",
        job.replace("least_squares", "black_box, function: model.py:f"): "hjprox submit",
        job.replace("}]", ""): "line 4",
    }
    for content, complaint in refusals.items():
        submit_file(page, "bad.yaml", content.encode())
        expect(page.get_by_role("alert")).to_contain_text(complaint)

    terms = [{"kind": "least_squares", "target": 1}, {"kind": "box", "upper": [0, np.inf]}]
    as_json = {"problem": {"shape": 2, "terms": terms}}
    for name, content, title in (
        ("a.yaml", job.encode("utf-16"), "a"),
        ("b.json", json.dumps(as_json).encode("utf-8-sig"), "b"),
        ("c.yaml", f"name: mine\n{job}".encode(), "mine"),
        ("d.json", json.dumps(as_json | {"name": "ours"}).encode(), "ours"),
    ):
        submit_file(page, name, content)
        expect(page.get_by_role("heading", level=1)).to_have_text(title)
        expect(page.locator(".heading .badge")).to_have_text("converged")


def test_many_jobs_and_a_long_history_come_in_small_parts(visitor, server):
    token = create_token(server.data_dir, "prolific")
    with Client(server.url, token=token) as client:
        job = client.submit(SAMPLED_LASSO, name="the long one")
        job.wait()
    enlarge(server.data_dir, job.id)
    sizes = []
    visitor.on(
        "response",
        lambda answer: "/v1/" in answer.url and sizes.append(answer.headers["content-length"]),
    )
    visitor.get_by_label("Token").fill(token)
    visitor.keyboard.press("Enter")
    expect(part(visitor, "range")).to_have_text(re.compile("^1.50 of 1,000"))
    button(visitor, "Older").click()
    expect(visitor.locator("tbody a")).to_have_text([f"copy {n}" for n in range(949, 899, -1)])
    visitor.get_by_label("Filter by state").select_option("failed")
    expect(visitor.get_by_text("No jobs match")).to_be_visible()
    visitor.get_by_label("Filter by state").select_option("finished")
    visitor.get_by_label("Filter by name").fill("long")
    visitor.get_by_role("link", name="the long one").click()

    expect(part(visitor, "iterations")).to_have_text("100,000")
    spent = trace(visitor, "samplesChart")["x"]
    assert (spent[0], spent[-1], len(spent)) == (3, 300_000, 600)
    assert max(map(int, sizes)) < 200_000


def test_an_unknown_job_and_a_lost_connection_are_reported(page):
    page.goto("/#/jobs/feedfacefeed")
    expect(page.get_by_role("alert")).to_contain_text("no job feedfacefeed")
    page.context.set_offline(True)
    expect(page.locator("#offline")).to_contain_text("isn't answering")
    page.context.set_offline(False)
    expect(page.locator("#offline")).to_be_hidden()
