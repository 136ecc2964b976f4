"""Whether what was made for one system's sources meets the same sources in another."""

from collections import Counter

from aoi_env._util.errors import brief
from aoi_env.model.system import System


class MismatchWarning(UserWarning):
    """A schedule is analysed on sources that do not seem to be its own."""


def mismatches(made_for: System, system: System) -> list[str]:
    """Sources are matched by position. Different parameters at a position are no mismatch."""
    if made_for is system or len(made_for) != len(system):
        return []
    for n, (made, here) in enumerate(zip(made_for.names, system.names, strict=True)):
        if made != here and f"s{n}" not in (made, here):
            return [
                f"it was made with {brief(made)} as source {n}, which here is {brief(here)}; "
                "sources are matched by position, so make it for this system"
            ]
    ours, theirs = (
        [(s.weight, s.service.mean, s.service.scov, s.loss) for s in each.sources]
        for each in (made_for, system)
    )
    is_named = any(name != f"s{n}" for n, name in enumerate(system.names))
    is_reordered = ours != theirs and Counter(ours) == Counter(theirs)
    if is_reordered and not (is_named and made_for.names == system.names):
        return [
            "it was made for the same sources in another order; sources are matched by position, "
            "so make it for this system"
        ]
    return []
