"""Which links are down and who is being served, for a picture. No scheduler sees this."""

import numpy as np

from aoi_env._support.arrays import Flags
from aoi_env._support.compiled import kernel, unsigned
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import World
from aoi_env.features.outage import is_down
from aoi_env.features.state import Model, State, one_path
from aoi_env.model.links import masks_actions


class LinkWatch:
    """It reads a copy of one path's links, so that watching changes nothing."""

    def __init__(self, paths: Paths, row: int) -> None:
        self._model, self._has_outages = paths.model, "outage" in paths.system.features
        self._open = np.ones(len(paths.system), bool)
        self.server = int(paths.state.path["server"][row])
        if self._has_outages or masks_actions(paths.system):
            self._state = State._make(field[row : row + 1].copy() for field in paths.state)
        if masks_actions(paths.system):
            copied = World(paths.model, self._state, paths.tally)
            self._open = paths.observe(0, np.ones(len(paths.system)), True, copied).mask[:-1] > 0

    def is_open(self, source: int) -> bool:
        return source >= len(self._open) or bool(self._open[source])

    def serving(self) -> list[tuple[int, int]]:
        """Each other server, with its source."""
        others = (k for k in range(self._model.servers) if k != self.server)
        return [(k, int(self._state.sources["serving"][0, k])) for k in others]

    def down_after(self, wait: float) -> Flags:
        down = np.zeros(len(self._model.weights), bool)
        if self._has_outages:
            _read_links(self._model, self._state, wait, down)
        return down


@kernel
def _read_links(model: Model, paths: State, wait: float, down: Flags) -> None:
    state = one_path(paths, 0)
    for n in range(len(down)):
        down[n] = is_down(model, state, unsigned(n), state.path.clock + wait)
