"""Reads a schedule back from what `aoi design` wrote, in any of its formats."""

import csv
import io
import json
import logging
import re
from pathlib import Path
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, located
from aoi_env.files import disk
from aoi_env.files.decoding import decode
from aoi_env.model.schedules import IDLE
from aoi_env.model.system import System
from evaluation.output.design_text import CUT_SHORT
from evaluation.simulation.comparison import FORMAT
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

log = logging.getLogger(__name__)

Schedule = dict[str, Any]  # "pattern", a list for each server, or "probabilities"; and any "names"
_NOT_OURS = "it is not a schedule as aoi design writes one; give its JSON, CSV, C header or text"
_AN_INDEX = "it holds an index, and no schedule; simulate that with aoi compare"


def read_schedule(path: Path, system: System) -> CyclicPolicy | ProbabilisticPolicy:
    content = disk.read_bytes(path)
    with located(str(path)):
        text = decode(content, str(path), None, "another encoding").open().read()
        try:
            schedule = _by_name(_parsed(text), system)
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError, csv.Error):
            raise InputError(_NOT_OURS) from None
        if "pattern" in schedule:
            return CyclicPolicy(system, schedule["pattern"])
        return ProbabilisticPolicy(system, schedule["probabilities"])


def _parsed(text: str) -> Schedule:
    if text.lstrip().startswith("{"):
        return _from_json(json.loads(text))
    if "_SOURCE_COUNT" in text and "#define" in text:
        return _from_header(text)
    if found := re.search(r"^(Pattern of .*?|Probabilities|An index): (.*(?:\n  .+)*)", text, re.M):
        return _from_text(found[1], " ".join(found[2].split()))
    return _from_csv(text)


def _from_json(data: Any) -> Schedule:
    checks.file_format(data, FORMAT)
    names = {"names": dict(enumerate(s["name"] for s in data.get("system", {}).get("sources", [])))}
    if "probabilities" in data:
        return {"probabilities": data["probabilities"], **names}
    if "pattern" not in data and "policy" in data:
        raise InputError(_AN_INDEX)
    is_nested = isinstance(data["pattern"][0], list)
    return {"pattern": data["pattern"] if is_nested else [data["pattern"]], **names}


def _from_header(text: str) -> Schedule:
    def numbers(name: str) -> list[int]:
        found = re.search(rf"static const \w+ \w+_{name}\[.*?\] = \{{([^}}]*)\}}", text)
        return [int(word) for word in found[1].replace(",", " ").split()] if found else []

    if not (slots := numbers("pattern")):
        raise InputError(_AN_INDEX)
    literals = re.findall(r'^ +"(.*)",?$', text, re.M)
    names = [s.encode().decode("unicode_escape").encode("latin-1").decode() for s in literals]
    idle = re.search(r"#define \w+_IDLE (\d+)", text)
    order = [IDLE if idle and n == int(idle[1]) else n for n in slots]
    starts = numbers("starts") or [0, len(order)]
    patterns = [order[starts[k] : starts[k + 1]] for k in range(len(starts) - 1)]
    return {"pattern": patterns, "names": dict(enumerate(names))}


def _from_text(title: str, listed: str) -> Schedule:
    if title == "An index":
        raise InputError(_AN_INDEX)
    if CUT_SHORT in listed:
        raise InputError("its schedule is cut short; write it again as JSON or CSV")
    if title == "Probabilities":
        log.warning("text has the probabilities to four digits only; JSON and CSV have them whole")
        chances = [float(word) for word in listed.split()]
        return {"probabilities": [chance / sum(chances) for chance in chances]}
    listed = re.sub(rf"{IDLE}×(\d{{1,7}})", lambda run: f"{IDLE} " * int(run[1]), listed)
    return {"pattern": [list(map(_slot, part.split())) for part in listed.split("/")]}


def _from_csv(text: str) -> Schedule:
    lines = [
        line for line in text.splitlines() if line.strip() and not line.startswith(("#", "sep="))
    ]
    delimiter = max(",;\t", key=lines[0].count)
    head, *cells = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter)
    keys = [key.strip().lower() for key in head]
    if "source" not in keys:
        raise InputError(_NOT_OURS)
    rows = [dict(zip(keys, map(str.strip, row), strict=False)) for row in cells if any(row)]
    names = {_slot(row["source"]): row.get("name", "") for row in rows}
    if "probability" in keys:
        rows.sort(key=lambda row: int(row["source"]))
        return {
            "probabilities": [float(r["probability"].replace(",", ".")) for r in rows],
            "names": names,
        }
    patterns: dict[int, list[Any]] = {}
    for row in sorted(rows, key=lambda row: (int(row.get("server", 0)), int(row["position"]))):
        patterns.setdefault(int(row.get("server", 0)), []).append(_slot(row["source"]))
    return {"pattern": list(patterns.values()), "names": names}


def _slot(word: str) -> int | str:
    return IDLE if word.lower() == IDLE else int(word)


def _by_name(schedule: Schedule, system: System) -> Schedule:
    """The system may list the same sources in another order."""
    names = {n: name for n, name in schedule.get("names", {}).items() if n != IDLE and name}
    places = {f"'{name}": n for n, name in enumerate(system.names)}  # as CSV guards a formula
    places |= {name: n for n, name in enumerate(system.names)}
    if not all(name in places for name in names.values()):
        log.warning("the schedule is for sources of other names, and is matched by position")
        return schedule
    moved = {n: places[name] for n, name in names.items()}
    if "pattern" in schedule:
        return {"pattern": [[moved.get(n, n) for n in own] for own in schedule["pattern"]]}
    chances = sorted((moved.get(n, n), p) for n, p in enumerate(schedule["probabilities"]))
    return {"probabilities": [chance for _, chance in chances]}
