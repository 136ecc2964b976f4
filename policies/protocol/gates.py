"""What an observation says of the open actions, the credit and the free server."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Ints, Observation
from aoi_env._support.errors import InputError
from aoi_env.envs.network_view import read_view
from policies.protocol.rule import Rule


class Gates(NamedTuple):
    """A row for each observation."""

    mask: Flags
    credit: Observation
    server: Ints


def read_gates(observation: Any, rows: int, sources: int, rule: Rule) -> Gates | None:
    """`None` where every action is open, unless the rule asks. `Polling-v0` has no idle action."""
    view = observation if isinstance(observation, Mapping) else {}
    mask = np.array(view.get("action_mask", True), bool)
    if mask.all() and not rule.reads_gates:
        return None
    credit = read_view(view, ("credit",))[0] if "credit" in view else 0
    gates = Gates(
        np.empty((rows, sources + 1), bool),
        np.empty((rows, sources), np.float32),
        np.empty(rows, np.int64),
    )
    try:
        gates.mask[:], gates.credit[:] = mask, credit
        gates.server[:] = np.argmax(view.get("server", [1]), axis=-1)
    except ValueError:
        raise InputError(
            f"the observation's mask, credit or server is not for {sources} sources"
        ) from None
    gates.mask[:, -1] &= bool(view)
    return gates
