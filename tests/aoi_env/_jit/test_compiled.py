"""The cache of compiled code is never stale and never fatal, and the compiler is optional."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from networks import every_key, random_network
from numba.core import event
from support import assert_close, run_aoi, short_run, slow

import aoi_env

STEP = "import aoi_env; e = aoi_env.PollingEnv('slotted:n=2'); e.reset(); print(e.step(0)[4])"


@pytest.mark.parametrize("read", ["value()", "inner.value()", "NUMBER", "inner.NUMBER"])
def test_a_cached_kernel_notices_a_change_in_another_file(tmp_path, read):
    (tmp_path / "outer.py").write_text(
        "from aoi_env._jit.compiled import kernel\nimport inner\nfrom inner import *\n"
        f"@kernel\ndef run():\n    return {read}\n"
        "print(run(), sum(run.stats.cache_hits.values()))\n"
    )
    printed = []
    for number in (1, 1, 22):
        (tmp_path / "inner.py").write_text(
            "from aoi_env._jit.compiled import helper\n"
            f"NUMBER = {number}\n@helper\ndef value():\n    return NUMBER\n"
        )
        printed.append(subprocess.check_output([sys.executable, "outer.py"], cwd=tmp_path).split())
    assert printed == [[b"1", b"0"], [b"1", b"1"], [b"22", b"0"]]


@pytest.mark.slow
def test_a_damaged_cache_is_mended_and_a_blocked_one_is_done_without(tmp_path):
    def step():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", STEP], env=variables, cwd=tmp_path)

    expected, files = step(), sorted(tmp_path.rglob("*.nbc"))
    assert files
    for cut in files[::3]:
        cut.write_bytes(cut.read_bytes()[:20])
    assert step() == expected
    for file in files:  # a folder in its place stops even root
        file.unlink()
        file.mkdir()
    assert step() == expected


def test_without_the_compiler_the_results_are_the_same(aoi, tmp_path):
    (tmp_path / "s.toml").write_text(
        "poll_time = 0.5\n[[sources]]\nmean = 1\nscov = 2\nloss = 0.2\n"
        "[[sources]]\nsamples = [1, 2.5, 6]\nlost = [1]\nreplay = true\n"
        # `optimal` solves no replay, so the policies are told of independent times.
        "[assumed]\npoll_time = 0.5\n"
        "sources = [{ mean = 1, scov = 2, loss = 0.2 }, { samples = [1, 2.5, 6], loss = 0.25 }]\n"
    )
    (tmp_path / "mine.py").write_text(
        "import policies\nindex = policies.index_policy(lambda age, s: age / s.slot)\n"
    )
    names = "rr spms-2 p-gaw whittle look-ahead optimal:points=16 ppo mine.py:index"
    arguments = "compare", "s.toml", *(f"-p{n}" for n in names.split()), "--json", "--steps", 200
    plain = run_aoi(*arguments, cwd=tmp_path, env={"NUMBA_DISABLE_JIT": "1"})
    assert b"RuntimeWarning" not in plain.stderr
    assert plain.returncode == 0, plain.stderr
    assert_close(json.loads(plain.stdout), json.loads(aoi(*arguments)[1]))


@pytest.mark.parametrize("system", ["two-source", *slow("every-key.toml")])
def test_so_are_they_with_control_variates_and_with_every_feature(aoi, tmp_path, system):
    aoi_env.save_system(every_key(np.random.default_rng(0), 2), "every-key.toml")
    arguments = "compare", system, "-p", "rr", "-p", "whittle", "--tails", "--json", "--steps", 640
    plain = run_aoi(*arguments, cwd=tmp_path, env={"NUMBA_DISABLE_JIT": "1"})
    assert plain.returncode == 0, plain.stderr
    assert_close(json.loads(plain.stdout), json.loads(aoi(*arguments)[1]))


def test_and_with_the_features_that_are_called_by_address(aoi, tmp_path):
    stored = Path(__file__).parents[2] / "stored/format-3/features.toml"
    arguments = "compare", stored, "-p", "max-age", "--json", "--steps", 320
    plain = run_aoi(*arguments, cwd=tmp_path, env={"NUMBA_DISABLE_JIT": "1"})
    assert plain.returncode == 0, plain.stderr
    assert_close(json.loads(plain.stdout), json.loads(aoi(*arguments)[1]))


def test_without_the_compiler_a_field_may_have_the_name_of_a_numpy_method(tmp_path):
    script = (
        "import numpy as np, policies\n"
        "def decide(seen, tables, memory, scratch):\n"
        "    memory[0].size += 1\n"
        "    return memory[0].size\n"
        "policy = policies.make('rr', 'slotted:n=3')\n"
        "policy.rule = policies.Rule(decide, memory=np.zeros(1, [('size', int)]))\n"
        "print(policy.predict([0, 0, 0])[0])"
    )
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert subprocess.check_output([sys.executable, "-c", script], env=variables) == b"1\n"


def test_code_that_is_filed_under_another_key_is_not_run(tmp_path, monkeypatch):
    """Two processes that wrote at once could leave it so, if they shared an index."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / "half.py").write_text(
        "from aoi_env._jit.compiled import kernel\n@kernel\ndef half(x):\n    return x // 2\n"
        "print(half(5), half(5.0), sum(half.stats.cache_hits.values()))\n"
    )

    def run():
        return subprocess.check_output([sys.executable, "half.py"], cwd=tmp_path).split()

    assert run() == [b"2", b"2.0", b"0"]
    one, other = tmp_path.rglob("*.nb?")  # a file for each signature, and no shared index
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0])
    one.write_bytes(contents[1])
    assert [run(), run()] == [[b"2", b"2.0", b"0"], [b"2", b"2.0", b"2"]]


def test_a_system_compiles_only_what_is_new_to_the_process():
    def run(system):
        for policy in ("uniform", "whittle"):
            short_run(system, policy, 100, tails="deadline" in system.features)
        env = aoi_env.NetworkEnv(system)
        env.reset()
        env.step(0)

    systems = [
        random_network(np.random.default_rng(seed), servers=1 + seed % 2) for seed in range(30)
    ]
    for system in systems[:20]:
        run(system)
    with event.install_recorder("numba:compiler_lock") as compiling:
        for system in systems[20:]:
            run(system)
    assert not compiling.buffer


def test_nothing_subclasses_the_compiler():
    aoi_env.NetworkEnv("plant")
    waiting = [numba.core.compiler.CompilerBase, numba.core.codegen.CodeLibrary]
    while waiting:
        kind = waiting.pop()
        assert kind.__module__.startswith("numba.")
        waiting += kind.__subclasses__()
