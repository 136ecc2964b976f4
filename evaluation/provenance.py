"""The package versions that go with a stored result."""

import functools
import platform
from importlib import metadata


@functools.cache
def versions(*extra: str) -> dict[str, str]:
    """The versions of Python, of the packages that affect a result, and of any `extra` ones."""
    packages = ("aoi-env", "gymnasium", "numba", "numpy", "scipy", *extra)
    return {"python": platform.python_version()} | {p: metadata.version(p) for p in packages}
