"""A schedule or an index as a file for a base station: a C header, or CSV."""

import itertools
import re
import textwrap
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError, brief
from aoi_env.features.credit import ROUNDING
from aoi_env.model.links import Links, idle_slot
from aoi_env.model.schedules import IDLE, Patterns
from aoi_env.model.system import System
from aoi_env.tables.units import SECONDS
from evaluation.field.design import Design
from evaluation.output.tables import csv_text
from policies.argmax import TIE
from policies.indices import formulas
from policies.indices.adaptive import AdaptiveIndex
from policies.indices.index import QuadraticIndexPolicy
from policies.indices.tables import BY_AGE, BY_INDEX, IndexTables
from policies.live import device, dispatcher, estimates, plan
from policies.policy import Policy
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

_PLAIN = re.compile(rb"[A-Za-z0-9 _.,:+=-]")


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(f"--prefix must be a C identifier, such as uplink, not {brief(prefix)}")


def filled(template: str, prefix: str, **values: object) -> str:
    text = (Path(__file__).parent / "c" / f"{template}.h.in").read_text("utf-8")
    return Template(text).substitute(name=prefix, NAME=prefix.upper(), **values)


def listed(numbers: list[int]) -> str:
    """As the lines of an array."""
    lines = (numbers[start : start + 16] for start in range(0, len(numbers), 16))
    return ",\n".join("    " + ", ".join(map(str, line)) for line in lines)


def source_names(system: System, prefix: str) -> str:
    """Names go into escaped string literals only: a comment can be closed from inside."""
    literals = ",\n".join(map(_c_string, system.names))
    return filled("source_names", prefix, names=textwrap.indent(literals, " " * 8))


def _c_string(text: str) -> str:
    """Octal escapes have a fixed length, and leave no quote, trigraph or backslash."""
    spelled = (chr(b) if _PLAIN.match(bytes([b])) else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(spelled)}"'


# An index policy as a C scheduler. Its numbers are those of the Python rule.

# The parts of `adaptive-index`, each of which calls only those before it.
_PARTS = "silence", "times", "losses", "outages", "waking", "plan", "learning", "index"
_CONSTANTS = {
    **{name.lower(): getattr(formulas, name) for name in dir(formulas) if name.isupper()},
    "evidence": estimates.EVIDENCE,
    "evidence_against_model": 2 * estimates.EVIDENCE,
    "recent_polls": estimates.RECENT,
    "lasting_polls": estimates.LASTING,
    "least_rate": estimates.LEAST_RATE,
    "most_loss": estimates.MOST_LOSS,
    "pooling_rounds": estimates.POOLING_ROUNDS,
    "least_run": dispatcher.LEAST_RUN,
    "live_probe_spacing": plan.PROBE_SPACING,
    "most_probing": plan.MOST_PROBING,
    "most_growth": estimates.MOST_GROWTH,
    "outage_memory": estimates.OUTAGE_MEMORY,
    "least_outage": estimates.LEAST_OUTAGE,
    "most_outage": estimates.MOST_OUTAGE,
    "reply_memory": 50.0,  # replies
    "tolerance": 0.1,  # the share by which a mean time may be off, and the model still stand
}
_OVERDUE = 8  # times a source's interval and a long poll, after which a report counts as missed
_QUICK_FAILURE = 4  # replies, where neither a timeout nor the unit is known
_LEAST_IMPORTANCE = 1e-6  # of the highest weight, so that every source has an interval


class _Index(NamedTuple):
    """What an index adds to the scheduler: columns for its table of sources, and C text."""

    columns: dict[str, Floats]
    functions: str
    types: str = ""
    memory: str = ""


