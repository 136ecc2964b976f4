"""Keeps what a scheduler has learned, and the limits that are running, over a restart."""

import threading
import time
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from policies.indices.formulas import DUTY_KEPT
from policies.live.clock import Clock, Limits
from policies.live.device import Device
from policies.live.dispatcher import Dispatcher
from policies.live.estimates import LEAST_TIME, Counts, Duration, Sampling
from policies.live.settings import Settings
from policies.live.state_file import (
    LONGEST_GAP,
    LONGEST_LIMIT,
    LONGEST_POLL,
    TOLD,
    Key,
    Record,
    StateFile,
    key_of,
)

_FIRST_GAP = 5.0  # seconds between two writes; it doubles up to `LONGEST_GAP`
_LONGEST_CHOICE = 1.0  # seconds by which a poll may begin after a write was due
_KEPT_ABSENT = 30 * 86400.0  # seconds, for a source that the program no longer has

_keepers: weakref.WeakValueDictionary[Path, "Keeper"] = weakref.WeakValueDictionary()


@dataclass
class _Entry:
    """What is kept under one name, beside a `Device`. Its instants are on the file's time line."""

    started: float | None = None  # the latest that its last poll may have begun
    min_interval: float = 0.0
    retry_at: float = 0.0
    learned: Record | None = None  # until the program adds the source

    @property
    def free_at(self) -> float:
        if self.started is None:
            return self.retry_at
        return max(self.started + self.min_interval, self.retry_at)


