"""The kinds of line that ping prints. Each is known by its shape, as its words are translated."""

import functools
import ipaddress
import itertools
import math
import re
from typing import NamedTuple

from aoi_env.tables.units import time_unit


class Start(NamedTuple):
    """The line with which a run of ping begins."""

    name: str
    address: str | None
    first: int | None  # its first sequence number; Windows has none


class Reply(NamedTuple):
    """A line that reports an answer."""

    name: str | None
    address: str | None
    number: int | None
    time: float  # NaN if it states none
    unit: str
    is_below: bool  # as in time<1ms


class Silence(NamedTuple):
    """A ping that had no answer so far."""

    number: int | None
    name: str | None = None


class Sentence(NamedTuple):
    """A sentence in which Windows reports a loss. It counts a router's refusal as received."""

    has_sender: bool


class Counts(NamedTuple):
    """A summary's counts of the pings that were sent and received."""

    sent: int
    received: int
    name: str | None = None
    share_lost: float | None = None  # where it is not what the counts give


class Series(NamedTuple):
    """A host's row from `fping -C`."""

    name: str
    times: list[float]  # in ms, and NaN for a loss


class Closing(NamedTuple):
    """Any other line of a summary."""


Line = Start | Reply | Silence | Sentence | Counts | Series | Closing

_LONGEST = 400
_SPACE = "[ \xa0\u202fÿ]?"  # the last is code page 850's no-break space, read as Windows-1252
_NUMBER = r"\d{1,12}+(?:[.,]\d{1,12})?+"
_SEQUENCE = re.compile(r"eq(?:(?<=icmp_[sr]eq)[= ]|(?<=\bseq)=)(\d{1,9})\b", re.ASCII)
_HOPS = re.compile(r"(?:ttl|hlim) ?= ?\d", re.IGNORECASE)
# A number that ends the line, or has a word after it which is not the next field's name.
_TIME = re.compile(
    rf"([=<])(?<!ttl=)(?<!hlim=){_SPACE}({_NUMBER}){_SPACE}(?:([^\s\d=<(.,]++)(?! ?[=<])|$)",
    re.ASCII | re.IGNORECASE,
)
_ADDRESS = re.compile(r"\d{1,3}(?:\.\d{1,3}){3}|(?<![\da-f:])[\da-f]*:[\da-f]*:[\da-f:.]*")
_UNIX_START = re.compile(r"\bPING6?(?:\(.*\) \S+ -->)? (?P<name>[^\s(]+?):?(?:[\s(]|$)")
_WHOLE = re.compile(r"(?<![\w.+/:%-])\d{1,12}(?![\d./:%]| %)", re.ASCII)
_PERCENT = re.compile(r"(\d{1,3}(?:[.,]\d+)?) ?%|% ?(\d{1,3})")
_COUNT_FIELD = re.compile(rf"={_SPACE}(\d{{1,12}})(?! ?[a-z\d.])")
_COMPLAINT = re.compile(r"\bping6?: send\w*: ")
_FPING = re.compile(r"(\S+) +: (?:\[(\d{1,9})\], (?:\d+ bytes, ([\d.]+) ms)?|\S+ = (\d+)/(\d+)/)")
_FPING_ROW = re.compile(r"(\S+) ++:((?: ++(?:-|\d{1,12}(?:\.\d+)?)(?!\S))++)$")


def classify(whole_line: str) -> Line | None:
    line = whole_line[:_LONGEST]
    if sequence := _SEQUENCE.search(line):
        return _numbered(line, sequence)
    if " : " in line and (found := _fping_line(whole_line)):
        return found
    if ("=" in line or "<" in line) and (found := _unnumbered_reply(line)):
        return found
    if (start := _UNIX_START.search(line)) and _WHOLE.search(line, start.end()):
        # Linux counts from 1. macOS and BusyBox count from 0, and word this line otherwise.
        from_zero = re.search(r"(?:\)|^.*PING \S+|from \S+): \d+ data bytes|PING6\(", line)
        return Start(start["name"], _host(line[start.start("name") :])[1], 0 if from_zero else 1)
    if counts := _counts(line):
        return counts
    if _COMPLAINT.search(line):
        return Silence(None)
    name, address = _host(line)
    if line.endswith((":", "：")):
        size = _WHOLE.search(line.partition(address or line)[2])
        return Start(name, address, None) if name and size else Closing()
    if line.count("=") == 3 or "%" in line or "/" in line.partition("=")[2] or "--- " in line:
        return Closing()
    # The second is a full stop of Chinese or Japanese, in whichever code page.
    is_sentence = line.endswith(".") or not line.removesuffix("B")[-1:].isascii()
    return Sentence(address is not None) if is_sentence else None


