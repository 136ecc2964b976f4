"""One source: its service time, its weight, its link, and the features that it has."""

import inspect
import math
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from aoi_env._util import checks
from aoi_env._util.errors import InputError
from aoi_env.features.feature import (
    NO_SETTINGS,
    OF_SOURCE,
    Settings,
    is_built_in,
    keys_of,
    network_keys,
)
from aoi_env.model.measured import Measured
from aoi_env.model.scipy_service import ScipyService
from aoi_env.model.service import Service

T = TypeVar("T")

# These features change how a run is judged, and not the run.
JUDGING = ("deadline", "age_power", "duty_cycle", "cost", "tick")


def _with_keys(kind: type[T]) -> type[T]:
    """Show a network's keys in the signature, and give the class each built-in key's default.

    A key that is not set is then read as quickly as any attribute.
    """
    for name, declared in keys_of(OF_SOURCE).items():
        if is_built_in(declared.feature):
            setattr(kind, name, declared.key.default)
    *named, further = inspect.signature(kind.__init__).parameters.values()
    for name, key in network_keys().items():
        plain = str if key.words else float
        typed = plain if key.default is not None else plain | None
        keyword = inspect.Parameter.KEYWORD_ONLY
        named.append(inspect.Parameter(name, keyword, default=key.default, annotation=typed))
    kind.__init__.__signature__ = inspect.Signature([*named, further])  # type: ignore[attr-defined]
    return kind


@_with_keys
@dataclass(frozen=True, init=False, repr=False)
class Source:
    """One source, with its link.

    Args:
        service: Its service time: a `Service`, or a distribution of `scipy.stats`.
        weight: How much its age counts; 0 or more. A system normalises the weights.
        loss: The chance that an update is lost while the link is up. By default it is the share of
            a measured trace that was lost, or 0.
        name: Unique in its system, which otherwise calls it `s0`, `s1` and so on.
        timeout: How long a failed poll lasts, after the polling time. By default, as a reply would.
        cutoff: A poller's timeout. A service that would last longer is abandoned then, and fails,
            and any other failure lasts as long.
        outage_share: The share of the time for which the link is down.
        outage_time: The mean length of an outage.
        arrival_interval: With this it samples by itself at this mean gap, and not when polled.
        arrivals: Whether those samples are `"poisson"` or `"periodic"`.
        relay_loss: The chance that an update is lost on its way on to a remote monitor.
        relay_delay: How long that way takes.
        deadline: The age above which it is late.
        max_late: The share of the time for which it may be late.
        age_power: Its cost is the time average of `age ** age_power`; up to 8.
        duty_cycle: The share of the time for which it may transmit.
        max_credit: Enforces the duty cycle, with credit of up to this much time.
        **keys: `cost`, `channel`, `queue` and `position`, and those of your own `Feature`. Each is
            an attribute too. With `tick`, `arrivals` may be `"bernoulli"`.

    Raises:
        InputError: For a value out of range, or a key that lacks another which it needs.

    Example:
        >>> aoi_env.Source(aoi_env.Exponential(5), weight=4, loss=0.1, timeout=20).link
        {'timeout': 20.0}
    """

    service: Service
    weight: float
    loss: float
    name: str
    extra_keys: Settings

    def __init__(
        self,
        service: Any,
        weight: float = 1.0,
        loss: float | None = None,
        name: str = "",
        **keys: Any,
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
        state = {
            "service": service if isinstance(service, Service) else ScipyService(service),
            "weight": checks.non_negative("weight", weight, most=1e300),
            "loss": loss,
            "name": checks.text("name", name),
        }
        settings = keys.pop("extra_keys", NO_SETTINGS)  # as `dataclasses.replace` passes it on
        state["extra_keys"] = settings.changed(keys, OF_SOURCE) if keys else settings
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Each key that is set becomes an attribute too."""
        self.__dict__.update(state, **state["extra_keys"])

    def __getattr__(self, key: str) -> Any:
        return self.__dict__.get("extra_keys", NO_SETTINGS).value_of(key, OF_SOURCE)

    def __repr__(self) -> str:
        shown = self.__getstate__() | self.extra_keys
        del shown["extra_keys"]
        return f"Source({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    @property
    def replays(self) -> bool:
        """Whether its measured samples are taken in their order."""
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
        """Its keys in a system file.

        Args:
            trace: A name to stand for measured samples, which the caller then stores.

        Returns:
            Plain data.
        """
        self.extra_keys.check_storable()
        service = self.service
        keys = service.to_dict(trace) if isinstance(service, Measured) else service.to_dict()
        return {"name": self.name, "weight": self.weight, "loss": self.loss, **self.link, **keys}

    @property
    def link(self) -> dict[str, Any]:
        """Those of its keys for real networks and for features that are set, as plain data."""
        return self.extra_keys.described()
