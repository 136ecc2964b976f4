"""The protocol for learners, and their track on the board."""

import copy
import csv
import io
import itertools
import pickle
import random
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import slow

import aoi_env
import evaluation
import policies
from aoi_env import InputError
from evaluation.reports import scores
from evaluation.sweeps.learners import Budget

ROOT = Path(__file__).parents[3]
SYSTEMS = ["two-source", "three-mixed"]
PLAN = {
    "systems": SYSTEMS,
    "policies": ["round-robin"],
    "formulas": ["uniform", "annealed"],
    "score_against": "round-robin",
    "seeds": [0, 1, 2],
    "steps": 3200,
}


def swept(folder, *learners, plan=PLAN, **changes):
    return evaluation.sweep(plan, folder, learners=learners, **{"budget": 100} | changes)


def stepped(envs, steps):
    envs.reset(seed=0)
    return [envs.step(np.zeros(envs.num_envs, int)) for _ in range(steps)]


def lazy(make_envs, steps, seed):
    stepped(make_envs(10), 7)
    return "round-robin"


def copycat(make_envs, steps, seed):
    return "annealed"


def halfway(make_envs, steps, seed):
    return lambda system: policies.CyclicPolicy(system, [0, *range(len(system))])


def starving(make_envs, steps, seed):
    return lambda ages: 0


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    done = swept(tmp_path_factory.mktemp("board"), lazy, copycat, halfway, starving, tight=True)
    assert not done.failed
    return done.folder, evaluation.report(done.folder)["learners"]


def test_shares_and_room_are_those_of_the_exact_values(board):
    rows, expected, ceilings = {row["learner"]: row for row in board[1].data}, [], []
    for system in map(aoi_env.load_system, SYSTEMS):
        start, ours = (
            aoi_env.analyze_pattern(system, [*first, *range(len(system))]).aoi
            for first in ([], [0])
        )
        way = start - policies.make("annealed", system).analyze(system).aoi
        expected.append((start - ours) / way)
        ceilings.append((start - aoi_env.tight_bound(system)) / way)
    assert [rows["halfway"][f"share {name}"] for name in SYSTEMS] == pytest.approx(expected)
    assert rows["halfway"]["share"] == pytest.approx(np.mean(expected))
    assert rows["halfway"]["room_left"] == pytest.approx(np.mean(ceilings) - np.mean(expected))
    assert (rows["lazy"]["share"], rows["copycat"]["share"]) == (0, 1)
    assert (rows["lazy"]["steps"], rows["copycat"]["steps"]) == (70, 0)
    assert [*rows] == ["copycat", "halfway", "lazy", "starving"]
    assert (rows["starving"]["share"], rows["starving"]["infinite_runs"]) == (None, 6)
    assert "−∞" in board[1].text("markdown")
    assert (board[0] / "report/performance-profile.png").exists()


def test_a_share_does_not_depend_on_who_else_is_shown(board, tmp_path):
    (alone,) = evaluation.report(board[0], tmp_path, policies="halfway")["learners"].data
    assert alone == board[1].data[1] | {"rank": 1}


def test_the_statistics_against_brute_force():
    runs = np.array([[0.1, 0.5], [0.7, 1.9], [-np.inf, 0.9], [0.3, 1.0]])
    assert scores.interquartile_mean(runs) == pytest.approx((0.3 + 0.5 + 0.7 + 0.9) / 4)
    assert scores.profile(runs, np.array([0, 0.95])).tolist() == [7 / 8, 2 / 8]
    # Every way to draw each system's two seeds anew.
    ways = itertools.product(*(itertools.product(row, repeat=2) for row in runs))
    means = np.sort([np.sort(np.ravel(way))[2:6].mean() for way in ways])
    low, high = scores.middle_95(scores.interquartile_mean(scores.resampled(runs)))
    assert means[2] <= low <= means[11]
    assert means[-12] <= high <= means[-3]


