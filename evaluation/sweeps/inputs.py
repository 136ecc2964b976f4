"""A sweep's systems and policies, each with a digest that changes when its content does."""

import hashlib
import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle

from aoi_env._support import specs
from aoi_env._support.errors import InputError, NotApplicableError, brief, located
from aoi_env.files.loading import load_system, split_path
from aoi_env.files.named import NAMED_SYSTEMS
from aoi_env.model.system import System
from evaluation.sweeps.bundles import Bundle
from policies import registry, resolving, user_files
from policies.learned import agent

_FILE = ""  # the key of a policy's own Python file among its bundles


def digest_of(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, default=str).encode()).hexdigest()[:24]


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
        family, _, options = text.partition(":")
        path, written = split_path(text)
        if family in NAMED_SYSTEMS or not (path.suffix or (folder / path).exists()):
            system, written = load_system(text), specs.parse_options(options)
        else:
            family, file = str(path), folder / path
            system = load_system(specs.format_spec(str(file), written) if written else file)
        values = {key: specs.parse_value(value) for key, value in written.items()}
        return cls(specs.format_spec(family, values), family, values, system)

    @cached_property
    def digest(self) -> str:
        return self.system.digest[:24]


@dataclass(frozen=True)
class PolicyInput:
    """All that a worker needs in order to make a policy."""

    label: str
    family: str
    options: dict[str, Any]
    digest: str
    bundles: dict[str, Bundle] = field(default_factory=dict, compare=False)  # by option
    pickled: bytes | None = field(default=None, repr=False, compare=False)  # if given in Python

    @classmethod
    def of(cls, given: Any, folder: Path) -> "PolicyInput":
        if not isinstance(given, str):
            if not (callable(given) or hasattr(given, "predict")):
                raise InputError(f"a policy must be a name, such as 'whittle', not {brief(given)}")
            return cls._from_python(given, resolving.name_of(given, given), {})
        bundles = {}
        if reference := user_files.parse_reference(given):
            family, options = f"{reference.path}:{reference.name}", reference.options
            bundles[_FILE] = Bundle.of(folder / reference.path)
        else:
            family, options = registry.parse(given)
            if callable(maker := registry.ZOO[family].maker):
                return cls._from_python(maker, family, options)
        for key, value in options.items():
            if isinstance(value, str) and (key == "path" or os.path.isfile(folder / value)):  # noqa: PTH113
                bundles[key] = Bundle.of(folder / value)
        content = {key: bundle.digests for key, bundle in bundles.items()}
        if family in ("ppo", "dqn") and not bundles:  # a later release may ship other weights
            content["shipped"] = Bundle.of(agent.SHIPPED / family).digests
        label = specs.format_spec(family, options)
        made = cls(label, family, options, digest_of([label, content]), bundles)
        made._check()
        return made

    @classmethod
    def _from_python(cls, given: Any, family: str, options: dict[str, Any]) -> "PolicyInput":
        with user_files.blamed(f"copying {family} for the workers"):
            pickled = cloudpickle.dumps(given)
        # What can be imported is pickled by name alone, so its file counts too.
        module = sys.modules.get(getattr(given, "__module__", "__main__"))
        file = getattr(module, "__file__", None) if module is not sys.modules["__main__"] else None
        content = Bundle.of(Path(file)).digests if file and Path(file).is_file() else None
        label = specs.format_spec(family, options)
        digest = digest_of([label, hashlib.sha256(pickled).hexdigest(), content])
        return cls(label, family, options, digest, pickled=pickled)

    @contextmanager
    def made_for(self, system: System) -> Iterator[Any]:
        """A new policy, which shares no state with any other. Its files last for the block."""
        with self._opened() as (found, options):
            if found is None:
                yield registry.make(self.family, system, **options)
            else:
                yield resolving.build(found, system, options)

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        with ExitStack() as stack:
            paths = {key: stack.enter_context(b.on_disk()) for key, b in self.bundles.items()}
            found = cloudpickle.loads(self.pickled) if self.pickled else None
            if file := paths.pop(_FILE, None):
                name = self.family.rpartition(":")[2]
                found = user_files.load(user_files.FileReference(file, name, {}))
            yield found, self.options | {key: str(path) for key, path in paths.items()}

    def _check(self) -> None:
        """Find the faults that do not depend on the system, by a trial on a small one."""
        with self._opened() as (found, options):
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
