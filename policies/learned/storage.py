"""An agent on disk: `weights.npz` with plain arrays, and `agent.json` with how they were made."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_env._support.errors import InputError, located
from aoi_env.files import disk, npz
from policies.learned.shortlist import INPUTS

FORMAT = 1
LAYERS = ("embed.weight", "embed.bias", "own.weight", "own.bias", "context.weight", "head.weight")

Weights = dict[str, NDArray[Any]]


def write_agent(folder: Path, weights: Weights, record: Mapping[str, Any]) -> None:
    npz.write(folder / "weights.npz", weights)
    disk.write_text(
        folder / "agent.json", json.dumps({"format": FORMAT, **record}, indent=2) + "\n"
    )


def read_agent(folder: Path) -> tuple[Weights, dict[str, Any]]:
    if folder.suffix == ".zip":
        raise InputError(
            f"{folder} is not an agent's folder. Loading a Stable-Baselines3 model runs code from "
            f"it; if you trust it, write sb3:path={folder}"
        )
    record = disk.read_json(folder / "agent.json", FORMAT)
    if not isinstance(record.get("algo"), str):
        raise InputError(f"{folder / 'agent.json'} names no algo; give a folder from aoi train")
    weights = npz.read(folder / "weights.npz")
    with located(str(folder / "weights.npz")):
        _check_layers(weights)
    return weights, record


def _check_layers(weights: Weights) -> None:
    hidden = np.size(weights.get("embed.bias", 0))
    square = (hidden, hidden)
    shapes = (hidden, INPUTS), (hidden,), square, (hidden,), square, (1, hidden)
    for key, shape in zip(LAYERS, shapes, strict=True):
        layer = weights.get(key, np.empty(0))
        if layer.shape != shape or layer.dtype.kind != "f" or not np.isfinite(layer).all():
            raise InputError(f"{key} must be finite numbers of shape {shape}; train again")
