"""A sweep's systems and policies, each with a digest that changes when its content does."""

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle

from aoi_env._support import specs
from aoi_env._support.blame import blamed
from aoi_env._support.errors import InputError, NotApplicableError, brief, located
from aoi_env.files import user_files
from aoi_env.files.loading import load_system, split_path
from aoi_env.files.named import NAMED_SYSTEMS
from aoi_env.model.system import System
from evaluation.sweeps.bundles import AGENT_FILES, Bundle
from evaluation.sweeps.contents import constants_of, content_digests, prepared_for, steady_pickle
from policies import registry, resolving
from policies.learned import storage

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
            return cls._from_python(given, resolving.name_of(given, given), {}, folder)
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
                yield resolving.build(found, system, options)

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
