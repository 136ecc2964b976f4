"""`cost`: a function of the age that never falls, as a formula, a plant or code.

Whichever it is, it becomes a table of its integral, so that no cost needs compiling.
"""

from __future__ import annotations

import ast
import functools
import math
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature, InputError, Key
from aoi_env.features.numbers import Floats, array_of, check_parts

if TYPE_CHECKING:
    from aoi_env import Source, System


# A formula in the age `x`. It is parsed into NumPy's operations, and never run as code.

MOST_LETTERS = 500
MOST_DEPTH = 50
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_OF_ONE: dict[str, Callable[..., Any]] = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_OF_SEVERAL: dict[str, Callable[..., Any]] = {"min": np.minimum, "max": np.maximum}
_ALLOWED = "numbers, x, + - * / **, and exp, log, sqrt, min and max"

Function = Callable[[Any], Any]


@functools.lru_cache(maxsize=4096)
def parsed(formula: str) -> Function:
    if len(formula) > MOST_LETTERS:
        raise InputError(f"a formula may have {MOST_LETTERS} letters, not {len(formula):,}")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(formula.split()), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"{formula[:60]!r} is not a formula such as 2*x or exp(x/40)") from None
    if not any(isinstance(node, ast.Name) and node.id == "x" for node in ast.walk(tree)):
        _function_of(tree.body, 0)
        raise InputError(f"{formula[:60]!r} does not depend on the age, x")
    return _function_of(tree.body, 0)


def _function_of(node: ast.expr, depth: int) -> Function:
    if depth > MOST_DEPTH:
        raise InputError(f"a formula may be nested {MOST_DEPTH} deep, and no deeper")
    match node:
        case ast.Name("x"):
            return lambda x: x
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            number = np.float64(str(value))  # a float, so that no power builds a huge integer
            return lambda x: number
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            operation = _OPERATORS[type(operator)]
            operands = [operand]
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            operation = _OPERATORS[type(operator)]
            operands = [left, right]
        case ast.Call(ast.Name(name), [operand], []) if name in _OF_ONE:
            operation = _OF_ONE[name]
            operands = [operand]
        case ast.Call(ast.Name(name), [_, _, *_] as operands, []) if name in _OF_SEVERAL:
            operation = _OF_SEVERAL[name]
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("write a power as x**2, not with ^")
        case _:
            raise InputError(f"a formula may hold {_ALLOWED}; not {ast.unparse(node)[:60]!r}")
    parts = [_function_of(operand, depth + 1) for operand in operands]
    if len(parts) == 1:
        return lambda x: operation(parts[0](x))
    return lambda x: functools.reduce(operation, (part(x) for part in parts))


# The estimation error of a linear plant, as a function of the ticks since its last update.

_MOST_STATES = 64
_EXACT = 2048  # ticks, which are worked out one by one; later ones lie ever further apart
_PER_DOUBLING = 32
_DOUBLINGS = 50
_CEILING = 1e120


def checked_plant(given: Mapping[str, Any]) -> dict[str, Floats]:
    """A number for `Q` or `R` stands for that multiple of the identity."""
    check_parts("a plant", given, "ACQR", ())
    plant = {name: array_of(name, given[name], 2, may_be_negative=True) for name in "ACQR"}
    states = len(plant["A"])
    outputs = len(plant["C"])
    if states > _MOST_STATES:
        raise InputError(f"a plant may have {_MOST_STATES} states, not {states}")
    shapes = (states, states), (outputs, states), (states, states), (outputs, outputs)
    for name, shape in zip("ACQR", shapes, strict=True):
        if name in "QR" and plant[name].size == 1:
            plant[name] = plant[name] * np.eye(shape[0])
        if (matrix := plant[name]).shape != shape:
            raise InputError(
                f"{name} must be {shape[0]} by {shape[1]}, not {len(matrix)} by {matrix.shape[1]}"
            )
        if name in "QR" and not _is_covariance(matrix):
            raise InputError(f"{name} must be a covariance: symmetric and positive semidefinite")
    _steady_covariance(*plant.values())
    return plant


