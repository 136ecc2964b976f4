"""Random systems with every kind of key, and a plain event simulator that shares no code with ours.

A slotted system has times that are exact in binary, so that here a tie is a tie.
"""

import collections
import heapq
import itertools
import math
import random
import types

import numpy as np

from aoi_env import Gamma, Source, System
from aoi_env.features.feature import OF_SOURCE, OF_SYSTEM, keys_of

OLD = ["loss", "timeout", "outage", "arrivals", "relay", "credit"]
NEW = ["cost", "tick", "channel", "queue", "bernoulli", "position", "switch_time", "observed"]
# The least sum of costs over unit slots, by value iteration, with each chance of success.
SLOTTED_OPTIMA = [
    (["13*x", "x**2"], 1, 22),
    (["13*x", "x**2"], [0.9, 0.5], 36.2506),
    (["x**3/2", "10*log(x)"], 1, 5.71574),
    (["x**3/2", "10*log(x)"], [0.55, 0.75], 21.6044),
    (["x**2", "3**x", "x**4"], 1, 44.2),
    (["x**3", "exp(x)", "15*x", "x**2"], 1, 87.7177),
]
FADING = {
    "transitions": [[0.8, 0.2, 0], [0.2, 0.6, 0.2], [0, 0.2, 0.8]],
    "period": 2,
    "loss": [0, 0.1, 0.4],
    "slowdown": [1, 2, 4],
}
COSTS = {  # each with its integral
    "x": (lambda x: x, lambda x: x * x / 2),
    "(x/20)**2": (lambda x: x * x / 400, lambda x: x**3 / 1200),
    "10*log(1+x)": (lambda x: 10 * math.log1p(x), lambda x: 10 * ((1 + x) * math.log1p(x) - x)),
    "min(x,15)": (lambda x: min(x, 15), lambda x: x * x / 2 if x < 15 else 15 * x - 112.5),
}


def random_problem(rng, unit=1.0):
    groups = {group for group in OLD + NEW if rng.random() < 0.4} | {rng.choice(NEW)}
    groups |= {"arrivals"} if groups & {"queue", "bernoulli", "observed"} else set()
    groups |= {"tick"} if "bernoulli" in groups else set()
    groups -= {"switch_time"} if "position" in groups else set()
    size, is_slotted = int(rng.integers(3, 6)), rng.random() < 0.5
    servers = int(rng.choice([1, 1, 2]))
    cycle, sources = 3 * size / servers, []
    for n in range(size):
        mean = float(rng.integers(1, 4))
        kinds = (
            ["bernoulli"] if "bernoulli" in groups else ["poisson", "periodic"][: 2 - is_slotted]
        )
        offered = {
            "loss": {"loss": rng.uniform(0, 0.3)},
            "timeout": {"timeout": float(rng.integers(1, 6)) * unit},
            "outage": {"outage_share": rng.uniform(0.05, 0.2), "outage_time": cycle * unit},
            "arrivals": {
                "arrival_interval": rng.uniform(0.3, 2) * cycle * unit,
                "arrivals": kinds[n % len(kinds)],
            },
            "relay": {"relay_loss": rng.uniform(0, 0.3), "relay_delay": 2.0 * unit},
            # Fixed times at the limit of their credit would keep their first offsets for ever.
            "credit": {"duty_cycle": 0.5 if is_slotted else 0.25, "max_credit": 2 * unit},
            "cost": {
                "cost": rng.choice([*COSTS]).replace("x", "x" if unit == 1 else f"(x/{unit})")
            },
            "channel": {"channel": FADING | {"period": float(rng.choice([1, 2, 8])) * unit}},
        }
        own = [group for group in sorted(groups & offered.keys()) if rng.random() < 0.7 or n == 0]
        keys = {key: value for group in own for key, value in offered[group].items()}
        if "queue" in groups and "arrivals" in own:
            keys["queue"] = int(rng.integers(1, 5))
        if "position" in groups:
            keys["position"] = [3 * rng.integers(3), 4 * rng.integers(2) * (not is_slotted)]
        scov = 0 if is_slotted else rng.uniform(0.1, 1)
        sources.append(Source(Gamma(mean * unit, scov), rng.uniform(1, 4), **keys))
    seen = ["samples", "channel"][: 1 + ("channel" in groups)]
    offered = {
        "tick": {"tick": unit},
        "position": {"speed": 2 / unit},
        "switch_time": {"switch_time": rng.integers(0, 4, (size, size)) * unit},
        "observed": {"observed": seen},
    }
    keys = {key: value for group in groups for key, value in offered.get(group, {}).items()}
    poll_time = float(rng.choice([0, 0, 1])) * unit
    return System(sources, poll_time, idle_time=unit, servers=servers, **keys)


