import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from tests import programs
from tests.docs import pages

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if any(block.runs for block in pages.blocks(page))]


def run(page, folder, environment):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [sys.executable, pages.__file__, page],
        cwd=folder,
        env={**os.environ, **environment, "PATH": path, "MPLBACKEND": "agg"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_runs(page, server, tmp_path):
    code = [block.code for block in pages.blocks(page) if block.runs or block.file]
    programs.need(*programs.named_in("\n".join(code)))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    done = run(page, tmp_path, server.env)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```python\nx = 1\n```\n```python\nassert x == 2\n```\n", 'page.md", line 5'),
        ("```sh\nX=1\n```\n```sh\ntest $X = 2 | cat\necho on\n```\n", "page.md:4: a command"),
    ],
)
def test_a_broken_block_is_caught(text, complaint, tmp_path):
    (tmp_path / "page.md").write_text(text)
    done = run(tmp_path / "page.md", tmp_path, {})
    assert done.returncode != 0
    assert complaint in done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_fences_are_marked_as_the_runner_expects(page):
    for block in pages.blocks(page):
        assert block.flags in ([], ["no-run"], [f"file={block.file}"]), f"line {block.line}"
        assert block.language not in ("py", "python3", "shell"), f"line {block.line}"


def anchors(page):
    found = pages.tokens(page)
    titles = [found[n + 1].content for n, token in enumerate(found) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    inline = [child for token in pages.tokens(page) for child in token.children or ()]
    links = [token.attrs.get("href") or token.attrs.get("src") for token in inline]
    for link in map(urlsplit, filter(None, links)):
        if not link.scheme:
            target = page.parent / unquote(link.path) if link.path else page
            assert target.exists(), link.geturl()
            if link.fragment and target.suffix == ".md":
                assert link.fragment in anchors(target), link.geturl()