def _is_covariance(matrix: Floats) -> bool:
    slack = 1e-9 * np.abs(matrix).max()
    is_symmetric = np.abs(matrix - matrix.T).max() <= slack
    return bool(is_symmetric and np.linalg.eigvalsh(matrix).min() >= -slack)


def _steady_covariance(a: Floats, c: Floats, q: Floats, r: Floats) -> Floats:
    """The steady covariance of the Kalman filter's error, just after an update."""
    import scipy

    try:
        before = scipy.linalg.solve_discrete_are(a.T, c.T, (q + q.T) / 2, (r + r.T) / 2)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "the plant's Kalman filter has no steady state; C must see each unstable mode of A"
        ) from None
    return np.asarray(before - before @ c.T @ np.linalg.pinv(c @ before @ c.T + r) @ c @ before)


@functools.lru_cache(maxsize=4096)
def error_at(plant: Mapping[str, Any]) -> Callable[[Floats], Floats]:
    """The trace of the covariance, by the number of ticks. Far out it is interpolated."""
    import scipy

    a, c, q, r = (np.array(plant[name]) for name in "ACQR")
    covariances = _steady_covariance(a, c, q, r)[None]
    leap = a
    noise = q
    leaps = []  # over 1, 2, 4, … ticks: the power of A, and the noise that is added
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS + _EXACT.bit_length()):
            leaps.append((leap, noise))
            noise = leap @ noise @ leap.T + noise
            leap = leap @ leap
        for leap, noise in leaps[: _EXACT.bit_length() - 1]:
            covariances = np.concatenate([covariances, leap @ covariances @ leap.T + noise])
        ticks = list(range(_EXACT))
        traces = np.trace(covariances, axis1=1, axis2=2).tolist()
        covariance = covariances[-1]
        for power in range((_EXACT // _PER_DOUBLING).bit_length() - 1, _DOUBLINGS):
            leap, noise = leaps[power]
            for _ in range(_PER_DOUBLING if traces[-1] < _CEILING else 0):
                covariance = leap @ covariance @ leap.T + noise
                ticks.append(ticks[-1] + 2**power)
                traces.append(covariance.trace())
            if traces[-1] == traces[-2]:  # a stable plant has settled
                break
    found = np.maximum.accumulate(np.nan_to_num(traces, nan=_CEILING).clip(1e-300, _CEILING))
    logs = scipy.interpolate.PchipInterpolator(np.array(ticks, float), np.log(found))
    return lambda counts: np.exp(logs(np.clip(counts, 0, ticks[-1])))


# The table. A row has an age, the integral up to there, and three coefficients of the cost from
# there on.

CEILING = 1e100  # of a cost, so that its square is still a number
WIDTH = 5
_STAIRS = 2048  # ticks. From there on the steps are smoothed, which keeps the sum over each.
_SHORTEST = 2.0**-40  # these three are ages, in rounds of polls
_LONGEST = 2.0**50
_USUAL = 2.0**5
_TOLERANCE = 1e-7  # relative, up to the usual ages
_FAR_TOLERANCE = 1e-3
_MOST_ROWS = 50_000
_MOST_HALVINGS = 45

Cost = Callable[[Floats], Floats]


def cost_key(source: Source) -> Any:
    """A source without a cost has its age, or its power of that."""
    return source.cost or f"x**{source.age_power!r}"


def function_of(cost: Any, tick: float | None) -> Cost:
    """The cost as a function of an array of ages. It is NaN where undefined, and has a ceiling."""
    if isinstance(cost, Mapping):
        return lambda ages: np.minimum(error_at(cost)(ages / (tick or 1.0)), CEILING)
    function = parsed(cost) if isinstance(cost, str) else cost

    def evaluated(ages: Floats) -> Floats:
        overflows: list[str] = []
        with np.errstate(all="ignore", over="call", call=lambda kind, flag: overflows.append(kind)):
            values = np.array(function(ages.copy()), float)
        if values.shape != ages.shape:
            raise InputError("cost must return an array with a value for each age", "cost")
        if overflows and np.isfinite(values).any():  # as in exp(x) / (1 + exp(x))
            is_beyond = np.isnan(values) & (ages > ages[np.isfinite(values)].max())
            values[is_beyond] = np.nanmax(values)
        return np.asarray(np.minimum(values, CEILING))

    return evaluated


def round_of(system: System) -> float:
    """About the time to poll every source once. As a power of 2, it lets systems share tables."""
    return float(2.0 ** round(math.log2(system.slots.sum())))


def table_of(system: System, source: Source) -> Floats:
    cost = cost_key(source)
    build = _table.__wrapped__ if callable(cost) else _table  # a function's globals may change
    return build(cost, system.tick, round_of(system))


@functools.lru_cache(maxsize=2048)
def _table(cost: Any, tick: float | None, scale: float) -> Floats:
    function = function_of(cost, tick)

    def at(ages: Any) -> Floats:
        """A cost is below 0, or undefined, only at ages that just the start of a run has."""
        return np.fmax(function(ages), 0.0)

    if tick is None:
        rows = _pieces(at, np.append(0, _ladder(scale * _SHORTEST, scale * _LONGEST)), scale)
    else:
        ticks = np.arange(_STAIRS, dtype=float) * tick
        end = tick * _STAIRS
        stairs = np.column_stack([ticks, 0 * ticks, at(ticks), 0 * ticks, 0 * ticks])
        rest = _ladder(end, max(scale * _LONGEST, 4 * end))
        rows = np.vstack([stairs, _pieces(lambda ages: at(ages - tick / 2), rest, scale)])
    spans = np.diff(rows[:, 0])
    level, slope, bend = rows[:-1, 2:].T
    rows[1:, 1] = np.cumsum(area_of_piece(level, slope, bend, spans))
    return rows


def _ladder(first: float, last: float) -> Floats:
    return first * 2.0 ** np.arange(math.ceil(math.log2(last / first)) + 1)


def _pieces(at: Cost, edges: Floats, scale: float) -> Floats:
    """Parabolas, each halved until it fits at its quarters. The last row is level."""
    starts = edges[:-1]
    spans = np.diff(edges)
    done = [np.array([[edges[-1], 0.0, at(edges[-1:])[0], 0.0, 0.0]])]
    for halvings in range(_MOST_HALVINGS + 1):
        ages = starts + spans * np.linspace(0, 1, 5)[:, None]
        low, first, middle, third, high = at(ages.ravel()).reshape(ages.shape)
        rise = high - low
        bend = 2 * (high + low - 2 * middle)
        off = np.maximum(
            np.abs(first - low - rise / 4 + 3 * bend / 16),
            np.abs(third - low - 3 * rise / 4 + 3 * bend / 16),
        )
        distance = np.maximum(starts / (_USUAL * scale), 1.0)
        nearness = np.maximum(scale / (_USUAL**2 * (starts + spans)), 1.0)
        allowed = np.minimum(_TOLERANCE * distance**2, _FAR_TOLERANCE) * nearness * high
        is_last = halvings == _MOST_HALVINGS or sum(map(len, done)) + len(starts) > _MOST_ROWS
        fits = (off <= allowed) | is_last
        pieces = starts, 0 * starts, low, (rise - bend) / spans, bend / spans**2
        done.append(np.column_stack(pieces)[fits])
        if fits.all():
            break
        halves = spans[~fits] / 2
        starts = np.append(starts[~fits], starts[~fits] + halves)
        spans = np.tile(halves, 2)
    rows = np.vstack(done)
    return rows[np.argsort(rows[:, 0], kind="stable")]


def packed(system: System, applies: list[bool]) -> dict[str, Any]:
    """What `prepare` returns. Sources of one cost share its rows."""
    tables: dict[Any, Floats] = {}
    for source, is_wanted in zip(system.sources, applies, strict=True):
        if is_wanted and cost_key(source) not in tables:
            tables[cost_key(source)] = table_of(system, source)
    ends = np.cumsum([len(table) for table in tables.values()]).tolist()
    places = {key: (end - len(tables[key]), end) for key, end in zip(tables, ends, strict=True)}
    first_row, end_row = zip(
        *(places.get(cost_key(s), (0, 0)) for s in system.sources), strict=True
    )
    table = np.vstack([np.empty((0, WIDTH)), *tables.values()])
    rows = {"first_row": first_row, "end_row": end_row, "row": first_row}
    return rows | {"applies": applies, "table": table.ravel()}


def area_of_piece(level: Any, slope: Any, bend: Any, span: Any) -> Any:
    return ((bend * (1 / 3) * span + slope / 2) * span + level) * span


def _row_at(source: Any, table: Floats, age: float) -> int:
    """The row that holds an age. As ages grow, it is most often the last one found, or the next."""
    low = int(source.first_row)
    high = int(source.end_row)
    last = int(source.row)
    if table[WIDTH * last] <= age:
        low = last
        if last + 2 < high and age < table[WIDTH * (last + 2)]:
            high = last + 2
    while high - low > 1:
        middle = (low + high) >> 1
        is_reached = table[WIDTH * middle] <= age
        low = middle if is_reached else low
        high = high if is_reached else middle
    source.row = low
    return low


def _area_up_to(source: Any, table: Floats, age: float) -> Any:
    row = WIDTH * _row_at(source, table, age)
    rest = area_of_piece(table[row + 2], table[row + 3], table[row + 4], age - table[row])
    return table[row + 1] + rest


def integral(source: Any, step: Any, duration: float) -> Any:
    """The hook `cost`, for a source that `packed` has prepared."""
    before = _area_up_to(source, step.table, step.age)
    area = _area_up_to(source, step.table, step.age + duration) - before
    return area if area > 0 else 0.0


# The feature.

_AGES = np.append(0, 2.0 ** np.arange(-30, 40, 1 / 16))  # in rounds of polls
_ROUNDING = 1e-9


def _parse(given: Any) -> Any:
    if isinstance(given, Mapping):
        return checked_plant(given)
    if isinstance(given, str):
        parsed(given)
        return given.strip()
    if not callable(given):
        raise InputError(
            "cost must be a formula in x, a plant with A, C, Q and R, or a function of an array; "
            f"not {repr(given)[:60]}"
        )
    return given if isinstance(given, Hashable) else functools.partial(given)


def _youngest(source: Source) -> float:
    """The least age that it can have after a delivery."""
    method, numbers = source.service.sampler()
    has_least = method in ("constant", "geometric", "uniform", "pareto")
    service = numbers[0] if has_least else np.min(numbers) if method == "samples" else 0.0
    quickest = min(source.channel["slowdown"]) if source.channel else 1.0
    return float(service * quickest + source.relay_delay)


def _check(system: System) -> None:
    youngest: dict[Any, float] = {}
    for source in (source for source in system.sources if source.cost):
        youngest[source.cost] = min(youngest.get(source.cost, np.inf), _youngest(source))
    for cost, age in youngest.items():
        if not isinstance(cost, Mapping):
            _check_shape(cost, age, system.tick, round_of(system))
        elif system.tick is None:
            raise InputError("a cost that is a plant needs tick, the time of its one step", "cost")


@functools.lru_cache(maxsize=4096)
def _check_shape(cost: Any, youngest: float, tick: float | None, scale: float) -> None:
    ages = youngest + scale * _AGES
    ages = tick * np.floor(ages / tick + _ROUNDING) if tick else ages[ages > 0]
    values = function_of(cost, tick)(ages)
    named = f"the cost {getattr(cost, '__name__', cost)!r}"
    highest = np.fmax.accumulate(values)
    usual = abs(np.interp(youngest + scale, ages, highest))
    with np.errstate(invalid="ignore"):
        falls = values < highest - _ROUNDING * (np.abs(highest) + usual)
    for is_bad, fault, cure in (
        (np.isnan(values), "is not a number", "give it a value at every age"),
        (falls, "falls", "an older sample must never cost less"),
        (values < -_ROUNDING * usual, "is below 0", "add a constant, or write max(…, 0)"),
        (values == -np.inf, "is below 0", "write max(…, 0)"),
    ):
        if is_bad.any():
            age = ages[is_bad][0 if fault == "falls" else -1]
            raise InputError(f"{named} {fault} at an age of {age:.3g}; {cure}", "cost")


COST = Feature(
    "cost",
    keys=[Key("cost", parse=_parse)],
    check=_check,
    prepare=lambda system: packed(system, [bool(s.cost) for s in system.sources]),
    cost=integral,
)
