"""`aoi_env/Polling-v0`: the paper's world, seen through the ages alone."""

from gymnasium.vector import AutoresetMode

from aoi_env.envs.simulators import PollingSimulator
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.vector import NativeVectorEnv
from aoi_env.files.loading import SystemLike

DEFAULT_SYSTEM = "mcs-b:n=10"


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
        system: SystemLike = DEFAULT_SYSTEM,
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
        system: SystemLike = DEFAULT_SYSTEM,
        reward: str = "expected",
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(num_envs, system, reward, max_episode_steps, autoreset_mode, render_mode)
