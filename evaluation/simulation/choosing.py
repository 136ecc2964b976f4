"""Which policies of the zoo a comparison runs when none is named."""

from collections.abc import Iterator

from aoi_env._support.errors import NotApplicableError
from aoi_env.model.links import paper_model
from aoi_env.model.system import System
from evaluation.simulation.baselines import SHARED_QUEUE, baseline_names
from policies import registry
from policies.registry import Entry
from policies.resolving import Resolved, resolve

# Reasons to leave a policy out. Any other is the policy's own refusal.
ONLY_WHEN_NAMED = "it runs only when named"
SLOW = "it is slow above"
MODELS_LESS = "others model more of this system, so here it runs only with --all"
FOR_OTHER_SYSTEMS = "it is for systems with more features, so here it runs only with --all"

_USUAL_INDICES = "max-age", "whittle"
_FIXED_KINDS = "cyclic", "probabilistic"


class Choice:
    """The policies that apply and are quick; unless `takes_all`, those that suit the system.

    Those are the usual baselines, and each policy whose model of the system no other one extends.
    Where some model all of it, that is just those. A fixed schedule never displaces a policy that
    reads the ages, and a policy that refuses the system displaces none.

    Attributes:
        candidates: The names that are left before any policy is made.
        left_out: The reason for each policy that does not run. `policies` completes it.
    """

    def __init__(self, system: System, takes_all: bool) -> None:
        self._system = system
        self._takes_all = takes_all
        self._features = system.features | system.told.features
        self._baselines = [*baseline_names(system), *_USUAL_INDICES]
        self.left_out: dict[str, str] = {}
        self.candidates: list[str] = []
        is_plain = paper_model(system) == system
        for name, entry in registry.ZOO.items():
            is_beside_the_point = name == SHARED_QUEUE and system.servers == 1
            is_beside_the_point |= is_plain and entry.is_for_networks
            if not entry.quick_up_to:
                self.left_out[name] = ONLY_WHEN_NAMED
            elif len(system) > entry.quick_up_to:
                self.left_out[name] = f"{SLOW} {entry.quick_up_to:,} sources"
            elif is_beside_the_point and not takes_all:
                self.left_out[name] = FOR_OTHER_SYSTEMS
            else:
                self.candidates.append(name)

    def policies(self) -> Iterator[Resolved]:
        """Makes each in turn: those that model the most first, and of those the slowest."""
        made: list[Entry] = []
        # The zoo lists the slowest last, and sorting keeps the order of equals.
        by_model = sorted(self.candidates, key=lambda name: len(self._modelled(registry.ZOO[name])))
        for name in reversed(by_model):
            entry = registry.ZOO[name]
            is_wanted = self._takes_all or name in self._baselines
            if not is_wanted and any(self._displaces(other, entry) for other in made):
                self.left_out[name] = MODELS_LESS
                continue
            try:
                resolved = resolve(name, self._system)
            except NotApplicableError as error:
                self.left_out[name] = str(error).removeprefix(f"{name}: ").partition(";")[0]
                continue
            made.append(entry)
            yield resolved

    def _modelled(self, entry: Entry) -> frozenset[str]:
        return self._features & (entry.accounts_for or frozenset())

    def _displaces(self, other: Entry, entry: Entry) -> bool:
        if other.kind in _FIXED_KINDS and entry.kind not in _FIXED_KINDS:
            return False
        return self._modelled(other) > self._modelled(entry)
