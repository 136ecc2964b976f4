"""What the trainer asks of a kind of input. `ppo` and `dqn` see ages, and `network-ppo` links."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env.model.system import System
from evaluation.training.settings import Settings
from policies.learned.storage import Weights
from policies.protocol.rule import Rule


class Case(NamedTuple):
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
        """The same, with rewards in place of costs, and durations as they are discounted."""
        costs, durations, variates = self.take(places, shown)
        rewards = (self.cost / self.time * durations - costs) / self.unit
        self.cost += np.add.reduce(costs) - self.forgetting * self.cost
        self.time += np.add.reduce(durations) - self.forgetting * self.time
        return rewards, durations * self.pace, variates


class Inputs(ABC):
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
