"""How cost grows with sources, steps and rows, and what a second core gives a sweep."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from processes import seconds_for_aoi

# Each runs once small, to load its compiled code, and then at a size and at ten times that.
_WORK = {
    "`evaluate`, round robin: sources": ("evaluate(system(N), 'rr', 10**8)", 1000),
    "`evaluate`, Whittle: sources": ("evaluate(system(N), 'whittle', 2 * 10**6)", 100),
    "`evaluate`, IS: steps": ("evaluate('mcs-b', 'is', N)", 10**8),
    "`evaluate`, Whittle: steps": ("evaluate('mcs-b', 'whittle', N)", 10**7),
    "`evaluate`, `adaptive-index` on `plant`: sources": (
        "evaluate(*plant(N), 200_000)",
        10,
    ),
    "`evaluate`, `adaptive-index` on `plant`: steps": ("evaluate(*plant(10), N)", 10**6),
    "`annealed`: sources": ("make('annealed', system(N))", 10_000),
    "insertion search: sources": ("make('is', system(N))", 50),
    "`fit`, and saving: rows": (
        "save_system(fit_system(f'{N}.csv').system, f'{N}.toml', overwrite=True)",
        10**6,
    ),
}
_SCRIPT = """
import functools, logging, re, time, warnings
from aoi_env import fit_system, load_system, save_system
from evaluation import evaluate
from policies import make
warnings.simplefilter("ignore")
logging.disable()
system = lambda n: load_system(f"mcs-wide:n={{n}}")
@functools.cache
def plant(n):
    keys = load_system("plant").to_dict()
    for source in keys["sources"]:
        source |= {{key: source[key] * n / 10 for key in ("deadline", "arrival_interval")}}
        source |= {{"count": n // 10, "duty_cycle": source["duty_cycle"] * 10 / n}}
    return load_system(keys), make("adaptive-index", keys)
for N in (10, {size}):
    {setup}
    start = time.perf_counter()
    {work}
print(time.perf_counter() - start, re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
"""


def growth(folder: Path) -> None:
    """Needs Linux. `ru_maxrss` would count this process's memory in each child's."""
    for rows in (10, 10**6, 10**7):
        _write_log(folder / f"{rows}.csv", rows)
    print("| what grows | from | seconds | at ten times | peak MB | at ten times |")
    print("| --- " * 6 + "|")
    for label, (work, size) in _WORK.items():
        setup = "".join(re.findall(r"plant\(\w+\)", work))  # tuning the index is not timed
        scripts = (_SCRIPT.format(work=work, size=n, setup=setup) for n in (size, 10 * size))
        outputs = (subprocess.check_output([sys.executable, "-c", s], cwd=folder) for s in scripts)
        small, large = (np.array(output.split(), float) for output in outputs)
        time, memory = large / small
        figures = f"{small[0]:.2g} | {time:.1f}× | {small[1] / 1024:.0f} | {memory:.1f}×"
        print(f"| {label} | {size:,} | {figures} |", flush=True)


def _write_log(path: Path, rows: int) -> None:
    """A row per packet, from 100 devices, with 2% of the packets lost."""
    rng, block = np.random.default_rng(0), min(rows, 100_000)
    with path.open("w") as file:
        file.write("timestamp,device,rssi,airtime_ms\n")
        for start in range(0, rows, block):
            times = np.where(rng.random(block) < 0.02, -1, rng.gamma(4, 50, block)).tolist()
            devices = rng.integers(100, size=block).tolist()
            for row, (device, time) in enumerate(zip(devices, times, strict=True), start):
                file.write(f"{1_700_000_000 + row},node-{device},-97,{time:.2f}\n")


def sweep_speed_up(folder: Path) -> None:
    systems, policies = [{"name": "mcs-b", "n": [10, 20, 50]}], ["is", "whittle", "variance-index"]
    plan = {"systems": systems, "policies": policies, "seeds": list(range(8)), "steps": 10**7}
    (folder / "plan.json").write_text(json.dumps(plan))
    one, two = (
        seconds_for_aoi("sweep", folder / "plan.json", "--out", folder / f"{jobs}", "--jobs", jobs)
        for jobs in (1, 2)
    )
    print(f"A sweep of 72 cells: {one:.1f} s with one job, {two:.1f} s with two, {one / two:.2f}×")
