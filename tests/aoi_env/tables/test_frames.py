"""Any file to a DataFrame. Blocks are made small here, so that short files have a middle."""

import datetime
import gzip
import io
import json
import os
import re
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.xml.constants import SHEET_MAIN_NS

from aoi_env import InputError
from aoi_env._util import progress
from aoi_env.tables import content, parsing, table
from aoi_env.tables.cells import Heading, TableOptions
from aoi_env.tables.frames import Frame, read_frame
from aoi_env.tables.remarks import Remarks

EXPECTED = table.Expected(lambda h: h.key in ("time", "source"), lambda h: h.key == "rtt")
HEADER = ["time", "source", "rtt"]
ROWS = [[f"{1750000000 + k}.25", ["pump", "Tür"][k % 2], f"{k % 97}.5"] for k in range(2400)]
LATE = 1700  # a row that is neither among the first nor among the last


@pytest.fixture(autouse=True)
def _small_blocks_in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(content, "_BLOCK", 8000)
    monkeypatch.setattr(table, "_LAST_ROWS", 200)


def opened(written, **options):
    if written is not None:
        Path("t").write_bytes(written if isinstance(written, bytes) else written.encode())
    options = TableOptions(**options)
    return table.Table(table.open_file(Path("t"), options), Remarks("t"), options, EXPECTED)


def read(written, as_text=(), **options):
    return read_frame(opened(written, **options), as_text)


def text(rows=ROWS, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in [HEADER, *rows])


def with_late(*rows):
    return text([*ROWS[:LATE], *rows, *ROWS[LATE:]])


def column(cells, **options):
    return read(text([[str(k), "a", cell] for k, cell in enumerate(cells)], "\t"), **options)


def remarks(frame):
    return {remark.reason: remark.lines.tolist() for remark in frame.remarks}


def assert_holds_the_rows(frame):
    assert [heading.text for heading in frame.headings] == HEADER
    assert frame.data.dtypes.astype(str).tolist() == ["float64", "category", "float64"]
    assert frame.data.to_numpy().tolist() == [[float(t), name, float(rtt)] for t, name, rtt in ROWS]


DIALECTS = {
    "comma": text(),
    "no last newline": text()[:-1],
    "crlf": text(end="\r\n"),
    "old mac": text(end="\r"),
    "tab": text(delimiter="\t"),
    "pipe": text(delimiter=" | "),
    "spaces": text(delimiter=" "),
    "aligned": text(delimiter="    ", end="  \n"),
    "decimal commas": text(delimiter=";").replace(".", ","),
    "quoted": '"' + text(delimiter='","', end='"\n"')[:-1],
    "quoted commas": '"' + text(delimiter='","', end='"\n"')[:-1].replace(".", ","),
    "trailing": text(end=",,\n"),
    "utf-16": text().encode("utf-16"),
    "windows": text().encode("cp1252"),
    "gzip": gzip.compress(text().encode()),
    "colours": text().replace("pump", "\x1b[32mpump\x1b[0m"),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_is_read_by_pandas_with_its_lines(dialect, monkeypatch):
    head = opened(DIALECTS[dialect])
    split = []
    by_rows = table.Table._split
    monkeypatch.setattr(table.Table, "_split", lambda t, s, n: split.append(n) or by_rows(t, s, n))
    frame = read_frame(head)
    assert_holds_the_rows(frame)
    assert frame.data.index.equals(pd.RangeIndex(2, len(ROWS) + 2))
    assert remarks(frame) == {}
    assert min(split) > LATE


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("", "empty"),
        ("  ", "empty"),
        (",,", "empty"),
        ("# 1,2,3", "a comment"),
        ('  // a "quote', "a comment"),
        ("---,---,---", "a ruled line"),
        ("──────", "a ruled line"),
        ("time,source,rtt", "the header again"),
        ('\ufeff"time", "source","rtt"', "the header again"),
    ],
)
@pytest.mark.parametrize("as_text", [(), (0, 1, 2)])
def test_a_late_line_that_is_no_data_is_skipped(line, reason, as_text):
    frame = read(with_late([line]), as_text)
    assert frame.numbers(2).values.tolist() == [float(row[2]) for row in ROWS]
    assert frame.data.index.tolist() == [n for n in range(2, len(ROWS) + 3) if n != LATE + 2]
    assert remarks(frame) == {reason: [LATE + 2]}
    assert list(frame.bare_lines) == ([LATE + 2] if line == ",," else [])