def index_header(system: System, policy: Policy, aoi: float, prefix: str) -> str:
    """The text of the header. `aoi` is the policy's simulated AoI, for its first line."""
    assumed = system.told
    if isinstance(policy, QuadraticIndexPolicy):
        index = _quadratic(policy, prefix)
    else:
        assert isinstance(policy, AdaptiveIndex)
        index = _adaptive(policy.tables, assumed, system.unit, prefix)
    long_poll = assumed.slots + 2 * np.sqrt(assumed.variances) + assumed.column("timeout")
    columns: dict[str, Floats] = {
        "scale": policy.age_scale,
        "longest_poll": _OVERDUE * (policy.age_scale + long_poll),
        "airtime": assumed.means,
        "duty_cycle": assumed.column("duty_cycle"),
        "max_credit": assumed.column("max_credit", -1.0),
        **index.columns,
    }
    rows = np.column_stack(list(columns.values())).tolist()
    return filled(
        "scheduler",
        prefix,
        aoi=f"{aoi:.4g}",
        unit=system.unit or "the system's unit",
        sources=len(system),
        idle_time=idle_slot(system),
        poll_time=float(system.poll_time),
        columns=";\n    double ".join(columns),
        rows=",\n".join(f"    {{{', '.join(map(repr, row))}}}" for row in rows),
        index=index.functions,
        types=index.types,
        memory=index.memory,
        millisecond=_millisecond(system.unit),
        servers=system.servers,
        rounding=ROUNDING,
        tie=TIE,
        names=source_names(system, prefix),
    )


def _quadratic(policy: QuadraticIndexPolicy, prefix: str) -> _Index:
    columns = dict(zip(("square", "linear", "constant"), policy.coefficients, strict=True))
    return _Index(columns, filled("quadratic_index", prefix))


def _adaptive(tables: IndexTables, assumed: System, unit: str | None, prefix: str) -> _Index:
    sources, tuned, patterns, order = tables
    columns = {name: sources[name] for name in sources.dtype.names or ()}
    # A share is a weight times the jam, and the scheduler learns the second.
    jam = float(columns.pop("share").sum() / assumed.weights.sum())
    columns["importance"] = np.maximum(assumed.weights, _LEAST_IMPORTANCE * assumed.weights.max())
    columns["quick_failure"] = _quick_failures(assumed, unit)
    constants = filled(
        "adaptive_constants",
        prefix,
        names=";\n    double ".join(tuned._fields),
        values=",\n    ".join(map(_literal, tuned)),
    )
    values = _CONSTANTS | _plainer_rule(patterns, order, prefix) | {"jam": jam}
    parts = [filled(f"adaptive_{part}", prefix, **values) for part in _PARTS]
    types = filled("adaptive_types", prefix, max_backoff=_max_backoff(unit))
    return _Index(columns, "\n".join([constants, *parts]), types, filled("adaptive_memory", prefix))


def _literal(number: float) -> str:
    return repr(float(number)).replace("inf", "INFINITY")


def _quick_failures(assumed: System, unit: str | None) -> Floats:
    """For each source, the time within which a failure is a refusal, and not a timeout."""
    timeout = Links.of(assumed).timeout
    otherwise = _QUICK_FAILURE * assumed.means
    if unit in SECONDS:
        otherwise = np.full(len(assumed), device.SLOW_REFUSAL / SECONDS[str(unit)])
    return assumed.poll_time + np.where(timeout > 0, timeout / 2, otherwise)


def _max_backoff(unit: str | None) -> str:
    if unit in SECONDS:
        return repr(plan.MAX_BACKOFF / SECONDS[str(unit)])
    return "INFINITY /* the system names no unit */"


def _millisecond(unit: str | None) -> str:
    if unit in SECONDS:
        return repr(SECONDS["ms"] / SECONDS[str(unit)])
    return "1.0 /* the system names no unit: define this first, unless its times are in ms */"


