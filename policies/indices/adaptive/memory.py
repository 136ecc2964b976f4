"""What the index remembers of each source: what its failures take, and its spare airtime."""

from aoi_env._support.arrays import Records
from aoi_env._support.compiled import inlined
from aoi_env.features.state import records
from policies.indices.adaptive.compiled import price_failures
from policies.indices.adaptive.tables import Constants
from policies.protocol.rule import Memory, Seen

_PRICES = "failed", "failed_variance", "probe_cost"  # the model's, or as measured
_FIELDS = (
    *((name, "f8") for name in _PRICES),
    ("last_failure", "f8"),  # how long it took
    ("earlier_failure", "f8"),
    # These four matter to a real poller. In a simulation they keep their first values.
    ("suspected_loss", "f8"),  # as its own last polls suggest, on too little evidence to price
    ("has_answered", "?"),
    ("refuses", "?"),  # it fails at once, where others time out
    ("is_woken", "?"),  # a source that fell silent with it has returned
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
    memory["has_answered"] = True
    return memory


@inlined
def learn(seen: Seen, sources: Records, constants: Constants, memory: Memory, n: int) -> None:
    """A decision follows the end of each poll, so a new failure has lasted since that began."""
    if seen.failures[n] == memory[n].awaited:
        memory[n].awaited, took = -1.0, seen.since_poll[n] + constants.poll_time
        price_failures(sources, constants, memory, n, took, seen.failures[n])
