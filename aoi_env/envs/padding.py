"""`Network-v0`'s observation for any system of up to `max_sources` sources."""

from collections.abc import Collection, Mapping
from typing import Any

import gymnasium
import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.errors import InputError
from aoi_env.engine.observation import HIGHEST
from aoi_env.engine.variants import observable
from aoi_env.envs.network_view import MASK, SERVER, Layout, View, bounded
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.simulator import SOURCE_INFO
from aoi_env.extensions.network_keys import MODEL_KEYS
from aoi_env.model.extended import Shown, shown_fields
from aoi_env.model.links import idle_slot
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of

PRESENT = "present"
TIMES = [name for name, key in MODEL_KEYS.items() if key.is_time]
_RATIOS = ["loss", *(name for name, key in MODEL_KEYS.items() if not (key.is_time or key.words))]
PARAMETERS = "weight", "mean", "scov", "age_scale", "periodic", *TIMES, *_RATIOS
OF_THE_SYSTEM = "poll_time", "idle_time", "by_deadline"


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
    values = linear_parameters(system.told, age_scale(system), MODEL_KEYS)
    return dict(zip(values, bounded(np.array([*values.values()])), strict=True))


def linear_parameters(assumed: System, scale: Floats, keys: Collection[str]) -> dict[str, Floats]:
    """The paper's parameters, and those of the network's `keys`."""
    values = {
        "weight": assumed.weights * len(assumed),
        "mean": assumed.means / scale,
        "scov": assumed.scov,
        "age_scale": scale / assumed.slots.sum(),
    }
    if "arrivals" in keys:
        values["periodic"] = np.array([s.arrivals == "periodic" for s in assumed.sources], float)
    values |= {key: assumed.column(key) / scale for key in TIMES if key in keys}
    return values | {key: assumed.column(key) for key in _RATIOS if key in ("loss", *keys)}


def padded_space(size: int, further: Mapping[str, Shown]) -> gymnasium.spaces.Dict:
    def box(high: float, length: int) -> Any:
        return gymnasium.spaces.Box(0, high, (length,), np.float32)

    spaces = dict(Layout(size, size, tuple(observable()), further).space().spaces)
    spaces |= {key: box(HIGHEST, size) for key in PARAMETERS}
    spaces |= {key: box(HIGHEST, 1) for key in OF_THE_SYSTEM}
    return gymnasium.spaces.Dict(spaces | {PRESENT: box(1, size)})


class Padding:
    """The sources come first, and zeros follow. The last action still idles."""

    def __init__(self, system: System, size: int, further: Mapping[str, Shown]) -> None:
        for name in shown_fields(system).keys() - further.keys():
            raise InputError(
                f"{system.name} shows {name}, which the sampler's first system does not; the "
                "spaces come from that one"
            )
        if len(system) > size:
            raise InputError(
                f"{system.name} has {len(system)} sources, and max_sources is {size}; raise it"
            )
        self._size, self.fields, assumed = size, (*observable(), *further), system.told
        parameters = source_parameters(system) | {PRESENT: np.ones(len(system))}
        self.fixed = {key: self._padded(column) for key, column in parameters.items()}
        slot = assumed.slots.mean()
        times = assumed.poll_time / slot, idle_slot(system) / slot
        values = *times, objective_of(assumed) is LATENESS
        self.fixed |= dict(zip(OF_THE_SYSTEM, bounded(np.array(values)[:, None]), strict=True))

    def __call__(self, view: View) -> View:
        mask = np.ones(self._size + 1, np.int8)
        mask[:-1] = self._padded(view[MASK][:-1])
        parts = {SERVER: [1]} | view
        shown = {key: self._padded(parts.get(key, [])) for key in self.fields}
        shown |= {key: column.copy() for key, column in self.fixed.items()}
        return dict(sorted((shown | {MASK: mask}).items()))

    def of_info(self, info: dict[str, Any]) -> dict[str, Any]:
        for key in SOURCE_INFO if SOURCE_INFO[0] in info else ():
            info[key] = np.pad(info[key], (0, self._size - len(info[key])))
        return info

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
    parts = {key: np.asarray(part)[..., :sources] for key, part in view.items() if key != PRESENT}
    return parts | {MASK: np.asarray(view[MASK])[..., [*range(sources), -1]]}
