import json
from pathlib import Path

import numpy as np
import pytest

import aoi_env


@pytest.fixture
def traces(tmp_path):
    """Fit a text, and give each source's attempts, with −1 for a loss."""

    def fit(text, **options):
        (tmp_path / "t.csv").write_text(text)
        system = aoi_env.fit_system(tmp_path / "t.csv", **options).system
        return {source.name: source.service.trace.tolist() for source in system.sources}

    return fit


LINUX = """PING gw.example (192.0.2.7) 56(84) bytes of data.
[1735689600.1] no answer yet for icmp_seq=1
[1735689601.1] 64 bytes from gw.example (192.0.2.7): icmp_seq=3 ttl=61 time=3.5 ms
[1735689601.2] 64 bytes from gw.example (192.0.2.7): icmp_seq=2 ttl=61 time=1200 ms
[1735689601.3] 64 bytes from gw.example (192.0.2.7): icmp_seq=3 ttl=61 time=9 ms (DUP!)
[1735689602.1] From 192.0.2.1 icmp_seq=4 Destination Host Unreachable

--- gw.example ping statistics ---
5 packets transmitted, 2 received, +1 duplicates, 60% packet loss, time 4005ms
rtt min/avg/max/mdev = 3.5/404.1/1200/562.7 ms
"""
MACOS = """PING 192.0.2.7 (192.0.2.7): 56 data bytes
Request timeout for icmp_seq 0
64 bytes from 192.0.2.7: icmp_seq=1 ttl=64 time=2.25 ms
64 bytes from 192.0.2.7: icmp_seq=2 ttl=64 time=4.5 ms

--- 192.0.2.7 ping statistics ---
3 packets transmitted, 2 packets received, 33.3% packet loss
"""
WINDOWS = """
Pinging gw [192.0.2.7] with 32 bytes of data:
Reply from 192.0.2.7: bytes=32 time=14ms TTL=57
Request timed out.
Reply from 192.0.2.1: Destination host unreachable.
Reply from 192.0.2.7: bytes=32 time<1ms TTL=57

Ping statistics for 192.0.2.7:
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
Approximate round trip times in milli-seconds:
    Minimum = 0ms, Maximum = 14ms, Average = 7ms
"""
CUT = "".join(f"64 bytes from ::1: icmp_seq={n} ttl=64 time=1 ms\n" for n in (65534, 65535, 1))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (LINUX, {"gw.example": [-1, 1200, 3.5, -1, -1]}),
        (MACOS, {"192.0.2.7": [-1, 2.25, 4.5]}),
        (WINDOWS, {"gw": [14, -1, -1, 0.5]}),
        (CUT, {"::1": [1, 1, -1, 1]}),
        (MACOS + WINDOWS + MACOS, {"192.0.2.7": [-1, 2.25, 4.5] * 2, "gw": [14, -1, -1, 0.5]}),
    ],
)
def test_ping_output(traces, text, expected):
    assert traces(text) == expected


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("rtt\n12,5\n7,25\n", {}, {"t": [12.5, 7.25]}),
        ("rtt\n4\n(1)\n5\n1.0-\n6\n", {}, {"t": [4, -1, 5, -1, 6]}),
        (
            "a (ms),b [s]\n10,2\n12,3\n",
            {"time_column": ["a", "b"]},
            {"a": [10, 12], "b": [2000, 3000]},
        ),
        (
            "Versuch,a,b\n1,9,4\n2,7,5\n3,8,3\n",
            {"time_column": ["a", "b"]},
            {"a": [9, 7, 8], "b": [4, 5, 3]},
        ),
        ("n,rtt\n1,1\n2,2\n3,3\nMin,1\nAverage,2\nStd. dev,1\nMax,3\n", {}, {"t": [1, 2, 3]}),
        ("seq,node,rtt\n1,a,2\n2,a,4\n,Mittelwert,3\n", {}, {"a": [2, 4]}),
        (",0\n0,12.5\n1,13\n", {"time_column": "0"}, {"t": [12.5, 13]}),
        (",0,1\n0,12.5,4\n1,13,3\n", {"time_column": ["0", "1"]}, {"0": [12.5, 13], "1": [4, 3]}),
        ('"","x"\n"1",12.5\n"2",13\n', {"time_column": "x"}, {"t": [12.5, 13]}),
        ("device,airtime\n1.1,5\n1.2,6\n", {}, {"1.1": [5], "1.2": [6]}),
        ("n,rtt（ms）,ok\n1,9,no\n2,4,yes\nTotal,13,\n", {"unit": "s"}, {"t": [-1, 0.004]}),
        ("device,rtt\nmin,1\nmax,2\n", {}, {"min": [1], "max": [2]}),
        ("node,rtt,success\na,5000,FALSE\na,20,TRUE\n", {}, {"a": [-1, 20]}),
        ("rtt,lost\n5000,1\n20,0\n", {}, {"t": [-1, 20]}),
        ("rtt,Status\n5000,Timeout\n20,OK\n", {}, {"t": [-1, 20]}),
        ("rtt,status\n5000,1\n20,0\n", {"success": 0}, {"t": [-1, 20]}),
        ("rtt,lost\n5000,1\n20,0\n", {"outcome_column": "none"}, {"t": [5000, 20]}),
        (
            "rtt,heard\n5000,no\n20,yes\n",
            {"outcome_column": "heard", "success": "yes"},
            {"t": [-1, 20]},
        ),
        ("1,234\n2,500\n", {"decimal": "comma"}, {"t": [1.234, 2.5]}),
        ("1,234\n2,500\n", {"decimal": "point"}, {"t": [1234, 2500]}),
        ("1,234\n2,500\n", {"delimiter": "comma", "time_column": "2"}, {"t": [234, 500]}),
        ("timeout\n3\nNaN\n1 s\n", {"input_unit": "ms", "unit": "ms"}, {"t": [-1, 3, -1, 1000]}),
        ("seq,rtt_ms\n1,500\n2,\n3,250\nMean,375\n", {"unit": "s"}, {"t": [0.5, -1, 0.25]}),
        ("seq,rtt\n1,5\n2,\n3,2\n", {"missing": "skip"}, {"t": [5, 2]}),
        ("n,a,b\n1,4,5\n2,,6\n3,7,\n", {"time_column": [2, 3]}, {"a": [4, -1, 7], "b": [5, 6]}),
        ("1,2\n0.5,0.25\n", {"header": True, "time_column": [1, 2]}, {"1": [0.5], "2": [0.25]}),
        ("Node ID;ToA\n10;1,5\n9;2\n10;3\n", {}, {"9": [2], "10": [1.5, 3]}),
        ("a,1.5\nb,2\na,3\n", {"source_column": 1, "time_column": 2}, {"a": [1.5, 3], "b": [2]}),
        ("device,rtt\na,1\nb,2\n", {"source_column": "none"}, {"t": [1, 2]}),
        ("device,rtt\na,1\ndevice,rtt\nb,-1\n,7\n", {}, {"a": [1]}),
    ],
)
def test_tables_of_times(traces, text, options, expected):
    assert traces(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234\n", "ambiguous.*--decimal comma.*--decimal point.*--delimiter comma"),
        ("1,5\n2,7\n", "ambiguous"),
        ("node,delay,airtime\na,1,2\n", "time_column='delay'.*\n.*time_column='airtime'"),
        ("rssi,snr,foo\n-80,7,1\n", "--time-column"),
        ("src,host,rtt\na,b,1\na,c,2\nd,c,2\n", "It may be 'src' or 'host'"),
        ("wer,rtt\na,1\nb,2\na,3\n", "source_column='wer'"),
        ("rtt\n1\n" + "fast\n" * 5, r"line 3, column 1 \(rtt\): 'fast' is not a time"),
        ("rtt,received\n5,yes\n6,\n", "'received' holds ''"),
        ("rtt\n-1\n0\n", "no time was delivered"),
    ],
)
def test_what_is_not_plain_is_asked(traces, text, message):
    with pytest.raises(aoi_env.InputError, match=message):
        traces(text)


