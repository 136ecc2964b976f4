"""Runs the hooks of a system's `Feature`s, and keeps their clock, their draws and their costs.

`model.hooks` has a row for each hook. A path's `state.extension` is all floats: the header, a few
for each source, and then each feature's records and memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.compiled import helper, inlined, kernel, signed, unsigned
from aoi_env._jit.intrinsics import call_at, count_ones, pointer_to
from aoi_env._jit.streams import uniform_at
from aoi_env._util.arrays import Floats
from aoi_env.engine.forwarding import (
    ALLOWS,
    APPROACH,
    COUNT_COST,
    FINISH,
    READ,
    RESEED,
    SERVE,
    START,
    STEP_COST,
    ask,
)
from aoi_env.engine.observation import Observed
from aoi_env.engine.state import Model, Outcome, State, one_path
from aoi_env.engine.step import World
from aoi_env.model.objectives import AGE_POWER

# The header. The first four are the record `poll`, and NOW is when the step began.
POLL_TIME, SERVICE, SAMPLED_AT, DELIVERED, NOW, NOW_ERROR, STEPS, STEP_END, HEADER = range(9)
# For each source. PREVIOUS is of the server of its number, and COST_HOOK a row, or −1 for its age.
PREVIOUS, COST_HOOK, COUNTED_UNTIL, RUN_COST, UNPAID_COST, PER_SOURCE = range(6)
# For each feature and source. A record that is not `applied` is passed over.
APPLIES, SEED, DRAWS, PER_RECORD = range(4)
NO_COST = -2  # as a COST_HOOK, under another objective

_PLACES = "dispatch write address stage own records width table table_end memory memory_end"
HOOK_FIELDS = tuple(
    (name, "i8") for name in f"{_PLACES} salt field_bit is_time is_signed is_first".split()
)

_EPSILON = float(np.finfo(float).eps)
_area_under_power = inlined(AGE_POWER.integral)


class Call(NamedTuple):
    """What the entry of a hook gets, beside a duration."""

    hook: Any
    block: Floats
    numbers: Floats
    n: int
    size: int
    now: float
    age: float
    previous: int
    rounding: float


@inlined
def _of_source(n: int) -> int:
    return HEADER + PER_SOURCE * n


@inlined
def _applies(state: State, hook: Any, n: int) -> bool:
    return bool(state.extension[hook.own + PER_RECORD * n + APPLIES] != 0)


@helper
def _call(
    model: Model, state: State, hook: Any, n: int, now: float, age: float, span: float
) -> Any:
    """Each step may round the clock by a bit of the horizon, and the errors can add up."""
    block = state.extension
    rounding = _EPSILON * (2 * model.horizon * (block[STEPS] + 64) + 8 * now)
    previous = int(block[_of_source(state.path.server) + PREVIOUS])
    call = Call(hook, block, model.numbers, n, len(state.born), now, age, previous, rounding)
    return call_at(hook.address, pointer_to(call), span)


@helper
def _count_cost(model: Model, state: State, n: int, until: float) -> None:
    block, own = state.extension, _of_source(n)
    since, row = block[own + COUNTED_UNTIL], int(block[own + COST_HOOK])
    if row != NO_COST and until > since:
        age = max(state.path.clock - state.scored[n] + (since - block[NOW]), 0.0)
        if row < 0:
            cost = _area_under_power(age, until - since, model.cost_parameters[1, n])
        else:
            cost = _call(model, state, model.hooks[row], n, since, age, until - since)
        block[own + COUNTED_UNTIL] = until
        block[own + RUN_COST] += cost
        block[own + UNPAID_COST] += cost


@helper
def _run(model: Model, state: State, hook: Any, n: int, ahead: float) -> Any:
    """So far ahead of the step's start. The cost so far must not see what the hook changes."""
    block = state.extension
    now, row = block[NOW] + ahead, int(block[_of_source(n) + COST_HOOK])
    if row >= 0 and model.hooks[row].own == hook.own:
        _count_cost(model, state, n, now)
    return _call(model, state, hook, n, now, state.path.clock - state.born[n] + ahead, 0.0)


@helper
def _run_all(model: Model, state: State, stage: int, n: int, ahead: float) -> bool:
    """Whether none of them returned 0."""
    agree = True
    for row in range(len(model.hooks)):
        hook = model.hooks[row]
        if hook.stage == stage and _applies(state, hook, n):
            agree &= _run(model, state, hook, n, ahead) != 0
    return agree


@inlined
def _seed(model: Model, state: State, n: int) -> None:
    for row in range(len(model.hooks)):
        hook = model.hooks[row]
        drawn = uniform_at(state.streams[n], hook.salt)
        state.extension[hook.own + PER_RECORD * n + SEED] = np.floor(drawn * 2.0**53)


