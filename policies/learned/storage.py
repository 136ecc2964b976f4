"""An agent on disk: `weights.npz` with plain arrays, and `agent.json` with how they were made."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env._util.errors import InputError, brief, located
from aoi_env.files import disk
from policies.learned import network_inputs
from policies.learned.age_inputs import INPUTS
from policies.learned.network import Weights as Weights

FORMAT = 3
NETWORK = "network-ppo"
SHIPPED = Path(__file__).parent / "agents"
LAYERS = ("embed.weight", "embed.bias", "own.weight", "own.bias", "context.weight", "head.weight")


def write_agent(folder: Path, weights: Weights, record: Mapping[str, Any]) -> dict[str, Any]:
    """Write an agent in the newest format, and return what its `agent.json` holds."""
    written = {"format": FORMAT, **record}
    disk.write(folder / "weights.npz", weights)
    disk.write_text(folder / "agent.json", json.dumps(written, indent=2) + "\n")
    return written


def read_agent(folder: Path) -> tuple[Weights, dict[str, Any]]:
    if folder.suffix == ".zip":
        raise InputError(
            f"{folder} is not an agent's folder. Loading a Stable-Baselines3 model runs code from "
            f"it; if you trust it, write sb3:path={folder}"
        )
    record = disk.read_json(folder / "agent.json", FORMAT)
    if not isinstance(record.get("algo"), str):
        raise InputError(f"{folder / 'agent.json'} names no algo; give a folder from aoi train")
    weights = disk.read(folder / "weights.npz")
    with located(str(folder / "weights.npz")):
        weights = upgrade(weights, record)
        _check_layers(weights, is_network=record["algo"] == NETWORK)
    return weights, record


def read_as(algo: str, path: object) -> tuple[Weights, dict[str, Any]]:
    """The agent at `path`, or the shipped one."""
    if not (path is None or isinstance(path, str | os.PathLike)):
        raise InputError(f"path must be an agent's folder, not {brief(path)}")
    weights, record = read_agent(SHIPPED / algo if path is None else Path(path))
    if record["algo"] != algo:
        raise InputError(f"{path} holds a {record['algo']} agent; write {record['algo']}:path=...")
    return weights, record


def holds_network_agent(path: object) -> bool:
    """A damaged folder gives `False`, and `read_agent` reports what is wrong with it."""
    try:
        return bool(disk.read_json(Path(str(path), "agent.json"), FORMAT).get("algo") == NETWORK)
    except InputError:
        return False


def upgrade(weights: Weights, record: Mapping[str, Any]) -> Weights:
    """An agent's weights as the newest format has them.

    Only a network agent of format 2 differs. It has three networks, and fewer inputs. The inputs
    that it lacks get no weight.
    """
    if record["algo"] != NETWORK or record["format"] != 2:
        return weights
    stored = "links", "age", "deadline"
    taken_from = {"samples": "age", "harsh": "deadline"}
    widened: Weights = {}
    for place, kind in enumerate(network_inputs.KINDS):
        origin = taken_from.get(kind, kind)
        keys = [key for key in weights if key.startswith(f"{origin}.")]
        layers = {key.partition(".")[2]: weights[key] for key in keys}
        try:
            shift = layers["overall.weight"][:, network_inputs.KIND] * (
                stored.index(origin) - place
            )
            layers["overall.bias"] = layers["overall.bias"] + shift  # a kind's number is an input
            layers["overall.weight"] = np.pad(layers["overall.weight"], ((0, 0), (0, 9)))
            layers["embed.weight"] = np.insert(layers["embed.weight"], [22] * 3, 0, axis=1)
        except (LookupError, ValueError, TypeError):
            raise InputError(f"the network {origin!r} is damaged; train again") from None
        widened |= {f"{kind}.{key}": layer for key, layer in layers.items()}
    return widened


def _check_layers(weights: Weights, is_network: bool) -> None:
    hidden = np.size(weights.get("age.embed.bias" if is_network else "embed.bias", 0))
    square = (hidden, hidden)
    shapes = (hidden, INPUTS), (hidden,), square, (hidden,), square, (1, hidden)
    wanted = dict(zip(LAYERS, shapes, strict=True))
    if is_network:
        widths = {
            "embed": network_inputs.INPUTS,
            "overall": network_inputs.OVERALL,
            "context": 3 * hidden,
        }
        wanted = {f"{name}.weight": (hidden, width) for name, width in widths.items()}
        wanted |= {f"{name}.bias": (hidden,) for name in widths}
        wanted |= {"own.weight": square, "head.weight": (1, hidden)}
        wanted |= {"idle.weight": square, "idle_head.weight": (1, hidden)}
        wanted = {f"{part}.{key}": wanted[key] for part in network_inputs.KINDS for key in wanted}
    for key, shape in wanted.items():
        layer = weights.get(key, np.empty(0))
        if layer.shape != shape or layer.dtype.kind != "f" or not np.isfinite(layer).all():
            raise InputError(f"{key} must be finite numbers of shape {shape}; train again")
