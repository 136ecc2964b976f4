"""The bounds in a sweep's manifest.

A system's `best_bounds` are what `best_bound` gave, and reports use no others for any policy. Its
`bounds` are the columns of `results.csv`.
"""

from pathlib import Path

from aoi_env._util import progress
from aoi_env._util.errors import InputError
from aoi_env.bounds import tight_bound
from aoi_env.files.load import load_system
from aoi_env.model.links import may_idle
from aoi_env.model.system import System
from aoi_env.theory.best_bound import best_bound
from aoi_env.theory.bounds import lower_bounds
from evaluation.sweeps.records import Record


def add_bounds(
    entries: list[Record], systems: list[System], earlier: list[Record], tight: bool
) -> None:
    """Give each system's entry its bounds. Either all systems get thorough ones, or none does.

    Thorough ones take seconds, so those in the `earlier` entries are used again.
    """
    known = {entry["digest"]: entry for entry in earlier if is_thorough(entry)}
    thorough = tight or all(entry["digest"] in known for entry in entries)
    with progress.task("bounds", len(entries)) as advance:
        for entry, system in zip(entries, systems, strict=True):
            stored = known.get(entry["digest"], {})
            if thorough and stored.get("best_bounds"):
                entry |= {"bounds": stored["bounds"], "best_bounds": stored["best_bounds"]}
            else:
                entry |= _bounds_of(system, thorough)
            advance(1)


def with_best_bounds(entry: Record, folder: Path) -> Record:
    """A system's entry, with any missing best bounds worked out from the folder's copy of it."""
    if entry["best_bounds"] is not None:
        return entry
    try:
        system = load_system(folder / "inputs" / f"{entry['digest']}.json")
    except InputError:  # it needs a feature of the user's, for which there is no bound
        return entry
    return entry | {"best_bounds": _best_bounds(system, is_thorough(entry))}


def is_thorough(entry: Record) -> bool:
    """Whether a system's bounds were worked out as under `--tight`."""
    return "tight" in entry["bounds"]


def _bounds_of(system: System, thorough: bool) -> Record:
    best = _best_bounds(system, thorough)
    columns = lower_bounds(system)._asdict()
    if thorough:
        is_on_aoi = system.scores_aoi and not system.replays
        columns["tight"] = best["never_idling"] if is_on_aoi else tight_bound(system) or None
        columns["objective"] = best["idling"]
    return {"bounds": columns, "best_bounds": best}


def _best_bounds(system: System, thorough: bool) -> Record:
    idling = best_bound(system, thorough=thorough)
    if may_idle(system):  # then every bound allows for it
        return {"idling": idling, "never_idling": idling}
    return {"idling": idling, "never_idling": best_bound(system, thorough=thorough, idles=False)}
