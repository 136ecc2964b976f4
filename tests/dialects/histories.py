"""Random histories of polls, and their true figures. Times are whole microseconds."""

import statistics
from dataclasses import dataclass

MILLISECOND = 1000
SECOND = 1000 * MILLISECOND
HOUR = 3600 * SECOND


@dataclass
class Poll:
    source: str
    start: int
    duration: int
    ok: bool
    number: int  # counts the polls of this source

    @property
    def end(self):
        return self.start + self.duration


def draw_polls(rng, sources, start, period, tick, timed):
    """Rounds of polls that begin on the ticks of a clock. Unless `timed`, they take no time.

    The first and last rounds never fail, because no counter could show such a loss.
    """
    rounds = rng.randint(40, 120)
    timeout = min(period // len(sources), 3 * SECOND) // 2
    timeout -= timeout % MILLISECOND
    means = {source: timeout * rng.uniform(0.05, 0.4) for source in sources}
    losses = {source: rng.choice([0, 0.02, 0.05, 0.2]) for source in sources}
    all_at_once = rng.random() < 0.25
    jitter = rng.choice([0, 0.01, 0.3])
    pause_before = rng.randrange(5, rounds - 5) if rng.random() < 0.15 else None
    polls = []
    for number in range(rounds):
        if number == pause_before:
            start += rng.choice([30 * period, 300 * period, 50 * HOUR])
        for place, source in enumerate(sources):
            turn = 0 if all_at_once else place + jitter * rng.random()
            begins = start + number * period + int(turn * period / len(sources))
            ok = number in (0, rounds - 1) or rng.random() >= losses[source]
            milliseconds = 1 + int(rng.gammavariate(4, means[source] / 4) / MILLISECOND)
            duration = min(milliseconds * MILLISECOND, timeout - MILLISECOND) if ok else timeout
            polls.append(Poll(source, begins - begins % tick, duration if timed else 0, ok, number))
    return polls


def by_source(polls):
    groups = {}
    for poll in polls:
        groups.setdefault(poll.source, []).append(poll)
    return groups


def true_ages(polls):
    """Each source's mean age in seconds, from its first delivery to the end of the whole log."""
    log_end = max(poll.end for poll in polls)
    ages = []
    for own in by_source(polls).values():
        delivered = [poll for poll in own if poll.ok]
        replaced_at = [poll.end for poll in delivered[1:]] + [log_end]
        area = 0
        for poll, until in zip(delivered, replaced_at, strict=True):
            area += ((until - poll.start) ** 2 - poll.duration**2) / 2
        ages.append(area / (log_end - delivered[0].end) / SECOND)
    return ages


def true_means(polls):
    """The mean duration of each source's deliveries, in seconds."""
    groups = by_source(polls).values()
    return [statistics.mean(poll.duration for poll in own if poll.ok) / SECOND for own in groups]


def true_losses(polls):
    return [statistics.mean(not poll.ok for poll in own) for own in by_source(polls).values()]