def test_a_long_table_is_read_whole_across_its_chunks(traces):
    times = np.random.default_rng(0).uniform(1, 2, (25_000, 2)).round(4)
    rows = [
        f"{a},{'' if 9_000 <= k < 21_000 or k > 22_000 else b}" for k, (a, b) in enumerate(times)
    ]
    times[9_000:21_000, 1] = -1
    found = traces("a,b\n" + "\n".join(rows), time_column=["a", "b"])
    assert found == {"a": times[:, 0].tolist(), "b": times[:22_001, 1].tolist()}


def test_the_command_tells_its_choices_and_every_row_that_it_did_not_use(aoi):
    Path("a.csv").write_text("# run 1\nseq,rtt\n1,4\n2,-1\n3,oops\n4,-0.5\n5,8\n")
    Path("b.txt").write_text("1\n3\n")
    command = "fit", "a.csv", "b.txt", "--weights", "b=3", "--poll-time", 0.5, "--out", "s.toml"
    _, out, messages = aoi(*command)
    assert out.splitlines()[2].split()[:7] == ["0", "a", "2", "6.00000", "0.1111", "50.00%", "0.25"]
    for told in ("times from 'rtt'", "comment): line 1", "less): lines 4, 6", "time): line 5"):
        assert told in messages
    before = Path("s.toml").read_text()
    assert aoi_env.load_system("s.toml").poll_time == 0.5
    status, _, messages = aoi("fit", "b.txt", "--out", "s.toml")
    assert (status, "--force" in messages, Path("s.toml").read_text()) == (2, True, before)
    listed = json.loads(aoi("fit", "a.csv", "--out", "s.toml", "--force", "--json")[1])["rows"]
    assert sorted(line for row in listed for line in row["lines"]) == [1, 4, 5, 6]
    assert len(aoi_env.load_system("s.toml")) == 1


