"""The records that compiled code reads, and how it follows a chain of hooks.

A **path** is one block of memory, which begins with a `PATH` and holds all that a step can change.
Its **model** is the system in compiled form, which many paths share. The model says where each
array lies in the block, and has a chain of `HOOK`s for each stage of a step.
"""

import numpy as np

from aoi_env._jit.addresses import call, rarely, record_at, struct
from aoi_env._jit.compiled import helper, signed

# What a feature's hook sees of a poll. docs/extending.md describes it.
SEEN_POLL = struct(
    poll_time=float,
    service=float,
    sampled_at=float,
    delivered=float,
    timeout=float,
)

# A poll, or a wait. Its times count from the start of the step.
POLL = struct(
    **dict.fromkeys(SEEN_POLL.names or (), float),
    source=np.int64,  # N for a wait
    duration=float,
    sampled=float,  # when the sample that it carries was taken
    is_old=np.int64,  # whether that was before the poll reached its source
    lowers_age=np.int64,  # whether it brings a newer sample to where the ages are scored
    scored_sample=float,  # `sampled`, less the relay's delay
)

PATH = struct(
    model=np.int64,
    root=np.uint64,  # the random stream from which each episode's own streams start
    # The time since the episode began is `origin + clock`. The origin catches up now and then, so
    # that the clock stays small, and the ages of a long run lose no precision.
    clock=float,
    origin=float,
    origin_error=float,
    ahead=float,  # how long after the clock's time the hooks that are running act
    steps=np.int64,
    server=np.int64,  # the one that is free
    previous=np.int64,  # the source that it polled last
    weighted_age=float,  # of the scored ages, kept up step by step
    step_cost=float,  # the objective's weighted integral, since an environment last took it
    fault=np.int64,  # 0, or the number of a mistake that a hook has made
    is_open=np.int64,  # where the hooks `allows` answer for one source
    poll=POLL,
)

# The stages of a step, in order. The model has the address of the first hook of each, or 0.
STAGES = (
    *("allows", "approach", "serve", "started", "hand_over"),
    *("finish", "ended", "between", "recentre"),
)

MODEL = struct(
    size=np.int64,
    servers=np.int64,
    poll_time=float,
    idle_time=float,
    horizon=float,  # the origin moves when the clock passes this
    shows_polls=np.int64,  # whether any hook sees a poll at `serve` or at `finish`
    # Addresses of arrays with an item for each source.
    sources=np.int64,
    weights=np.int64,
    # Places in a path of such arrays, in bytes from its start.
    born=np.int64,  # when its newest delivered sample was taken; its age is the clock less this
    scored=np.int64,  # the same where the ages are scored; without a relay, the same place
    polled_at=np.int64,  # its last sampling instant
    failures=np.int64,  # its failed polls in a row
    streams=np.int64,  # its own random numbers. Those of the features follow them.
    tally=np.int64,  # its sums for a run, or 0 if the path keeps none
    tallied_time=np.int64,  # the place of one float, the time that those sums cover
    # The times on the clock all lie together, from `born` on, and so do the random streams.
    instant_count=np.int64,
    stream_count=np.int64,
    salts=np.int64,  # the address of a number for each stream, which sets it apart from the others
    blank=np.int64,  # the address of the words with which a path begins each episode
    blank_count=np.int64,
    **dict.fromkeys(STAGES, np.int64),
)

# A source's service time and loss. `scale` is the first of its sampler's numbers.
SOURCE = struct(sampler=np.int64, numbers=np.int64, count=np.int64, scale=float, loss=float)

# One function of a feature, of a measure or of the engine, with what it works on. It is called as
# `function(hook, path, first, stop, out)`, for the sources from `first` up to `stop`. One that
# answers for each of them writes to the array at `out`.
HOOK = struct(
    function=np.int64,
    next=np.int64,  # the address of the next hook of its chain, or 0
    inner=np.int64,  # the address of a chain that it runs itself
    fault=np.int64,  # the number of the first mistake that it can make
    # Addresses of what it only reads.
    applies=np.int64,  # a flag for each source
    table=np.int64,
    table_count=np.int64,
    # Places in a path, in bytes.
    records=np.int64,  # its record for each source
    own=np.int64,  # its further data, such as a feature's memory
    own_count=np.int64,
    streams=np.int64,  # a feature's streams, and after them its seeds for `random_at`
    instants=np.int64,  # the times that it keeps on the clock
    # A cost adds to the floats at the place `column`. A measure may read another's column.
    column=np.int64,
    stride=np.int64,
    weight=float,  # of a cost: 1 if it is the objective, and else 0
    # An observed field is multiplied by the floats at the address `scale`, and is at least `least`.
    scale=np.int64,
    least=float,
)

path_at = record_at(PATH)
model_at = record_at(MODEL)
source_at = record_at(SOURCE)
hook_at = record_at(HOOK)
seen_poll_at = record_at(SEEN_POLL)

ROOT_PLACE: int = PATH.fields["root"][1]  # type: ignore[index]
POLL_PLACE: int = PATH.fields["poll"][1]  # type: ignore[index]
IS_OPEN_PLACE: int = PATH.fields["is_open"][1]  # type: ignore[index]

KEPT_WORDS = 2  # at the start of a path, which outlast an episode: its model and its root

_EPSILON = float(np.finfo(float).eps)


@helper
def run(chain: int, address: int, first: int, stop: int, out: int) -> None:
    """Call each hook of a chain, for these sources of the path at this address."""
    while rarely(chain != 0):  # in the paper's world, whose step must be quickest
        call(hook_at(chain).function, chain, address, first, stop, out)
        chain = hook_at(chain).next


@helper
def run_one(chain: int, address: int, n: int) -> None:
    """Run a chain for source n."""
    run(chain, address, n, n + 1, signed(0))


@helper
def run_all(chain: int, address: int) -> None:
    """Run a chain for every source."""
    run(chain, address, signed(0), model_at(path_at(address).model).size, signed(0))


@helper
def rounding_of(address: int) -> float:
    """How far apart two times of a path may be, and yet be the same instant.

    Each step may round the clock by a bit of the horizon, and these errors can add up.
    """
    path = path_at(address)
    drift = 2 * model_at(path.model).horizon * (path.steps + 64)
    return _EPSILON * (drift + 8 * (path.origin + path.clock + path.ahead))  # type: ignore[no-any-return]
