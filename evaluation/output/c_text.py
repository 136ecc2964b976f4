"""What the C headers share: their templates, the sources' names, and a seal."""

import hashlib
import re
import textwrap
from pathlib import Path
from string import Template

from aoi_env._support.errors import InputError, brief
from aoi_env.model.system import System

_PLAIN = re.compile(rb"[A-Za-z0-9 _.,:+=-]")


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(f"--prefix must be a C identifier, such as uplink, not {brief(prefix)}")


def filled(template: str, prefix: str, **values: object) -> str:
    text = (Path(__file__).parent / "c" / f"{template}.h.in").read_text("utf-8")
    return Template(text).substitute(name=prefix, NAME=prefix.upper(), **values)


def listed(numbers: list[int]) -> str:
    """As the lines of an array."""
    lines = (numbers[start : start + 16] for start in range(0, len(numbers), 16))
    return ",\n".join("    " + ", ".join(map(str, line)) for line in lines)


def source_names(system: System, prefix: str) -> str:
    """Names go into escaped string literals only: a comment can be closed from inside."""
    literals = ",\n".join(map(_c_string, system.names))
    return filled("source_names", prefix, names=textwrap.indent(literals, " " * 8))


def sealed(header: str) -> str:
    """With a last line by which `aoi design` can tell that nobody has edited it."""
    return f"{header}/* aoi-env {hashlib.sha256(header.encode()).hexdigest()[:16]} */\n"


def is_sealed(text: str) -> bool:
    return text == sealed(text[: text.rfind("/* aoi-env ")])


def _c_string(text: str) -> str:
    """Octal escapes have a fixed length, and leave no quote, trigraph or backslash."""
    spelled = (chr(b) if _PLAIN.match(bytes([b])) else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(spelled)}"'
