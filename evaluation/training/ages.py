"""Training on the ages alone, in the paper's world: `ppo` and `dqn`."""

from contextlib import suppress

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import kernel
from aoi_env._support.errors import NotApplicableError
from aoi_env._support.streams import new_streams
from aoi_env.engine.expected import expected_step, move_in, poll_move_table
from aoi_env.envs.simulators import PollingSimulator
from aoi_env.model.system import System
from aoi_env.theory.bounds import AGE_AGNOSTIC, age_agnostic_bound, bound_for_any
from evaluation.training.inputs import Case, Copies, Inputs
from evaluation.training.settings import Settings
from policies import registry
from policies.indices.blocking import Turns, plan_turns
from policies.indices.cost_to_go import cost_to_go
from policies.learned.agent import Agent
from policies.learned.shortlist import INPUTS, SHORTLIST, SystemTables, describe_rows
from policies.learned.storage import Weights
from policies.protocol.rule import Rule

_BASELINES = ("round-robin", "insertion-search", "whittle", "variance-index")
_SIZES, _SIZE_CHANCES = ((2, 3), (4, 12), (13, 120)), (0.45, 0.35, 0.2)
_SCOVS = (0.0, 0.25, 0.5, 1.0, 1.0, 2.0, 4.0, 6.0)
_PRIOR_STEPS = 200  # the weight of the first guess in the running estimate of the AoI


class AgeInputs(Inputs):
    width, actions, largest_reward, redraws = SHORTLIST * INPUTS, SHORTLIST, 20.0, True
    validation_systems, validation_runs = 20, 1
    relative_measure, family = "AoI over the age-agnostic bound", "random"

    def case_of(self, system: System) -> Case:
        return Case(system, SystemTables.of(system, plan_turns(system)))

    def random_case(self, rng: np.random.Generator, number: int) -> Case:
        """Its weights are random, so it is none of the suite's."""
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
        rule: Rule = Agent(case.system, weights).rule
        return rule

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
    """Here a step's shaped cost has an exact mean, so it needs no control variates."""

    def __init__(self, case: Case, rows: int, rng: np.random.Generator) -> None:
        system, tables = self.case = case
        turns = plan_turns(system)
        self._simulator = PollingSimulator(system, rows)
        self._simulator.roots[:] = new_streams(rng, rows)
        self._model = system.weights, turns, poll_move_table(system)
        self.time, self.unit = _PRIOR_STEPS * tables.step, tables.square
        self.cost = self.time * turns.aoi
        self._rows, self._resting = np.arange(rows), np.zeros(rows, bool)

    def restart(self, rng: np.random.Generator, shown: Observation) -> None:
        simulator = self._simulator
        simulator.restart(ages=simulator.age_scale * rng.random(simulator.ages.shape))
        self.shortlists = describe_rows(self.case.tables, simulator.observe_all(), shown)

    def take(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        sources, ages = self.shortlists[self._rows, places].astype(np.int64), self._simulator.ages
        costs = np.empty(len(sources))
        _expected_costs(*self._model, ages, sources, np.empty(ages.shape[1]), costs)
        stepped = self._simulator.step_all(sources, self._resting)
        self.shortlists = describe_rows(self.case.tables, stepped.values.reshape(ages.shape), shown)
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
