"""`sweep`: does the cells that a folder lacks."""

import functools
import logging
import os
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from aoi_env._util import checks, progress
from aoi_env._util.errors import InputError, require_extra
from aoi_env.files import disk
from aoi_env.model.system import System
from evaluation.output.tables import csv_text
from evaluation.sweeps import tasks
from evaluation.sweeps.inputs import PolicyInput
from evaluation.sweeps.plan import Changes, Plan, PlanLike, cell_key, read_plan
from evaluation.sweeps.pools import ClusterPool, LocalPool
from evaluation.sweeps.reads import Contents
from evaluation.sweeps.records import Record
from evaluation.sweeps.store import RESULTS, Store, cell_inputs
from evaluation.sweeps.table import Sweep, load_sweep
from evaluation.sweeps.tasks import CellOutcome
from policies.registry import policy_list

log = logging.getLogger(__name__)

Pool = LocalPool | ClusterPool
_NO_FILE = CellOutcome(tasks.NOT_APPLICABLE, "it has no file for this cell")


class _Pair(NamedTuple):
    """A system and a policy that lack some cells."""

    system: System
    policy: PolicyInput
    missing: list[Record]  # the inputs of its cells that are still to do


def sweep(
    plan: PlanLike,
    out: str | os.PathLike[str],
    jobs: int = 1,
    scheduler: str | None = None,
    *,
    policies: Any = (),
    steps: int | None = None,
    tight: bool = False,
    learners: Any = (),
    budget: int | None = None,
    systems: Iterable[Any] | None = None,
    seeds: Iterable[int] | None = None,
) -> Sweep:
    """Run systems × policies × seeds into a folder, or go on with what is there.

    Args:
        plan: A sweep file, a dict with its keys, `"suite-v1"`, `"suite-v2"` or `"suite-v3"`.
            The Python files that it names are run.
        out: The folder.
        jobs: The processes on this machine; −1 is one for each core.
        scheduler: A Dask scheduler's address, in place of `jobs`.
        policies: These join the plan's own.
        steps: These replace the plan's own.
        tight: Reports then give gaps to the closest bounds, which take seconds for each system.
        learners: These join the plan's own. Each is `"set-ppo"`, `"file.py:name"` or a function
            `train(make_envs, steps, seed)` that returns a policy.
        budget: The steps that a learner may take in each cell; by default the plan's, or 1,000,000.
        systems: These replace the plan's own. The report then has no overall score.
        seeds: These replace the plan's own.

    Returns:
        The results. A failing cell raises nothing; see `failed`.

    Raises:
        InputError: For a fault in the plan, before anything runs.

    Example:
        >>> plan = {"systems": ["two-source"], "policies": ["rr"], "seeds": [0, 1]}
        >>> [row["status"] for row in evaluation.sweep(plan, "out").rows]
        ['ok', 'ok']
    """
    start_pool = _choose_pool(jobs, scheduler)
    if systems is not None:
        is_one = isinstance(systems, str | os.PathLike | Mapping | System)
        systems = [systems] if is_one else checks.listed("systems", systems)
    seeds = None if seeds is None else checks.listed("seeds", seeds)
    changes = Changes(policy_list(policies), steps, policy_list(learners), budget, systems, seeds)
    checked = read_plan(plan, changes)
    store = Store(Path(out))
    with store.locked():
        pairs = _missing(checked, store, store.begin(checked, checks.flag("tight", tight)))
        try:
            if pairs:
                with closing(start_pool()) as pool:
                    _run(pairs, pool, store.write)
        except KeyboardInterrupt:
            _write_results(store)
            raise
        return _write_results(store)


def _write_results(store: Store) -> Sweep:
    """Replace `results.csv`. Until this has succeeded, the table of the last run stays."""
    table = load_sweep(store.folder)
    disk.write_text(store.folder / RESULTS, csv_text(table.rows))
    return table


def _choose_pool(jobs: int, scheduler: str | None) -> Callable[[], Pool]:
    """Checks the arguments at once, and returns a function that starts the pool."""
    checks.jobs(jobs)
    if scheduler is None:
        from joblib import cpu_count  # it heeds a container's limits

        return lambda: LocalPool(cpu_count() if jobs == -1 else int(jobs))
    if jobs != 1:
        raise InputError("jobs is for this machine, and scheduler for a cluster; keep one")
    require_extra("cluster", "distributed")
    return lambda: ClusterPool(scheduler)


def _missing(plan: Plan, store: Store, manifest: Record) -> list[_Pair]:
    """The cells that the folder lacks, by system and policy."""
    listed = cell_inputs(manifest)
    pairs = []
    stored = 0
    contents = Contents()
    for system in plan.systems:
        for policy in plan.policies:
            cells = [next(listed) for _ in plan.seeds]
            is_current = functools.partial(contents.are_those_of, policy)
            todo = [cell for cell in cells if not store.current(cell, is_current)]
            stored += len(cells) - len(todo)
            if todo and not policy.variants:
                pairs.append(_Pair(system.system, policy, todo))
                continue
            for cell in todo:
                if variant := policy.variants.get(cell_key(system.label, cell["seed"])):
                    pairs.append(_Pair(system.system, variant, [cell]))
                else:
                    store.write(cell, _NO_FILE)
    log.info(f"{sum(len(p.missing) for p in pairs):,} cells to run, {stored:,} already stored")
    return pairs


def _run(pairs: list[_Pair], pool: Pool, write: Callable[[Record, CellOutcome], None]) -> None:
    """Design each pair's policy, simulate its cells, and `write` each outcome as it arrives.

    Cells go before further designs, so that few designs are held at once.
    """
    undesigned = deque(pairs)
    ready: deque[tuple[_Pair, Record, Any]] = deque()  # cells, each with its designed policy
    under_way: dict[Future[CellOutcome], tuple[_Pair, Record | None]] = {}  # no cell for a design

    def start_one() -> None:
        if ready:
            pair, cell, designed = ready.popleft()
            run = cell["steps"], cell["seed"], cell.get("tails", False)
            future = pool.submit(tasks.simulate, pair.system, pair.policy, designed, *run)
            under_way[future] = pair, cell
            return
        pair = undesigned.popleft()
        if pair.policy.is_users:  # it is made anew in each cell
            ready.extend((pair, cell, None) for cell in pair.missing)
        else:
            under_way[pool.submit(tasks.design, pair.system, pair.policy)] = pair, None

    with progress.task("cells", sum(len(pair.missing) for pair in pairs)) as advance:
        while undesigned or ready or under_way:
            while (ready or undesigned) and len(under_way) < pool.capacity:
                start_one()
            wait(under_way, timeout=1, return_when=FIRST_COMPLETED)
            for future in [future for future in under_way if future.done()]:
                pair, inputs = under_way.pop(future)
                outcome = pool.collect(future)
                if inputs is None and outcome.status == tasks.OK:
                    ready.extend((pair, cell, outcome.result) for cell in pair.missing)
                    continue
                settled = [inputs] if inputs else pair.missing  # a failed design fails every seed
                for cell in settled:
                    write(cell, outcome)
                    advance(1)
