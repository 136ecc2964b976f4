"""The files that a policy needs, held as bytes, so that workers need no shared disk."""

import ast
import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from aoi_env._support.errors import InputError
from aoi_env.files import disk

AGENT_FILES = ("agent.json", "weights.npz")


@dataclass(frozen=True)
class Bundle:
    folder: Path
    main: str  # the file within `folder` that was named, or "" for the folder itself
    files: dict[str, bytes] = field(repr=False)

    @classmethod
    def of(cls, path: Path) -> "Bundle":
        """A file, with the neighbours that it imports; or an agent's folder."""
        if path.is_dir():
            files = {name: disk.read_bytes(path / name) for name in AGENT_FILES}
            return cls(path.resolve(), "", files)
        files = {path.name: disk.read_bytes(path)}
        folder = path.absolute().parent.resolve()
        waiting = [path.name] if path.suffix == ".py" else []
        while waiting:
            for found in _imported(files[waiting.pop()], folder):
                if (name := found.relative_to(folder).as_posix()) not in files:
                    files[name] = disk.read_bytes(found)
                    waiting.append(name)
        return cls(folder, path.name, files)

    @property
    def digests(self) -> dict[str, str]:
        return {name: hashlib.sha256(content).hexdigest() for name, content in self.files.items()}

    def write(self, folder: Path) -> None:
        for name, content in self.files.items():
            disk.make_folder((folder / name).parent)
            with disk.replacing(folder / name) as temporary:
                temporary.write_bytes(content)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """The original if this machine has it unchanged, since it may read data beside it."""
        with tempfile.TemporaryDirectory(prefix="aoi-") as scratch:
            folder = self.folder if self._is_in_place() else Path(scratch).resolve()
            if folder != self.folder:
                self.write(folder)
            yield folder / self.main

    def _is_in_place(self) -> bool:
        with suppress(InputError):
            return all(disk.read_bytes(self.folder / n) == c for n, c in self.files.items())
        return False


def _imported(source: bytes, folder: Path) -> Iterator[Path]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # loading the file reports it
        return
    names = {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
    names |= {n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module}
    for top in sorted({name.partition(".")[0] for name in names}):
        if top not in ("aoi_env", "policies", "evaluation"):  # these are always the installed ones
            yield from folder.glob(f"{top}.py")
            yield from sorted(folder.glob(f"{top}/**/*.py"))
