"""Which links are down, for a picture. No scheduler sees this."""

import numpy as np

from aoi_env._support.arrays import Flags
from aoi_env._support.compiled import kernel
from aoi_env.engine.paths import Paths
from aoi_env.features.outage import is_down
from aoi_env.features.state import Model, State, one_path


class LinkWatch:
    """It reads a copy of one path's links, so that watching changes nothing."""

    def __init__(self, paths: Paths, row: int) -> None:
        self._model, self._has_outages = paths.model, "outage" in paths.system.features
        if self._has_outages:
            self._state = State._make(field[row : row + 1].copy() for field in paths.state)

    def down_after(self, wait: float) -> Flags:
        down = np.zeros(len(self._model.weights), bool)
        if self._has_outages:
            _read_links(self._model, self._state, wait, down)
        return down


@kernel
def _read_links(model: Model, paths: State, wait: float, down: Flags) -> None:
    state = one_path(paths, 0)
    for n in range(len(down)):
        down[n] = is_down(model, state, n, state.path.clock + wait)
