"""Round robin as a pool of pollers runs it: all the servers take their turns from one queue."""

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env.model.links import masks_actions
from aoi_env.model.system import System
from policies.protocol.policy import Policy
from policies.protocol.rule import Memory, Rule, Seen, lazy_rule
from policies.schedules.cyclic import round_robin


class SharedQueue(Policy):
    """Whichever server is free polls the next source in turn that is open.

    A source that is closed, because it is being polled or is in debt, loses its turn. If all are
    closed, the server waits and the turn stays where it is.
    """

    @lazy_rule
    def rule(self) -> Rule:
        # The search is short, but the mask is written for every source at every step.
        work = 1 + len(self.system) / 8
        return Rule(_next_open, observes=["mask"], memory=np.zeros(1, np.int64), work=work)


def shared_queue(system: System) -> Policy:
    """Where no source is ever closed this is round robin, with its pattern and exact figures."""
    return SharedQueue(system) if masks_actions(system) else round_robin(system)


@inlined
def _next_open(seen: Seen, tables: tuple[()], memory: Memory, scratch: Floats) -> int:
    size = len(seen.mask) - 1
    turn = int(memory[0] % size)
    for skipped in range(size):
        source = (turn + skipped) % size
        if seen.mask[source]:
            memory[0] = source + 1
            return source
    return turn  # to choose a closed source is to wait