def test_each_system_and_run_has_its_own_seeds(tmp_path):
    """The systems differ only in a weight, so one seed would give them the same draws."""
    notes = tmp_path / "notes.txt"

    def noting(make_envs, steps, seed):
        duration = stepped(make_envs(), 1)[0][4]["duration"][0]
        with notes.open("a") as file:
            print(seed, random.random(), duration, file=file)
        return "round-robin"

    systems = [aoi_env.System.from_moments([1, w], [1, 2], 1, name=f"w={w}") for w in (1, 2)]
    plan = {"systems": systems, "policies": [], "seeds": [0, 1], "steps": 3200}
    assert swept(tmp_path / "out", noting, plan=plan).failed == []
    assert [len(set(column)) for column in np.loadtxt(notes).T] == [4, 4, 4]


@pytest.mark.parametrize(("seeds", "shared"), [(2, 0), (5, 0), (5, 0.5)])
def test_the_interval_covers_the_true_share(seeds, shared, monkeypatch):
    """`shared` is the part of the variance that comes from a seed which all systems had."""
    monkeypatch.setattr(scores, "_RESAMPLES", 200)
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        own, common = rng.normal(size=(10, seeds)), rng.normal(size=seeds)
        runs = np.sqrt(1 - shared) * own + np.sqrt(shared) * common
        low, high = scores.interval(runs, are_independent=not shared)
        covered.append(low < 0 < high)
    assert 0.91 < np.mean(covered) < 0.99


def test_every_step_counts_but_a_reset():
    budget = Budget(aoi_env.load_system("surprise"), 1000, 0)
    envs = budget.make_envs(4, max_episode_steps=2)
    assert envs.system == aoi_env.load_system("surprise").assumed
    stepped(envs, 6)  # two of these only reset
    stepped(copy.deepcopy(envs).unwrapped, 1)
    copies = budget.make_envs(5, sb3=True, max_episode_steps=2)
    copies.reset(), [copies.step(np.zeros(5, int)) for _ in range(3)]
    assert budget.used == 16 + 4 + 15
    with pytest.raises(InputError, match="would not count"):
        pickle.dumps(envs)


def test_no_seed_gives_a_learner_the_draws_of_its_scoring():
    def durations(envs):
        return tuple(step[4]["duration"][0] for step in stepped(envs, 3))

    system = aoi_env.load_system("two-source")
    found = [durations(Budget(system, 9, seed).make_envs()) for seed in (0, 0, 1)]
    scoring = durations(gym.make_vec("aoi_env/Network-v0", 1, system=system))
    assert found[0] == found[1]
    assert len({*found, scoring}) == 3


def greedy(make_envs, steps, seed):
    try:
        stepped(make_envs(10), 11)
    except InputError:
        return "annealed"


def planning(make_envs, steps, seed):
    envs = make_envs()
    return lambda ages: len(stepped(envs, 1)) - 1


def forgetful(make_envs, steps, seed):
    class Agent:
        def predict(self, seen):
            return seen["sources"][..., 0].argmax(axis=-1)

    return Agent()


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (greedy, "budget of 100 steps, and took 110"),
        (planning, "budget of 100 steps"),
        (forgetful, "wrap = aoi_env.SourceFeatures"),
        (lambda make_envs, steps, seed: None, "returned nothing"),
        (lambda make_envs, steps, seed: 1 / 0, "training raised ZeroDivisionError"),
    ],
)
def test_a_learners_fault_fails_its_cell(learner, message, tmp_path):
    (row,) = swept(tmp_path, learner, plan=PLAN | {"systems": SYSTEMS[:1], "seeds": [0]}).failed
    assert message in row["error"]


def test_no_share_is_given_where_there_is_nothing_to_win(tmp_path):
    swept(tmp_path, copycat, plan=PLAN | {"systems": ["two-source", "slotted:n=3,ratio=1"]})
    table = evaluation.report(tmp_path)["learners"]
    assert [table.data[0][key] for key in ("rank", "share", "share two-source")] == [None, None, 1]
    assert "no formula is clearly ahead" in table.note


