"""Systems drawn from every built-in feature, alone and combined, at widely different time scales.

`aoi_env.random_systems` draws systems like the suites', to train on. These are for checking, so
nothing steers them towards what a policy or a bound does well on.

    >>> system = drawn_system(7)                       # the seed picks the features
    >>> system = drawn_system(7, ["queue", "servers"])  # these, and any that they need
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import aoi_env
from aoi_env import System

ARRIVALS = ("poisson", "periodic", "bernoulli")
COSTS = ("convex_cost", "concave_cost", "exponential_cost", "plant")
CHANNELS = ("seen_channel", "hidden_channel")
TRAVELS = ("position", "switch_time")
FEATURES = (
    "loss",
    "timeout",
    "cutoff",
    "outage",
    *ARRIVALS,
    "relay",
    "deadline",
    "max_late",
    "age_power",
    "duty_cycle",
    "credit",
    "servers",
    "idle_time",
    "poll_time",
    *COSTS,
    "tick",
    "unit_slots",
    *CHANNELS,
    "queue",
    "observed_samples",
    *TRAVELS,
)
# These names of `System.features` each stand for one of several, which the seed picks.
_FAMILIES = {
    "arrivals": ("poisson", "periodic"),
    "cost": COSTS,
    "channel": CHANNELS,
    "observed": ("seen_channel", "observed_samples"),
    "travel": TRAVELS,
}
_AT_ODDS = (
    ("timeout", "cutoff"),
    CHANNELS,
    TRAVELS,
    ("deadline", "age_power"),
    *((objective, cost) for objective in ("deadline", "age_power") for cost in COSTS),
)
# In each run of this many seeds, the first has no feature and the next have each one alone.
SEEDS_PER_WALK = 100
MOST_SOURCES = 30

Rng = np.random.Generator


def drawn_features(seed: int) -> list[str]:
    """The features that `drawn_system(seed)` has, besides any that they need."""
    place = seed % SEEDS_PER_WALK
    if place == 0:
        return []
    if place <= len(FEATURES):
        return [FEATURES[place - 1]]
    rng = np.random.default_rng([seed, 0])
    count = rng.choice([2, 3, 4, 6, 9], p=[0.35, 0.3, 0.2, 0.1, 0.05])
    chosen: list[str] = []
    for name in rng.permutation(FEATURES):
        if len(chosen) < count and _clash([*chosen, name]) is None:
            chosen.append(str(name))
    return sorted(chosen, key=FEATURES.index)


def drawn_system(seed: int, features: Iterable[str] | None = None) -> System:
    """A system of 1 to 30 sources, which is the same whenever its arguments are.

    Args:
        seed: A whole number of 0 or more.
        features: Names from `FEATURES` or from `System.features`. Any that they need are added.
            By default the seed picks them.

    Raises:
        ValueError: For an unknown feature, or two that do not go together.
    """
    rng = np.random.default_rng([seed, 1])
    asked = drawn_features(seed) if features is None else sorted(features)
    draft = _Draft(rng, _completed(rng, asked))
    draft.draw_sources()
    draft.draw_failures()
    draft.draw_samples()
    draft.draw_servers()
    draft.draw_budgets()
    draft.draw_objective()
    return draft.system(f"drawn-{seed}")


def _clash(features: Iterable[str]) -> tuple[str, ...] | None:
    present = set(features)
    return next((pair for pair in _AT_ODDS if present.issuperset(pair)), None)


def _completed(rng: Rng, asked: list[str]) -> set[str]:
    """Picks a member for each family's name, and adds what the features need."""
    features = {name for name in asked if name not in _FAMILIES}
    for name in sorted(features.difference(FEATURES)):
        raise ValueError(f"unknown feature {name!r}; choose from {', '.join(FEATURES)}")
    for family in asked:
        if family in _FAMILIES:
            members = [name for name in _FAMILIES[family] if not _clash([*features, name])]
            features.add(str(rng.choice(members or _FAMILIES[family])))
    if pair := _clash(features):
        raise ValueError(f"{pair[0]} and {pair[1]} do not go together; keep one")
    if features & {"queue", "observed_samples"} and features.isdisjoint(ARRIVALS):
        features.add(str(rng.choice(["poisson", "poisson", "periodic"])))
    if features & {"bernoulli", "plant"} and features.isdisjoint(["tick", "unit_slots"]):
        features.add(str(rng.choice(["tick", "unit_slots"])))
    if "timeout" in features and features.isdisjoint(["outage", *CHANNELS]):
        features.add("loss")
    return features


