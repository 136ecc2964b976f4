"""Runs a feature's hook `tick` for each multiple of the system's tick that has passed."""

import math

from aoi_env._jit.addresses import floats_at, ints_at
from aoi_env._jit.compiled import CFunction
from aoi_env.engine.layout import hook_at, model_at, path_at, rounding_of, run_one


def _ticker(is_at_end: bool) -> CFunction:
    """At the end of a poll every source ticks, but a tick at that very instant waits its turn."""

    def run_ticks(hook: int, address: int, first: int, stop: int, out: int) -> int:
        """The hook's `table` is the tick, and its `own` the ticks that each source has had."""
        row = hook_at(hook)
        path = path_at(address)
        tick = floats_at(row.table)[0]
        done = ints_at(address + row.own)
        until = path.ahead
        began = path.origin + path.clock
        rounding = rounding_of(address)
        if is_at_end:
            first = 0
            stop = model_at(path.model).size
            rounding = -rounding

        fewest = done[first]
        for n in range(first, stop):
            fewest = done[n] if done[n] < fewest else fewest
        for number in range(fewest + 1, math.floor((began + until + rounding) / tick) + 1):
            path.ahead = min(number * tick - began, until)
            for n in range(first, stop):
                if done[n] < number:
                    done[n] = number
                    run_one(row.inner, address, n)
        path.ahead = until
        return 0

    return CFunction(run_ticks)


ticks_up_to_now = _ticker(is_at_end=False)
ticks_before_end = _ticker(is_at_end=True)
