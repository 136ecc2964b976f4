"""An index policy as a C scheduler. Its numbers are those of the Python rule."""

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.features.credit import ROUNDING
from aoi_env.files.units import SECONDS
from aoi_env.model.links import idle_slot
from aoi_env.model.schedules import Patterns
from evaluation.output.c_text import filled, listed, sealed, source_names
from evaluation.simulation.design import Design
from policies.indices.adaptive import formulas
from policies.indices.adaptive.tables import BY_AGE, BY_INDEX
from policies.protocol.argmax_simd import TIE
from policies.protocol.index import QuadraticIndexPolicy

_SHARED = """LONGER NEGLECT PROBE UNLIKELY THETA PROBE_BY_LENGTH PROBE_BY_HOLDING
    DUTY_KEPT SURPRISE JITTER"""
_CONSTANTS = {name.lower(): getattr(formulas, name) for name in _SHARED.split()}
_OVERDUE = 8  # times a source's interval and a long poll, after which a report counts as missed


def index_header(design: Design, prefix: str) -> str:
    policy, assumed = design.policy, design.system.told
    long_poll = assumed.slots + 2 * np.sqrt(assumed.variances) + assumed.column("timeout")
    columns: dict[str, Floats] = {
        "scale": policy.age_scale,
        "longest_poll": _OVERDUE * (policy.age_scale + long_poll),
        "airtime": assumed.means,
        "duty_cycle": assumed.column("duty_cycle"),
        "max_credit": assumed.column("max_credit", -1.0),
    }
    if isinstance(policy, QuadraticIndexPolicy):
        columns |= zip(("square", "linear", "constant"), policy.coefficients, strict=True)
        body, kept = filled("quadratic_index", prefix), ""
    else:
        sources, tuned, patterns, order = policy.rule.tables
        columns |= {name: sources[name] for name in sources.dtype.names}
        constants = {key: repr(float(v)) for key, v in (_CONSTANTS | tuned._asdict()).items()}
        threshold = float(tuned.idle_below * tuned.level)
        lowest = "-DBL_MAX / 16" if tuned.has_budgets else "-INFINITY"  # above any backed off
        constants["threshold"] = repr(threshold) if np.isfinite(threshold) else lowest
        constants |= _plainer_rule(patterns, order, prefix)
        body, kept = (
            filled("adaptive_index", prefix, **constants),
            filled("adaptive_memory", prefix),
        )
    rows = np.column_stack(list(columns.values())).tolist()
    header = filled(
        "scheduler",
        prefix,
        aoi=f"{design.result.aoi.mean:.4g}",
        unit=design.system.unit or "the system's unit",
        sources=len(design.system),
        idle_time=idle_slot(design.system),
        poll_time=float(design.system.poll_time),
        columns=";\n    double ".join(columns),
        rows=",\n".join(f"    {{{', '.join(map(repr, row))}}}" for row in rows),
        index=body,
        memory=kept,
        millisecond=_millisecond(design.system.unit),
        servers=design.system.servers,
        rounding=ROUNDING,
        tie=TIE,
        names=source_names(design.system, prefix),
    )
    return sealed(header)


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
    dead = filled("index_dead", prefix, impossible=repr(formulas.IMPOSSIBLE))
    return {"plainer_rule": dead + rule, "by_plainer_rule": f"\n    n = {call};"}


def _pattern(patterns: Patterns, prefix: str) -> str:
    return filled(
        "index_pattern",
        prefix,
        bits=next(bits for bits in (8, 16, 32) if patterns.polls.max() < 2**bits),
        length=len(patterns.polls),
        slots=listed(patterns.polls.tolist()),
        starts=", ".join(map(str, patterns.starts)),
    )
