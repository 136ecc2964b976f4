"""`aoi_env/Network-v0`: real links, seen as a base station sees them."""

import operator
from typing import Any, SupportsIndex, cast

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_env._support import checks
from aoi_env._support.arrays import Flags
from aoi_env._support.errors import InputError, brief
from aoi_env.envs.declaration import declare
from aoi_env.envs.network_view import View
from aoi_env.envs.padding import Padding, padded_space
from aoi_env.envs.sampled import Sampler, sampler_in, size_for
from aoi_env.envs.separate import SeparateEnvs
from aoi_env.envs.simulators import NetworkSimulator
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.snapshots import EnvState, checked_state
from aoi_env.envs.vector import NativeVectorEnv
from aoi_env.files.loading import SystemLike, load_system
from aoi_env.model.extended import shown_fields
from aoi_env.model.system import System

DEFAULT_SYSTEM = "outages"


class NetworkEnv(SingleEnv):
    """`aoi_env/Network-v0`: poll N sources over links that time out and go down.

    Action:
        `Discrete(N + 1)`: the source to poll, or N to wait for `idle_time`. An attempt on a source
        that is busy or in debt waits too. With several servers, a step ends when the next is free.

    Observation:
        A `Dict` of what a base station knows. It never shows whether a link is down.

        - `age`: of each source's newest sample, over `age_scale`.
        - `since_poll`: the time since each source's last sampling instant, over `age_scale`.
        - `failures`: each source's failed polls in a row.
        - `action_mask`: 1 for each action that is open.
        - `credit`, with `max_credit`: over `age_scale`; 0 for a source without a budget.
        - `server`, with several: 1 for the one that is free.
        - `channel`, if it is `observed`: the number of each channel's state.
        - `gain` and `queued`, if samples are `observed`: how far a delivery would lower each age,
          over `age_scale`, and how many samples wait.
        - `travel`, if there is any: the free server's time to each source, over `age_scale`.
        - The fields of your own `Feature`.

        Times and counts are linear up to 16. Above that, x is shown as `16 + 2 ln(1 + (x − 16)/2)`,
        up to the bound of 40. Spaces and scales come from the assumed system alone.

    Reward:
        `0.1 (ρ·duration − cost) / (ρ·τ)`, where ρ is the objective and τ the mean step of a
        reference schedule on the assumed system: round robin, or an even spread of the ideal rates
        if that is better. For lateness, the ρ below the line is at least 0.05. Over a fixed time,
        the sum ranks policies as the objective does. Idling earns nothing, as the ages grow.

    Episode:
        It starts near the steady state: the reference schedule has been running. With
        `reset(options={"ages": [...]})`, in time units, nothing has run before. It never
        terminates. `gymnasium.make` truncates it after `max_episode_steps`, by default 1,000.

    Info:
        `duration`, `area` and `cost` of the step, and whether the poll that ended `delivered`.
        `cost` is the objective's integral: for the weighted age, `area`. After a reset all are 0.

        With `source_info`, two arrays hold each source's part of the step, in time units: its
        `airtime`, which is the service time of a poll that ended, and the time for which it was
        `late`. Their sums over the total duration are the shares that `duty_cycle` and `max_late`
        limit.

    Args:
        system: Anything that `load_system` takes. A function from a NumPy `Generator` to a system,
            such as `random_systems()`, draws one for each episode.
        reward: `"sampled"`; `"expected"`, its mean over the service time, for the AoI on one
            server; or `"area"`, which is `−cost`.
        render_mode: `"rgb_array"`, `"ansi"` or `"human"`.
        max_sources: Pads the spaces to this many sources; see `PaddedNetworkEnv`.
        source_info: Adds `airtime` and `late` to the info.

    Raises:
        InputError: For a bad system, or a reward that it does not allow.

    Example:
        >>> obs, info = gym.make("aoi_env/Network-v0", system="plant").reset(seed=0)
        >>> sorted(obs)
        ['action_mask', 'age', 'credit', 'failures', 'since_poll']
    """

    simulator = NetworkSimulator
    _simulator: NetworkSimulator

    def __new__(cls, *args: Any, **kwargs: Any) -> "NetworkEnv":
        """Padding has a class of its own, so that the usual step does not pay for it."""
        system = args[0] if args else kwargs.get("system")
        pads = cls is NetworkEnv and is_padded(system, kwargs.get("max_sources"))
        return super().__new__(PaddedNetworkEnv if pads else cls)

    def __init__(
        self,
        system: SystemLike | Sampler = DEFAULT_SYSTEM,
        reward: str = "sampled",
        render_mode: str | None = None,
        *,
        max_sources: int | None = None,
        source_info: bool = False,
    ) -> None:
        if is_padded(system, max_sources):
            raise InputError("for a sampler or max_sources, subclass aoi_env.PaddedNetworkEnv")
        super().__init__(cast(SystemLike, system), reward, render_mode, source_info=source_info)

    def action_masks(self) -> Flags:
        """Which actions are open, as sb3-contrib asks for it."""
        masks: Flags = self._simulator.masks()[0]
        return masks


