"""Calls an object's `predict` with those keywords that it takes."""

import inspect
from typing import Any

import numpy as np

from aoi_env._support.arrays import Flags


class Predictor:
    def __init__(self, policy: Any) -> None:
        parameters = inspect.signature(policy.predict).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        usual = "state", "episode_start", "deterministic"
        self._keywords = [key for key in usual if takes_any or key in parameters]
        self.takes_masks = "action_masks" in parameters

    def __call__(
        self, policy: Any, observation: Any, state: Any, starts: Any, masks: Any = None
    ) -> tuple[Any, Any]:
        """`policy` may be a copy. The masks are by default the observation's own."""
        offered = {"state": state, "episode_start": starts, "deterministic": True}
        keywords = {key: offered[key] for key in self._keywords}
        if self.takes_masks:
            keywords["action_masks"] = masks_of(observation) if masks is None else masks
        answer = policy.predict(observation, **keywords)
        return answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)


def masks_of(observation: Any) -> Flags:
    """`Polling-v0` closes no action."""
    if isinstance(observation, dict):
        return np.array(observation["action_mask"], bool)
    return np.ones(np.shape(observation), bool)
