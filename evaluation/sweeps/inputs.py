"""A sweep's systems and policies, each with its files and a digest of its content."""

import ast
import functools
import hashlib
import inspect
import io
import json
import os
import sys
import tempfile
import types
import uuid
from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from numba.extending import is_jitted

from aoi_env._util import specs
from aoi_env._util.errors import (
    InputError,
    NotApplicableError,
    blamed,
    brief,
    is_users_file,
    is_users_module,
    located,
)
from aoi_env._util.user_code import references, spell
from aoi_env.files import disk, user_files
from aoi_env.files.load import load_system, split_path
from aoi_env.model.catalogue import NAMED_SYSTEMS
from aoi_env.model.identity import users_features
from aoi_env.model.system import System, features_of
from policies import registry
from policies.learned import storage

# The files that a policy needs, held as bytes, so that workers need no shared disk.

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


# Digests of what a policy may read besides its own files: folders, and values set at run time.

_MOST_FILES = 100_000


def content_digests(path: Path, left_out: Collection[str] = ()) -> dict[str, str]:
    """The digest of a file, or of each in a folder except hidden files, caches and sweeps."""
    if not path.is_dir():
        return {path.name: file_digest(path)}
    found = {}
    for top, folders, files in os.walk(path):
        if "cells" in folders and ("manifest.json" in files or ".lock" in files):
            folders[:], files = [], []
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        for file in (Path(top, name) for name in files if not name.startswith(".")):
            name = file.relative_to(path).as_posix()
            if name not in left_out and file.is_file():
                found[name] = file_digest(file)
        if len(found) > _MOST_FILES:
            raise InputError(f"{path} holds more than {_MOST_FILES:,} files; give a smaller folder")
    return found


def constants_of(policy: Any) -> str:
    """The data that a function, an object's methods and their helpers find in a user's modules."""
    seen: dict[int, Any] = {}

    def other(value: Any) -> str:
        if id(value) in seen:
            return ""
        seen[id(value)] = value
        return ",".join(filter(None, (spell(part, other) for part in _parts(value))))

    return other(policy)


def _parts(value: Any) -> Iterable[Any]:
    value = getattr(value, "py_func", value) if is_jitted(value) else value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, list):
        return value
    if isinstance(value, set | frozenset):
        return sorted(spell(item, lambda other: "") for item in value)
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType | staticmethod | classmethod):
        return value.__func__, getattr(value, "__self__", None)
    if isinstance(value, types.FunctionType):
        if is_users_file(value.__code__.co_filename):
            return references(value)
        held = (cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType())
        return [each for each in held if callable(each)]  # as behind a decorator
    if inspect.isclass(value):
        kinds = [kind for kind in value.__mro__ if _is_users_kind(kind)]
        members = (item for kind in kinds for item in sorted(vars(kind).items()))
        return [v for key, v in members if not key.startswith("__") or inspect.isfunction(v)]
    if (numbers := _numbers_in(value)) is not None:
        return [numbers]
    if _is_users_kind(type(value)) or isinstance(value, types.SimpleNamespace | Namespace):
        return type(value), getattr(value, "__dict__", None)
    return ()


def _numbers_in(value: Any) -> Any:
    """Of a table, a tensor or a network, such as a module loads from a file when it is imported."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    if ("pandas", "NDFrame") in kinds:
        return value.to_csv()
    if ("torch", "Tensor") in kinds:
        return value.detach().cpu().double().numpy()
    if ("torch", "Module") in kinds and not _is_users_kind(type(value)):
        return value.state_dict()
    if ("stable_baselines3", "BaseAlgorithm") in kinds:
        return value.policy
    return None


def prepared_for(system: System) -> list[str]:
    """What the `prepare` of each of the user's features gives, whichever files it reads."""
    spelled = []
    for feature in users_features(system):
        for owner in (system, system.assumed):
            if feature.prepare and owner and feature in features_of(owner):
                with suppress(Exception):  # each cell reports the fault
                    columns = sorted(feature.prepare(owner).items())
                    spelled += [spell((key, np.asarray(v, float)), repr) for key, v in columns]
    return spelled


def _is_users_kind(kind: type) -> bool:
    return is_users_module(sys.modules.get(kind.__module__))


