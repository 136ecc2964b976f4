"""`audit`: reads a log, and another to set it against."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from aoi_env._support.errors import InputError, brief, unknown
from aoi_env._support.text import some
from aoi_env.logs.options import LogOptions
from aoi_env.logs.read import Logs
from evaluation.audits.auditor import Auditor
from evaluation.audits.figures import Audit

logger = logging.getLogger(__name__)


def audit(
    log: Any,
    *,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    deadline: Any = None,
    since: Any = None,
    until: Any = None,
    against: Any = None,
    **options: Any,
) -> Audit:
    r"""Measure the age that a log really had, as `aoi audit` does. Doubts go to `logging`.

    Args:
        log: What `aoi_env.fit_system` takes, or a log that holds only the stamps of arrivals, such
            as a pandas Series with dates for its index.
        weights: By name, or one for each source, sorted by name. By default, those in a
            `Scheduler`'s log, and otherwise 1.
        deadline: One for all, or by name: a number in the log's unit, or a text such as `"2s"`.
        since: Where to begin: a reading of the log's clock, a date and time, or a time from the
            log's start, such as `"90s"`. Ages carry over from before it.
        until: Where to end, likewise.
        against: Another log, to be audited in the same way.
        **options: Those of `aoi_env.fit_system` that say how to read a log, such as `where`.

    Returns:
        The figures.

    Raises:
        InputError: If the log cannot be read, holds no delivery, or can be read in more than one
            way. It then lists the keyword arguments that settle it, and has them in `choices`.

    Example:
        >>> with open("log.csv", "w") as log:
        ...     print("time (s),node", "0,a", "2,a", "4,a", "10,a", sep="\n", file=log)
        >>> found = evaluation.audit("log.csv", deadline=5)
        >>> found.aoi, found.sources[0].worst, found.sources[0].late
        (2.2, 6.0, 0.1)
    """
    known = [key.name for key in fields(LogOptions)]
    for key in options.keys() - {*known}:
        raise unknown("option", key, known)
    reading = LogOptions(**options)
    first = Auditor(Logs(log, reading, for_audit=True), since, until)
    if against is None:
        return first.audit(*first.keys(weights, deadline, first.names))
    second = Auditor(Logs(against, replace(reading, unit=first.unit), True), since, until)
    if (second.units.assumed, bool(second.unit)) != (first.units.assumed, bool(first.unit)):
        raise InputError("only one of the two logs states its unit; give --input-unit")
    if not {*first.names} & {*second.names}:
        if len(first.names) > 1 or len(second.names) > 1:
            raise InputError("the two logs have no source in common; check --source-column")
        second.rename(first.names[0])  # each is named after its file
    if alone := sorted({*first.names} ^ {*second.names}):
        logger.warning(
            f"only one log has {some([*map(brief, alone)])}, which the change leaves out"
        )
    if first.has_durations != second.has_durations:
        logger.warning(
            "one log has only the stamps of arrivals, so its ages leave out the time on the way, "
            "which the other's include; that alone makes a change"
        )
    first.logged = second.logged | first.logged
    keys = first.keys(weights, deadline, [*dict.fromkeys(first.names + second.names)])
    return replace(first.audit(*keys), against=second.audit(*keys))
