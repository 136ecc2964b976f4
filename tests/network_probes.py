"""`Network-v0` and every feature, seen through public names alone, for `released_probes.py`."""

import contextlib
import functools
import inspect
import json
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import released_probes as probes
from support import short_run

import aoi_env
import aoi_env.sb3
import evaluation
import policies
from aoi_env import Measured, Source, System

ENV_ID = "aoi_env/Network-v0"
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
POLICIES = "round-robin uniform whittle look-ahead ppo annealed adaptive-index network-ppo".split()  # noqa: SIM905


def actions(count, *shape):
    """Source 0 is left alone for a while, so that its values pass the observation's knee."""
    chosen = probes.actions(range(count), *shape)
    chosen[len(chosen) // 2 :] = np.maximum(chosen[len(chosen) // 2 :], 1)
    return chosen


def figures_of(steps):
    return {
        "observations": [steps[len(steps) // 3][0], steps[-1][0]],
        "masks": sum(step[0]["action_mask"].astype(int) for step in steps),
        "rewards": sum(np.abs(step[1]) for step in steps),
    }


def sums_of(infos):
    return {key: sum(info[key] for info in infos) for key in ("duration", "area", "cost")}


def single(system, **options):
    found, plain = {}, not callable(system) and system.scores_aoi and system.servers == 1
    for reward in ("sampled", "area", "expected")[: 2 + plain]:
        env = gym.make(ENV_ID, system=system, reward=reward, max_episode_steps=-1, **options)
        starts = [{"seed": 3}, {} if callable(system) else {"options": {"ages": system.means}}]
        for episode, start in enumerate(starts):
            first = env.reset(**start)[0]
            steps = [env.step(action) for action in actions(env.action_space.n, 1500)]
            path = figures_of(steps) | sums_of([step[4] for step in steps])
            found[f"{reward} rewards {episode}"] = path.pop("rewards")
            found[f"path {episode}"] = path | {"first": first, "info": steps[7][4]}
    env.unwrapped.np_random = np.random.default_rng(1)
    found["reseeded"] = figures_of([env.step(action) for action in actions(2, 300)])
    return found | {"open": env.unwrapped.action_masks()}


def vector(system, **options):
    found = {}
    for mode, seed in (("NextStep", 5), ("SameStep", [7, 8])):
        envs = gym.make_vec(
            ENV_ID, 2, system=system, max_episode_steps=400, autoreset_mode=mode, **options
        )
        envs.reset(seed=seed)
        steps = [envs.step(row) for row in actions(envs.single_action_space.n, 790, 2)]
        found[mode] = figures_of(steps) | sums_of([s[4].get("final_info", s[4]) for s in steps])
    envs = aoi_env.sb3.NetworkVecEnv(2, system, max_episode_steps=6, **options)
    envs.seed(11)
    envs.reset()
    steps = [envs.step(row) for row in actions(envs.action_space.n, 8, 2)]
    return found | {"sb3": figures_of(steps) | {"info": steps[5][3][1]}}


def summary(result):
    last = result.sources[-1]
    figures = [result.aoi, result.objective, result.peak_aoi, last.duty, last.late or last.aoi]
    return {
        "figures": [estimate.to_dict() for estimate in figures],
        "refined": result.refined.to_dict(),
        "quantiles": list((last.quantiles or {}).values()),
        "run": [result.steps, result.warmup, result.paths, result.idle_share],
        "marks": [result.starved, result.over_budget, result.unmodelled],
    }


def evaluated(system):
    """Short runs, since a last bit that turned one decision would change all after it."""
    return {
        name: summary(short_run(system, name, 1600, 4, warmup=100, tails=name == "whittle"))
        for name in POLICIES
    }


def evaluated_in_python():
    class Overdue:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            urgency = observation["age"] / (1 + observation["failures"]) + observation["credit"]
            return (urgency * observation["action_mask"][..., :-1]).argmax(axis=-1), None

    index = policies.index_policy(lambda age, s: s.weight * s.since_poll / (1 + s.failures))
    given = {
        "predict": (Overdue(), {"env": ENV_ID}),
        "wrapped": (Overdue(), {"env": ENV_ID, "wrap": gym.Wrapper}),
        "function": (np.argmax, {}),
        "index": (index, {}),
    }
    return {
        f"{key}, {name}": summary(short_run(SYSTEMS[name], policy, 1600, 4, warmup=50, **options))
        for key, (policy, options) in given.items()
        for name in ("plant", "every key, by deadline, two servers")
    }


def systems():
    rng, samplers = np.random.default_rng(2), [None, ["credit", "servers"], ["relay", "age_power"]]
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
    found, system = probes.output_keys(), probes.SAMPLES.parent / "stored/format-2/keys.toml"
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


PADDED = {
    "padded": (SYSTEMS["every key, by deadline, two servers"], 6),
    "padded, no feature": (SYSTEMS["no feature"], 5),
    "sampled": (aoi_env.random_systems((3, 5)), None),
}
NUMBERS = {
    **{
        f"{form.__name__}, {key}": functools.partial(form, system)
        for form in (single, vector, evaluated)
        for key, system in SYSTEMS.items()
    },
    **{
        f"{form.__name__}, {key}": functools.partial(form, system, max_sources=size)
        for form in (single, vector)
        for key, (system, size) in PADDED.items()
    },
    "evaluated in Python": evaluated_in_python,
    "systems": systems,
}
INTERFACE = {"signatures": signatures, "flags": probes.flags, "keys": output_keys}
