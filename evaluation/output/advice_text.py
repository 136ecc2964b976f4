"""What `aoi advise` prints."""

from typing import Any

import numpy as np

from aoi_env._support.text import printable, some
from aoi_env.model.capped import parts_at
from aoi_env.model.source import Source
from aoi_env.model.system import objective_of
from evaluation.advice import cutoffs
from evaluation.advice.advising import Advice, Change
from evaluation.audits import deaths
from evaluation.output.numbers import interval, percent
from evaluation.output.terminal import count, paragraph, table
from evaluation.simulation.results import finite_or_none

FORMAT = 1
ONLY_WHERE_FREE = (
    "Abandoning a poll is free only where the bus allows it. On a serial line a late reply may "
    "collide with the next request, and a busy device may still be working on the last."
)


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

    each, one, capacity = advice.each_cutoff, advice.one_cutoff, advice.capacity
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
    system, now = advice.system, interval(advice.estimate(advice.as_it_is))
    unit = f" Times are in {system.unit}." if system.unit else ""
    head = f"{system.name} under {advice.as_it_is.policy}: the {_label(advice)} is {now}.{unit}"
    foot = "Each figure is exact, or from a fresh run with its 95% interval."
    return (
        "\n\n".join(
            [
                *_set_aside(advice),
                paragraph(head),
                *_cutoffs(advice),
                _capacity(advice),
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
            f"no longer polled. {deaths.RULE}"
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
    each, one, sources = advice.each_cutoff, advice.one_cutoff, advice.system.sources
    blocks, said = [], []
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
    for reason in dict.fromkeys(filter(None, map(cutoffs.why_not, sources))):
        names = [_name(source) for source in sources if cutoffs.why_not(source) == reason]
        said.append(f"None is advised for {some(names)}, for {reason}.")
    if any(change and advice.is_confirmed(change) for change in (each, one)):
        said.append(ONLY_WHERE_FREE)
        if any(source.timeout or hasattr(source.service, "trace") for source in sources):
            said.append(
                "None is longer than a log's timeout, beyond which the log shows nothing. Replies "
                "that missed that timeout count as losses, and not among those abandoned."
            )
    return blocks + ["\n".join(map(paragraph, said))] * bool(said)


def _name(source: Source) -> str:
    return printable(source.name, 40)


def _row(old: Source, new: Source) -> list[str]:
    if not new.cutoff:
        return [old.name, "none", "–"]
    beyond = float(parts_at(old.service, np.array([new.cutoff * (1 + 1e-12)])).beyond[0])
    return [old.name, f"{new.cutoff:g}", percent(max(beyond, 0.0))]


def _is_at_the_edge(old: Source, new: Source) -> bool:
    shortest, longest = cutoffs.limits(old)
    return bool(new.cutoff and new.cutoff <= 1.02 * shortest < longest and old.service.scov)


def _capacity(advice: Advice) -> str:
    if not (capacity := advice.capacity):
        return paragraph(
            "Capacity: no source has a limit to keep. To ask, give deadline and max_late."
        )
    if not capacity.copies:
        return paragraph("Capacity: 0 copies, as these sources miss their limits as they are.")
    copies, sources = capacity.copies, count(capacity.copies * len(advice.system), "source")
    text = f"Capacity: {'at least ' * capacity.is_all_tried}{copies} "
    text += (
        f"{'copies' if copies > 1 else 'copy'} of these sources ({sources}) can keep every max_late"
    )
    text += ". More were not tried." if capacity.is_all_tried else f"; {copies + 1} did not."
    return paragraph(
        text + " That is close to a limit: give more --steps to be sure." * (not capacity.is_sure)
    )


def _server(advice: Advice) -> str:
    if not (change := advice.one_more_server):
        return paragraph("One more server: no gain, as each source has one already.")
    return paragraph(f"One more server: with {change.system.servers}, {_outcome(advice, change)}.")
