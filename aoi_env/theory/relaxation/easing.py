"""Problems that are no harder for a source than its own, and small enough to solve.

An eased source can copy whatever a scheduler does with the real one. Where a real poll would meet
a hardship that it has been spared, it draws that hardship itself, and waits in place of polling.
So its age is never higher, and it never uses more of the server. docs/maths.md lists each step.
"""

from dataclasses import replace

from aoi_env.model.source import Source
from aoi_env.model.system import System
from aoi_env.theory.relaxation.problems import Axis, Problem


def eased_problems(system: System, source: Source, problem: Problem) -> tuple[Problem, ...]:
    """Each keeps one of the source's hardships, and has the others at their best.

    A hardship is a channel, outages, random samples or a relay's hidden losses. The last problem
    has none.

    `problem` has the source's cost, service, loss, relay and samples. A queue is a buffer of the
    newest sample in it, and travel takes no time.
    """
    found = []
    easiest = replace(problem, gap=0.0)
    if channel := source.channel:
        found.append(replace(easiest, channel=channel, period=0.0))
        success = (1 - problem.loss) * (1 - min(channel["loss"]))
        easiest = replace(easiest, loss=1 - success, slowdown=min(channel["slowdown"]))
    if source.outage_share:
        outage_time = source.outage_time or 0.0
        found.append(replace(easiest, outage_share=source.outage_share, outage_time=outage_time))
    if problem.gap:
        # A source that is told of the relay's losses may hold a newer sample than the monitor.
        is_seen = "samples" in system.observed or source.relay_loss > 0
        period = problem.tick if source.arrivals == "bernoulli" else 0.0
        axis = Axis.GAIN if is_seen else Axis.LOOKED
        found.append(replace(easiest, gap=problem.gap, period=period, axis=axis))
    if source.relay_loss and _has_convex_cost(system, source):
        found.append(replace(easiest, hides_relay=True, period=0.0))
    return (*found, easiest)


def _has_convex_cost(system: System, source: Source) -> bool:
    """Then the cost of the expected age is at most the expected cost."""
    is_a_power = system.objective == "age" and not source.cost and not system.tick
    return is_a_power and source.age_power >= 1


def most_usage(source: Source, problem: Problem) -> float:
    """The share of a server's time that the problem's polls can take within the duty cycle."""
    if source.duty_cycle >= 1:
        return 1.0
    quickest = min(source.channel["slowdown"]) if source.channel else 1.0
    airtime = source.service.mean * quickest
    if not problem.timeout:
        longest = airtime
    elif problem.channel or problem.outage_share:  # the share of polls that fail is its own choice
        longest = max(airtime, problem.timeout)
    else:
        longest = airtime + problem.loss * (problem.timeout - airtime)
    return min(1.0, float(source.duty_cycle * (problem.poll_time + longest) / airtime))
