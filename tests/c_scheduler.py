"""The exported C scheduler, compiled, with the calls of `policies.Scheduler`."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import aoi_env
import policies
from evaluation.field.export import index_header

STRICT = ["-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-pedantic", "-Werror", "-O2"]
LIBRARY = """
#include "scheduler.h"
static aoi_scheduler s;
void start(double now) { aoi_start(&s, now); }
int choose(double now) { return aoi_choose(&s, now); }
void report(int n, int ok, double began, double now) { aoi_report(&s, n, ok, began, now); }
double idle_time(void) { return AOI_IDLE_TIME; }
"""
# As on an AVR: every number of the header has 32 bits, and the clock counts milliseconds.
SHORT_LIBRARY = """
#include <float.h>
#include <math.h>
#include <string.h>
#undef DBL_MAX
#undef DBL_MIN
#undef DBL_MANT_DIG
#define DBL_MAX FLT_MAX
#define DBL_MIN FLT_MIN
#define DBL_MANT_DIG FLT_MANT_DIG
#define double float
#include "scheduler.h"
#undef double
#define MS(seconds) ((uint32_t) (uint64_t) (1000 * (seconds)) + 4294900000u)
static aoi_scheduler s;
void start(double now) { aoi_start_ms(&s, MS(now)); }
int choose(double now) { return aoi_choose_ms(&s, MS(now)); }
void report(int n, int ok, double began, double now)
{
    aoi_report_ms(&s, n, ok, MS(began), MS(now));
}
double idle_time(void) { return AOI_IDLE_TIME; }
"""


def library_for(system, *flags, is_short=False):
    """The header of `adaptive-index` for a system in seconds. It holds one scheduler at a time."""
    header = index_header(system, policies.make("adaptive-index", system), 0.0, "aoi")
    checks = ["-O2", "-fsingle-precision-constant"] if is_short else STRICT
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "scheduler.h").write_text(header)
        Path(folder, "calls.c").write_text(SHORT_LIBRARY if is_short else LIBRARY)
        command = ["cc", "-std=c99", *checks, *flags, "-shared", "-fPIC", "calls.c", "-lm"]
        subprocess.run([*command, "-o", "calls.so"], cwd=folder, check=True)
        library = ctypes.CDLL(str(Path(folder, "calls.so")))
    library.start.argtypes = library.choose.argtypes = [ctypes.c_double]
    library.report.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_double, ctypes.c_double]
    library.idle_time.restype = ctypes.c_double
    return library


def designed_for(deployment, loss, seed):
    """A poller for `virtual_poller`. It is told neither the replies' spread nor who is sick."""
    devices = deployment.devices(seed)
    system = aoi_env.System.from_moments(
        [device.weight for device in devices],
        [device.mean for device in devices],
        loss=loss,
        timeout=deployment.timeout,
        servers=deployment.servers,
        unit="s",
    )
    library = library_for(system)
    return lambda weights, timeout, clock: CScheduler(library, weights, clock)


class CScheduler:
    def __init__(self, library, names, clock):
        self.library = library
        self.names = list(names)
        self.clock = clock
        self.under_way = {}
        library.start(clock())

    def choose(self):
        source = self.library.choose(self.clock())
        if source == len(self.names):
            return None
        self.under_way[self.names[source]] = source, self.clock()
        return self.names[source]

    def report(self, name, ok):
        source, began = self.under_way.pop(name)
        self.library.report(source, ok, began, self.clock())

    def wait(self):
        return self.library.idle_time()
