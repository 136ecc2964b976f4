"""`aoi_env/Network-v0`: real links, seen as a base station sees them."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_env._support.arrays import Flags
from aoi_env.envs.network_view import View
from aoi_env.envs.simulator import Steps
from aoi_env.envs.simulators import NetworkSimulator
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.vector import NativeVectorEnv
from aoi_env.files.loading import SystemLike

DEFAULT_SYSTEM = "outages"
_NO_STEP = {"duration": 0.0, "area": 0.0, "delivered": False, "cost": 0.0}


class NetworkEnv(SingleEnv):
    """A base station polls N sources over links that time out and go down.

    ## Action
    `Discrete(N + 1)`: the source to poll, or N to wait for `idle_time`. An attempt on a source
    that is busy or in debt waits too. With several servers, a step ends when the next one is free.

    ## Observation
    A `Dict` of what a base station knows. It never shows a link's state.

    - `age`: of each source's newest sample, over `age_scale`.
    - `since_poll`: the time since each source's last sampling instant, over `age_scale`.
    - `failures`: each source's failed polls in a row.
    - `action_mask`: 1 for each action that is open.
    - `credit`, with `max_credit`: over `age_scale`; 0 for a source without a budget.
    - `server`, with several: 1 for the one that is free.

    Times and counts are linear up to 16. Above that, x is shown as `16 + 2 ln(1 + (x − 16)/2)`, up
    to the bound of 40.

    ## Reward
    `0.1 (ρ·duration − cost) / (ρ·τ)`, where ρ is the objective and τ the mean step of a reference
    schedule on the assumed system. Over a fixed time, its sum ranks policies as the objective does.
    `reward="expected"` averages it over the service time, and `"area"` is `−cost`.

    ## Start
    Near the steady state: the reference schedule has been running. With
    `reset(options={"ages": [...]})`, in time units, nothing has run before.

    ## End
    It never terminates. `gymnasium.make` truncates after 1,000 steps (`max_episode_steps`).

    ## Info
    `duration`, `area` and `cost` of the step, and whether the poll that ended `delivered`. `cost`
    is the objective's integral: for the weighted age, `area`. After a reset they are all 0.

    ## Arguments
    - `system`: a `System`, a name such as `"surprise"`, a path, or a dict with a file's keys.
    - `reward`: `"sampled"`, `"expected"` or `"area"`.
    - `render_mode`: `"rgb_array"`, `"ansi"` or `"human"`.
    """

    simulator = NetworkSimulator
    _simulator: NetworkSimulator

    def __init__(
        self,
        system: SystemLike = DEFAULT_SYSTEM,
        reward: str = "sampled",
        render_mode: str | None = None,
    ) -> None:
        super().__init__(system, reward, render_mode)

    def action_masks(self) -> Flags:
        """Which actions are open, as sb3-contrib asks for it."""
        masks: Flags = self._simulator.masks()[0]
        return masks

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[View, dict[str, Any]]:
        return super().reset(seed=seed, options=options)[0], dict(_NO_STEP)


class NetworkVectorEnv(NativeVectorEnv):
    """`num_envs` copies of `NetworkEnv`, with its arguments. See `NativeVectorEnv` for the rest."""

    simulator = NetworkSimulator
    _simulator: NetworkSimulator

    def __init__(
        self,
        num_envs: int = 1,
        system: SystemLike = DEFAULT_SYSTEM,
        reward: str = "sampled",
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(num_envs, system, reward, max_episode_steps, autoreset_mode, render_mode)

    def action_masks(self) -> Flags:
        """Which actions are open, with a row per copy."""
        return self._simulator.masks()

    def _info(self, steps: Steps, present: Flags) -> dict[str, Any]:
        return super()._info(steps, present) | {"cost": steps.costs, "_cost": present.copy()}

    def _reset_info(self, rows: Flags) -> dict[str, Any]:
        values = {key: np.full(self.num_envs, value) for key, value in _NO_STEP.items()}
        return values | {f"_{key}": rows.copy() for key in values}
