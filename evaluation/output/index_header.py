"""An index policy as a C scheduler. Its numbers are those of the Python rule."""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.features.credit import ROUNDING
from aoi_env.model.links import Links, idle_slot
from aoi_env.model.schedules import Patterns
from aoi_env.model.system import System
from aoi_env.tables.units import SECONDS
from evaluation.output.c_text import filled, listed, sealed, source_names
from policies.indices.adaptive import formulas
from policies.indices.adaptive.tables import BY_AGE, BY_INDEX, IndexTables
from policies.live import device, estimates, losses, outages, plan
from policies.protocol.argmax_simd import TIE
from policies.protocol.index import QuadraticIndexPolicy
from policies.protocol.policy import Policy

# The parts of `adaptive-index`, each of which calls only those before it.
_PARTS = "silence", "times", "losses", "outages", "waking", "plan", "learning", "index"
_CONSTANTS = {
    **{name.lower(): getattr(formulas, name) for name in dir(formulas) if name.isupper()},
    "evidence": losses.EVIDENCE,
    "evidence_against_model": 2 * losses.EVIDENCE,
    "recent_polls": losses.RECENT,
    "lasting_polls": losses.LASTING,
    "least_rate": losses.LEAST_RATE,
    "most_loss": losses.MOST_LOSS,
    "pooling_rounds": losses.POOLING_ROUNDS,
    "least_run": outages.LEAST_RUN,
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
        index = _adaptive(policy.rule.tables, assumed, system.unit, prefix)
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
    header = filled(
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
    return sealed(header)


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
