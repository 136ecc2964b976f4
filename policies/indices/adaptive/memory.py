"""What the index remembers of each source: what its failures take, and its spare airtime."""

import numpy as np

from aoi_env._support.arrays import Records
from aoi_env._support.compiled import helper, inlined
from aoi_env.features.credit import compiled_refilled
from aoi_env.features.state import records
from policies.indices.adaptive.tables import Constants
from policies.protocol.rule import Memory, Seen

DUTY_KEPT = 0.99  # of a duty cycle that the index keeps itself
SURPRISE = 4.0  # standard errors between measured failures and the model, at which it yields
JITTER = 1e-3  # of a failure's duration, as its least standard deviation

_PRICES = "failed", "failed_variance", "probe_cost"  # the model's, or as measured
_FIELDS = (
    *((name, "f8") for name in _PRICES),
    ("last_failure", "f8"),  # how long it took
    ("earlier_failure", "f8"),
    ("awaited", "f8"),  # its count of failures if the poll under way fails, or −1
    ("balance", "f8"),  # of airtime, after its last poll
    ("position", "i8"),  # in the pattern of the server of this number; −1 before any decision
)


def first_memory(sources: Records) -> Memory:
    memory: Memory = records(len(sources), _FIELDS)
    for name in _PRICES:
        memory[name] = sources[name]
    memory["last_failure"] = memory["earlier_failure"] = sources["failed"]
    memory["awaited"], memory["balance"], memory["position"] = -1, -sources["airtime"], -1
    return memory


@helper
def _price_failures(
    sources: Records, constants: Constants, memory: Memory, n: int, took: float, failures: float
) -> None:
    """By the median of the last three, so that one stall of the station does not count."""
    source, kept = sources[n], memory[n]
    low = min(kept.last_failure, kept.earlier_failure)
    median = min(max(took, low), max(kept.last_failure, kept.earlier_failure))
    kept.earlier_failure, kept.last_failure = kept.last_failure, took
    kept.failed, kept.failed_variance = source.failed, source.failed_variance
    kept.probe_cost, off = source.probe_cost, median - source.failed
    jitter = JITTER * source.failed
    if off * off * failures > SURPRISE * SURPRISE * (source.failed_scatter + jitter * jitter):
        held_up = 0.0
        for other in range(len(sources)):
            wait = max(median - sources[other].spare_time, 0.0)
            held_up += (other != n) * sources[other].share * wait * wait
        kept.failed, kept.failed_variance = median, held_up
        kept.probe_cost = median + held_up / (2 * constants.aoi)


@inlined
def learn(seen: Seen, sources: Records, constants: Constants, memory: Memory, n: int) -> None:
    """A decision follows the end of each poll, so a new failure has lasted since that began."""
    if seen.failures[n] == memory[n].awaited:
        memory[n].awaited, took = -1.0, seen.since_poll[n] + constants.poll_time
        _price_failures(sources, constants, memory, n, took, seen.failures[n])


@inlined
def savings(source: Records, constants: Constants, kept: Records, since_poll: float) -> float:
    """The airtime that a paced source has to spare."""
    rate, capacity = DUTY_KEPT * source.duty_cycle, constants.savings * source.airtime
    return compiled_refilled(kept.balance, since_poll, rate, capacity)


@inlined
def record_choice(
    source: Records, constants: Constants, kept: Records, since_poll: float, failures: float
) -> None:
    """A poll that the index did not choose leaves no debt but its own."""
    kept.balance = max(savings(source, constants, kept, since_poll), 0.0) - source.airtime
    kept.awaited = np.float64(failures + 1)
