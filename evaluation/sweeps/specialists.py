"""Specialists: a policy whose options name a file for each system, training seed, or both."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_env._support import specs
from aoi_env._support.errors import InputError, brief
from evaluation.sweeps.inputs import PolicyInput, SystemInput, digest_of, parts_of

SYSTEM, SEED = "{system}", "{seed}"


def cell_key(system: str, seed: int) -> str:
    return f"{system} {seed}"


def policy_input(
    given: Any, folder: Path, systems: Sequence[SystemInput], seeds: Sequence[int]
) -> PolicyInput:
    """A cell's seed is the training seed too. A cell whose file is missing has no variant."""
    family, options = parts_of(given) if isinstance(given, str) else ("", {})
    texts = {key: value for key, value in options.items() if isinstance(value, str)}
    templates = {key: text for key, text in texts.items() if SYSTEM in text or SEED in text}
    if not templates:
        return PolicyInput.of(given, folder)
    label, variants, known = specs.format_spec(family, options), {}, {}
    for system, seed in itertools.product(systems, seeds):
        filled = {
            key: text.replace(SYSTEM, system.label).replace(SEED, str(seed))
            for key, text in templates.items()
        }
        if all((folder / name).exists() for name in filled.values()):
            if (files := tuple(filled.values())) not in known:
                made = PolicyInput.named(given, options | filled, folder)
                known[files] = replace(made, label=label, digest=digest_of([label, made.digest]))
            variants[cell_key(system.label, seed)] = known[files]
    if not variants:
        raise InputError(
            f"{label} names no file for any system and seed, such as {brief(min(filled.values()))}"
        )
    is_specialist = any(SYSTEM in value for value in templates.values())
    home = next(iter(variants.values())).home
    whole = PolicyInput(label, family, options, digest_of([label]), variants=variants, home=home)
    return replace(whole, is_specialist=is_specialist)
