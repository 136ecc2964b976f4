"""What a release stored opens in every later one. Add a folder for each format; change none."""

import json
import re
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from support import assert_close

import aoi_env
import evaluation
import policies
from evaluation.field.schedule_files import read_schedule
from evaluation.sweeps.plan import read_plan

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
FORMAT_3 = FORMAT_1.with_name("format-3")
FORMAT_4 = FORMAT_1.with_name("format-4")


def test_a_system_file():
    system = aoi_env.load_system(FORMAT_1 / "system.toml")
    assert (system.names, system.poll_time) == (("boiler", "valve"), 0.5)
    assert [source.service.trace.tolist() for source in system.sources] == [[2, -1, 6], [4, 8]]
    assert [*system.weights, *system.loss] == pytest.approx([0.75, 0.25, 1 / 3, 0])


def test_a_system_of_the_first_format_is_written_in_the_newest(tmp_path):
    system = aoi_env.load_system(FORMAT_1 / "system.toml")
    (path,) = aoi_env.save_system(system, tmp_path / "again.json")
    assert json.loads(path.read_text())["format"] == 3
    assert aoi_env.load_system(path).digest == system.digest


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


@pytest.mark.parametrize("folder", [FORMAT_2, FORMAT_3], ids=lambda folder: folder.name)
def test_a_network_agent_still_beats_its_prior(folder):
    agent = policies.make("network-ppo", "deadlines", path=folder / "agent", check=False)
    ours, prior = evaluation.compare("deadlines", [agent, "adaptive-index"], 300_000).results
    assert ours.refined.high < prior.refined.low


def test_a_sweep_that_is_scored_against_a_policy(tmp_path):
    board = evaluation.report(FORMAT_2 / "sweep", tmp_path)["leaderboard"].data
    assert [row["score"] for row in board] == pytest.approx([20.375 / 23.25, 1])


def test_system_and_sweep_files_with_the_keys_for_real_networks():
    links, keys = (aoi_env.load_system(FORMAT_2 / name) for name in ("links.toml", "keys.toml"))
    assert (links.features, len(links.assumed)) == ({"loss", "timeout", "outage"}, 2)
    assert (keys.unit, keys.servers, keys.objective) == ("ms", 2, "deadline")
    assert keys.features == {"arrivals", "credit", "deadline", "duty_cycle", "relay", "servers"}
    plan = read_plan(FORMAT_2 / "plan.toml")
    assert (plan.score_against, plan.tails, plan.systems[0].system) == ("round-robin", True, links)


def test_a_system_file_with_features_and_a_sweep_with_the_objectives_bound(tmp_path):
    system = aoi_env.load_system(FORMAT_3 / "features.toml")
    assert system.features >= {
        "cost",
        "tick",
        "channel",
        "queue",
        "bernoulli",
        "travel",
        "observed",
    }
    assert (system.sources[0].cost, system.sources[1].cost["A"]) == ("x**2", ((0.9,),))
    ((_, gap),) = [
        row.values() for row in evaluation.report(FORMAT_3 / "sweep", tmp_path)["gaps"].data
    ]
    assert gap == pytest.approx(0.1702 / 0.0606 - 1, rel=0.05)


def test_a_sweep_file_and_folder_with_a_learner(tmp_path):
    plan = read_plan(FORMAT_3 / "learners" / "plan.toml")
    assert [policy.budget for policy in plan.policies] == [None, 50, None]
    (row,) = evaluation.report(FORMAT_3 / "learners" / "sweep", tmp_path)["learners"].data
    assert row["share"] == pytest.approx((23.25 - 20.375) / (23.25 - 61 / 3))
    assert (row["budget"], row["steps"]) == (50, 2)