def steady_pickle(policy: Any) -> bytes:
    """For a digest: without numba's random id for each function, or a set's random order."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: Any) -> Any:
            is_words = isinstance(value, set | frozenset) and all(isinstance(v, str) for v in value)
            return sorted(value) if is_words else None

        def reducer_override(self, value: Any) -> Any:
            if is_jitted(value):
                return tuple, ([getattr(value, "stamp", None) or value.py_func],)
            return super().reducer_override(value)

    content = io.BytesIO()
    Pickler(content).dump(policy)
    return content.getvalue()


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


# A sweep's systems and policies, each with a digest that changes when its content does.

_FILE = ""  # the key of a policy's own Python file among its bundles
_BESIDE_AN_AGENT = (*AGENT_FILES, "checkpoint.npz", "curve.csv", "curve.png")
_THIS_PROCESS = uuid.uuid4().hex
_found_here: dict[str, str] = {}


def digest_of(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, default=str).encode()).hexdigest()[:24]


def parts_of(policy: str) -> tuple[str, dict[str, Any]]:
    """Its name or its `file.py:name`, and its options."""
    if reference := user_files.parse_reference(policy):
        return f"{reference.path}:{reference.name}", reference.options
    return registry.parse(policy)


@dataclass(frozen=True)
class SystemInput:
    label: str
    family: str  # the label without its options
    options: dict[str, Any]
    system: System

    @classmethod
    def of(cls, given: Any, folder: Path) -> "SystemInput":
        if not isinstance(given, str | os.PathLike):
            system = load_system(given)
            return cls(system.name, system.name, {}, system)
        text = os.fspath(given)
        if reference := user_files.parse_reference(text, "system"):
            family, options = f"{reference.path}:{reference.name}", reference.options
            system = load_system(specs.format_spec(str(folder / family), options))
            return cls(specs.format_spec(family, options), family, options, system)
        family, _, listed = text.partition(":")
        path, written = split_path(text)
        if family in NAMED_SYSTEMS or not (path.suffix or (folder / path).exists()):
            system, written = load_system(text), specs.parse_options(listed)
        else:
            family, file = str(path), folder / path
            system = load_system(specs.format_spec(str(file), written) if written else file)
        values = specs.parse_values(written)
        return cls(specs.format_spec(family, values), family, values, system)

    @cached_property
    def digest(self) -> str:
        return self.system.digest[:24]

    @property
    def constants(self) -> str | None:
        """A digest of the values that the user's features prepare, if there are any."""
        prepared = prepared_for(self.system)
        return digest_of(prepared) if prepared else None


