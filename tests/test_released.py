"""Each release, as recorded from it. The records never change; see released_probes.py."""

import json
import shutil
from pathlib import Path

import network_probes
import numpy as np
import pytest
import released_probes as probes
from scipy import stats
from support import assert_close

import aoi_env
import evaluation
import policies
from aoi_env.model.time_scales import periods

RELEASE = Path(__file__).parent / "stored" / "88d1e07"
NUMBERS = json.loads((RELEASE / "numbers.json").read_text())
if np.lib.NumpyVersion(np.__version__) < "2.3.0":
    # It sums a long trace's variance in another order. This is what the release gives with it.
    NUMBERS["digests"]["long trace"] = (
        "7b343c39731b8692d0ae2d995f908289c38bfcb6d99db6b7515f2a9a9dcb1896"
    )
NETWORKS = RELEASE.with_name("5088e25")
NETWORK_NUMBERS = json.loads((NETWORKS / "numbers.json").read_text())
each_release = pytest.mark.parametrize(
    ("recorder", "interface"),
    [
        pytest.param(module, json.loads((folder / "interface.json").read_text()), id=folder.name)
        for module, folder in ((probes, RELEASE), (network_probes, NETWORKS))
    ],
)
# Defaults that gave a wrong result, and what they are now.
CORRECTED_DEFAULTS = {("aoi_env.Source", "loss"): "None"}
# Corrected, and so only no worse: what a paced source may save, patterns fitted to one phase,
# and the back-off from a source that fails.
INDEXED = "adaptive-index", "network-ppo"
REDESIGNED = dict.fromkeys(["duty alone", "every key", "told of credit"], INDEXED)
REDESIGNED |= dict.fromkeys(["surprise", "deadlines", "control"], INDEXED)
REDESIGNED["every key, by deadline, two servers"] = "annealed", *INDEXED
TRUNCATED = "TimeLimit.truncated"
SETTINGS = {"hidden": 4, "systems_at_once": 1, "batch_size": 256, "validation_steps": 5000}


def with_released_intervals(found, released, is_replicated=False):
    """Corrected: an interval allows for the rare events that the run has not met, and may grow.

    With replications it may shrink too, and the refined value is theirs, within both intervals.
    """
    if isinstance(released, list):
        return [
            with_released_intervals(*two, is_replicated)
            for two in zip(found, released, strict=True)
        ]
    if not isinstance(released, dict):
        return found
    if released.get("low") is not None:
        ends = {
            "low": max(found["low"], released["low"]),
            "high": min(found["high"], released["high"]),
        }
        return found | ({key: released[key] for key in ends} if is_replicated else ends)
    now = {k: with_released_intervals(found[k], released[k], is_replicated) for k in released}
    if is_replicated and (refined := released.get("refined", {})).get("low") is not None:
        reach = sum(each["high"] - each["mean"] for each in (found["refined"], refined))
        assert abs(found["refined"]["mean"] - refined["mean"]) <= 1.5 * reach
        now["refined"] = refined
    return now


@pytest.mark.parametrize("name", NUMBERS)
def test_seeded_results_and_digests_are_the_same(name):
    found, released = probes.NUMBERS[name](), NUMBERS[name]
    if name.startswith("evaluate") and "4 sources" in found:  # the one with losses and a replay
        found["4 sources"] = with_released_intervals(
            found["4 sources"], released["4 sources"], True
        )
    if name.startswith("vector"):  # added: every step's info has this key, as DummyVecEnv's has
        for infos, before in zip(found["sb3"]["infos"], released["sb3"]["infos"], strict=True):
            for info, old in zip(infos, before, strict=True):
                if TRUNCATED not in old:
                    assert not info.pop(TRUNCATED)
    assert_close(found, released, name)


@pytest.mark.parametrize("name", NETWORK_NUMBERS)
def test_seeded_results_on_real_networks_are_the_same(name):
    found, released = network_probes.NUMBERS[name](), NETWORK_NUMBERS[name]
    if "reseeded" in released:  # corrected: a new seed now draws again all that lies in the future
        found |= {key: released[key] for key in ("reseeded", "open")}
    if name == "systems":  # changed: a system is written in the newest format, whatever it holds
        for key, system in released.items():
            if isinstance(system, dict) and "format" in system:
                assert found[key]["format"] == 3
                found[key]["format"] = system["format"]
    if name.startswith("evaluated"):
        system = network_probes.SYSTEMS.get(name.removeprefix("evaluated, "))
        is_replicated = system is None or system.replays or periods(system).any()
        for policy in REDESIGNED.get(name.removeprefix("evaluated, "), ()):
            now, before = (each[policy]["figures"][1] for each in (found, released))
            assert now["low"] <= before["high"], policy
            found[policy] = released[policy]
        found = with_released_intervals(found, released, is_replicated)
    assert_close(found, released, name)


@each_release
def test_every_call_that_worked_still_does(recorder, interface):
    now = recorder.signatures()
    for name, released in interface["signatures"].items():
        assert name in now
        if released is None:
            continue
        kept = [[key, kind, CORRECTED_DEFAULTS.get((name, key), d)] for key, kind, d in released]
        in_order = [parameter for parameter in kept if "POSITIONAL" in parameter[1]]
        assert now[name][: len(in_order)] == in_order, name
        assert [p for p in kept if p not in now[name]] == [], name
        assert [
            p for p in now[name] if p not in kept and p[2] == "required" and "VAR" not in p[1]
        ] == [], name


