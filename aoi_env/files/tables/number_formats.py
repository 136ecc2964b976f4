"""A workbook's number as text: with the unit that its format shows, and all its digits."""

import datetime
import functools
import re
from typing import NamedTuple

from aoi_env.files.tables.headings import unit_of

_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[(?![hms]+\])[^\]]*\]', re.IGNORECASE)
_THOUSANDS = re.compile(r"[0#?](,+)(?![0#?,])")
_DAY = 86_400


class _Format(NamedTuple):
    kind: str  # "number", "date", "time" or "elapsed"
    factor: float = 1.0
    unit: str = ""


@functools.lru_cache(maxsize=1024)
def _parsed(code: str) -> _Format:
    positive = re.match(r'(?:"[^"]*"|\\.|[^;])*', code)[0]  # type: ignore[index]
    literal = "".join(quoted or escaped for quoted, escaped in _LITERAL.findall(positive))
    bare = _LITERAL.sub("", positive).lower().replace("general", "0")
    if re.search(r"\[[hms]+\]", bare):
        return _Format("elapsed")
    unquoted = re.fullmatch(r"[0#?,. ]*[0#?][,. ]*([a-zµμ]+)", bare)
    if not (unquoted and unit_of(unquoted[1])):
        if re.search("[dy]", bare):
            return _Format("date")
        if re.search("[hms]", bare):
            return _Format("time")
    if "%" in bare:
        return _Format("number", 100.0, "%")
    scale = _THOUSANDS.search(bare)
    unit = unit_of(unquoted[1] if unquoted else literal.strip(" ()[]."))
    # With no unit, a scale goes with a prefix such as k, and the stored number is the true one.
    return _Format("number", 1e-3 ** len(scale[1]) if scale and unit else 1.0, unit or "")


def shown(value: float, code: str, epoch: datetime.datetime) -> str:
    kind, factor, unit = _parsed(code)
    if kind != "number" and 0 <= value < 2e6:
        delta = datetime.timedelta(seconds=round(value * _DAY, 6))
        if kind == "elapsed":
            return str(delta) if delta.days else f"0 days {delta}"
        return str(epoch + delta) if kind == "date" or delta.days else str(delta)
    text = repr(value if factor == 1 else float(f"{factor * value:.15g}"))
    # A fourth decimal keeps a stored number from ever reading as thousands.
    return (f"{text}0" if text[-4:-3] == "." and "e" not in text else text) + unit