@pytest.mark.parametrize("word", ["timeout", "NA", "nan", "inf", "True", "1_0"])
def test_a_late_word_is_neither_a_number_nor_a_blank(word):
    frame = read(with_late(["1", "pump", word], ["2", "pump", ""], ["3", "pump"]))
    values, unit, words = frame.numbers(2)
    assert np.flatnonzero(np.isnan(values)).tolist() == [LATE, LATE + 1, LATE + 2]
    assert values[~np.isnan(values)].tolist() == [float(row[2]) for row in ROWS]
    assert pd.Series(words).dropna().to_dict() == {LATE: word}
    assert frame.data[2].isna().sum() == 2
    assert frame.text(2)[1500] == ROWS[1500][2]
    assert unit is None


@pytest.mark.parametrize("late", ["True", "timeout", "1e400", "18446744073709551615", "007x"])
def test_a_word_that_fills_whole_chunks_of_pandas_parser(late, monkeypatch):
    monkeypatch.setattr(parsing, "_MOST_IN_MEMORY", 1000)
    rest = "," * 255 + "1\n"  # pandas reads 2,048 rows of this width at once
    cells = ["1"] * 2048 + [""] * 2048 + [late] * 2048
    frame = read("".join(cell + rest for cell in cells), header=False)
    assert frame.text(0).dropna().tolist() == list(filter(None, cells))


@pytest.mark.parametrize("delimiter", [",", " ", "   "])
def test_a_block_that_is_copied_reads_as_if_it_were_split(delimiter, monkeypatch):
    def outcome(written):
        try:
            frame = read(written)
        except InputError as error:
            return str(error)
        cells = [frame.text(c).tolist() for c in range(3)]
        return cells, frame.data.index.tolist(), remarks(frame)

    odd_rows = [
        ["1", "a"],
        ["", "1", "a", "2", ""],
        ["1", "a", "2", "3"],
        ["1", f'"a{delimiter}b"', "2"],
        ["1", '5" disk', '7" disk'],
        ["1", "a (b)", "2"],
        ["#N/A", "a", "2"],
        [" time ", "source", "rtt"],
        ["time", "a", "2"],
        ["1", "\u00a0", "2"],
        ["```"],
    ]
    for row in odd_rows:
        written = text([*ROWS[:LATE], row, *ROWS[LATE:]], delimiter)
        quick = outcome(written)
        with monkeypatch.context() as patch:
            patch.setattr(parsing._Copy, "add_if_plain", lambda copy, block: False)
            assert outcome(written) == quick, row


def test_a_long_table_with_nowhere_to_copy_it(monkeypatch):
    monkeypatch.setattr(parsing, "_MOST_IN_MEMORY", 1000)
    monkeypatch.setattr("tempfile.tempdir", "missing")
    with pytest.raises(InputError, match="set TMPDIR"):
        read(text())


def test_a_late_decimal_comma_and_a_late_unit():
    assert column(["7"] * LATE + ["2,5"] + ["7"] * 700).data[2].tolist()[LATE] == 2.5
    assert column(["0.5"] * LATE + ["2,5"] * 700).data[2].sum() == 0.5 * LATE + 2.5 * 700
    values, unit, _ = column(["2 ms"] * LATE + ["1.5 s"] * 700).numbers(2)
    assert (values[0], values[-1], unit) == (2, 1500, "ms")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1.234", "1.234,5", "7"], [1234, 1234.5, 7]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["1 234", "−5"], [1234, -5]),
        (["(1750000000.5)", "(000.25)", "(2.5)"], [1750000000.5, 0.25, -2.5]),
    ],
)
def test_a_column_settles_its_own_marks(cells, values):
    assert column(cells).data[2].tolist() == values


@pytest.mark.parametrize(
    "written",
    [
        "time\trtt\n0.5\t1,234\n1.5\t2,345\n",
        "time;rtt\n0,5;1.234\n1,5;2.345\n",
        "time\trtt\n" + "".join(f"{k}\t{k % 900 + 1}.125\n" for k in range(2400)) + "0\t3,5\n",
    ],
    ids=["a point in another column", "a comma in another column", "one stray comma"],
)
def test_thousands_are_not_taken_on_weak_evidence(written):
    with pytest.raises(InputError, match=r"line 2, column 2 \(rtt\): .*ambiguous") as open_question:
        read(written).numbers(1)
    answers = open_question.value.answers
    first = [read(written, **{key: value}).numbers(1).values[0] for key, value in answers]
    assert max(first) / min(first) == pytest.approx(1000)


