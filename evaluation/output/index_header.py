"""An index policy as a C scheduler. Its numbers are those of the Python rule."""

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.links import idle_slot
from evaluation.output.c_text import filled, sealed, source_names
from evaluation.simulation.design import Design
from policies.indices import adaptive
from policies.indices.variance import THETA
from policies.protocol.argmax_simd import TIE
from policies.protocol.index import QuadraticIndexPolicy

_CONSTANTS = {
    "patience": adaptive.PATIENCE,
    "unlikely": adaptive.UNLIKELY,
    "backed_off": adaptive.BACKED_OFF,
    "theta": THETA,
}


def index_header(design: Design, prefix: str) -> str:
    policy = design.policy
    columns: dict[str, Floats] = {"scale": policy.age_scale}
    if isinstance(policy, QuadraticIndexPolicy):
        columns |= zip(("square", "linear", "constant"), policy.coefficients, strict=True)
        index = filled("quadratic_index", prefix)
    else:
        columns |= policy.rule.tables._asdict()
        index = filled("adaptive_index", prefix, **_CONSTANTS)
    rows = np.column_stack(list(columns.values())).tolist()
    header = filled(
        "scheduler",
        prefix,
        aoi=f"{design.analysis.aoi:.4g}",
        sources=len(design.system),
        idle_time=idle_slot(design.system),
        poll_time=float(design.system.poll_time),
        columns=";\n    double ".join(columns),
        rows=",\n".join(f"    {{{', '.join(map(repr, row))}}}" for row in rows),
        index=index,
        tie=TIE,
        names=source_names(design.system, prefix),
    )
    return sealed(header)
