"""System tables, saved in the ways that people and spreadsheets save them."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

import aoi_env

ROWS = [["name", "weight", "mean", "loss"], ["Kühl 1", 4, 5.5, 0.1], ["Tür", 1, 1250.125, 0.05]]
CLEAN = aoi_env.System.from_moments(
    [4, 1], [5.5, 1250.125], loss=[0.1, 0.05], names=["Kühl 1", "Tür"], name="t"
)


def text(delimiter=",", decimal=".", end="\n"):
    return "".join(delimiter.join(map(str, row)).replace(".", decimal) + end for row in ROWS)


def load(content, options="", name="t.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return aoi_env.load_system(name + options)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


VARIANTS = {
    "comma": text(),
    "semicolon": text(";"),
    "tab": text("\t"),
    "aligned": text("   "),
    "spaces": text(" ").replace("Kühl 1", '"Kühl 1"'),
    "padded": text(" , "),
    "sep line": "sep=;\r\n" + text(";", ",", "\r\n"),
    "decimal commas": text("\t", ","),
    "quoted decimal commas": '"' + text('","', ",", '"\n"')[:-1],
    "thousands": text(";", ",").replace("1250", "1.250"),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text("\t", end="\r\n").encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-be"),
    "windows": text().encode("cp1252"),
    "old mac": text(end="\r"),
    "titles": "Hall 2, east\nExported,2025\n\n# checked\n" + text(end="\n,,,\n") + "Total,5,,\n",
    "trailing": text(end=",,\n"),
    "headings": text().replace("name,weight,mean", " NAME , Weight,Mean Service Time [ms]"),
    "units row": text().replace("loss\n", "loss\n,,(ms),\n"),
    "percent cells": text().replace("0.1\n", "10%\n").replace("0.05", "5 %"),
    "percent heading": "name,weight,mean,Loss (%)\nKühl 1,4,5.5,10\nTür,1,1250.125,5",
    "unit cells": text().replace("5.5", "5.5 ms").replace("1250.125", "1.250125s"),
    "extra column": text(end=",room\n"),
    "commented header": "# " + text(),
}  # fmt: skip


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_gives_the_clean_files_system(variant):
    system = load(VARIANTS[variant])
    assert system.names == CLEAN.names
    for column in ("weights", "means", "scov", "loss"):
        np.testing.assert_allclose(getattr(system, column), getattr(CLEAN, column), rtol=1e-14)


def test_a_workbook_gives_the_clean_files_system():
    book = openpyxl.Workbook()
    book.active.append(["read me first"])
    sheet = book.create_sheet("devices")
    for row in [["Hall 2"], [], *ROWS]:
        sheet.append(row)
    sheet["D5"].number_format = "0%"
    book.save("t.xlsx")
    assert aoi_env.load_system("t.xlsx") == CLEAN
    book.copy_worksheet(sheet)
    book.save("t.xlsx")
    with pytest.raises(aoi_env.InputError, match="sheet=NAME"):
        aoi_env.load_system("t.xlsx")
    assert aoi_env.load_system("t.xlsx:sheet=devices") == CLEAN


def test_spreads_are_converted_to_the_unit_of_the_mean():
    system = load("mean (s),std (ms),poll_time (ms)\n2,500,10\n")
    assert (system.scov[0], system.poll_time) == pytest.approx((1 / 16, 0.01))
    assert load("mean_s;variance [ms^2]\n2;250000\n").scov[0] == pytest.approx(1 / 16)


@pytest.mark.parametrize("content", ["mean\n1,234\n2,500\n", "name\tmean\na\t1,234\nb\t2,500\n"])
def test_an_ambiguous_number_is_named_with_the_option_that_settles_it(content):
    with pytest.raises(aoi_env.InputError, match=r"'1,234'.* ambiguous.*decimal=comma"):
        load(content)
    assert load(content, ":decimal=comma").means.tolist() == [1.234, 2.5]
    assert load(content, ":decimal=point").means.tolist() == [1234, 2500]


def test_a_late_comma_is_not_taken_to_part_thousands():
    with pytest.raises(aoi_env.InputError, match=r"line 1202, .*'1,234' is ambiguous"):
        load("weight\tmean\n" + "1\t2\n" * 1200 + "1\t1,234\n")


def test_an_ignored_column_and_a_skipped_row_are_mentioned(caplog):
    load("mean,wieght\n5,4\n#6,1\n")
    assert "ignored column 2, 'wieght'; did you mean 'weight'?" in caplog.text
    assert "1 skipped (a comment): line 3" in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", "top\n\nname,mean\na,1\nb,fast\n", r"t.csv: line 5, column 2 \(mean\): .*'fast'"),
        ("t.csv", "mean,loss\n1,0\n2,5\n", r"line 3, column 2 \(loss\): .*0.05 for 5%"),
        ("t.csv", "name,mean\na,5,5\n", "line 2, column 3: the row has 3 cells"),
        ("t.csv", 'name,mean\n"a,1\nb,2\nc",3\n', "line 2, column 1: a quote is not closed"),
        ("t.csv", "mean,Mean (ms)\n1,2\n", "line 1, column 2 .* gives mean too"),
        ("t.csv", "rtt\n1\n2\n", "no column 'mean'.*aoi fit"),
        ("t.csv", "mean\n", "no sources"),
        ("t.csv", "", "no rows"),
        ("t.xlsx", b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("t.toml", "[[sources]]\nmean=1\n[[sources]]\n  maen=1", "line 4, column 3: .*mean 'mean'"),
        ("t.toml", "polltime=1\nsources=[{mean=1}]", "line 1, column 1: .*mean 'poll_time'"),
        ("t.toml", "[[sources]]\nmean = 5,5\n", "line 2, column 9"),
        ("t.json", '{"sources": [{"mean": 1},\n {"mean": -1}]}', "line 2, column 3: source 1"),
        ("t.json", '{"sources": [{"mean": 1, "mean": 2}]}', "'mean' is given twice"),
        ("t.json", '{"sources": [{"mean": 1, "count": 1e9}]}', "at most 1,000,000"),
        ("t.json", '{"format": 99}', "newer than this release"),
    ],
)  # fmt: skip
def test_an_error_gives_the_file_the_place_and_the_cause(name, content, message):
    with pytest.raises(aoi_env.InputError, match=message):
        load(content, name=name)


def test_a_file_over_the_limit_is_refused_unread():
    with Path("huge.csv").open("wb") as file:
        file.truncate(2**31 + 1)
    with pytest.raises(aoi_env.InputError, match="the limit is 2,147,483,648"):
        aoi_env.load_system("huge.csv")
