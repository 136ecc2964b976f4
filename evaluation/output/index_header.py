"""An index policy as a C scheduler. Its numbers are those of the Python rule."""

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.features.credit import ROUNDING
from aoi_env.model.links import idle_slot
from evaluation.output.c_text import filled, sealed, source_names
from evaluation.simulation.design import Design
from policies.indices.adaptive import index
from policies.indices.variance import THETA
from policies.protocol.argmax_simd import TIE
from policies.protocol.index import QuadraticIndexPolicy

_SHARED = "LONGER", "BACKED_OFF", "NEGLECT", "PROBE", "DUTY_KEPT", "SAVINGS"
_CONSTANTS = {name.lower(): getattr(index, name) for name in _SHARED} | {"theta": THETA}


def index_header(design: Design, prefix: str) -> str:
    policy, assumed = design.policy, design.system.told
    columns: dict[str, Floats] = {
        "scale": policy.age_scale,
        "airtime": assumed.means,
        "duty_cycle": assumed.column("duty_cycle"),
        "max_credit": assumed.column("max_credit", -1.0),
    }
    if isinstance(policy, QuadraticIndexPolicy):
        columns |= zip(("square", "linear", "constant"), policy.coefficients, strict=True)
        body = filled("quadratic_index", prefix)
    else:
        sources, tuned = policy.rule.tables
        columns |= {name: sources[name] for name in sources.dtype.names}
        constants = {key: repr(float(v)) for key, v in (_CONSTANTS | tuned._asdict()).items()}
        threshold = float(tuned.idle_below * tuned.level)
        constants["threshold"] = repr(threshold) if np.isfinite(threshold) else "-HUGE_VAL"
        body = filled("adaptive_index", prefix, **constants)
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
        servers=design.system.servers,
        rounding=ROUNDING,
        tie=TIE,
        names=source_names(design.system, prefix),
    )
    return sealed(header)
