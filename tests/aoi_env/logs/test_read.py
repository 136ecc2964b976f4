"""What `aoi fit` checks a reading against, and the formats that it reads."""

import datetime
import gzip
import json
import sys
import zlib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import run_aoi

from aoi_env import InputError, fit_system, load_system

TIMES = [31, 28, 46, 30, 34, 29, 52, 27, 37, 41, 33, 25]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def traces(content=None, name="t.csv", **options):
    if content is not None:
        Path(name).write_text(content)
    return {s.name: s.service.trace.tolist() for s in fit_system(name, **options).system.sources}


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def replies(numbers, stamps=None, host="192.0.2.1"):
    prefixes = [f"[{1.7e9 + at:.3f}] " for at in stamps] if stamps else [""] * len(numbers)
    return "".join(
        f"{prefix}64 bytes from {host}: icmp_seq={number} ttl=9 time=5 ms\n"
        for prefix, number in zip(prefixes, numbers, strict=True)
    )


def pattern(found):
    (trace,) = found.values()
    return "".join("x" if time < 0 else "." for time in trace)


LINUX, MACOS = "PING h (192.0.2.1) 56(84) bytes of data.\n", "PING h (192.0.2.1): 56 data bytes\n"
SUMMARY = "{} packets transmitted, {} received, {}% packet loss, time 9ms\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (replies([3, 4]) + SUMMARY.format(5, 2, 60), "xx..x"),
        (replies([3, 4]), ".."),
        (replies([1, 2]) + "\x1b[32m" + SUMMARY.format(4, 2, 50), "..xx"),
        (MACOS + replies([0, 1]) + "ping: sendto: Host is down\n" * 3, "..xxx"),
        (
            MACOS
            + replies([0])
            + "ping: sendto: No route to host\nRequest timeout for icmp_seq 1\n",
            ".x",
        ),
        (replies([1, 2, 4, 1, 2, 3]), "..x...."),
        (replies([1, 2, 4, 1, 2, 3], [0, 1, 3, 90_000, 90_001, 90_002]), "..x...."),
        (replies([1, 1, 1]), "..."),
        (replies([65_535, 0, 65_534, 2]), "...x."),
        ("Request timed out.\nReply from 2001:db8::1: time=4ms\nRequest timed out.\n", "x.x"),
        (
            LINUX
            + replies([1])
            + "3/5 packets, 40% loss, min/avg/ewma/max = 1/2/3/4 ms\n"
            + replies([3]),
            ".x.",
        ),
    ],
)
def test_the_ends_and_the_restarts_of_a_ping(text, expected, caplog):
    assert pattern(traces(text)) == expected
    assert "disagrees" not in caplog.text


@pytest.mark.parametrize("gap", [40_000, 65_530, 70_000])
def test_stamps_tell_a_long_outage_from_a_wrap(gap):
    places = np.append(np.arange(1, 30), np.arange(30, 60) + gap)
    text = LINUX + replies(places % 65_536, places.tolist())
    assert pattern(traces(text, independent=True)) == "." * 29 + "x" * gap + "." * 30


def test_a_summary_that_disagrees_is_reported(caplog):
    assert pattern(traces(LINUX + replies([1, 2]) + SUMMARY.format(10, 9, 10))) == ".."
    assert (
        "line 4 counts 10 sent and 9 received, but the lines above it show 2 and 2" in caplog.text
    )
    assert pattern(traces(LINUX + replies([1, 2]) + SUMMARY.format(10, 2, 0))) == ".."
    assert "(0% lost)" in caplog.text
    with pytest.raises(InputError, match="without -q"):
        traces(LINUX + SUMMARY.format(10, 9, 10))


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ([7, 8, 10, 11, 0, 1, 3], "..x....x."),
        ([253, 254, 1, 2, 5], "..xx..xx."),
        ([65_534, 65_535, 1, 2], "..x.."),
        ([1, 2, 4, 3, 6], "....x."),
        ([1, 2, 2, 4, 5], "..x.."),
        ([9, 8, 6, 5], "..x.."),
        ([10, 11, 9999, 13, 14], "....."),
        ([10, 11, 0, 13, 14], "....."),
        ([1, 2, 3, 900_000, 900_001], "....."),
        ([0, 4, 8, 12, 20, 24, 28, 32, 36, 40, 44], "....x......."),
    ],
)
def test_gaps_in_a_counter_are_losses(numbers, expected):
    text = table(fcnt=numbers, rtt=TIMES[: len(numbers)])
    assert pattern(traces(text)) == expected
    assert pattern(traces(text, sequence_column="none")) == "." * len(numbers)


