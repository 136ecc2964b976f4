"""An audit in words and a table, for the terminal and for its page."""

import datetime
from typing import NamedTuple

from aoi_env._util.text import printable, some
from aoi_env.tables.units import SECONDS
from evaluation.field import audit_figures
from evaluation.field.audit_figures import Audit, SourceAudit
from evaluation.output.numbers import figure, percent
from evaluation.output.tables import count, paragraph, table

_NAMED = 3
_MOSTLY = 0.5
_UNKNOWN = "–"

ZONE = "UTC, or as it was logged"
MEANINGS = {
    "weight": "how much it counts",
    "AoI": "its mean age over time",
    "before": "the same in the other log",
    "99%": "the age that it stayed under for 99% of the time",
    "worst": "its highest age",
    "deadline": "the age above which it is late",
    "late": "the share of the time past its deadline",
    "loss": "the share of its polls that failed",
    "replies": "the share of the time that its replies took",
    "failures": "the share of the time that its failed polls took",
    "last heard": "when it last answered",
    "silent for": "the time from then to the end",
    "polls since": "how often it was asked in vain since then",
}


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def audit_text(audit: Audit) -> str:
    blocks = [paragraph(" ".join(verdict(audit))), paragraph(span_of(audit))]
    living = living_table(audit)
    dead = dead_table(audit)
    if dead.rows:
        blocks += [paragraph(f"The dead. {audit_figures.RULE}"), table(*dead)]
    if living.rows:
        blocks += ["The living, the costliest first.", table(*living)]
    words = dict.fromkeys(dead.header[1:] + living.header[1:])
    blocks.append(paragraph(" ".join(f"{word}: {MEANINGS[word]}." for word in words)))
    blocks.append("\n".join(map(paragraph, findings(audit))))
    return "\n\n".join(blocks) + "\n"


def span_of(audit: Audit) -> str:
    whose = f"{some(audit.files)}: {count(len(audit.sources), 'source')}"
    text = f"{whose} over {long_time(audit.until - audit.since, audit.unit)}"
    first = _date_at(audit, audit.since)
    last = _date_at(audit, audit.until)
    if first and last:
        text += f", from {first:%Y-%m-%d %H:%M:%S} to {_when(audit, audit.until)} ({ZONE})"
    else:
        if audit.since:
            text += f", from {_when(audit, audit.since)}"
        text += ". It gives no clock times"
    return text + (f". Ages are in {audit.unit}." if audit.unit else ". It states no unit.")


def utc_date(unix_time: float) -> datetime.datetime:
    # To the millisecond, so that rounding does not turn a whole second into the one before.
    return datetime.datetime.fromtimestamp(round(unix_time, 3), datetime.UTC)


def _date_at(audit: Audit, time: float) -> datetime.datetime | None:
    unix_time = audit.clock_time(time)
    return None if unix_time is None else utc_date(unix_time)


def _when(audit: Audit, time: float) -> str:
    """An instant by the clock, with its date unless the audit lies within that day."""
    date = _date_at(audit, time)
    if date is None:
        return f"{long_time(time, audit.unit)} into the log"
    ends = _date_at(audit, audit.since), _date_at(audit, audit.until)
    is_one_day = all(end and end.date() == date.date() for end in ends)
    return f"{date:%H:%M:%S}" if is_one_day else f"{date:%Y-%m-%d %H:%M:%S}"


def readable_unit(time: float, unit: str | None) -> tuple[str, float]:
    """The largest unit in which this time is 2 or more, and how many of `unit` that is."""
    if not unit:
        return "", 1.0
    fitting = [name for name, seconds in SECONDS.items() if time * SECONDS[unit] >= 2 * seconds]
    largest = fitting[-1] if fitting else "ns"
    return largest, SECONDS[largest] / SECONDS[unit]


def long_time(time: float, unit: str | None) -> str:
    name, size = readable_unit(time, unit)
    return f"{figure(time / size, 3)} {name}".strip()


def by_cost(sources: list[SourceAudit]) -> list[SourceAudit]:
    """The sources from the highest weighted AoI down, after those that never delivered."""
    return sorted(sources, key=lambda s: -s.weight * s.aoi if s.aoi else -float("inf"))


