"""A column is the times only on evidence, and the fit is checked against its file."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aoi_env
from aoi_env import InputError

SAMPLES = Path(__file__).parents[1] / "samples" / "guesses"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
RNG = np.random.default_rng(0)
STAMPS = 1.9e9 + np.cumsum(RNG.uniform(0.5, 1.5, 60)).round(3)
TIMES = RNG.gamma(4, 5, 60).round(2)


@pytest.mark.parametrize("case", EXPECTED)
def test_each_sample_gives_its_expected_result(aoi, case):
    expected = EXPECTED[case]
    files = [SAMPLES / name for name in expected.get("files", [case])]
    status, out, said = aoi("fit", *files, "--json")
    if status:
        cause = said.partition("error:")[2].replace(str(files[0]), "").lower()
        assert any(word in cause for word in expected["refused"])
        assert "aoi audit" not in cause or aoi("audit", *files)[0] == 0
        assert "--" not in cause
        return
    sources = json.loads(out)["sources"]
    found = sorted((source["mean"], source["loss"]) for source in sources)
    np.testing.assert_allclose(found, expected["sources"], rtol=1e-4, atol=1e-6)
    assert not expected.get("has_clock") or all(source["has_clock"] for source in sources)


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


def test_the_difference_of_two_clocks_is_evidence_and_shows_their_unit(caplog):
    start = STAMPS - 1.9e9
    columns = {
        "created_at": start,
        "received_at": start + TIMES / 1000,
        "x": TIMES,
        "y": TIMES[::-1],
    }
    fit = aoi_env.fit_system(pd.DataFrame(columns), input_unit="ms")
    assert fit.system.means[0] == pytest.approx(TIMES.mean())
    assert fit.links["frame-1"].spacing == pytest.approx(1000, rel=0.1)
    assert "--clock-unit" not in caplog.text


def test_two_clocks_are_advised_only_where_they_work(aoi):
    pd.DataFrame({"sent_at": STAMPS, "received_at": STAMPS + TIMES / 1000}).to_csv("log.csv")
    options = re.search(r"--start-column \d --end-column \d", aoi("fit", "log.csv")[2])[0]
    out = aoi("fit", "log.csv", "--json", *options.split())[1]
    assert json.loads(out)["sources"][0]["mean"] == pytest.approx(TIMES.mean() / 1000, rel=1e-4)


def test_the_only_column_that_could_be_is_taken_with_a_word(caplog):
    frame = pd.DataFrame({"timestamp": STAMPS, "node": ["a", "b"] * 30, "value": TIMES})
    assert aoi_env.fit_system(frame).system.means[0] == pytest.approx(TIMES[::2].mean())
    assert "no other column could" in caplog.text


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
    system = aoi_env.fit_system(frame, where={"unit": [1, 2], "kind": "read"}).system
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
        {"timestamp": 1.9e9 + np.cumsum(TIMES + 0.05) / 1000, "value": TIMES},  # back to back
        {"timestamp": STAMPS, "time_ms": TIMES, "service_port": 502, "ping_no": range(60)},
        {"timestamp": STAMPS, "rtt_ms": TIMES, "sent": 64, "received": 60},
        {"timestamp": 1.9e9 + np.cumsum(TIMES + 0.05) / 1000, "dt_ms": TIMES},
        {"timestamp": 1.9e9 + np.arange(60) * TIMES.mean(), "dt_ms": TIMES},  # s, and not ms
        {
            "timestamp": 1.9e9 + np.arange(60) // 10,
            "time_ms": np.sort(TIMES.reshape(6, 10)).ravel(),
        },
        {"node": "a", "send_time_ms": TIMES},
        {"target": "a", "source_host": "gateway", "rtt": TIMES},
        {"tx_time": STAMPS - 1.9e9, "latency_ms": TIMES},
    ],
)
def test_the_times_are_found_beside_look_alikes(columns):
    assert aoi_env.fit_system(pd.DataFrame(columns)).system.means == pytest.approx([TIMES.mean()])


def test_a_source_may_have_the_name_of_a_quantity():
    frame = pd.DataFrame({"Node L": TIMES, "Node M": 2 * TIMES, "long range": 3 * TIMES})
    means = sorted(aoi_env.fit_system(frame).system.means)
    assert means == pytest.approx(TIMES.mean() * np.arange(1, 4))


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        ({"response_ms": TIMES, "retry_delay_ms": 100}, "as constant as a setting"),
        ({"elapsed_ms": GAPS}, "adds up to the log's span"),
        ({"rtt_ms": TIMES, "pdr": TIMES / 100}, "each row is taken for one packet"),
        ({"rtt_ms": TIMES, "status": "busy"}, "may tell of losses"),
        ({"rtt_ms": np.where(np.arange(60) % 3, TIMES, -1), "slave": [1, 2, 3] * 20}, "unequally"),
    ],
)
def test_a_doubtful_reading_comes_with_a_word(columns, doubt, caplog):
    aoi_env.fit_system(pd.DataFrame({"timestamp": STAMPS, "rtt_ms": TIMES}))
    assert doubt not in caplog.text
    aoi_env.fit_system(pd.DataFrame({"timestamp": STAMPS, **columns}))
    assert doubt in caplog.text


def test_shuffled_rows_keep_their_clock_and_their_gaps():
    frame = pd.DataFrame({"time": STAMPS - 1.9e9, "fCnt": range(60), "airtime_ms": TIMES})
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
    frame = pd.DataFrame({"timestamp": STAMPS, "rtt": TIMES}).set_index("timestamp", drop=False)
    assert aoi_env.fit_system(frame).links["frame-1"].has_clock
    for files, where in ((frame, "rtt=1"), (TIMES, None), (3, None)):
        with pytest.raises(InputError, match="must be"):
            aoi_env.fit_system(files, where=where)
