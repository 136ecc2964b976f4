"""A user's saved Stable-Baselines3 model. Loading one runs code, so it happens only by name."""

import io
import json
import os
import pickle
import random
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env._support.errors import InputError, require_extra, unknown
from aoi_env.files import disk
from aoi_env.model.system import System
from policies.learned.sb3_inputs import fresh_env, misfit_of
from policies.protocol.blame import blamed

# A setting that only this algorithm saves.
_MARKS = {"ppo": "clip_range", "dqn": "exploration_fraction", "a2c": "vf_coef"}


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
    algo = algo or next((name for name, mark in _MARKS.items() if mark in settings), "")
    if algo not in _MARKS:
        raise unknown("algo", algo, _MARKS)
    require_extra("rl", "stable_baselines3")
    import stable_baselines3

    content.seek(0)
    with torch_borrowed(), blamed(f"loading {path}"):
        model = getattr(stable_baselines3, algo.upper()).load(content, device="cpu")
    if misfit := misfit_of(model.observation_space, system):
        raise InputError(f"{path} takes {misfit}; compare it on the system that it was trained on")
    if normalize is not None:
        model.set_env(_normalised_env(Path(str(normalize)), system, model))
    return model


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

    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
