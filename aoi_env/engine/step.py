"""The step: the only copy of the dynamics. Both environments and the evaluator run it.

It knows no feature by name. At each stage it runs the chain of hooks that the model has for it.
"""

from aoi_env._jit.addresses import call, floats_at, rarely, words_at
from aoi_env._jit.compiled import CFunction, helper
from aoi_env._jit.streams import exponential, uniform
from aoi_env.engine.layout import (
    IS_OPEN_PLACE,
    model_at,
    path_at,
    rounding_of,
    run,
    run_all,
    run_one,
    source_at,
)
from aoi_env.engine.measures import tally_step

# The samplers that the step has itself. Any other is the address of a function.
EXPONENTIAL = -1
CONSTANT = -2


@helper
def draw_poll(address: int, n: int, ahead: float) -> None:
    """Draw all of a poll of source n, which takes its sample so long from now."""
    path = path_at(address)
    model = model_at(path.model)
    source = source_at(model.sources, n)
    streams = words_at(address + model.streams)
    poll = path.poll

    if source.sampler == EXPONENTIAL:
        service = source.scale * exponential(streams, n)
    elif source.sampler == CONSTANT:
        service = source.scale
    else:
        call(source.sampler, address, n)
        service = poll.service
    poll.service = service
    poll.delivered = 1.0
    if source.loss > 0:
        poll.delivered = uniform(streams, n) >= source.loss
    poll.sampled = ahead  # from the step's start; hooks see `sampled_at`, from the episode's
    poll.duration = ahead + service

    if rarely(model.shows_polls != 0):
        now = path.origin + path.clock + ahead
        poll.sampled_at = now
        poll.timeout = 0.0
        path.ahead = ahead
        run_one(model.serve, address, n)
        poll.is_old = poll.sampled_at < now
        if poll.is_old:
            poll.sampled -= now - poll.sampled_at
        has_timed_out = poll.timeout > 0 and not poll.delivered
        poll.duration = ahead + (poll.timeout if has_timed_out else poll.service)
        poll.delivered = poll.delivered != 0
        path.ahead = 0.0


@helper
def _is_open(address: int, n: int) -> bool:
    path = path_at(address)
    path.is_open = 1
    run(model_at(path.model).allows, address, n, n + 1, address + IS_OPEN_PLACE)
    return path.is_open != 0  # type: ignore[no-any-return]


@CFunction
def step(address: int, action: int) -> int:
    """Poll a source of the path at this address, and move on until a server is free.

    An action of N or more waits, and so does an attempt on a closed source. The caller has checked
    that it is not below 0. `path.poll` is left with what ended the step, which with several
    servers may be another poll. It returns `path.fault`.
    """
    path = path_at(address)
    model = model_at(path.model)
    poll = path.poll

    # Start the poll, or the wait.
    if action < model.size and (not model.allows or _is_open(address, action)):
        poll.source = action
        poll.poll_time = model.poll_time
        run_one(model.approach, address, action)
        path.previous = action
        floats_at(address + model.polled_at)[action] = path.clock + poll.poll_time
        draw_poll(address, action, poll.poll_time)
        run_one(model.started, address, action)
    else:
        poll.source = model.size
        poll.duration = model.idle_time
        poll.delivered = 0.0
    run_one(model.hand_over, address, action)

    # End the one that is due next. Its hooks see the ages as they were before the step.
    n = poll.source
    poll.lowers_age = poll.delivered > 0
    poll.scored_sample = poll.sampled  # a relay's hook may make it older, or lose it
    if rarely(model.shows_polls != 0) and n < model.size:
        path.ahead = poll.duration
        run_one(model.finish, address, n)
        if poll.is_old:
            gain = path.clock + poll.scored_sample - floats_at(address + model.scored)[n]
            poll.lowers_age &= gain > rounding_of(address)
        path.ahead = 0.0
    if model.tally:
        tally_step(address, n)
    run_one(model.ended, address, n)

    # Apply it.
    clock = path.clock
    fall = 0.0
    if poll.lowers_age:
        scored = floats_at(address + model.scored)
        sampled_at = clock + poll.scored_sample
        fall = floats_at(model.weights)[n] * (sampled_at - scored[n])
        scored[n] = sampled_at
    if poll.delivered > 0:
        floats_at(address + model.failures)[n] = 0.0
        born = floats_at(address + model.born)
        if model.born != model.scored and clock + poll.sampled > born[n]:
            born[n] = clock + poll.sampled
    elif n < model.size:
        floats_at(address + model.failures)[n] += 1
    path.weighted_age += poll.duration - fall
    path.clock = clock + poll.duration
    path.steps += 1
    run_all(model.between, address)
    # A large fall cancels digits of the running sum, as a large clock does of each age.
    if path.clock + fall > model.horizon:
        run_all(model.recentre, address)
    return path.fault  # type: ignore[no-any-return]


@CFunction
def recentre(hook: int, address: int, first: int, stop: int, out: int) -> int:
    """Keep rounding errors from growing: set the clock to 0, and sum the weighted age anew."""
    path = path_at(address)
    model = model_at(path.model)
    clock = path.clock
    instants = floats_at(address + model.born)
    for k in range(model.instant_count):
        instants[k] -= clock
    path.clock = 0.0

    added = clock - path.origin_error  # Kahan's summation
    origin = path.origin + added
    path.origin_error = (origin - path.origin) - added
    path.origin = origin

    weighted_age = 0.0
    for n in range(stop):
        weighted_age -= floats_at(model.weights)[n] * floats_at(address + model.scored)[n]
    path.weighted_age = weighted_age
    return 0
