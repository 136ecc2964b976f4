"""Input past a limit is refused before the work that it would cause, and none is ignored unsaid."""

import itertools
import subprocess
import sys
import tomllib

import openpyxl
import pytest

import aoi_env
import evaluation
from aoi_env import InputError, Measured, Source, System


def calls_during(function):
    """A count of work that, unlike a time, is the same on every machine."""
    calls = itertools.count()

    def count(frame, event, argument):
        if event == "call" and next(calls) > 2_000_000:
            raise TimeoutError

    sys.setprofile(count)
    try:
        with pytest.raises(InputError) as refusal:
            function()
    finally:
        sys.setprofile(None)
    return next(calls), str(refusal.value)


def test_a_table_of_too_many_sources(tmp_path):
    (tmp_path / "t.csv").write_text("weight,mean\n" + "1,2\n" * 1_100_000)
    calls, message = calls_during(lambda: aoi_env.load_system(tmp_path / "t.csv"))
    assert calls < 1_000_000
    assert "at most 1,000,000" in message


def test_a_sheet_with_cells_in_its_last_column(tmp_path):
    book = openpyxl.Workbook()
    for row in [["name", "mean"], *([f"d{k}", k + 1] for k in range(200))]:
        book.active.append(row)
    for row in range(2, 200):
        book.active[f"XFD{row}"] = 1
    book.save(tmp_path / "t.xlsx")
    calls, message = calls_during(lambda: aoi_env.load_system(tmp_path / "t.xlsx"))
    assert calls < 1_000_000
    assert "16384 cells" in message


@pytest.mark.parametrize("form", ["{key} = 1", "[{key}]", "x = {{{key} = 1}}"])
@pytest.mark.parametrize("part", ["a", ' "a b" '])
def test_a_key_of_thousands_of_dots(tmp_path, monkeypatch, form, part):
    monkeypatch.delattr(tomllib, "loads")
    (tmp_path / "s.toml").write_text("\n" + form.format(key=".".join([part] * 5000)))
    with pytest.raises(InputError, match="line 2: no key has so many"):
        aoi_env.load_system(tmp_path / "s.toml")


def test_sizes_that_would_fill_the_memory(tmp_path):
    """In a process with little memory, so that a failure cannot take the machine with it."""
    plan = "{'systems': ['two-source'], 'policies': ['rr']}"
    calls = [
        "aoi_env.PollingVectorEnv(10**8)",
        "aoi_env.PollingVectorEnv(10**7, 'slotted:n=100000')",
        f"evaluation.sweep({plan} | {{'seeds': range(10**10)}}, 'out')",
        f"evaluation.sweep({plan} | {{'seeds': itertools.count()}}, 'out')",
        f"evaluation.sweep({plan} | {{'systems': [{{'name': 'arq', 'n': range(10**10)}}]}}, 'out')",
        "evaluation.compare('two-source', itertools.repeat('rr'))",
        "aoi_env.System.from_moments(range(10**10))",
        "aoi_env.Measured(range(10**10))",
        "aoi_env.load_system({'sources': [{'samples': range(10**10)}]})",
        "aoi_env.analyze_pattern(aoi_env.load_system('two-source'), range(10**10))",
        "evaluation.train('two-source', 'ppo', 'out', hyperparameters={'paths_per_system': 10**9})",
    ]
    script = (
        "import itertools, resource, sys, aoi_env, evaluation\n"
        "resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))\n"
        "for call in sys.argv[1:]:\n"
        "    try: eval(call)\n"
        "    except aoi_env.InputError: print('refused')\n"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, *calls], cwd=tmp_path)
    assert printed.split() == [b"refused"] * len(calls)


def test_recorded_losses_count_unless_loss_is_given(caplog):
    keys = {"samples": [1, 1], "lost": [1, 3]}
    from_file = aoi_env.load_system({"sources": [keys]})
    # Deliveries come every two polls on average: 1 + E[U²] / (2 E[U]) = 1 + 6/4.
    for system in (from_file, System([Source(Measured(**keys))])):
        assert evaluation.evaluate(system, "rr").aoi.exact == pytest.approx(2.5)
    assert not caplog.text
    assert not aoi_env.load_system({"sources": [keys | {"loss": 0}]}).loss.any()
    assert "50.0% of its samples that were lost are ignored" in caplog.text


def test_data_and_options_without_effect_are_mentioned(aoi, tmp_path, caplog):
    aoi_env.load_system({"sources": [{"mean": 1}], "traces": {"t0": [1, 2]}})
    assert "no source uses the traces ['t0']" in caplog.text
    (tmp_path / "t.csv").write_text("mean,scov\n1,0\n")
    assert "sheet has no effect" in aoi("design", "t.csv:sheet=a")[2]
    assert "--prefix has no effect" in aoi("design", "t.csv", "--prefix", "up")[2]
    assert "--source-column has no effect" in aoi("fit", "t.csv", "--source-column", "1")[2]


def test_a_drive_letter_is_part_of_the_path(aoi, tmp_path):
    """Elsewhere than on Windows, these are only odd names for files."""
    (tmp_path / r"C:\a=b.csv").write_text("mean,scov\n1,0\n1,0\n")
    (tmp_path / r"C:\mine.py").write_text("def make(ages, k): return (k * ages).argmax()")
    system, policy = r"C:\a=b.csv:poll_time=1", r"C:\mine.py:make:k=1"
    assert "3.00000 ± 0.0" in aoi("compare", system, "-p", policy, "--steps", 1000)[1]
    assert "cannot read C:" in aoi("compare", r"C:\absent=1.csv")[2]
    assert r"absent=1.csv" in aoi("compare", r"C:\absent=1.csv")[2]
