"""What the trainer asks of a kind of agent, and the answers for `ppo` and `dqn`."""

import tomllib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aoi_env._jit.compiled import kernel
from aoi_env._jit.streams import new_streams
from aoi_env._util import checks
from aoi_env._util.arrays import Floats, Ints, Observation
from aoi_env._util.errors import MAX_ENVIRONMENTS, InputError, NotApplicableError, unknown
from aoi_env.engine.expected import expected_step, move_in, poll_move_table
from aoi_env.envs.simulator import Simulator
from aoi_env.model.system import System
from aoi_env.theory.bounds import AGE_AGNOSTIC, age_agnostic_bound, bound_for_any
from policies import registry
from policies.indices.look_ahead import cost_to_go
from policies.indices.tables import Turns, plan_turns
from policies.learned import age_inputs, network
from policies.learned.age_inputs import INPUTS, SHORTLIST, SystemTables, describe_rows
from policies.learned.storage import NETWORK, Weights
from policies.rule import Rule

_BYTES_A_STEP = 500
_BYTES_A_NETWORK_STEP = 4000
_BYTES_A_FITTED_STEP = 16_000
_MAY_BE_ZERO = ("fit_steps", "learning_starts", "ent_coef", "gae_lambda", "exploration_final_eps")
_FRACTIONS = ("gamma", "gae_lambda", "tau", "exploration_initial_eps", "exploration_final_eps")

_BASELINES = ("round-robin", "insertion-search", "whittle", "variance-index")
_SIZES = ((2, 3), (4, 12), (13, 120))
_SIZE_CHANCES = (0.45, 0.35, 0.2)
_SCOVS = (0.0, 0.25, 0.5, 1.0, 1.0, 2.0, 4.0, 6.0)
_PRIOR_STEPS = 200  # the weight of the first guess in the running estimate of the AoI


@dataclass(frozen=True)
class Settings:
    """An agent's hyperparameters, whose defaults are in `hyperparameters.toml`."""

    hidden: int
    systems_at_once: int
    paths_per_system: int
    episode_steps: int
    stage_steps: int
    validation_steps: int
    learning_rate: float
    algorithm: dict[str, Any]  # the rest, nearly all for Stable-Baselines3's constructor

    @classmethod
    def load(cls, algo: str, overrides: Mapping[str, Any]) -> "Settings":
        defaults = tomllib.loads((Path(__file__).parent / "hyperparameters.toml").read_text())
        if algo not in defaults:
            raise unknown("algo", algo, defaults)
        values = defaults[algo]
        for key, value in overrides.items():
            if key not in values:
                raise unknown("hyperparameter", key, values)
            values[key] = _checked(key, value, values[key])
        paths = values["systems_at_once"] * values["paths_per_system"]
        checks.whole("systems_at_once times paths_per_system", paths, 1, MAX_ENVIRONMENTS)
        stored = values.get("buffer_size") or paths * values["n_steps"]
        each = _BYTES_A_NETWORK_STEP if algo == NETWORK else _BYTES_A_STEP
        checks.fits_in_memory(f"{stored:,} stored steps", stored * each)
        checks.fits_in_memory("fit_steps", values.get("fit_steps", 0) * _BYTES_A_FITTED_STEP)
        named = {field.name: values.pop(field.name) for field in fields(cls)[:-1]}
        return cls(**named, algorithm=values)


def _checked(key: str, value: Any, default: float) -> float:
    if isinstance(default, int):
        number: float = checks.whole(key, value, 0, 1024 if key == "hidden" else 10**9)
    else:
        number = checks.non_negative(key, value, 1 if key in _FRACTIONS else 1e6)
    if number == 0 and key not in _MAY_BE_ZERO:
        raise InputError(f"{key} must be greater than 0")
    return number


class Case(NamedTuple):
    """A system to train or validate on, with the tables that its inputs need."""

    system: System
    tables: Any  # what the agent's compiled code knows of it


