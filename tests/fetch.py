"""Gets the programs that the tests need and this machine lacks. `make test` runs it first.

A browser that goes by another name is used as it is. Otherwise Debian's packages are unpacked into
the virtual environment, which takes no root and changes nothing outside it. Whatever can't be had
is no error: the tests that need it are left out, and listed.
"""

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import playwright

from tests.programs import FETCHED, NODE, extend_path

RELOCATABLE = {
    "chromium": ("chromium-headless-shell", "chromium-common", "fonts-dejavu-core", "libatomic1"),
    "curl": ("curl",),
    "ip": ("iproute2",),
    "ngspice": ("ngspice",),
    "strace": ("strace",),
}
"""The programs that run from any folder, and their packages."""
_UNPACKED = {"chromium": "usr/lib/chromium/chromium-headless-shell"}
_OTHER_BROWSERS = [
    "chromium-browser",
    "google-chrome",
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
]
_NAME_PLAYWRIGHTS_BROWSER = """
from playwright.sync_api import sync_playwright
with sync_playwright() as playwright:
    print(playwright.chromium.executable_path)
"""
_DRAW_TEXT = """
from benchmarks.page import chromium
with chromium() as browser:
    page = browser.new_page()
    page.set_content("<b>text</b>")
    assert page.locator("b").bounding_box()["width"], "it has no font"
"""
_TRIALS = {"chromium": [sys.executable, "-c", _DRAW_TEXT], "ip": ["ip", "-V"]}
_FONTS = """<fontconfig>
<dir prefix="relative">usr/share/fonts</dir><cachedir prefix="xdg">fontconfig</cachedir>
<alias><family>monospace</family><prefer><family>DejaVu Sans Mono</family></prefer></alias>
<match><edit name="family" mode="append_last"><string>DejaVu Sans</string></edit></match>
</fontconfig>"""
_STEP_SECONDS = 300


class Unavailable(Exception):
    pass


def run(*command):
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_STEP_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Unavailable(error) from None
    if done.returncode:
        raise Unavailable("\n".join(done.stderr.strip().splitlines()[-3:]))
    return done.stdout.strip()


def write_launcher(launcher, executable, environment):
    exports = [f"export {name}={shlex.quote(str(value))}" for name, value in environment.items()]
    start = f'exec {shlex.quote(str(executable))} "$@"'
    launcher.parent.mkdir(parents=True, exist_ok=True)
    launcher.write_text("\n".join(["#!/bin/sh", *exports, start, ""]))
    launcher.chmod(0o755)


def adopt(program, executable, environment):
    """Put it on the tests' path under this name, if it works."""
    launcher = FETCHED / "bin" / program
    write_launcher(launcher, executable, environment)
    try:
        run(*_TRIALS.get(program, [program, "--version"]))
    except BaseException:
        launcher.unlink()
        raise


def adopt_another_browser():
    names = list(_OTHER_BROWSERS)
    with suppress(Unavailable):
        names.append(run(sys.executable, "-c", _NAME_PLAYWRIGHTS_BROWSER))
    for browser in filter(None, map(shutil.which, names)):
        try:
            return adopt("chromium", browser, {})
        except Unavailable as error:
            print(f"{browser} doesn't work: {error}")


def apt(*arguments):
    """apt-get with the machine's sources, but lists and downloads of our own, and no hooks."""
    folder = FETCHED / "apt"
    for part in ("lists", "archives"):
        (folder / part / "partial").mkdir(parents=True, exist_ok=True)
    (folder / "settings").write_text(
        f'Dir::State::lists "{folder}/lists"; Dir::Cache "{folder}"; Debug::NoLocking "true";\n'
        'Acquire::http::Timeout "20"; Acquire::Languages "none";\n#clear APT::Update;\n'
    )
    run("apt-get", "-qq", "-c", folder / "settings", *arguments)


def unpack(program):
    """Its packages and whichever of their dependencies are not installed, in a tree of its own."""
    tree, archives = FETCHED / program, FETCHED / "apt" / "archives"
    shutil.rmtree(tree, ignore_errors=True)
    options = ["--download-only", "--reinstall", "--no-install-recommends"]
    try:
        apt("install", *options, *RELOCATABLE[program])
        for package in archives.glob("*.deb"):
            run("dpkg-deb", "--extract", package, tree)
    finally:
        shutil.rmtree(archives, ignore_errors=True)
    return tree


def fetch(program):
    tree = unpack(program)
    places = [tree / _UNPACKED.get(program, f"{each}/{program}") for each in ("bin", "usr/bin")]
    libraries = {path.parent for path in tree.glob("**/lib*.so.*")}
    libraries.update(tree.glob("usr/lib/*/pulseaudio"))
    environment = {"LD_LIBRARY_PATH": os.pathsep.join(sorted(map(str, libraries)))}
    if program == "chromium":
        fonts = environment["FONTCONFIG_FILE"] = tree / "fonts.conf"
        fonts.write_text(_FONTS)
        # Playwright drives the browser with a Node of its own, which needs libatomic.
        write_launcher(NODE, Path(playwright.__file__).parent / "driver" / "node", environment)
        extend_path()
    adopt(program, max(places, key=Path.exists), environment)


def main():
    extend_path()
    if not shutil.which("chromium"):
        adopt_another_browser()
    missing = [program for program in RELOCATABLE if not shutil.which(program)]
    if not (missing and shutil.which("apt-get")):
        return
    print(f"Fetching {', '.join(missing)} into {FETCHED} ...", flush=True)
    try:
        apt("update")
    except Unavailable as error:
        print(f"Some lists of packages could not be read: {error}")
    for program in missing:
        try:
            fetch(program)
        except Unavailable as error:
            print(f"Could not get {program}, so its tests will be left out: {error}")


if __name__ == "__main__":
    main()