@dataclass(frozen=True)
class PolicyInput:
    """All that a worker needs in order to make a policy."""

    label: str
    family: str
    options: dict[str, Any]
    digest: str
    bundles: dict[str, Bundle] = field(default_factory=dict, compare=False)  # by option
    pickled: bytes | None = field(default=None, repr=False, compare=False)  # if given in Python
    constants: str | None = None  # a digest of the values that it reads from the user's modules
    places: dict[str, str] = field(default_factory=dict, compare=False)  # of folders, by option
    given_in: str = field(default_factory=lambda: _THIS_PROCESS, compare=False)
    variants: "dict[str, PolicyInput]" = field(default_factory=dict, compare=False)  # by cell
    is_specialist: bool = False  # whether its variants differ by system
    budget: int | None = None  # of a learner, which trains a policy in each cell
    home: Path = field(default_factory=Path.cwd, compare=False)  # the folder of its Python file

    @property
    def is_users(self) -> bool:
        """Whether making it runs code that is not ours, or trains."""
        return bool(self.pickled or self.budget) or _FILE in self.bundles or self.family == "sb3"

    @classmethod
    def of(cls, given: Any, folder: Path) -> "PolicyInput":
        if not isinstance(given, str):
            if not (callable(given) or hasattr(given, "predict")):
                raise InputError(f"a policy must be a name, such as 'whittle', not {brief(given)}")
            return cls._from_python(given, registry.name_of(given, given), {}, folder)
        return cls.named(given, parts_of(given)[1], folder)

    @classmethod
    def named(cls, given: str, options: dict[str, Any], folder: Path) -> "PolicyInput":
        """With these options in place of those that the text has."""
        bundles, family = {}, parts_of(given)[0]
        if reference := user_files.parse_reference(given):
            bundles[_FILE] = Bundle.of(folder / reference.path)
        elif callable(maker := registry.ZOO[family].maker):
            return cls._from_python(maker, family, options, folder)
        for key, value in options.items():
            if isinstance(value, str) and _is_sent(key, folder / value, is_users=bool(reference)):
                bundles[key] = Bundle.of(folder / value)
        content = {key: bundle.digests for key, bundle in bundles.items()}
        unsent, places = _unsent_files(options, folder, bundles) if reference else ({}, {})
        content |= unsent
        # A later release may ship other weights.
        if family in ("ppo", "dqn", storage.NETWORK) and not bundles:
            content["shipped"] = Bundle.of(storage.SHIPPED / family).digests
        label = specs.format_spec(family, options)
        made = cls(label, family, options, digest_of([label, content]), bundles, places=places)
        if reference:
            made = replace(made, home=bundles[_FILE].folder)
        made._check()
        return made

    @classmethod
    def _from_python(
        cls, given: Any, family: str, options: dict[str, Any], folder: Path
    ) -> "PolicyInput":
        with blamed(f"copying {family} for the workers"):
            pickled = cloudpickle.dumps(given)
            steady = steady_pickle(given)
        # What can be imported is pickled by name alone, so its file counts too.
        module = sys.modules.get(getattr(given, "__module__", "__main__"))
        file = getattr(module, "__file__", None) if module is not sys.modules["__main__"] else None
        content = Bundle.of(Path(file)).digests if file and Path(file).is_file() else None
        label = specs.format_spec(family, options)
        unsent, places = _unsent_files(options, folder, {})
        parts = [label, hashlib.sha256(steady).hexdigest(), content]
        digest = digest_of([*parts, unsent] if unsent else parts)
        constants = digest_of(constants_of(given))
        home = Path(file).resolve().parent if file else Path.cwd()
        return cls(label, family, options, digest, {}, pickled, constants, places, home=home)

    def misses_values(self) -> bool:
        """Whether this process, which imported its modules anew, finds other values in them."""
        if not self.pickled or self.given_in == _THIS_PROCESS:
            return False
        if self.digest not in _found_here:  # before the policy has run, and changed any
            with blamed(f"copying {self.family} from the sweep"):
                _found_here[self.digest] = digest_of(constants_of(cloudpickle.loads(self.pickled)))
        return _found_here[self.digest] != self.constants

    @contextmanager
    def made_for(self, system: System) -> Iterator[Any]:
        """A new policy, which shares no state with any other. Its files last for the block."""
        with self.opened() as (found, options):
            if found is None:
                yield registry.make(self.family, system, **options)
            else:
                yield registry.build(found, system, options)

    @contextmanager
    def opened(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        with ExitStack() as stack:
            paths = {key: stack.enter_context(b.on_disk()) for key, b in self.bundles.items()}
            with blamed(f"copying {self.family} from the sweep"):
                found = cloudpickle.loads(self.pickled) if self.pickled else None
            if file := paths.pop(_FILE, None):
                name = self.family.rpartition(":")[2]
                stack.enter_context(user_files.neighbours_of(file).importable())
                found = user_files.load(user_files.FileReference(file, name, {}))
            files = {key: str(path) for key, path in paths.items()}
            yield found, self.options | self.places | files

    def _check(self) -> None:
        """Find the faults that do not depend on the system, by a trial on a small one."""
        with self.opened() as (found, options):
            if found is not None:
                return
            with located(self.family):
                specs.check_options(registry.ZOO[self.family].load(), 1, options)
            try:
                if options and self.family != "sb3":
                    registry.make(self.family, "slotted:n=2", **options)
            except NotApplicableError:
                return
            except InputError as error:
                if error.field in options or "path" in options:
                    raise


def _is_sent(key: str, path: Path, is_users: bool) -> bool:
    """Whether an option names a file or an agent, which the workers are sent."""
    if os.path.isdir(path):  # noqa: PTH112
        return key == "path" and (not is_users or (path / AGENT_FILES[0]).exists())
    return key == "path" or os.path.isfile(path)  # noqa: PTH113


def _unsent_files(
    options: dict[str, Any], folder: Path, bundles: dict[str, Bundle]
) -> tuple[dict[str, dict[str, str]], dict[str, str]]:
    """The digests and absolute paths of files that options name but workers are not sent."""
    digests, places = {}, {}
    for key, value in options.items():
        names = [folder / value, Path(value)] if value and isinstance(value, str) else []
        if path := next(filter(_is_file_or_folder, names), None):
            if key in bundles and not path.is_dir():
                continue
            if found := content_digests(path, _BESIDE_AN_AGENT if key in bundles else ()):
                digests[f"{key}/"] = found
            if key not in bundles and path.resolve() != Path(value).resolve():
                places[key] = str(path.resolve())
    return digests, places


def _is_file_or_folder(path: Path) -> bool:
    """Unlike `Path`'s own tests, these take any text, however long."""
    return os.path.isfile(path) or os.path.isdir(path)  # noqa: PTH112, PTH113
