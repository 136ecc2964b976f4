"""`aoi reproduce`, against values that the paper prints or that follow from its formulas."""

from pathlib import Path

import pandas
import pytest

import evaluation
from evaluation.paper import studies
from evaluation.paper.studies import Runs, never_falls, spans

DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    evaluation.reproduce(folder)
    return folder


def points(folder, number):
    (file,) = folder.glob(f"figure-{number}-*.csv")
    return pandas.read_csv(file)


def test_six_figures_with_only_the_papers_curves(folder):
    assert len(list(folder.glob("figure-*.png"))) == len(list(folder.glob("figure-*.pdf"))) == 6
    assert set(points(folder, 1).curve) == {"RR", "P-GAW*", "C-GAW*"}
    assert set(points(folder, 4).curve) == {"IS-1", "SPMS-1", "SPMS-2"}
    assert (
        set(points(folder, 5).curve) == set(points(folder, 6).curve) == {"IS-1", "IS-2", "Whittle"}
    )


def test_round_robin_in_figure_1_follows_its_formula(folder):
    curve = points(folder, 1).query("curve == 'RR'")
    mean, cycle = curve.x, 5 + curve.x
    expected = 0.8 * 5 + 0.2 * mean + (25 + mean**2 + cycle**2) / (2 * cycle)
    assert curve.y.tolist() == pytest.approx(expected.tolist())


def test_the_papers_pattern_lengths_and_sampling_rates(folder):
    ends = points(folder, 3).query("panel == '(b) scenario B'").groupby("curve").x.max()
    assert (ends["IS-1, r = 50, c = 0"], ends["IS-1, r = 50, c = 1"]) == (118, 167)
    rates = points(folder, 6).query("x == 50").set_index("curve").y
    assert rates["Whittle"] == pytest.approx(1)
    assert rates["IS-1"] == pytest.approx(0.91, abs=0.01)


def test_the_manual_shows_the_claims_as_they_come_out(folder):
    claims = pandas.read_csv(folder / "claims.csv")
    assert set(claims.verdict) == {"agrees", "DISAGREES", "not comparable"}
    page = (DOCS / "reproduction.md").read_text()
    assert f"{(claims.verdict == 'agrees').sum()} agree" in page
    for claim in claims[claims.verdict == "DISAGREES"].itertuples():
        assert claim.computed in page


def test_better_adds_this_projects_policies(monkeypatch):
    monkeypatch.setattr(studies, "MEANS", [10, 15])
    (panels,) = studies.over_mean(Runs(0, better=True)).figures.values()
    curves = {curve.label: curve.y for curve in panels[0].curves}
    assert curves["optimal"][1] == pytest.approx(18.98, rel=0.005)
    assert curves["ppo"][1] < curves["C-GAW*"][1]


def test_the_words_for_a_claim():
    assert spans([1, 2, 3, 5, 8], [True, True, False, True, False]) == "1 to 2, 5"
    assert (never_falls([1, 1, 2]), never_falls([1, 3, 2])) == (True, False)