class Keeper:
    """Restores a scheduler from its state file, and writes that file from time to time.

    The scheduler calls it with its lock held, except for `close` and `retire`.
    """

    def __init__(
        self,
        file: StateFile,
        dispatcher: Dispatcher,
        limits: Limits,
        clock: Clock,
        lock: threading.Lock,
    ) -> None:
        self._file = file
        self._dispatcher = dispatcher
        self._limits = limits
        self._clock = clock
        self._lock = lock
        self._entries: dict[Key, _Entry] = {}
        self._started: float | None = None  # the last poll of any source
        self._is_retired = False
        if earlier := _keepers.get(file.path):
            earlier.retire()
        _keepers[file.path] = self
        state = file.read()
        clock.tick()
        self._first_steady = clock.steady
        self._first_time = self._load(state) if state else 0.0
        self._due = self._next_extra_write = self._first_time
        for device in dispatcher.devices.values():
            self.note_addition(device)
        # Before any poll, the file must stop saying that the last run ended in good order.
        file.offer(self._snapshot(goes_on=True))
        file.flush()

    def note_addition(self, device: Device) -> None:
        if (entry := self._entry(device.name)) is None:
            return
        entry.min_interval = min(device.settings.min_interval, LONGEST_LIMIT)
        # A little is added, so that rounding shortens no limit.
        if (rest := entry.free_at - self._time) > 0:
            self._limits.rest(device.name, rest + LEAST_TIME, self._clock.steady)
        shift = self._clock.now - self._time
        if entry.learned and restore(device, entry.learned, entry.started, shift):
            self._dispatcher.take_as_tried(device)
        entry.learned = None

    def write_if_due(self) -> None:
        """Write the state if it is time to.

        This is called before each choice, so that the file can say until when polls may have gone
        unsaved.
        """
        self._clock.tick()
        if self._time >= self._due:
            self._write_soon()

    def note_start(self, name: Any) -> None:
        self._started = self._time
        if entry := self._entry(name):
            entry.started = self._started

    def note_retry_after(self, name: Any, seconds: float) -> None:
        """Keep a `retry_after` for the next run.

        A long one is saved at once, but a stream of them must not wear the disk.
        """
        if (entry := self._entry(name)) is None:
            return
        entry.retry_at = max(entry.retry_at, self._time + min(seconds, LONGEST_LIMIT))
        if self._time >= self._due:
            self._write_soon()
        elif seconds >= _FIRST_GAP and self._time >= self._next_extra_write:
            self._next_extra_write = self._time + LONGEST_GAP
            self._write_soon()

    def close(self, yields_to_others: bool = False) -> None:
        """Saves all, and waits for the disk. Polling may still go on afterwards."""
        with self._lock:
            if self._is_retired:
                return
            self._clock.tick()
            self._file.offer(self._snapshot(goes_on=False))
        self._file.flush(yields_to_others)

    def retire(self) -> None:
        """The last write, when the scheduler is gone or another one takes the file over."""
        self.close(yields_to_others=True)
        self._is_retired = True

    @property
    def _time(self) -> float:
        """The present, on the file's time line."""
        return self._first_time + (self._clock.steady - self._first_steady)

    def _entry(self, name: Any) -> _Entry | None:
        if (key := key_of(name)) is None:
            return None
        if key not in self._entries:
            self._entries[key] = _Entry()
        return self._entries[key]

    def _write_soon(self) -> None:
        if not self._is_retired:
            self._file.write_soon(self._snapshot(goes_on=True))

    def _load(self, state: Record) -> float:
        """Returns the time on the file's line."""
        saved: float = state["time"]
        now = saved + self._least_time_since(state["clock"])
        self._started = state["started"]
        for source in state["sources"]:
            self._entries[Key(source["name"], source["type"])] = _Entry(
                source["started"], source["min_interval"], source["retry_at"], source["learned"]
            )
        if state["next_write"] is not None:
            # It was killed, and any source that was free may have been polled since the write.
            unsaved_until = saved + state["next_write"] + _LONGEST_CHOICE
            self._started = min(unsaved_until, now)
            for entry in self._entries.values():
                if entry.free_at <= unsaved_until:
                    entry.started = self._started
        if self._started is not None:
            since_start = now - self._started - LEAST_TIME
            self._limits.note_start(None, 0.0, self._clock.steady - since_start)
        return now

    def _least_time_since(self, then: Record) -> float:
        """The time that has surely passed. A wall clock proves none, as it may have been set."""
        clock = self._clock
        passed: float = clock.reading - then["reading"]
        if clock.counts_from_boot and passed < 0:  # the machine has restarted
            passed = clock.reading
        if clock.counts_from_boot or then["counts_from_boot"]:  # it may be another machine
            passed = min(passed, time.time() - then["wall"])
        return min(max(passed, 0.0), LONGEST_LIMIT)

    def _snapshot(self, goes_on: bool) -> Record:
        """The state as plain data that nothing else changes, so that a thread may write it."""
        now = self._time
        gap = min(max(now - self._first_time, _FIRST_GAP), LONGEST_GAP) if goes_on else None
        self._due = now + (gap or 0.0)
        devices = {key_of(name): device for name, device in self._dispatcher.devices.items()}
        sources = []
        for key, entry in list(self._entries.items()):
            learned = entry.learned
            if device := devices.get(key):
                learned = record_of(device, self._clock.now, now)
            elif entry.free_at <= now and (not learned or now > learned["saved"] + _KEPT_ABSENT):
                del self._entries[key]
                continue
            source = {
                "name": key.name,
                "type": key.type,
                "started": entry.started,
                "min_interval": entry.min_interval,
                "retry_at": entry.retry_at,
                "learned": learned,
            }
            sources.append(source)
        clock = {
            "reading": self._clock.reading,
            "counts_from_boot": self._clock.counts_from_boot,
            "wall": time.time(),
        }
        return {
            "time": now,
            "next_write": gap,
            "clock": clock,
            "started": self._started,
            "sources": sources,
        }


def record_of(device: Device, now: float, time: float) -> Record:
    """What has been learned of a source, as its record in the state file.

    `now` on the scheduler's time line is `time` on the file's.
    """
    loss = device.loss
    outages = device.outages
    credit = None
    if device.settings.keys.max_credit is not None:
        credit = _clipped(device.credit_at(now), -LONGEST_POLL, LONGEST_LIMIT)
    return {
        "saved": time,
        "told": _told(device.settings),
        "polls": device.polls,
        "deliveries": device.deliveries,
        "failures": device.failures,
        "polled": time - (now - device.polled_at),
        "heard": time - (now - device.heard_at),
        "first_failure": time - (now - device.first_failure),
        "refuses": device.kept.refuses,
        "is_woken": device.kept.is_woken,
        "was_cut_off": device.was_cut_off,
        "reply": _duration_record(device.reply),
        "failure": _duration_record(device.failure),
        "loss": {
            "pooled": loss.pooled,
            "recent": {"polls": loss.recent.polls, "losses": loss.recent.losses},
            "lasting": {"polls": loss.lasting.polls, "losses": loss.lasting.losses},
        },
        "outages": {"count": outages.count, "down": outages.down, "watched": outages.watched},
        "sampling": _sampling_record(device.sampling),
        "urgency": device.urgency,
        "balance": _clipped(device.kept.balance, -LONGEST_POLL, LONGEST_POLL),
        "credit": credit,
    }


