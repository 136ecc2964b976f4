"""The polls that have not been reported yet, and which of them a report is for."""

from collections import deque
from dataclasses import dataclass
from typing import Any

from policies.live.device import Device

_MOST_OVERDUE = 1000  # sources with polls that were given up, and such polls of each
_LONGER_THAN_LATE = 2  # times what a late poll took: for so long the next one is awaited
_MOST_PATIENCE = 4  # times the usual wait for a report


@dataclass(eq=False)
class Poll:
    device: Device
    began: float
    previous_began: float  # the device's poll before it
    was_untried: bool
    patience: float = 0.0  # seconds, if the report of an older poll came while it was under way
    is_reported: bool = False
    is_lost: bool = False  # its report is no longer expected


class Polls:
    """A report gives only a name, so it is for the oldest poll of that name that awaits one.

    If an older poll was lost for good, that would leave every later report one poll behind. It
    shows when the newer poll is not reported either, and then none of them is expected any more.
    """

    def __init__(self) -> None:
        self.under_way: dict[Any, Poll] = {}  # a removed source's too
        self._overdue: dict[Any, deque[Poll]] = {}

    def claim(self, name: Any, now: float) -> Poll | None:
        """The poll that a report is for. One that is under way stays so, for the caller to end."""
        poll = newer = self.under_way.get(name)
        if overdue := self._overdue.get(name):
            poll = next((each for each in overdue if not each.is_lost), newer or overdue[0])
            if poll is not newer:
                overdue.remove(poll)
                if not overdue:
                    del self._overdue[name]
                if newer:
                    most = _MOST_PATIENCE * newer.device.longest_poll
                    newer.patience = min(_LONGER_THAN_LATE * (now - poll.began), most)
        if poll:
            poll.is_reported = True
        return poll

    def give_up(self, now: float) -> list[Poll]:
        """The polls under way that have lasted too long, for the caller to end."""
        expired = [
            poll
            for poll in self.under_way.values()
            if now - poll.began > poll.device.longest_poll and now - poll.began > poll.patience
        ]
        for poll in expired:
            overdue = self._overdue.setdefault(poll.device.name, deque(maxlen=_MOST_OVERDUE))
            overdue.append(poll)
            if poll.patience:
                for each in overdue:
                    each.is_lost = True
            if len(self._overdue) > _MOST_OVERDUE:
                del self._overdue[next(iter(self._overdue))]
        return expired