def test_a_sweep_with_its_best_bounds_and_the_data_that_it_read(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("evaluation.reports.plots.all_figures", lambda scores: [])
    folder = shutil.copytree(FORMAT_4, tmp_path / "study")
    with caplog.at_level("INFO"):
        evaluation.sweep(folder / "plan.toml", folder / "sweep")
    assert "0 cells to run, 2 already stored" in caplog.text
    gaps = [row["gap two-source"] for row in evaluation.report(folder / "sweep")["gaps"].data]
    assert gaps == pytest.approx([20.375 / 18.97 - 1, 23.25 / 18.97 - 1], abs=1e-3)


def test_a_system_with_a_cutoff():
    system = aoi_env.load_system(FORMAT_3 / "cutoff.toml")
    assert aoi_env.analyze_pattern(system, [0]).aoi == pytest.approx(1.418023)


def test_a_schedulers_log_and_its_audit():
    stored = json.loads((FORMAT_1 / "live" / "audit.json").read_text())
    found = evaluation.audit(FORMAT_1 / "live" / "polls.csv").to_dict()
    assert found.keys() >= stored.keys()
    assert_close(
        [{key: s[key] for key in stored["sources"][0]} for s in found["sources"]], stored["sources"]
    )
    assert aoi_env.fit_system(FORMAT_1 / "live" / "polls.csv").system.weights.tolist() == [
        0.75,
        0.25,
    ]


DESIGNS = sorted(FORMAT_1.parent.glob("format-*/designs/*"))


@pytest.mark.parametrize("path", DESIGNS, ids=lambda path: f"{path.parts[-3]}/{path.name}")
def test_a_design_is_read_back(path):
    system = aoi_env.load_system("two-source")
    if path.stem == "scheduler":
        with pytest.raises(aoi_env.InputError, match="holds an index"):
            read_schedule(path, system)
    else:
        found = read_schedule(path, system).pattern
        assert found == ([0, 0, "idle", 1] if path.stem == "idle" else [0, 0, 1])


@pytest.mark.parametrize("suffix", ["csv", "h", "json", "txt"])
def test_a_pattern_of_the_first_release_is_read_back(suffix):
    path = FORMAT_1.with_name("88d1e07") / "designs" / f"pattern.{suffix}"
    found = read_schedule(path, aoi_env.load_system("three-mixed")).pattern
    assert found == [0, 1, 0] * 4 + [0, 1] * 4 + [0, 2]


def test_training_on_three_networks_is_refused_by_name(tmp_path):
    folder = shutil.copytree(FORMAT_3 / "training", tmp_path / "run")
    with np.load(folder / "checkpoint.npz") as stored:
        kept = {key: stored[key] for key in stored if not re.search(r"harsh|samples", key)}
    np.savez(folder / "checkpoint.npz", **kept)
    with pytest.raises(aoi_env.InputError, match="format 2, which runs but cannot be trained"):
        evaluation.train("deadlines", "ppo", folder, 1024, 0, {"validation_steps": 5000})


def test_a_network_agents_training_resumes(tmp_path):
    folder = shutil.copytree(FORMAT_3 / "training", tmp_path / "run")
    small = {"hidden": 4, "systems_at_once": 1, "paths_per_system": 16, "batch_size": 256}
    small |= {"validation_steps": 5000}
    assert evaluation.train("deadlines", "ppo", folder, 1024, 0, small)["steps"] == 1024
    with np.load(folder / "checkpoint.npz") as resumed:
        # Adam counts its updates, of which each rollout has two.
        assert {int(resumed[key]) for key in resumed if key.endswith("/step")} == {4}


def test_a_schedulers_state(tmp_path, caplog):
    """It was written when the clock read 5600, after ten minutes with replies of 10 to 30 ms."""
    path = shutil.copy(FORMAT_1 / "state" / "poller.json", tmp_path)
    sources = {7: {"min_interval": 3600}, ("bus", 2): 1, "clock": 1, "busy": 1, "dead": 1}
    scheduler = policies.Scheduler(sources, timeout=1, clock=lambda: 5700.0, state=path)
    assert not caplog.text
    status = scheduler.status()
    assert [name for name in status if status[name]["silent"]] == ["dead"]
    assert status["bus", 2]["mean"] == pytest.approx(0.02, rel=0.2)
    assert status["busy"]["loss"] == pytest.approx(0.01, rel=0.3)
    assert scheduler.system().sources[2].arrival_interval == pytest.approx(2)
    assert scheduler.choose(exclude=[("bus", 2), "clock", "dead"]) is None
    for name in (("bus", 2), "clock", "dead"):
        scheduler.remove(name)
    assert scheduler.wait() == pytest.approx(700, abs=1)  # "busy" asked for 900 s at about 5500
    scheduler.remove("busy")
    assert scheduler.wait() == pytest.approx(2900, abs=1)


RELEASE = FORMAT_1.with_name("aff4beb")


def test_a_saved_model_with_set_policy_decides_as_it_did():
    import torch
    from stable_baselines3 import PPO

    policy = PPO.load(RELEASE / "set-policy.zip", device="cpu").policy
    with np.load(RELEASE / "set-policy.npz") as stored, torch.no_grad():
        seen = {key: stored[key] for key in ("sources", "action_mask")}
        found = policy.get_distribution(policy.obs_to_tensor(seen)[0]).distribution.probs
        assert found.numpy() == pytest.approx(stored["chances"], abs=1e-5)


@pytest.mark.parametrize(("name", "size"), [("polling", 2), ("wrapped", 10)])
def test_a_saved_environment_spec_is_made_again(name, size):
    spec = EnvSpec.from_json((RELEASE / f"{name}-spec.json").read_text())
    env = gymnasium.make(spec)
    assert len(env.unwrapped.system) == size
    assert env.reset(seed=0)[0] in env.observation_space
    assert env.spec.additional_wrappers == spec.additional_wrappers


def test_a_system_file_and_a_comparison_of_the_release():
    system = aoi_env.load_system(RELEASE / "study" / "system.toml")
    stored = json.loads((RELEASE / "study" / "compare.json").read_text())["results"]
    round_robin, whittle = map(evaluation.Result.from_dict, stored)
    assert round_robin.aoi.exact == pytest.approx(aoi_env.analyze_pattern(system, [0, 1]).aoi)
    assert whittle.to_dict().items() <= stored[1].items()


def test_a_sweep_whose_cells_have_two_versions_of_the_draws():
    rows = evaluation.load_sweep(FORMAT_4 / "resumed").rows
    versions = {row["policy"]: row["draws_version"] for row in rows}
    assert versions == {"round-robin": 1, "whittle": 2}
