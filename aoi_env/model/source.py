"""One source: its service time, its weight and its link."""

import math
from dataclasses import dataclass
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError
from aoi_env.model.measured import Measured
from aoi_env.model.scipy_service import ScipyService
from aoi_env.model.service import Service


@dataclass(frozen=True, init=False)
class Source:
    """One source. `service` is a `Service` or a scipy.stats distribution.

    `loss` defaults to the share of a measured trace that was lost, and otherwise to 0.
    """

    service: Service
    weight: float
    loss: float
    name: str

    def __init__(
        self, service: Any, weight: float = 1.0, loss: float | None = None, name: str = ""
    ):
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
        )

    @property
    def replays(self) -> bool:
        return isinstance(self.service, Measured) and self.service.replay

    @property
    def replays_losses(self) -> bool:
        """Recorded losses come back in their places, unless the user has set another chance."""
        recorded = getattr(self.service, "loss", 0.0)
        return self.replays and math.isclose(self.loss, recorded, rel_tol=1e-4)

    def to_dict(self, trace: str | None = None) -> dict[str, Any]:
        """With `trace`, that name stands for measured samples, which the caller stores."""
        service = self.service
        keys = service.to_dict(trace) if isinstance(service, Measured) else service.to_dict()
        return {"name": self.name, "weight": self.weight, "loss": self.loss, **keys}
