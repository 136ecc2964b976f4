"""A formula in the age `x`. It is parsed into NumPy's operations, and never run as code."""

import ast
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env import InputError

MOST_LETTERS, MOST_DEPTH = 500, 50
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
            operation, operands = _OPERATORS[type(operator)], [operand]
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            operation, operands = _OPERATORS[type(operator)], [left, right]
        case ast.Call(ast.Name(name), [operand], []) if name in _OF_ONE:
            operation, operands = _OF_ONE[name], [operand]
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