def _numbered(line: str, sequence: re.Match[str]) -> Reply | Silence | None:
    number = int(sequence[1])
    time = _TIME.search(line, sequence.end())
    before = line[: sequence.start() - 1]
    if not (before.endswith("icmp_") or _HOPS.search(line)):  # any log may have a seq
        return None
    if time and (_HOPS.search(line) or (time[3] or "").isalpha()):  # an error may hold a number too
        return _reply(before, number, time)
    if _HOPS.search(line):
        return Reply(*_sender(before), number, math.nan, "ms", False)
    return Silence(number)


def _unnumbered_reply(line: str) -> Reply | None:
    hops = _HOPS.search(line)
    times = list(_TIME.finditer(line[: hops.start()].rstrip() if hops else line))
    if not times or not times[-1][3]:
        return None
    reply = _reply(line[: times[0].start()], None, times[-1])
    is_ipv6 = ":" in (reply.address or "") and line.count("=") + line.count("<") == 1
    return reply if reply.address and (hops or is_ipv6) else None


def _reply(before: str, number: int | None, time: re.Match[str]) -> Reply:
    sign, digits, word = time.groups()
    name, address = _sender(before)
    unit = "ms" if word == "ms" else time_unit(word or "") or "ms"
    return Reply(name, address, number, float(digits.replace(",", ".")), unit, sign == "<")


def _sender(before: str) -> tuple[str | None, str | None]:
    return _known_sender(before[before.find("]") + 1 :] if before[:1] == "[" else before)


@functools.lru_cache(maxsize=1024)
def _known_sender(before: str) -> tuple[str | None, str | None]:
    name, address = _host(before)
    before = before.removesuffix("icmp_").rstrip()
    last = before[:-1].rpartition(" ")[2] if before.endswith(":") else None
    return name or last, address or last


def _host(text: str) -> tuple[str | None, str | None]:
    """The last address, and the name before it, or else the address again."""
    for match in reversed(list(_ADDRESS.finditer(text))):
        for address in (match[0], match[0][:-1]):
            try:
                ipaddress.ip_address(address)
            except ValueError:
                continue
            named = re.search(r"([\w.-]+) ?[(\[]$", text[: match.start()], re.ASCII)
            return named[1] if named else address, address
    return None, None


def _counts(line: str) -> Counts | None:
    """Windows gives them as fields. Elsewhere they are the two that lead to the percentage."""
    fields = _COUNT_FIELD.findall(line)
    if len(fields) >= 2 and (
        "%" in line or line.endswith(",") or sum(map(int, fields[1:])) == int(fields[0])
    ):
        return Counts(int(fields[0]), int(fields[1]))
    if "=" in line or not (percent := _PERCENT.search(line)):
        return None
    pairs = list(itertools.pairwise(map(int, _WHOLE.findall(line, 0, percent.start()))))
    share = float((percent[1] or percent[2]).replace(",", ".")) / 100
    agreeing = [(a, b) for a, b in pairs if a and abs(1 - b / a - share) <= 0.01]
    if agreeing:
        return Counts(*agreeing[-1])
    return Counts(*pairs[-1], share_lost=share) if pairs else None


def _fping_line(line: str) -> Line | None:
    if found := _FPING.search(line[:_LONGEST]):
        name, number, time, sent, received = found.groups()
        if sent:
            return Counts(int(sent), int(received), name)
        if time and re.fullmatch(_NUMBER, time):
            return Reply(name, name, int(number), float(time), "ms", False)
        return Silence(int(number), name)
    before, colon, after = line.partition(" : ")
    if row := _FPING_ROW.fullmatch(f"{before.strip().rpartition(' ')[2]}{colon}{after}"):
        return Series(row[1], [math.nan if cell == "-" else float(cell) for cell in row[2].split()])
    return None
