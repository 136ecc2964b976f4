"""What every policy of the zoo is: a compiled decision rule, and `predict` on top of it."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._util.arrays import Floats, Ints, Observation
from aoi_env._util.errors import InputError
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.spaces import FIELDS, PRESENT, unpadded
from aoi_env.model.matching import MismatchWarning, mismatches
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from policies.following import Sight, decide_rows
from policies.rule import Memory, Rule, fields_in, lazy_rule

_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class History(NamedTuple):
    """Last polls and failures, worked out from the ages for an environment that shows only those.

    It has a row per path, as that was at the last decision. Times are in time units.
    """

    ages: Floats
    since_poll: Floats
    failures: Floats
    actions: Ints

    @classmethod
    def begun(cls, ages: Floats) -> "History":
        return cls(ages, ages.copy(), np.zeros(ages.shape), np.full(len(ages), -1))

    def after(self, ages: Floats, poll_time: float, arrivals: Floats) -> "History":
        """The other ages tell how long the step took, and the polled one whether it delivered.

        Within a source's arrival interval, an age that does not fall may be an old reply.
        """
        rows = np.arange(len(ages))
        polled = np.clip(self.actions, 0, ages.shape[1] - 1)
        is_polled = self.actions[:, None] == np.arange(ages.shape[1])
        youngest = np.where(is_polled, np.inf, self.ages).argmin(axis=1)
        elapsed = ages[rows, youngest] - self.ages[rows, youngest]
        noise = _ROUNDING * (ages[rows, youngest] + ages[rows, polled])
        fell = ages[rows, polled] < self.ages[rows, polled] + elapsed - noise
        may_be_old = self.since_poll[rows, polled] < arrivals[polled]
        delivered = (fell | may_be_old | (ages[rows, polled] <= elapsed + noise))[:, None]
        failures = np.where(is_polled, np.where(delivered, 0, self.failures + 1), self.failures)
        waited = np.where(is_polled, -poll_time, self.since_poll) + elapsed[:, None]
        since_poll = np.where((failures > 0) | (arrivals > 0), np.clip(waited, 0, ages), ages)
        return History(ages, since_poll, failures, self.actions)

    def restarted(self, rows: np.ndarray) -> "History":
        fresh = History.begun(self.ages)
        since_poll = np.where(rows[:, None], fresh.since_poll, self.since_poll)
        return self._replace(since_poll=since_poll, failures=self.failures * ~rows[:, None])


State = tuple[Any, ...] | None  # the memory, and then any `History`
_MANY_CALLS = 100


class Policy:
    """A scheduler for one system. A subclass sets `rule` to a `Rule`, or overrides `predict`.

    Args:
        system: The system that it is for, which it keeps as `system`.

    Attributes:
        name: What results call it.
        accounts_for: The features that it models, or `None` if it does not say. A result lists
            the system's other features as `unmodelled`.
    """

    name = "custom"
    accounts_for: frozenset[str] | None = None
    rule: Rule
    _forgotten = 0  # calls in a row that needed a state, and got none

    def __init__(self, system: System) -> None:
        self.system = system

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ and name != "name" and not name.startswith("_"):
            if name == "system" and "_is_designed" in self.__dict__ and value != self.system:
                raise AttributeError(f"{self.name} was made for its system; make it for the other")
            self.__dict__.pop(lazy_rule.KEY, None)  # so that the new value takes effect
            if name == "system":
                self.__dict__.pop("age_scale", None)
                self.__dict__.pop("_arrivals", None)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} for {self.system.name!r}>"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != lazy_rule.KEY}

    @cached_property
    def age_scale(self) -> Floats:
        """`predict` takes ages divided by this, as the environment gives them."""
        return age_scale(self.system)

    @cached_property
    def _arrivals(self) -> Floats:
        return self.system.told.column("arrival_interval")

    def analyze(self, system: System | None = None) -> Analysis | None:
        """Work out its exact figures.

        Args:
            system: By default the policy's own.

        Returns:
            The figures, or `None` without a formula.
        """
        return None

    def initial_memory(self, rows: int, seed: int) -> Memory:
        """What its rule remembers at the start.

        Args:
            rows: The number of paths.
            seed: For a memory that starts at random.

        Returns:
            A row for each path.
        """
        return self.rule.initial_memory(rows, seed)

    def predict(
        self,
        observation: ArrayLike | Mapping[str, ArrayLike],
        state: State = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Any, State]:
        """Choose what to poll, as a Stable-Baselines3 model does.

        Args:
            observation: Of either environment; one, or a batch.
            state: What the last call returned. It holds the rule's memory, such as a place in a
                pattern, and the failures that `Polling-v0` does not show.
            episode_start: Rows for which it is true begin anew.
            deterministic: It has no effect.

        Returns:
            The action or actions, and the next state. A choice that the observation's mask closes
            is given as N, to wait.

        Raises:
            InputError: For an observation of another shape, or with a value below 0 or not finite.

        Example:
            >>> action, state = policies.make("max-age", "two-source").predict([0.1, 2.0])
            >>> int(action)
            1
        """
        size = len(self.system)
        rule = rule_of(self)
        if isinstance(observation, Mapping) and PRESENT in observation:
            chosen, state = Policy.predict(self, unpadded(observation, size), state, episode_start)
            padding = np.shape(observation[PRESENT])[-1] - size
            return np.where(chosen == size, size + padding, chosen)[()], state

        is_view = isinstance(observation, Mapping)
        given = self._fields(observation)
        fields = [field.reshape(-1, size) for field in given]
        recalled = None
        if not rule.reads_history:
            del fields[1:]
        elif not is_view:
            recalled = self._recall(fields[0] * self.age_scale, state, episode_start)
            waits = recalled.since_poll / self.age_scale
            fields += [waits.astype(np.float32), recalled.failures.astype(np.float32)]
        sight = Sight(rule, self.system, self.age_scale)
        rows = sight.rows_of(observation, dict(zip(FIELDS, fields, strict=False)))
        if rule.reads_gates and not is_view:  # Polling-v0 has no action to wait
            rows["mask"][:, -1] = False
        check_values(fields)

        memory = self._memory(len(rows), state, episode_start)
        actions = decide_rows(rule, sight, rows, memory)
        chosen = actions if given[0].ndim == 2 else actions[0]
        if recalled:
            return chosen, (memory, *recalled._replace(actions=actions.copy()))
        return chosen, self._state_of(memory)

    def _fields(self, observation: Any) -> list[Observation]:
        fields = fields_in(observation)
        size = len(self.system)
        if fields[0].ndim not in (1, 2) or fields[0].shape[-1] != size:
            raise InputError(
                f"observation has shape {fields[0].shape}, but this policy was made for "
                f"{size} sources; make it for the environment's system"
            )
        return fields

    def _recall(self, ages: Floats, state: State, episode_start: ArrayLike | None) -> History:
        self._forgotten = self._forgotten + 1 if state is None else 0
        if self._forgotten == _MANY_CALLS:
            warnings.warn(
                f"{self.name} reads failures, which Polling-v0 does not show; pass predict's state "
                "back in, or use Network-v0",
                stacklevel=3,
            )
        if state is None or len(state) == 1:
            return History.begun(ages)
        if state[1].shape != ages.shape:
            raise InputError(f"state is not for {len(ages)} observations; pass None to begin anew")
        history = History(*state[1:]).after(ages, self.system.poll_time, self._arrivals)
        starting = np.asarray(False if episode_start is None else episode_start, bool)
        return history.restarted(np.broadcast_to(starting, len(ages)))

    def _memory(self, rows: int, state: State, episode_start: ArrayLike | None) -> Memory:
        fresh = self.initial_memory(rows, 0)
        if state is None or not fresh.size:
            return fresh
        memory = np.array(state[0], dtype=fresh.dtype, order="C")
        if memory.shape != fresh.shape:
            raise InputError(f"state is not for {rows} observations; pass None to begin anew")
        if episode_start is not None:
            starting = np.broadcast_to(np.asarray(episode_start, bool), rows)
            memory[starting] = fresh[starting]
        return memory

    def _state_of(self, memory: Memory) -> State:
        return (memory,) if memory.size else None


def check_values(fields: list[Observation]) -> None:
    if not all(((field >= 0) & (field < np.inf)).all() for field in fields):
        raise InputError("observation must hold finite values of 0 or more")


def analysed_system(policy: Policy, system: System | None) -> System:
    for doubt in mismatches(policy.system, system or policy.system):
        warnings.warn(f"{policy.name}: {doubt}", MismatchWarning, stacklevel=3)
    return system or policy.system


def is_compiled(policy: Any) -> bool:
    # One that overrides `predict` means that, not the rule that it inherits.
    is_policy = isinstance(policy, Policy)
    return is_policy and getattr(policy.predict, "__func__", None) is Policy.predict


def follows_its_formula(policy: Any) -> bool:
    """A formula goes with the rule beside it: a subclass that replaces the rule has none."""
    if not is_compiled(policy):
        return False
    analyst = next(kind for kind in type(policy).__mro__ if "analyze" in kind.__dict__)
    if not hasattr(analyst, "rule"):
        return True
    return analyst.rule is type(policy).rule and "rule" not in policy.__dict__


def needs_the_network(policy: Any) -> bool:
    """Whether its rule reads a field that only `Network-v0` shows."""
    return is_compiled(policy) and bool(rule_of(policy).feature_fields)


def rule_of(policy: Policy) -> Rule:
    has_one = hasattr(type(policy), "rule") or "rule" in policy.__dict__
    if not (has_one and isinstance(policy.rule, Rule)):
        raise InputError(
            f"{type(policy).__name__} has no rule; set self.rule to a policies.Rule, "
            "or override predict"
        )
    return policy.rule
