"""The docstrings of the public names, from which the reference is made."""

import ast
import doctest
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import aoi_env
import aoi_env.sb3
import evaluation
import policies

PACKAGES = aoi_env, aoi_env.sb3, policies, evaluation
PUBLIC = {f"{p.__name__}.{name}": getattr(p, name) for p in PACKAGES for name in p.__all__}
NAMES = {"aoi_env": aoi_env, "policies": policies, "evaluation": evaluation, "np": np}


def definition(public):
    """Its file, and its place there."""
    path = Path(inspect.getsourcefile(public))
    tree = ast.parse(path.read_text())
    return path, next(node for node in tree.body if getattr(node, "name", "") == public.__name__)


def is_inherited(public, method):
    """An override, such as Gymnasium's `step`, is documented where it comes from."""
    return any(getattr(base, method).__doc__ for base in public.__mro__[1:] if method in vars(base))


def test_ruff_misses_no_docstring_of_a_public_name():
    places = {name: definition(public) for name, public in PUBLIC.items()}
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--exit-zero"]
    command += ["--select=D101,D102,D103", "--output-format=json"]
    found = json.loads(subprocess.check_output([*command, *{path for path, _ in places.values()}]))
    lacking = {(Path(each["filename"]), each["location"]["row"]) for each in found}
    assert lacking  # in the private names of those files
    missed = []
    for name, (path, node) in places.items():
        missed += [name] if (path, node.lineno) in lacking else []
        for method in (own for own in node.body if isinstance(own, ast.FunctionDef)):
            if (path, method.lineno) in lacking and not is_inherited(PUBLIC[name], method.name):
                missed.append(f"{name}.{method.name}")
    assert missed == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_every_argument_and_what_is_returned(name):
    public = PUBLIC[name]
    called = public
    if inspect.isclass(public) and inspect.isfunction(public.__init__):
        called = public.__init__
    parameters = inspect.signature(called).parameters if not name.endswith("Warning") else {}
    text = public.__doc__ + (policies.SourceView.__doc__ if public is policies.LinkView else "")
    assert set(parameters) - {"self"} <= set(re.findall(r"^ +\**(\w+): ", text, re.MULTILINE))
    if inspect.isfunction(public) and inspect.signature(public).return_annotation is not None:
        assert "Returns:" in text


@pytest.mark.parametrize(
    "name", [n for n, own in PUBLIC.items() if ">>>" in inspect.getsource(own)]
)
def test_the_examples_in_a_docstring_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs=NAMES | {"gym": gymnasium}):
        runner.run(test)
    assert (runner.failures, runner.tries > 0) == (0, True)
