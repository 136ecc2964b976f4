"""Advances a driver's paths along a plan, and keeps their batches."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aoi_env.engine.costs import TAIL_FIELDS
from aoi_env.engine.paths import Batch
from aoi_env.model.time_scales import large_buckets
from evaluation.simulation.drivers import Driver
from evaluation.simulation.run_length import Plan

_STEADY = 5  # mean service times, by which credit in its steady state may fall


class Simulation:
    """Each field of `batches` has a row per batch."""

    def __init__(self, driver: Driver, plan: Plan) -> None:
        self.driver, self.plan, self.stages_done = driver, plan, 0
        self.drained = 0  # the steps before the plan's own warm-up
        self.batches: Batch = {}

    def advance(self, stages: int) -> Iterator[int]:
        """Until it has done so many stages. It yields the planned steps of each short part."""
        if not self.stages_done:
            yield from self._drain()
        for stage in self.plan.stages[self.stages_done : stages]:
            kept, tails = [], {key: self.batches.pop(key, np.zeros(1)) for key in TAIL_FIELDS}
            for cut in stage.cuts:
                yield from self._until(self.drained + cut.step)
                batch = self.driver.paths.end_batch(cut.row)
                if cut.kept:  # the tails are too large to keep for each batch
                    tails = {key: tails[key] + batch.pop(key) for key in tails if key in batch}
                    kept.append(batch)
            added = stacked(kept)
            self.batches = {key: self._joined(key, sums) for key, sums in added.items()} | tails
            self.stages_done += 1

    def _until(self, step: int) -> Iterator[int]:
        while steps := min(self.driver.chunk, step - self.driver.paths.steps):
            self.driver.advance(steps)
            yield steps

    def _drain(self) -> Iterator[int]:
        """Goes on while a large bucket falls, if it can be empty within the plan's limit."""
        paths, most = self.driver.paths, self.plan.draining
        if not most:
            return
        system, is_large = paths.system, large_buckets(paths.system)
        noise = (_STEADY * system.means * (1 + system.scov))[is_large]
        shortest = max(self.plan.warmup, self.plan.stages[-1].cuts[-1].step // 10)
        while self.drained < most:
            before, stretch = (
                paths.state.station["credit"][:, is_large],
                max(shortest, self.drained // 4),
            )
            self.drained += stretch
            yield from (0 for _ in self._until(self.drained))
            after = paths.state.station["credit"][:, is_large]
            fall = before - after
            if not ((fall > noise) & (after * stretch < fall * most)).any():
                return

    def _joined(self, key: str, added: Any) -> Any:
        """The number of batches stays. One path's merge in pairs, and many paths are one each."""
        if (earlier := self.batches.get(key)) is None:
            return added
        if len(added) == len(earlier):
            return earlier + added
        return np.vstack([earlier[::2] + earlier[1::2], added])


def stacked(batches: list[Batch]) -> Batch:
    return {key: np.vstack([batch[key] for batch in batches]) for key in batches[0]}
