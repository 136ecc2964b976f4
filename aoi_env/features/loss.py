"""Each update is lost with its source's own chance, independently."""

from aoi_env._support.compiled import inlined
from aoi_env._support.streams import uniform
from aoi_env.features.core import CoreFeature, Numbers
from aoi_env.features.state import Model, Outcome, State, failed
from aoi_env.model.system import System


def _pack(system: System, numbers: Numbers) -> dict[str, list[float]]:
    """A replay brings its own slow replies, and as a rule its own losses."""
    pairs = zip(system.sources, system.loss.tolist(), strict=True)
    return {"loss": [0.0 if s.replays_losses else s.loss if s.replays else p for s, p in pairs]}


@inlined
def _draw_loss(model: Model, state: State, outcome: Outcome) -> Outcome:
    loss = model.sources[outcome.source].loss
    if loss > 0 and uniform(state.streams, outcome.source) < loss:
        return failed(outcome)
    return outcome


LOSS = CoreFeature("loss", parameters=(("loss", "f8"),), pack=_pack, deliver=_draw_loss)
