"""A bus of ten devices in virtual time, with exact ages: the trial that `Scheduler` is held to."""

import math
import random

MEANS = [0.006, 0.009, 0.012, 0.018, 0.025, 0.035, 0.055, 0.080, 0.030, 0.040]
WEIGHTS = {f"d{n}": weight for n, weight in enumerate([8, 4, 2, *[1] * 7])}
TIMEOUT, SIGMA, LOSS = 0.3, 0.6, 0.002


class Bus:
    def __init__(self, seed=0, means=None):
        self.now, self.random, self.dead = 0.0, random.Random(seed), set()
        self.means = means or dict(zip(WEIGHTS, MEANS, strict=True))
        self.born = dict.fromkeys(self.means, 0.0)

    def clock(self):
        return self.now

    def poll(self, name):
        reply = self.means[name] * self.random.lognormvariate(-(SIGMA**2) / 2, SIGMA)
        ok = name not in self.dead and self.random.random() >= LOSS and reply <= TIMEOUT
        self.now += reply if ok else TIMEOUT
        return ok

    def run(self, scheduler, seconds):
        """Each device's AoI, and its share of the time on the bus."""
        first, area, busy = self.now, dict.fromkeys(self.means, 0.0), dict.fromkeys(self.means, 0.0)
        since = dict.fromkeys(self.means, first)

        def settle(name):
            mean_age = (since[name] + self.now) / 2 - self.born.get(name, first)
            area[name] += mean_age * (self.now - since[name])
            since[name] = self.now

        while self.now < first + seconds:
            started, name = self.now, scheduler.choose()
            if name is None:
                self.now += scheduler.wait()
                continue
            ok = self.poll(name)
            scheduler.report(name, ok)
            busy[name] += self.now - started
            if ok:
                settle(name)
                self.born[name] = started
        for name in self.means:
            settle(name)
        total = self.now - first
        return ({name: sums[name] / total for name in sums} for sums in (area, busy))


def phases(bus, scheduler, settling=30, measured=300):
    """For each phase, the living devices' weighted AoI in ms, and the first one's share."""
    found = {}
    for phase in ("healthy", "drifted", "dead", "returned"):
        if phase == "drifted":
            bus.means |= {"d0": 0.060, "d7": 0.008}
        bus.dead = {"d0"} if phase == "dead" else set()
        bus.run(scheduler, settling)
        ages, shares = bus.run(scheduler, measured)
        living = {name: weight for name, weight in WEIGHTS.items() if name not in bus.dead}
        aoi = math.fsum(weight * ages[name] for name, weight in living.items())
        found[phase] = 1000 * aoi / sum(living.values()), shares["d0"]
    return found
