"""A schedule as a file for a base station: a C header, or CSV."""

import re
import textwrap
from string import Template

from aoi_env._support.errors import InputError, brief
from evaluation.output.data import csv_text
from evaluation.simulation.design import Design
from policies.schedules.cyclic import CyclicPolicy

_PLAIN = re.compile(rb"[A-Za-z0-9 _.,:+=-]")
# Names go into escaped string literals only: a comment can be closed from inside.
_HEADER = Template("""\
/* A cyclic polling schedule, written by aoi-env. Its weighted AoI is $aoi.
 *
 *     size_t position = 0;
 *     for (;;) poll(${name}_next_source(&position));
 */
#ifndef ${NAME}_SCHEDULE_H
#define ${NAME}_SCHEDULE_H

#include <stddef.h>
#include <stdint.h>

#define ${NAME}_FORMAT 1
#define ${NAME}_SOURCE_COUNT ${sources}u
#define ${NAME}_PATTERN_LENGTH ${length}u

typedef uint${bits}_t ${name}_source_t;

static const ${name}_source_t ${name}_pattern[${NAME}_PATTERN_LENGTH] = {
$pattern
};

/* The source to poll now, in O(1). Advances *position, which starts at 0. */
static inline ${name}_source_t ${name}_next_source(size_t *position)
{
    if (*position >= ${NAME}_PATTERN_LENGTH) {
        *position = 0;
    }
    return ${name}_pattern[(*position)++];
}

/* A source's name in UTF-8, or NULL. The names take no space unless this is called. */
static inline const char *${name}_source_name(size_t source)
{
    static const char *const names[${NAME}_SOURCE_COUNT] = {
$names
    };
    return source < ${NAME}_SOURCE_COUNT ? names[source] : NULL;
}

#endif
""")


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(f"--prefix must be a C identifier, such as uplink, not {brief(prefix)}")


def c_header(design: Design, prefix: str) -> str:
    if not isinstance(design.policy, CyclicPolicy):
        raise InputError(f"a C header holds a pattern, and {design.name} has none; use annealed")
    pattern, size = design.policy.pattern, len(design.system)
    lines = (pattern[start : start + 16] for start in range(0, len(pattern), 16))
    return _HEADER.substitute(
        name=prefix,
        NAME=prefix.upper(),
        aoi=f"{design.analysis.aoi:.7g}" + (" (simulated)" if design.simulated else ""),
        sources=size,
        length=len(pattern),
        bits=next(bits for bits in (8, 16, 32) if size <= 2**bits),
        pattern=",\n".join("    " + ", ".join(map(str, line)) for line in lines),
        names=textwrap.indent(",\n".join(map(_c_string, design.system.names)), " " * 8),
    )


def schedule_csv(design: Design) -> str:
    names = design.system.names
    if isinstance(design.policy, CyclicPolicy):
        polls = enumerate(design.policy.pattern)
        return csv_text({"position": k, "source": n, "name": names[n]} for k, n in polls)
    chances = enumerate(design.policy.probabilities.tolist())
    return csv_text({"source": n, "name": names[n], "probability": p} for n, p in chances)


def _c_string(text: str) -> str:
    """Octal escapes have a fixed length, and leave no quote, trigraph or backslash."""
    spelled = (chr(b) if _PLAIN.match(bytes([b])) else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(spelled)}"'
