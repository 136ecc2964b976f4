"""The systems and the interface on which `test_released.py` holds the code to each release.

To record a release's interface, put its checkout first on the path:

    PYTHONPATH=CHECKOUT python tests/network_probes.py tests/stored/COMMIT
"""

import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer
from scipy import stats
from stable_baselines3.common.vec_env import VecEnv

import aoi_env
import aoi_env.sb3
import evaluation
import policies
from aoi_env import Measured, Source, System
from evaluation.cli.app import app, main

ENVIRONMENTS = gym.Env, gym.vector.VectorEnv, VecEnv
SAMPLES = Path(__file__).resolve().parent / "samples"
TRACE = [1.5, -1, 0.25, 4, -1, -1, 2, 0, 7]
SERVICES = [
    aoi_env.Deterministic(2),
    aoi_env.Exponential(3),
    aoi_env.Gamma(2, 0.25),
    aoi_env.Gamma(2, 5),
    aoi_env.Lognormal(1, 2),
    aoi_env.Uniform(4, 0.2),
    aoi_env.Pareto(2, 0.1),
    aoi_env.Hyperexponential(1, 4),
    aoi_env.Geometric(2, 0.4),
    Measured([0.5, 1, 6]),
    stats.weibull_min(1.5, scale=2),
    stats.poisson(3),
]
REPLAYED = Measured.from_trace(TRACE, replay=True)
SYSTEMS = {
    "every service": System(Source(s, 1 + n) for n, s in enumerate(SERVICES)),
    "loss and polling time": System(
        [Source(s, 1 + n, loss=0.3 * (n % 3)) for n, s in enumerate(SERVICES)], poll_time=0.25
    ),
    # Losses as recorded, none, and drawn; beside a source that is not replayed.
    "replay": System(
        [*(Source(REPLAYED, loss=p) for p in (3 / 9, 0, 0.5)), Source(SERVICES[1], loss=0.2)], 0.5
    ),
}
LOSSY = System.from_moments([3, 1, 2], [1, 2, 4], [1, 0.5, 3], loss=[0.5, 0, 0.2], poll_time=0.25)


def digests():
    """Not of scipy's distributions, whose moments are in the digest and end in any last bit."""
    named = ["two-source", "three-mixed", "mcs-wide", "lossy", "arq"]
    given = {
        "families": System(Source(service, 2, 0.1) for service in SERVICES[:10]),
        "replay": SYSTEMS["replay"],
        "long trace": System([Source(Measured(1 + np.arange(30_000) * 0.618 % 1))]),
    }
    return {key: aoi_env.load_system(given.get(key, key)).digest for key in [*named, *given]}


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in listed
    ]


def signatures():
    """The parameters of each public function and method, and `None` for any other attribute."""
    public = {"aoi_env.sb3.PollingVecEnv": aoi_env.sb3.PollingVecEnv}
    for package in (aoi_env, policies, evaluation):
        public |= {f"{package.__name__}.{n}": getattr(package, n) for n in package.__all__}
    found = {}
    for name, value in public.items():
        is_plain_error = inspect.isclass(value) and not inspect.isfunction(value.__init__)
        is_tuple = inspect.isclass(value) and issubclass(value, tuple)
        found[name] = None if is_plain_error and not is_tuple else parameters(value)
        for owner in reversed(getattr(value, "__mro__", [])):
            if owner.__module__.partition(".")[0] in ("aoi_env", "policies", "evaluation"):
                for key in (key for key in vars(owner) if not key.startswith("_")):
                    member = getattr(value, key)
                    is_method = inspect.isfunction(member) or inspect.ismethod(member)
                    found[f"{name}.{key}"] = parameters(member) if is_method else None
    for name in policies.names():
        found[f"policy {name}"] = parameters(policies.registry.ZOO[name].load())
    return found


def flags():
    return {
        f"{name} {spelling}": [parameter.required, str(parameter.default)]
        for name, command in typer.main.get_command(app).commands.items()
        for parameter in command.params
        for spelling in [*parameter.opts, *parameter.secondary_opts]
    }


def key_paths(data, path=""):
    """Each key with its JSON type. A `null` promises no type."""
    if isinstance(data, dict):
        return {p for key, value in data.items() for p in key_paths(value, f"{path}.{key}")} | {
            path
        }
    if isinstance(data, list):
        return {p for value in data for p in key_paths(value, f"{path}[]")} | {path}
    kind = {bool: "flag", str: "text", int: "number", float: "number"}.get(type(data))
    return {path, f"{path}: {kind}"} if kind else {path}


def printed(command):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([word.replace("SAMPLES", str(SAMPLES)) for word in command.split()])
    return out.getvalue()


def output_keys():
    compare = "compare two-source -p rr -p optimal --steps 5000"
    answers = {"fit SAMPLES/uplinks.csv": " --clock-column none"}  # its durations have no unit
    found = {
        command: key_paths(json.loads(printed(f"{command} --json{answers.get(command, '')}")))
        for command in (
            compare,
            "design two-source",
            "analyze two-source --probabilities .5,.5",
            "fit SAMPLES/uplinks.csv",
            "list",
        )
    }
    for command in (f"{compare} --csv", f"{compare} --csv --per-source"):
        found[command] = printed(command).splitlines()[0].split(",")
    with tempfile.TemporaryDirectory() as folder:
        done = evaluation.sweep({"systems": ["slotted:n=2"], "policies": ["rr"]}, folder)
        (cell,) = Path(folder).glob("cells/*.json")
        found |= {"rows": done.rows[0], "manifest": key_paths(done.manifest)}
        found["cell"] = key_paths(json.loads(cell.read_text()))
    return {key: sorted(keys) for key, keys in found.items()}