def test_a_loss_that_has_a_row_is_not_counted_again():
    assert pattern(traces("seq,rtt\n1,5\n,timeout\n4,7\n5,lost\n5,6\n")) == ".xx.x."


def test_a_count_that_the_sources_share_gives_none_of_them_losses(caplog):
    rows = {"seq": range(12), "node": [*"abc"] * 4, "rtt": TIMES}
    assert traces(table(**rows)) == {"a": TIMES[::3], "b": TIMES[1::3], "c": TIMES[2::3]}
    assert "gaps" not in caplog.text
    assert traces(table(**rows).replace("4,b,34\n", ""))["b"] == [28, 27, 33]
    assert "the sources share it" in caplog.text


def test_a_counter_with_an_unlisted_heading_is_asked_about():
    numbers, times = np.delete(np.arange(42), [5, 20]), TIMES * 3 + TIMES[:4]
    with pytest.raises(InputError, match="sequence_column='Nummer'"):
        traces(table(Nummer=numbers, rtt=times))
    assert pattern(traces(sequence_column="Nummer")).count("x") == 2
    with pytest.raises(InputError, match="sequence_column='nr'"):
        traces(table(nr=numbers, rtt=times))
    assert pattern(traces(table(index=numbers, rtt=times))).count("x") == 0


@pytest.mark.parametrize("pause", [2560, 25_600, 50_000])
def test_a_pause_is_no_wrap_of_a_counter(pause):
    stamps = 1.75e9 + 10 * np.arange(12) + np.repeat([0, pause], 6)
    assert pattern(traces(table(timestamp=stamps, fcnt=range(12), rtt_ms=TIMES))) == "." * 12


@pytest.mark.parametrize(
    "values",
    [
        np.arange(12) + np.divide(TIMES, 1000),
        np.cumsum(TIMES),
        np.cumsum(TIMES)[::-1] + 1.7e12,
        np.add(TIMES, 1.7e9),
        np.arange(250, 262) % 256,
        sorted(TIMES),
    ],
)
def test_a_clock_or_a_counter_is_no_duration_even_if_it_is_named(values):
    with pytest.raises(InputError, match=r"(?s)'x' runs like a clock.*no duration.*sorted=True"):
        traces(table(x=values, y=TIMES), time_column="x")
    with pytest.raises(InputError, match="no duration"):
        traces(table(rtt=values))
    assert max(traces(sorted=True, zero="time")["t"]) == pytest.approx(max(values))


def test_durations_may_be_as_large_as_unix_times():
    assert traces(table(rtt=np.multiply(TIMES, 1e8)))["t"] == [1e8 * time for time in TIMES]


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("1718000000.000001", "1718000000.031201", 0.0312),
        ("1718000000000000001", "1718000000000000032", 31e-9),
        ("2025-03-01T23:59:59.990Z", "2025-03-02T00:00:00.021Z", 0.031),
        ("23:59:59.990", "00:00:00.021", 0.031),
        ("01/Mar/2025:10:00:00 +0100", "01/Mar/2025:10:00:02 +0100", 2),
        ("Feb 28 23:59:59 2025", "Mar  1 00:00:02 2025", 3),
    ],
)
def test_two_clocks_make_a_duration(start, end, expected):
    text, named = f"a;b\n{start};{end}\n{start};\n", {"start_column": "a", "end_column": "b"}
    assert traces(text, unit="s", **named)["t"] == pytest.approx([expected, -1], rel=1e-12)


