"""What a scheduler's state file holds, as JSON, and the checks on each value in it.

Instants are seconds on the file's own time line, which begins with the first run and goes on over
restarts. So a source's record stays true for as long as the program leaves that source out.
"""

import json
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from aoi_env._support import checks
from aoi_env._support.errors import InputError, brief, located
from aoi_env._support.limits import MAX_SCOV
from policies.live.estimates import LEAST_TIME

FORMAT = 1
MARK = "scheduler_state"  # the key that tells this file from any other
HEAD = f'{{"format": {FORMAT}, "{MARK}": '
LONGEST_LIMIT = 366 * 86400.0  # seconds
LONGEST_POLL = 86400.0
LONGEST_GAP = 300.0  # between two writes, while polls begin
_MOST = 1e12  # of any count, and of any time

Record = dict[str, Any]


class Key(NamedTuple):
    """A source's name as the file has it. `type` is empty for text and for integers."""

    name: str | int
    type: str


def key_of(name: Any) -> Key | None:
    """`None` for a name that shows only its address, by which no later run would know it."""
    if isinstance(name, str):
        return Key(name, "")
    if isinstance(name, numbers.Integral):
        return Key(int(name), "")
    text = str(name)
    return None if " at 0x" in text else Key(text, type(name).__name__)


def to_text(state: Record) -> str:
    """JSON with a line for each source."""
    head = json.dumps({key: value for key, value in state.items() if key != "sources"})
    sources = ",\n".join(map(json.dumps, state["sources"]))
    return f'{HEAD}{head.removesuffix("}")}, "sources": [\n{sources}\n]}}}}\n'


def checked(data: Any) -> Record:
    """The state in a file's JSON. An `InputError` names the first value that cannot be right."""
    state = _shaped({"format": partial(checks.whole, least=1), MARK: _of_type(dict)}, data)[MARK]
    now = _shaped({"time": _AMOUNT}, state)["time"]
    found = _shaped(_state_shape(now), state)
    shape = _source_shape(now)
    for index, source in enumerate(found["sources"]):
        with located(f"source {index + 1}"):
            found["sources"][index] = _shaped(shape, source)
            _check_the_order_of_polls(source["learned"])
    return found


def _check_the_order_of_polls(learned: Record | None) -> None:
    if not learned or not learned["failures"]:
        return
    if not learned["heard"] <= learned["first_failure"] <= learned["polled"]:
        raise InputError("first_failure must lie between heard and polled")


class _OrNull(NamedTuple):
    shape: Any


def _shaped(shape: dict[str, Any], data: Any) -> Record:
    """A shape gives for each key a check, or a further shape."""
    if not isinstance(data, dict):
        raise InputError(f"{brief(data)} is not an object")
    found: Record = {}
    for key, inner in shape.items():
        if key not in data:
            raise InputError(f"{key} is missing")
        found[key] = _value(inner, key, data[key])
    return found


def _value(shape: Any, key: str, value: Any) -> Any:
    if isinstance(shape, _OrNull):
        return None if value is None else _value(shape.shape, key, value)
    if isinstance(shape, dict):
        with located(key):
            return _shaped(shape, value)
    return shape(key, value)


def _between(least: float, most: float) -> Callable[[str, Any], float]:
    def check(key: str, value: Any) -> float:
        number = checks.finite(key, value)
        if not least <= number <= most:
            raise InputError(f"{key} must lie between {least:g} and {most:g}, not {number:g}")
        return number

    return check


def _of_type(*types: type) -> Callable[[str, Any], Any]:
    def check(key: str, value: Any) -> Any:
        if type(value) not in types:
            raise InputError(f"{key} cannot be {brief(value)}")
        return value

    return check


def _duration(key: str, value: Any) -> Record:
    found: Record = _value(_DURATION, key, value)
    if found["variance"] > MAX_SCOV * max(found["mean"], LEAST_TIME) ** 2:
        raise InputError(f"the variance of {key} is too large for its mean")
    return found


def _losses(key: str, value: Any) -> Record:
    found: Record = _value({"polls": _AMOUNT, "losses": _AMOUNT}, key, value)
    if found["losses"] > found["polls"]:
        raise InputError(f"{key} has more losses than polls")
    return found


def _outages(key: str, value: Any) -> Record:
    found: Record = _value({"count": _AMOUNT, "down": _AMOUNT, "watched": _AMOUNT}, key, value)
    if found["down"] > min(found["watched"], found["count"] * _MOST):
        raise InputError(f"{key} has more time down than its other values allow")
    return found


_AMOUNT = _between(0.0, _MOST)
_COUNT = partial(checks.whole, least=0, most=int(_MOST))
_FLAG = _of_type(bool)
_NUMBER = _OrNull(checks.finite)
_DURATION = {
    "count": partial(checks.whole, least=1, most=int(_MOST)),
    "mean": _between(LEAST_TIME / 2, LONGEST_POLL),
    "variance": _AMOUNT,
    "log_mean": _between(-100.0, 100.0),
    "log_variance": _between(0.0, 1e4),
}
TOLD = {  # the keys that an estimate began from
    "mean": _NUMBER,
    "scov": _NUMBER,
    "timeout": _NUMBER,
    "loss": _NUMBER,
    "outage_share": _NUMBER,
    "outage_time": _NUMBER,
    "arrival_interval": _NUMBER,
    "arrivals": _of_type(str),
    "deadline": _NUMBER,
    "max_late": _NUMBER,
}


def _state_shape(now: float) -> dict[str, Any]:
    return {
        "time": _AMOUNT,
        "next_write": _OrNull(_between(0.0, LONGEST_GAP)),  # null after a run that ended in order
        "clock": {"reading": checks.finite, "counts_from_boot": _FLAG, "wall": checks.finite},
        "started": _OrNull(_between(0.0, now)),
        "sources": _of_type(list),
    }


def _source_shape(now: float) -> dict[str, Any]:
    past = _between(-_MOST, now)
    learned = {
        "saved": past,
        "told": TOLD,
        "polls": _COUNT,
        "deliveries": _COUNT,
        "failures": _COUNT,
        "polled": past,
        "heard": past,
        "first_failure": past,
        "refuses": _FLAG,
        "is_woken": _FLAG,
        "was_cut_off": _FLAG,
        "reply": _OrNull(_duration),
        "failure": _OrNull(_duration),
        "loss": {"pooled": _between(0.0, 2.0), "recent": _losses, "lasting": _losses},
        "outages": _outages,
        "sampling": _OrNull({"interval": _between(1e-30, _MOST), "is_periodic": _FLAG}),
        "urgency": _between(0.0, 100.0),
        "balance": _between(-LONGEST_POLL, LONGEST_POLL),
        "credit": _OrNull(_between(-LONGEST_POLL, LONGEST_LIMIT)),
    }
    return {
        "name": _of_type(str, int),
        "type": _of_type(str),
        "started": _OrNull(past),
        "min_interval": _between(0.0, LONGEST_LIMIT),
        "retry_at": _between(0.0, now + LONGEST_LIMIT),
        "learned": _OrNull(learned),
    }
