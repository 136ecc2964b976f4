"""From what a scheduler has learned of a source to its record in the state file, and back."""

from typing import Any

from policies.indices.adaptive.formulas import DUTY_KEPT
from policies.live.device import Device
from policies.live.estimates import LEAST_TIME, Duration, Sampling
from policies.live.losses import Counts
from policies.live.settings import Settings
from policies.live.state_format import LONGEST_LIMIT, LONGEST_POLL, TOLD, Record


def record_of(device: Device, now: float, time: float) -> Record:
    """`now` on the scheduler's time line is `time` on the file's."""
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
    """Where the program has changed a key, the estimate that began from it begins anew."""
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