def test_two_clocks_must_both_be_named_and_in_order():
    text = table(out=np.arange(12) * 1000 + 1, back=np.arange(12) * 1000 + TIMES)
    with pytest.raises(InputError, match="start_column='out', end_column='back'"):
        traces(text)
    with pytest.raises(InputError, match="go together"):
        traces(start_column="out")
    with pytest.raises(InputError, match="in that order"):
        traces(start_column="back", end_column="out", clock_unit="ms")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("rtt,status\n5,200\n900,503\n6,304\n", {}, [5, -1, 6]),
        ("rtt,Ergebnis\n5,ok\n900,timeout\n6,ok\n", {}, [5, -1, 6]),
        ("rtt,error\n5,\n900,connection reset\n6,\n", {}, [5, -1, 6]),
        ("rtt,status\n5,ok\n900,NoResponse\n6,ok (retry)\n", {}, [5, -1, 6]),
        ("rtt,status\n5,ok\n7,cached\n900,odd\n", {"success": ["ok", "Cached"]}, [5, 7, -1]),
        ("rtt,status\n5,0\n900,1\n", {"success": "0", "outcome_column": "status"}, [5, -1]),
        ("rtt,ok\n5,true\n0,true\n,true\n-1,true\n", {}, [5, 0]),
        ("rtt\n0 days 00:00:00.031200\n0:00:01.5\nPT0.25S\n", {}, [0.0312, 1.5, 0.25]),
    ],
)
def test_outcomes_and_durations_as_they_are_written(text, options, expected):
    assert traces(text, **options) == {"t": expected}


def test_a_row_of_bare_separators_between_the_others_is_a_loss_for_each_source():
    found = traces("a,b\n,\n4,5\n,\n\n6,7\n,\n", time_column=["a", "b"])
    assert found == {"a": [4, -1, 6], "b": [5, -1, 7]}
    assert traces("node,rtt\na,4\n,\na,6\n") == {"a": [4, 6]}


def test_a_column_that_may_name_sources_is_found_anywhere_in_the_file():
    zones = np.where(np.arange(30_000) // 100 == 40, 12, 7)
    with pytest.raises(InputError, match="source_column='zone'"):
        traces(table(zone=zones, rtt=np.resize(TIMES, len(zones))))
    assert len(traces(source_column="zone")) == 2


def test_a_table_of_summaries(caplog):
    Path("s.csv").write_text("name,count,mean,std\na,3,12,2\nb,4,48,9\n")
    assert len(fit_system("s.csv").system) == 2
    assert "'count' is taken to count samples" in caplog.text
    assert len(load_system("s.csv")) == 7
    assert "'count' repeats each row" in caplog.text
    caplog.clear()
    Path("s.csv").write_text("weight,count,mean,scov\n1,3,12,0\n")
    assert len(fit_system("s.csv").system) == len(load_system("s.csv")) == 3
    assert "count" not in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (pd.DataFrame({"a": TIMES, "b": TIMES[::-1]}).describe().to_csv(), "no duration"),
        ("min,avg,max\n1,5,9\n2,4,8\n", "no duration"),
        (table(timestamp=np.arange(12) + 1.7e9, mean=TIMES), "no duration"),
        ('{"rtt": [1, 2', "not valid JSON"),
        ('{"a":' * 5000, "not valid JSON"),
    ],
)
def test_what_is_no_log_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        traces(text)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ([4, None, 6], {"t": [4, -1, 6]}),
        ({"door": [{"rtt": 4}], "tank": [{"rtt": 6}]}, {"door": [4], "tank": [6]}),
        ({"rtt": {"0": 4, "1": 5}}, {"t": [4, 5]}),
        ({"columns": ["node", "rtt"], "data": [["a", 4], ["a", 5]]}, {"a": [4, 5]}),
        ([{"host": "a", "result": [{"rtt": 4}, {"rtt": None}]}] * 2, {"a": [4, -1, 4, -1]}),
        ([{"ids": {"device_id": "a"}, "up": {"airtime": "0.25s"}}], {"a": [0.25]}),
    ],
)
def test_json_as_it_is_laid_out(data, expected):
    assert traces(json.dumps(data), "t.json") == expected


def test_json_with_a_list_for_each_source():
    found = traces('{"door": [4, 5], "tank": [6]}', time_column=["door", "tank"])
    assert found == {"door": [4, 5], "tank": [6]}


def test_json_lines_tell_of_a_cut_line_and_of_a_field_that_comes_late():
    lines = [{"rtt": {"value": time}} for time in TIMES * 500] + [{"rtt": {"value": 9}, "err": 1}]
    Path("t.jsonl").write_text("\n".join(map(json.dumps, lines)) + '\n{"rtt": {"va')
    fit = fit_system("t.jsonl", time_column="rtt.value")
    assert len(fit.system.sources[0].service.values) == 6000
    assert [remark.describe() for remark in fit.remarks] == [
        "t.jsonl: 1 skipped (not JSON): line 6002",
        "t.jsonl: 1 counted as lost (by 'err'): line 6001",
    ]


