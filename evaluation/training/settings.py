"""Hyperparameters, read from `hyperparameters.toml`."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, unknown
from aoi_env._support.limits import MAX_ENVIRONMENTS
from policies.learned.storage import NETWORK

_BYTES_A_STEP, _BYTES_A_NETWORK_STEP, _BYTES_A_FITTED_STEP = 500, 4000, 16_000
_MAY_BE_ZERO = ("fit_steps", "learning_starts", "ent_coef", "gae_lambda", "exploration_final_eps")
_FRACTIONS = ("gamma", "gae_lambda", "tau", "exploration_initial_eps", "exploration_final_eps")


@dataclass(frozen=True)
class Settings:
    hidden: int
    systems_at_once: int
    paths_per_system: int
    episode_steps: int
    stage_steps: int
    validation_steps: int
    learning_rate: float
    algorithm: dict[str, Any]  # the rest, nearly all for Stable-Baselines3's constructor

    @classmethod
    def load(cls, algo: str, overrides: Mapping[str, Any]) -> "Settings":
        defaults = tomllib.loads((Path(__file__).parent / "hyperparameters.toml").read_text())
        if algo not in defaults:
            raise unknown("algo", algo, defaults)
        values = defaults[algo]
        for key, value in overrides.items():
            if key not in values:
                raise unknown("hyperparameter", key, values)
            values[key] = _checked(key, value, values[key])
        paths = values["systems_at_once"] * values["paths_per_system"]
        checks.whole("systems_at_once times paths_per_system", paths, 1, MAX_ENVIRONMENTS)
        stored = values.get("buffer_size") or paths * values["n_steps"]
        each = _BYTES_A_NETWORK_STEP if algo == NETWORK else _BYTES_A_STEP
        checks.fits_in_memory(f"{stored:,} stored steps", stored * each)
        checks.fits_in_memory("fit_steps", values.get("fit_steps", 0) * _BYTES_A_FITTED_STEP)
        named = {field.name: values.pop(field.name) for field in fields(cls)[:-1]}
        return cls(**named, algorithm=values)


def _checked(key: str, value: Any, default: float) -> float:
    if isinstance(default, int):
        number: float = checks.whole(key, value, 0, 1024 if key == "hidden" else 10**9)
    else:
        number = checks.non_negative(key, value, 1 if key in _FRACTIONS else 1e6)
    if number == 0 and key not in _MAY_BE_ZERO:
        raise InputError(f"{key} must be greater than 0")
    return number
