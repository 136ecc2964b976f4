"""A column has a role only from the user or from its heading. What is open is asked."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aoi_env
import evaluation
from aoi_env import InputError
from aoi_env.logs import outcomes
from aoi_env.logs.headings import HEADINGS
from aoi_env.logs.questions import Choice, Question

RNG = np.random.default_rng(0)
STAMPS = 1.9e9 + np.cumsum(RNG.uniform(0.5, 1.5, 60)).round(3)
TIMES = RNG.gamma(4, 5, 60).round(2)


def answers(read, *arguments, **options):
    """The keywords of each choice in the question that is asked."""
    with pytest.raises(Question) as asked:
        read(*arguments, **options)
    return [choice.keywords for choice in asked.value.choices]


def test_the_manual_lists_the_headings_and_the_words():
    page = (Path(__file__).parents[3] / "docs" / "measurements.md").read_text(encoding="utf-8")
    listed = {
        role: tuple(re.findall("`(.+?)`", names))
        for role, names in re.findall(r"^\| \*\*(\w+)\*\*.*\| (`.*`) \|$", page, re.MULTILINE)
    }
    words = {"arrival": outcomes.ARRIVAL_WORDS, "loss": outcomes.LOSS_WORDS}
    assert listed == HEADINGS | words


@pytest.mark.parametrize("spell", [str, str.upper, str.lower, lambda text: text.replace(" ", "_")])
@pytest.mark.parametrize("names", ["Time Stamp,Device ID,RTT (ms)", "timeStamp,deviceId,latencyMs"])
def test_a_heading_counts_however_it_is_spelled(names, spell):
    columns = dict(zip(spell(names).split(","), (STAMPS, ["a", "b"] * 30, TIMES), strict=True))
    fit = aoi_env.fit_system(pd.DataFrame(columns))
    assert fit.system.means == pytest.approx([TIMES[::2].mean(), TIMES[1::2].mean()])
    assert (fit.unit, fit.links["a"].has_clock) == ("ms", True)


def test_a_question_shows_the_columns_and_whole_commands(aoi):
    frame = pd.DataFrame({"timestamp": STAMPS, "host": "pi", "the room's name": ["a", "b"] * 30})
    frame.to_csv("my log.csv", index=False)
    status, _, said = aoi("audit", "--deadline=3s", "--json", "--", "my log.csv")
    assert status == 2
    assert re.search(r"3 the room's name +a, b\n", said)
    commands = [shlex.split(line)[1:] for line in said.splitlines() if line.startswith("aoi ")]
    found = [json.loads(aoi(*command)[1])["sources"] for command in commands]
    assert [[source["name"] for source in each] for each in found] == [
        ["a", "b"],
        ["pi"],
        ["my log"],
    ]
    assert found[0][0]["deadline"] == 3


def test_an_answer_replaces_the_option_that_it_corrects():
    choice = Choice("", {"time_column": ["a", "b c"], "sorted": True})
    given = ["fit", "--time-column", "x", "--sorted", "f.csv", "--time-column=y"]
    assert choice.command(given) == "aoi fit f.csv --time-column a --time-column 'b c' --sorted"


NAMES, FAILED = np.resize(["a", "b", "c"], 60), np.arange(60) % 7 == 3


@pytest.mark.parametrize(
    ("columns", "answer"),
    [
        ({"host": "pi", "location": NAMES}, {"source_column": "location"}),
        (
            {"a": np.where(FAILED, TIMES, np.nan), "b": np.where(FAILED, np.nan, TIMES)},
            {"source_column": "none"},
        ),
        ({"host": "pi", "cell": np.resize([4, 9], 60)}, {"source_column": "cell"}),
        ({"node": NAMES, "client": np.resize(["x", "y"], 60)}, {"source_column": "client"}),
        ({"rtt_ms": TIMES, "delay_ms": TIMES / 2}, {"time_column": "delay_ms"}),
        ({"modbus_ms": TIMES}, {"time_column": "none"}),
        ({"waitS": TIMES}, {"time_column": "none"}),
        ({"rtt": TIMES}, {"input_unit": "ms"}),
        ({"received_at": STAMPS + TIMES / 1000}, {"clock_column": "received_at"}),
        ({"status": np.where(FAILED, 4, 0)}, {"outcome_column": "status", "success": ["0"]}),
        ({"status": np.where(FAILED, "busy", "ok")}, {"outcome_column": "none"}),
        ({"value": np.where(FAILED, "unavailable", TIMES)}, {"outcome_column": "value"}),
        ({"temp": np.where(FAILED, np.nan, TIMES)}, {"outcome_column": "temp"}),
        ({"rtt_ms": TIMES, "heard": ~FAILED}, {"outcome_column": "none"}),
        ({"rtt_ms": np.resize([3, 0, 1, 2, 1], 60)}, {"zero": "time"}),
        ({"delay_ms": TIMES, "txPkts": 80}, {"time_column": "delay_ms"}),
        ({"Avg": TIMES, "StDev": TIMES / 9}, {"time_column": "none"}),
        ({"Loss%": TIMES}, {"time_column": "none"}),
        ({"txPkts": 80}, {"time_column": "none"}),
    ],
)
def test_what_is_open_is_asked_and_the_answer_settles_it(columns, answer):
    frame = pd.DataFrame({"timestamp": STAMPS, **columns})
    assert answer in answers(evaluation.audit, frame)
    assert evaluation.audit(frame, **answer).aoi > 0


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("status", "UP", "DOWN"),
        ("state", TIMES, "unknown"),
        ("state", 400 + np.arange(60) % 5, "unavailable"),
        ("result", "echo OK!", "Request timed out."),
        ("result", "no error", "not ok"),
        ("Status Code", 200, 503),
        ("http_code", 204, 0),
        ("reachable", True, False),
        ("lost", 0, 1),
        ("error", "", "ECONNRESET"),
    ],
)
def test_outcomes_count_by_their_words(heading, good, bad):
    frame = pd.DataFrame({"timestamp": STAMPS, heading: np.where(FAILED, bad, good)})
    gaps = np.diff(STAMPS[~FAILED], append=STAMPS[-1])
    (source,) = evaluation.audit(frame).sources
    assert (source.aoi, source.loss) == pytest.approx((gaps @ gaps / 2 / gaps.sum(), FAILED.mean()))


def long_table(heading, metrics):
    """A row for each metric of each poll."""
    wide = pd.DataFrame({"timestamp": STAMPS, "host": NAMES, **metrics})
    return wide.melt(["timestamp", "host"], var_name=heading).sort_values("timestamp")


@pytest.mark.parametrize("command", ["fit", "audit"])
@pytest.mark.parametrize(
    ("heading", "metric"),
    [("metric_name", "http_req_duration"), ("name", "ICMP response time"), ("_field", "dns_ms")],
)
def test_a_long_table_is_asked_about_and_then_read_as_its_wide_form(aoi, command, heading, metric):
    long_table(heading, {"requests": 1, metric: TIMES}).to_csv("long.csv", index=False)
    wide = pd.DataFrame({"timestamp": STAMPS, "host": NAMES, "rtt": TIMES})
    wide.to_csv("wide.csv", index=False)
    options = shlex.split("--input-unit ms --json --source-column host --where host=a")
    status, _, said = aoi(command, "long.csv", *options)
    assert (status, "one metric of a poll" in said) == (2, True)
    answer = next(line for line in said.splitlines() if line.startswith("aoi "))
    found = json.loads(aoi(*shlex.split(answer)[1:])[1])
    assert found["sources"] == json.loads(aoi(command, "wide.csv", *options)[1])["sources"]


def test_a_long_table_may_hold_the_outcomes():
    frame = long_table("metric", {"up": 1 - FAILED, "load": TIMES})
    told = {"where": {"metric": ["up"]}, "outcome_column": "value"}
    assert answers(evaluation.audit, frame) == [told, {"time_column": "none"}]
    found = evaluation.audit(frame, **told, success="1")
    assert [source.loss for source in found.sources] == [FAILED[n::3].mean() for n in range(3)]


def test_the_fields_of_a_message_are_no_metrics_or_statistics_of_polls():
    fields = {
        "temp_avg": TIMES,
        "temp_max": TIMES + 1,
        "uptime": STAMPS - STAMPS[0],
        "interval_ms": 1000,
        "packets_total_sent": np.cumsum(TIMES).round(),
    }
    stamps = pd.DataFrame({"timestamp": STAMPS, "host": NAMES})
    for frame in (long_table("_field", fields), stamps.assign(**fields)):
        assert evaluation.audit(frame).aoi == evaluation.audit(stamps).aoi


@pytest.mark.parametrize(
    "columns",
    [
        {"status": np.where(FAILED, "raté", "bon"), "rtt_ms": np.where(FAILED, np.nan, TIMES)},
        {"status": ["bon"] * 59 + ["raté"]},
        {"status": np.where(FAILED, "", "bon")},
    ],
)
def test_no_answer_is_offered_that_delivers_nothing(columns):
    frame = pd.DataFrame({"timestamp": STAMPS, **columns})
    offered = answers(evaluation.audit, frame)
    assert {"outcome_column": "status", "success": ["bon"]} in offered
    assert all(evaluation.audit(frame, **answer).aoi > 0 for answer in offered)


def test_true_and_false_have_no_direction_under_an_unlisted_heading():
    frame = pd.DataFrame({"timestamp": STAMPS, "missed": FAILED})
    told = {"outcome_column": "missed", "success": ["False"]}
    assert told in answers(evaluation.audit, frame, outcome_column="missed")
    assert evaluation.audit(frame, **told).sources[0].loss == FAILED.mean()


def test_a_constant_host_yields_to_a_source_and_an_uptime_to_dates():
    columns = {"host": "pi", "topic": NAMES, "uptime (s)": 2 * (STAMPS - STAMPS[0])}
    found = evaluation.audit(pd.DataFrame({"timestamp": STAMPS, **columns}))
    assert ([s.name for s in found.sources], found.started) == (["a", "b", "c"], STAMPS[0])


@pytest.mark.parametrize("heading", ["QoS", "rangeLoS", "kWh", "value", "distance (m)"])
def test_a_reading_is_no_duration(heading):
    frame = pd.DataFrame({"timestamp": STAMPS, heading: TIMES})
    assert evaluation.audit(frame).aoi == evaluation.audit(frame[["timestamp"]]).aoi
    assert answers(aoi_env.fit_system, frame) == [{"time_column": heading}]


@pytest.mark.parametrize(
    "column",
    [
        {"peer": [f"192.168.100.{100 + n}" for n in range(60)]},
        {"range_m": TIMES},
        {"slot": np.arange(60) % 5},
        {"dt (ms)": 1000 * np.diff(STAMPS, prepend=STAMPS[0])},
        {"timeout (ms)": np.full(60, 300)},
    ],
)
def test_a_look_alike_is_no_duration(column):
    with pytest.raises(InputError, match=r"no duration.*aoi audit"):
        aoi_env.fit_system(pd.DataFrame({"timestamp": STAMPS, **column}))


def test_two_clocks_give_the_durations_by_their_headings():
    frame = pd.DataFrame({"sent_at": STAMPS, "received_at": STAMPS + TIMES / 1000})
    assert aoi_env.fit_system(frame).system.means == pytest.approx([TIMES.mean() / 1000], rel=1e-4)


def test_a_value_far_outside_is_named_by_its_line(caplog):
    times = TIMES.copy()
    aoi_env.fit_system(pd.DataFrame({"rtt": times}))
    assert "far outside" not in caplog.text
    times[7] = 65535
    aoi_env.fit_system(pd.DataFrame({"rtt": times}))
    assert "line 9 has 65535, far outside" in caplog.text


def test_where_selects_rows(aoi):
    kinds = ["read", "write", "read"] * 20
    frame = pd.DataFrame({"seq": range(60), "kind": kinds, "unit": [1, 1, 2] * 20, "rtt": TIMES})
    frame.to_csv("log.csv", index=False)
    out = aoi("fit", "log.csv", "--where", "kind=read", "--where", "unit=2", "--json")[1]
    (source,) = json.loads(out)["sources"]
    assert (source["mean"], source["loss"]) == (pytest.approx(TIMES[2::3].mean()), 0)
    system = aoi_env.fit_system(
        frame, where={"unit": [1, 2], "kind": "read"}, source_column="none"
    ).system
    assert (system.means[0], system.loss[0]) == (
        pytest.approx(TIMES[np.arange(60) % 3 != 1].mean()),
        0,
    )
    assert "'kind' holds 'read', 'write'" in aoi("fit", "log.csv", "--where", "kind=Read")[2]


def test_a_frame_gives_what_its_file_does():
    frame = pd.DataFrame(
        {"device": ["#1", "007"] * 30, "duration": pd.to_timedelta(TIMES, "ms"), "ok": TIMES < 35},
        pd.to_datetime(STAMPS, unit="s", utc=True),
    )
    fit = aoi_env.fit_system(frame)
    means = [own[own < 35].mean() / 1000 for own in (TIMES[::2], TIMES[1::2])]
    found = dict(zip(fit.system.names, fit.system.means, strict=True))
    assert found == pytest.approx({"#1": means[0], "007": means[1]})
    assert (fit.unit, fit.links["007"].has_clock) == ("s", True)


@pytest.mark.parametrize("seed", range(30))
def test_the_model_has_the_logs_loss_and_aoi_or_says_how_far_off_it_is(seed, caplog):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([12, 40, 300]))
    lost = rng.random(size) < rng.choice([0, 0.1])
    lost[: rng.integers(0, size - 1)] |= seed % 2 == 0
    lost[rng.integers(1, size) :] |= seed % 3 == 0
    lost[rng.integers(size)] = False
    times = np.where(lost, np.nan, rng.gamma(4, 5, size))
    fit = aoi_env.fit_system(pd.DataFrame({"timestamp": 1.9e9 + np.arange(size), "rtt_ms": times}))
    (source,), (link,) = fit.system.sources, fit.links.values()
    loss = source.loss + source.outage_share * (1 - source.loss)
    assert loss == pytest.approx(lost.mean(), rel=0.101, abs=0.002) or "loss for" in caplog.text
    is_near = link.log_aoi is None or abs(link.model_aoi / link.log_aoi - 1) <= 0.1
    assert is_near != ("AoI for" in caplog.text)


@pytest.mark.parametrize(
    ("heading", "first"),
    [
        ("PING 2001:db8::1(2001:db8::1) from 2001:db8::2 eth0: 56 data bytes", 1),
        ("PING 2001:db8::1 (2001:db8::1) from :: : 56 data bytes", 1),
        ("PING 2001:db8::1 (2001:db8::1) from 2001:db8::2: 56 data bytes", 0),
    ],
)
def test_pings_errors_are_losses_and_its_first_number_is_known(heading, first, tmp_path):
    lines = [f"64 bytes from 2001:db8::1: icmp_seq={first + n} ttl=9 time=5 ms" for n in range(4)]
    lines[2] = f"From 2001:db8::9 icmp_seq={first + 2} Packet too big: mtu=1280"
    (tmp_path / "ping.txt").write_text("\n".join([heading, *lines]))
    assert aoi_env.fit_system(tmp_path / "ping.txt").system.sources[0].service.trace.tolist() == [
        5,
        5,
        -1,
        5,
    ]


GAPS = 1000 * np.diff(STAMPS, prepend=STAMPS[0]).round(3)


@pytest.mark.parametrize(
    "column",
    [
        {"spacing_ms": GAPS},
        {"delta_ms": np.where(GAPS, GAPS, 700)},
        {"x": np.roll(GAPS, -1)},
        {"ping_interval_s": np.repeat([5, 10], 30)},
        {"service_port": np.resize([80, 443, 502], 60)},
        {"speed_m_s": TIMES},
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_gaps_and_settings_are_no_duration_in_either_order_of_the_rows(column, step):
    with pytest.raises(InputError, match="no duration"):
        aoi_env.fit_system(pd.DataFrame({"timestamp": STAMPS, **column})[::step])


@pytest.mark.parametrize(
    "columns",
    [
        {"timestamp": 1.9e9 + np.cumsum(TIMES + 0.05) / 1000, "elapsed_ms": TIMES},  # back to back
        {"timestamp": STAMPS, "time_ms": TIMES, "service_port": 502, "ping_no": range(60)},
        {"timestamp": STAMPS, "rtt_ms": TIMES, "sent": 64, "received": 60},
        {"target": "a", "source_host": "gateway", "rtt": TIMES},
        {"tx_time (s)": STAMPS - 1.9e9, "latency_ms": TIMES},
    ],
)
def test_the_times_are_found_beside_look_alikes(columns):
    assert aoi_env.fit_system(pd.DataFrame(columns)).system.means == pytest.approx([TIMES.mean()])


def test_the_time_since_the_row_before_is_asked_about():
    frame = pd.DataFrame({"timestamp": STAMPS, "elapsed_ms": GAPS})
    assert {"time_column": "none"} in answers(evaluation.audit, frame)


def test_shuffled_rows_keep_their_clock_and_their_gaps():
    frame = pd.DataFrame({"time": STAMPS, "fCnt": range(60), "airtime_ms": TIMES})
    fit = aoi_env.fit_system(frame.drop([5, 20, 41]).sample(frac=1, random_state=0))
    assert (fit.system.loss[0], fit.links["frame-1"].has_clock) == (pytest.approx(3 / 60), True)


def test_where_makes_no_losses_of_each_sources_other_rows(caplog):
    channels = np.resize([1, 1, 2, 1, 1], 60)
    frame = pd.DataFrame({"node": ["a", "b"] * 30, "seq": np.arange(60) // 2, "rtt": TIMES})
    fit = aoi_env.fit_system(frame.assign(channel=channels), where={"channel": np.array([1])})
    assert fit.system.loss.tolist() == [0, 0]
    assert "that --where leaves out" in caplog.text
    lossy = aoi_env.fit_system(frame.drop([4, 10, 20]), where={"node": "a"})
    assert lossy.system.loss == pytest.approx([0.1])


def test_many_clock_readings_among_the_times_are_named():
    with pytest.raises(InputError, match=r"line 2 has 1\.9e\+09, line 8 has"):
        aoi_env.fit_system(pd.DataFrame({"delay": np.where(np.arange(60) % 6, TIMES, STAMPS)}))


@pytest.mark.parametrize(
    "stub", ["Started: Tue Mar  4 09:00:00 2031\n", '[{"rtt":12', "\0" * 512, "timestamp,time_ms\n"]
)
def test_a_dead_or_aborted_file_blocks_no_other(stub, tmp_path):
    frame = pd.DataFrame({"timestamp": STAMPS, "node": "a", "time_ms": TIMES})
    dead = frame.assign(timestamp=STAMPS + 61, time_ms=np.nan)
    (tmp_path / "stub.txt").write_text(stub)
    (source,) = aoi_env.fit_system([frame, dead, tmp_path / "stub.txt"]).system.sources
    assert source.service.loss == 0.5


def test_frames_as_users_have_them():
    frame = pd.DataFrame({"timestamp": STAMPS, "rtt_ms": TIMES}).set_index("timestamp", drop=False)
    assert aoi_env.fit_system(frame).links["frame-1"].has_clock
    for files, where in ((frame, "rtt=1"), (TIMES, None), (3, None)):
        with pytest.raises(InputError, match="must be"):
            aoi_env.fit_system(files, where=where)


@pytest.mark.parametrize("index", [pd.date_range, pd.period_range])
def test_a_series_or_an_index_of_days_is_a_log_of_arrivals(index):
    days = index("2025-06-01", periods=30, freq="D")
    for log in (days, pd.Series(days), pd.Series(TIMES[:30], days), pd.DataFrame({"date": days})):
        assert evaluation.audit(log).aoi == 43_200
    assert aoi_env.fit_system(pd.Series(TIMES)).system.means == pytest.approx([TIMES.mean()])
