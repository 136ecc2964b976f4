import csv
import io
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from rich.cells import cell_len

import policies

ESTIMATE = {"mean", "low", "high", "exact"}
HOSTILE = ["[bold]x[/]", "=1+1", "\x1b[2Jwipe", r"$\oops$", "温度" * 30]


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_compare_ranks_the_zoo_and_says_what_it_left_out(aoi):
    status, out, _ = aoi("compare", "mcs-b")
    assert status == 0
    assert max(map(cell_len, out.splitlines())) <= 80
    assert all(name in out for name in policies.names())
    assert "closed-form, edf (not for this system)" in " ".join(out.split())
    row = next(line for line in out.splitlines() if "insertion-search" in line)
    assert row.split()[5:8] == ["133.33", "20.2%", "4.0%"]
    assert out.index("whittle") < out.index("insertion-search") < out.index("round-robin")


def test_compare_leaves_out_what_is_slow_or_does_not_apply(aoi):
    found = strict_json(aoi("compare", "lossy:n=600", "--steps", 1000, "--json")[1])
    assert "slow" in found["left_out"]["look-ahead"]
    assert found["left_out"]["closed-form"] == "it is for two sources, not 600"
    assert "round-robin" in [result["policy"] for result in found["results"]]


def test_compare_as_json(aoi):
    arguments = "compare", "two-source", "-p", "is", "-p", "p-gaw:probabilities=1,0", "--json"
    found = strict_json(aoi(*arguments)[1])
    assert found["format"] == 1
    assert found["system"]["sources"][0] == {
        "name": "s0",
        "weight": pytest.approx(0.8, rel=1e-12),
        "mean": 5,
        "scov": 1,
        "loss": 0,
    }
    assert found["bounds"] == pytest.approx({"age_agnostic": 18.5729, "any": 13.9641}, abs=1e-4)
    searched, starving = found["results"]
    assert (searched["policy"], searched["compiled"]) == ("insertion-search", True)
    assert searched["aoi"]["exact"] == pytest.approx(61 / 3)
    assert set(searched["sources"][1]["peak_aoi"]) == ESTIMATE
    assert (starving["starved"], starving["aoi"]) == ([1], dict.fromkeys(ESTIMATE))
    assert strict_json(aoi(*arguments)[1]) == found != strict_json(aoi(*arguments, "--seed", 1)[1])


def test_a_three_line_file_of_ones_own(aoi):
    Path("mine.csv").write_text("weight,mean\n4,5\n1,15\n")
    status, out, messages = aoi("compare", "mine.csv", "-p", "rr", "--csv")
    assert status == 0
    assert float(next(csv.DictReader(io.StringIO(out)))["aoi_exact"]) == pytest.approx(23.25)
    assert "exponential" in messages


@pytest.mark.parametrize("mean", [1.234e-7, 1.234, 1.234e9])
def test_names_stay_text_and_tables_fit_in_any_unit(aoi, mean):
    sources = [{"name": name, "mean": mean} for name in HOSTILE]
    Path("s.json").write_text(json.dumps({"name": r"$\oops$", "sources": sources}))
    chosen = "-p", "is:y=2,max_length=100", "-p", "whittle", "-p", "uniform", "--per-source"
    for arguments in (("compare", "s.json", *chosen, "--plot", "s.png"), ("design", "s.json")):
        status, out, _ = aoi(*arguments)
        assert status == 0
        assert "[bold]x[/]" in out
        assert "\x1b" not in out
        assert max(map(cell_len, out.splitlines())) <= 80
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    rows = csv.DictReader(io.StringIO(aoi("compare", "s.json", *chosen, "--csv")[1]))
    assert [row["name"] for row in rows][:2] == ["[bold]x[/]", "'=1+1"]


def test_policies_from_a_users_file(aoi):
    Path("policies.py").write_text(
        "import numpy as np\n"
        "print('loading')\n"
        "def oldest(ages): return np.argmax(ages)\n"
        "def fixed(ages, source=0): return source\n"
        "def knowing(ages, system): return np.argmax(ages + 0 * system.weights)\n"
        "class Oldest:\n"
        "    def __init__(self, system): pass\n"
        "    def __call__(self, ages): return ages.argmax()\n"
        "def broken(ages): return 1 // 0\n"
    )
    chosen = [f"-ppolicies.py:{name}" for name in ("oldest", "knowing", "Oldest", "fixed:source=1")]
    out = aoi("compare", "two-source", "-pmaf", *chosen, "--steps", 4000, "--json")[1]
    reference, *same, fixed = strict_json(out)["results"]
    assert [r["aoi"]["mean"] for r in same] == pytest.approx([reference["aoi"]["mean"]] * 3)
    assert fixed["starved"] == [0]
    status, _, messages = aoi("compare", "two-source", "-p", "policies.py:broken")
    assert (status, "ZeroDivisionError" in messages, "line 9" in messages) == (2, True, True)
    assert "Did you mean 'oldest'" in aoi("compare", "two-source", "-p", "policies.py:oldst")[2]