def _plainer_rule(patterns: Patterns, order: int, prefix: str) -> dict[str, str]:
    """The definition of any rule that did better than the index, and the line that calls it."""
    if order != BY_INDEX:
        since = "born" if order == BY_AGE else "polled_at"
        rule = filled("index_order", prefix, since=since, tie=TIE)
        call = f"{prefix}_longest_waiting(s, n, now)"
    elif len(patterns.polls):
        rule = _pattern(patterns, prefix)
        call = f"{prefix}_by_pattern(s, n, now)"
    else:
        return {"plainer_rule": "", "by_plainer_rule": ""}
    takeover = filled("index_takeover", prefix)
    return {"plainer_rule": takeover + rule, "by_plainer_rule": f"\n    n = {call};"}


def _pattern(patterns: Patterns, prefix: str) -> str:
    return filled(
        "index_pattern",
        prefix,
        bits=next(bits for bits in (8, 16, 32) if patterns.polls.max() < 2**bits),
        length=len(patterns.polls),
        slots=listed(patterns.polls.tolist()),
        starts=", ".join(map(str, patterns.starts)),
    )


# A fixed schedule as a C header, or as CSV.

_LARGEST_AVR_ARRAY = 32_767  # bytes


def c_header(design: Design, prefix: str) -> str:
    if isinstance(design.policy, ProbabilisticPolicy):
        raise InputError(
            f"a C header holds a pattern or an index, and {design.name} has neither; use annealed"
        )
    if not isinstance(design.policy, CyclicPolicy):
        return index_header(design.system, design.policy, design.result.aoi.mean, prefix)
    if len(design.policy.patterns) != design.system.servers:
        raise InputError(f"{design.name} has no pattern for each server; use annealed")
    size = len(design.system)
    upper = prefix.upper()
    patterns = design.policy.patterns
    slots = [size if n == IDLE else n for pattern in patterns for n in pattern]
    more = ""
    is_shared = len(patterns) > 1
    if design.policy.idles or is_shared:
        more += f"\n#define {upper}_IDLE {size}u /* wait for {upper}_IDLE_TIME */"
        more += f"\n#define {upper}_IDLE_TIME {idle_slot(design.system)}"
        more += f"\n#define {upper}_SERVER_COUNT {len(patterns)}u"
    starts = ", ".join(map(str, itertools.accumulate(map(len, patterns), initial=0)))
    aoi = design.result.aoi
    unit = f" {design.system.unit}" if design.system.unit else ""
    bits = next(bits for bits in (8, 16, 32) if size + bool(more) <= 2**bits)
    array = listed(slots)
    reader = f"#define {upper}_SLOT(k) {prefix}_pattern[k]\n"
    if len(slots) * bits // 8 <= _LARGEST_AVR_ARRAY:
        reader = filled("from_flash", prefix, pattern=array, width="byte" if bits == 8 else "word")
    return filled(
        "pattern",
        prefix,
        aoi=f"{design.value(aoi):.7g}{unit}" + (" (simulated)" if design.is_simulated(aoi) else ""),
        server="server, " if is_shared else "",
        sources=size,
        length=len(slots),
        more=more,
        bits=bits,
        pattern=array,
        reader=reader,
        next=filled("next_for_server" if is_shared else "next_source", prefix, starts=starts),
        names=source_names(design.system, prefix),
    )


def schedule_csv(design: Design) -> str:
    names = design.system.names
    if isinstance(design.policy, CyclicPolicy):
        idles = design.policy.idles
        wait = idle_slot(design.system)
        return csv_text(
            {"position": position, "source": n, "name": "" if n == IDLE else names[n]}
            | ({"server": server} if design.system.servers > 1 else {})
            | ({"idle_time": wait if n == IDLE else None} if idles else {})
            for server, pattern in enumerate(design.policy.patterns)
            for position, n in enumerate(pattern)
        )
    if not isinstance(design.policy, ProbabilisticPolicy):
        raise InputError(
            f"{design.name} follows the ages, so it has no rows to list; use --format c"
        )
    chances = enumerate(design.policy.probabilities.tolist())
    return csv_text({"source": n, "name": names[n], "probability": p} for n, p in chances)
