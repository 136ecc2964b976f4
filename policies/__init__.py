"""The policy zoo: schedulers behind Stable-Baselines3's `predict`."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, as numba is slow to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
