"""Runs the manual: each page's blocks in order, in one empty folder.

`python` blocks are executed, and so are the `$` lines of `console` blocks. A block marked
`file=NAME` is saved under that name. `sh` blocks are set-up or long runs, and are not executed.
"""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_snippets_run(page, aoi):
    names = {"__name__": "snippet"}
    for language, file, text in BLOCK.findall(page.read_text()):
        if file:
            Path(file).write_text(text)
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "console":
            for command in re.findall(r"^\$ (.*)", text.replace("\\\n", ""), re.MULTILINE):
                run_command(command, aoi)


def run_command(command, aoi):
    if not command.startswith("aoi "):
        subprocess.run(command, shell=True, check=True)
        return
    arguments, _, target = command.partition(" > ")
    status, out, messages = aoi(*shlex.split(arguments, comments=True)[1:])
    assert status == 0, f"{command}: {messages}"
    Path(target or os.devnull).write_text(out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text())
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