def test_correlation_is_warned_of_and_replay_shows_its_cost(aoi):
    slow_and_fast = np.tile(np.repeat([1.0, 9.0], 50), 10)
    np.savetxt("a.csv", slow_and_fast)
    np.savetxt("shuffled.csv", np.random.default_rng(0).permutation(slow_and_fast))
    assert "correlated" not in aoi("fit", "shuffled.csv")[2]
    assert "'a' (0.96)" in aoi("fit", "a.csv", "--out", "s.toml")[2]
    # For one source, AoI is the mean of S·S' + S'²/2 over the mean of S, for successive S and S'.
    replayed = np.mean(slow_and_fast * np.roll(slow_and_fast, 1) + slow_and_fast**2 / 2) / 5
    compare = "compare", "s.toml", "-p", "rr"
    found = json.loads(aoi(*compare, "--replay", "--json")[1])["results"][0]["aoi"]
    assert (found["mean"], found["exact"]) == pytest.approx((replayed, 5 + 41 / 10), rel=1e-9)
    assert f"round-robin {replayed / 9.1 - 1:+.1%}" in aoi(*compare, "--replay")[1]
    drawn = json.loads(aoi(*compare, "--json")[1])["results"][0]["aoi"]
    assert drawn["mean"] == pytest.approx(9.1, rel=0.01)


@pytest.mark.parametrize("loss", [0.25, 0.0, 0.6])
def test_replay_keeps_the_order_and_the_recorded_losses_unless_loss_is_edited(loss):
    service = aoi_env.Measured.from_trace([1, 2, -1, 6], replay=True)
    env = aoi_env.PollingEnv(aoi_env.System([aoi_env.Source(service, loss=loss)]))
    env.reset(seed=0)
    infos = [env.step(0)[4] for _ in range(3000)]
    times = [info["duration"] for info in infos]
    order = [1, 2, 3, 6] if loss == 0.25 else [1, 2, 6]
    assert times[times.index(1) :][:120] == (order * 40)[:120]
    assert np.mean([not info["delivered"] for info in infos]) == pytest.approx(loss, abs=0.03)
    assert loss != 0.25 or all(info["delivered"] == (info["duration"] != 3) for info in infos)