@dataclass
class _Kind:
    """Sources that are alike in all but their place."""

    count: int
    mean: float
    service: aoi_env.Service
    keys: dict[str, Any]
    # About how old its updates are when they arrive, which deadlines and costs allow for.
    lag: float = 0.0


@dataclass
class _Draft:
    """A system as it is drawn. Each `draw_` method reads what those before it have set."""

    rng: Rng
    features: set[str]
    kinds: list[_Kind] = field(default_factory=list)
    keys: dict[str, Any] = field(default_factory=dict)
    places: list[dict[str, Any]] = field(default_factory=list)
    # The mean service time over all sources, and about how long it takes to poll each once.
    mean: float = 1.0
    cycle: float = 1.0

    @property
    def size(self) -> int:
        return sum(kind.count for kind in self.kinds)

    def spread(self, low: float, high: float) -> float:
        """A log-uniform number, to three digits so that a system can be written down."""
        return _short(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def scale(self, shortest: float) -> float:
        """A time from `shortest` mean services to ten thousand times that."""
        return self.mean * self.spread(shortest, 1e4 * shortest)

    def near(self, time: float, factor: float = 2.0) -> float:
        """One kind's own version of a time. A slotted system has whole slots."""
        varied = time * self.spread(1 / factor, factor)
        if "unit_slots" in self.features:
            return max(1, round(varied / self.mean)) * self.keys["tick"]
        return _short(varied)

    def some_kinds(self) -> list[_Kind]:
        """All of the kinds, or about half of them and at least one."""
        if self.rng.random() < 0.6:
            return self.kinds
        certain = self.rng.integers(len(self.kinds))
        return [
            kind for n, kind in enumerate(self.kinds) if n == certain or self.rng.random() < 0.5
        ]

    def draw_sources(self) -> None:
        least = 2 if self.features & {"servers", *TRAVELS} else 1
        size = min(int(self.spread(least, MOST_SOURCES + 1)), MOST_SOURCES)
        all_differ = self.rng.random() < 0.2
        kinds = size if all_differ else min(size, self.rng.choice([1, 2, 2, 3, 3, 4]))
        counts = 1 + self.rng.multinomial(size - kinds, self.rng.dirichlet(np.ones(kinds)))
        unit = 1.0 if self.rng.random() < 0.25 else self.spread(0.01, 100)
        weight_ratio = self.spread(1.5, 100)
        mean_ratio = self.spread(1, 30)
        families = ["deterministic", "exponential", "gamma", "lognormal", "measured"]
        shared_family = self.rng.choice(families) if self.rng.random() < 0.7 else None
        for count in counts:
            if "unit_slots" in self.features:
                service = aoi_env.Deterministic(unit)
            else:
                family = shared_family or self.rng.choice(families)
                service = self._service(family, _short(unit * self.spread(1, mean_ratio)))
            keys = {"weight": self.spread(1, weight_ratio)}
            self.kinds.append(_Kind(int(count), service.mean, service, keys))
        self.cycle = sum(kind.count * kind.mean for kind in self.kinds)
        self.mean = self.cycle / size
        if "unit_slots" in self.features:
            self.keys["tick"] = unit
        elif "tick" in self.features:
            self.keys["tick"] = _short(self.scale(0.003))

    def _service(self, family: str, mean: float) -> aoi_env.Service:
        if family == "deterministic":
            return aoi_env.Deterministic(mean)
        if family == "exponential":
            return aoi_env.Exponential(mean)
        if family == "gamma":
            return aoi_env.Gamma(mean, scov=self.spread(0.02, 8))
        if family == "lognormal":
            return aoi_env.Lognormal(mean, scov=self.spread(0.02, 3))
        samples = self.rng.lognormal(0, self.spread(0.1, 1.5), self.rng.choice([2, 5, 200]))
        return aoi_env.Measured([_short(time) for time in samples * mean / samples.mean()])

    def draw_failures(self) -> None:
        if "loss" in self.features:
            for kind in self.some_kinds():
                kind.keys["loss"] = self.spread(0.001, 0.1) if self._is_rare() else self._share(0.8)
        if "timeout" in self.features:
            timeout = self.scale(0.1)
            for kind in self.kinds:
                kind.keys["timeout"] = self.near(timeout)
        if "cutoff" in self.features:
            margin = self.spread(0.01, 100)
            for kind in self.some_kinds():
                kind.keys["cutoff"] = _short(kind.mean * (1 + margin))
        if "outage" in self.features:
            length = self.scale(0.3)
            for kind in self.some_kinds():
                kind.keys["outage_share"] = self.spread(0.005, 0.6)
                kind.keys["outage_time"] = self.near(length)
        if self.features.intersection(CHANNELS):
            period = self.scale(0.03)
            shared = self._channel(period) if self.rng.random() < 0.6 else None
            for kind in self.some_kinds():
                kind.keys["channel"] = shared or self._channel(period)
        if "seen_channel" in self.features:
            self.keys["observed"] = ["channel"]

    def _is_rare(self) -> bool:
        return self.rng.random() < 0.25

    def _share(self, most: float) -> float:
        return _short(self.rng.uniform(0.02, most))

    def _channel(self, period: float) -> dict[str, Any]:
        """Its states run from good to bad, and it may jump from any to any other."""
        states = self.rng.choice([2, 2, 3, 4])
        transitions = np.zeros((states, states))
        for state in range(states):
            leaving = self.spread(0.01, 0.95)
            targets = leaving * self.rng.dirichlet(np.full(states - 1, 2.0))
            transitions[state] = np.insert(targets, state, 1 - leaving)
        channel = {"transitions": transitions.tolist(), "period": self.near(period)}
        # The product refuses a slowdown beside a cutoff.
        effects = ["loss"] if "cutoff" in self.features else ["loss", "loss", "slowdown", "both"]
        effect = self.rng.choice(effects)
        if effect != "slowdown":
            worst = 1.0 if self.rng.random() < 0.5 else self._share(0.95)
            channel["loss"] = np.linspace(0, worst, states).tolist()
        if effect != "loss":
            factors = np.geomspace(1, self.spread(1.5, 20), states)
            channel["slowdown"] = [_short(factor) for factor in factors]
        return channel

    def draw_samples(self) -> None:
        if processes := [name for name in ARRIVALS if name in self.features]:
            interval = self.scale(0.1)
            sampling = self.some_kinds()
            self.rng.shuffle(processes)
            for n, kind in enumerate(sampling):
                process = processes[n % len(processes)]
                kind.lag = self.near(interval, 4)
                if process == "bernoulli":
                    kind.lag += self.keys["tick"] * self.rng.random()
                    kind.lag = max(kind.lag, self.keys["tick"])
                kind.keys["arrivals"] = process
                kind.keys["arrival_interval"] = kind.lag
            if "queue" in self.features:
                places = int(self.spread(1, 33))
                for kind in sampling:
                    kind.keys["queue"] = places
        if "observed_samples" in self.features:
            self.keys["observed"] = [*self.keys.get("observed", []), "samples"]
        if "relay" in self.features:
            delay = self.scale(0.03)
            for kind in self.some_kinds():
                kind.keys["relay_delay"] = self.near(delay)
                kind.keys["relay_loss"] = 0.0 if self._is_rare() else self._share(0.7)
                kind.lag += kind.keys["relay_delay"]

    def draw_servers(self) -> None:
        if "poll_time" in self.features:
            self.keys["poll_time"] = self.near(self.scale(0.003))
            self.cycle += self.size * self.keys["poll_time"]
        if "idle_time" in self.features:
            self.keys["idle_time"] = self.near(self.scale(0.01))
        self.places = [{} for _ in range(self.size)]
        if self.features.intersection(TRAVELS):
            journey = self.scale(0.01)
            self.cycle += self.size * journey
            if "position" in self.features:
                self._draw_positions(journey)
            else:
                times = journey * self.rng.uniform(0.2, 1.8, (self.size, self.size))
                np.fill_diagonal(times, 0)
                self.keys["switch_time"] = [[_short(time) for time in row] for row in times]
        if "servers" in self.features:
            self.keys["servers"] = min(int(self.spread(2, 9)), self.size)
            self.cycle /= self.keys["servers"]

    def _draw_positions(self, journey: float) -> None:
        """Points in a unit square, scattered or in two clusters."""
        points = self.rng.random((self.size, 2))
        if self.rng.random() < 0.4:
            points = 0.05 * points + 0.9 * self.rng.integers(2, size=(self.size, 1))
        self.places = [{"position": point.round(4).tolist()} for point in points]
        self.keys["speed"] = _short(0.5 / journey)

    def draw_budgets(self) -> None:
        if self.features.isdisjoint(["duty_cycle", "credit"]):
            return
        # Of the duty that a source has under round robin, so that most budgets bind.
        part = self.spread(0.001, 10) if self._is_rare() else self.spread(0.1, 2)
        credit = self.scale(0.3)
        for kind in self.some_kinds():
            duty = part * self.spread(0.7, 1.4) * kind.mean / self.cycle
            kind.keys["duty_cycle"] = _short(min(duty, 0.9))
            if "credit" in self.features:
                kind.keys["max_credit"] = self.near(credit)

    def draw_objective(self) -> None:
        if self.features & {"deadline", "max_late"}:
            cycles = self.spread(0.03, 300) if self._is_rare() else self.spread(0.5, 4)
            for kind in self.some_kinds():
                kind.keys["deadline"] = self.near(kind.lag + kind.mean + cycles * self.cycle, 1.5)
                if "max_late" in self.features:
                    kind.keys["max_late"] = self.spread(0.005, 0.4)
        if "deadline" in self.features:
            self.keys["objective"] = "deadline"
        if "age_power" in self.features:
            for kind in self.some_kinds():
                kind.keys["age_power"] = float(self.rng.choice([0.5, 1.5, 2, 2, 3, 4]))
        if shapes := [name for name in COSTS if name in self.features]:
            cycles = self.spread(0.03, 300) if self._is_rare() else self.spread(0.5, 5)
            self.rng.shuffle(shapes)
            for n, kind in enumerate(self.some_kinds()):
                scale = self.near(kind.lag + cycles * self.cycle)
                kind.keys["cost"] = self._cost(shapes[n % len(shapes)], scale)

    def _cost(self, shape: str, scale: float) -> Any:
        """A cost that bends at ages of about `scale`."""
        if shape == "plant":
            # Its error grows, or settles, by a factor of e in that time.
            rate = min(self.keys["tick"] / (2 * scale), 0.5) * self.rng.choice([-1, 0, 1])
            matrix = [[float(np.exp(rate)), 1], [0, 0.5]]
            return {"A": matrix, "C": [1, 0], "Q": self.spread(0.1, 10), "R": 1}
        formulas = {
            "convex_cost": ["(x/{0})**2", "(x/{0})**3", "x/{0}+max(x/{0}-1,0)**2"],
            "concave_cost": ["log(1+x/{0})", "sqrt(x/{0})", "1-exp(-x/{0})", "min(x/{0},1)"],
            "exponential_cost": ["exp(x/{0})", "2**(x/{0})-1"],
        }
        return str(self.rng.choice(formulas[shape])).format(f"{scale:.3g}")

    def system(self, name: str) -> System:
        kinds = [kind for kind in self.kinds for _ in range(kind.count)]
        if self.rng.random() < 0.5:
            kinds = [kinds[n] for n in self.rng.permutation(len(kinds))]
        sources = [
            aoi_env.Source(kind.service, **kind.keys, **place)
            for kind, place in zip(kinds, self.places, strict=True)
        ]
        return System(sources, name=name, **self.keys)


def _short(number: float) -> float:
    return float(f"{number:.3g}")
