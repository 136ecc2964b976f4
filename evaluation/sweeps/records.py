"""A sweep's stored JSON: the shapes against which it is checked when it is read, and its upgrade.

The shapes admit what any release wrote, and only the upgrades know how releases differ. A cell's
result has no shape here, as `Result.from_dict` checks it.
"""

from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field, FiniteFloat

from aoi_env._util.errors import InputError
from evaluation.simulation.result import Result, column_names

FORMAT = 4  # of the manifest and of the cells
_FIRST_DRAWS = 1  # the version of the draws in cells that do not name theirs

Record = dict[str, Any]
_Positive = Annotated[FiniteFloat, Field(gt=0)]


class _Strict(pydantic.BaseModel, strict=True):
    pass


class _Entry(_Strict):
    label: str
    family: str
    options: Record
    digest: str


class _System(_Entry):
    sources: int
    replay: bool
    objective: Literal["AoI", "late", "cost"] = "AoI"
    unit: str | None = None
    bounds: dict[Literal["age_agnostic", "any", "tight", "objective"], _Positive | None]
    best_bounds: dict[Literal["idling", "never_idling"], _Positive | None] = {}
    servers: int = 1

    @pydantic.field_validator("bounds")
    @classmethod
    def _has_both_quick_bounds(cls, bounds: Record) -> Record:
        if not {"age_agnostic", "any"} <= bounds.keys():
            raise ValueError("a bound is missing")
        return bounds


class _Policy(_Entry):
    specialist: bool = False
    budget: int | None = None
    variants: dict[str, _Entry] = {}


class Manifest(_Strict):
    """The shape of `manifest.json`, which describes the folder's latest sweep."""

    name: str
    systems: list[_System] = Field(min_length=1)
    policies: list[_Policy] = Field(min_length=1)
    seeds: list[int] = Field(min_length=1)
    steps: int | None
    score_against: str | None = None
    formulas: list[str] = []
    partial: bool = False

    @pydantic.model_validator(mode="after")
    def _scores_against_a_listed_policy(self) -> "Manifest":
        named = {self.score_against, *self.formulas} - {None}
        if not named <= {policy.label for policy in self.policies}:
            raise ValueError("score_against or a formula is not among the policies")
        return self


class _Age(_Strict):
    mean: _Positive | None
    exact: _Positive | None


class _Training(_Strict):
    steps: int
    seconds: FiniteFloat
    seed: int


class _Result(_Strict):
    """What a sweep adds to `Result.to_dict`, and the age by which its reports divide."""

    aoi: _Age
    length: int | None
    training: _Training | None = None


class _Read(_Strict):
    path: str
    origin: Literal["policy", "working folder"] = Field(alias="from")
    digest: str | None


class Cell(_Strict):
    """The shape of a file in `cells/`, which holds one policy's run on one system and seed."""

    status: Literal["ok", "failed", "not-applicable"]
    error: str | None
    result: _Result | None
    versions: dict[str, str] = Field(min_length=1)
    system: _Entry
    policy: _Entry
    seed: int
    steps: int | None
    reads: list[_Read] = []
    draws_version: int = _FIRST_DRAWS

    @pydantic.model_validator(mode="after")
    def _has_figures_if_ok(self) -> "Cell":
        if (self.status == "ok") != (self.result is not None):
            raise ValueError("only a cell that is ok has a result")
        return self


def fault_in(shape: type[pydantic.BaseModel], record: Record) -> str | None:
    """The place of the record's first fault, or `None` if it has the shape."""
    try:
        shape.model_validate(record)
    except pydantic.ValidationError as error:
        return ".".join(map(str, error.errors()[0]["loc"])) or "its top"
    return None


def upgrade_manifest(manifest: Record) -> None:
    """Add the keys that an earlier release left out of a manifest.

    Before format 4 the bound on the objective was not always valid, so the best bounds of such a
    folder are `None`. Working them out takes time, and is left to what needs them.
    """
    for system in manifest["systems"]:
        system.setdefault("objective", "AoI")
        system.setdefault("best_bounds", None)


def read_cell(cell: Record, inputs: Record) -> Record | None:
    """A stored cell, upgraded and with a `Result` as its `"measured"`. `None` if it is damaged."""
    if fault_in(Cell, cell):
        return None
    _upgrade_cell(cell, inputs)
    try:
        cell["measured"] = Result.from_dict(cell["result"]) if cell["result"] else None
    except InputError:
        return None
    return cell


def _upgrade_cell(cell: Record, inputs: Record) -> None:
    """Add the keys that an earlier release left out of the cell that has these inputs.

    Where nothing can stand in for a figure, its columns are listed as `"unknown"`.
    """
    cell.setdefault("reads", [])
    cell.setdefault("draws_version", _FIRST_DRAWS)
    for part in ("system", "policy"):
        cell[part].setdefault("constants", inputs[part].get("constants"))
    cell["unknown"] = []
    if result := cell["result"]:
        # Among the policies of the first release, only those with a formula ignore the ages.
        result.setdefault("reads_ages", result["aoi"]["exact"] is None)
        if not result.get("refined"):
            cell["unknown"] += column_names("refined")
        if "paths" not in result and not result.get("compiled"):
            cell["unknown"].append("paths")
        if "infinite" not in result:
            cell["unknown"].append("infinite")
