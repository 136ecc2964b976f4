"""What the rule remembers of each source, and the belief that it keeps over the hidden states.

The memory has a row for each source: the columns below, and then the chance of each hidden state at
the source's last sampling instant.
"""

from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import helper, inlined
from policies.indices.relaxed.problems import shut_until

AWAITED = 0  # from the last sampling instant to that of the poll under way, or −1 without one
POLLED_AT = 1  # the age at the sampling instant of that poll
FAILURES = 2  # those in a row that the belief has taken in
HEARD = 3  # the age at the sampling instant of the last reply
LOOKED = 4  # the age up to which no sample is known to have come
OWED = 5  # by how much a remote monitor's age is expected to exceed the station's
TURN = 6  # under round robin, of the server of this row's number; −1 before any decision
BELIEF = 7

_SAME_AGE = 1e-5  # as a share; an observation has seven digits
_MOST_AT_ONCE = 8  # failures, for a memory that starts in the middle of a run
_EVER_POSSIBLE = 1e-9  # the chance of a result that the model rules out

_shut_until = inlined(shut_until)


def first_memory(sources: Records, hidden: Records, numbers: Floats) -> Floats:
    """Each source awaits a result, so that its first observation counts as one."""
    memory = np.zeros((len(sources), BELIEF + int(hidden["states"].max())))
    memory[:, TURN] = -1
    for number, chain in enumerate(hidden):
        steady = numbers[int(chain["steady"]) :][: int(chain["states"])]
        memory[sources["hidden"] == number, BELIEF : BELIEF + len(steady)] = steady
    return memory


@inlined
def cell_of(numbers: Floats, start: float, count: float, value: float) -> tuple[int, float]:
    """In a grid among the numbers, the point below the value and the share of the way on."""
    first = int(start)
    low = 0
    high = int(count) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if numbers[first + middle] <= value:
            low = middle
        else:
            high = middle
    below = numbers[first + low]
    return low, min((value - below) / (numbers[first + low + 1] - below), 1.0)


@helper
def forecast(chain: Any, numbers: Floats, kept: Floats, lag: float) -> float:
    """The chance that the link lets a poll through, so long after the last sampling instant."""
    states = int(chain.states)
    low, part = cell_of(numbers, chain.lags, chain.lag_count, lag)
    first = int(chain.forecasts) + low * states
    chance = 0.0
    for state in range(states):
        sooner = numbers[first + state]
        later = numbers[first + states + state]
        chance += kept[BELIEF + state] * (sooner + part * (later - sooner))
    return chance


@inlined
def _move_on(chain: Any, numbers: Floats, kept: Floats, lag: float, scratch: Floats) -> None:
    states = int(chain.states)
    low, part = cell_of(numbers, chain.lags, chain.lag_count, lag)
    for target in range(states):
        scratch[target] = 0.0
        for state in range(states):
            place = int(chain.moves) + (low * states + state) * states + target
            sooner = numbers[place]
            later = numbers[place + states * states]
            scratch[target] += kept[BELIEF + state] * (sooner + part * (later - sooner))
    for state in range(states):
        kept[BELIEF + state] = scratch[state]


@inlined
def _weigh(source: Any, chain: Any, numbers: Floats, kept: Floats, has_replied: bool) -> None:
    """Bayes' rule."""
    total = 0.0
    for state in range(int(chain.states)):
        success = source.own_success * numbers[int(chain.success) + state]
        kept[BELIEF + state] *= max(success if has_replied else 1 - success, _EVER_POSSIBLE)
        total += kept[BELIEF + state]
    for state in range(int(chain.states)):
        kept[BELIEF + state] /= total


@helper
def take_result(
    source: Any,
    chain: Any,
    numbers: Floats,
    kept: Floats,
    age: float,
    since_poll: float,
    failures: float,
    scratch: Floats,
) -> None:
    """Takes in the poll that was awaited. A decision follows the end of each, so it just ended."""
    if chain.states > 1:
        _move_on(chain, numbers, kept, kept[AWAITED], scratch)
        for _ in range(int(min(max(failures - kept[FAILURES], 1), _MOST_AT_ONCE))):
            _weigh(source, chain, numbers, kept, failures == 0)
    if failures == 0:
        kept[HEARD] = max(age - since_poll, 0.0)
        kept[LOOKED] = kept[HEARD]
        gain = kept[POLLED_AT] - kept[HEARD]
        if gain <= _SAME_AGE * kept[POLLED_AT]:
            gain = 0.0
        kept[OWED] = source.resend_chance * (kept[OWED] + gain)
        if source.places and gain:
            shut = _shut_until(age, source.gap + source.period, source.places)
            kept[LOOKED] = max(shut, 0.0)
    kept[FAILURES] = failures
    kept[AWAITED] = -1.0
