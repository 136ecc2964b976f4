"""`agent_inputs`: what one of our agents makes of an observation, by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.compiled import kernel
from aoi_env._jit.intrinsics import pointer_to
from aoi_env._util.arrays import Ints, Observation
from aoi_env._util.errors import InputError, brief
from aoi_env.envs.spaces import FIELDS, PRESENT, unpadded
from policies.learned import age_inputs, network_inputs
from policies.learned.agent import Agent
from policies.learned.network_agent import NetworkAgent
from policies.rule import Rows, RuleInput, fields_in, load_row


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
    if not isinstance(agent, Agent | NetworkAgent):
        raise InputError(f"agent must be a ppo, dqn or network-ppo policy, not {brief(agent)}")
    size, is_view = len(agent.system), isinstance(observation, Mapping)
    if is_view and PRESENT in observation:
        observation = unpadded(observation, size)
    observed = fields_in(observation)
    if observed[0].shape != (size,) or not (is_view or isinstance(agent, Agent)):
        raise InputError(f"give one observation of {size} sources; for network-ppo, of Network-v0")
    if isinstance(agent, Agent):
        rows = np.zeros(age_inputs.SHORTLIST * age_inputs.INPUTS, np.float32)
        listed = age_inputs.describe_rows(agent.rule.tables[0], observed[0][None], rows[None])[0]
        return _named(age_inputs, listed[:size], rows, {})
    given = RuleInput.blank(agent.rule, agent.system, agent.age_scale)
    by_name = dict(zip(FIELDS, np.stack(observed)[:, None], strict=True))
    row = Rows.of(agent.rule, agent.system, observation, by_name)
    balances = (agent.initial_memory(1, 0) if state is None else state[0])[0]
    listed, rows = np.zeros(network_inputs.SHORTLIST), np.zeros(network_inputs.WIDTH, np.float32)
    scratch = np.empty(size + network_inputs.SCRATCH)
    _describe_links(given, row, agent.tables, balances, scratch, listed, rows)
    overall = dict(
        zip(network_inputs.Overall._fields, rows[-network_inputs.OVERALL :].tolist(), strict=True)
    )
    return _named(network_inputs, listed[:size], rows, overall)


def _named(module: Any, listed: Any, rows: Observation, overall: dict[str, float]) -> AgentInputs:
    names = *module.Changing._fields, *module.Fixed._fields
    columns = rows[: len(listed) * len(names)].reshape(len(listed), -1).T
    return AgentInputs(listed.astype(np.int64), dict(zip(names, columns, strict=True)), overall)


@kernel
def _describe_links(
    given: RuleInput, row: Rows, tables: Any, balances: Any, scratch: Any, listed: Any, rows: Any
) -> None:
    load_row(given, row, 0)
    network_inputs.describe(
        pointer_to(given.seen), pointer_to(tables), balances, scratch, listed, rows
    )