class Copies(ABC):
    """A few paths of one system, with an average-reward formulation of its objective.

    A reward is `ρ·duration − cost`, with ρ a running estimate of the objective. The cost is shaped
    by a potential, whose changes cancel along a path, so cost over time is still the objective.
    """

    case: Case
    cost: float  # these two give ρ
    time: float
    unit: float  # of a reward
    forgetting = 0.0  # of ρ, in each step
    pace = 1.0  # the steps that a unit of time is discounted as

    @abstractmethod
    def restart(self, rng: np.random.Generator, shown: Observation) -> None:
        """Begin an episode, and write each path's inputs."""

    @abstractmethod
    def take(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        """Poll these places on the lists. Gives shaped costs, durations and control variates."""

    def step(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        """Poll as `take` does. Gives rewards in place of costs, and durations as discounted."""
        costs, durations, variates = self.take(places, shown)
        rewards = (self.cost / self.time * durations - costs) / self.unit
        self.cost += np.add.reduce(costs) - self.forgetting * self.cost
        self.time += np.add.reduce(durations) - self.forgetting * self.time
        return rewards, durations * self.pace, variates


class Inputs(ABC):
    """What the trainer asks of a kind of input. `ppo` and `dqn` see ages, `network-ppo` links."""

    width: ClassVar[int]
    actions: ClassVar[int]
    largest_reward: ClassVar[float]
    redraws: ClassVar[bool]  # whether each episode has new systems, or only each stage
    validation_systems: ClassVar[int]  # for a generalist
    validation_runs: ClassVar[int]  # on each system
    relative_measure: ClassVar[str]  # what a generalist's score is
    family: str  # what `aoi train` calls its random systems

    @abstractmethod
    def case_of(self, system: System) -> Case: ...

    @abstractmethod
    def random_case(self, rng: np.random.Generator, number: int) -> Case: ...

    def training_case(self, rng: np.random.Generator, seed: int) -> Case:
        return self.random_case(rng, 0)

    @abstractmethod
    def copies(self, case: Case, settings: Settings, rng: np.random.Generator) -> Copies: ...

    @abstractmethod
    def rule(self, case: Case, weights: Weights) -> Rule: ...

    @abstractmethod
    def references(self, case: Case) -> dict[str, Rule | float]:
        """Baselines and bounds. A generalist's score is relative to the first."""

    @abstractmethod
    def relative(self, objectives: Floats, references: Floats, cases: list[Case]) -> float:
        """One score for many systems."""


class AgeInputs(Inputs):
    """Training on the ages alone, in the paper's world: `ppo` and `dqn`."""

    width = SHORTLIST * INPUTS
    actions = SHORTLIST
    largest_reward = 20.0
    redraws = True
    validation_systems = 20
    validation_runs = 1
    relative_measure = "AoI over the age-agnostic bound"
    family = "random"

    def case_of(self, system: System) -> Case:
        return Case(system, SystemTables.of(system, plan_turns(system)))

    def random_case(self, rng: np.random.Generator, number: int) -> Case:
        """A random system. Its weights are random too, so it is none of the suite's."""
        least, most = _SIZES[rng.choice(len(_SIZES), p=_SIZE_CHANCES)]
        size = int(np.exp(rng.uniform(np.log(least), np.log(most + 1))))
        weights = np.exp(rng.uniform(0.5, 4.6) * rng.random(size))
        means = np.exp(rng.uniform(0, 5.6) * rng.random(size) * (rng.random() > 0.15))
        shared = rng.choice([0.0, 1.0, 1.0])
        scov = rng.choice(_SCOVS, size) if rng.random() < 0.55 else np.full(size, shared)
        tail = rng.choice(["gamma", "lognormal", "hyperexponential"], p=(0.8, 0.1, 0.1))
        system = System.from_moments(
            weights,
            means,
            scov,
            loss=rng.uniform(0, 0.7) * rng.random(size) * (rng.random() < 0.35),
            poll_time=float(means.min() * rng.random() * (rng.random() < 0.2)),
            distribution=[str(tail) if spread > 1 else "gamma" for spread in scov],
            name="random",
        )
        return self.case_of(system)

    def copies(self, case: Case, settings: Settings, rng: np.random.Generator) -> Copies:
        return AgeCopies(case, settings.paths_per_system, rng)

    def rule(self, case: Case, weights: Weights) -> Rule:
        return network.rule_of(case.system, age_inputs.AgeRows(), weights)

    def references(self, case: Case) -> dict[str, Rule | float]:
        system = case.system
        found: dict[str, Rule | float] = {}
        if AGE_AGNOSTIC.holds(system):
            found |= {"age_agnostic": age_agnostic_bound(system), "any": bound_for_any(system)}
        for name in _BASELINES:
            if name != "insertion-search" or len(system) <= registry.ZOO[name].quick_up_to:
                with suppress(NotApplicableError):
                    found[name] = registry.make(name, system).rule
        return found

    def relative(self, objectives: Floats, references: Floats, cases: list[Case]) -> float:
        return float(np.mean(objectives / references))


class AgeCopies(Copies):
    """Paths for `AgeInputs`. A step's shaped cost has an exact mean, so no variates are needed."""

    def __init__(self, case: Case, rows: int, rng: np.random.Generator) -> None:
        system, tables = self.case = case
        turns = plan_turns(system)
        self._simulator = Simulator.of_polling(system, rows, "expected")
        self._simulator.paths.roots[:] = new_streams(rng, rows)
        self._model = system.weights, turns, poll_move_table(system)
        self.time = _PRIOR_STEPS * tables.step
        self.unit = tables.square
        self.cost = self.time * turns.aoi
        self._rows = np.arange(rows)
        self._resting = np.zeros(rows, bool)

    def restart(self, rng: np.random.Generator, shown: Observation) -> None:
        simulator = self._simulator
        ages = simulator.tasks[0].age_scale * rng.random(simulator.paths.ages.shape)
        simulator.paths.restart(ages=ages)
        self.shortlists = describe_rows(self.case.tables, simulator.observe(), shown)

    def take(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        sources = self.shortlists[self._rows, places].astype(np.int64)
        ages = self._simulator.paths.ages
        costs = np.empty(len(sources))
        _expected_costs(*self._model, ages, sources, np.empty(ages.shape[1]), costs)
        stepped = self._simulator.step(sources, self._resting)
        self.shortlists = describe_rows(self.case.tables, stepped.observations, shown)
        return costs, self.case.system.slots[sources], np.empty((len(sources), 0))


@kernel
def _expected_costs(
    weights: Floats,
    turns: Turns,
    moves: Floats,
    ages: Floats,
    sources: Ints,
    later: Floats,
    costs: Floats,
) -> None:
    """`E[area + Φ(next ages)] − Φ(ages)`, where Φ is the look-ahead's cost to go."""
    for row, source in enumerate(sources):
        costs[row] = -cost_to_go(weights, turns, ages[row])
        for k in range(moves.shape[1]):
            move = move_in(moves[source, k])
            if move.chance > 0:
                for n in range(len(later)):
                    later[n] = ages[row, n]
                area = expected_step(weights, later, source, move)
                costs[row] += move.chance * (area + cost_to_go(weights, turns, later))