@inlined
def _serve(model: Model, state: State, poll: Outcome) -> Outcome:
    """A failure that was replayed keeps the duration that it had."""
    block, n, poll_time = state.extension, signed(poll.source), state.path.poll_time
    block[POLL_TIME] = max(poll_time, 0.0)  # below 0 for a poll under way that is drawn anew
    block[SERVICE] = poll.service
    block[DELIVERED] = poll.delivered
    block[SAMPLED_AT] = sampled_at = block[NOW] + poll.sampled
    _run_all(model, state, signed(SERVE), n, poll_time)
    service, sampled = block[SERVICE], poll.sampled
    if block[SAMPLED_AT] != sampled_at:  # one that is older than the monitor's is as good as none
        oldest = state.scored[n] - state.path.clock - model.horizon
        sampled = min(max(block[SAMPLED_AT] - block[NOW], oldest), poll_time)
    duration = poll_time + service if poll.duration == poll_time + poll.service else poll.duration
    return Outcome(poll.source, service, duration, sampled, block[DELIVERED] != 0)


@inlined
def _finish(model: Model, state: State, poll: Outcome) -> None:
    """The clock moves on as the next stage begins, since the step's cost may yet be asked for."""
    block, n = state.extension, signed(poll.source)
    block[STEP_END] = poll.duration
    block[STEPS] += 1
    if n < len(state.born):
        _count_cost(model, state, n, block[NOW] + poll.duration)
        block[SERVICE], block[DELIVERED] = poll.service, poll.delivered
        block[SAMPLED_AT] = block[NOW] + poll.sampled
        _run_all(model, state, signed(FINISH), n, poll.duration)


@helper
def _catch_up(block: Floats) -> None:
    """Kahan's summation, so that a long run keeps in step with ticks and periods."""
    if block[STEP_END]:
        added = block[STEP_END] - block[NOW_ERROR]
        now = block[NOW] + added
        block[NOW_ERROR], block[NOW], block[STEP_END] = (now - block[NOW]) - added, now, 0.0


@helper
def dispatch(model: Model, row: int, stage: int, outcome: Outcome) -> Outcome:
    state = pointer_to(one_path(model.paths, row))
    block, n, is_open, cost = state.extension, signed(outcome.source), True, 0.0
    if stage != STEP_COST:
        _catch_up(block)
    if stage == SERVE:
        return _serve(model, state, outcome)
    if stage == FINISH:
        _finish(model, state, outcome)
        return outcome
    if stage in (STEP_COST, COUNT_COST):
        for each in range(len(state.born)):
            _count_cost(model, state, each, block[NOW] + block[STEP_END])
            cost += model.weights[each] * block[_of_source(each) + UNPAID_COST]
            block[_of_source(each) + UNPAID_COST] = 0.0
    else:
        if stage in (START, RESEED):
            _seed(model, state, n)
        block[POLL_TIME] = state.path.poll_time
        is_open = _run_all(model, state, stage, n, 0.0)
        if stage == APPROACH:
            state.path.poll_time = block[POLL_TIME]
            block[_of_source(state.path.server) + PREVIOUS] = n
    return Outcome(outcome.source, 0.0, cost, 0.0, is_open)


def writer_after(fields: int) -> Callable[[World, Observed, float], float]:
    """Writes the mask, and the fields whose bits follow so many of the step's own."""

    @helper
    def write(world: World, observed: Observed, nothing: float) -> float:
        model, (rows, size) = world.model, world.paths.born.shape
        for row in range(rows):
            state, start = pointer_to(one_path(world.paths, row)), row * size
            _catch_up(state.extension)
            for k in range(len(model.hooks)):
                hook = model.hooks[k]
                if hook.stage == ALLOWS and len(observed.mask):
                    for n in range(size):
                        if _applies(state, hook, n) and _run(model, state, hook, n, 0.0) == 0:
                            observed.mask[start + row + n] = 0
                if hook.stage == READ and observed.shown >> fields + hook.field_bit & 1:
                    earlier = count_ones(observed.shown & (1 << fields + hook.field_bit) - 1)
                    place = start + rows * size * earlier
                    for n in range(size):
                        applies = _applies(state, hook, n)
                        if applies or hook.is_first:
                            value = _run(model, state, hook, n, 0.0) if applies else 0.0
                            value *= observed.per_age[n] if hook.is_time else 1.0
                            observed.values[place + n] = (
                                value if hook.is_signed else max(value, 0.0)
                            )
        return nothing

    return write


@kernel
def count_costs(world: World, row: int) -> None:
    """Up to now, in one path. An environment's next step will not pay for them."""
    ask(world.model, pointer_to(one_path(world.paths, row)), signed(COUNT_COST), unsigned(0))
