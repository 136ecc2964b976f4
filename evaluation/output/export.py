"""A schedule as a file for a base station: a C header, or CSV."""

import itertools

from aoi_env._support.errors import InputError
from aoi_env.model.links import idle_slot
from aoi_env.model.schedules import IDLE
from evaluation.output.c_text import filled, listed, sealed, source_names
from evaluation.output.data import csv_text
from evaluation.output.index_header import index_header
from evaluation.simulation.design import Design
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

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
    size, upper, patterns = len(design.system), prefix.upper(), design.policy.patterns
    slots = [size if n == IDLE else n for pattern in patterns for n in pattern]
    more, is_shared = "", len(patterns) > 1
    if design.policy.idles or is_shared:
        more += f"\n#define {upper}_IDLE {size}u /* wait for {upper}_IDLE_TIME */"
        more += f"\n#define {upper}_IDLE_TIME {idle_slot(design.system)}"
        more += f"\n#define {upper}_SERVER_COUNT {len(patterns)}u"
    starts = ", ".join(map(str, itertools.accumulate(map(len, patterns), initial=0)))
    aoi, unit = design.result.aoi, f" {design.system.unit}" if design.system.unit else ""
    bits = next(bits for bits in (8, 16, 32) if size + bool(more) <= 2**bits)
    array = listed(slots)
    reader = f"#define {upper}_SLOT(k) {prefix}_pattern[k]\n"
    if len(slots) * bits // 8 <= _LARGEST_AVR_ARRAY:
        reader = filled("from_flash", prefix, pattern=array, width="byte" if bits == 8 else "word")
    header = filled(
        "pattern",
        prefix,
        format=2 if more else 1,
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
    return sealed(header)


def schedule_csv(design: Design) -> str:
    names = design.system.names
    if isinstance(design.policy, CyclicPolicy):
        idles, wait = design.policy.idles, idle_slot(design.system)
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
