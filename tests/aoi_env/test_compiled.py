import subprocess
import sys


def test_a_cached_kernel_notices_a_changed_callee_in_another_file(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from aoi_env._support.compiled import kernel\nfrom inner import value\n"
        "@kernel\ndef run():\n    return value()\n"
        "print(run(), sum(run.stats.cache_hits.values()))\n"
    )
    printed = []
    for number in (1, 1, 22):
        (tmp_path / "inner.py").write_text(
            "from aoi_env._support.compiled import helper\n"
            f"@helper\ndef value():\n    return {number}\n"
        )
        printed.append(subprocess.check_output([sys.executable, "outer.py"], cwd=tmp_path).split())
    assert printed == [[b"1", b"0"], [b"1", b"1"], [b"22", b"0"]]
