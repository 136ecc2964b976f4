"""The parts of the base station that only some systems have: several servers, and a relay.

**Servers.** Polls run side by side. A step starts one, and ends when the next server is free.

**The relay** forwards each update to a remote monitor, and the ages are scored there. A fixed
delay only shifts a source's curve in time and raises it. So an update is scored as it is forwarded,
with the delay added to its age: every time average is the monitor's, and no queue is needed.
"""

import numpy as np

from aoi_env._jit.addresses import flags_at, floats_at, record_at, struct, words_at
from aoi_env._jit.compiled import CFunction
from aoi_env._jit.streams import uniform
from aoi_env.engine.layout import POLL, hook_at, model_at, path_at
from aoi_env.engine.step import draw_poll

# The hooks of servers have these as their `records` and `instants`, and as their `own` a flag for
# each source that is being served.
SERVER = struct(poll=POLL, previous=np.int64)
SERVER_TIMES = struct(free_at=float, reaches_at=float, sampled_at=float)
# Those of the relay have these as their `table`.
RELAYED = struct(loss=float, delay=float)

_server_at = record_at(SERVER)
_times_at = record_at(SERVER_TIMES)
_relayed_at = record_at(RELAYED)

_TIE = 1e-13  # of the horizon: ends that differ by rounding alone go in order of number
# A poll that has outlasted all of these stays as it is, which is a draw from the same law.
_MOST_TRIALS = 1_000_000


@CFunction
def close_busy(hook: int, address: int, first: int, stop: int, out: int) -> int:
    """A source that one server is polling is closed to the others."""
    is_busy = flags_at(address + hook_at(hook).own)
    for n in range(first, stop):
        flags_at(out)[n - first] &= 1 - is_busy[n]
    return 0


@CFunction
def hand_over(hook: int, address: int, first: int, stop: int, out: int) -> int:
    """Put aside the poll that starts, and make `path.poll` the one that ends next."""
    row = hook_at(hook)
    path = path_at(address)
    model = model_at(path.model)
    poll = path.poll
    is_busy = flags_at(address + row.own)

    server = _server_at(address + row.records, path.server)
    server.poll = poll
    server.previous = path.previous
    times = _times_at(address + row.instants, path.server)
    times.free_at = path.clock + poll.duration
    times.reaches_at = path.clock + poll.poll_time
    times.sampled_at = path.clock + poll.sampled
    if poll.source < model.size:
        is_busy[poll.source] = 1

    path.server = 0
    times = _times_at(address + row.instants)
    for k in range(1, model.servers):
        other = _times_at(address + row.instants, k)
        if other.free_at < times.free_at - _TIE * model.horizon:
            path.server = k
            times = other

    server = _server_at(address + row.records, path.server)
    path.poll = server.poll
    path.previous = server.previous
    poll.duration = times.free_at - path.clock if times.free_at > path.clock else 0.0
    poll.sampled = times.sampled_at - path.clock
    if poll.source < model.size:
        is_busy[poll.source] = 0
    return 0


@CFunction
def redraw_polls(hook: int, address: int, first: int, stop: int, out: int) -> int:
    """For a reseed, draw anew the polls that the other servers have under way.

    A poll is drawn whole as it starts. Here it is drawn again until it has not ended yet, which
    gives its law given how long it has lasted. So a built-in `serve` must be safe to run twice.
    """
    row = hook_at(hook)
    path = path_at(address)
    model = model_at(path.model)
    poll = path.poll
    for k in range(model.servers):
        kept = _server_at(address + row.records, k).poll
        if k == path.server or kept.source == model.size:
            continue
        times = _times_at(address + row.instants, k)
        tie = _TIE * model.horizon if k < path.server else -_TIE * model.horizon
        ahead = times.reaches_at - path.clock  # below 0 once the sample is taken
        poll.poll_time = kept.poll_time
        for _ in range(_MOST_TRIALS):
            draw_poll(address, kept.source, ahead)
            if poll.duration > tie:
                kept.service = poll.service
                kept.delivered = poll.delivered
                kept.timeout = poll.timeout
                times.free_at = path.clock + poll.duration
                if ahead > 0:
                    kept.sampled_at = poll.sampled_at
                    kept.is_old = poll.is_old
                    times.sampled_at = path.clock + poll.sampled
                break
    return 0


@CFunction
def start_relay(hook: int, address: int, first: int, stop: int, out: int) -> int:
    """The monitor begins with the base station's samples."""
    model = model_at(path_at(address).model)
    for n in range(first, stop):
        delay = _relayed_at(hook_at(hook).table, n).delay
        floats_at(address + model.scored)[n] = floats_at(address + model.born)[n] - delay
    return 0


@CFunction
def forward(hook: int, address: int, n: int, stop: int, out: int) -> int:
    """Send the poll that has ended on to the monitor."""
    path = path_at(address)
    relayed = _relayed_at(hook_at(hook).table, n)
    streams = words_at(address + model_at(path.model).streams)
    # Drawn for a failed poll too, so that a source's k-th poll is the same under any policy.
    if relayed.loss > 0 and uniform(streams, n) < relayed.loss:
        path.poll.lowers_age = False
    path.poll.scored_sample -= relayed.delay
    return 0
