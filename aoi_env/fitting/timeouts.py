"""What a failure takes, for the sources whose own rows do not show it."""

import logging
import math
import statistics
from dataclasses import replace

from aoi_env._support.errors import brief
from aoi_env._support.text import some
from aoi_env.model.source import Source

log = logging.getLogger(__name__)

_NOTABLE = 0.1


def shared(sources: list[Source]) -> list[Source]:
    """A source that never failed waits as long as the others, unless its replies take longer."""
    if not (known := [source.timeout for source in sources if source.timeout]):
        return sources
    timeout = statistics.median(known)

    def takes_it(source: Source) -> bool:
        has_failed = source.timeout or source.loss or source.outage_share
        return not has_failed and source.service.mean < timeout

    if names := [brief(source.name) for source in sources if takes_it(source)]:
        log.info(
            f"{some(names)} never failed, and will take the others' timeout of {timeout:.4g}; "
            "see --timeout"
        )
    return [_timing_out(source, timeout) if takes_it(source) else source for source in sources]


def given(sources: list[Source], timeout: float) -> list[Source]:
    if others := [
        f"{brief(source.name)} ({source.timeout:.4g})"
        for source in sources
        if source.timeout and not math.isclose(source.timeout, timeout, rel_tol=_NOTABLE)
    ]:
        log.warning(f"--timeout {timeout:g} replaces what the files give for {some(others)}")
    return [_timing_out(source, timeout) for source in sources]


def _timing_out(source: Source, timeout: float) -> Source:
    return replace(source, timeout=timeout)  # type: ignore[call-arg]
