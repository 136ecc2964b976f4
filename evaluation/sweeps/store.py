"""A sweep's folder: a manifest, a file per finished cell, and copies of the inputs."""

import itertools
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import filelock
import pydantic

from aoi_env._support.errors import InputError
from aoi_env.files import disk
from aoi_env.files.loading import load_system
from aoi_env.files.saving import save_system
from aoi_env.model.system import portable_digest
from aoi_env.theory.bounds import lower_bounds
from evaluation.provenance import versions
from evaluation.sweeps.inputs import PolicyInput, SystemInput, digest_of
from evaluation.sweeps.plan import Plan
from evaluation.sweeps.tasks import FAILED, NOT_APPLICABLE, OK, Outcome

log = logging.getLogger(__name__)

FORMAT = 1
MANIFEST, RESULTS = "manifest.json", "results.csv"

Record = dict[str, Any]


class _Entry(pydantic.BaseModel, strict=True):
    label: str
    family: str
    options: Record
    digest: str


class _System(_Entry):
    sources: int
    replay: bool
    bounds: dict[Literal["age_agnostic", "any"], pydantic.FiniteFloat | None] = pydantic.Field(
        min_length=2
    )


class _Manifest(pydantic.BaseModel):
    name: str
    systems: list[_System] = pydantic.Field(min_length=1)
    policies: list[_Entry] = pydantic.Field(min_length=1)
    seeds: list[int] = pydantic.Field(min_length=1)
    steps: int | None


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The lock ends with its process, however that ends."""
        disk.make_folder(self.folder / "cells")
        disk.check_writable(self.folder / MANIFEST)
        lock = filelock.FileLock(self.folder / ".lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            log.info(f"another run is working in {self.folder}; waiting for it to end")
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def begin(self, plan: Plan) -> Record:
        """Make `plan` the folder's sweep. The cells of earlier ones stay, and count if they fit."""
        earlier = []
        if (self.folder / MANIFEST).exists():
            earlier = self.manifest()["systems"]
        elif (self.folder / RESULTS).exists():
            raise InputError(f"{self.folder / RESULTS} is not a sweep's; choose another folder")
        for leftover in self.folder.glob("cells/.*.tmp"):
            leftover.unlink()
        filed = self._earlier_digests(plan.systems, earlier)
        manifest = {
            "format": FORMAT,
            "name": plan.name,
            "systems": [self._keep_system(s, filed.get(s.label, s.digest)) for s in plan.systems],
            "policies": [self._keep_policy(policy) for policy in plan.policies],
            "seeds": plan.seeds,
            "steps": plan.steps,
        }
        disk.write_text(self.folder / MANIFEST, json.dumps(manifest, indent=2, default=str) + "\n")
        return manifest

    def manifest(self) -> Record:
        path = self.folder / MANIFEST
        if not path.exists():
            raise InputError(f"{self.folder} holds no sweep; give the --out folder of aoi sweep")
        manifest = disk.read_json(path, FORMAT)
        try:
            _Manifest.model_validate(manifest)
        except pydantic.ValidationError as error:
            place = ".".join(map(str, error.errors()[0]["loc"]))
            raise InputError(
                f"{path} is not a sweep's, or is damaged at {place}; choose another folder, or "
                f"remove it and {RESULTS} and run the sweep again, which keeps its cells"
            ) from None
        return manifest

    def read(self, inputs: Record) -> Record | None:
        """A finished cell. One that is damaged counts as missing."""
        path = self._path(inputs)
        if not path.exists():
            return None
        try:
            cell = disk.read_json(path, FORMAT)
        except InputError as error:
            if error.field == "format":
                raise
            cell = {}
        status = cell.get("status")
        if status in (FAILED, NOT_APPLICABLE) or (status == OK and cell.get("result")):
            return cell
        log.warning(f"{path} is damaged, and counts as missing")
        return None

    def write(self, inputs: Record, outcome: Outcome) -> None:
        cell = {"format": FORMAT, **inputs, **outcome._asdict()}
        cell["versions"] = outcome.versions or versions()
        disk.write_text(self._path(inputs), json.dumps(cell, allow_nan=False, default=str) + "\n")

    def _path(self, inputs: Record) -> Path:
        key = (
            inputs["system"]["digest"],
            inputs["policy"]["digest"],
            inputs["seed"],
            inputs["steps"],
        )
        return self.folder / "cells" / f"{digest_of(key)}.json"

    def _earlier_digests(self, systems: list[SystemInput], earlier: list[Record]) -> dict[str, str]:
        """By label, the digests that another processor's rounding gave to the same systems."""
        stored = {entry["label"]: entry["digest"] for entry in earlier}
        found = {}
        for given in systems:
            if (digest := stored.get(given.label, given.digest)) != given.digest:
                with suppress(InputError):
                    copy = load_system(self.folder / f"inputs/{digest}.json")
                    if portable_digest(copy) == portable_digest(given.system):
                        found[given.label] = digest
        return found

    def _keep_system(self, given: SystemInput, digest: str) -> Record:
        system, copy = given.system, f"inputs/{digest}.json"
        if not (self.folder / copy).exists():
            disk.make_folder(self.folder / "inputs")
            save_system(system, self.folder / copy)
        return {
            **_described(given),
            "digest": digest,
            "copy": copy,
            "sources": len(system),
            "replay": system.replays,
            "bounds": lower_bounds(system)._asdict(),
        }

    def _keep_policy(self, given: PolicyInput) -> Record:
        copies = {key or "file": f"inputs/{given.digest}/{key or 'file'}" for key in given.bundles}
        for bundle, copy in zip(given.bundles.values(), copies.values(), strict=True):
            bundle.write(self.folder / copy)
        return {**_described(given), "copies": copies}


def _described(given: SystemInput | PolicyInput) -> Record:
    return {key: getattr(given, key) for key in ("label", "family", "options", "digest")}


def cell_inputs(manifest: Record) -> Iterator[Record]:
    """Of each cell, in order: the seed changes fastest, and the system slowest."""
    axes = manifest["systems"], manifest["policies"], manifest["seeds"]
    for system, policy, seed in itertools.product(*axes):
        yield {"system": system, "policy": policy, "seed": seed, "steps": manifest["steps"]}
