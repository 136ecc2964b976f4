"""Reads back what `aoi design` wrote, in any of its formats."""

import itertools
import json
import logging
import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_env._util import checks
from aoi_env._util.errors import InputError, brief, located
from aoi_env.files import disk
from aoi_env.model.links import idle_slot
from aoi_env.model.schedules import IDLE
from aoi_env.model.system import System
from aoi_env.tables.cells import TableOptions
from aoi_env.tables.content import Text, decode
from aoi_env.tables.remarks import Remarks
from aoi_env.tables.table import Expected, Table
from evaluation.field.design import CUT_SHORT
from evaluation.simulation.comparison import FORMAT
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

log = logging.getLogger(__name__)

Schedule = dict[str, Any]  # "pattern", a list for each server, or "probabilities"; and more
_COLUMNS = "position", "source", "name", "server", "probability", "idletime"
_NOT_OURS = "it is not a schedule as aoi design writes one; give its JSON, CSV, C header or text"
_AN_INDEX = "it holds an index, and no schedule; simulate that with aoi compare"


def read_schedule(path: Path, system: System) -> CyclicPolicy | ProbabilisticPolicy:
    content = disk.read_bytes(path)
    with located(str(path)):
        text = decode(content, str(path), None, "another encoding")
        try:
            written = _parsed(text, str(path))
            schedule = _by_name(written, system)
            wait = written.get("idle_time")
            if wait and not math.isclose(wait, idle_slot(system)):
                log.warning(f"{path} waits for {wait:g}, and that replaces the system's idle_time")
                system = replace(system, idle_time=wait)
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise InputError(_NOT_OURS) from None
        if "pattern" in schedule:
            return CyclicPolicy(system, schedule["pattern"])
        return ProbabilisticPolicy(system, schedule["probabilities"])


def _parsed(content: Text, file: str) -> Schedule:
    text = content.read()
    if text.lstrip().startswith("{"):
        return _from_json(json.loads(text))
    if "_SOURCE_COUNT" in text and "#define" in text:
        return _from_header(text)
    if found := re.search(r"^(Pattern of .*?|Probabilities|An index): (.*(?:\n  .+)*)", text, re.M):
        return _from_text(found[1], " ".join(found[2].split()))
    return _from_table(content, file)


def _from_json(data: Any) -> Schedule:
    checks.file_format(data, FORMAT)
    names = {"names": dict(enumerate(s["name"] for s in data.get("system", {}).get("sources", [])))}
    if "probabilities" in data:
        return {"probabilities": data["probabilities"], **names}
    if "pattern" not in data and "policy" in data:
        raise InputError(_AN_INDEX)
    is_nested = isinstance(data["pattern"][0], list)
    patterns = data["pattern"] if is_nested else [data["pattern"]]
    return {"pattern": patterns, "idle_time": data.get("idle_time"), **names}


def _from_header(text: str) -> Schedule:
    def numbers(name: str) -> list[int]:
        found = re.search(rf"static const \w+ \w+_{name}\[.*?\] = \{{([^}}]*)\}}", text)
        return [int(word) for word in found[1].replace(",", " ").split()] if found else []

    if not (slots := numbers("pattern")):
        raise InputError(_AN_INDEX)
    literals = re.findall(r'^ +"(.*)",?$', text, re.M)
    unescaped = (s.encode().decode("unicode_escape").encode("latin-1").decode() for s in literals)
    names = dict(enumerate(unescaped))
    idle = re.search(r"#define \w+_IDLE (\d+)", text)
    order = [IDLE if idle and n == int(idle[1]) else n for n in slots]
    starts = numbers("starts") or [0, len(order)]
    patterns = [order[start:end] for start, end in itertools.pairwise(starts)]
    wait = re.search(r"#define \w+_IDLE_TIME (\S+)", text) if IDLE in order else None
    return {"pattern": patterns, "names": names, "idle_time": wait and float(wait[1])}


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
    patterns = [[w if w == IDLE else int(w) for w in part.split()] for part in listed.split("/")]
    return {"pattern": patterns, "idle_time": float(title.partition(" idle for ")[2] or 0)}


def _from_table(text: Text, file: str) -> Schedule:
    expected = Expected(lambda heading: heading.key in _COLUMNS, lambda _: False)
    table = Table(text, Remarks(file), TableOptions(), expected)
    columns = {h.key: c for c, h in enumerate(table.headings) if h.key in _COLUMNS}
    if "source" not in columns or not columns.keys() & {"position", "probability"}:
        raise InputError(_NOT_OURS)
    numbers = table.number_reader(c for key, c in columns.items() if key != "name")

    def value(key: str, line: int, row: list[str]) -> Any:
        cell = row[columns[key]].strip()
        if key == "idletime" and not cell:
            return 0.0
        if key == "name" or (key == "source" and cell.lower() == IDLE):
            return cell if key == "name" else IDLE
        if (found := numbers.read(cell)) is None:
            raise InputError(f"{table.place(line, columns[key])}: {brief(cell)} is not a number")
        return found.value / 100 if found.unit == "%" else found.value

    rows = [{key: value(key, *row) for key in columns} for row in table.rows()]
    key = "source" if "probability" in columns else "position"
    servers: dict[float, list[Any]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: (row.get("server", 0), row[key])):
        if row[key] != len(slots := servers[row.get("server", 0)]):
            raise InputError(f"{key} {len(slots)} is missing, or another is there twice")
        slots.append(row.get("probability", row["source"]))
    names = {row["source"]: row.get("name", "") for row in rows}
    if key == "source":
        return {"probabilities": servers[0], "names": names}
    wait = max((row.get("idletime", 0.0) for row in rows), default=0.0)
    return {"pattern": list(servers.values()), "names": names, "idle_time": wait}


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
        return {"pattern": [[moved.get(n, n) for n in slots] for slots in schedule["pattern"]]}
    chances = sorted((moved.get(n, n), p) for n, p in enumerate(schedule["probabilities"]))
    return {"probabilities": [chance for _, chance in chances]}
