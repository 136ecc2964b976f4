"""What a release stored opens in every later one. Add a folder for each format; change none."""

from pathlib import Path

import pytest

import aoi_env
import evaluation
import policies

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")


def test_a_system_file():
    system = aoi_env.load_system(FORMAT_1 / "system.toml")
    assert (system.names, system.poll_time) == (("boiler", "valve"), 0.5)
    assert [source.service.trace.tolist() for source in system.sources] == [[2, -1, 6], [4, 8]]
    assert [*system.weights, *system.loss] == pytest.approx([0.75, 0.25, 1 / 3, 0])


def test_a_sweep_folder(tmp_path):
    done = evaluation.load_sweep(FORMAT_1 / "sweep")
    assert [row["status"] for row in done.rows] == ["ok", "not-applicable"]
    system = aoi_env.load_system(done.folder / done.manifest["systems"][0]["copy"])
    ranking = evaluation.report(done.folder, tmp_path)["ranking"].data
    assert ranking[0]["aoi_exact"] == pytest.approx(aoi_env.analyze_pattern(system, [0, 1]).aoi)


def test_an_agent_still_beats_its_prior():
    agent = policies.make("dqn", "two-source", path=FORMAT_1 / "agent")
    ours, prior = evaluation.compare("two-source", [agent, "variance-index:blocking=true"]).results
    assert ours.aoi.high < prior.aoi.low


def test_a_network_agent_still_beats_its_prior():
    agent = policies.make("network-ppo", "deadlines", path=FORMAT_2 / "agent", check=False)
    ours, prior = evaluation.compare("deadlines", [agent, "adaptive-index"], 300_000).results
    assert ours.refined.high < prior.refined.low


def test_a_sweep_that_is_scored_against_a_policy(tmp_path):
    board = evaluation.report(FORMAT_2 / "sweep", tmp_path)["leaderboard"].data
    assert [row["score"] for row in board] == pytest.approx([20.375 / 23.25, 1])
