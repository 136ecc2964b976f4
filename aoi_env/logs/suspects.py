"""Whether a column with no role looks as if it had one. If so it is asked about, and not used."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_env.logs import outcomes
from aoi_env.logs.columns import Column
from aoi_env.logs.counters import Counter, numbers_in
from aoi_env.logs.headings import OUTCOME_ROLES, has_role
from aoi_env.tables.cells import NO_TIME, Heading

_FEW_WORDS = 50
# The usual spare columns of a log, which need no question.
_READING = re.compile(
    r"value|val|reading|payload|data|field|measurement|metric|message|msg|note|comment|units"
    r"|temp|temperature|hum|humidity|pressure|power|voltage|current|energy|level|battery|speed"
    r"|rssi|snr|sinr|sf|dr|bw|freq|frequency|ttl|qos|retain|retained|size|bytes|len|length|count"
    r"|retries|hops|dbm?|hz|mhz|ppm|lux|wh|kwh|total"
)
_SETTING = re.compile(
    r"interval|period|timeout|deadline|uptime|jitter|gap|delta|dt|diff|spacing|keepalive|age|speed"
)
_ROW_NUMBER = re.compile(r"|unnamed\d*|index|idx|i|id|n|no|nr|row|line|record|entryid|table")
_TWO_STATES = {"true", "false", "yes", "no", "on", "off", "open", "closed", "am", "pm"}
# Words that raise a doubt.
_OF_OUTCOMES = re.compile(r"quality|valid|crc|rc|code|health|reason|fault")
_OF_TIME = re.compile(r"duration|rtt|latency|delay|elapsed|airtime|took|toa|time")
_IN_SECONDS = re.compile(r"[a-z](?<![A-Z]o)S$")  # `waitS`, unlike `QoS` or `rangeLoS`
_IDENTIFIER = re.compile(r"id|no|nr|number|addr|address|eui|mac|serial")
_PACKET_COUNT = re.compile(r"(?=.*(pkts|packets|pdus)).*(tx|rx|sent|transmit|rec|rcvd|lost).*")
_SHARE_LOST = re.compile(r"(?=.*(loss|lost)).*(%|percent|pct|rate|ratio).*")


class Metric(NamedTuple):
    """The rows of a long table in which `names` holds `name`, and the role of their `values`."""

    names: Column
    name: str
    values: Column
    role: str


def _is_a_reading(column: Column) -> bool:
    return any(map(_READING.fullmatch, (column.heading.key, column.last_word)))


def _is_a_row_number(column: Column) -> bool:
    is_called_so = column.frame.has_header and _ROW_NUMBER.fullmatch(column.heading.key)
    return bool(is_called_so) and column.is_numeric and not column.holds_unix_times


def may_be_a_clock(column: Column) -> bool:
    if len(column.distinct) < 2 or column.has_role("sequence", "source"):
        return False
    if column.holds_dates or column.has_role("clock", "start", "end"):
        return len(column.distinct) > 3 or column.holds_dates
    is_other = _is_a_reading(column) or _IDENTIFIER.fullmatch(column.last_word)
    return column.runs_one_way() and not (
        is_other or _is_a_row_number(column) or column.counts_rows
    )


def can_be_durations(column: Column) -> bool:
    """Whether naming it as the durations would be accepted."""
    is_measure = column.is_numeric and np.mean(column.values > 0) > 0.1 and column.unit != "%"
    return bool(is_measure) and not column.runs_one_way()


def may_be_durations(column: Column) -> bool:
    words = column.heading.words
    is_series = column.frame.data[0].dtype.kind == "M"  # whose values are readings
    has_unit = column.unit or _IN_SECONDS.search(column.heading.text)
    is_timed = has_unit or any(map(_OF_TIME.search, words))
    is_open = is_timed or not (column.frame.has_header or is_series)
    return bool(is_open) and can_be_durations(column) and not any(map(_SETTING.fullmatch, words))


def may_be_sources(column: Column) -> bool:
    """Whether it has a few values, which recur."""
    is_other = column.has_role("sequence", "date", *OUTCOME_ROLES) or _is_a_reading(column)
    is_other = is_other or bool(column.unit or _SETTING.fullmatch(column.last_word))
    if is_other or column.has_fractions or column.holds_dates or column.distinct <= _TWO_STATES:
        return False
    sizes = np.bincount(column.codes[column.codes >= 0])
    sizes = sizes[sizes > 0]
    if not 1 < len(sizes) <= 0.8 * sizes.sum() or 2 * sizes.sum() < len(column.codes):
        return False
    if not column.is_numeric or _IDENTIFIER.fullmatch(column.last_word):
        return column.last_word != "unit"
    # Whole readings have rare values in their tails, and a source comes more than once.
    has_rare_values = np.count_nonzero(sizes == 1) > max(2, len(sizes) / 5)
    return not (has_rare_values or (column.values < 0).any())


def may_be_outcomes(column: Column, has_durations: bool) -> bool:
    """Whether a column may say which polls delivered.

    Beside durations, any column of yes and no may. Among readings, such a column is common.
    """
    words = column.distinct
    if column.has_role("source") or column.holds_dates or _is_a_row_number(column):
        return False
    may_be_a_flag = has_durations or not column.frame.has_header
    last = Heading.of(column.last_word)
    is_telling = has_role(last, *OUTCOME_ROLES) or _OF_OUTCOMES.fullmatch(last.key) or "ok" in words
    is_telling = is_telling or ("200" in words and words <= outcomes.HTTP_CODES)
    is_telling = is_telling or (may_be_a_flag and words <= outcomes.YES | outcomes.NO)
    is_code = len(words) <= 12 and not (
        column.unit or column.has_fractions or _is_a_reading(column)
    )
    if is_telling and is_code and column.codes.min() < column.codes.max():
        return True
    if column.cells.dtype.kind != "O":
        return False
    cells = (
        column.cells.astype(str).unique() if column.cells.dtype == object else column.cells.unique()
    )
    if len(words) <= _FEW_WORDS:
        return outcomes.LOST in map(outcomes.by_its_words, map(str, cells))
    return not {str(cell).lower() for cell in cells}.isdisjoint(outcomes.LOSS_WORDS)


def readings_with_holes(columns: list[Column]) -> list[Column]:
    """The columns of numbers, if some rows have none, as after a read that failed."""
    readings = [c for c in columns if np.isfinite(c.values).any() and not c.counts_rows]
    if not any(np.isfinite(column.values).mean() > 0.5 for column in readings):
        return []
    is_hole = np.ones(len(readings[0].cells), bool)
    for column in readings:
        is_hole &= column.cells.isna() | column.cells.isin([*NO_TIME, "NaN", "NA", "N/A", "NULL"])
    return readings if is_hole.any() else []


def readings_in_turn(columns: list[Column]) -> list[Column]:
    """The columns of numbers, if each lacks many that others have, as in a pivot by source."""
    readings = [c for c in columns if np.isfinite(c.values).any() and not c.counts_rows]
    are_sparse = all(np.isfinite(column.values).mean() < 0.9 for column in readings)
    return readings if are_sparse and len(readings) > 1 else []


def may_be_a_counter(column: Column, source: Column | None) -> bool:
    """Whether it counts up with gaps."""
    is_an_index = _is_a_row_number(column) and column.heading.key not in ("n", "no", "nr", "id")
    if is_an_index or _is_a_reading(column) or column.unit or column.has_fractions:
        return False
    if not np.isfinite(column.values).any():
        return False
    sources = source.codes + 1 if source else np.zeros(len(column.cells), int)
    counter = Counter(numbers_in(column.frame, column.position), sources)
    return counter.counts and counter.has_gaps and counter.by_ones > 0.6 and not counter.is_shared


def statistics_among(columns: list[Column]) -> list[Column]:
    """The columns by which each row may sum up several packets."""
    statistics = [c for c in columns if c.heading.is_statistic and len(c.heading.words) < 3]
    counts = [c for c in columns if _PACKET_COUNT.fullmatch(c.heading.key) and not c.counts_rows]
    counts = [column for column in counts if np.mean(column.values > 1) > 0.5]
    return counts + statistics if counts or len(statistics) > 1 else []


def summaries_among(columns: list[Column]) -> list[Column]:
    """The columns among a message's readings by which each row may sum up several packets.

    A mean temperature or a running total is usual there.
    """
    bare = [c for c in columns if Heading.of(c.heading.leaf.key).is_statistic]
    counts = [c for c in columns if _PACKET_COUNT.fullmatch(c.heading.key) and not c.runs_one_way()]
    shares = [c for c in columns if _SHARE_LOST.fullmatch(c.heading.text.lower())]
    return list(dict.fromkeys(statistics_among(bare + counts) + shares))


def metrics_among(columns: list[Column]) -> Iterator[Metric]:
    """The metrics of a long table, whose cells hold what others have as headings.

    An example is `http_req_duration`.
    """
    numbers = [c for c in columns if c.is_numeric and not c.has_role("source", "sequence")]
    numbers = [c for c in numbers if not (c.has_role(*OUTCOME_ROLES) or _is_a_row_number(c))]
    for names in columns:
        if names.is_numeric or names.holds_dates or 2 * len(names.distinct) > len(names.texts):
            continue
        cells = names.sample.text(names.position)
        for name in dict.fromkeys(names.texts):
            heading = Heading.of(name)
            if _names_a_time(heading):
                for column in numbers:
                    if np.mean(column.values[cells == name] > 0) > 0.5:
                        yield Metric(names, name, column, "duration")
            if has_role(heading, "success", "failure"):
                for column in numbers:
                    if set(column.values[cells == name]) == {0, 1}:
                        yield Metric(names, name, column, "outcome")


def _names_a_time(heading: Heading) -> bool:
    is_timed = heading.unit in ("ms", "us", "ns") or any(
        map(_OF_TIME.fullmatch, heading.words[-1:])
    )
    return is_timed and heading.key != "time" and not any(map(_SETTING.fullmatch, heading.words))
