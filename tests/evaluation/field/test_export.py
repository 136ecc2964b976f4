import csv
import io
import json
import subprocess
from pathlib import Path

import pytest

NAMES = ['a"b', "*/ oops /*", "back\\", "??/", "line\nbreak", "%s%n", "温度7", "=cmd()", "$name"]
PROGRAM = """
#include <stdio.h>
#include "schedule.h"
#include "schedule.h"
#include "other.h"
int main(void) {
    size_t position = 0;
    for (size_t k = 0; k < 2 * AOI_PATTERN_LENGTH + 1; k++)
        printf("%u ", (unsigned) aoi_next_source(&position));
    printf("%u", (unsigned) big_pattern[299]);
    for (size_t n = 0; aoi_source_name(n); n++)
        printf("%c%s", 0, aoi_source_name(n));
    return 0;
}
"""


@pytest.fixture
def designed(aoi):
    sources = [{"name": name, "mean": 1, "weight": 1 + n**2} for n, name in enumerate(NAMES)]
    Path("s.json").write_text(json.dumps({"name": "*/", "sources": sources}))
    return json.loads(aoi("design", "s.json", "--format", "json")[1])


@pytest.mark.parametrize("compiler", [["cc", "-std=c99"], ["c++", "-x", "c++"]])
def test_the_c_header_compiles_and_follows_the_pattern(aoi, designed, compiler):
    assert designed["policy"] == "annealed"
    Path("schedule.h").write_text(aoi("design", "s.json", "--format", "c")[1])
    aoi("design", "slotted:n=300", "-p", "rr", "--out", "other.h", "--prefix", "big")
    Path("main.c").write_text(PROGRAM)
    strict = ["-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror"]
    subprocess.run([*compiler, *strict, "main.c", "-o", "main"], check=True)
    polls, *names = subprocess.check_output(["./main"]).decode().split("\0")
    pattern = designed["pattern"]
    assert [int(poll) for poll in polls.split()] == [*pattern, *pattern, pattern[0], 299]
    assert names == NAMES


def test_csv_has_a_row_per_poll_or_per_probability(aoi, designed):
    rows = list(csv.DictReader(io.StringIO(aoi("design", "s.json", "--format", "csv")[1])))
    assert [int(row["source"]) for row in rows] == designed["pattern"]
    assert "'=cmd()" in [row["name"] for row in rows]
    out = aoi("design", "two-source", "-p", "uniform", "--format", "csv")[1]
    assert out == "source,name,probability\n0,s0,0.5\n1,s1,0.5\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p uniform --out kept.h --force", "holds a pattern"),
        ("--out kept.h --force --prefix 1x", "C identifier"),
        ("--json --format c", "disagree"),
        ("--out s.json", "overwrite the system file"),
    ],
)
def test_a_refused_export_leaves_files_alone(aoi, designed, arguments, message):
    Path("kept.h").write_text("kept")
    status, _, messages = aoi("design", "s.json", *arguments.split())
    assert (status, message in messages, Path("kept.h").read_text()) == (2, True, "kept")


def test_on_an_avr_the_pattern_is_read_from_flash(aoi):
    """A stand-in for avr-libc's header marks what is read through it."""
    aoi("design", "two-source", "-p", "pattern:0,1,1", "--out", "schedule.h")
    Path("avr").mkdir()
    Path("avr/pgmspace.h").write_text("#define PROGMEM\n#define pgm_read_byte(at) (*(at) + 10)\n")
    Path("main.c").write_text(
        '#include "schedule.h"\n'
        "int main(void) { size_t k = 2; return aoi_next_source(&k) + aoi_next_source(&k); }"
    )
    subprocess.run(["cc", "-D__AVR__", "-I.", "main.c", "-o", "main"], check=True)
    assert subprocess.run(["./main"]).returncode == 11 + 10