class PaddedNetworkEnv(NetworkEnv):
    """`NetworkEnv` with the same spaces for every system of up to `max_sources` sources.

    Each field is padded with zeros, and `credit` and `server` are always there. `present` is 1 for
    each source that the system has. An action for any other is masked, and waits, as does the last.

    The observation also has the assumed system: a field for each key of `source_parameters`, and
    one number each for `poll_time` and `idle_time`, in mean polls, and for `by_deadline`.
    It has the fields of any `Feature` that the first system has, and none of their keys.

    Args:
        system: As for `NetworkEnv`. With a sampler, each reset draws a new one from `np_random`.
        reward: As for `NetworkEnv`.
        render_mode: As for `NetworkEnv`.
        max_sources: The size of the spaces.
        source_info: As for `NetworkEnv`. Its arrays are padded too.

    Raises:
        InputError: For a system of more sources than that.
    """

    def __init__(
        self,
        system: SystemLike | Sampler = DEFAULT_SYSTEM,
        reward: str = "sampled",
        render_mode: str | None = None,
        *,
        max_sources: int | None = None,
        source_info: bool = False,
    ) -> None:
        self._sampler, self._source_info = sampler_in(system), source_info
        self.max_sources = size_for(self._sampler, max_sources)
        vars(self).update(reward=reward)
        first = self._sampler(np.random.default_rng(0)) if self._sampler else system
        loaded = load_system(cast(SystemLike, first))
        self._further = shown_fields(loaded)
        self._use_system(loaded)
        self.observation_space = declare(
            padded_space(self.max_sources, self._further), self._further, {}
        )
        self.action_space = gymnasium.spaces.Discrete(self.max_sources + 1)
        self.render_mode = render_mode

    def action_masks(self) -> Flags:
        """Which of the `max_sources + 1` actions are open."""
        return np.insert(super().action_masks(), -1, np.zeros(self.max_sources - len(self.system)))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[View, dict[str, Any]]:
        if self._sampler:
            gymnasium.Env.reset(self, seed=None if seed is None else checks.whole("seed", seed, 0))
            self._change_system(load_system(self._sampler(self.np_random)))
            seed = None
        view, info = super().reset(seed=seed, options=options)
        return self._padding(view), self._padding.of_info(info)

    def get_state(self) -> EnvState:
        state = super().get_state()
        return state._replace(extra=self.np_random.bit_generator.state) if self._sampler else state

    def set_state(self, state: EnvState, reseed: bool = False) -> None:
        if self._sampler:  # the state brings its episode's system, and those that follow it
            if not isinstance(checked_state(state).extra, dict):
                raise InputError("the state is not of a single environment with a sampler")
            if state.system is not self.system:
                self._change_system(state.system)
            if not reseed:
                self.np_random.bit_generator.state = state.extra
        super().set_state(state, reseed)

    def step(self, action: SupportsIndex) -> tuple[View, float, bool, bool, dict[str, Any]]:
        if not (hasattr(action, "__index__") and 0 <= operator.index(action) <= self.max_sources):
            raise InputError(
                f"action {brief(action)} must be a whole number from 0 to {self.max_sources}"
            )
        view, reward, *_, info = super().step(min(operator.index(action), len(self.system)))
        return self._padding(view), reward, False, False, self._padding.of_info(info)

    def _change_system(self, system: System) -> None:
        mode, self.render_mode = self.render_mode, None
        self._use_system(system)
        self._seeded_from, self.render_mode = None, mode

    def _use_system(self, system: System) -> None:
        self._padding = Padding(system, self.max_sources, self._further)
        is_sampled = self._sampler is not None
        self._simulator = NetworkSimulator(system, 1, self.reward, is_sampled, self._source_info)
        vars(self).update(system=system)
        self._actions, self._width = self._simulator.actions, self._simulator.width
        self._layout = self._simulator.layout


def is_padded(system: Any, max_sources: int | None) -> bool:
    return max_sources is not None or sampler_in(system) is not None


class NetworkVectorEnv(NativeVectorEnv):
    """Copies of `NetworkEnv` that step in one compiled call. It behaves as `PollingVectorEnv`.

    With a sampler or `max_sources` it gives a `SyncVectorEnv`, as each copy has its own system.
    That too steps in one compiled call, unless it renders or has `source_info`.

    Args:
        num_envs: The number of copies.
        system: As for `NetworkEnv`.
        reward: As for `NetworkEnv`.
        max_episode_steps: As for `PollingVectorEnv`.
        autoreset_mode: As for `PollingVectorEnv`.
        render_mode: As for `NetworkEnv`.
        max_sources: As for `NetworkEnv`.
        source_info: As for `NetworkEnv`.
    """

    simulator = NetworkSimulator
    _simulator: NetworkSimulator

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        system = args[1] if len(args) > 1 else kwargs.get("system")
        if is_padded(system, kwargs.get("max_sources")):
            return SeparateEnvs(PaddedNetworkEnv, *args, **kwargs)
        return super().__new__(cls)

    def __init__(
        self,
        num_envs: int = 1,
        system: SystemLike | Sampler = DEFAULT_SYSTEM,
        reward: str = "sampled",
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        max_sources: int | None = None,
        source_info: bool = False,
    ) -> None:
        system = cast(SystemLike, system)  # `__new__` has dealt with a sampler
        super().__init__(
            num_envs,
            system,
            reward,
            max_episode_steps,
            autoreset_mode,
            render_mode,
            source_info=source_info,
        )

    def action_masks(self) -> Flags:
        """Which actions are open, with a row per copy."""
        return self._simulator.masks()
