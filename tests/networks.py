"""Random networks, and a plain event simulator that shares no code with the engine."""

import heapq
import itertools
import math
import random

import numpy as np

from aoi_env import Gamma, Source, System

GROUPS = ["loss", "timeout", "outage", "arrivals", "relay", "deadline", "power", "duty", "credit"]


def random_network(rng, groups=None, servers=None, objective=None, unit=1.0):
    """The first source has every group of keys that the system has, and the others some."""
    groups = [g for g in GROUPS if rng.random() < 0.5] if groups is None else groups
    size = int(rng.integers(4, 8))
    servers = servers or int(rng.choice([1, 1, 2, 3]))
    cycle, sources = 2.5 * size / servers * unit, []
    for n in range(size):
        mean, within = rng.uniform(1, 4) * unit, rng.uniform
        offered = {
            "loss": {"loss": within(0, 0.3)},
            "timeout": {"timeout": within(1, 5) * mean},
            "outage": {"outage_share": within(0, 0.3), "outage_time": within(0.5, 4) * cycle},
            "arrivals": {
                "arrival_interval": within(0.2, 2) * cycle,
                "arrivals": ["poisson", "periodic"][n % 2],
            },
            "relay": {"relay_loss": within(0, 0.4), "relay_delay": within(0, 2) * cycle},
            "deadline": {"deadline": within(1, 4) * cycle, "max_late": 1.0},
            "power": {"age_power": float(rng.choice([0.5, 2]))},
            "duty": {"duty_cycle": min(0.9, within(0.6, 2) * mean / cycle)},
            "credit": {"max_credit": within(0, 4) * mean} if n != 1 else {},
        }
        own = [group for group in groups if rng.random() < 0.6 or n < 2]
        keys = {key: value for group in own for key, value in offered[group].items()}
        sources.append(Source(Gamma(mean, within(0.1, 1.5)), within(1, 5), **keys))
    by_deadline = rng.random() < 0.5 and "deadline" in groups and "power" not in groups
    return System(
        sources,
        float(rng.choice([0, 0.5])) * unit,
        idle_time=rng.uniform(0.3, 1) * unit,
        servers=servers,
        objective=objective or ("deadline" if by_deadline else "age"),
    )


def every_key(rng, servers, objective="age", unit=1.0):
    return random_network(rng, GROUPS, servers, objective, unit)


class Device:
    def __init__(self, source, rng):
        self.source, self.rng = source, rng
        self.held = self.monitored = self.counted = self.credit_at = self.newest = 0.0
        self.credit, self.busy, self.down = source.max_credit, False, False
        self.spell_end = self._spell()
        self.next_sample = rng.random() * (source.arrival_interval or 0)
        self.sums = np.zeros(4)  # of the age, its power, the time late and the airtime

    def _spell(self):
        share, time = self.source.outage_share, self.source.outage_time
        return (
            self.rng.expovariate(share / time / (share if self.down else 1 - share))
            if share
            else math.inf
        )

    def is_down(self, now):
        while self.spell_end <= now:
            self.down = not self.down
            self.spell_end += self._spell()
        return self.down

    def sample(self, now):
        if not (interval := self.source.arrival_interval):
            return now
        while self.next_sample <= now:
            self.newest, is_periodic = self.next_sample, self.source.arrivals == "periodic"
            self.next_sample += interval if is_periodic else self.rng.expovariate(1 / interval)
        return self.newest

    def credit_now(self, now):
        if self.credit is None:
            return 0.0
        return min(
            self.source.max_credit, self.credit + self.source.duty_cycle * (now - self.credit_at)
        )

    def count(self, now):
        young, old = self.counted - self.monitored, now - self.monitored
        power, deadline = self.source.age_power + 1, self.source.deadline or math.inf
        late = max(0, old - max(young, deadline))
        self.sums[:3] += (old**2 - young**2) / 2, (old**power - young**power) / power, late
        self.counted = now


def simulate(system, choose, polls, seed=0, batches=20):
    """Rows of batch means, of shape (batches, sources, 4) as in `Device.sums`.

    `choose(server, ages, is_open)` gives a source or `None`.
    """
    rng, order = random.Random(seed), itertools.count()
    devices = [Device(source, rng) for source in system.sources]
    events = [(0.0, next(order), "free", server, None) for server in range(system.servers)]
    found, began, decisions = [], 0.0, 0
    while len(found) <= batches:
        now, _, kind, who, what = heapq.heappop(events)
        if kind == "relayed":
            devices[who].count(now)
            devices[who].monitored = max(devices[who].monitored, what)
            continue
        if what:
            n, service, sample = what
            device, source = devices[n], system.sources[n]
            device.busy = False
            device.sums[3] += service
            if device.credit is not None:
                device.credit, device.credit_at = device.credit_now(now) - service, now
            if sample is not None:
                device.held = max(device.held, sample)
                if rng.random() >= source.relay_loss:
                    heapq.heappush(
                        events, (now + source.relay_delay, next(order), "relayed", n, sample)
                    )
        is_open = [not d.busy and d.credit_now(now) >= 0 for d in devices]
        n = choose(who, [now - d.held for d in devices], is_open)
        if n is None or not is_open[n]:
            heapq.heappush(events, (now + system.idle_time, next(order), "free", who, None))
        else:
            device, source, at = devices[n], system.sources[n], now + system.poll_time
            scov, device.busy = source.service.scov, True
            service = rng.gammavariate(1 / scov, source.service.mean * scov)
            fails = device.is_down(at) or rng.random() < source.loss
            end = at + (source.timeout if fails and source.timeout else service)
            poll = n, service, None if fails else device.sample(at)
            heapq.heappush(events, (end, next(order), "free", who, poll))
        if (decisions := decisions + 1) % (polls // batches) == 0:
            for device in devices:
                device.count(now)
            found.append([device.sums / (now - began) for device in devices])
            began = now
            for device in devices:
                device.sums = np.zeros(4)
    return np.array(found[1:])
