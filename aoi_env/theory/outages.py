"""What outages add to the age under a fixed schedule.

Each source has two first moments: `m = E[age]` and `y = E[age · (1_down − π)]`. Time adds to m and
shrinks y. A poll takes `r = u ((1 − π) m − y)` from m, and adds `π r` to y.
"""

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.compiled import helper, kernel
from aoi_env.model.discounting import forgotten_during
from aoi_env.model.links import Links, forwarding, idle_slot
from aoi_env.model.system import System, modelled_sources

_FORGOTTEN = 50.0  # after this many of its memory times, a link has forgotten its state


def pattern_squares(
    system: System, order: Ints, slots: Floats, trips: Floats, success: Floats
) -> dict[int, float]:
    """`Σ g_k (g_k + 2 m_k)` for each source with outages, with m_k the mean age after its poll k.

    `slots` ends with an idle slot. `success` is the chance that sets the slots' lengths.
    """
    links, delivery, found = Links.of(system), system.success * forwarding(system), {}
    places = np.split(np.argsort(order, kind="stable"), np.cumsum(np.bincount(order))[:-1])
    travel = trips if len(trips) else 0.0
    starts = np.append(0, np.cumsum(slots[order] + travel))
    for memory in np.unique(links.memory[links.outage_share > 0]):
        with np.errstate(divide="ignore"):
            decay = np.minimum(-np.log1p(-_forgotten(system, memory, success)), _FORGOTTEN)
        decayed = np.append(0, np.cumsum(decay[order] + np.minimum(travel / memory, _FORGOTTEN)))
        for n in np.flatnonzero((links.memory == memory) & (links.outage_share > 0)).tolist():
            gaps, decays = (
                np.diff(c[places[n]], append=c[places[n][0]] + c[-1]) for c in (starts, decayed)
            )
            found[n] = _squares(gaps, np.exp(-decays), delivery[n], links.outage_share[n])
    return found


def random_ages(system: System, chances: Floats, slots: Floats) -> dict[int, float]:
    """The mean age at the start of a step, for each source with outages that is ever polled."""
    links, delivery, found = Links.of(system), system.success * forwarding(system), {}
    polled = (links.outage_share > 0) & (chances > 0)
    for memory in np.unique(links.memory[polled]):
        forgotten = _forgotten(system, memory, system.success)[:-1]
        for n in np.flatnonzero(polled & (links.memory == memory)).tolist():
            share, taken = links.outage_share[n], chances @ slots / chances[n]
            # y as it stands at the sampling instant, one polling time into the step.
            y = chances[n] * share * taken * (1 - forgotten[n]) / (chances @ forgotten)
            found[n] = (taken / delivery[n] + y) / (1 - share) - system.poll_time
    return found


def _forgotten(system: System, memory: float, success: Floats) -> Floats:
    """`1 − E[exp(−τ/θ)]` for each source's slot τ, and then for an idle one."""
    services = {id(source.service): source.service for source in modelled_sources(system)}
    known = {key: forgotten_during(service, memory) for key, service in services.items()}
    served = np.array([known[id(source.service)] for source in modelled_sources(system)])
    timeout = Links.of(system).timeout
    rest = np.where(
        timeout > 0, success * served - (1 - success) * np.expm1(-timeout / memory), served
    )
    slot = rest - (1 - rest) * np.expm1(-system.poll_time / memory)
    return np.append(np.minimum(slot, 1), -np.expm1(-idle_slot(system) / memory))


@helper
def _lap(
    gaps: Floats, kept: Floats, success: float, share: float, m: float, y: float, pace: float
) -> tuple[float, float, float]:
    """From just before the first poll's sampling instant. A `pace` of 0 leaves the linear part."""
    squares = 0.0
    for k in range(len(gaps)):
        taken = success * ((1 - share) * m - y)
        m, y = m - taken, y + share * taken
        squares += gaps[k] * (gaps[k] + 2 * m)
        m, y = m + pace * gaps[k], y * kept[k]
    return m, y, squares


@kernel
def _squares(gaps: Floats, kept: Floats, success: float, share: float) -> float:
    """A lap is an affine map of (m, y). Its images of three points give its fixed point."""
    m0, y0, _ = _lap(gaps, kept, success, share, 0.0, 0.0, 1.0)
    mm, ym, _ = _lap(gaps, kept, success, share, 1.0, 0.0, 0.0)
    my, yy, _ = _lap(gaps, kept, success, share, 0.0, 1.0, 0.0)
    determinant = (1 - mm) * (1 - yy) - my * ym
    m = ((1 - yy) * m0 + my * y0) / determinant
    y = (ym * m0 + (1 - mm) * y0) / determinant
    return _lap(gaps, kept, success, share, m, y, 1.0)[2]
