"""`adaptive-index`: the variance index, for links that time out, go down, or are not as told.

`evaluation/output/c/adaptive_index.h.in` is its twin in C.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env.model.links import Links
from aoi_env.model.system import System
from aoi_env.theory.equivalent import equivalent_system
from policies.indices.blocking import held_up, plan_turns
from policies.indices.variance import THETA
from policies.protocol.argmax import first_highest
from policies.protocol.policy import Policy
from policies.protocol.rule import Memory, Rule, Seen, lazy_rule

UNLIKELY = 0.003  # a run of failures rarer than this shows that the model is wrong
PATIENCE = 3.0  # outages count as this much longer, as backing off from a true one costs dearly
BACKED_OFF = -1e200  # below any index that a time of up to 1e30 can give
_PROBE_EVERY = 8.0  # times the cost of a failure, at most: a source is served soon after it returns


class Link(NamedTuple):
    """What the index knows of each source."""

    weight: Floats
    success: Floats  # while its link is up
    served: Floats  # the mean duration of a poll that succeeds
    served_variance: Floats
    failed: Floats  # the mean duration of one that fails
    failed_variance: Floats  # with what it costs to hold up the others
    outage_share: Floats
    outage_time: Floats
    interval: Floats  # the usual time between its polls
    soonest: Floats  # the gap between polls of a silent source, at first and at most
    latest: Floats


class AdaptiveIndex(Policy):
    """Weighs each source by the chance that its link is up, and backs off from a silent one."""

    name = "adaptive-index"

    @lazy_rule
    def rule(self) -> Rule:
        size, observes = len(self.system), ["ages", "since_poll", "failures"]
        links = _links_of(self.system.told)
        return Rule(_highest_index, links, observes, scratch_size=size, work=1 + size)


def _links_of(system: System) -> Link:
    timeout, share, time = Links.of(system)
    turns = plan_turns(equivalent_system(system))
    failed = np.where(timeout > 0, system.poll_time + timeout, system.slots)
    failed_variance = np.where(timeout > 0, 0.0, system.variances)
    blocked = held_up(system.weights, turns, failed)
    # A probe every g costs the others `price · cost / g`, and the source `weight · g / 2`.
    cost = failed + (failed_variance + blocked) / (2 * turns.aoi)
    price = turns.aoi - system.weights @ system.means
    soonest = np.sqrt(2 * price * cost / np.maximum(system.weights, 1e-6 * system.weights.max()))
    return Link(
        weight=system.weights,
        success=system.success,
        served=system.slots,
        served_variance=system.variances,
        failed=failed,
        failed_variance=failed_variance + np.where((timeout > 0) | (share > 0), blocked, 0.0),
        outage_share=share,
        outage_time=time,
        interval=np.where(system.weights > 0, turns.intervals, turns.intervals.max()),
        soonest=soonest,
        latest=np.maximum(soonest, _PROBE_EVERY * cost),
    )


@inlined
def _is_unexplained(links: Link, n: int, silence: float, failures: float) -> bool:
    share = links.outage_share[n]
    chance = (1 - links.success[n] * (1 - share)) ** failures
    if share > 0:
        chance += share * math.exp(-silence / (PATIENCE * links.outage_time[n]))
    return bool(chance < UNLIKELY)


@inlined
def _belief(
    links: Link, n: int, age: float, since_poll: float, failures: float
) -> tuple[float, float]:
    """The chance that the link is up, and for how long an update would then have been waiting."""
    share, silence = links.outage_share[n], max(age - since_poll, 0.0)
    memory = links.outage_time[n] * (1 - share)
    forgotten, was_down = -math.expm1(-since_poll / memory), 0.0
    if failures > 0:  # Bayes' rule: it went down soon after the last success, or all were losses
        prior = -share * math.expm1(-min(silence / failures, links.interval[n]) / memory)
        was_down = prior / (prior + (1 - prior) * (1 - links.success[n]) ** failures + 1e-300)
    stayed_up = (1 - was_down) * (1 - share * forgotten)
    came_back = was_down * (1 - share) * forgotten
    up, waited = stayed_up + came_back, since_poll + silence * forgotten * forgotten
    return up, (stayed_up * age + came_back * waited) / (up + 1e-300)


@inlined
def _index(links: Link, n: int, age: float, since_poll: float, failures: float) -> float:
    up, waited, silence = 1.0, age, max(age - since_poll, 0.0)
    if failures >= 2 and _is_unexplained(links, n, silence, failures):
        gap = min(max(links.soonest[n], silence / 2), links.latest[n])
        if since_poll < gap / 2:
            return float(BACKED_OFF * (2 - since_poll / gap))
        age = waited = links.interval[n] * since_poll / gap  # due when the gap has passed
    elif links.outage_share[n] > 0:
        up, waited = _belief(links, n, age, since_poll, failures)
    success, served, failed = up * links.success[n], links.served[n], links.failed[n]
    slot = success * served + (1 - success) * failed
    # Waiting avoids no outage, so a link that last answered is not charged for the risk of one.
    sure = success if failures > 0 else links.success[n]
    variance = sure * links.served_variance[n] + (1 - sure) * links.failed_variance[n]
    variance += sure * (1 - sure) * (served - failed) * (served - failed)
    retries = (2 - (2 - THETA) * links.success[n]) * slot * up
    return float((links.weight[n] * waited * (success * age + retries) - variance) / slot)


@inlined
def _highest_index(seen: Seen, links: Link, memory: Memory, scratch: Floats) -> int:
    for n in range(len(scratch)):
        scratch[n] = _index(links, n, seen.ages[n], seen.since_poll[n], seen.failures[n])
    return first_highest(scratch)
