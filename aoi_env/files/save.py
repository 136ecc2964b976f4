"""Writes a system file that people can read and edit. Long traces go into a file beside it."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError
from aoi_env._util.text import printable
from aoi_env.files import disk, documents
from aoi_env.model.identity import head_of
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source
from aoi_env.model.system import System

_MOST_INLINE = 10_000
_PER_LINE = 10


def check_target(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in documents.SUFFIXES:
        raise InputError(f"cannot tell the format of {path}; end it in .toml or .json")
    disk.check_writable(path)
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists; choose another name, or replace it with --force (overwrite=True)"
        )


def save_system(
    system: System, path: str | os.PathLike[str], *, overwrite: bool = False, comment: str = ""
) -> list[Path]:
    """Write a file that `load_system` reads as an equal system.

    Args:
        system: What to write.
        path: It ends in `.toml` or `.json`.
        overwrite: Whether a file that is there may be replaced.
        comment: For the top of a TOML file.

    Returns:
        The files written. Over 10,000 measured numbers go into a second one, beside the first.

    Raises:
        InputError: If the file exists or cannot be written, or a distribution is your own.

    Example:
        >>> (path,) = aoi_env.save_system(aoi_env.load_system("plant"), "plant.toml")
        >>> aoi_env.load_system(path) == aoi_env.load_system("plant")
        True
    """
    path = Path(path)
    check_target(path, overwrite)
    system.extra_keys.check_storable()
    keys: dict[Measured, str] = {}

    def entries(owner: System) -> list[dict[str, Any]]:
        for source in owner.sources:
            if isinstance(source.service, Measured):
                keys.setdefault(source.service, f"t{len(keys)}")
        return [_entry(source, keys) for source in owner.sources]

    head = head_of(system)
    written = [path]
    body: dict[str, Any] = {"sources": entries(system)}
    if system.assumed:
        body["assumed"] = head_of(system.assumed) | {"sources": entries(system.assumed)}
        del body["assumed"]["format"]
    traces = {key: service.trace for service, key in keys.items()}
    for service, key in keys.items():
        traces |= {f"{key}-{kind}": times for kind, times in service.timing.items()}
    if sum(map(len, traces.values())) > _MOST_INLINE:
        written.append(_write_beside(path, traces))
        head["traces"] = written[-1].name
        traces = {}
    if path.suffix.lower() == ".toml":
        text = _toml(head | body, traces, comment)
    else:
        body |= {"traces": {key: t.tolist() for key, t in traces.items()}} if traces else {}
        text = json.dumps(head | body, indent=2) + "\n"
    disk.write_text(path, text)
    return written


def _entry(source: Source, keys: dict[Measured, str]) -> dict[str, Any]:
    service = source.service
    entry = source.to_dict(trace=keys[service] if isinstance(service, Measured) else None)
    given = entry.get("parameters", {})  # JSON cannot write infinity as a number
    given |= {key: str(value) for key, value in given.items() if math.isinf(value)}
    return entry


def _source_blocks(table: str, sources: list[dict[str, Any]]) -> Iterator[str]:
    for source in sources:
        yield from _blocks(f"[[{table}]]\n", table, source)


def _blocks(heading: str, table: str, keys: dict[str, Any]) -> Iterator[str]:
    """A key that holds keys of its own gets a heading under `table`."""
    inner = {key: value for key, value in keys.items() if isinstance(value, dict)}
    yield heading + "".join(_line(key, value) for key, value in keys.items() if key not in inner)
    for key, value in inner.items():
        name = f"{table}.{tomli_w.dumps({key: 0}).rpartition(' =')[0]}".lstrip(".")
        yield from _blocks(f"[{name}]\n", name, value) if value else ()


def _line(key: str, value: Any) -> str:
    """A list of numbers, or a row of them, stays on one line."""
    text = tomli_w.dumps({key: value})
    if not isinstance(value, list) or not re.fullmatch(r"[^\"'{]*", text):
        return text
    return re.sub(r",\s*\]", "]", re.sub(r"\[\s+", "[", re.sub(r",\s+", ", ", text)))


def _write_beside(path: Path, traces: dict[str, Floats]) -> Path:
    """Named by its content, so that it never replaces what another system file relies on."""
    digest = hashlib.sha256()
    for trace in traces.values():
        digest.update(len(trace).to_bytes(8) + trace.tobytes())
    stem = re.sub(r"[^\w.-]", "_", path.stem)[:60]
    target = path.resolve().with_name(f"{stem}.traces-{digest.hexdigest()[:12]}.npz")
    disk.write(target, traces)
    return target


def _toml(data: dict[str, Any], traces: dict[str, Floats], comment: str) -> str:
    sources = data.pop("sources")
    assumed = data.pop("assumed", None)
    remarks = "".join(f"# {printable(line)}\n" for line in comment.splitlines())
    blocks = [*_blocks(remarks, "", data), *_source_blocks("sources", sources)]
    if assumed:
        listed_sources = assumed.pop("sources")
        blocks += _blocks("[assumed]\n", "assumed", assumed)
        blocks += _source_blocks("assumed.sources", listed_sources)
    if traces:
        blocks.append("# Service times in the order measured; -1 is a lost update.\n[traces]\n")
    for key, trace in traces.items():
        values = trace.tolist()
        lines = (values[i : i + _PER_LINE] for i in range(0, len(values), _PER_LINE))
        listed = "".join(f"  {', '.join(map(repr, line))},\n" for line in lines)
        blocks[-1] += f"{key} = [\n{listed}]\n"
    return "\n".join(blocks)
