"""`Network-v0`'s observation for any system of up to `max_sources` sources."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from aoi_env._support.arrays import Observation
from aoi_env._support.errors import InputError
from aoi_env.envs.network_view import FIELDS, HIGHEST, View, bounded
from aoi_env.envs.scaling import age_scale
from aoi_env.model.links import idle_slot
from aoi_env.model.system import System

PRESENT = "present"
_TIMES = "timeout", "outage_time", "arrival_interval", "relay_delay", "deadline", "max_credit"
_RATIOS = "loss", "outage_share", "relay_loss", "max_late", "age_power", "duty_cycle"
PARAMETERS = "weight", "mean", "scov", "age_scale", "periodic", *_TIMES, *_RATIOS
_OF_THE_SYSTEM = "poll_time", "idle_time", "by_deadline"


def source_parameters(system: System) -> dict[str, Observation]:
    """Each source's assumed parameters, free of the time unit, as an agent is shown them.

    `weight` is over the mean weight, and `age_scale` over one round of polls. `mean` and the other
    times are over the source's `age_scale`, as its age is. A key that is not set has its default,
    or 0. Above 16 they are compressed, as the observation is.

    Args:
        system: From `load_system`.

    Returns:
        For each parameter by name, a value for each source.
    """
    told, scale = system.told, age_scale(system)
    values = {
        "weight": told.weights * len(told),
        "mean": told.means / scale,
        "scov": told.scov,
        "age_scale": scale / told.slots.sum(),
        "periodic": np.array([source.arrivals == "periodic" for source in told.sources], float),
        **{key: told.column(key) / scale for key in _TIMES},
        **{key: told.column(key) for key in _RATIOS},
    }
    return {key: bounded(column) for key, column in values.items()}


def padded_space(size: int) -> gymnasium.spaces.Dict:
    def box(low: float, high: float, length: int = size, kind: Any = np.float32) -> Any:
        return gymnasium.spaces.Box(low, high, (length,), kind)

    spaces = {key: box(0, HIGHEST) for key in (*FIELDS, *PARAMETERS)}
    spaces |= {key: box(0, HIGHEST, 1) for key in _OF_THE_SYSTEM}
    spaces |= {"credit": box(-HIGHEST, HIGHEST), "server": box(0, 1), PRESENT: box(0, 1)}
    return gymnasium.spaces.Dict(spaces | {"action_mask": box(0, 1, size + 1, np.int8)})


class Padding:
    """The sources come first, and zeros follow. The last action still idles."""

    def __init__(self, system: System, size: int) -> None:
        if len(system) > size:
            raise InputError(
                f"{system.name} has {len(system)} sources, and max_sources is {size}; raise it"
            )
        self._size, told = size, system.told
        own = source_parameters(system) | {PRESENT: np.ones(len(system))}
        self._fixed = {key: self._padded(column) for key, column in own.items()}
        slot = told.slots.mean()
        values = told.poll_time / slot, idle_slot(system) / slot, told.objective == "deadline"
        self._fixed |= dict(zip(_OF_THE_SYSTEM, bounded(np.array(values)[:, None]), strict=True))

    def __call__(self, view: View) -> View:
        mask = np.ones(self._size + 1, np.int8)
        mask[:-1] = self._padded(view["action_mask"][:-1])
        parts = {"credit": [], "server": [1]} | view
        shown = {key: self._padded(parts[key]) for key in (*FIELDS, "credit", "server")}
        shown |= {key: column.copy() for key, column in self._fixed.items()}
        return dict(sorted((shown | {"action_mask": mask}).items()))

    def _padded(self, values: Any) -> Observation:
        row = np.zeros(self._size, np.float32)
        row[: len(values)] = values
        return row


def unpadded(view: Mapping[str, Any], sources: int) -> View:
    """Of one padded observation or of many, for a policy that was made for the system."""
    if (np.sum(view[PRESENT], axis=-1) != sources).any():
        raise InputError(
            f"the observation is of a system with other than {sources} sources; make the policy "
            "for each episode's env.unwrapped.system"
        )
    parts = {key: np.asarray(view[key])[..., :sources] for key in (*FIELDS, "credit", "server")}
    return parts | {"action_mask": np.asarray(view["action_mask"])[..., [*range(sources), -1]]}
