"""Writes a system file that people can read and edit. Long traces go into a file beside it."""

import hashlib
import json
import math
import os
import re
from pathlib import Path
from typing import Any

import tomli_w

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env._support.text import printable
from aoi_env.files import disk, documents, npz
from aoi_env.model.measured import Measured
from aoi_env.model.system import FORMAT, System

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
    """Write TOML or JSON that `load_system` reads as an equal system. Returns the files written."""
    path = Path(path)
    check_target(path, overwrite)
    keys: dict[Measured, str] = {}
    sources = []
    for source in system.sources:
        service = source.service
        key = keys.setdefault(service, f"t{len(keys)}") if isinstance(service, Measured) else None
        sources.append(source.to_dict(trace=key))
    head: dict[str, Any] = {"format": FORMAT, "name": system.name, "poll_time": system.poll_time}
    traces, written = {key: service.trace for service, key in keys.items()}, [path]
    if sum(map(len, traces.values())) > _MOST_INLINE:
        written.append(_write_beside(path, traces))
        head["traces"], traces = written[-1].name, {}
    if path.suffix.lower() == ".toml":
        text = _toml(head, sources, traces, comment)
    else:
        inline = {"traces": {key: t.tolist() for key, t in traces.items()}} if traces else {}
        for entry in sources:  # JSON has no number for an endless parameter
            given = entry.get("parameters", {})
            given |= {key: str(value) for key, value in given.items() if math.isinf(value)}
        text = json.dumps({**head, "sources": sources, **inline}, indent=2) + "\n"
    disk.write_text(path, text)
    return written


def _write_beside(path: Path, traces: dict[str, Floats]) -> Path:
    """Named by its content, so that it never replaces what another system file relies on."""
    digest = hashlib.sha256()
    for trace in traces.values():
        digest.update(len(trace).to_bytes(8) + trace.tobytes())
    stem = re.sub(r"[^\w.-]", "_", path.stem)[:60]
    target = path.resolve().with_name(f"{stem}.traces-{digest.hexdigest()[:12]}.npz")
    npz.write(target, traces)
    return target


def _toml(
    head: dict[str, Any], sources: list[dict[str, Any]], traces: dict[str, Floats], comment: str
) -> str:
    remarks = "".join(f"# {printable(line)}\n" for line in comment.splitlines())
    blocks = [remarks + tomli_w.dumps(head)]
    for source in sources:
        parameters = source.pop("parameters", None)
        blocks.append("[[sources]]\n" + tomli_w.dumps(source))
        blocks += ["[sources.parameters]\n" + tomli_w.dumps(parameters)] if parameters else []
    if traces:
        blocks.append("# Service times in the order measured; -1 is a lost update.\n[traces]\n")
    for key, trace in traces.items():
        values = trace.tolist()
        lines = (values[k : k + _PER_LINE] for k in range(0, len(values), _PER_LINE))
        listed = "".join(f"  {', '.join(map(repr, line))},\n" for line in lines)
        blocks[-1] += f"{key} = [\n{listed}]\n"
    return "\n".join(blocks)
