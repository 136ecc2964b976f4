"""Units of time, as files spell them."""

from aoi_env._util.errors import unknown

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    spelling: unit
    for unit, others in {
        "ns": "nsec nanosecond nanoseconds nanos",
        "us": "µs μs usec µsec microsecond microseconds micros",
        "ms": "msec msecs millisecond milliseconds millis",
        "s": "sec secs sek second seconds",
        "min": "mins minute minutes",
        "h": "hr hour hours",
    }.items()
    for spelling in (unit, *others.split())
}


def time_unit(text: str) -> str | None:
    return _SPELLINGS.get(text.strip().lower())


class Units:
    """Converts times to one unit: the one asked for, or else the first that comes up."""

    def __init__(self, target: str | None = None, unstated: str | None = None) -> None:
        for given in (target, unstated):
            if given is not None and time_unit(given) is None:
                raise unknown("unit", given, SECONDS)
        self.target = time_unit(target or "")
        self.stated: set[str] = set()
        self.assumed = False  # whether some time had no unit, and was taken as it stood
        self._unstated = time_unit(unstated or "")

    def factor(self, unit: str | None) -> float:
        unit = unit or self._unstated
        if unit is None:
            self.assumed = True
            return 1.0
        self.stated.add(unit)
        self.target = self.target or unit
        return SECONDS[unit] / SECONDS[self.target]
