"""How cost grows with sources, steps and rows, and what a second core gives a sweep."""

import json
import sys
from pathlib import Path

import numpy as np
from processes import run, run_aoi

_BLOCK = 100_000
# Each runs once small, to load its compiled code, and then at a size and at ten times that.
_WORK = {
    "`evaluate`, round robin: sources": ("evaluate(system(N), 'rr', 10**8)", 1000),
    "`evaluate`, Whittle: sources": ("evaluate(system(N), 'whittle', 2 * 10**6)", 100),
    "`evaluate`, IS: steps": ("evaluate('mcs-b', 'is', N)", 10**8),
    "`evaluate`, Whittle: steps": ("evaluate('mcs-b', 'whittle', N)", 10**7),
    "`annealed`: sources": ("make('annealed', system(N))", 10_000),
    "insertion search: sources": ("make('is', system(N))", 50),
}
_SCRIPT = """
import time, warnings
from aoi_env import load_system
from evaluation import evaluate
from policies import make
warnings.simplefilter("ignore")
system = lambda n: load_system(f"mcs-wide:n={{n}}")
for N in (10, {size}):
    start = time.perf_counter()
    {work}
print(time.perf_counter() - start)
"""


def growth(folder: Path) -> None:
    print("| what grows | from | seconds | at ten times | peak MB | at ten times |")
    print("| --- " * 6 + "|")
    for label, (work, size) in _WORK.items():
        costs = [
            run(sys.executable, "-c", _SCRIPT.format(work=work, size=n)) for n in (size, 10 * size)
        ]
        _row(label, size, [float(cost.output) for cost in costs], [c.megabytes for c in costs])
    costs = []
    for rows in (10**6, 10**7):
        _write_log(folder / "log.csv", rows)
        costs.append(run_aoi("fit", folder / "log.csv", "--out", folder / f"{rows}.toml"))
    _row("`aoi fit`: rows", 10**6, [c.seconds for c in costs], [c.megabytes for c in costs])


def _row(label: str, size: int, seconds: list[float], megabytes: list[float]) -> None:
    time = f"{seconds[0]:.2g} | {seconds[1] / seconds[0]:.1f}×"
    memory = f"{megabytes[0]:.0f} | {megabytes[1] / megabytes[0]:.1f}×"
    print(f"| {label} | {size:,} | {time} | {memory} |", flush=True)


def _write_log(path: Path, rows: int) -> None:
    """A row per packet, from 100 devices, with 2% of the packets lost."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("timestamp,device,rssi,airtime_ms\n")
        for start in range(0, rows, _BLOCK):
            times = np.where(rng.random(_BLOCK) < 0.02, -1, rng.gamma(4, 50, _BLOCK)).tolist()
            devices = rng.integers(100, size=_BLOCK).tolist()
            for row, (device, time) in enumerate(zip(devices, times, strict=True), start):
                file.write(f"{1_700_000_000 + row},node-{device},-97,{time:.2f}\n")


def sweep_speed_up(folder: Path) -> None:
    systems, policies = [{"name": "mcs-b", "n": [10, 20, 50]}], ["is", "whittle", "variance-index"]
    plan = {"systems": systems, "policies": policies, "seeds": list(range(8)), "steps": 10**7}
    (folder / "plan.json").write_text(json.dumps(plan))
    one, two = (
        run_aoi("sweep", folder / "plan.json", "--out", folder / f"{jobs}", "--jobs", jobs).seconds
        for jobs in (1, 2)
    )
    print(f"A sweep of 72 cells: {one:.1f} s with one job, {two:.1f} s with two, {one / two:.2f}×")
