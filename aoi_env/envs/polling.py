"""`aoi_env/Polling-v0`: the paper's world, seen through the ages alone."""

from gymnasium.vector import AutoresetMode

from aoi_env.envs.simulators import PollingSimulator
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.vector import NativeVectorEnv
from aoi_env.files.loading import SystemLike

DEFAULT_SYSTEM = "mcs-b:n=10"


class PollingEnv(SingleEnv):
    """A base station polls one of N sources at a time, to keep their weighted age low.

    ## Action
    `Discrete(N)`: the source to poll. The step lasts the polling time plus a random service time
    S. Every age grows by that duration; then, unless the update is lost, the source's age is S.

    ## Observation
    `Box(0, float32 max, (N,))`: each age over `age_scale`, its source's ideal time between
    deliveries. Under a good policy the entries stay near or below 1, in any time unit.

    ## Reward
    `area` is the weighted area under the age curves during the step.

    - `"sampled"`: `0.1 (ρ·duration − area) / (ρ·τ)`, where ρ is the age-agnostic bound and τ
      the mean duration of a step at the ideal polling rates.
    - `"expected"`, the default: the mean of that over the step's service time. Every policy has
      the same expected return as with `"sampled"`, with less noise to learn through.
    - `"area"`: `−area`. Its sum over a fixed number of steps pays an agent to starve slow sources.

    Rank policies by total area over total duration, not by return.

    The scales and ρ are those of the assumed system, without its timeouts and outages.

    ## Start
    Every age is 0, unless `reset(options={"ages": [...]})` gives them in time units.

    ## End
    It never terminates. `gymnasium.make` truncates after 1,000 steps (`max_episode_steps`).

    ## Info
    `duration` and `area` of the step, and whether it `delivered` an update. After a reset they
    are all 0.

    ## Arguments
    - `system`: a `System`, a name such as `"mcs-b:n=10"`, a path, or a dict with a file's keys.
    - `reward`: `"expected"`, `"sampled"` or `"area"`.
    - `render_mode`: `"rgb_array"`, `"ansi"` or `"human"`.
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
    """`num_envs` copies of `PollingEnv`, with its arguments. See `NativeVectorEnv` for the rest."""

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