def the_dead(audit: Audit) -> list[SourceAudit]:
    return by_cost([source for source in audit.sources if source.dead])


def living_table(audit: Audit) -> Table:
    theirs = {source.name: source.aoi for source in audit.against.sources} if audit.against else {}
    rows = [
        {
            "source": s.name,
            "weight": f"{s.weight:.3g}" if s.aoi else _UNKNOWN,
            "AoI": _plain(s.aoi, 4),
            "before": _plain(theirs.get(s.name), 4),
            "99%": _plain((s.quantiles or {}).get(0.99), 3),
            "worst": _plain(s.worst, 3),
            "deadline": _deadline(s),
            "late": _share(s.late),
            "loss": _share(s.loss),
            "replies": _share(s.reply_share),
            "failures": _share(s.failure_share),
        }
        for s in by_cost(audit.living)
    ]
    return _table(rows)


def dead_table(audit: Audit) -> Table:
    rows = [
        {
            "source": s.name,
            "last heard": "never" if s.last_heard is None else _when(audit, s.last_heard),
            "silent for": _UNKNOWN if s.silent_for is None else long_time(s.silent_for, audit.unit),
            "polls since": _UNKNOWN if s.loss is None and not s.unanswered else f"{s.unanswered:,}",
            "failures": _share(s.failure_share),
            "AoI": _UNKNOWN if s.aoi is None else long_time(s.aoi, audit.unit),
        }
        for s in the_dead(audit)
    ]
    return _table(rows)


def _table(rows: list[dict[str, str]]) -> Table:
    """The rows as a table, without the columns that the log cannot fill."""
    if not rows:
        return Table([], [])
    header = [w for w in rows[0] if w == "source" or any(row[w] != _UNKNOWN for row in rows)]
    return Table(header, [[row[word] for word in header] for row in rows])


def _plain(age: float | None, digits: int) -> str:
    """An age as text, with no exponent for as long as it fits a column."""
    return f"{age:.0f}" if age and 1e4 <= age < 1e8 else figure(age, digits)


def _share(value: float | None, decimals: int = 1) -> str:
    """A share that is not 0 never reads as 0."""
    if value is None:
        return _UNKNOWN
    least = 10.0 ** -(decimals + 2)
    return f"<{percent(least, decimals)}" if 0 < value < least else percent(value, decimals)


def _deadline(source: SourceAudit) -> str:
    return _UNKNOWN if source.deadline is None else f"{source.deadline:.8g}"


def verdict(audit: Audit) -> list[str]:
    """The headline, and then the sentences that bear it out."""
    dead = the_dead(audit)
    total = len(audit.sources)
    if not audit.living:
        heard = max(source.last_heard or 0.0 for source in dead)
        headline = f"All {total:,} sources are dead." if total > 1 else "The only source is dead."
        return [headline, f"The last answer came at {_when(audit, heard)}."]
    whose = "The living sources'" if dead else "The"
    said = [_headline(audit)]
    if audit.aoi_without_dead is not None:
        said.append(f"{whose} weighted AoI is {age_text(audit.aoi_without_dead, audit)}.")
    said += _of_the_deadlines(audit)
    if silent := _outages(audit, are_over=False):
        said.append(f"Silent at the end, but not for long enough to be dead: {some(silent)}.")
    return said


def _headline(audit: Audit) -> str:
    total = count(len(audit.sources), "source")
    if dead := the_dead(audit):
        verb = "are" if len(dead) > 1 else "is"
        return f"{len(dead):,} of {total} {verb} dead: {some([_name(s) for s in dead])}."
    if late := [source for source in audit.sources if source.late]:
        verb = "were" if len(late) > 1 else "was"
        return f"No source is dead, but {len(late):,} of {total} {verb} late at times."
    if audit.verdict == "on time":
        return "No source is dead, and every deadline was kept."
    return "No source is dead."


