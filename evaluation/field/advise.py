"""`aoi advise`: cutoffs, how many copies fit, and what a server gains."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError, brief
from aoi_env._util.text import printable, some
from aoi_env.features.queue import MOST_PLACES
from aoi_env.model.cutoffs import outlasts_its_timeout
from aoi_env.model.measured import Measured
from aoi_env.model.service_maths import exceeded_with, parts_at
from aoi_env.model.source import Source
from aoi_env.model.system import System, objective_of
from evaluation.field import audit_figures
from evaluation.field.audit_figures import Record, which_are_dead
from evaluation.output.numbers import interval, percent
from evaluation.output.tables import count, paragraph, table
from evaluation.simulation.diagnose import breaches, undecided
from evaluation.simulation.evaluate import check_run, measure
from evaluation.simulation.result import Estimate, Result, best_known, finite_or_none
from policies.registry import resolve

log = logging.getLogger(__name__)


LEAST_IN_TIME = 0.02  # of the replies; no real device is as the model says further down
_LEAST_SAMPLES = 20  # in time, or a cutoff would be fitted to a log's few luckiest
_RAREST = 1e-6

Cutoffs = list[float | None]

MOST_SOURCES = 500  # in a system of copies
_MOST_DOUBLINGS = 6

FORMAT = 1
ONLY_WHERE_FREE = (
    "Abandoning a poll is free only where the bus allows it. On a serial line a late reply may "
    "collide with the next request, and a busy device may still be working on the last."
)


class Change(NamedTuple):
    """A changed system, and its fresh run."""

    system: System
    result: Result


class Capacity(NamedTuple):
    """How many copies of a system's sources can keep every `max_late`."""

    copies: int  # 0 if the system itself breaks a limit
    result: Result  # of so many, or of one if that is 0
    is_all_tried: bool  # more were not tried
    is_sure: bool  # each interval is wholly within its limit


@dataclass(frozen=True)
class Advice:
    """What `advise` found: the system as it is, and each change that was tried."""

    system: System  # without the dead
    set_aside: list[str]  # their names
    as_it_is: Result
    each_cutoff: Change | None
    one_cutoff: Change | None
    capacity: Capacity | None
    one_more_server: Change | None

    def estimate(self, result: Result) -> Estimate:
        return best_known(self.system, result.refined)

    def gain(self, change: Change) -> float:
        before, after = (self.estimate(each).mean for each in (self.as_it_is, change.result))
        return 1 - after / before if 0 < before < math.inf else math.nan

    def is_confirmed(self, change: Change) -> bool:
        """Whether it is clearly better, and breaks no further budget."""
        before = self.estimate(self.as_it_is)
        after = self.estimate(change.result)
        breaks_more = len(change.result.over_budget) > len(self.as_it_is.over_budget)
        return after.high < before.low * (1 - 1e-9) and not breaks_more


def advise(system: System, policy: str, steps: int | None, seed: int) -> Advice:
    """Try cutoffs, copies of the sources, and one more server.

    Each answer is searched for under one seed, and confirmed under another.
    """
    check_run(steps, seed)
    if system.assumed:
        log.warning("the advice is for a scheduler that knows the system, so assumed has no effect")
        system = replace(system, assumed=None)
    dead = dead_sources(system)
    system = without(system, dead)
    runs = _Runs(policy, steps, seed)
    as_it_is = runs.fresh(system)
    each = _best_cutoffs(system, runs)
    common = for_all(system)
    return Advice(
        system,
        dead,
        as_it_is,
        runs.change(with_cutoffs(system, each)) if any(each) else None,
        runs.change(with_cutoffs(system, [common] * len(system))) if common else None,
        _capacity(system, runs) if any(s.max_late is not None for s in system.sources) else None,
        runs.change(replace(system, servers=system.servers + 1))
        if system.servers < len(system)
        else None,
    )


class _Runs(NamedTuple):
    policy: str
    steps: int | None
    seed: int

    def fresh(self, system: System) -> Result:
        return measure(system, resolve(self.policy, system), self.steps, self.seed)

    def trial(self, system: System) -> Result:
        return self._replace(seed=self.seed + 1).fresh(system)

    def change(self, system: System) -> Change:
        return Change(system, self.fresh(system))