@pytest.mark.parametrize(("point", "comma"), [".,", ",."])
def test_small_integers_and_another_column_together_show_thousands(point, comma):
    cells = ["970", f"1{comma}067", "12", f"2{comma}500", "403"]
    frame = read("time;rtt\n" + "".join(f"{k}{point}5;{cell}\n" for k, cell in enumerate(cells)))
    assert frame.data[1].tolist() == [970, 1067, 12, 2500, 403]


def test_small_integers_alone_show_thousands_only_among_commas():
    cells = ["970", "1,067", "12", "2,500", "403"]
    written = "time,rtt\n" + "".join(f'{k},"{cell}"\n' for k, cell in enumerate(cells))
    assert read(written).data[1].tolist() == [970, 1067, 12, 2500, 403]
    with pytest.raises(InputError, match=r"'1\.067' is ambiguous"):
        column([cell.replace(",", ".") for cell in cells]).numbers(2)


@pytest.mark.parametrize(
    ("header", "line", "cells"),
    [
        ("Date|Sensor", "2023-04-12 18:34:39|192.0.2.10", ["2023-04-12 18:34:39", "192.0.2.10"]),
        ("start topic", '"2024-08-19 05:52:55" boiler', ["2024-08-19 05:52:55", "boiler"]),
        ("time source", "2024-08-19T05:52:55Z boiler", ["2024-08-19T05:52:55Z", "boiler"]),
        ("time        source", "2024-08-19 05:52  hall b", ["2024-08-19 05:52", "hall b"]),
        ("", "75 ms\tMon Oct 02 01:39:53 2023", ["75 ms", "Mon Oct 02 01:39:53 2023"]),
        ("", "pump,Mon Oct 02 01:39:53 2023", ["pump", "Mon Oct 02 01:39:53 2023"]),
        ("received at", "2024-08-19 05:52:55", ["2024-08-19 05:52:55"]),
        ("time of arrival", "6/21/2025 8:00:00 AM", ["6/21/2025 8:00:00 AM"]),
        ("time", "Mon Oct  2 01:39:53 2023", ["Mon Oct  2 01:39:53 2023"]),
        ("", "2024-08-19 05:52:55 12", ["2024-08-19", "05:52:55", "12"]),
        ("", "1.5 2.5\t3.5", ["1.5", "2.5", "3.5"]),
        ("", "2023-06-01 03:35:00.9,192.0.2.1,a", ["2023-06-01 03:35:00.9", "192.0.2.1", "a"]),
        ("", "1,234.5 pump", ["1,234.5", "pump"]),
        ("", "12,5 pump", ["12,5", "pump"]),
    ],
)
def test_the_delimiter_where_digits_are_no_guide(header, line, cells):
    head = opened("\n".join([header, line, line, line]))
    assert head.has_header == bool(header)
    assert [row for _, row in head.head] == [cells] * 3


def test_a_known_word_that_its_column_repeats_is_no_heading():
    assert not opened("source,780\npump,781\nsource,782\n").has_header
    assert opened("source,780\npump,781\nsource,780\ndoor,782\n").has_header


def test_names_and_long_integers_keep_every_digit():
    names = ["1.10", "1.1", "1e3", "1000"] * 500 + ["007", "7", "NA"]
    assert column(names, as_text=[2]).text(2).tolist() == names
    assert column(["007", "7"]).data[2].tolist() == ["007", "7"]
    cards = ["1"] * LATE + ["89014103211118510720", "89014103211118510721", ""] * 200
    assert column(cards).text(2).astype(object)[LATE : LATE + 2].tolist() == cards[LATE : LATE + 2]
    stamps = [1750000000123456789 + k for k in range(2400)]
    cells = [str(stamp) if k != LATE else "" for k, stamp in enumerate(stamps)]
    assert column(cells).data[2].dropna().tolist() == stamps[:LATE] + stamps[LATE + 1 :]


def test_cells_with_units():
    values, unit, words = column(["12 ms", "0:00:01.5", "lost", "", "250us"]).numbers(2)
    np.testing.assert_allclose(values, [12, 1500, np.nan, np.nan, 0.25])
    assert (unit, words.codes.tolist()) == ("ms", [-1, -1, 0, -1, -1])
    assert read("rtt (s)\n2\n500 ms\n").numbers(0).values.tolist() == [2000, 500]
    for cells in (["5%", "5 ms"], ["5", "5 ms", "5 s"]):
        with pytest.raises(InputError, match="'rtt' mixes units"):
            column(cells).numbers(2)


