"""`aoi_env/Polling-v0`, which shows the ages alone, and `aoi_env/Network-v0`, which shows links."""

import operator
from typing import Any, SupportsIndex, cast

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_env._util import checks
from aoi_env._util.arrays import Flags
from aoi_env._util.errors import InputError, brief
from aoi_env.envs.simulator import EnvState, checked_state
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.spaces import Padding, View, declare, padded_space
from aoi_env.envs.tasks import NetworkSimulator, PollingSimulator, Sampler, sampler_in, size_for
from aoi_env.envs.vector import NativeVectorEnv, SeparateEnvs
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.system import System, shown_fields

# `aoi_env/Polling-v0`: the paper's world, seen through the ages alone.

POLLING_DEFAULT_SYSTEM = "mcs-b:n=10"


class PollingEnv(SingleEnv):
    """`aoi_env/Polling-v0`: poll one of N sources at a time, to keep their weighted age low.

    Action:
        `Discrete(N)`: the source to poll. The step lasts the polling time plus a random service
        time S. Every age grows by that duration; then, unless the update is lost, the source's age
        is S.

    Observation:
        `Box(0, float32 max, (N,))`: each age over `age_scale`. Under a good policy the entries stay
        near or below 1, in any time unit.

    Reward:
        With `area` the weighted area under the age curves during the step:

        - `"sampled"`: `0.1 (ρ·duration − area) / (ρ·τ)`, where ρ is the age-agnostic bound and τ
          the mean duration of a step at the ideal polling rates.
        - `"expected"`: the mean of that over the step's service time. Every policy has the same
          expected return as with `"sampled"`, with less noise to learn through.
        - `"area"`: `−area`. Over a fixed number of steps it pays an agent to starve slow sources.

        Rank policies by total area over total duration, not by return. The scales and ρ are those
        of the assumed system, without the keys for real networks.

    Episode:
        Every age starts at 0, unless `reset(options={"ages": [...]})` gives them in time units. It
        never terminates. `gymnasium.make` truncates it after `max_episode_steps`, by default 1,000.

    Info:
        `duration` and `area` of the step, and whether it `delivered`. After a reset they are all 0.

    Args:
        system: Anything that `load_system` takes.
        reward: `"expected"`, `"sampled"` or `"area"`.
        render_mode: `"rgb_array"`, `"ansi"` or `"human"`.

    Raises:
        InputError: For a system with credit or several servers, which needs `Network-v0`.

    Example:
        >>> env = gym.make("aoi_env/Polling-v0", system="slotted:n=2")
        >>> obs, info = env.reset(seed=0, options={"ages": [3, 6]})
        >>> obs, reward, terminated, truncated, info = env.step(1)
        >>> env.unwrapped.ages.tolist(), info["area"]
        ([4.0, 1.0], 5.5)
    """

    simulator = PollingSimulator

    def __init__(
        self,
        system: SystemLike = POLLING_DEFAULT_SYSTEM,
        reward: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        super().__init__(system, reward, render_mode)


class PollingVectorEnv(NativeVectorEnv):
    """Copies of `PollingEnv` that step in one compiled call. `gymnasium.make_vec` gives it.

    `reset(seed=s)` makes copy 0 replay the single environment, and derives the other copies'
    streams from it, so that runs with nearby seeds share nothing. With a list, each copy replays
    the single environment under its own seed. Its options are `ages`, for all copies or a row for
    each, and `reset_mask`. `call`, `get_attr` and `set_attr` answer for each copy.

    Args:
        num_envs: The number of copies.
        system: As for `PollingEnv`.
        reward: As for `PollingEnv`.
        max_episode_steps: `None` or −1 never truncates.
        autoreset_mode: With `NextStep`, the step after a truncation only resets, and has no
            duration, area or reward. `SameStep` resets at once, and tells of the episode's last
            step in `final_obs` and `final_info` alone.
        render_mode: As for `PollingEnv`.

    Example:
        >>> gym.make_vec("aoi_env/Polling-v0", 64, system="mcs-b:n=10").reset(seed=0)[0].shape
        (64, 10)
    """

    simulator = PollingSimulator

    def __init__(
        self,
        num_envs: int = 1,
        system: SystemLike = POLLING_DEFAULT_SYSTEM,
        reward: str = "expected",
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(num_envs, system, reward, max_episode_steps, autoreset_mode, render_mode)


# `aoi_env/Network-v0`: real links, seen as a base station sees them.

NETWORK_DEFAULT_SYSTEM = "outages"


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
        system: SystemLike | Sampler = NETWORK_DEFAULT_SYSTEM,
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
        system: SystemLike | Sampler = NETWORK_DEFAULT_SYSTEM,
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
        system: SystemLike | Sampler = NETWORK_DEFAULT_SYSTEM,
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
