"""A sweep's folder: a manifest, a file per finished cell, and copies of the inputs."""

import itertools
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from aoi_env._util import temporaries
from aoi_env._util.errors import InputError
from aoi_env.files import disk, locks
from aoi_env.files.load import load_system
from aoi_env.files.save import save_system
from aoi_env.model.identity import portable_digest, users_features
from aoi_env.model.system import objective_of
from evaluation.provenance import versions
from evaluation.sweeps import records
from evaluation.sweeps.bounds import add_bounds
from evaluation.sweeps.digests import digest_of, prepared_digest
from evaluation.sweeps.inputs import PolicyInput, SystemInput
from evaluation.sweeps.plan import Plan, cell_key
from evaluation.sweeps.records import FORMAT, Record
from evaluation.sweeps.tasks import FAILED, CellOutcome

log = logging.getLogger(__name__)

MANIFEST = "manifest.json"
RESULTS = "results.csv"

_REMEDY = "run the sweep again, which writes it anew and keeps the cells"


class Store:
    """Reads and writes one sweep's folder. A cell is looked up by its `cell_inputs`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def locked(self) -> AbstractContextManager[None]:
        """Make the folder and hold its lock, after waiting for any other run there."""
        disk.make_folder(self.folder / "cells")
        disk.check_writable(self.folder / MANIFEST)
        waiting = f"another run is working in {self.folder}; waiting for it to end"
        return locks.locked(self.folder, lambda: log.info(waiting))

    def begin(self, plan: Plan, tight: bool = False) -> Record:
        """Make `plan` the folder's sweep. The cells of earlier ones stay, and count if they fit."""
        earlier = self._earlier_systems()
        for leftover in self.folder.glob(f"cells/.{'?' * 32}.tmp"):  # its name has no writer's id
            leftover.unlink()
        for folder in ("cells", "inputs"):
            temporaries.clear_abandoned(self.folder / folder)
        filed = self._earlier_digests(plan.systems, earlier)
        systems = [self._keep_system(s, filed.get(s.label, s.digest)) for s in plan.systems]
        add_bounds(systems, [given.system for given in plan.systems], earlier, tight)
        manifest = {
            "format": FORMAT,
            "name": plan.name,
            "systems": systems,
            "policies": [self._keep_policy(policy) for policy in plan.policies],
            "seeds": plan.seeds,
            "steps": plan.steps,
            **_if_set(
                tails=plan.tails,
                score_against=plan.score_against,
                formulas=[formula.label for formula in plan.formulas],
                partial=plan.is_partial,
            ),
        }
        disk.write_text(self.folder / MANIFEST, json.dumps(manifest, indent=2, default=str) + "\n")
        return manifest

    def manifest(self) -> Record:
        """The folder's manifest, checked and upgraded."""
        path = self.folder / MANIFEST
        if not path.exists():
            raise InputError(f"{self.folder} holds no sweep; give the --out folder of aoi sweep")
        try:
            manifest = disk.read_json(path, FORMAT)
        except InputError as error:
            if _is_newer(error) or not self._holds_a_sweep():
                raise
            raise InputError(f"{path} is damaged; {_REMEDY}") from None
        if place := records.fault_in(records.Manifest, manifest):
            remedy = _REMEDY if self._holds_a_sweep() else "choose another folder"
            raise InputError(f"{path} is not a sweep's, or is damaged at {place}; {remedy}")
        records.upgrade_manifest(manifest)
        return manifest

    def read(self, inputs: Record) -> Record | None:
        """A finished cell. One that is damaged counts as missing."""
        return self._read(self._path(inputs), inputs)

    def current(self, inputs: Record, is_current: Callable[[Record], bool]) -> Record | None:
        """A cell that is still current, and has not failed, since the cause may have gone.

        One that is out of date moves to `stale/`, and comes back if its data does. So a data
        file that is missing for a while costs no result.
        """
        path = self._path(inputs)
        shelf = self.folder / "stale" / path.stem
        if (cell := self.read(inputs)) and cell["status"] != FAILED:
            if is_current(cell):
                return cell
            disk.move(path, shelf / f"{digest_of(cell['reads'])}.json")
        for shelved in sorted(shelf.glob("*.json")):
            if (cell := self._read(shelved, inputs)) and is_current(cell):
                disk.move(shelved, path)
                return cell
        return None

    def _read(self, path: Path, inputs: Record) -> Record | None:
        if not path.exists():
            return None
        try:
            cell = records.read_cell(disk.read_json(path, FORMAT), inputs)
        except InputError as error:
            if _is_newer(error):
                raise
            cell = None
        if cell is None or self._path(cell) != self._path(inputs):
            log.warning(f"{path} is damaged, and counts as missing")
            return None
        if inputs.get("tails") and not cell.get("tails"):
            return None
        for part in ("system", "policy"):
            if cell[part]["constants"] != inputs[part].get("constants"):
                return None
        return cell

    def write(self, inputs: Record, outcome: CellOutcome) -> None:
        cell = {"format": FORMAT, **inputs, **outcome._asdict()}
        cell["versions"] = outcome.versions or versions()
        disk.write_text(self._path(inputs), json.dumps(cell, allow_nan=False, default=str) + "\n")

    def _path(self, inputs: Record) -> Path:
        key = [inputs["system"]["digest"], inputs["policy"]["digest"]]
        key += [inputs["seed"], inputs["steps"]]
        return self.folder / "cells" / f"{digest_of(key)}.json"

    def _holds_a_sweep(self) -> bool:
        return any(self.folder.glob(f"inputs/{'[0-9a-f]' * 24}.json"))

    def _earlier_systems(self) -> list[Record]:
        """The systems of the folder's last sweep. A folder with other work in it is refused."""
        manifest = self.folder / MANIFEST
        results = self.folder / RESULTS
        if not manifest.exists():
            if results.exists() and not self._holds_a_sweep():
                raise InputError(f"{results} is not a sweep's; choose another folder")
            return []
        try:
            systems: list[Record] = self.manifest()["systems"]
        except InputError as error:
            if _is_newer(error):
                raise
            if not self._holds_a_sweep():
                raise InputError(f"{manifest} is not a sweep's; choose another folder") from None
            log.warning(f"{manifest} is damaged; writing it anew")
            return []
        return systems

    def _earlier_digests(self, systems: list[SystemInput], earlier: list[Record]) -> dict[str, str]:
        """By label, the digests that another processor's rounding gave to the same systems.

        A copy does not hold the code of a user's feature, so it cannot vouch for that.
        """
        stored = {entry["label"]: entry["digest"] for entry in earlier}
        found = {}
        for given in systems:
            digest = stored.get(given.label, given.digest)
            if digest == given.digest or users_features(given.system):
                continue
            with suppress(InputError):
                copy = load_system(self.folder / f"inputs/{digest}.json")
                if portable_digest(copy) == portable_digest(given.system):
                    found[given.label] = digest
        return found

    def _keep_system(self, given: SystemInput, digest: str) -> Record:
        """Copy a system into the folder, and return its entry for the manifest."""
        system = given.system
        copy = f"inputs/{digest}.json"
        if not (self.folder / copy).exists():
            disk.make_folder(self.folder / "inputs")
            save_system(system, self.folder / copy)
        return {
            **_described(given),
            "digest": digest,
            "copy": copy,
            "sources": len(system),
            "replay": system.replays,
            "objective": objective_of(system).name,
            "servers": system.servers,
            **_if_set(unit=system.unit, constants=prepared_digest(system)),
        }

    def _keep_policy(self, given: PolicyInput) -> Record:
        """Copy a policy's files into the folder, and return its entry for the manifest."""
        if given.variants:
            variants = {key: self._keep_policy(each) for key, each in given.variants.items()}
            return {**_described(given), "specialist": given.is_specialist, "variants": variants}
        copies = {key or "file": f"inputs/{given.digest}/{key or 'file'}" for key in given.bundles}
        for bundle, copy in zip(given.bundles.values(), copies.values(), strict=True):
            bundle.write(self.folder / copy)
        optional = _if_set(constants=given.constants, budget=given.budget)
        return {**_described(given), "copies": copies, **optional}


def _if_set(**values: object) -> Record:
    return {key: value for key, value in values.items() if value}


def _is_newer(error: InputError) -> bool:
    return error.field == "format" and "upgrade" in str(error)


def _described(given: SystemInput | PolicyInput) -> Record:
    return {key: getattr(given, key) for key in ("label", "family", "options", "digest")}


def cell_inputs(manifest: Record) -> Iterator[Record]:
    """Each cell's inputs, in order: the seed changes fastest, and the system slowest."""
    axes = manifest["systems"], manifest["policies"], manifest["seeds"]
    more = _if_set(tails=manifest.get("tails"))
    for system, policy, seed in itertools.product(*axes):
        entry = {key: value for key, value in policy.items() if key != "variants"}
        if variant := policy.get("variants", {}).get(cell_key(system["label"], seed)):
            entry |= variant | {"options": policy["options"]}
        yield {"system": system, "policy": entry, "seed": seed, "steps": manifest["steps"], **more}
