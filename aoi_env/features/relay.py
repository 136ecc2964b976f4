"""Each update is forwarded to a remote monitor, and the ages are scored there.

A fixed delay only shifts a source's curve in time and raises it. So an update is scored as it is
forwarded, with the delay added to its age: every time average is the monitor's, with no queue.
"""

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env._support.streams import uniform
from aoi_env.features.core import CoreFeature, Numbers
from aoi_env.features.state import Model, Outcome, State, failed, is_source, sampled_at
from aoi_env.model.system import System


def _pack(system: System, numbers: Numbers) -> dict[str, Floats]:
    return {key: system.column(key) for key in ("relay_loss", "relay_delay")}


@inlined
def _start(model: Model, state: State, n: int) -> None:
    state.scored[n] = state.born[n] - model.sources[n].relay_delay


@inlined
def _forward(model: Model, state: State, outcome: Outcome) -> Outcome:
    if not is_source(state, outcome.source):
        return outcome
    source = model.sources[outcome.source]
    # Drawn for a failed poll too, so that a source's k-th poll is the same under any policy.
    if source.relay_loss > 0 and uniform(state.streams, outcome.source) < source.relay_loss:
        return failed(outcome)
    return sampled_at(outcome, outcome.sampled - source.relay_delay)


@inlined
def _shift(model: Model, state: State, n: int) -> None:
    state.scored[n] -= state.path.clock


RELAY = CoreFeature(
    "relay",
    parameters=(("relay_loss", "f8"), ("relay_delay", "f8")),
    pack=_pack,
    start=_start,
    backdate=_start,
    shift=_shift,
    score=_forward,
)
