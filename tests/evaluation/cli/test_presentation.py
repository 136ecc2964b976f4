"""Units, colours, order and foreign text in what the commands show."""

import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

import aoi_env
import evaluation
import policies
from aoi_env._util import text
from evaluation.output import figures
from evaluation.output.figures import comparison_figure
from evaluation.output.tables import ReportTable
from evaluation.reports import plots
from evaluation.reports.scores import by_system

FOREIGN = "λ ≤ 3 µs, 温度, Zażółć gęślą, Жук, 🌡"


def test_a_fitted_unit_reaches_every_output(aoi):
    Path("log.csv").write_text("node,rtt (ms)\n" + "a,30\nb,10\na,12\nb,25\n" * 5)
    aoi("fit", "log.csv", "--out", "s.toml")
    run = "compare", "s.toml", "-p", "rr", "--steps", 5000
    assert "times in ms" in aoi(*run, "--plot", "plot.svg")[1]
    assert "weighted AoI (ms)" in Path("plot.svg").read_text()
    assert json.loads(aoi(*run, "--json")[1])["system"]["unit"] == "ms"
    assert ",ms," in aoi(*run, "--csv")[1]
    assert "Times are in ms" in aoi("design", "s.toml", "-p", "whittle", "--format", "c")[1]
    done = evaluation.sweep({"systems": ["s.toml"], "policies": ["rr"], "steps": 5000}, "out")
    assert done.rows[0]["unit"] == "ms"
    assert "Times on s.toml are in ms." in " ".join(aoi("report", "out")[1].split())


def test_a_unit_is_a_label_that_two_systems_must_agree_on():
    plain = aoi_env.load_system("two-source")
    timed = replace(plain, unit="s")
    assert (timed, timed.digest) == (plain, plain.digest)
    assert aoi_env.load_system(timed.to_dict()).unit == "s"
    with pytest.raises(aoi_env.InputError, match="assumed is not in ms"):
        replace(plain, unit="ms", assumed=timed)
    with pytest.raises(aoi_env.InputError, match="unknown unit 'days'"):
        replace(plain, unit="days")


def test_no_two_policies_of_the_zoo_share_a_colour():
    colours = [figures.look(name).color for name in policies.names()]
    assert len(set(colours)) == len(colours)


def test_bars_grow_with_the_rank(tmp_path):
    """These lie within 0.02%, so short runs put them in another order than their formulas."""
    near = ["spms-1", "p-gaw", "p-gaw:seed=1", "uniform"]
    done = evaluation.sweep({"systems": ["mcs-b"], "policies": near, "steps": 20_000}, tmp_path)
    drawn = dict(plots.all_figures(by_system(done)))["ranking"]
    for figure in (drawn, comparison_figure(evaluation.compare("mcs-b", near, 20_000))):
        lengths = [bar.get_width() for bar in figure.axes[0].patches]
        assert lengths == pytest.approx([243.3346, 243.3346, 243.37, 321], abs=0.006)


def test_a_figure_draws_no_box(tmp_path):
    """matplotlib warns of each missing glyph, and a warning fails a test."""
    system = aoi_env.System.from_moments(names=[FOREIGN, "\U0010fffd"], name=FOREIGN)
    figure = comparison_figure(evaluation.compare(system, "rr", 5000, tails=True))
    figures.save(figure, tmp_path / "plot.png")
    assert text.plot_label("λ \U0010fffd") == r"λ \U0010fffd"


def test_latex_has_commands_for_signs_and_a_fallback_for_scripts(tmp_path):
    table = ReportTable(["name"], [[FOREIGN]], []).text("latex")
    assert (
        r"$\lambda$ $\le$ 3 $\mu$s, \ifdefined\Umathchar 温度\else \textbackslash{}u6e29" in table
    )
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
        (tmp_path / "t.tex").write_text(page)
        command = ["pdflatex", "-halt-on-error", "t.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


def test_a_wait_for_the_compiler_is_told_once(aoi, monkeypatch):
    monkeypatch.setattr("evaluation.cli.console._NOTABLE_COMPILING", 0.0)
    Path("new.py").write_text("import policies\nmine = policies.index_policy(lambda a, s: a + 1)")
    messages = aoi("compare", "two-source", "-p", "new.py:mine", "--steps", 5000)[2]
    assert messages.count("compiling: ") == 1