def _of_the_deadlines(audit: Audit) -> list[str]:
    judged = [source for source in audit.living if source.late is not None]
    if not judged:
        scope = " for them" if the_dead(audit) else ""
        return [f"No deadline was given{scope}, so this does not say whether that is fresh enough."]
    limits = sorted({source.deadline or 0.0 for source in judged})
    unit = f" {audit.unit}" if audit.unit else ""
    if len(limits) == 1:
        against = f"Against a deadline of {limits[0]:.8g}{unit}"
    else:
        against = f"Against their own deadlines, of {limits[0]:.8g} to {limits[-1]:.8g}{unit}"
    living = "living " if the_dead(audit) else ""
    who = f"the {count(len(judged), living + 'source')}"
    if len(judged) < len(audit.living):
        who += " with a deadline"
    verb = "were" if len(judged) > 1 else "was"
    worst = max(judged, key=lambda source: source.late or 0.0)
    if not worst.late:
        return [f"{against}, {who} {verb} never late."]
    most = _share(worst.late, 2)
    if len(judged) == 1:
        return [f"{against}, {_name(worst)} was late for {most} of the time."]
    if audit.late_without_dead is None:  # none of them has a weight
        return [f"{against}, {_name(worst)} was late most, for {most} of the time."]
    mean = _share(audit.late_without_dead, 2)
    return [
        f"{against}, {who} were late for {mean} of the time, by weight.",
        f"The worst was {_name(worst)}, at {most}.",
    ]


def findings(audit: Audit) -> list[str]:
    """What there is to say beyond the verdict."""
    found = _of_the_other(audit)
    if returned := _outages(audit, are_over=True):
        found.append(f"Fell silent and came back, which counts in the AoI: {some(returned)}.")
    costly = [source for source in by_cost(audit.living) if source.aoi and source.weight]
    if len(costly) > 1:
        total = sum(s.weight * (s.aoi or 0) for s in costly)
        shares = (f"{_name(s)} ({s.weight * (s.aoi or 0) / total:.0%})" for s in costly[:_NAMED])
        whose = "the living sources'" if the_dead(audit) else "the"
        found.append(f"The largest parts of {whose} AoI come from {', '.join(shares)}.")
    return found + _with_the_dead(audit) + _of_the_link(audit)


def age_text(age: float, audit: Audit) -> str:
    return f"{_plain(age, 4)} {audit.unit or ''}".strip()


def _name(source: SourceAudit) -> str:
    return printable(source.name, 40)


def _outages(audit: Audit, are_over: bool) -> list[str]:
    found = []
    for source in by_cost(audit.living):
        if not source.outage:
            continue
        began, ended = source.outage
        if (ended <= (source.last_heard or 0.0)) == are_over:
            length = long_time(ended - began, audit.unit)
            found.append(f"{_name(source)} (for {length} from {_when(audit, began)})")
    return found


def _with_the_dead(audit: Audit) -> list[str]:
    found = []
    dead = the_dead(audit)
    if any(source.aoi for source in dead):
        found.append(f"With the dead counted, the weighted AoI is {age_text(audit.aoi, audit)}.")
    if wasted := sum(source.failure_share or 0 for source in dead):
        found.append(f"Failed polls of the dead took {_share(wasted)} of the time.")
    if never := [_name(s) for s in audit.sources if s.aoi is None]:
        found.append(f"No AoI counts {some(never)}, from which nothing came in time to measure.")
    return found


def _of_the_link(audit: Audit) -> list[str]:
    if not audit.has_clock:
        return ["The log has no clock, so these ages hold only if its polls ran back to back."]
    if audit.idle is None:
        return ["The log does not say how long every poll took, so the idle time is unknown."]
    failing = sum(source.failure_share or 0 for source in audit.sources)
    text = f"The link was idle for {percent(audit.idle)} of the time"
    text += f", and all failed polls took {percent(failing)}." if failing else "."
    if audit.idle > _MOSTLY:
        text += " Polling more often would lower the age."
    return [text]


def _of_the_other(audit: Audit) -> list[str]:
    other = audit.against
    change = audit.change()
    living = audit.change(living_only=True)
    if not other or change is None:
        return []

    def than(share: float) -> str:
        return f"{percent(abs(share))} {'higher' if share > 0 else 'lower'}"

    if living is None or living == change:
        text = f"Over the sources of both logs, the AoI is {than(change)} than in "
        text += f"{some(other.files)}, where that of all was {age_text(other.aoi, other)}."
    else:
        text = f"Over the sources that live in both logs, the AoI is {than(living)} than in "
        text += f"{some(other.files)}. With the dead counted, it is {than(change)}."
    return [text + " These are single runs, so some of that may be chance."]