class Device:
    def __init__(self, source, tick, rng):
        self.source, self.tick, self.rng = source, tick, rng
        self.held = self.monitored = self.counted = self.credit_at = self.newest = 0.0
        self.credit, self.busy, self.down, self.state = source.max_credit, False, False, 0
        self.waiting, self.sums = collections.deque(), np.zeros(2)  # of the age and the cost
        self._stairs = [0.0]

    def gap(self):
        source, rng = self.source, self.rng
        if source.arrivals == "bernoulli":
            chance = self.tick / source.arrival_interval
            return self.tick * next(k for k in itertools.count(1) if rng.random() < chance)
        is_periodic = source.arrivals == "periodic"
        return source.arrival_interval * (1 if is_periodic else rng.expovariate(1))

    def arrive(self, now):
        self.newest = now
        if len(self.waiting) < (self.source.queue or 0):
            self.waiting.append(now)

    def on_offer(self, now):
        if self.source.queue:
            return self.waiting[0] if self.waiting else None
        return self.newest if self.source.arrival_interval else now

    def view(self, now, travel):
        gain = max((self.on_offer(now) or 0) - self.held, 0)
        queued = len(self.waiting) if self.source.queue else gain > 0
        return now - self.held, self.state, gain, queued, travel

    def is_open(self, now):
        return not self.busy and (self.credit is None or self.credit_now(now) >= 0)

    def credit_now(self, now):
        earned = self.source.duty_cycle * (now - self.credit_at)
        return min(self.source.max_credit, self.credit + earned)

    def _integral(self, age):
        cost, integral = COSTS[self.source.cost or "x"]
        if not self.tick:
            return integral(age)
        while len(self._stairs) <= (whole := int(age / self.tick)):
            self._stairs.append(
                self._stairs[-1] + self.tick * cost((len(self._stairs) - 1) * self.tick)
            )
        return self._stairs[whole] + (age - whole * self.tick) * cost(whole * self.tick)

    def count(self, now):
        young, old = self.counted - self.monitored, now - self.monitored
        self.sums += (old**2 - young**2) / 2, self._integral(old) - self._integral(young)
        self.counted = now


def trip(system, origin, target):
    if system.speed:
        ends = (system.sources[n].position for n in (origin, target))
        return math.dist(*ends) / system.speed
    return system.switch_time[origin][target] if system.switch_time else 0.0


def as_attributes(owner):
    """Plain ones are quicker to read."""
    keys = {*vars(owner), *keys_of(OF_SOURCE if isinstance(owner, Source) else OF_SYSTEM)}
    return types.SimpleNamespace(**{key: getattr(owner, key) for key in keys})


def simulate(system, choose, polls, seed=0, batches=20):
    """Batch means of each source's age and cost. `choose(server, views, is_open)` may give `None`.

    At one instant, a queue's head leaves first. Then samples come and channels move, and then each
    server in turn ends its poll and decides.
    """
    rng, order, events = random.Random(seed), itertools.count(), []
    system = as_attributes(system)
    system.sources = [as_attributes(source) for source in system.sources]
    devices = [Device(source, system.tick, rng) for source in system.sources]
    places, found, began, decisions = list(range(system.servers)), [], 0.0, 0

    def at(time, rank, kind, *what):
        heapq.heappush(events, (time, rank, next(order), kind, what))

    for n, (source, device) in enumerate(zip(system.sources, devices, strict=True)):
        if source.arrival_interval:
            at(
                device.gap() * (rng.random() if source.arrivals == "periodic" else 1),
                1,
                "sample",
                n,
            )
        if source.channel:
            at(source.channel["period"], 1, "move", n)
        if source.outage_share:
            at(0.0, 1, "spell", n)
    for server in range(system.servers):
        at(0.0, 3 + server, "free", server, None, 0.0, None)
    while len(found) <= batches:
        now, _, _, kind, (who, *what) = heapq.heappop(events)
        device, source = devices[who], system.sources[who]
        if kind == "sample":
            device.arrive(now)
            at(now + device.gap(), 1, kind, who)
        elif kind == "move":
            row = source.channel["transitions"][device.state]
            device.state = rng.choices(range(len(row)), row)[0]
            at(now + source.channel["period"], 1, kind, who)
        elif kind == "spell":
            device.down, share = not device.down, source.outage_share
            mean = source.outage_time * (1 if device.down else (1 - share) / share)
            at(now + rng.expovariate(1 / mean), 1, kind, who)
        elif kind == "leave":
            device.waiting.popleft()
        elif kind == "relayed":
            device.count(now)
            device.monitored = max(device.monitored, what[0])
        elif kind == "meet":
            channel, scov = source.channel or {"loss": [0], "slowdown": [1]}, source.service.scov
            service = source.service.mean * (rng.gammavariate(1 / scov, scov) if scov else 1)
            service *= channel["slowdown"][device.state]
            success = (1 - source.loss) * (1 - channel["loss"][device.state]) * (not device.down)
            fails = rng.random() >= success
            end = now + (source.timeout if fails and source.timeout else service)
            sample = None if fails else device.on_offer(now)
            if source.queue and sample is not None:
                at(end, 0, "leave", who)
            at(end, 3 + what[0], "free", what[0], who, service, sample)
        else:
            n, service, sample = what
            if n is not None:
                device, source = devices[n], system.sources[n]
                device.busy = False
                if device.credit is not None:
                    device.credit, device.credit_at = device.credit_now(now) - service, now
                if sample is not None:
                    device.held = max(device.held, sample)
                    if rng.random() >= source.relay_loss:
                        at(now + source.relay_delay, 0, "relayed", n, sample)
            trips = [trip(system, places[who], n) for n in range(len(devices))]
            is_open = [each.is_open(now) for each in devices]
            n = choose(who, [d.view(now, t) for d, t in zip(devices, trips, strict=True)], is_open)
            if n is None or not is_open[n]:
                at(now + system.idle_time, 3 + who, "free", who, None, 0.0, None)
            else:
                devices[n].busy, places[who] = True, n
                at(now + system.poll_time + trips[n], 2, "meet", n, who)
            if (decisions := decisions + 1) % (polls // batches) == 0:
                for device in devices:
                    device.count(now)
                found.append([device.sums / (now - began) for device in devices])
                began = now
                for device in devices:
                    device.sums = np.zeros(2)
    return np.array(found[1:])
