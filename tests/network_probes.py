"""What `released_probes.py` has, for the releases with `Network-v0`."""

import contextlib
import inspect
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import released_probes as probes

import aoi_env
import aoi_env.sb3
import evaluation
from aoi_env import Measured, Source, System

SUITE = """outages surprise deadlines batteries periodic poisson relayed radios control
plant""".split()  # noqa: SIM905
EVERY_KEY = {
    "loss": [0.1, 0, 0.3, 0],
    "timeout": [6, None, 9, 5],
    "outage_share": [0.2, 0, 0, 0.1],
    "outage_time": [30, None, None, 11],
    "arrival_interval": [7.3, 4, None, 5.9],
    "arrivals": ["periodic", "poisson", "poisson", "periodic"],
    "relay_loss": [0, 0.3, 0.1, 0],
    "relay_delay": [2, 0, 1.5, 0],
    "deadline": [25, None, 14, 40],
    "max_late": [0.6, None, None, None],
    "age_power": [1, 2, 0.5, 1.5],
    "duty_cycle": [0.2, 0.3, 1, 0.25],
    "max_credit": [3, None, None, 0],
}
CLOCKED = Measured.from_trace(
    [1.5, -1, 0.25, 4, -1, -1, 2, 0.5, 7] * 5,
    replay=True,
    clock=np.arange(46) * 6.5,
    failure_times=[5, 6, 5.5] * 5,
)


def small(keys=EVERY_KEY, **options):
    own = {key: EVERY_KEY[key] for key in keys}
    return System.from_moments([3, 1, 2, 5], [1, 2, 4, 1.5], [1, 0.5, 3, 0], **own, **options)


SYSTEMS = {
    **{name: aoi_env.load_system(name) for name in SUITE},
    "no feature": small([]),
    "powers": small(["age_power"], poll_time=0.25),
    "duty alone": small(["duty_cycle", "loss"], idle_time=0.7),
    "every key": small(poll_time=0.25, idle_time=0.7),
    "every key, by deadline, two servers": small(servers=2, objective="deadline"),
    "told of credit": small(["loss"], assumed=small(["duty_cycle", "max_credit"])),
    "not told of credit": small(["duty_cycle", "max_credit"], assumed=small(["loss"])),
    "replay": System(
        [Source(CLOCKED, 2), Source(probes.REPLAYED, timeout=4), Source(probes.SERVICES[1])], 0.5
    ),
}
PADDED = {
    "padded": (SYSTEMS["every key, by deadline, two servers"], 6),
    "padded, no feature": (SYSTEMS["no feature"], 5),
}


def systems():
    rng = np.random.default_rng(2)
    samplers = [None, ["credit", "servers"], ["relay", "age_power"]]
    drawn = [aoi_env.random_systems(4, features)(rng) for features in samplers]
    found = {name: [own.digest, sorted(own.features)] for name, own in SYSTEMS.items()}
    found |= {f"drawn {n}": own.to_dict() for n, own in enumerate(drawn)}
    return found | {"parameters": aoi_env.source_parameters(SYSTEMS["every key"])}


def signatures():
    """With the constructors that a `__new__` hides."""
    found = probes.signatures()
    classes = {f"aoi_env.{name}": getattr(aoi_env, name) for name in aoi_env.__all__}
    for name, value in (classes | {"aoi_env.sb3.NetworkVecEnv": aoi_env.sb3.NetworkVecEnv}).items():
        if inspect.isclass(value) and issubclass(value, probes.ENVIRONMENTS):
            found[name] = probes.parameters(value.__init__)
    return found


def output_keys():
    found = probes.output_keys()
    system = probes.SAMPLES.parent / "stored/format-2/keys.toml"
    compare = f"compare {system} -p rr -p adaptive-index --steps 5000 --tails --tight"
    commands = {
        "compare keys.toml": compare,
        "compare surprise": "compare surprise -p rr --steps 5000 --assume outages",
        "design plant": "design plant -p adaptive-index",
        "design keys.toml": f"design {system} -p rr",
        "fit ping.txt": "fit SAMPLES/ping.txt",
    }
    for label, command in commands.items():
        found[label] = sorted(probes.key_paths(json.loads(probes.printed(f"{command} --json"))))
        if label.startswith("compare"):
            found[f"{label} --csv"] = probes.printed(f"{command} --csv").split("\n")[0].split(",")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        plan = {"systems": [str(system)], "policies": ["rr"], "steps": 5000, "tails": True}
        found["rows of a network"] = sorted(evaluation.sweep(plan, "out").rows[0])
        cell = json.loads(next(Path("out/cells").iterdir()).read_text())
    return found | {"cell of a network": sorted(probes.key_paths(cell))}


if __name__ == "__main__":
    print("recording", Path(aoi_env.__file__).parent)
    interface = {"signatures": signatures(), "flags": probes.flags(), "keys": output_keys()}
    Path(sys.argv[1], "interface.json").write_text(json.dumps(interface, indent=1))
