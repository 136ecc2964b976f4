"""A sweep's stored JSON: the shapes against which it is checked when it is read, and its upgrade.

The shapes admit what any release wrote. After the upgrade, a record is as this release writes it.
"""

from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field, FiniteFloat

FORMAT = 4  # of the manifest and of the cells

Record = dict[str, Any]
_Bound = Annotated[FiniteFloat, Field(gt=0)]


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
    bounds: dict[Literal["age_agnostic", "any", "tight", "objective"], _Bound | None]
    best_bounds: dict[Literal["idling", "never_idling"], _Bound | None] = {}
    servers: int = 1

    @pydantic.field_validator("bounds")
    @classmethod
    def _has_both(cls, bounds: Record) -> Record:
        if not {"age_agnostic", "any"} <= bounds.keys():
            raise ValueError("a bound is missing")
        return bounds


class _Policy(_Entry):
    specialist: bool = False
    budget: int | None = None
    variants: dict[str, _Entry] = {}


class Manifest(_Strict):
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
        if {self.score_against, *self.formulas} - {None, *(p.label for p in self.policies)}:
            raise ValueError("score_against or a formula is not among the policies")
        return self


class _Estimate(_Strict):
    mean: FiniteFloat | None
    low: FiniteFloat | None
    high: FiniteFloat | None
    exact: FiniteFloat | None


class _Age(_Estimate):
    mean: _Bound | None
    exact: _Bound | None


class _Source(_Strict):
    quantiles: dict[str, FiniteFloat | None] = {}


class _Training(_Strict):
    steps: int
    seconds: FiniteFloat
    seed: int


class _Result(_Strict):
    aoi: _Age
    peak_aoi: _Estimate
    sampling_rate: _Estimate
    starved: list[int]
    warnings: list[str]
    steps: int
    length: int | None
    reads_ages: bool = True
    unmodelled: list[str] = []
    objective: _Estimate | None = None
    refined: _Estimate | None = None
    paths: int | None = None
    over_budget: list[int] = []
    sources: list[_Source] = []
    idle_share: FiniteFloat = 0.0
    disagreements: list[str] = []
    infinite: bool = False
    training: _Training | None = None


class _Read(_Strict):
    path: str
    origin: Literal["policy", "working folder"] = Field(alias="from")
    digest: str | None


class Cell(_Strict):
    status: Literal["ok", "failed", "not-applicable"]
    error: str | None
    result: _Result | None
    versions: dict[str, str] = Field(min_length=1)
    system: _Entry
    policy: _Entry
    seed: int
    steps: int | None
    reads: list[_Read] = []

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


def upgrade_cell(cell: Record, inputs: Record) -> None:
    """Add the keys that an earlier release left out of the cell that has these inputs."""
    cell.setdefault("reads", [])
    for part in ("system", "policy"):
        cell[part].setdefault("constants", inputs[part].get("constants"))
    if result := cell["result"]:
        # Among the policies of the first release, only those with a formula ignore the ages.
        result.setdefault("reads_ages", result["aoi"]["exact"] is None)
        result["objective"] = result.get("objective") or result["aoi"]
        result.setdefault("paths", 1 if result.get("compiled") else None)
        result.setdefault("idle_share", 0.0)
        for key in ("unmodelled", "over_budget", "disagreements"):
            result.setdefault(key, [])
