"""A user's saved Stable-Baselines3 model. Loading one runs code, so it happens only by name."""

import importlib.util
import io
import json
import os
import pickle
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aoi_env._support.blame import blamed
from aoi_env._support.copies import global_generators_restored
from aoi_env._support.errors import InputError, NotApplicableError, require_extra, unknown
from aoi_env.files import disk
from aoi_env.model.system import System
from policies.learned.sb3_inputs import fresh_env, misfit_of

# Each algorithm's package and class, and settings or modules that tell it apart. A policy class of
# the user's own has no such module.
_ALGORITHMS = {
    "maskable-ppo": ("sb3_contrib", "MaskablePPO", {"sb3_contrib.common.maskable"}),
    "recurrent-ppo": (
        "sb3_contrib",
        "RecurrentPPO",
        {"sb3_contrib.common.recurrent", "_last_lstm_states"},
    ),
    "qrdqn": ("sb3_contrib", "QRDQN", {"sb3_contrib.qrdqn", "n_quantiles"}),
    "trpo": ("sb3_contrib", "TRPO", {"cg_max_steps"}),
    "ars": ("sb3_contrib", "ARS", {"n_delta"}),
    "ppo": ("stable_baselines3", "PPO", {"clip_range"}),
    "dqn": ("stable_baselines3", "DQN", {"exploration_fraction"}),
    "a2c": ("stable_baselines3", "A2C", {"vf_coef"}),
}


def sb3(
    system: System,
    path: str | os.PathLike[str],
    algo: str | None = None,
    normalize: str | os.PathLike[str] | None = None,
) -> Any:
    """`normalize` is the file of the `VecNormalize` that the model was trained under."""
    content = io.BytesIO(disk.read_bytes(Path(path)))
    try:
        settings = json.loads(zipfile.ZipFile(content).read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(f"{path} is not a model saved by Stable-Baselines3") from None
    algo = algo or _algorithm_of(settings)
    if algo not in _ALGORITHMS:
        raise unknown("algo", algo, _ALGORITHMS)
    package, kind, _ = _ALGORITHMS[algo]
    require_extra("rl", "stable_baselines3")
    if importlib.util.find_spec(package) is None:
        raise InputError(f"{path} is a {kind} model; run: pip install sb3-contrib")
    content.seek(0)
    with torch_borrowed(), blamed(f"loading {path}"):
        model = getattr(importlib.import_module(package), kind).load(content, device="cpu")
    if misfit := misfit_of(model.observation_space, system):
        raise NotApplicableError(
            f"{path} takes {misfit}; compare it on the system that it was trained on"
        )
    if normalize is not None:
        model.set_env(_normalised_env(Path(str(normalize)), system, model))
    return model


def _algorithm_of(settings: dict[str, Any]) -> str:
    classes = str([settings.get(key) for key in ("policy_class", "rollout_buffer_class")])
    found = {*settings, *re.findall(r"(sb3_contrib[\w.]*)\.(?:policies|buffers)", classes)}
    return next((name for name, (*_, marks) in _ALGORITHMS.items() if marks & found), "")


def _normalised_env(path: Path, system: System, model: Any) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    content = disk.read_bytes(path)
    with blamed(f"loading {path}"):
        envs = pickle.loads(content)
        if not isinstance(envs, VecNormalize):
            raise InputError(f"{path} is not a saved VecNormalize")
        envs.set_venv(fresh_env(system, model.observation_space, model.n_envs))
    return envs


@contextmanager
def torch_borrowed() -> Iterator[None]:
    """Stable-Baselines3 reseeds the global generators, which belong to the caller.

    Meanwhile torch has one thread, so that results do not depend on the number of cores.
    """
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), global_generators_restored():
            yield
    finally:
        torch.set_num_threads(threads)
