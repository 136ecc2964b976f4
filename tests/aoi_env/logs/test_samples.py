"""Each sample is read rightly, or asks. The answers among the choices then give the right value."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

SAMPLES = Path(__file__).parents[2] / "samples"
CASES = {
    name: (folder, expected)
    for folder in (SAMPLES, SAMPLES / "as-they-come", SAMPLES / "guesses", SAMPLES / "faults")
    for name, expected in json.loads((folder / "expected.json").read_text("utf-8")).items()
}
# What their users know of the samples that ask. Any other must be read with no option, or refused.
ANSWERS = {
    "uplinks.csv": ["--input-unit s"],
    "column-per-host.csv": [" ".join(f"--time-column 192.0.2.{n}" for n in (11, 12, 13))],
    "rtt-with-loss.csv": ["--input-unit ms"],
    "zero-ms.jtl": ["--input-unit ms"],
    "formulas.xlsx": ["--clock-column none"],
    "peak_ages.txt": ["--time-column 2", "--clock-column none"],
    "odd-status.csv": ["--outcome-column status --success ok"],
    "per-user-stats.txt": ["--time-column delay", "--clock-unit s", "--input-unit s"],
    "probes_unordered.json": ["--outcome-column none", "--input-unit ms"],
    "nodes_unordered.csv": ["--clock-unit s", "--input-unit s", "--clock-steps keep"],
    "clock_unit_provable.csv": ["--clock-unit s", "--input-unit s"],
    "hidden_sources_flux.csv": ["--source-column room"],
    "no_year_february.csv": ["--time-format '2001 %b %d %H:%M:%S'"],
    "stamp_in_brackets.log": ["--clock-column 1", "--source-column none"],
    "zero_with_ok.txt": ["--time-column 3", "--clock-column 1", "--zero time", "--input-unit ms"],
}


@pytest.mark.parametrize("case", CASES)
def test_a_sample(aoi, case):
    folder, expected = CASES[case]
    files = [folder / name for name in expected.get("files", [case])]
    status, out, said = aoi(
        expected.get("command", "fit"), *files, *expected.get("args", []), "--json"
    )
    if folder.name == "faults" and case in ANSWERS:
        assert "refused" in expected
    while status:
        commands = [line for line in said.splitlines() if line.startswith("aoi ")]
        results = {command: aoi(*shlex.split(command)[1:]) for command in commands}
        for next_status, _, next_said in results.values():
            assert (next_status in (0, 2), "Usage:" in next_said) == (True, False)
        right = [command for command in commands if command.endswith(tuple(ANSWERS.get(case, ())))]
        if not right:
            cause = said.partition("error:")[2].replace(str(files[0]), "").lower()
            assert not (commands and case in ANSWERS), said
            assert any(word in cause for word in expected["refused"])
            return
        status, out, said = results[right[0]]
    assert_as_expected(json.loads(out), expected)


def assert_as_expected(found, expected):
    if "aoi" in expected:
        assert (found["aoi"], found["unit"]) == (pytest.approx(expected["aoi"], rel=1e-5), "s")
    elif isinstance(expected["sources"], dict):
        by_name = {source["name"]: source for source in found["sources"]}
        assert list(by_name) == list(expected["sources"])
        for name, keys in expected["sources"].items():
            assert {key: by_name[name][key] for key in keys} == pytest.approx(keys, abs=1e-6)
    else:
        read = sorted((source["mean"], source["loss"]) for source in found["sources"])
        wanted = sorted((mean or read[0][0], loss) for mean, loss in expected["sources"])
        np.testing.assert_allclose(read, wanted, rtol=1e-4, atol=1e-6)
        assert not expected.get("has_clock") or all(s["has_clock"] for s in found["sources"])
