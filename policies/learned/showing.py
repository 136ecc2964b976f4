"""`agent_inputs`: what one of our agents makes of an observation, by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.addresses import address_of, call
from aoi_env._jit.compiled import kernel, linked, specialise
from aoi_env._util.arrays import Ints, Observation
from aoi_env._util.errors import InputError, brief
from aoi_env.envs.spaces import FIELDS, PRESENT, unpadded
from policies.following import Sight, look_at_row
from policies.learned import network
from policies.learned.agent import Agent
from policies.rule import Seen, fields_in


class AgentInputs(NamedTuple):
    """Free of the time unit and of the number of sources."""

    sources: Ints  # the shortlist, with the index's choice first
    per_source: dict[str, Observation]  # a value for each of those
    overall: dict[str, float]


def agent_inputs(agent: Any, observation: Any, state: Any = None) -> AgentInputs:
    """The features that `ppo`, `dqn` or `network-ppo` decides by, for one observation.

    Args:
        agent: One of those, from `policies.make`.
        observation: Of `Network-v0`; or for `ppo` and `dqn`, of `Polling-v0`.
        state: From its last `predict`. It matters where nothing enforces a duty cycle.

    Returns:
        A named tuple of `sources`, the shortlist with the index's choice first; `per_source`, a
        value for each of those by feature; and `overall`, the system's features by name.

    Raises:
        InputError: For another policy, or an observation that does not fit.
    """
    if not isinstance(agent, Agent):
        raise InputError(f"agent must be a ppo, dqn or network-ppo policy, not {brief(agent)}")
    inputs = agent.inputs
    rule = network.rule_of(agent.system, inputs, agent.weights)
    size = len(agent.system)
    is_view = isinstance(observation, Mapping)
    if is_view and PRESENT in observation:
        observation = unpadded(observation, size)
    observed = fields_in(observation)
    if observed[0].shape != (size,) or (rule.reads_history and not is_view):
        raise InputError(f"give one observation of {size} sources; for network-ppo, of Network-v0")
    sight = Sight(rule, agent.system, agent.age_scale)
    by_name = dict(zip(FIELDS, np.stack(observed)[:, None], strict=False))
    row = sight.rows_of(observation, by_name)
    memory = agent._memory(1, state, None)
    listed = np.zeros(inputs.shortlist)
    rows = np.zeros(network.width_of(type(inputs)), np.float32)
    scratch = np.empty(rule.scratch_size)
    _describer(inputs.describe)(
        look_at_row.address,
        sight.address,
        address_of(row),
        sight.seen,
        linked(rule.tables[0]),
        memory[0],
        scratch,
        listed,
        rows,
    )

    each, overall = np.split(rows, [inputs.shortlist * len(inputs.per_source)])
    columns = each.reshape(inputs.shortlist, -1)[:size].T
    return AgentInputs(
        listed[:size].astype(np.int64),
        dict(zip(inputs.per_source, columns, strict=True)),
        dict(zip(inputs.overall, overall.tolist(), strict=True)),
    )


@specialise
def _describer(describe: Any) -> Any:
    @kernel
    def describe_row(
        look: int,
        sight: int,
        row: int,
        seen: Seen,
        tables: Any,
        memory: Any,
        scratch: Any,
        listed: Any,
        rows: Any,
    ) -> None:
        call(look, sight, row)
        describe(seen, tables, memory, scratch, listed, rows)

    return describe_row
