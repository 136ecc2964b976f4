"""The features that a formula accounts for. Outside them it is withheld."""

import logging
import weakref
from collections.abc import Callable

from aoi_env.model.system import System

log = logging.getLogger(__name__)

_warned: weakref.WeakValueDictionary[int, System] = weakref.WeakValueDictionary()


class Scope:
    """`where` is a further condition on how a system combines the features."""

    def __init__(self, *features: str, where: Callable[[System], bool] = lambda system: True):
        self.features, self._where = frozenset(features), where

    def holds(self, system: System) -> bool:
        return system.features <= self.features and self._where(system)

    def gives(self, system: System) -> bool:
        """Whether the formula's figure is given: where it holds, and as a prediction under replay.

        A replay shows how far that prediction is off, so the figure is given, with a warning.
        """
        if not (system.features <= self.features | {"replay"} and self._where(system)):
            return False
        if not self.holds(system) and _warned.get(id(system)) is not system:
            _warned[id(system)] = system
            log.warning(
                f"{system.name} replays traces: its exact figures and bounds are the prediction "
                "for independent times, and need not hold"
            )
        return True
