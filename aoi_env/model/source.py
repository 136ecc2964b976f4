"""One source: its service time, its weight and its link."""

import math
from dataclasses import dataclass
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError
from aoi_env.model.measured import Measured
from aoi_env.model.scipy_service import ScipyService
from aoi_env.model.service import Service
from aoi_env.model.source_keys import DEFAULTS, checked


@dataclass(frozen=True, init=False)
class Source:
    """One source. `service` is a `Service` or a scipy.stats distribution.

    `loss` defaults to the share of a measured trace that was lost, and otherwise to 0. A failed
    poll lasts `timeout` after the polling time, if that is set. The link is down for
    `outage_share` of the time, in spells of mean `outage_time`; `loss` applies while it is up.

    With `arrival_interval` it samples by itself, as `arrivals` says: `"poisson"` or `"periodic"`.
    `relay_loss` and `relay_delay` lie between the base station and a remote monitor. It is late
    above `deadline`, and may be for the share `max_late` of the time. Its cost is the mean of
    `age ** age_power`. It may transmit for the share `duty_cycle`, which `max_credit` enforces.
    """

    service: Service
    weight: float
    loss: float
    name: str
    timeout: float | None
    outage_share: float
    outage_time: float | None
    arrival_interval: float | None
    arrivals: str
    relay_loss: float
    relay_delay: float
    deadline: float | None
    max_late: float | None
    age_power: float
    duty_cycle: float
    max_credit: float | None

    def __init__(
        self,
        service: Any,
        weight: float = 1.0,
        loss: float | None = None,
        name: str = "",
        *,
        timeout: float | None = None,
        outage_share: float = 0.0,
        outage_time: float | None = None,
        arrival_interval: float | None = None,
        arrivals: str = "poisson",
        relay_loss: float = 0.0,
        relay_delay: float = 0.0,
        deadline: float | None = None,
        max_late: float | None = None,
        age_power: float = 1.0,
        duty_cycle: float = 1.0,
        max_credit: float | None = None,
    ):
        given = locals()
        if loss is None:
            loss = service.loss if isinstance(service, Measured) else 0.0
        loss = checks.non_negative("loss", loss)
        if loss >= 1:
            raise InputError(
                f"loss must be a probability below 1 (0.05 for 5%), not {loss:g}; "
                "remove a source that never delivers",
                "loss",
            )
        self.__dict__.update(
            service=service if isinstance(service, Service) else ScipyService(service),
            weight=checks.non_negative("weight", weight, most=1e300),
            loss=loss,
            name=checks.text("name", name),
            **checked({key: given[key] for key in DEFAULTS}),
        )

    @property
    def replays(self) -> bool:
        return isinstance(self.service, Measured) and self.service.replay

    @property
    def replays_losses(self) -> bool:
        """Recorded losses come back in their places, unless the user has set another chance."""
        recorded = getattr(self.service, "loss", 0.0)
        is_as_recorded = math.isclose(self.loss, recorded, rel_tol=1e-4)
        return self.replays and (is_as_recorded or self.replays_outages)

    @property
    def replays_outages(self) -> bool:
        """Outages were fitted to the recorded losses, which a replay brings back themselves."""
        return self.replays and self.outage_share > 0 and getattr(self.service, "loss", 0.0) > 0

    @property
    def replays_waits(self) -> bool:
        """Failures last as long as they did, unless the user has set another timeout."""
        recorded = getattr(self.service, "timeout", None) or 0.0
        return self.timeout is None or math.isclose(self.timeout, recorded, rel_tol=1e-4)

    def to_dict(self, trace: str | None = None) -> dict[str, Any]:
        """With `trace`, that name stands for measured samples, which the caller stores."""
        service = self.service
        keys = service.to_dict(trace) if isinstance(service, Measured) else service.to_dict()
        return {"name": self.name, "weight": self.weight, "loss": self.loss, **self.link, **keys}

    @property
    def link(self) -> dict[str, Any]:
        """Those of the keys for real networks that are set."""
        return {key: own for key in DEFAULTS if (own := getattr(self, key)) != DEFAULTS[key]}
