"""One source of a live scheduler: what is known of it, and its index."""

import math
from types import SimpleNamespace
from typing import Any

from aoi_env.features.credit import refilled
from aoi_env.model.service import Gamma
from aoi_env.model.source import Source
from policies.indices import formulas
from policies.indices.tables import Constants
from policies.live.estimates import LEAST_TIME, Duration, Loss, Outages, Sampling
from policies.live.settings import Settings

CLOSED = -math.inf  # the index of a source that has spent its budget
UNKNOWN_TIMEOUT = 10.0  # seconds
SLOW_REFUSAL = 1.0  # seconds, where no timeout is known
_TIMEOUTS_TO_GIVE_UP = 4
_REPLIES_TO_GIVE_UP = 30
_FEW_LOSSES = 3  # up to which each may change the pool's rate by much
_BELIEF_WORTH = 4  # replies
_FIRST_URGENCY = 0.5
_LEAST_URGENCY = 0.02
_MOST_URGENCY = 32.0
_AIM = 0.7  # the share of a `max_late` at which the scheduler aims
_LEAST_LATE = 1e-4  # a smaller `max_late` counts as this
_LOOK_AGAIN = 1 / 32  # of its usual interval
_PATIENCE = 100  # deadlines in which the urgency falls by e, while it is never late