LEARNER = """import numpy as np

def train(make_envs, steps, seed, copies=2):
    open("seeds.txt", "a").write(f"{seed}\\n")
    envs = make_envs(copies)
    envs.reset(), envs.step(np.zeros(copies, int))
    return Oldest()

class Oldest:
    def predict(self, seen):
        return seen["since_poll"].argmax(axis=-1)
"""


def test_the_command_trains_scores_and_resumes(aoi):
    Path("mine.py").write_text(LEARNER)
    Path("mine.csv").write_text("weight,mean,scov\n9,1,0.1\n1,4,0.1\n")
    words = "benchmark --suite v3 --system mine.csv --learner mine.py:train:copies=3 --seeds 2"
    words = [*words.split(), "--steps", 6400, "--no-tight"]
    status, out, _ = aoi(*words)
    assert (status, "(learner)" in out, "| score" in out, "| rank" in out) == (
        0,
        True,
        False,
        False,
    )
    (row,) = csv.DictReader(io.StringIO(aoi(*words, "--format", "csv")[1]))
    assert (row["share"], row["budget"], row["steps"]) == ("", "1000000", "3")
    assert float(row["share mine.csv"]) > 0
    seeds = Path("seeds.txt").read_text().split()
    assert len(seeds) == len({*seeds} - {"0", "1"}) == 2
    assert aoi(*words, "--budget", 2)[0] == 1  # another budget makes other cells


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--budget 5", "budget is for a learner"),
        ("--learner set-ppo --budget 0", "budget"),
        ("--learner set-ppo --suite v1", "v2 or v3"),
        ("--learner setppo", "Did you mean 'set-ppo'"),
        ("--learner set-ppo:horizn=3", "Did you mean 'horizon'"),
        ("--learner mine.py:choose", "a function of (make_envs, steps, seed)"),
        ("--learner mine.py", "which learner"),
        ("--seeds 0", "seeds"),
        ("--system plant --system plant", "twice"),
    ],
)
def test_bad_options_are_refused_before_anything_runs(aoi, words, message):
    Path("mine.py").write_text("def choose(ages): ...")
    status, _, messages = aoi("benchmark", "--suite", "v2", *words.split())
    assert (status, message in messages, Path("aoi-benchmark").exists()) == (2, True, False)


@pytest.mark.parametrize("learner", ["set-ppo", *slow(f"{ROOT / 'examples/set_ppo.py'}:train")])
def test_the_baseline_learns_most_of_the_way(learner, tmp_path):
    plan = PLAN | {"systems": ["mcs-b:n=6"], "formulas": ["variance-index"], "seeds": [0]}
    assert not swept(tmp_path, learner, plan=plan, budget=40_000, steps=64_000).failed
    (row,) = evaluation.report(tmp_path)["learners"].data
    assert (row["share"] > 0.5, 39_000 < row["steps"] <= 40_000) == (True, True)


def test_torch_has_the_seed_though_the_learner_imports_it_late(tmp_path):
    (tmp_path / "late.py").write_text(
        "def train(make_envs, steps, seed):\n"
        "    import torch\n"
        "    assert torch.initial_seed() == seed\n"
        "    return lambda system: 'rr'\n"
    )
    plan = {"systems": ["two-source"], "policies": ["rr"], "steps": 3200}
    done = f"evaluation.sweep({plan}, 'out', learners=['late.py:train'])"
    script = f"import evaluation; assert not {done}.failed"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_a_report_keeps_nothing_of_an_earlier_learner(board, tmp_path):
    evaluation.report(board[0], tmp_path)
    assert (tmp_path / "performance-profile.png").exists()
    evaluation.report(board[0], tmp_path, policies="round-robin")
    assert not [*tmp_path.glob("performance-profile.*"), *tmp_path.glob("learners.*")]
