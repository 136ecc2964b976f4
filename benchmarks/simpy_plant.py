"""What one would write in SimPy for `plant`: its links, samples and credit, and the same index.

Only the branches of the index that such a system takes are here, in plain floats.
"""

import math
import random
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import simpy

from aoi_env import System
from policies.indices import formulas
from policies.indices.tables import IndexTables


def simpy_plant(system: System, tables: IndexTables, steps: int) -> float:
    """The weighted share of time late."""
    env, rng, (columns, k, *_) = simpy.Environment(), random.Random(0), tables
    sources = [
        SimpleNamespace(**dict(zip(columns.dtype.names, map(float, row), strict=True)))
        for row in columns.tolist()
    ]

    def link(s: Any) -> Iterator[simpy.Event]:
        while True:
            mean = s.outage_time * (1 if s.is_down else (1 - s.outage_share) / s.outage_share)
            yield env.timeout(rng.expovariate(1 / mean))
            s.is_down = not s.is_down

    def base_station() -> Iterator[simpy.Event]:
        for _ in range(steps):
            start = env.now
            open_now = [s for s in sources if _credit(s, start) >= 0]
            if not open_now:
                yield env.timeout(system.idle_time)
                continue
            s = max(open_now, key=lambda s: _index(s, k, start))
            is_delivered = not s.is_down and rng.random() < s.success
            service = rng.gammavariate(1 / s.scov, s.airtime * s.scov)
            yield env.timeout(service if is_delivered else s.failed)
            s.credit, s.charged_at = _credit(s, env.now) - service, env.now
            s.polled_at, s.failures = start, 0 if is_delivered else s.failures + 1
            if is_delivered:
                _count_lateness(s, env.now)
                s.born = start - (start - s.phase) % s.period

    for s, scov in zip(sources, system.scov.tolist(), strict=True):
        s.scov, s.phase, s.credit = scov, rng.uniform(0, s.period), s.max_credit
        s.born = s.polled_at = s.charged_at = s.counted_to = s.late = s.failures = 0.0
        s.is_down = rng.random() < s.outage_share
        env.process(link(s))
    env.run(env.process(base_station()))
    for s in sources:
        _count_lateness(s, env.now)
    return float(system.weights @ [s.late for s in sources] / env.now)


def _count_lateness(s: Any, now: float) -> None:
    s.late += max(now - max(s.born + s.deadline, s.counted_to), 0.0)
    s.counted_to = now


def _credit(s: Any, now: float) -> float:
    return min(s.max_credit, s.credit + s.duty_cycle * (now - s.charged_at))


def _index(s: Any, k: Any, now: float) -> float:
    age, since_poll, share = now - s.born, now - s.polled_at, s.outage_share
    silence = max(age - since_poll - s.period / 2, 0.0) if s.failures else 0.0
    if s.failures >= 2:
        chance = (1 - s.success * (1 - share)) ** s.failures
        chance += share * math.exp(-silence / (formulas.LONGER * s.outage_time))
        rarity = formulas.UNLIKELY / max(1, s.alarm_scale * s.probe_cost) / chance
        if rarity > 1:
            doublings = min(s.failures - 2, math.log(rarity, formulas.RARER))
            least = max(math.sqrt(s.probe_scale * s.probe_cost), s.interval)
            slowly = least * 2 ** (silence / (formulas.DOUBLING_TIME * s.failed))
            rest = min(max(least, s.failed * 2**doublings), slowly)
            due = since_poll / min(s.failed + rest, k.probe_spacing * s.probe_cost)
            return formulas.BACKED_OFF * (2 - due) if due < 1 else formulas.PROBE * k.level * due**2
    value = formulas.NEGLECT * k.level * (since_poll / s.interval) ** 2
    gain = s.period * math.floor(age / s.period + 1e-6)
    if gain == 0:
        return value
    memory, was_down = s.outage_time * (1 - share), 0.0
    if s.failures:
        usual = min(max(silence / s.failures, s.served), s.interval)
        prior = -share * math.expm1(-usual / memory)
        was_down = prior / (prior + (1 - prior) * (1 - s.success) ** s.failures)
    forgotten = -math.expm1(-since_poll / memory)
    up = (1 - was_down) * (1 - share * forgotten) + was_down * (1 - share) * forgotten
    weight = s.weight * ((_credit(s, now) + s.airtime) / (s.max_credit + s.airtime)) ** k.thrift
    weight *= up**k.patience if s.failures else 1.0
    slack, success = s.deadline - age - s.served, up * s.success
    early = max(slack - k.lead * k.slot, 0.0)
    urgency = k.lateness if slack < 0 else math.exp(-early / (k.ramp * k.slot))
    in_time = max(slack + gain, 0.0)
    in_time *= (in_time / (10 * k.slot)) ** k.reach if k.reach and in_time else 1.0
    slot = success * s.served + (1 - success) * s.failed
    return value + weight * success * in_time * urgency / slot
