"""A schedule as a file for a base station: a C header, or CSV."""

from aoi_env._support.errors import InputError
from aoi_env.model.links import idle_slot
from aoi_env.model.schedules import IDLE
from evaluation.output.c_text import filled, sealed, source_names
from evaluation.output.data import csv_text
from evaluation.output.index_header import index_header
from evaluation.simulation.design import Design
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy


def c_header(design: Design, prefix: str) -> str:
    if isinstance(design.policy, ProbabilisticPolicy):
        raise InputError(
            f"a C header holds a pattern or an index, and {design.name} has neither; use annealed"
        )
    if not isinstance(design.policy, CyclicPolicy):
        return index_header(design, prefix)
    size, idles, upper = len(design.system), design.policy.idles, prefix.upper()
    pattern = [size if n == IDLE else n for n in design.policy.pattern]
    lines = (pattern[start : start + 16] for start in range(0, len(pattern), 16))
    waits = f"\n#define {upper}_IDLE {size}u /* wait for {upper}_IDLE_TIME */"
    waits += f"\n#define {upper}_IDLE_TIME {idle_slot(design.system)}"
    header = filled(
        "pattern",
        prefix,
        format=2 if idles else 1,
        aoi=f"{design.analysis.aoi:.7g}" + (" (simulated)" if design.simulated else ""),
        sources=size,
        length=len(pattern),
        idle=waits if idles else "",
        bits=next(bits for bits in (8, 16, 32) if size + idles <= 2**bits),
        pattern=",\n".join("    " + ", ".join(map(str, line)) for line in lines),
        names=source_names(design.system, prefix),
    )
    return sealed(header) if idles else header


def schedule_csv(design: Design) -> str:
    names = design.system.names
    if isinstance(design.policy, CyclicPolicy):
        return csv_text(
            {"position": k, "source": n, "name": "" if n == IDLE else names[n]}
            for k, n in enumerate(design.policy.pattern)
        )
    if not isinstance(design.policy, ProbabilisticPolicy):
        raise InputError(
            f"{design.name} follows the ages, so it has no rows to list; use --format c"
        )
    chances = enumerate(design.policy.probabilities.tolist())
    return csv_text({"source": n, "name": names[n], "probability": p} for n, p in chances)
