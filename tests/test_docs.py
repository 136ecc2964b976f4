"""Runs the manual: each page's blocks in order, in one empty folder.

`python` blocks are executed, and so are the `$` lines of `console` blocks. A block marked
`file=NAME` is saved under that name. Training and the benchmark are cut short. `sh` blocks are
not executed: they are set-up, or commands that have tests of their own.
"""

import os
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import dask
import pytest
from support import short_run

from evaluation.sweeps.plan import read_plan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", re.DOTALL | re.MULTILINE)
SHORTENED = {
    "train": ["--steps", "2000", "--set", "validation_steps=20000"],
    "benchmark": ["--steps", "2000", "--jobs", "1"],
}
SHORTER_EXAMPLES = {'"budget": 1_000_000': '"budget": 8192, "steps": 3200'}


@pytest.fixture
def slurm_on_loopback(tmp_path, monkeypatch):
    """Stand-ins for Slurm's two commands, which run a job's script on this machine."""
    for name, body in {
        "sbatch": 'job=$(cat "$1"); set -m; bash -c "$job" >/dev/null 2>&1 & echo $!',
        "scancel": "kill -9 -- -$1",
    }.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    workers = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    settings = {"scheduler-options": local, "worker-extra-args": workers}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in settings.items()}):
        yield


@pytest.mark.usefixtures("short_suite")
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_the_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script.name, "10", "logs"])  # for the one that takes any
    text = script.read_text()
    for pattern, shorter in SHORTER_EXAMPLES.items():
        text = re.sub(pattern, shorter, text)
    Path(script.name).write_text(text)
    runpy.run_path(script.name, run_name="__main__")
    assert re.search(r"\d\.\d[\d%]", capsys.readouterr().out)


@pytest.mark.usefixtures("slurm_on_loopback", "short_suite")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_snippets_run(page, aoi, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("minari").absolute()))
    names = {"__name__": "snippet"}
    for language, file, text in BLOCK.findall(page.read_text()):
        if file:
            Path(file).write_text(text)
        elif language == "python":
            exec(compile(text.replace("learn(100_000", "learn(64"), str(page), "exec"), names)
        elif language == "console":
            for command in re.findall(r"^\$ (.*)", text.replace("\\\n", ""), re.MULTILINE):
                run_command(command, aoi)


def run_command(command, aoi):
    if not command.startswith("aoi "):
        subprocess.run(command, shell=True, check=True)
        return
    arguments, _, target = command.partition(" > ")
    words = shlex.split(arguments, comments=True)[1:]
    words += ["--budget", "2048", "--seeds", "1", "--no-tight"] * ("--learner" in words)
    status, out, messages = aoi(*words, *SHORTENED.get(words[0], []))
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


def table_by_policy(text):
    head, _, *rows = (
        [cell.strip(" `") for cell in line.strip("|").split("|")]
        for line in text.splitlines()
        if line.startswith("|")
    )
    return {row[head.index("policy")]: dict(zip(head, row, strict=True)) for row in rows}


def boards():
    sections = (ROOT / "docs/leaderboard.md").read_text().split("\n## ")[1:]
    return (table_by_policy(section.partition("\n### ")[0]) for section in sections)


def test_the_leaderboard_has_what_the_policies_score_today():
    first, second, third = boards()
    assert first.keys() == {policy.label for policy in read_plan("suite-v1").policies}
    assert second.keys() == {policy.label for policy in read_plan("suite-v2").policies}
    cells = [(first, name, "three-mixed") for name in first if name != "closed-form"]
    cells += [(first, "spms-2", entry.label) for entry in read_plan("suite-v1").systems]
    cells += [(second, name, "deadlines") for name in second]
    assert third.keys() == {policy.label for policy in read_plan("suite-v3").policies}
    cells += [(third, name, "fading") for name in ("round-robin", "whittle", "relaxed-index")]
    for board, name, system in cells:
        found = short_run(system, name, 300_000).refined
        value, half = (found.exact, 0) if found.exact else (found.mean, found.high - found.mean)
        shown = float(board[name][system].partition(" ± ")[0])
        assert abs(shown - value) < 3 * half + 5e-4 * value, (name, system)


def test_the_headlines_are_the_leaderboards():
    first, second, _ = boards()
    section = (ROOT / "README.md").read_text().split("## Results")[1].split("\n## ")[0]
    for name, row in table_by_policy(section).items():
        known = first.get(name, {}) | second.get(name, {})
        shown = {system: cell for system, cell in row.items() if system and cell}
        values = {system: cell.partition(" ± ")[0] for system, cell in known.items()}
        assert shown.items() <= values.items()
