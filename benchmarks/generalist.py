"""Trains the shipped `network-ppo`: `python benchmarks/generalist.py FOLDER`.

Each kind of system has a network and a run of its own, in FOLDER/KIND. It goes on where it stopped,
and writes the joined agent to FOLDER. To try another recipe for one kind, delete that run alone.
"""

import sys
from pathlib import Path

import evaluation
from policies.learned import storage

SHARED = {
    "systems_at_once": 64,
    "paths_per_system": 16,
    "stage_steps": 524_288,
    "validation_steps": 100_000,  # a noisy score will do, as it chooses nothing
}
RECIPES = {
    "links": (14_000_000, {"gae_lambda": 0.59, "ent_coef": 0.002}),
    "samples": (14_000_000, {"gae_lambda": 0.4, "ent_coef": 0.01}),
    "age": (3_000_000, {"fit_steps": 0, "gae_lambda": 0.5, "ent_coef": 0.005}),
    "deadline": (6_000_000, {"fit_steps": 0, "ent_coef": 0.005}),
    "harsh": (3_000_000, {"gae_lambda": 0.5, "ent_coef": 0.005}),
}


def train(folder: Path) -> None:
    for kind, (steps, own) in RECIPES.items():
        system = f"random-networks:kind={kind}"
        evaluation.train(system, storage.NETWORK, folder / kind, steps, 0, SHARED | own)


def join(folder: Path) -> None:
    weights, parts = {}, {}
    for kind in RECIPES:
        found, parts[kind] = storage.read_as(storage.NETWORK, folder / kind)
        weights |= {key: layer for key, layer in found.items() if key.startswith(f"{kind}.")}
    record = {
        "algo": storage.NETWORK,
        "command": "python benchmarks/generalist.py DIR",
        "system": "random-networks",
        "steps": sum(part["steps"] for part in parts.values()),
        "seconds": round(sum(part["seconds"] for part in parts.values()), 1),
        "parts": parts,
    }
    storage.write_agent(folder, weights, record)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
    join(Path(sys.argv[1]))
