"""A sweep's systems and policies, each with its files and a digest of its content."""

import ast
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle

from aoi_env._util import specs
from aoi_env._util.errors import InputError, NotApplicableError, blamed, brief, located
from aoi_env.files import disk, user_files
from aoi_env.files.load import load_system, split_path
from aoi_env.model.catalogue import NAMED_SYSTEMS
from aoi_env.model.system import System
from evaluation.sweeps.digests import (
    constants_digest,
    content_digest,
    digest_of,
    file_digests,
    pickle_digest,
)
from policies import registry
from policies.learned import storage

AGENT_FILES = ("agent.json", "weights.npz")
_BESIDE_AN_AGENT = (*AGENT_FILES, "checkpoint.npz", "curve.csv", "curve.png")
_FILE = ""  # the key of a policy's own Python file among its bundles
_THIS_PROCESS = uuid.uuid4().hex
_constants_here: dict[str, str] = {}  # by a policy's digest, as this process first found them


@dataclass(frozen=True)
class Bundle:
    """The files that a policy needs, held as bytes so that workers need no shared disk."""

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
        return {name: content_digest(content) for name, content in self.files.items()}

    def write(self, folder: Path) -> None:
        for name, content in self.files.items():
            disk.make_folder((folder / name).parent)
            with disk.replacing(folder / name) as temporary:
                temporary.write_bytes(content)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A path to the main file, for the length of the block.

        It is the original if this machine has that unchanged, since it may read data beside it.
        """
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
    """The Python files in the folder that this source imports."""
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


def parts_of(policy: str) -> tuple[str, dict[str, Any]]:
    """A policy's name or its `file.py:name`, and its options."""
    if reference := user_files.parse_reference(policy):
        return f"{reference.path}:{reference.name}", reference.options
    return registry.parse(policy)


@dataclass(frozen=True)
class SystemInput:
    """One of a sweep's systems, with the names under which its results appear."""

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
            family = f"{reference.path}:{reference.name}"
            options = reference.options
            system = load_system(specs.format_spec(str(folder / family), options))
            return cls(specs.format_spec(family, options), family, options, system)
        family, _, listed = text.partition(":")
        path, written = split_path(text)
        if family in NAMED_SYSTEMS or not (path.suffix or (folder / path).exists()):
            system = load_system(text)
            written = specs.parse_options(listed)
        else:
            family = str(path)
            file = folder / path
            system = load_system(specs.format_spec(str(file), written) if written else file)
        values = specs.parse_values(written)
        return cls(specs.format_spec(family, values), family, values, system)

    @cached_property
    def digest(self) -> str:
        return self.system.digest[:24]


@dataclass(frozen=True)
class PolicyInput:
    """One of a sweep's policies, with all that a worker needs in order to make it.

    Attributes:
        label: Its name in the results.
        family: The label without its options.
        options: The keyword arguments of its maker.
        digest: It changes when the label or the content of any of its files does.
        bundles: The files that are sent to the workers, by the option that names them.
        pickled: The policy or its maker, if it was given in Python.
        constants: A digest of the values that a pickled one reads from the user's modules.
        places: The absolute paths of what options name but workers are not sent, by option.
        given_in: An id of the process in which it was given.
        variants: The policy for each cell, where the options differ by system or seed.
        is_specialist: Whether the variants differ by system.
        budget: The steps that it may take in each cell, if it is a learner.
        home: The folder of its Python file.
    """

    label: str
    family: str
    options: dict[str, Any]
    digest: str
    bundles: dict[str, Bundle] = field(default_factory=dict, compare=False)
    pickled: bytes | None = field(default=None, repr=False, compare=False)
    constants: str | None = None
    places: dict[str, str] = field(default_factory=dict, compare=False)
    given_in: str = field(default_factory=lambda: _THIS_PROCESS, compare=False)
    variants: "dict[str, PolicyInput]" = field(default_factory=dict, compare=False)
    is_specialist: bool = False
    budget: int | None = None
    home: Path = field(default_factory=Path.cwd, compare=False)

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
        """The policy that this text names, with these options in place of the text's own."""
        family = parts_of(given)[0]
        bundles = {}
        if reference := user_files.parse_reference(given):
            bundles[_FILE] = Bundle.of(folder / reference.path)
        elif callable(maker := registry.ZOO[family].maker):
            return cls._from_python(maker, family, options, folder)
        for key, value in options.items():
            if isinstance(value, str) and _is_sent(key, folder / value, is_users=bool(reference)):
                bundles[key] = Bundle.of(folder / value)
        content = {key: bundle.digests for key, bundle in bundles.items()}
        places: dict[str, str] = {}
        if reference:
            unsent, places = _unsent_files(options, folder, bundles)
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
            of_the_pickle = pickle_digest(given)
        # What can be imported is pickled by name alone, so its file counts too.
        module = sys.modules.get(getattr(given, "__module__", "__main__"))
        file = None if module is sys.modules["__main__"] else getattr(module, "__file__", None)
        content = Bundle.of(Path(file)).digests if file and Path(file).is_file() else None
        label = specs.format_spec(family, options)
        parts: list[Any] = [label, of_the_pickle, content]
        unsent, places = _unsent_files(options, folder, {})
        if unsent:
            parts.append(unsent)
        digest = digest_of(parts)
        constants = constants_digest(given)
        home = Path(file).resolve().parent if file else Path.cwd()
        return cls(label, family, options, digest, {}, pickled, constants, places, home=home)

    def misses_values(self) -> bool:
        """Whether this process, which imported its modules anew, finds other values in them."""
        if not self.pickled or self.given_in == _THIS_PROCESS:
            return False
        if self.digest not in _constants_here:  # before the policy has run, and changed any
            with blamed(f"copying {self.family} from the sweep"):
                _constants_here[self.digest] = constants_digest(cloudpickle.loads(self.pickled))
        return _constants_here[self.digest] != self.constants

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
        """The user's object, or `None` for ours, and the options with paths filled in."""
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
    digests = {}
    places = {}
    for key, value in options.items():
        if not (value and isinstance(value, str)):
            continue
        path = next(filter(_is_file_or_folder, [folder / value, Path(value)]), None)
        is_sent = key in bundles
        if path is None or (is_sent and not path.is_dir()):
            continue
        if found := file_digests(path, _BESIDE_AN_AGENT if is_sent else ()):
            digests[f"{key}/"] = found
        if not is_sent and path.resolve() != Path(value).resolve():
            places[key] = str(path.resolve())
    return digests, places


def _is_file_or_folder(path: Path) -> bool:
    """Unlike `Path`'s own tests, these take any text, however long."""
    return os.path.isfile(path) or os.path.isdir(path)  # noqa: PTH112, PTH113
