"""A poller in virtual time, with exact ages, and the two baselines that `Scheduler` is held to."""

import heapq
import math
import random
from collections import deque
from dataclasses import dataclass

import policies

SPREAD = 0.3  # of the logarithm of a reply time
UNMEASURED = 0.2  # the first share of a run
FLAP_UP, FLAP_DOWN, CUT = 30, 10, 20  # in timeouts
CUT_BEGINS = 0.3  # of the run


@dataclass(frozen=True)
class Deployment:
    """Every fourth device has weight 4, and mean replies range from half to twice `reply`.

    The last tenth of the devices, and at least one, is sick. `trouble` says how: "dead" ones never
    answer, "flapping" ones go down and come back, and "lossy" ones have the loss `sick_loss`.
    Under "cut", all devices are down together for a while.
    """

    reply: float
    timeout: float
    size: int
    servers: int
    length: float  # in timeouts
    loss: float = 0.0
    trouble: str = ""
    sick_loss: float = 0.3

    def __str__(self):
        words = [f"{self.size} x {self.servers}", f"timeout {self.timeout / self.reply:.0f}"]
        if self.loss:
            words.append(f"loss {self.loss:.2g}")
        if self.trouble:
            words.append(self.trouble)
        return ", ".join(words)

    @property
    def end(self):
        return self.length * self.timeout

    def devices(self, seed):
        draws = random.Random(f"plant {seed}")
        first_sick = self.size - max(1, self.size // 10)
        devices = []
        for n in range(self.size):
            is_sick = n >= first_sick
            outages = self._outages(is_sick, draws)
            loss = self.sick_loss if is_sick and self.trouble == "lossy" else self.loss
            mean = self.reply * 2 ** draws.uniform(-1, 1)
            devices.append(Device(1 if n % 4 else 4, mean, loss, outages))
        return devices

    def _outages(self, is_sick, draws):
        if self.trouble == "cut":
            return [(CUT_BEGINS * self.end, CUT_BEGINS * self.end + CUT * self.timeout)]
        if is_sick and self.trouble == "dead":
            return [(0.0, math.inf)]
        outages = []
        back = 0.0
        while is_sick and self.trouble == "flapping" and back < self.end:
            down = back + draws.expovariate(1 / (FLAP_UP * self.timeout))
            back = down + draws.expovariate(1 / (FLAP_DOWN * self.timeout))
            outages.append((down, back))
        return outages


@dataclass
class Device:
    weight: float
    mean: float
    loss: float
    outages: list  # of (from, to)

    def is_down(self, now):
        return any(down <= now < back for down, back in self.outages)

    def times_up(self, start, end):
        """For each spell in which it is up: when that began, and its part from start to end."""
        began = 0.0
        for down, back in [*self.outages, (math.inf, math.inf)]:
            if min(down, end) > max(began, start):
                yield began, max(began, start), min(down, end)
            began = back


class RoundRobin:
    """All servers take from one queue."""

    def __init__(self, weights, timeout, clock):
        self.queue = deque(weights)

    def choose(self):
        return self.queue.popleft() if self.queue else None

    def report(self, name, ok):
        self.queue.append(name)

    def wait(self):
        return math.inf


class BackingOff(RoundRobin):
    """From its second failure in a row, a device rests for a timeout, doubling up to 300 s."""

    def __init__(self, weights, timeout, clock):
        super().__init__(weights, timeout, clock)
        self.timeout = timeout
        self.clock = clock
        self.failures = dict.fromkeys(weights, 0)
        self.resting = []

    def choose(self):
        while self.wait() <= 0:
            self.queue.append(heapq.heappop(self.resting)[1])
        return super().choose()

    def report(self, name, ok):
        self.failures[name] = 0 if ok else self.failures[name] + 1
        if self.failures[name] < 2:
            self.queue.append(name)
            return
        rest = min(self.timeout * 2 ** min(self.failures[name] - 2, 30), 300)
        heapq.heappush(self.resting, (self.clock() + rest, name))

    def wait(self):
        return self.resting[0][0] - self.clock() if self.resting else math.inf


def scheduler(weights, timeout, clock):
    return policies.Scheduler(weights, timeout=timeout, clock=clock)


def polls_of(make, deployment, devices, seed):
    """Runs what `make` gives. For each device, its polls as (start, end, ok)."""
    now = 0.0
    timeout = deployment.timeout
    poller = make({n: device.weight for n, device in enumerate(devices)}, timeout, lambda: now)
    draws = [random.Random(f"{seed} {n}") for n in range(len(devices))]
    polls = [[] for _ in devices]
    under_way = []
    least_sleep = timeout / 20
    while now < deployment.end:
        while len(under_way) < deployment.servers and (n := poller.choose()) is not None:
            reply = devices[n].mean * draws[n].lognormvariate(-(SPREAD**2) / 2, SPREAD)
            ok = draws[n].random() >= devices[n].loss and not devices[n].is_down(now)
            heapq.heappush(under_way, (now + (reply if ok else timeout), n, ok, now))
        next_end = under_way[0][0] if under_way else math.inf
        if len(under_way) < deployment.servers and next_end > now + least_sleep:
            wake = now + max(poller.wait(), least_sleep)
            if wake < next_end:
                now = wake
                continue
        now, n, ok, began = heapq.heappop(under_way)
        polls[n].append((began, now, ok))
        poller.report(n, ok)
    return polls


def age_area(device, polls, start, end):
    """The area under its age while it is up, and for how long it is.

    After an outage the age counts from its end, as no poller can help the outage itself.
    """
    deliveries = deque((ended, began) for began, ended, ok in polls if ok)
    area = time_up = born = 0.0
    for came_back, since, until in device.times_up(start, end):
        time_up += until - since
        born = max(born, came_back)
        while since < until:
            while deliveries and deliveries[0][0] <= since:
                born = max(born, deliveries.popleft()[1])
            upto = min(deliveries[0][0], until) if deliveries else until
            area += (upto - since) * ((since + upto) / 2 - born)
            since = upto
    return area, time_up


def weighted_aoi(make, deployment, seeds):
    """The mean over the seeds."""
    total = 0.0
    for seed in seeds:
        devices = deployment.devices(seed)
        area = time_up = 0.0
        for device, polls in zip(devices, polls_of(make, deployment, devices, seed), strict=True):
            own_area, own_time = age_area(
                device, polls, UNMEASURED * deployment.end, deployment.end
            )
            area += device.weight * own_area
            time_up += device.weight * own_time
        total += area / time_up
    return total / len(seeds)


def over_the_baselines(deployment, seeds, make=scheduler):
    """Its weighted AoI over round robin's, and over that with back-off."""
    own = weighted_aoi(make, deployment, seeds)
    return [own / weighted_aoi(other, deployment, seeds) for other in (RoundRobin, BackingOff)]