@each_release
def test_every_flag_is_there_with_its_default_and_no_new_one_is_required(recorder, interface):
    now, released = probes.flags(), interface["flags"]
    assert {flag: now.get(flag) for flag in released} == released
    commands = {flag.split()[0] for flag in released}
    assert [f for f in now.keys() - released if f.split()[0] in commands and now[f][0]] == []


@each_release
def test_every_key_of_the_output_is_there_with_its_type(recorder, interface):
    now = recorder.output_keys()
    for output, keys in interface["keys"].items():
        assert set(keys) - set(now[output]) == set(), output


@pytest.fixture
def study(request, tmp_path, monkeypatch):
    folder = getattr(request, "param", RELEASE) / "study"
    monkeypatch.chdir(shutil.copytree(folder, tmp_path, dirs_exist_ok=True))


each_study = pytest.mark.parametrize(
    "study", [RELEASE, NETWORKS], indirect=True, ids=lambda folder: folder.name
)


def cells():
    return {path.name: path.read_bytes() for path in Path("sweep/cells").iterdir()}


@each_study
def test_running_the_stored_sweep_again_redoes_nothing(aoi, study):
    before, rows = cells(), evaluation.load_sweep("sweep").rows
    status, out, messages = aoi("sweep", "plan.toml", "--out", "sweep")
    assert (status, out) == (0, f"{len(before)} ok: sweep/results.csv\n")
    assert f"0 cells to run, {len(before)} already stored" in messages
    assert cells() == before
    assert_close(evaluation.load_sweep("sweep").rows, rows)


@each_study
def test_the_stored_cells_are_what_a_new_sweep_gives(study):
    keys = ["system", "policy", "aoi", "aoi_exact", "peak_aoi", "bound_any", "objective"]
    stored, new = evaluation.load_sweep("sweep"), evaluation.sweep("plan.toml", "new")
    for now, before in zip(new.rows, stored.rows, strict=True):
        # Corrected: the index saves credit, measures its failures, and backs off by another rule.
        if now["policy"].startswith(INDEXED):
            assert now["aoi_low"] <= before["aoi"] <= now["aoi_high"]
        else:
            assert_close(*([row[key] for key in keys] for row in (now, before)))
            assert now["aoi_low"] <= before["aoi_low"] * (1 + 1e-9)


@pytest.mark.parametrize("study", [NETWORKS], indirect=True, ids=lambda folder: folder.name)
def test_a_stored_network_its_designs_and_its_agent_open(aoi, study):
    assert (
        aoi_env.load_system("every-key.toml").sources == network_probes.SYSTEMS["every key"].sources
    )
    status, out, _ = aoi("analyze", "table.csv", "--schedule", "pattern.json", "--json")
    stored = json.loads(Path("pattern.json").read_text())
    assert status == 0
    assert_close(
        *([own[key] for key in ("system", "patterns", "aoi")] for own in (json.loads(out), stored))
    )
    design = "design", "table.csv", "-p", "adaptive-index", "--out", "scheduler.h", "--force"
    assert aoi(*design)[0] == 0
    settings = SETTINGS | {"paths_per_system": 16, "fit_steps": 2048}
    assert evaluation.train("every-key.toml", "ppo", "agent", 1024, 0, settings)["steps"] == 1024
    with np.load("agent/checkpoint.npz") as resumed:
        # Adam counts its updates, of which each rollout has two.
        assert {int(resumed[key]) for key in resumed if key.endswith("/step")} == {4}


@pytest.mark.usefixtures("study")
def test_the_stored_agent_resumes():
    before = policies.make("ppo:path=agent", "plant.toml")
    curve = Path("agent/curve.csv").read_text().splitlines()
    record = evaluation.train("plant.toml", "ppo", "agent", 3072, hyperparameters=SETTINGS)
    assert (before.record["steps"], record["steps"]) == (2048, 3072)
    assert (before.record["format"], record["format"]) == (1, 3)
    assert Path("agent/curve.csv").read_text().splitlines()[:-1] == curve
    with (
        np.load("agent/checkpoint.npz") as resumed,
        np.load(RELEASE / "study/agent/checkpoint.npz") as old,
    ):
        # Adam counts its updates, so a run that began anew would show here.
        assert resumed["state/adam/0/step"] == 1.5 * old["state/adam/0/step"] > 0


@pytest.fixture
def other_last_bit(monkeypatch):
    """scipy's moments, as a processor with other vector maths would round them."""
    moments = type(stats.lognorm)._stats

    def rounded_otherwise(self, s):
        mean, *rest = moments(self, s)
        return np.nextafter(mean, np.inf), *rest

    return lambda: monkeypatch.setattr(type(stats.lognorm), "_stats", rounded_otherwise)


@pytest.mark.usefixtures("study")
def test_a_last_bit_redoes_no_cell_and_stops_no_training(other_last_bit):
    evaluation.train("shapes.toml", "ppo", "other", 1024, hyperparameters=SETTINGS)
    before, digest = cells(), aoi_env.load_system("shapes.toml").digest
    other_last_bit()
    assert aoi_env.load_system("shapes.toml").digest != digest
    evaluation.sweep("plan.toml", "sweep")
    assert cells() == before
    assert evaluation.train("shapes.toml", "ppo", "other", 2048, 0, SETTINGS)["steps"] == 2048
    Path("shapes.toml").write_text(Path("shapes.toml").read_text().replace("0.6", "0.61"))
    with pytest.raises(aoi_env.InputError, match="another system"):
        evaluation.train("shapes.toml", "ppo", "other", 3072, hyperparameters=SETTINGS)
