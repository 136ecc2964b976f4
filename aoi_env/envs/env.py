"""`aoi_env/Polling-v0`, which shows the ages alone, and `aoi_env/Network-v0`, which shows links."""

from gymnasium.vector import AutoresetMode

from aoi_env._util.arrays import Flags
from aoi_env._util.errors import InputError
from aoi_env.envs.simulator import Sampler, Simulator
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.vector import NativeVectorEnv, checked_count
from aoi_env.files.load import SystemLike

POLLING_DEFAULT_SYSTEM = "mcs-b:n=10"
NETWORK_DEFAULT_SYSTEM = "outages"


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

    def __init__(
        self,
        system: SystemLike = POLLING_DEFAULT_SYSTEM,
        reward: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        super().__init__(Simulator.of_polling(system, 1, reward), reward, render_mode)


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

    def __init__(
        self,
        num_envs: int = 1,
        system: SystemLike = POLLING_DEFAULT_SYSTEM,
        reward: str = "expected",
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        simulator = Simulator.of_polling(system, checked_count(num_envs), reward)
        super().__init__(simulator, reward, max_episode_steps, autoreset_mode, render_mode)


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

    def __init__(
        self,
        system: SystemLike | Sampler = NETWORK_DEFAULT_SYSTEM,
        reward: str = "sampled",
        render_mode: str | None = None,
        *,
        max_sources: int | None = None,
        source_info: bool = False,
    ) -> None:
        simulator = Simulator.of_network(system, 1, reward, max_sources, source_info)
        super().__init__(simulator, reward, render_mode)
        self.max_sources = simulator.max_sources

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
        system: As for `NetworkEnv`. With a sampler, each reset draws a new one by the seed.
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
        super().__init__(
            system, reward, render_mode, max_sources=max_sources, source_info=source_info
        )
        if self.max_sources is None:
            raise InputError("give max_sources, the most sources that a system may have")


class NetworkVectorEnv(NativeVectorEnv):
    """Copies of `NetworkEnv` that step in one compiled call. It behaves as `PollingVectorEnv`.

    With a sampler each copy has a system of its own, which `get_attr("system")` gives.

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
        rows = checked_count(num_envs)
        simulator = Simulator.of_network(system, rows, reward, max_sources, source_info)
        super().__init__(simulator, reward, max_episode_steps, autoreset_mode, render_mode)
        self.max_sources = simulator.max_sources

    def action_masks(self) -> Flags:
        """Which actions are open, with a row per copy."""
        return self._simulator.masks()
