"""Paths that keep the sums which time averages need, and the one way to run a rule on one."""

import copy
import weakref
from collections.abc import Sequence

import numpy as np

from aoi_env._jit.streams import new_streams
from aoi_env._util.arrays import Floats, Ints, Observation, Records
from aoi_env.engine import variates
from aoi_env.engine.measures import TALLY, Measure, tally
from aoi_env.engine.model import Model
from aoi_env.engine.observation import observe, writer_of
from aoi_env.engine.paths import Paths, Sums
from aoi_env.engine.step import step
from aoi_env.envs.spaces import AgesLayout, Layout
from aoi_env.model.identity import cache_key
from aoi_env.model.links import masks_actions
from aoi_env.model.system import System
from policies.following import Follower
from policies.rule import Memory, Rule

_WORK_A_CALL = 4_000_000  # in the units of `Rule.work`: a fraction of a second, for Ctrl-C
_MOST_SOURCES_KEPT = 1000  # beyond this, any run takes far longer than building its model
_models: weakref.WeakKeyDictionary[System, Model] = weakref.WeakKeyDictionary()


def _tallied_model(system: System, measures: Sequence[Measure]) -> Model:
    """A design makes hundreds of short trials of one system, which share a model."""
    if measures or len(system) > _MOST_SOURCES_KEPT or cache_key(system) is None:
        return Model(system, [tally(system), *measures])
    if system not in _models:  # of a copy, or the model would keep its own key alive
        _models[system] = Model(copy.copy(system), [tally(system)])
    return _models[system]


class TalliedPaths(Paths):
    """Row 0 meets the same service times and losses as an environment reset with `seed`.

    They have these `measures` beside the tally. Observations are ages over `age_scale`. With
    `first_row`, the seed's earlier rows are left out.

    Attributes:
        actions: How many there are. The last is to wait, if a policy may.
    """

    def __init__(
        self,
        system: System,
        rows: int,
        seed: int,
        age_scale: Floats,
        measures: Sequence[Measure] = (),
        may_idle: bool = False,
        first_row: int = 0,
    ) -> None:
        super().__init__(_tallied_model(system, measures), rows)
        self.system = system
        self.age_scale = age_scale
        self.may_idle = may_idle or masks_actions(system) or "credit" in system.told.features
        self.actions = len(system) + 1 if self.may_idle else len(system)
        self.roots[:] = new_streams(np.random.default_rng(seed), first_row + rows)[first_row:]
        self.restart()
        has_variates = any(measure.name == variates.SERVICE for measure in measures)
        self._potentials = np.zeros(rows) if has_variates else None
        self._writers: Ints | None = None

    @property
    def steps(self) -> int:
        """How many each path has taken."""
        return int(self.header["steps"][0])

    @property
    def tallies(self) -> Records:
        """A view of each source's tally since the last batch, with a row for each path."""
        return self.array(TALLY)

    @property
    def times(self) -> Floats:
        """A view of each path's time since its last batch."""
        return self.array(f"{TALLY} of the path")["time"][:, 0]  # type: ignore[no-any-return]

    @property
    def credit(self) -> Floats:
        """A view of each source's credit after its last poll, where the system has credit."""
        return self.array("credit")["balance"]  # type: ignore[no-any-return]

    def end_batch(self, row: int) -> Sums:
        """A row's sums since its last batch."""
        sums = self.take_sums(row)
        if self._potentials is not None:
            ages = self.header["clock"][row] - self.array("born at")[row]
            potential = variates.potential(self.system, self.age_scale, ages)
            sums[variates.EDGES] = np.array([potential - self._potentials[row]])
            self._potentials[row] = potential
        return sums

    def observe(self, layout: AgesLayout | Layout) -> Observation:
        """Every path, as an environment with this layout shows it. It is always the same one."""
        if self._writers is None:
            writer = writer_of(self.models[0], layout.shown_by(self.system), self.age_scale)
            self._writers = np.full(len(self), writer)
        values, mask = observe(self, self._writers, layout.sources, layout.width, layout.may_idle)
        return layout.view_of_many(values, mask)  # type: ignore[no-any-return]

    def poll(self, actions: Ints) -> None:
        """Take one action on each path. The caller has checked them."""
        self.call(step, None, actions)


class Rollout:
    """A compiled rule on the one path of `paths`. Each run goes on from where the last one ended.

    Attributes:
        chunk: How many steps take a fraction of a second.
    """

    def __init__(self, paths: TalliedPaths, rule: Rule, memory: Memory) -> None:
        """`memory` has one row."""
        self.paths = paths
        self.chunk = max(1, int(_WORK_A_CALL / rule.work))
        self._follow = Follower(rule, memory, paths, paths.age_scale, paths.actions)

    def advance(self, steps: int) -> None:
        """Take so many steps."""
        for done in range(0, steps, self.chunk):
            self._follow(min(self.chunk, steps - done))

    def run(self, steps: int) -> Sums:
        """Take so many steps, and give the sums since the last run."""
        self.advance(steps)
        return self.paths.end_batch(0)
