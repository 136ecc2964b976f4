"""Measuring policies: simulation with intervals, comparisons, and the `aoi` command."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, as numba is slow to import.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # Not imported above, as the command must take over Ctrl-C before NumPy loads.
    from aoi_env._util.errors import needing_full_install

    with needing_full_install():
        return _load(name)
