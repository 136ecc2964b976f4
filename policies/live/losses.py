"""The loss rates of a live scheduler's sources. They share one, unless one shows otherwise.

A timeout is rare and costly, so a rate learned from one source alone would be mostly luck.
"""

import math
from collections.abc import Sequence

from policies.indices.adaptive.formulas import UNLIKELY

MOST_LOSS = 0.99
EVIDENCE = 5.0  # the log-likelihood ratio at which counts contradict a rate
RECENT, LASTING = 100, 5000  # the two memories, in polls
LEAST_RATE = 1e-6  # with which counts are compared
POOLING_ROUNDS = 3


class Counts:
    """Of polls and losses. They fade by e in `memory` polls."""

    def __init__(self, memory: float) -> None:
        self.kept = 1 - 1 / memory
        self.polls = 0.0
        self.losses = 0.0

    @property
    def rate(self) -> float:
        """With one reply more, as a few counts are read only when they look bad."""
        return self.losses / (self.polls + 1)

    def add(self, is_lost: bool) -> None:
        self.polls = self.kept * self.polls + 1
        self.losses = self.kept * self.losses + is_lost

    def contradict(self, rate: float) -> bool:
        """By the likelihood ratio. One loss more or less than the rate gives is always let pass."""
        expected = min(max(rate, LEAST_RATE), MOST_LOSS) * self.polls
        excess = self.losses - expected
        if abs(excess) <= 1:
            return False
        losses = self.losses - math.copysign(1.0, excess)
        replies = self.polls - losses
        ratio = losses * math.log(losses / expected)
        ratio += replies * math.log(replies / (self.polls - expected))
        return ratio > EVIDENCE


class Loss:
    """One source's. Only a poll that follows a reply counts, so an outage is not heavy loss."""

    def __init__(self, belief: float) -> None:
        self.belief = belief  # what the scheduler was told
        self.pooled = belief  # the same, corrected by what all sources in the pool have shown
        self.recent = Counts(RECENT)
        self.lasting = Counts(LASTING)
        self.rate = belief

    def explains(self, failures: int) -> bool:
        """Whether so many failures in a row may be plain losses, and not an outage."""
        return failures < 2 or max(self.rate, self.recent.rate) ** failures >= UNLIKELY

    def add(self, failures: int) -> None:
        """At a reply, with the failures since the last."""
        # Polling less would avoid no outage, so those count only where they keep coming.
        if self.explains(failures):
            self.lasting.add(failures > 0)
        self.recent.add(failures > 0)
        if self.recent.contradict(self.rate):  # the link has changed
            self.lasting.polls = self.recent.polls
            self.lasting.losses = self.recent.losses
        self.update()

    def update(self) -> None:
        stands_out = self.lasting.contradict(self.pooled)
        self.rate = min(self.lasting.rate if stands_out else self.pooled, MOST_LOSS)


def pool(losses: Sequence[Loss]) -> None:
    """Shifts all first beliefs by as much as the sources in the pool have lost beyond them."""
    members = losses
    for _ in range(POOLING_ROUNDS):
        polls = sum(loss.lasting.polls for loss in members)
        if not polls:
            break
        excess = sum(loss.lasting.losses - loss.belief * loss.lasting.polls for loss in members)
        for loss in losses:
            loss.pooled = max(loss.belief + excess / polls, 0.0)
            loss.update()
        # One bad link can lift the pool above all the others, so only those above it leave.
        members = [loss for loss in losses if loss.rate <= loss.pooled]
