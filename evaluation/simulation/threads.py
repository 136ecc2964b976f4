"""What may run on another thread, and two stretches of work side by side."""

import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

from aoi_env._support.foreign import is_foreign
from aoi_env._support.progress import Advance
from policies.protocol.policy import is_compiled
from policies.resolving import Resolved


def is_of_the_zoo(resolved: Resolved) -> bool:
    """A user's policy may have globals and imports of its own, so it keeps to one thread."""
    policy = resolved.policy
    is_zoo = type(policy).__module__.startswith("policies.") and is_compiled(policy)
    return is_zoo and not is_foreign(policy.rule.decide) and resolved.home is nullcontext


def in_step(here: Iterator[float], there: Iterator[float], advance: Advance) -> None:
    """Each yields its shares of the work. The first parts compile, so they stay on this thread."""
    advance(sum(itertools.islice(here, 2)) + sum(itertools.islice(there, 2)))
    stopped = threading.Event()

    def work() -> None:
        for share in itertools.takewhile(lambda _: not stopped.is_set(), there):
            advance(share)

    with ThreadPoolExecutor(1) as pool:
        try:
            helping = pool.submit(work)
            for share in here:
                advance(share)
            helping.result()
        finally:
            stopped.set()