def test_a_late_byte_that_is_not_utf_8(caplog):
    written = with_late(["1", "Kühl", "2"]).replace("Tür", "door").encode("cp1252")
    assert read(written).text(1)[LATE] == "Kühl"
    assert "reading it as Windows-1252" in caplog.text


def test_quoted_newlines_even_across_blocks():
    note = '"' + "\n".join(["a long note"] * 40) + '"'
    frame = read(text([*ROWS[:LATE], *[["1", note, "2"]] * 100, *ROWS[LATE:]]))
    assert frame.data[1].tolist()[LATE : LATE + 100] == [note.strip('"')] * 100
    assert frame.data.index[LATE : LATE + 101].tolist() == list(range(LATE + 2, LATE + 4003, 40))
    assert len(frame.data) == len(ROWS) + 100


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["1", "a", "2", "3"]], "line 1702, column 4: the row has 4 cells"),
        ([["1", "a", "2", "3"]] * 1000, "line 1702, column 4: the row has 4 cells"),
        ([["1", '"a', "2"], ["1", "b", "2"], ["1", 'c"', "2"]], "line 1702, column 2: a quote"),
        ([["1", '"a', "2"]], "line 1702.* quote"),
        ([["rtt", "source", "time"]], "line 1702: the header comes again .* another order"),
    ],
)
def test_a_late_row_that_cannot_be_read_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        read(with_late(*rows))


def test_a_block_of_nothing_but_empty_lines():
    assert len(read(with_late(*[[""]] * 20_000), as_text=[0, 1, 2]).data) == len(ROWS)


def test_totals_at_the_end():
    frame = read(text([*ROWS, ["Total", "", "99"], ["Mean", "", "4"], *[["", "", ""]] * 1200]))
    assert_holds_the_rows(frame)
    assert remarks(frame)["a summary below the data"] == [2402, 2403]


@pytest.mark.parametrize("rest", ["17500", "1750009999.25,pu", "1750009999.25,pump,", "1,pump,4."])
def test_a_last_line_that_was_cut_short(rest):
    frame = read(text() + rest)
    assert_holds_the_rows(frame)
    assert remarks(frame) == {"cut short, at the end of the file": [2402]}


def test_what_is_appended_meanwhile_is_not_read():
    head = opened(text())
    with Path("t").open("a") as file:
        file.write("1,pump,2\n" * 2000)
    assert_holds_the_rows(read_frame(head))


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="needs a pipe with a path")
def test_a_pipe():
    out, into = os.pipe()
    os.write(into, gzip.compress(text().encode()))
    os.close(into)
    Path("t").symlink_to(f"/dev/fd/{out}")
    assert_holds_the_rows(read(None))
    os.close(out)


def test_a_field_of_json_that_comes_late_is_a_column():
    records = [{"rtt": k, "source": 'a,\n"b'} for k in range(6000)]
    records += [{"rtt": None, "error": "timeout", "tries": 2}]
    frame = read("\n".join(map(json.dumps, records)))
    assert [heading.text for heading in frame.headings] == ["rtt", "source", "error", "tries"]
    assert frame.data.count().tolist() == [6000, 6000, 1, 1]
    assert frame.data.loc[6001, [2, 3]].tolist() == ["timeout", 2]
    assert frame.data.loc[8, [0, 1]].tolist() == [7, 'a,\n"b']


def test_a_header_with_no_rows():
    frame = read("time,source\n")
    assert frame.data.shape == (0, 2)
    assert len(frame.numbers(0).values) == len(frame.text(1)) == 0
    assert read("%").data.empty


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("rtt_s", "s"),
        ("RTT_MS", "ms"),
        ("rttMs", "ms"),
        ("QoS", None),
        ("kWh", None),
        ("t/s", "s"),
        ("Requests/s", None),
    ],
)
def test_a_unit_is_a_whole_word_of_a_heading(heading, unit):
    assert Heading.of(heading).unit == unit


