"""A measured trace is taken in its order, from a place that the seed picks."""

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.compiled import inlined
from aoi_env._support.streams import next_word, upcoming_count
from aoi_env.features.feature import Feature, Numbers
from aoi_env.features.state import Model, Outcome, State, failed, served
from aoi_env.model.measured import Measured
from aoi_env.model.system import System


def _pack(system: System, numbers: Numbers) -> dict[str, Ints]:
    starts, stops, words = np.zeros((3, len(system)), np.int64)
    scripts: dict[tuple[int, bool], Floats] = {}
    for n, source in enumerate(system.sources):
        if source.replays and isinstance(source.service, Measured):
            key = id(source.service), source.replays_losses
            if key not in scripts:
                scripts[key] = _script(source.service, source.replays_losses)
            starts[n], stops[n] = numbers.place(key, scripts[key])
            words[n] = 2 if source.loss > 0 and not source.replays_losses else 1
    return {"script_start": starts, "script_length": stops - starts, "words_per_poll": words}


def _script(service: Measured, with_losses: bool) -> Floats:
    """A time for each poll. A loss is negative, and lasts the mean time."""
    if with_losses:
        return np.where(service.trace < 0, -service.mean, service.trace)
    return service.values


@inlined
def _pick_place(model: Model, state: State, n: int) -> None:
    """The script keeps pace with the source's stream, of which a drawn loss takes a word too."""
    source = model.sources[n]
    if source.script_length:
        polls = upcoming_count(state.streams, n) // np.uint64(source.words_per_poll)
        state.sources[n].place = polls % np.uint64(source.script_length)


@inlined
def _follow_script(model: Model, state: State, outcome: Outcome) -> Outcome:
    n = outcome.source
    source, own = model.sources[n], state.sources[n]
    if not source.script_length:
        return outcome
    time = model.numbers[source.script_start + own.place]
    own.place = (own.place + 1) % source.script_length
    next_word(state.streams, n)
    replayed = served(model, n, abs(time))
    return failed(replayed) if time < 0 else replayed


REPLAY = Feature(
    "replay",
    parameters=(("script_start", "i8"), ("script_length", "i8"), ("words_per_poll", "i8")),
    pack=_pack,
    state=(("place", "i8"),),
    start=_pick_place,
    serve=_follow_script,
)
