"""An audit in words and a table, for the terminal and for its page."""

import datetime

from aoi_env._support.text import printable, some
from aoi_env.files.units import SECONDS
from evaluation.audits.figures import Audit, SourceAudit
from evaluation.output.numbers import figure, percent
from evaluation.output.terminal import count, paragraph, table

_NAMED, _MOSTLY = 3, 0.5

MEANINGS = {
    "weight": "how much it counts",
    "AoI": "its mean age over time",
    "before": "the same in the other log",
    "99%": "the age that it stayed under for 99% of the time",
    "worst": "its highest age",
    "late": "the share of the time past its deadline",
    "loss": "the share of its polls that failed",
    "replies": "the share of the time that its replies took",
    "failures": "the same for its failures",
}


def audit_text(audit: Audit) -> str:
    header, rows = audit_table(audit)
    key = " ".join(f"{word}: {MEANINGS[word]}." for word in header[2:])
    said = "\n".join(map(paragraph, findings(audit)))
    return (
        "\n\n".join([paragraph(span_of(audit)), table(header, rows), paragraph(key), said]) + "\n"
    )


def span_of(audit: Audit) -> str:
    whose = f"{some(audit.files)}: {count(len(audit.sources), 'source')}"
    text = f"{whose} over {long_time(audit.until - audit.since, audit.unit)}"
    if audit.since:
        text += f", from {long_time(audit.since, audit.unit)} into the log"
    if audit.started is not None:
        began = datetime.datetime.fromtimestamp(audit.started, datetime.UTC)
        text += f"{', which' if audit.since else '. It'} begins at {began:%Y-%m-%d %H:%M:%S}"
        text += " (UTC, or as it was logged)"
    return text + (f". Ages are in {audit.unit}." if audit.unit else ". It states no unit.")


def readable_unit(time: float, unit: str | None) -> tuple[str, float]:
    """The largest in which this time is 2 or more, with how many of `unit` that is."""
    if not unit:
        return "", 1.0
    fitting = [name for name, seconds in SECONDS.items() if time * SECONDS[unit] >= 2 * seconds]
    return (fitting or ["ns"])[-1], SECONDS[(fitting or ["ns"])[-1]] / SECONDS[unit]


def long_time(time: float, unit: str | None) -> str:
    name, size = readable_unit(time, unit)
    return f"{figure(time / size, 3)} {name}".strip()


def by_cost(audit: Audit) -> list[SourceAudit]:
    """One that never delivered comes first."""
    return sorted(audit.sources, key=lambda s: -s.weight * s.aoi if s.aoi else -float("inf"))


def audit_table(audit: Audit) -> tuple[list[str], list[list[str]]]:
    """Without the columns that the log cannot fill."""
    theirs = {source.name: source.aoi for source in audit.against.sources} if audit.against else {}

    def share(value: float | None) -> str:
        return "–" if value is None else percent(value)

    rows = [
        [
            s.name,
            f"{s.weight:.3g}" if s.aoi else "–",
            *(figure(age, 4) for age in (s.aoi, theirs.get(s.name))),
            *(figure(age, 3) for age in ((s.quantiles or {}).get(0.99), s.worst)),
            *map(share, (s.late, s.loss, s.reply_share, s.failure_share)),
        ]
        for s in by_cost(audit)
    ]
    header = ["source", *MEANINGS]
    kept = [c for c in range(len(header)) if c == 0 or any(row[c] != "–" for row in rows)]
    return [header[c] for c in kept], [[row[c] for c in kept] for row in rows]


def findings(audit: Audit) -> list[str]:
    """The first is the result."""
    found = [f"The weighted AoI is {age_text(audit.aoi, audit)}."]
    if audit.late is not None:
        found.append(f"Sources with a deadline were late for {percent(audit.late, 2)} of the time.")
    if len(costly := [s for s in by_cost(audit) if s.aoi and s.weight]) > 1:
        shares = (
            f"{_name(s)} ({s.weight * (s.aoi or 0) / audit.aoi:.0%})" for s in costly[:_NAMED]
        )
        found.append(f"The largest parts of the AoI come from {', '.join(shares)}.")
    return found + _of_the_dead(audit) + _of_the_link(audit) + _of_the_other(audit)


def age_text(age: float, audit: Audit) -> str:
    return f"{figure(age, 4)} {audit.unit or ''}".strip()


def _name(source: SourceAudit) -> str:
    return printable(source.name, 40)


def _of_the_dead(audit: Audit) -> list[str]:
    found = []
    if never := [_name(s) for s in audit.sources if s.aoi is None]:
        found.append(
            f"The AoI leaves out {some(never)}, from which nothing came in time to measure."
        )
    silences = [
        f"{_name(s)} (for the last {long_time(s.silent_for, audit.unit)})"
        for s in by_cost(audit)
        if s.dead and s.silent_for
    ]
    if silences:
        others = audit.aoi_without_dead
        without = f" Without the dead, the AoI is {age_text(others, audit)}." if others else ""
        found.append(f"Dead, or no longer polled: {some(silences)}.{without}")
    return found


def _of_the_link(audit: Audit) -> list[str]:
    if not audit.has_clock:
        return ["The log has no clock, so these ages hold only if its polls ran back to back."]
    if audit.idle is None:
        return ["The log does not say how long every poll took, so the idle time is unknown."]
    failing = sum(source.failure_share or 0 for source in audit.sources)
    text = f"The link was idle for {percent(audit.idle)} of the time"
    text += f", and failed polls took {percent(failing)}." if failing else "."
    return [text + " Polling more often would lower the age." * (audit.idle > _MOSTLY)]


def _of_the_other(audit: Audit) -> list[str]:
    other, change, living = audit.against, audit.change(), audit.change(living_only=True)
    if not other or change is None:
        return []

    def than(share: float) -> str:
        return f"{percent(abs(share))} {'higher' if share > 0 else 'lower'}"

    text = f"In {some(other.files)} the AoI was {age_text(other.aoi, other)}. "
    text += f"Over the sources of both logs it is now {than(change)}"
    text += (
        f", and without the dead {than(living)}."
        if living is not None and living != change
        else "."
    )
    return [text + " These are single runs, so some of that may be chance."]