def test_a_users_frame_has_the_same_helpers():
    given = pd.DataFrame(
        {
            "source": [7.0, None, 8.0],
            "rtt": ["12 ms", 3, "lost"],
            "wait": pd.to_timedelta([1500, None, 0], "ms"),
            "ok": [True, False, True],
        },
        pd.period_range("2025-06-01", periods=3, freq="D"),
    )
    frame = Frame.of(given, Remarks("the DataFrame"))
    assert [heading.text for heading in frame.headings] == ["", "source", "rtt", "wait", "ok"]
    assert frame.data[0].tolist() == pd.date_range("2025-06-01", periods=3).tolist()
    assert frame.data.index.tolist() == [2, 3, 4]
    assert frame.text(1).dropna().tolist() == ["7", "8"]
    np.testing.assert_equal(frame.numbers(2)[:2], ([12, 3, np.nan], "ms"))
    np.testing.assert_equal(frame.numbers(3)[:2], ([1.5, np.nan, 0], "s"))
    assert frame.keep([True, True, False]).text(4).tolist() == ["True", "False"]


def test_a_series_an_index_and_columns_with_levels():
    def headings(given):
        frame = Frame.of(given, Remarks(""))
        return frame.has_header, [(h.above, h.text) for h in frame.headings]

    assert headings(pd.Series([1, 2])) == (False, [("", "")])
    assert headings(pd.Series([1, 2], name="rtt")) == (True, [("", "rtt")])
    assert headings(pd.date_range("2025", periods=2, name="time")) == (True, [("", "time")])
    assert headings(pd.DataFrame({("door", "rtt"): [1]})) == (True, [("door", "rtt")])


def workbook(rows, edit=lambda sheet: sheet):
    """`edit` changes the sheet's XML."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("plain.xlsx")
    edited = io.BytesIO()
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if "worksheets/" in name else old.read(name))
    return edited.getvalue()


def test_a_workbook_shows_its_progress():
    steps = []

    @contextmanager
    def display(label, total):
        yield lambda amount: steps.append(amount / total)

    written = workbook([HEADER, *([float(t), name, float(rtt)] for t, name, rtt in ROWS)])
    with progress.shown_by(display):
        assert_holds_the_rows(read(written))
    assert len(steps) > 2
    assert 0.8 < sum(steps) <= 1


def test_a_workbooks_dates_strings_and_formulas():
    start = datetime.datetime(2025, 6, 21, 8)
    stamps = [start + datetime.timedelta(seconds=k / 4) for k in range(200)]
    frame = read(workbook([HEADER, *([stamp, "007", "=1+1"] for stamp in stamps)]))
    assert frame.data[0].tolist() == [str(stamp) for stamp in stamps]
    assert frame.text(1).categories.tolist() == ["007"]
    with pytest.raises(InputError, match=r"line 2, column 3 \(rtt\): its formula has no stored"):
        frame.numbers(2)


def test_strings_that_cells_share_as_in_excels_own_files():
    def edit(sheet):
        return re.sub(rb't="n"><v>10(\d)', rb't="s"><v>\1', sheet)

    strings = "<si><t>pump</t><rPh><t>sound</t></rPh></si><si><r><t>T</t></r><r><t>ür</t></r></si>"
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = b'<Override PartName="/xl/strings.xml" ContentType="%s"/><Override' % kind
    written = io.BytesIO(workbook([HEADER, [1, 101, 2], [2, 100, 3]], edit))
    with zipfile.ZipFile(written) as old, zipfile.ZipFile("t", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<Override", entry, 1))
        new.writestr("xl/strings.xml", f'<sst xmlns="{SHEET_MAIN_NS}">{strings}</sst>')
    assert read(None).text(1).tolist() == ["Tür", "pump"]


def test_a_sheet_whose_xml_has_prefixes_runs_and_no_places():
    def edit(sheet):
        sheet = re.sub(rb' r="\w+"', b"", sheet)
        runs = b'<c t="inlineStr"><is><r><t>pu</t></r><r><t>mp</t></r></is></c>'
        sheet = sheet.replace(b'<c t="n"><v>99</v></c>', runs)
        return re.sub(rb"<(/?)(?=\w)", rb"<\1x:", sheet).replace(b"xmlns=", b"xmlns:x=")

    frame = read(workbook([HEADER, [1, 99, 2.5]], edit))
    assert frame.data.loc[2].tolist() == [1, "pump", 2.5]


@pytest.mark.parametrize("dimension", [b"", b'<dimension ref="A1:C2"/>'])
def test_a_sheet_of_too_many_rows_is_refused_before_it_is_parsed(dimension):
    def edit(sheet):
        sheet = re.sub(rb"<dimension[^>]*>", dimension, sheet)
        return sheet.replace(b"</sheetData>", b"<row><c/></row>" * 2**20 + b"<not XML")

    with pytest.raises(InputError, match="more than the limit of 1,048,576 rows"):
        opened(workbook([HEADER, *[[1, "a", 2]] * 3000], edit))
