"""The cache of compiled code is never stale and never fatal, and the compiler is optional."""

import json
import os
import subprocess
import sys

import pytest
from support import assert_close, run_aoi

STEP = "import aoi_env; e = aoi_env.PollingEnv('slotted:n=2'); e.reset(); print(e.step(0)[4])"


@pytest.mark.parametrize("read", ["value()", "inner.value()", "NUMBER", "inner.NUMBER"])
def test_a_cached_kernel_notices_a_change_in_another_file(tmp_path, read):
    (tmp_path / "outer.py").write_text(
        "from aoi_env._support.compiled import kernel\nimport inner\nfrom inner import *\n"
        f"@kernel\ndef run():\n    return {read}\n"
        "print(run(), sum(run.stats.cache_hits.values()))\n"
    )
    printed = []
    for number in (1, 1, 22):
        (tmp_path / "inner.py").write_text(
            "from aoi_env._support.compiled import helper\n"
            f"NUMBER = {number}\n@helper\ndef value():\n    return NUMBER\n"
        )
        printed.append(subprocess.check_output([sys.executable, "outer.py"], cwd=tmp_path).split())
    assert printed == [[b"1", b"0"], [b"1", b"1"], [b"22", b"0"]]


def test_a_damaged_cache_is_mended_and_a_blocked_one_is_done_without(tmp_path):
    def step():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", STEP], env=variables, cwd=tmp_path)

    expected, files = step(), sorted(tmp_path.rglob("*.nb[ic]"))
    for cut in files[::3]:  # indices and code alike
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
