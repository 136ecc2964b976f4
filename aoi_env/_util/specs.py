"""The `name:key=value,key=value` notation for systems and policies."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from aoi_env._util.errors import InputError, check_known

T = TypeVar("T")
_WORDS = {"true": True, "false": False, "none": None}
_known_signature = functools.lru_cache(64)(inspect.signature)  # it costs as much as a small design


def parse_options(text: str, bare_key: str | None = None) -> dict[str, str]:
    """Split `a=1,b=2,0,1`. A part without `=` continues the value before it, so lists work.

    A value that stands first with no key belongs to `bare_key`.
    """
    options: dict[str, str] = {}
    key = None
    if not text.strip():
        return {}
    for part in text.split(","):
        if "=" in part:
            key, value = (side.strip() for side in part.split("=", 1))
            if key in options:
                raise InputError(f"option {key!r} is given twice; keep one")
            options[key] = value
        elif key is not None:
            options[key] += "," + part.strip()
        elif bare_key is not None:
            key = bare_key
            options[key] = part.strip()
        else:
            raise InputError(f"option {part.strip()!r} has no value; write key=value")
    return options


def parse_value(text: str) -> Any:
    """A number, a truth value or a list of numbers if the text spells one, else the text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    parts = text.strip("[]").replace(",", " ").split()
    for kind in (int, float):
        try:
            values = [kind(part) for part in parts]
        except ValueError:
            continue
        if values:
            return values[0] if len(values) == 1 and not text.startswith("[") else values
    return text


def parse_values(options: Mapping[str, str], *kept_as_text: str) -> dict[str, Any]:
    return {key: v if key in kept_as_text else parse_value(v) for key, v in options.items()}


def format_spec(name: str, options: Mapping[str, Any]) -> str:
    def spell(value: Any) -> str:
        value = value.tolist() if hasattr(value, "tolist") else value
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)

    listed = ",".join(f"{key}={spell(value)}" for key, value in options.items())
    return f"{name}:{listed}" if listed else name


def call_with_options(function: Callable[..., T], *args: Any, options: Mapping[str, Any]) -> T:
    """Call `function`, turning an unknown or missing option into an `InputError`."""
    check_options(function, len(args), options)
    return function(*args, **options)


def check_options(
    function: Callable[..., Any], positional: int, options: Mapping[str, Any]
) -> None:
    signature = _known_signature if inspect.isfunction(function) else inspect.signature
    parameters = list(signature(function).parameters.values())[positional:]
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        check_known("option", options, [p.name for p in named])
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in options:
            raise InputError(f"option {parameter.name!r} is required; add {parameter.name}=...")
