"""What the author of a log would say to each option that a question offers."""

import re
from zoneinfo import ZoneInfo

from dialects.files import DELIMITER_NAMES
from dialects.histories import by_source

_COLUMN_ROLES = {
    "--source-column": "source",
    "--time-column": "duration",
    "--clock-column": "clock",
    "--date-column": "date",
    "--start-column": "start",
    "--end-column": "end",
    "--outcome-column": "outcome",
    "--sequence-column": "counter",
}
_DATE_FIELDS = {"d": "d", "e": "d", "m": "m", "b": "m", "B": "m", "y": "y", "Y": "y"}


def is_true(case, option, value):
    if option in _COLUMN_ROLES:
        return _is_column(case, _COLUMN_ROLES[option], value)
    if option == "--time-format":
        return _is_format(case, value)
    if option == "--timezone":
        return _keeps_the_gaps(case, value)
    if option == "--repeated-hour":
        return _is_the_repeated_hour(case, value)
    if option == "--success":
        return value.casefold() == str(case.arrival_word).casefold()
    right = {
        "--input-unit": case.unit,
        "--clock-unit": case.clock.unit,
        "--clock-steps": "keep",
        "--same-stamp": "one",
        "--overlap": "apart" if case.layout in ("two sites", "file per source") else "merge",
        "--delimiter": DELIMITER_NAMES[case.dialect.delimiter],
        "--decimal": "comma" if case.dialect.decimal == "," else "point",
        "--encoding": case.dialect.encoding,
    }
    if option in ("--header", "--no-header"):
        return case.dialect.has_header == (option == "--header")
    return option in right and value == right[option]


def own_value(case, option):
    """What the author would type for an option whose values cannot all be offered."""
    return {"--timezone": case.zone, "--time-format": case.clock.time_format}.get(option)


def _is_column(case, role, value):
    heading = case.roles.get(role)
    if value == "none":
        is_needless = role == "source" and _has_a_source_per_file(case)
        return heading is None or is_needless
    return heading is not None and value in (heading, str(case.headings.index(heading) + 1))


def _has_a_source_per_file(case):
    is_one_each = all(len(by_source(polls)) == 1 for polls in case.polls_by_file)
    return is_one_each and len(by_source(case.polls)) == len(case.paths)


def _is_the_repeated_hour(case, value):
    """Whether some file has rows in an hour that came twice, and all of them at that time."""
    for polls in case.polls_by_file:
        moments = [case.moment(poll.start) for poll in polls]
        repeated = [
            m for m in moments if m.replace(fold=0).utcoffset() != m.replace(fold=1).utcoffset()
        ]
        if {["first", "second"][moment.fold] for moment in repeated} == {value}:
            return True
    return False


def _is_format(case, time_format):
    if "excel" in (time_format, case.clock.time_format):
        return time_format == case.clock.time_format
    stated_year = re.match(r"\d{4} ", time_format)
    if stated_year and int(stated_year[0]) != case.moment(case.polls[0].start).year:
        return False
    fields = re.findall("%(.)", time_format)
    return "".join(_DATE_FIELDS.get(field, "") for field in fields) == case.clock.order


def _keeps_the_gaps(case, zone):
    """Whether the zone differs from the log's own by one offset throughout."""
    moments = [case.moment(poll.start) for poll in case.polls]
    offsets = {m.replace(tzinfo=ZoneInfo(zone)).utcoffset() - m.utcoffset() for m in moments}
    return len(offsets) == 1
