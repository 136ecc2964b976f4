"""Policy iteration: the least average cost of one source, at a price for the server's time."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Flags, Floats, Ints
from aoi_env._support.compiled import kernel
from policies.indices.relaxed.chains import Chain

_RESTARTS = 1e-7  # in the time of the whole grid; so every policy has one class that recurs
_MOST_ROUNDS = 60
_TIE = 1e-11


class Solution(NamedTuple):
    """Of one policy. At a price, a poll beats a wait by `benefit − price · burden`."""

    polls: Flags  # in each deciding state
    cost: float  # per unit time, without the price
    benefit: Floats
    burden: Floats
    values: Floats  # of each state, in cost and in usage


class Solver:
    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self._deciding = len(chain.points)
        rows, states = chain.moves.shape
        own = np.append(np.arange(self._deciding), np.arange(states))
        going_on = 1 - _RESTARTS * np.minimum(chain.times / chain.ages[-1], 1.0)
        balance = scipy.sparse.csr_array((np.ones(rows), (np.arange(rows), own)))
        balance = balance - chain.moves.multiply(going_on[:, None]).tocsr()
        # The last state's relative value is 0, and its column is for the average.
        times = scipy.sparse.csr_array(chain.times[:, None])
        self._balance: Any = scipy.sparse.hstack([balance[:, :-1], times], "csr")
        self._starts, self._states = (
            self._balance.indptr.astype(int),
            self._balance.indices.astype(int),
        )
        self._rewards = np.column_stack([chain.costs, chain.usage])

    def solve(self, price: float, start: Solution | None = None) -> Solution:
        """From an earlier solution, if there is one."""
        found = start or self._evaluated(self.chain.points > 0)
        prices = np.array([1.0, price])
        for _ in range(_MOST_ROUNDS):
            values, polls = found.values @ prices, found.polls.copy()
            tie = _TIE * values[-1] * self.chain.ages[-1]
            costs = self._rewards @ prices
            _improve(self._starts, self._states, self._balance.data, costs, tie, values, polls)
            if (polls == found.polls).all():
                return found
            found = self._evaluated(polls)
        return found

    def _evaluated(self, polls: Flags) -> Solution:
        """Ages only rise between deliveries, so in the states' order the matrix hardly fills in."""
        deciding = self._deciding
        rows = np.arange(deciding, len(self._rewards))
        rows[:deciding] -= deciding * ~polls
        factors = scipy.sparse.linalg.splu(self._balance[rows].tocsc(), "NATURAL", 0.0, 1, 1)
        values = factors.solve(self._rewards[rows])
        excess = self._rewards - self._balance @ values
        gains = excess[:deciding] - excess[deciding : 2 * deciding]
        return Solution(polls, float(values[-1, 0]), gains[:, 0], -gains[:, 1], values)


@kernel
def _improve(
    starts: Ints,
    states: Ints,
    terms: Floats,
    costs: Floats,
    tie: float,
    values: Floats,
    polls: Flags,
) -> None:
    """A Gauss–Seidel sweep from the oldest age down, so that a long wait is found at once."""
    for state in range(len(polls) - 1, -1, -1):
        best, was_polled = 0.0, polls[state]
        for is_poll in (False, True):
            row = state + is_poll * len(polls)
            excess, leaving = costs[row], 1.0
            for k in range(starts[row], starts[row + 1]):
                excess -= terms[k] * values[states[k]]
                leaving = terms[k] if states[k] == state else leaving
            least = 0.0 if is_poll == was_polled else tie + _TIE * abs(values[state])
            if excess < -least and excess / leaving < best:
                best, polls[state] = excess / leaving, is_poll
        values[state] += best
