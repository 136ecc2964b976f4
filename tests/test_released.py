"""Each release, as recorded from it. The records never change.

The draws under a seed may differ between releases. So whatever does not depend on them must be the
same, and a simulated figure must agree with the released one as two independent runs do.
"""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import network_probes
import numpy as np
import pytest
import released_probes as probes
from scipy import stats
from support import assert_close, make_env, short_run

import aoi_env
import evaluation
import policies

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
SETTINGS = {"hidden": 4, "systems_at_once": 1, "batch_size": 256, "validation_steps": 5000}
EVALUATED = [key.removeprefix("evaluate, ") for key in NUMBERS if key.startswith("evaluate, ")]
EVALUATED.remove("in Python")


def allowance(found, released):
    """How far apart the means of two short runs may lie.

    It is the reach of both 95% intervals, and half as much again, as hundreds are compared.
    """
    reach = sum((each["high"] - each["low"]) / 2 for each in (found, released))
    return 1.5 * reach + 1e-9 * released["mean"]


def assert_agrees(found, released, place):
    """Two estimates, as `to_dict` gives them, have one exact value and are of one mean."""
    assert_close(found["exact"], released["exact"], place)
    if found["high"] is not None and released["high"] is not None:
        assert abs(found["mean"] - released["mean"]) <= allowance(found, released), place


def test_the_digests_are_the_same():
    assert probes.digests() == NUMBERS["digests"]


def test_the_networks_their_digests_and_their_parameters_are_the_same():
    found = network_probes.systems()
    released = NETWORK_NUMBERS["systems"]
    for name in ("drawn 0", "drawn 1", "drawn 2"):
        # A system is now written in the newest format, whatever it holds.
        assert found[name]["format"] == 3
        found[name]["format"] = released[name]["format"]
    assert_close(found, released)


@pytest.mark.parametrize("name", probes.SYSTEMS)
def test_the_scales_and_the_expected_reward_are_the_same(name):
    system = probes.SYSTEMS[name]
    released = NUMBERS[f"single, {name}"]
    env = make_env(system, reward="expected")
    for episode, options in enumerate([None, {"ages": system.means}]):
        observation, _ = env.reset(seed=0, options=options)
        assert_close(observation, np.array(released[f"path {episode}"]["observations"][0]))
        assert_close(env.step(0)[1], released[f"expected rewards {episode}"][0])


@pytest.mark.parametrize("reward", ["sampled", "area"])
@pytest.mark.parametrize("name", probes.SYSTEMS)
def test_a_reward_is_the_same_function_of_duration_and_area(name, reward):
    def outcomes(infos):
        return np.array([[info["duration"], info["area"]] for info in infos])

    released = NUMBERS[f"single, {name}"]
    released_outcomes = outcomes(released["path 0"]["first"][:8])
    released_rewards = released[f"{reward} rewards 0"][:8]
    factors = np.linalg.lstsq(released_outcomes, released_rewards, rcond=None)[0]
    env = make_env(probes.SYSTEMS[name], reward=reward)
    env.reset(seed=0)
    steps = [env.step(step % 4) for step in range(20)]
    expected = outcomes(step[4] for step in steps) @ factors
    assert [step[1] for step in steps] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", [*network_probes.SYSTEMS, *network_probes.PADDED])
def test_a_network_has_the_same_fields_scales_and_info_keys(name):
    system, size = network_probes.PADDED.get(name) or (network_probes.SYSTEMS[name], None)
    released = NETWORK_NUMBERS[f"single, {name}"]["path 1"]
    env = gym.make("aoi_env/Network-v0", system=system, reward="area", max_sources=size)
    observation, _ = env.reset(seed=0, options={"ages": system.means})
    assert_close(observation, released["first"])
    assert env.step(0)[4].keys() == released["info"].keys()


@pytest.mark.parametrize("name", EVALUATED)
def test_a_policy_has_the_same_exact_figures_and_scores_as_it_did(name):
    released = NUMBERS[f"evaluate, {name}"]
    for given in ("two-source", "mcs-b:n=10", probes.LOSSY, probes.SYSTEMS["replay"]):
        system = aoi_env.load_system(given)
        place = f"{len(system)} sources"
        if place not in released:  # the policy refuses it, or would take too long
            continue
        options = {"pattern": [0, *range(len(system))]} if name == "pattern" else {}
        result = short_run(system, policies.make(name, system, **options), 1500, seed=4, warmup=100)
        figures = [result.aoi, result.peak_aoi, result.sampling_rate, result.sources[1].aoi]
        exact = [figure["exact"] for figure in released[place]]
        assert_close([figure.exact for figure in figures], exact, place)
        assert_agrees(result.aoi.to_dict(), released[place][0], place)


@pytest.mark.parametrize("name", network_probes.SYSTEMS)
def test_the_policies_score_on_a_network_as_they_did(name):
    for policy, released in NETWORK_NUMBERS[f"evaluated, {name}"].items():
        result = short_run(network_probes.SYSTEMS[name], policy, 1600, seed=4, warmup=100)
        found = result.objective.to_dict()
        before = released["figures"][1]
        if policy in REDESIGNED.get(name, ()):
            assert found["mean"] <= before["mean"] + allowance(found, before), policy
            continue
        assert_agrees(found, before, policy)
        last = result.sources[-1]
        figures = [result.aoi, result.objective, result.peak_aoi, last.duty, last.late or last.aoi]
        exact = [figure["exact"] for figure in released["figures"]]
        assert_close([figure.to_dict()["exact"] for figure in figures], exact, policy)
        assert list(result.unmodelled) == released["marks"][2], policy


@each_release
def test_every_call_that_worked_still_does(recorder, interface):
    now = recorder.signatures()
    for name, released in interface["signatures"].items():
        if name.endswith(".simulator"):  # a class attribute that the manual never showed
            continue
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
def test_the_stored_cells_agree_with_a_new_sweep(study):
    def aoi_of(row):
        keys = {"mean": "aoi", "low": "aoi_low", "high": "aoi_high", "exact": "aoi_exact"}
        return {name: row[key] for name, key in keys.items()}

    stored = evaluation.load_sweep("sweep")
    new = evaluation.sweep("plan.toml", "new")
    for now, before in zip(new.rows, stored.rows, strict=True):
        for key in ("system", "policy", "status", "bound_any"):
            assert_close(now[key], before[key], key)
        assert_agrees(aoi_of(now), aoi_of(before), f"{now['policy']} on {now['system']}")


@pytest.mark.parametrize("study", [NETWORKS], indirect=True, ids=lambda folder: folder.name)
def test_a_stored_network_its_designs_and_its_agent_open(aoi, study):
    assert (
        aoi_env.load_system("every-key.toml").sources == network_probes.SYSTEMS["every key"].sources
    )
    status, out, _ = aoi("analyze", "table.csv", "--schedule", "pattern.json", "--json")
    stored = json.loads(Path("pattern.json").read_text())
    assert status == 0
    found = json.loads(out)
    assert_close(*([own["system"], own["patterns"]] for own in (found, stored)))
    assert_agrees(found["aoi_interval"], stored["aoi_interval"], "aoi")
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