def test_gzip_round_a_system_file_and_a_cut_one():
    packed = gzip.compress(b"[[sources]]\nmean = 2\nscov = 0\n")
    Path("s.toml.gz").write_bytes(packed)
    assert (load_system("s.toml.gz").name, load_system("s.toml.gz").means[0]) == ("s", 2)
    Path("s.toml.gz").write_bytes(packed[:-9])
    with pytest.raises(InputError, match="cut short"):
        load_system("s.toml.gz")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_a_gzip_that_unpacks_past_the_limit_is_refused_under_a_memory_cap(tmp_path):
    import resource

    Path("bomb.gz").write_bytes(zlib.compress(b"1\n" * 2**23, wbits=31) * 129)
    result = run_aoi(
        "fit",
        "bomb.gz",
        cwd=tmp_path,
        env={"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30 + 2**29,) * 2),
    )
    assert (result.returncode, b"more than the limit" in result.stderr) == (2, True)


def workbook(rows, formats=(), merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, code in dict(formats).items():
        book.active[place].number_format = code
    for places in merged:
        book.active.merge_cells(places)
    book.save("t.xlsx")
    return "t.xlsx"


@pytest.mark.parametrize(
    ("value", "code", "milliseconds"),
    [
        (31.2, '0.0" ms"', 31.2),
        (0.5, "0.00\\ \\s", 500),
        (1500, '#,##0.0,"s";[Red]-0', 1500),
        (250, '[$-409]0 "µs"', 0.25),
        (31.2, "#,##0.00_);(0.00)", 31.2),
        (0.0312 / 86_400, "mm:ss.000", 31.2),
        (datetime.timedelta(hours=25), "[h]:mm:ss", 9e7),
    ],
)
def test_a_number_has_the_unit_that_its_format_shows(value, code, milliseconds):
    found = traces(name=workbook([["rtt"], [value]], {"A2": code}), unit="ms", input_unit="ms")
    assert found["t"] == pytest.approx([milliseconds])


def test_merged_cells_and_a_clock_in_a_workbook():
    start, step = datetime.datetime(2025, 3, 1, 23, 59, 59), datetime.timedelta(seconds=0.5)
    rows = [
        [name, start + k * step, TIMES[k]] for k, name in enumerate(["a", None, None, "b", None])
    ]
    titles = [["Latency by device"], [], ["device", "when", "rtt_ms"]]
    fit = fit_system(workbook(titles + rows, merged=["A1:C1", "A4:A6", "A7:A8"]))
    assert [s.service.trace.tolist() for s in fit.system.sources] == [TIMES[:3], TIMES[3:5]]
    assert fit.system.sources[0].service.clock[:3] == pytest.approx([0, 500, 1000], abs=0.01)


@pytest.mark.parametrize("name", ["t.xlsx", "t.csv"])
@pytest.mark.parametrize("index", [None, "trial"])
@pytest.mark.parametrize("is_source_above", [True, False])
def test_headings_in_two_rows_as_pandas_writes_them(name, index, is_source_above):
    data = {("door", "rtt (s)"): TIMES, ("tank", "rtt (s)"): TIMES[::-1]}
    data |= {("door", "rssi"): TIMES, ("tank", "rssi"): TIMES}
    frame = pd.DataFrame(data).rename_axis(index)
    frame = (frame if is_source_above else frame.swaplevel(axis=1)).sort_index(axis=1)
    (frame.to_excel if name == "t.xlsx" else frame.to_csv)(name)
    found = traces(name=name, unit="ms")
    assert found == {"door": [1000 * t for t in TIMES], "tank": [1000 * t for t in TIMES[::-1]]}


def test_time_deltas_as_pandas_writes_them():
    pd.DataFrame({"rtt": pd.to_timedelta(TIMES, "ms")}).to_excel("t.xlsx")
    assert traces(name="t.xlsx", unit="ms")["t"] == pytest.approx(TIMES)


def test_a_formula_with_no_value_is_refused_only_where_it_is_used():
    rows = [["name", "mean", "twice"], ["a", 2, "=2*B2"], ["b", 3, "=2*B3"], ["Total", "=B2+B3"]]
    assert load_system(workbook(rows)).means.tolist() == [2, 3]
    with pytest.raises(InputError, match=r"line 2, column 3 \(twice\): its formula has no stored"):
        traces(name="t.xlsx", time_column="twice", source_column="name")
