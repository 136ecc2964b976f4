"""`live`: a `Scheduler` in the simulator, which gets only what a real poller would know."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError
from aoi_env.envs.spaces import MASK, PRESENT, SERVER, unpadded
from aoi_env.features.feature import network_keys
from aoi_env.model.system import System, modelled_sources
from policies.live.scheduler import Scheduler
from policies.policy import Policy, State, check_values

_CONFIGURED = "timeout", "deadline", "max_late", "age_power", "duty_cycle", "max_credit"
# The scheduler's `max_backoff` is the longer of these two.
_USUAL_AGES = 2
_TIMEOUTS = 30


class LivePolicy(Policy):
    """The live scheduler as a policy, so that it can be simulated.

    It knows the weights, timeouts, deadlines and budgets, and learns the rest on each path.
    """

    name = "live"

    def predict(
        self,
        observation: ArrayLike | Mapping[str, ArrayLike],
        state: State = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Any, State]:
        """Choose as any policy does. The state, a scheduler for each row, changes in place."""
        size = len(self.system)
        if isinstance(observation, Mapping) and PRESENT in observation:
            chosen, state = self.predict(unpadded(observation, size), state, episode_start)
            return chosen + (chosen == size) * (np.shape(observation[PRESENT])[-1] - size), state
        fields = self._fields(observation)
        view = observation
        check_values(fields[:1])
        scaled, *history = (field.reshape(-1, size) for field in fields)
        ages = scaled * self.age_scale
        rows = len(scaled)
        failures: Any
        if state is not None and len(state[0]) != rows:
            raise InputError(f"state is not for {rows} observations; pass None to begin anew")
        if isinstance(view, Mapping):
            recalled = None
            since_poll = history[0] * self.age_scale
            failures = history[1]
            masks = np.reshape(view.get(MASK, np.ones((rows, size + 1))), (rows, -1))
            servers = np.reshape(view.get(SERVER, np.ones(rows)), (rows, -1)).argmax(axis=1)
        else:
            recalled = self._recall(ages, state, episode_start)
            since_poll = recalled.since_poll
            failures = recalled.failures
            masks = np.ones((rows, size + 1))
            servers = np.zeros(rows, int)
            masks[:, size] = 0  # `Polling-v0` cannot idle
        starting = np.broadcast_to(False if episode_start is None else episode_start, rows)
        pollers = [
            _Poller(self.system, self.age_scale) if state is None or starting[k] else state[0][k]
            for k in range(rows)
        ]
        seen = zip(ages, since_poll, failures, masks, servers.tolist(), strict=True)
        actions = np.array([p.step(*row) for p, row in zip(pollers, seen, strict=True)], np.int64)
        kept = recalled._replace(actions=actions.copy()) if recalled else ()
        return actions if fields[0].ndim == 2 else actions[0], (pollers, *kept)


class _Poller:
    """Turns one path's observations into a clock and reports."""

    def __init__(self, system: System, age_scale: Floats) -> None:
        self._poll_time = system.poll_time
        self._unit = float(age_scale.min())
        self._clock = 0.0
        self._since_poll = np.empty(0)
        self._serving: dict[int, int] = {}
        self._stamps = [bool(source.arrival_interval) for source in system.sources]
        sources = {n: self._keys(each, system) for n, each in enumerate(modelled_sources(system))}
        # A simulated source counts while it is down, and minds no probe, so it is never left long.
        longest = max(_USUAL_AGES * age_scale.max(), _TIMEOUTS * system.column("timeout").max())
        self.scheduler = Scheduler(
            sources, clock=self._now, objective=system.objective, max_backoff=longest / self._unit
        )

    def _keys(self, source: Any, system: System) -> dict[str, Any]:
        keys = {key: getattr(source, key) for key in _CONFIGURED}
        for key in _CONFIGURED:
            if network_keys()[key].is_time and keys[key]:
                keys[key] /= self._unit
        if system.objective == "age" and source.max_late is None:
            del keys["deadline"]
        return keys | {"weight": source.weight}

    def _now(self) -> float:
        return self._clock / self._unit

    def step(self, ages: Floats, since_poll: Floats, failures: Any, mask: Any, server: int) -> int:
        size = len(ages)
        if len(self._since_poll):
            # The latest poll is the one whose time is observed most precisely.
            latest = int(self._since_poll.argmin())
            self._clock += max(float(since_poll[latest] - self._since_poll[latest]), 0.0)
        if (ended := self._serving.pop(server, size)) < size:
            stamp = (self._clock - float(ages[ended])) / self._unit if self._stamps[ended] else None
            self.scheduler.report(ended, bool(failures[ended] == 0), stamp)
        closed = [] if mask[:size].all() else np.flatnonzero(mask[:size] == 0).tolist()
        chosen = self.scheduler.choose(closed)
        self._since_poll = since_poll
        if chosen is not None:
            self._serving[server] = chosen
        elif mask[size]:
            return size
        else:  # all are backed off, and the scheduler need not hear of a poll made to pass the time
            chosen = np.argmax(np.where(mask[:size], since_poll, -np.inf))
        self._since_poll = since_poll.copy()
        self._since_poll[chosen] = -self._poll_time
        return int(chosen)