def _best_cutoffs(system: System, runs: _Runs) -> Cutoffs:
    def rank(candidate: Cutoffs) -> tuple[int, float]:
        changed = with_cutoffs(system, candidate)
        result = runs.trial(changed)
        return len(result.over_budget), best_known(changed, result.refined).mean

    best = for_each(system)
    lowest = None
    for _ in range(_MOST_DOUBLINGS):
        if (doubled := longer(system, best)) == best:
            break
        lowest = lowest or rank(best)
        if (found := rank(doubled)) >= lowest:
            break
        best = doubled
        lowest = found
    return best


def copies_of(system: System, count: int) -> System:
    """The system with each source repeated.

    A source's copies stand where it does, under a `switch_time` as under positions.
    """
    if count == 1:
        return system
    sources = (replace(s, name=f"{s.name}#{k + 1}") for k in range(count) for s in system.sources)
    keys: dict[str, Any] = {}
    if system.switch_time is not None:
        keys["switch_time"] = np.tile(system.switch_time, (count, count))
    return replace(system, sources=tuple(sources), **keys)


def _most_copies(system: System) -> int:
    """Within the limits on sources and on places in queues."""
    most = MOST_SOURCES // len(system)
    if places := int(system.column("queue").sum()):
        most = min(most, MOST_PLACES // places)
    if most <= 1:
        return 1
    try:
        copies_of(system, 2)
    except InputError as error:  # a key of a user's feature may have an entry for each source
        log.warning(f"the system cannot be copied, so only one copy is tried: {error}")
        return 1
    return most


def _capacity(system: System, runs: _Runs) -> Capacity:
    def keeps_limits(copies: int, result: Result) -> bool:
        whole = copies_of(system, copies)
        unsure = [each for each in undecided(whole, result.sources) if each.key == "max_late"]
        return not breaches(whole, result.sources) and all(e.value <= e.limit for e in unsure)

    most = _most_copies(system)
    fits = 0
    too_many = most + 1
    while too_many - fits > 1:
        copies = min(max(2 * fits, 1), most) if too_many > most else (fits + too_many) // 2
        if keeps_limits(copies, runs.trial(copies_of(system, copies))):
            fits = copies
        else:
            too_many = copies
    while not keeps_limits(tried := max(fits, 1), result := runs.fresh(copies_of(system, tried))):
        if (fits := tried - 1) == 0:
            return Capacity(0, result, False, True)
    is_sure = not undecided(copies_of(system, tried), result.sources)
    return Capacity(tried, result, tried == most, is_sure)


# The sources that were dead at the end of their logs.


def dead_sources(system: System) -> list[str]:
    """The names of the sources that were dead at the end of the log to which they were fitted.

    A fit takes a death for an outage that recurs. That would make most of the objective, and no
    advice could lower it. Only a source with measured samples has a log to be judged by.
    """
    measured = [(s, s.service) for s in system.sources if isinstance(s.service, Measured)]
    records = [_record(source, service, system.poll_time) for source, service in measured]
    return [
        source.name
        for (source, _), is_dead in zip(measured, which_are_dead(records), strict=True)
        # A user who took a source's failures out of its file asks about it as it is once mended.
        if is_dead and (source.loss or source.outage_share)
    ]


def _record(source: Source, service: Measured, poll_time: float) -> Record:
    lost = service.trace < 0
    waits = np.zeros(int(lost.sum())) if service.waits is None else service.waits
    waits = np.where(waits > 0, waits, source.timeout or service.mean)
    durations = service.trace.copy()
    durations[lost] = waits
    if service.instants is None:
        ends = np.cumsum(durations + poll_time)
    else:
        ends = service.instants[:-1] + durations
    return Record.of(ends[~lost], float(ends.max()), waits)


def without(system: System, dead: list[str]) -> System:
    """The system of the other sources."""
    if not dead:
        return system
    names = some([brief(name) for name in dead])
    gone = set(dead)
    kept = [n for n, name in enumerate(system.names) if name not in gone]
    if not any(system.sources[n].weight for n in kept):
        raise InputError(
            f"every source with a weight is dead at the end of its log ({names}), so there is "
            "nothing to advise on; fit a log that ends while they still answer"
        )
    keys: dict[str, Any] = {"servers": min(system.servers, len(kept))}
    if system.switch_time is not None:
        keys["switch_time"] = np.asarray(system.switch_time)[np.ix_(kept, kept)]
    try:
        return replace(system, sources=tuple(system.sources[n] for n in kept), **keys)
    except InputError as error:
        raise InputError(
            f"the dead ({names}) cannot be set aside, as then {error}; take them out of the file"
        ) from error


# Candidate cutoffs, from a formula. A simulation then chooses among them.
#
# A source's turn is a poll and its retries. With mean T and variance V, at rate f, it adds
# `w (s + 1/(2f)) + f V/2` to the AoI, where s is the mean of the replies that arrive in time. That
# is exact for one source. At a price λ on the link's time, each source can choose alone.


def for_each(system: System) -> Cutoffs:
    """The best cutoff for each source by the formula, or `None` to leave the source as it is."""
    points = max(40, min(4000, 200_000 // len(system)))
    options = []
    for source in system.sources:
        own = source.cutoff or math.inf
        grid = np.full(points, own) if why_not(source) else np.geomspace(*limits(source), points)
        options.append(_turns(source, system.poll_time, np.append(grid, own)))
    places = _best_choices(system, options)[0].tolist()
    return [
        rounded(float(each.cutoffs[place]), source) if place < points else None
        for source, each, place in zip(system.sources, options, places, strict=True)
    ]


def for_all(system: System) -> float | None:
    """The best single cutoff, for a poller that has one timeout, or `None` if none serves all."""
    sources = system.sources
    if len(sources) == 1 or any(map(why_not, sources)):
        return None
    lows, highs = zip(*map(limits, sources), strict=True)
    logged = [s.timeout for s in sources if s.timeout and not outlasts_its_timeout(s)]
    if max(lows) > (longest := min([max(highs), *logged])):
        return None
    grid = np.geomspace(max(lows), longest, 100)
    options = [_turns(source, system.poll_time, grid) for source in sources]
    ages = [
        _best_choices(system, [_Options._make(part[[k]] for part in each) for each in options])[1]
        for k in range(len(grid))
    ]
    return min([rounded(float(grid[np.argmin(ages)]), sources[0]), *logged])


def longer(system: System, cutoffs: Cutoffs) -> Cutoffs:
    """Cutoffs twice as long, for a policy that does not retry at once, or another objective."""
    pairs = zip(system.sources, cutoffs, strict=True)
    return [each and rounded(max(each, min(2 * each, limits(s)[1])), s) for s, each in pairs]


def with_cutoffs(system: System, cutoffs: Cutoffs) -> System:
    keys: list[dict[str, Any]] = [{"cutoff": c, "timeout": None} if c else {} for c in cutoffs]
    pairs = zip(system.sources, keys, strict=True)
    return replace(system, sources=tuple(replace(source, **each) for source, each in pairs))


class _Options(NamedTuple):
    """A source's turn under each cutoff. The last leaves it as it is."""

    cutoffs: Floats
    fresh: Floats
    turn: Floats
    variance: Floats


def why_not(source: Source) -> str | None:
    """The reason for which a source is left as it is."""
    if source.duty_cycle < 1:
        return "a duty cycle, which an abandoned reply still spends"
    if source.channel and set(source.channel["slowdown"]) != {1}:
        return "a channel that slows its replies"
    return None


def limits(source: Source) -> tuple[float, float]:
    """The shortest and the longest cutoff that are worth trying for a source.

    A log made under a timeout shows nothing of slower replies, so none is longer than that.
    """
    service = source.service
    least = LEAST_IN_TIME
    if isinstance(service, Measured):
        least = min(max(least, _LEAST_SAMPLES / len(service.values)), 1.0)
    shortest, longest = exceeded_with(
        service, np.array([max(1 - least, _RAREST), _RAREST])
    ).tolist()
    if not isinstance(service, Measured):  # the inverse is rough for a mixture, and may give 0
        times = np.geomspace(1e-9 * service.mean, longest, 2000)
        is_enough = parts_at(service, times).beyond <= 1 - least
        shortest = float(times[is_enough.argmax()]) if is_enough.any() else longest
    if source.timeout and not outlasts_its_timeout(source):
        longest = min(longest, source.timeout)
    return min(max(shortest, 1e-9 * service.mean), longest), longest


def rounded(cutoff: float, source: Source) -> float:
    """A cutoff rounded up to three digits, but not past the timeout of its log."""
    digits = 2 - math.floor(math.log10(cutoff))
    up = round(math.ceil(cutoff * 10**digits * (1 - 1e-12)) / 10**digits, digits)
    return float(min(up, source.timeout) if source.timeout and cutoff <= source.timeout else up)


def _turns(source: Source, poll_time: float, cutoffs: Floats) -> _Options:
    """A source's turn under each of `cutoffs`. The last is its own, or infinity for none."""
    service = source.service
    is_cut = np.isfinite(cutoffs)
    beyond, first, second = parts_at(service, np.where(is_cut, cutoffs, 1.0) * (1 + 1e-12))
    arrives = (1 - source.loss) * (1 - source.outage_share)
    in_time = np.maximum(np.where(is_cut, 1 - beyond, 1.0), 1e-12)
    fresh = np.where(is_cut, first, service.mean) / in_time
    spread = np.where(is_cut, second, service.second_moment) / in_time - fresh**2
    failure = poll_time + np.where(is_cut, cutoffs, source.timeout or service.mean)
    scatter = np.where(is_cut | bool(source.timeout), 0.0, service.variance)
    success = arrives * in_time
    retries = (1 - success) / success
    variance = np.maximum(spread, 0) + retries * (scatter + failure**2 / success)
    return _Options(cutoffs, fresh, poll_time + fresh + retries * failure, variance)


def _best_choices(system: System, options: list[_Options]) -> tuple[Any, float]:
    """Each source's place among its options, and the AoI."""
    fresh, turn, variance = (np.array(column) for column in [*zip(*options, strict=True)][1:])
    weights = system.weights[:, None] + 1e-12
    rows = np.arange(len(system))
    variance = variance / system.servers
    low = 1e-12 * turn.min()
    high = 1e3 * turn.max() * len(system)
    for _ in range(60):
        price = math.sqrt(low * high)
        per_turn = variance / 2 + price * turn
        costs = weights * fresh + np.sqrt(2 * weights * per_turn)
        chosen = costs.shape[1] - 1 - costs[:, ::-1].argmin(axis=1)  # a tie changes nothing
        load = (np.sqrt(weights / (2 * per_turn)) * turn)[rows, chosen].sum()
        if load > system.servers:
            low = price
        else:
            high = price
    return chosen, float(costs[rows, chosen].sum() - price * load)


# What `aoi advise` prints.


def advice_dict(advice: Advice) -> dict[str, Any]:
    def of(change: Change | None, **more: Any) -> dict[str, Any] | None:
        if change is None:
            return None
        return more | {
            "objective": advice.estimate(change.result).to_dict(),
            "gain": finite_or_none(advice.gain(change)),
            "confirmed": advice.is_confirmed(change),
            "over_budget": change.result.over_budget,
        }

    each = advice.each_cutoff
    one = advice.one_cutoff
    capacity = advice.capacity
    return {
        "format": FORMAT,
        "system": advice.system.name,
        "unit": advice.system.unit,
        "policy": advice.as_it_is.policy,
        "set_aside": advice.set_aside,
        "objective": advice.estimate(advice.as_it_is).to_dict(),
        "cutoffs": each and of(each, sources={s.name: s.cutoff for s in each.system.sources}),
        "one_cutoff": one and of(one, cutoff=one.system.sources[0].cutoff),
        "capacity": capacity
        and {
            "copies": capacity.copies,
            "sources": capacity.copies * len(advice.system),
            "at_least": capacity.is_all_tried,
            "confirmed": capacity.is_sure,
        },
        "one_more_server": of(advice.one_more_server, servers=advice.system.servers + 1),
    }


def advice_text(advice: Advice) -> str:
    system = advice.system
    now = interval(advice.estimate(advice.as_it_is))
    unit = f" Times are in {system.unit}." if system.unit else ""
    head = f"{system.name} under {advice.as_it_is.policy}: the {_label(advice)} is {now}.{unit}"
    foot = "Each figure is exact, or from a fresh run with its 95% interval."
    return (
        "\n\n".join(
            [
                *_set_aside(advice),
                paragraph(head),
                *_cutoffs(advice),
                _capacity_text(advice),
                _server(advice),
                paragraph(foot),
            ]
        )
        + "\n"
    )


def _set_aside(advice: Advice) -> list[str]:
    if not advice.set_aside:
        return []
    names = ", ".join(printable(name, 40) for name in advice.set_aside)
    living = count(len(advice.system), "living source")
    return [
        paragraph(
            f"Set aside as dead: {names}. Every figure below is for the {living}, with the dead "
            f"no longer polled. {audit_figures.RULE}"
        )
    ]


def _label(advice: Advice) -> str:
    return objective_of(advice.system).label


def _outcome(advice: Advice, change: Change) -> str:
    text = f"the {_label(advice)} is {interval(advice.estimate(change.result))}"
    if advice.is_confirmed(change):
        gain = advice.gain(change)
        return f"{text}, which is {percent(gain)} lower" if np.isfinite(gain) else text
    if len(change.result.over_budget) > len(advice.as_it_is.over_budget):
        return f"{text}, and more budgets are broken"
    return f"{text}, which is no clear gain"


def _cutoffs(advice: Advice) -> list[str]:
    each = advice.each_cutoff
    one = advice.one_cutoff
    sources = advice.system.sources
    blocks = []
    said = []
    if each and advice.is_confirmed(each):
        rows = [_row(*pair) for pair in zip(sources, each.system.sources, strict=True)]
        blocks += [paragraph(f"Cutoffs: with these, {_outcome(advice, each)}.")]
        blocks += [table(["source", "cutoff", "replies abandoned"], rows)]
        pairs = zip(sources, each.system.sources, strict=True)
        if edge := [_name(old) for old, new in pairs if _is_at_the_edge(old, new)]:
            said.append(
                f"For {some(edge)} no shorter one was tried, as too few replies would be in time. "
                "If each poll has a cost of its own, set poll_time."
            )
    else:
        tried = f" With the best that were found, {_outcome(advice, each)}." if each else ""
        blocks += [paragraph(f"Cutoffs: no source gains from one of its own.{tried}")]
    if one:
        cutoff = one.system.sources[0].cutoff
        said.append(f"With one cutoff for all, the best is {cutoff:g}: {_outcome(advice, one)}.")
    for reason in dict.fromkeys(filter(None, map(why_not, sources))):
        names = [_name(source) for source in sources if why_not(source) == reason]
        said.append(f"None is advised for {some(names)}, for {reason}.")
    if any(change and advice.is_confirmed(change) for change in (each, one)):
        said.append(ONLY_WHERE_FREE)
        if any(source.timeout or hasattr(source.service, "trace") for source in sources):
            said.append(
                "None is longer than a log's timeout, beyond which the log shows nothing. Replies "
                "that missed that timeout count as losses, and not among those abandoned."
            )
    if said:
        blocks.append("\n".join(map(paragraph, said)))
    return blocks


def _name(source: Source) -> str:
    return printable(source.name, 40)


def _row(old: Source, new: Source) -> list[str]:
    if not new.cutoff:
        return [old.name, "none", "–"]
    beyond = float(parts_at(old.service, np.array([new.cutoff * (1 + 1e-12)])).beyond[0])
    return [old.name, f"{new.cutoff:g}", percent(max(beyond, 0.0))]


def _is_at_the_edge(old: Source, new: Source) -> bool:
    shortest, longest = limits(old)
    return bool(new.cutoff and new.cutoff <= 1.02 * shortest < longest and old.service.scov)


def _capacity_text(advice: Advice) -> str:
    if not (capacity := advice.capacity):
        return paragraph(
            "Capacity: no source has a limit to keep. To ask, give deadline and max_late."
        )
    if not capacity.copies:
        return paragraph("Capacity: 0 copies, as these sources miss their limits as they are.")
    copies = capacity.copies
    sources = count(capacity.copies * len(advice.system), "source")
    text = f"Capacity: at least {copies} " if capacity.is_all_tried else f"Capacity: {copies} "
    text += (
        f"{'copies' if copies > 1 else 'copy'} of these sources ({sources}) can keep every max_late"
    )
    text += ". More were not tried." if capacity.is_all_tried else f"; {copies + 1} did not."
    if not capacity.is_sure:
        text += " That is close to a limit: give more --steps to be sure."
    return paragraph(text)


def _server(advice: Advice) -> str:
    if not (change := advice.one_more_server):
        return paragraph("One more server: no gain, as each source has one already.")
    return paragraph(f"One more server: with {change.system.servers}, {_outcome(advice, change)}.")
