"""The two tasks: what an agent sees of a system, how it is rewarded, and how an episode starts."""

import copy
import functools
import logging
from typing import Any

import numpy as np

from aoi_env._jit.addresses import call, floats_at, record_at, struct
from aoi_env._jit.compiled import helper
from aoi_env._util.errors import InputError
from aoi_env.engine.layout import path_at, run_all
from aoi_env.engine.measures import compiled_area_under
from aoi_env.engine.model import Model
from aoi_env.engine.observation import writer_of
from aoi_env.envs.reference import Reference
from aoi_env.envs.rewards import Reward
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.spaces import AgesLayout, Layout, PaddedLayout
from aoi_env.model.links import closing_features, idle_slot, paper_model
from aoi_env.model.shown import shown_fields
from aoi_env.model.system import System, objective_of
from aoi_env.theory.bounds import age_agnostic_bound
from aoi_env.theory.rates import rates_at_bound

log = logging.getLogger(__name__)

_SHORT_IDLE = 0.05  # of a mean step
_LEAST_SHARE = 0.05  # as a scale for rewards, since the reference may never be late

_TASK = struct(
    writer=np.int64,
    per_time=float,
    per_cost=float,
    moments=np.int64,
    costs=np.int64,  # the chain that counts them after each step, or 0
    scores_area=np.int64,  # whether the step's cost is its area
)
task_at = record_at(_TASK)

Stepped = tuple[float, float, float, float, bool]  # reward, duration, area, cost and delivery


class Task:
    """One system as an agent meets it. It never changes, so copies of an environment share it.

    Attributes:
        layout: Of its observation.
        reference: The schedule that runs before each episode, if any does.
    """

    layout: AgesLayout | Layout
    reward: Reward
    reference: Reference | None = None
    scores_area = True
    counts_costs = False

    def __init__(self, system: System) -> None:
        self.system = system
        self.model = Model(system)
        self.age_scale = age_scale(system)

    def __getstate__(self) -> dict[str, Any]:
        addresses = "address", "writer"
        return {name: value for name, value in self.__dict__.items() if name not in addresses}

    def __deepcopy__(self, memo: object) -> "Task":
        return self

    def on(self, model: Model) -> "Task":
        """The same task on another model of its system, such as one with measures."""
        task = copy.copy(self)
        task.model = model
        return task

    @functools.cached_property
    def writer(self) -> int:
        """The address of the writer of its observation."""
        return writer_of(self.model, self.layout.shown_by(self.system), self.age_scale)

    @functools.cached_property
    def address(self) -> int:
        """Of its record for compiled code."""
        model = self.model
        record = (
            self.writer,
            self.reward.per_time,
            self.reward.per_cost,
            model.keep(self.reward.moments),
            model.chain_of("count") if self.counts_costs else 0,
            self.scores_area,
        )
        return model.keep(np.array([record], _TASK))


class PollingTask(Task):
    """`Polling-v0`: the ages alone, the weighted AoI, and a start from ages of 0."""

    def __init__(self, system: System, reward: str) -> None:
        if masking := closing_features(system):
            raise InputError(
                f"Polling-v0 shows only the ages, and {system.name} has {' and '.join(masking)}; "
                "use aoi_env/Network-v0"
            )
        if not system.scores_aoi:
            log.warning("Polling-v0 rewards the weighted AoI; Network-v0 follows the objective")
        if hidden := shown_fields(system):
            log.warning(f"Polling-v0 shows only the ages; Network-v0 has {', '.join(hidden)} too")
        plain = paper_model(system.told)
        pace = float(rates_at_bound(plain).sum())
        bound = age_agnostic_bound(plain)
        self.reward = Reward.named(reward, system, bound, pace, bound)
        self.layout = AgesLayout(len(system))
        super().__init__(system)


class NetworkTask(Task):
    """`Network-v0`: what a base station knows, the system's own objective, and a warm start."""

    reference: Reference

    def __init__(
        self,
        system: System,
        reward: str,
        source_info: bool = False,
        padded: PaddedLayout | None = None,
        is_sampled: bool = False,
    ) -> None:
        if padded:
            padded.check_holds(system)
        if reward == "expected" and not (system.scores_aoi and system.servers == 1):
            raise InputError("the reward 'expected' is for the AoI on one server; use 'sampled'")
        self.layout = padded or Layout.of(system)
        super().__init__(system)
        self.reference = Reference.of(self.model, is_sampled)
        even = self.reference.objective
        scale = max(even, _LEAST_SHARE) if objective_of(system).is_share else even
        self.reward = Reward.named(reward, system, even, 1 / self.reference.step, scale)
        self.scores_area = system.scores_aoi
        self.counts_costs = source_info or not self.scores_area
        if system.assumed and idle_slot(system) < _SHORT_IDLE * self.reference.step:
            log.warning(
                "idle_time is far shorter than a poll. If the true system is worse than the "
                "assumed one, an agent can lose less by idling through an episode; raise idle_time"
            )


@helper
def rewarded_step(step: int, task_address: int, address: int, action: int) -> Stepped:
    """Call the step, whose address is given, and work out what an agent is told of it."""
    task = task_at(task_address)
    path = path_at(address)
    poll = path.poll
    weighted_age = path.weighted_age
    call(step, address, action)

    area = compiled_area_under(weighted_age, poll.duration, 0.0)
    run_all(task.costs, address)
    cost = area if task.scores_area else path.step_cost
    path.step_cost = 0.0

    delivered = poll.delivered != 0
    outcome = 2 * poll.source + delivered  # its place in `Reward.moments`, which holds pairs
    mean = floats_at(task.moments)[2 * outcome]
    variance = floats_at(task.moments)[2 * outcome + 1]
    if mean < 0:  # the duration counts as it was drawn
        reward = task.per_time * poll.duration - task.per_cost * cost
    else:
        expected_area = compiled_area_under(weighted_age, mean, variance)
        reward = task.per_time * mean - task.per_cost * expected_area
    return reward, poll.duration, area, cost, delivered
