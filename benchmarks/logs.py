"""How well and how fast logs are read: `python benchmarks/logs.py [dialects] [speed]`."""

import argparse
import collections
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from dialects.cases import write_case
from dialects.checker import NO_OPTION, check

# Both programs report their processor time after their imports and at the end, and their peak.
_MEASURED = """
import contextlib, io, json, sys, time
{imports}
imported = time.process_time()
with contextlib.redirect_stdout(io.StringIO()):
    {work}
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
ended = time.process_time()
print(json.dumps([ended - imported, ended, int(peak.split()[1]) / 1024]))
"""
_READ_CSV = _MEASURED.format(imports="import pandas", work="pandas.read_csv(sys.argv[1])")
_AUDIT = _MEASURED.format(
    imports="import pandas; from evaluation.cli.app import app",
    work="assert not app(['audit', sys.argv[1]], standalone_mode=False)",
)


def dialects(seeds: range) -> None:
    """Count the generated logs by how they were read, and describe each fault."""
    counts: collections.Counter[tuple[str, bool]] = collections.Counter()
    commands = 0
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            case = write_case(seed, folder)
            finding = check(case)
        counts[finding.verdict, not case.left_open] += 1
        commands += finding.commands_run
        if finding.is_fault:
            print(f"seed {seed}: {finding.verdict}: {finding.detail}")
    print(f"seeds {seeds.start} to {seeds.stop - 1}, {commands:,} commands")
    for verdict in sorted({verdict for verdict, _ in counts}):
        ordinary = counts[verdict, True]
        print(f"{verdict}: {ordinary + counts[verdict, False]}, of which {ordinary} are ordinary")
    unaided = counts[NO_OPTION, True] + counts[NO_OPTION, False]
    print(f"{unaided / len(seeds):.1%} need no option")


def _long_logs(rows: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    ok = rng.random(rows) > 0.02
    durations = np.where(ok, rng.gamma(4, 5, rows), 300).round(2)
    starts = 1.9e9 + (durations.cumsum() - durations) / 1000
    names = np.array([f"sensor-{number}" for number in range(10)])
    columns = {
        "device": names[rng.integers(0, 10, rows)],
        "duration (ms)": durations,
        "status": np.where(ok, "ok", "timeout"),
    }
    dates = np.datetime_as_string((starts * 1e6).astype("datetime64[us]"), timezone="UTC")
    return {
        "Unix times": pd.DataFrame({"timestamp": starts.round(5), **columns}),
        "ISO dates": pd.DataFrame({"timestamp": dates, **columns}),
    }


def _cost(program: str, path: Path) -> list[float]:
    ended = subprocess.run([sys.executable, "-c", program, path], capture_output=True, check=True)
    return json.loads(ended.stdout)


def speed(rows: int, pairs: int) -> None:
    """Compare `aoi audit` with `pandas.read_csv`, in turns, each in a fresh process."""
    measures = ["processor time after imports (s)", "with imports (s)", "peak memory (MB)"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, log in _long_logs(rows).items():
            log.to_csv(path, index=False)
            costs = np.array([[_cost(_AUDIT, path), _cost(_READ_CSV, path)] for _ in range(pairs)])
            print(f"{name}, {rows:,} rows, medians of {pairs} pairs of runs")
            for measure, (audits, reads) in zip(measures, costs.T, strict=True):
                ratios = audits / reads
                print(
                    f"  {measure}: {statistics.median(audits):.2f} over "
                    f"{statistics.median(reads):.2f}, a ratio of {statistics.median(ratios):.2f} "
                    f"({min(ratios):.2f} to {max(ratios):.2f})"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["dialects", "speed"])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--logs", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--pairs", type=int, default=3)
    options = parser.parse_args()
    if "dialects" in options.parts:
        dialects(range(options.first_seed, options.first_seed + options.logs))
    if "speed" in options.parts:
        speed(options.rows, options.pairs)