def test_a_short_run_warns_on_standard_error(aoi):
    status, out, messages = aoi("compare", "mcs-b", "-p", "rr", "--steps", 10, "--json")
    assert (status, strict_json(out)["results"][0]["aoi"]["mean"]) == (0, None)
    assert "too short to trust" in messages


def test_design_and_analyze_agree(aoi):
    designed = strict_json(aoi("design", "two-source", "-p", "closed-form", "--json")[1])
    assert (designed["pattern"], designed["aoi"]) == ([0] * 6 + [1], pytest.approx(61 / 3))
    analysed = strict_json(aoi("analyze", "two-source", "--pattern", "0,0,0,0,0,0,1", "--json")[1])
    assert analysed == designed | {"policy": "pattern"}
    random = strict_json(aoi("analyze", "two-source", "--probabilities", ".5,.5", "--json")[1])
    assert (random["probabilities"], random["aoi"]) == ([0.5, 0.5], pytest.approx(32.5))


def test_list_help_and_version(aoi):
    listed = aoi("list")[1]
    assert all(name in listed for name in [*policies.names(), "mcs-wide", "arq"])
    assert max(map(len, listed.splitlines())) <= 80
    assert aoi("--version")[1].startswith("aoi-env 0.")
    for command in ("compare", "design", "analyze", "list", "train"):
        assert f"  aoi {command}" in aoi(command, "--help")[1].partition("Examples:")[2]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compare mcs-c", "Did you mean 'mcs-"),
        ("compare mcs-b -p wittle", "Did you mean 'whittle'"),
        ("compare mcs-b --step 5", "--steps"),
        ("compare mcs-b --steps 0", "steps must be at least 1"),
        ("compare mcs-b --json --csv", "choose one"),
        ("compare mcs-b --all -p rr", "give one"),
        ("compare mcs-b --plot absent/a.png", "no folder absent"),
        ("compare mcs-b --plot a.doc", ".png, .pdf or .svg"),
        ("compare mcs-b -p absent.py:f", "cannot read absent.py"),
        ("compare lossy -p is", "cannot design for loss"),
        ("design mcs-b -p ppo", "aoi compare"),
        ("analyze two-source", "either --pattern"),
        ("analyze two-source --pattern 0,0", "omits source 1"),
        ("analyze two-source --pattern 0,x", "list of source numbers"),
        ("analyze two-source --probabilities .5,.4", "sum to 1"),
    ],
)
def test_bad_input_exits_2_with_the_cause(aoi, command, message):
    status, out, messages = aoi(*command.split())
    assert (status, out) == (2, "")
    assert message in messages


@pytest.mark.parametrize(
    "reaction", ["pass", "raise SystemError"], ids=["swallowed", "turned into another error"]
)
def test_ctrl_c_ends_the_command_whatever_becomes_of_it(tmp_path, reaction):
    (tmp_path / "deaf.py").write_text(
        "import os, signal, time\ndef choose(ages):\n"
        "    try:\n        os.kill(os.getpid(), signal.SIGINT)\n        time.sleep(60)\n"
        f"    except KeyboardInterrupt:\n        {reaction}\n"
        "    time.sleep(60)\n    os._exit(1)\n"
    )
    ended = subprocess.run(
        [Path(sys.executable).with_name("aoi"), "compare", "two-source", "-p", "deaf.py:choose"],
        cwd=tmp_path,
        capture_output=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (ended.returncode, b"Traceback" in ended.stderr) == (130, False)


@pytest.mark.parametrize("arguments", ["--help", "list", "sweep --help"])
def test_help_and_list_load_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", Path(sys.executable).with_name("aoi")]
    ended = subprocess.run(
        [*command, *arguments.split()], capture_output=True, text=True, check=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "torch", "matplotlib", "pandas"}


def test_an_audit_loads_no_compiler():
    log = Path(__file__).parents[2] / "stored" / "format-1" / "live" / "polls.csv"
    started = [sys.executable, "-X", "importtime", Path(sys.executable).with_name("aoi")]
    ended = subprocess.run([*started, "audit", log], capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}
    assert "pandas" in loaded
    assert not loaded & {"numba", "torch", "matplotlib"}


def test_an_index_takes_a_parameter_and_near_misses_get_their_cure(aoi):
    Path("mine.py").write_text(
        "import policies\ndef bare(age, source): return age * source.parameter\n"
        "tuned = policies.index_policy(bare)\n"
    )
    Path("trained").mkdir()
    Path("trained/agent.json").touch()
    for parameter, starved in (("1", []), ("1,0", [1])):
        out = aoi("compare", "two-source", "-p", f"mine.py:tuned:parameter={parameter}", "--json")[
            1
        ]
        assert json.loads(out)["results"][0]["starved"] == starved
    for policy, cure in {
        "mine.py:bare": "@policies.index_policy",
        "mine:tuned": "mine.py:NAME",
        "trained": "ppo:path=trained",
        "mine.py:tuned:parameter=1,2,3": "one for each source",
    }.items():
        status, _, message = aoi("compare", "two-source", "-p", policy)
        assert (status, cure in message) == (2, True)
