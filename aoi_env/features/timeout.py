"""A failed poll lasts its timeout, in place of a service time."""

from aoi_env._support.compiled import inlined
from aoi_env.features.core import CoreFeature, Numbers
from aoi_env.features.state import Model, Outcome, State, lasting
from aoi_env.model.system import System


def _pack(system: System, numbers: Numbers) -> dict[str, list[float]]:
    """A replayed failure brings its own duration."""
    pairs = zip(system.sources, system.column("timeout").tolist(), strict=True)
    return {"timeout": [0.0 if source.replays_losses else timeout for source, timeout in pairs]}


@inlined
def _wait_it_out(model: Model, state: State, outcome: Outcome) -> Outcome:
    timeout = model.sources[outcome.source].timeout
    if timeout > 0 and not outcome.delivered:
        return lasting(outcome, state.path.poll_time + timeout)
    return outcome


TIMEOUT = CoreFeature("timeout", parameters=(("timeout", "f8"),), pack=_pack, settle=_wait_it_out)