class Device:
    """One source of a live scheduler, with its estimates and the state of its polls.

    `row` and `kept` are what `adaptive-index` has for a source in its tables and its memory.
    """

    def __init__(self, name: Any, settings: Settings, now: float) -> None:
        self.name = name
        self.settings = settings
        mean = settings.mean
        keys = settings.keys
        self.reply = Duration(mean or 0.0, settings.scov, _BELIEF_WORTH if mean else 0)
        self.failure = Duration(keys.timeout or 0.0)
        self.loss = Loss(keys.loss)
        self.outages = Outages(keys.outage_share, keys.outage_time)
        self.was_cut_off = False  # with the others, in its present run of failures
        self.sampling = Sampling(keys.arrival_interval, keys.arrivals)
        self.added_at = self.polled_at = self.sampled_at = self.delivered_at = now
        self.heard_at = self.first_failure = self.charged_at = now
        self.woken_at = -math.inf
        self.polls = self.deliveries = self.failures = 0
        self._has_sample = False
        self.credit = keys.max_credit or 0.0
        self.late_time = 0.0
        self.urgency = _FIRST_URGENCY * (keys.max_late is not None)
        self.row: Any = None
        self.kept: Any = SimpleNamespace(
            balance=0.0,
            last_failure=0.0,
            earlier_failure=0.0,
            suspected_loss=0.0,
            has_answered=False,
            refuses=False,
            is_woken=False,
        )
        self._was_long = {True: False, False: False}  # its last reply, and its last failure
        self._charged = 0.0  # what the index booked for the poll under way

    def believed(self, usual: float, now: float | None = None) -> Source:
        """The `Source` that this one is believed to be.

        `usual` stands for an unknown reply time. With `now`, a silence counts as an outage.
        """
        reply = self.reply
        keys = self.settings.keys
        mean = max(reply.mean, LEAST_TIME) if reply.count else usual
        silence = now - self._down_since if now is not None and self.is_in_an_outage else 0.0
        return Source(
            Gamma(mean, reply.variance / mean**2),
            keys.weight,
            name=keys.name,
            timeout=self.failure.mean or None,
            loss=self.loss.rate,
            **self.settings.fixed,
            **self.outages.keys(silence),
            **self.sampling.keys(),
        )

    @property
    def _down_since(self) -> float:
        return (self.heard_at + self.first_failure) / 2

    @property
    def is_in_an_outage(self) -> bool:
        return self.was_cut_off or not self.loss.explains(self.failures)

    @property
    def longest_poll(self) -> float:
        """The time beyond which the poller has stalled, or has lost the poll."""
        timeout = max(self.settings.keys.timeout or UNKNOWN_TIMEOUT, self.failure.mean)
        return float(max(_TIMEOUTS_TO_GIVE_UP * timeout, _REPLIES_TO_GIVE_UP * self.reply.mean))

    def credible(self, took: float, ok: bool) -> float:
        """The duration of a poll, as far as it is to be believed.

        One stall must not starve a source, so a very long time is believed only if it comes again.
        """
        was_long = self._was_long[ok]
        self._was_long[ok] = took > self.longest_poll
        usual = (self.reply.mean if ok else 0.0) or self.failure.mean or UNKNOWN_TIMEOUT
        return usual if self._was_long[ok] and not was_long else took

    def follow(self, row: Any) -> None:
        """Takes its row of a new plan."""
        self.row = row
        row.urgency = self.urgency
        formulas.price_as_modelled(row, self.kept)
        if not self.kept.last_failure:
            self.kept.last_failure = self.kept.earlier_failure = row.failed

    def index(self, constants: Constants, now: float) -> float:
        row = self.row
        since_poll = now - self.polled_at
        fill = 1.0
        if constants.has_budgets:
            credit = self.credit_at(now)
            fill = formulas.credit_left(row, constants, self.kept, since_poll, credit)
            if fill < 0 or credit < 0:
                return CLOSED
        age = now - self.sampled_at
        index = formulas.index_of(row, constants, self.kept, age, since_poll, self.failures, fill)
        # An idle poller may probe early, but not a source that asks to be left alone.
        return CLOSED if index <= formulas.BACKED_OFF and self.kept.refuses else index

    def wait(self, constants: Constants, least: float, now: float) -> float:
        """The time until its index may be above `least`."""
        if (index := self.index(constants, now)) > least:
            return 0.0
        if index > formulas.BACKED_OFF:  # it is allowed, and not yet worth its credit
            return float(self.row.interval * _LOOK_AGAIN)
        row = self.row
        duty = self.settings.keys.duty_cycle
        rest = -self.kept.balance / (formulas.DUTY_KEPT * duty) if row.is_paced else 0.0
        age = now - self.sampled_at
        silence = formulas.silence_of(row, age, now - self.polled_at, self.failures)
        if formulas.is_silent(row, self.kept, silence, self.failures):
            gap = formulas.backoff(row, constants, self.kept, silence, self.failures)
            rest = max(rest, gap)
        return float(max(self.polled_at + rest - now, -self.credit_at(now) / duty, 0) + LEAST_TIME)

    def credit_at(self, now: float) -> float:
        keys = self.settings.keys
        if keys.max_credit is None:
            return 0.0
        elapsed = now - self.charged_at
        return refilled(self.credit, elapsed, keys.duty_cycle, keys.max_credit)

    def begin(self, constants: Constants | None, now: float) -> None:
        self._charged = 0.0
        if self.row and constants:
            since_poll = now - self.polled_at
            self._charged = self.row.airtime
            formulas.record_choice(self.row, constants, self.kept, since_poll, self.failures)
        self.polls += 1
        self.polled_at = now

    def fail(self, took: float, now: float) -> bool:
        """Learn from a poll that failed. Returns whether the plan is out of date."""
        self._charge(self.reply.mean if self.reply.count else took, now)
        if not self.failures:
            self.first_failure = self.polled_at
        timeout = self.settings.keys.timeout
        self.kept.refuses = took < (timeout / 2 if timeout else SLOW_REFUSAL)
        self.kept.is_woken = self.polled_at < self.woken_at  # such a poll came too early to tell
        self.failures += 1
        return self.failure.add(took) or self.failure.count == 1

    def deliver(self, took: float, sampled_at: float | None, now: float) -> bool:
        """Learn from a poll that delivered. Returns whether the plan is out of date."""
        self._charge(took, now)
        if self.deliveries == 1 and not self.settings.mean:  # the first may have had to connect
            self.reply = Duration()
        has_changed = self.reply.add(took)
        period = self.sampling.period
        was_outage = self.is_in_an_outage
        has_changed |= self._count_failures(was_outage)
        if sampled_at is not None and self._has_sample:
            self.sampling.add(self.polled_at - sampled_at, sampled_at - self.sampled_at)
        if self.settings.keys.deadline:
            self._count_lateness(now, was_outage)
        sampled_at = self.polled_at if sampled_at is None else sampled_at
        self._keep_sample(sampled_at)
        self.heard_at = self.polled_at
        self.delivered_at = now
        self.deliveries += 1
        self.failures = 0
        has_changed |= was_outage or bool(period) != bool(self.sampling.period)
        return has_changed or self.deliveries <= 2

    def _count_failures(self, was_outage: bool) -> bool:
        """Learn from the failures that a delivery has ended. Returns whether they were news."""
        if not self.was_cut_off:  # which says nothing of its own link
            outage = self.polled_at - self._down_since if was_outage else 0.0
            self.outages.add(self.polled_at - self.heard_at, outage)
            self.loss.add(self.failures)
        self.kept.suspected_loss = self.loss.recent.rate
        if self.row:
            self.row.success = 1 - self.loss.rate
        self.was_cut_off = False
        self.kept.is_woken = False
        self.kept.has_answered = True
        return self.failures > 0 and self.loss.lasting.losses < _FEW_LOSSES

    def wake(self, now: float) -> None:
        """Makes its next probe due."""
        self.woken_at = now
        self.kept.is_woken = True

    def deliver_late(self, sampled_at: float, now: float) -> None:
        """Takes the reading of a poll that has counted as failed already."""
        if self.settings.keys.deadline:
            self.late_time += self.late_until(now)
        self._keep_sample(sampled_at)
        self.delivered_at = now

    def withdraw(self, previous_began: float, now: float) -> None:
        """Forgets the poll under way, but for its airtime, as the request may have gone out."""
        self._charge(self.reply.mean if self.reply.count else now - self.polled_at, now)
        # Savings grow from the last poll on, and those up to this one are in the balance already.
        rate = formulas.DUTY_KEPT * self.settings.keys.duty_cycle
        self.kept.balance -= rate * (self.polled_at - previous_began)
        self.polled_at = previous_began

    def _keep_sample(self, sampled_at: float) -> None:
        self.sampled_at = max(sampled_at, self.sampled_at) if self._has_sample else sampled_at
        self._has_sample = True

    def _charge(self, airtime: float, now: float) -> None:
        self.kept.balance += self._charged - airtime
        if self.settings.keys.max_credit is not None:
            self.credit = self.credit_at(now) - airtime
            self.charged_at = now

    def late_until(self, now: float) -> float:
        """The time late since its last delivery."""
        return float(
            max(now - max(self.sampled_at + self.settings.keys.deadline, self.delivered_at), 0)
        )

    def _count_lateness(self, now: float, was_outage: bool) -> None:
        """Integral control of the urgency, which `adaptive-index` finds by simulation."""
        keys = self.settings.keys
        late = self.late_until(now)
        self.late_time += late
        if keys.max_late is None or was_outage:
            return
        allowed = _AIM * max(keys.max_late, _LEAST_LATE)
        excess = (late / allowed - (now - self.delivered_at)) / (_PATIENCE * keys.deadline)
        is_hopeless = keys.deadline < (2 - keys.max_late) * self.reply.mean
        urgency = 0.0 if is_hopeless else self.urgency * min(math.exp(min(excess, 1.0)), 2.0)
        self.urgency = max(_LEAST_URGENCY, min(urgency, _MOST_URGENCY))
        if self.row:
            self.row.urgency = self.urgency

    def status(self, now: float) -> dict[str, Any]:
        reply = self.reply
        keys = self.settings.keys
        watched = now - self.added_at
        is_judged = keys.deadline and watched
        return {
            "age": now - self.sampled_at if self._has_sample else None,
            "silent": not self.loss.explains(self.failures),
            "failures": self.failures,
            "polls": self.polls,
            "weight": keys.weight,
            "late": (self.late_time + self.late_until(now)) / watched if is_judged else None,
            "mean": reply.mean if reply.count else None,
            "scov": reply.variance / reply.mean**2 if reply.count else None,
            "loss": self.loss.rate if reply.count else None,
            "timeout": self.failure.mean or None,
        }
