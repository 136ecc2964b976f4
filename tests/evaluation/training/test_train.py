import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aoi_env
import evaluation
import policies
from evaluation.training.inputs import AgeCopies, AgeInputs
from policies.learned.age_inputs import INPUTS, SHORTLIST

SMALL = {
    "systems_at_once": 2,
    "paths_per_system": 16,
    "batch_size": 256,
    "validation_steps": 20_000,
}
SETS = [word for key, value in SMALL.items() for word in ("--set", f"{key}={value}")]


def weights(folder):
    with np.load(Path(folder) / "weights.npz") as arrays:
        return dict(arrays)


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.slow
def test_a_short_run_improves_on_its_prior(tmp_path, algo):
    options = SMALL | {"validation_steps": 100_000}
    record = evaluation.train("two-source", algo, tmp_path, 80_000, hyperparameters=options)
    names = [f"{algo}:path={tmp_path}", "variance-index:blocking=true"]
    trained, prior = evaluation.compare("two-source", names, 2_000_000, seed=99).results
    assert trained.aoi.high < prior.aoi.low
    with (tmp_path / "curve.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert record["score"] == min(float(row["score"]) for row in rows[1:])
    assert float(rows[0]["bound_age_agnostic"]) == pytest.approx(18.5729, abs=1e-4)
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("algo", "system"),
    [("ppo", "random"), pytest.param("dqn", "three-mixed", marks=pytest.mark.slow)],
)
def test_a_run_stopped_by_ctrl_c_resumes_to_the_same_agent(aoi, algo, system):
    command = ["train", system, "--algo", algo, "--steps", "8192", *SETS, "--out"]
    script = "from evaluation.cli.app import main; main()"
    with subprocess.Popen(
        [sys.executable, "-c", script, *command, "stopped"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "2,048 steps" in line)
        process.send_signal(signal.SIGINT)
        assert "run the same command" in process.stderr.read()
    assert process.returncode == 130
    assert policies.make(f"{algo}:path=stopped", "mcs-b").record["steps"] < 8192
    assert aoi(*command, "stopped")[0] == aoi(*command, "straight")[0] == 0
    with (
        np.load("stopped/checkpoint.npz") as stopped,
        np.load("straight/checkpoint.npz") as straight,
    ):
        for key in set(straight) - {"curve"}:  # the curve holds seconds
            np.testing.assert_equal(stopped[key], straight[key])
    np.testing.assert_equal(weights("stopped"), weights("straight"))


def test_a_folder_keeps_its_own_run_and_more_steps_extend_it(aoi):
    def train(out, *more):
        return aoi("train", "two-source", *SETS, "--out", out, "--steps", 1000, *more)

    train("a")
    train("b", "--seed", 1)
    assert (weights("a")["own.weight"] != weights("b")["own.weight"]).all()
    status, _, messages = train("a", "--seed", 1)
    assert (status, "another seed" in messages) == (2, True)
    assert "1,024 steps of this run already" in train("a", "--steps", 2000)[2]
    assert json.loads(Path("a/agent.json").read_text())["steps"] == 2048
    assert "Did you mean 'gamma'" in train("c", "--set", "gama=0.5")[2]
    assert "unknown algo" in train("c", "--algo", "sac")[2]


def test_shaped_cost_over_time_is_the_aoi():
    system = aoi_env.System.from_moments([3, 1], [1, 4], [1, 2], loss=[0.4, 0.1], poll_time=0.5)
    rng = np.random.default_rng(0)
    group, rows = (
        AgeCopies(AgeInputs().case_of(system), 100, rng),
        np.empty((100, SHORTLIST * INPUTS), np.float32),
    )
    group.restart(rng, rows)
    for source in [0, 0, 1] * 1000:
        group.step((group.shortlists == source).argmax(axis=1), rows)
    exact = aoi_env.analyze_pattern(system, [0, 0, 1]).aoi
    assert group.cost / group.time == pytest.approx(exact, rel=0.005)


def test_training_systems_span_the_sizes_and_are_not_the_suites():
    rng = np.random.default_rng(0)
    drawn = [AgeInputs().random_case(rng, 0).system for _ in range(300)]
    assert (min(map(len, drawn)), max(map(len, drawn)) > 100) == (2, True)
    # The suite's weights are all in ratios of small whole numbers.
    ratios = np.array([s.weights[1] / s.weights[0] for s in drawn]) * 49 * 9 * 4
    assert not np.isclose(ratios, ratios.round(), rtol=1e-9).any()
