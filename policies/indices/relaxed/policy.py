"""`relaxed-index`: polls the source whose index, read from its table, is highest."""

from numpy.typing import ArrayLike

from aoi_env.model.system import System
from policies.design_cache import cached
from policies.indices.relaxed.rule import Follows, Tables, rule_of
from policies.indices.relaxed.tables import Layout, layout_of
from policies.indices.relaxed.tuning import check_size, tuned
from policies.protocol.policy import Policy
from policies.protocol.rule import Rule, lazy_rule


class RelaxedIndex(Policy):
    name = "relaxed-index"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        told = system.told
        check_size(told)
        follows, *parts = cached(self.name, told, (), lambda: _design(told))
        self.tables = Tables.of(told, Layout(*parts), Follows(int(follows)))

    @property
    def follows(self) -> str:
        """What did best in its trial: `"index"`, `"busy-index"`, `"round-robin"` or `"max-age"`."""
        return Follows(self.tables.follows).name.lower().replace("_", "-")

    @lazy_rule
    def rule(self) -> Rule:
        return rule_of(self.system, self.tables)


def _design(system: System) -> list[ArrayLike]:
    layout, follows = tuned(system, layout_of(system))
    return [int(follows), *layout]
