"""Systems, exact analysis and Gymnasium environments for Age of Information scheduling."""

import gymnasium
import lazy_loader

from aoi_env._util import errors as _errors

# The public names are listed in __init__.pyi. They load on first use, as numba is slow to import.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _errors.needing_full_install()(_load)

gymnasium.register(
    id="aoi_env/Polling-v0",
    entry_point="aoi_env.env:PollingEnv",
    vector_entry_point="aoi_env.vector_env:PollingVectorEnv",
    max_episode_steps=1000,
)
gymnasium.register(
    id="aoi_env/Network-v0",
    entry_point="aoi_env.env:NetworkEnv",
    vector_entry_point="aoi_env.vector_env:NetworkVectorEnv",
    max_episode_steps=1000,
)