def restore(device: Device, record: Record, started: float | None, shift: float) -> bool:
    """Gives a new source its past. Returns whether it must wait its turn, unlike a new one.

    `started` is the latest that its last poll may have begun. `shift` takes an instant from the
    file's time line to the scheduler's.
    """

    def instant(key: str) -> float:
        return float(min(record[key] + shift, device.added_at))  # whatever the rounding

    _restore_estimates(device, record)
    device.polls = record["polls"]
    device.deliveries = record["deliveries"]
    device.kept.has_answered = device.deliveries > 0
    device.failures = record["failures"]
    if device.failures:
        device.heard_at = instant("heard")
        device.first_failure = instant("first_failure")
        device.was_cut_off = record["was_cut_off"]
        device.kept.refuses = record["refuses"]
        device.kept.is_woken = record["is_woken"]
    if device.settings.keys.duty_cycle < 1 and started is not None:
        _restore_budget(device, record, started, shift)
    elif device.failures < 2:
        return False
    device.polled_at = instant("polled")
    device.sampled_at = min(device.heard_at, device.polled_at)
    return True


def _restore_estimates(device: Device, record: Record) -> None:
    """Restore a source's estimates, but not those that began from a key that has since changed."""
    told = _told(device.settings)
    changed = {key for key in told if told[key] != record["told"][key]}
    if record["reply"] and changed.isdisjoint({"mean", "scov"}):
        device.reply = _duration(record["reply"])
    if record["failure"] and "timeout" not in changed:
        device.failure = _duration(record["failure"])
    if "loss" not in changed:
        device.loss.pooled = record["loss"]["pooled"]
        _restore_counts(device.loss.recent, record["loss"]["recent"])
        _restore_counts(device.loss.lasting, record["loss"]["lasting"])
        device.loss.update()
        device.kept.suspected_loss = device.loss.recent.rate
    if changed.isdisjoint({"outage_share", "outage_time"}):
        device.outages.count = record["outages"]["count"]
        device.outages.down = record["outages"]["down"]
        device.outages.watched = record["outages"]["watched"]
    if (sampling := record["sampling"]) and changed.isdisjoint({"arrival_interval", "arrivals"}):
        arrivals = "periodic" if sampling["is_periodic"] else "poisson"
        device.sampling = Sampling(sampling["interval"], arrivals)
    if changed.isdisjoint({"deadline", "max_late"}):
        device.urgency = record["urgency"]


def _restore_budget(device: Device, record: Record, started: float, shift: float) -> None:
    keys = device.settings.keys
    device.kept.balance = record["balance"]
    if record["credit"] is not None and keys.max_credit is not None:
        device.credit = record["credit"]
        device.charged_at = record["saved"] + shift
    if started >= record["saved"]:  # it may have spent all that it had, in polls that went unsaved
        known = device.reply if device.reply.count else device.failure
        airtime = known.mean if known.count else 0.0
        earned = DUTY_KEPT * keys.duty_cycle * (started - record["polled"])
        device.kept.balance = min(device.kept.balance, -airtime - earned)
        if keys.max_credit is not None:
            device.credit = min(device.credit_at(started + shift), -airtime)
            device.charged_at = started + shift


def _told(settings: Settings) -> dict[str, Any]:
    own = {"mean": settings.mean, "scov": settings.scov}
    return {key: own[key] if key in own else getattr(settings.keys, key) for key in TOLD}


def _clipped(value: float, least: float, most: float) -> float:
    return float(min(max(value, least), most))


def _duration_record(duration: Duration) -> Record | None:
    if not duration.count or not LEAST_TIME / 2 <= duration.mean <= LONGEST_POLL:
        return None
    return {
        "count": duration.count,
        "mean": duration.mean,
        "variance": duration.variance,
        "log_mean": duration.log_mean,
        "log_variance": duration.log_variance,
    }


def _duration(record: Record) -> Duration:
    duration = Duration(record["mean"], worth=record["count"])
    duration.variance = record["variance"]
    duration.log_mean = record["log_mean"]
    duration.log_variance = record["log_variance"]
    return duration


def _sampling_record(sampling: Sampling) -> Record | None:
    if keys := sampling.keys():
        return {"interval": keys["arrival_interval"], "is_periodic": bool(sampling.period)}
    return None


def _restore_counts(counts: Counts, record: Record) -> None:
    counts.polls = record["polls"]
    counts.losses = record["losses"]
