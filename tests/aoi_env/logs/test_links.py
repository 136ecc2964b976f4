"""`aoi fit` on logs with timeouts, bursts and clocks, generated here."""

import datetime
import itertools
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import assert_close, short_run

import aoi_env
import policies
from aoi_env import InputError, Measured, Source, System, fit_system
from aoi_env.logs.outages import chance_of_such_bursts

SPELLS = {
    "exponential": lambda rng, n: rng.exponential(1, n),
    "fixed": lambda rng, n: np.ones(n),
    "lognormal": lambda rng, n: rng.lognormal(-0.72, 1.2, n),
    "short or long": lambda rng, n: np.where(rng.random(n) < 0.9, 0.3, 7.3),
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(spells, gap=None, timeout=None, sources=1, count=30_000, outage=2000.0, seed=0):
    """Rows of (instant, source, duration, arrived). Sources take turns, `gap` or a poll apart."""
    rng, now, rows = np.random.default_rng(seed), 0.0, []
    lengths = [
        np.column_stack([rng.exponential(9, count), SPELLS[spells](rng, count)]).ravel() * outage
        for _ in range(sources)
    ]
    flips = np.cumsum(lengths, axis=1)
    for k, (service, luck) in enumerate(
        zip(rng.gamma(4, 5, count), rng.random(count), strict=True)
    ):
        arrived = np.searchsorted(flips[k % sources], now) % 2 == 0 and luck > 0.03
        rows.append((now, k % sources, service if arrived else timeout or 0.0, bool(arrived)))
        now += gap or rows[-1][2] or 20.0
    return rows


def own_aoi(rows, source=0):
    updates = [(at, at + took) for at, n, took, arrived in rows if arrived and n == source]
    pairs = itertools.pairwise(updates)
    area = sum(((end - at) ** 2 - (start - at) ** 2) / 2 for (at, start), (_, end) in pairs)
    return area / (updates[-1][1] - updates[0][1])


def write(rows, heading="timestamp", stamp=lambda ms: f"{1.7e9 + ms / 1000:.6f}"):
    lines = [f"{stamp(at)},d{n},{took},{'ok' if ok else 'lost'}" for at, n, took, ok in rows]
    Path("log.csv").write_text("\n".join([f"{heading},device,rtt_ms,status", *lines]))
    return "log.csv"


@pytest.mark.parametrize("spells", SPELLS)
def test_a_log_at_even_gaps_is_predicted(spells):
    rows = record(spells, gap=200)
    fit = fit_system(write(rows))
    (source,), link = fit.system.sources, fit.links["d0"]
    polled = System([source], idle_time=200 - source.service.mean)
    predicted = aoi_env.analyze_pattern(polled, [0, "idle"]).aoi
    assert predicted == pytest.approx(own_aoi(rows), rel=0.1)
    assert (link.log_aoi, link.model_aoi) == pytest.approx((own_aoi(rows), predicted), rel=0.01)
    if spells == "exponential":
        found = source.loss, source.outage_share, source.outage_time
        assert found == pytest.approx((0.03, 0.1, 2000), rel=0.25)


@pytest.mark.parametrize("spells", SPELLS)
@pytest.mark.parametrize("clock", [None, "none"])
def test_a_log_of_round_robin_with_timeouts_is_predicted(spells, clock, caplog):
    caplog.set_level("INFO")
    rows = record(spells, timeout=150, sources=3, count=60_000)
    fit = fit_system(write(rows), clock_column=clock)
    assert [source.timeout for source in fit.system.sources] == pytest.approx([150] * 3)
    # Rare long spells need more steps, to keep the run's noise to a quarter of the tolerance.
    steps = {"fixed": 2, "exponential": 8, "lognormal": 10, "short or long": 30}[spells] * 10**6
    predicted = [source.aoi.mean for source in short_run(fit.system, "rr", steps).sources]
    assert predicted == pytest.approx([own_aoi(rows, n) for n in range(3)], rel=0.1)
    assert ("back to back" in caplog.text) == (clock == "none")


def test_independent_losses_get_no_outages():
    rng = np.random.default_rng(0)
    columns = [np.where(rng.random(5000) < p, -1, 20) for p in np.geomspace(0.001, 0.9, 100)]
    np.savetxt("log.csv", np.transpose(columns), "%d", ",")
    fit = fit_system("log.csv", time_column=[str(k + 1) for k in range(100)])
    assert fit.system.features == {"loss"}


def test_the_chance_of_bursts_against_every_order():
    orders = [np.array(o, bool) for o in itertools.product([0, 1], repeat=12) if sum(o) == 5]
    chances = np.array([chance_of_such_bursts(order) for order in orders])
    assert chances.min() == pytest.approx(2 * 8 / math.comb(12, 5))
    assert all(np.mean(chances <= level) <= level for level in np.unique(chances))


def test_the_command_shows_both_and_independent_gives_the_plain_fit(aoi):
    rows = record("exponential", gap=200, timeout=150, count=5000)
    fitted, (_, text, _) = json.loads(aoi("fit", write(rows), "--json")[1]), aoi("fit", "log.csv")
    (source,) = fitted["sources"]
    assert source["loss"] == pytest.approx(np.mean([not row[3] for row in rows]))
    assert source["loss_while_up"] < source["loss"] / 2
    assert f"{source['log_aoi']:.1f}" in text.split("model AoI")[1]
    _, _, messages = aoi("fit", "log.csv", "--independent", "--out", "plain.json")
    assert "come in bursts" in messages
    assert "misses the log's own AoI" in messages
    trace = [took if arrived else -1 for _, _, took, arrived in rows]
    plain = System([Source(Measured.from_trace(trace), name="d0")], name="plain")
    assert aoi_env.load_system("plain.json") == plain
    assert aoi_env.load_system("plain.json").features == {"loss"}


def moment(form):
    start = datetime.datetime(2025, 3, 14, 23, 58)
    return lambda ms: (start + datetime.timedelta(milliseconds=ms)).strftime(form)


@pytest.mark.parametrize(
    ("heading", "stamp"),
    [
        ("ts", lambda ms: int(1.7e12 + ms)),
        ("when", lambda ms: int(1.7e18 + ms * 1e6)),
        ("time (s)", lambda ms: ms / 1000),
        ("t_ms", lambda ms: ms),
        ("clock (min)", lambda ms: ms / 60_000),
        ("millis", lambda ms: ms + 50_000),
        ("at", moment("%Y-%m-%dT%H:%M:%S.%fZ")),
        ("at", moment("%Y-%m-%d %H:%M:%S.%f+02:00")),
        ("date", moment("%d.%m.%Y %H:%M:%S")),
        ("date", moment("%m/%d/%Y %I:%M:%S %p")),
        ("time", moment("%H:%M:%S.%f")),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_clocks_as_they_are_written(heading, stamp, order):
    rows = record("fixed", gap=200, count=3000)
    (source,) = fit_system(write(rows[::order], heading, stamp)).system.sources
    assert np.diff(source.service.clock) == pytest.approx(200, rel=1e-4)
    assert source.service.trace.tolist() == [took if ok else -1 for _, _, took, ok in rows]


def test_a_clock_that_marks_the_ends_and_one_that_is_named():
    rows = record("fixed", timeout=150, count=3000)
    write([(at + took, n, took, ok) for at, n, took, ok in rows], "x", lambda ms: ms / 1000)
    with pytest.raises(InputError, match="clock_column='x'"):
        fit_system("log.csv")
    (source,) = fit_system("log.csv", clock_column="x", clock_unit="s").system.sources
    assert source.service.clock[:-1] == pytest.approx([row[0] for row in rows], abs=1e-6)
    for column, message in (("rtt_ms", "another column"), ("device", "fits no known format")):
        with pytest.raises(InputError, match=message):
            fit_system("log.csv", time_column="rtt_ms", clock_column=column)
    write(rows, "x", lambda ms: ms * 7919 % 100_000)
    with pytest.raises(InputError, match="falls back"):
        fit_system("log.csv", clock_column="x", clock_unit="ms")


def test_stamped_ping():
    rows = record("exponential", gap=1000, count=3000, outage=10_000)
    lines = [
        f"[{1.7e9 + (at + took) / 1000:.6f}] 64 bytes from h: icmp_seq={k} ttl=9 time={took:.3f} ms"
        for k, (at, _, took, arrived) in enumerate(rows, 1)
        if arrived
    ]
    Path("ping.txt").write_text("\n".join(["PING h (192.0.2.1) 56(84) bytes of data.", *lines]))
    link = fit_system("ping.txt").links["h"]
    assert link.spacing == pytest.approx(1000)
    assert (link.log_aoi, link.model_aoi) == pytest.approx([own_aoi(rows)] * 2, rel=0.02)


def test_a_replay_follows_time_and_failures_last_as_they_did():
    rows = record("fixed", timeout=150, count=20_000)
    aoi_env.save_system(fit_system(write(rows)).system, "s.toml")
    replayed = short_run("s.toml:replay=true", "rr", 200_000)
    assert replayed.aoi.mean == pytest.approx(own_aoi(rows), rel=0.02)
    assert replayed.sampling_rate.mean == pytest.approx(len(rows) / rows[-1][0], rel=0.02)


@pytest.mark.parametrize("idle_slots", [0, 1, 4])
def test_polling_an_outage_more_often_does_not_end_it_sooner(idle_slots):
    trace = np.tile([1.0] * 80 + [-1.0] * 20, 3)
    system = System([Source(Measured.from_trace(trace, True, np.arange(300)))], idle_time=1)
    aoi = short_run(system, policies.CyclicPolicy(system, [0] + ["idle"] * idle_slots), 60_000).aoi
    gap = 1 + idle_slots
    assert aoi.mean == pytest.approx(1 + ((80 - gap) * gap + (20 + gap) ** 2) / 200, rel=1e-3)


def test_a_replays_interval_allows_for_where_it_starts():
    trace = Measured(np.repeat([1.0, 9.0], 50), replay=True)
    system = System([Source(trace), Source(trace)])
    runs = [short_run(system, "rr", 20_000, seed).aoi for seed in range(30)]
    overall = np.mean([run.mean for run in runs])
    assert np.std([run.mean for run in runs]) > 0.01 * overall
    assert sum(run.low < overall < run.high for run in runs) >= 26


def test_a_table_of_sources_keeps_its_keys():
    Path("s.csv").write_text("mean,timeout,outage_share,outage_time,idle_time\n2,8,10%,50,3\n")
    loaded = aoi_env.load_system("s.csv")
    assert_close(replace(fit_system("s.csv").system, name="s").to_dict(), loaded.to_dict())
    assert loaded.idle_time == 3


def test_a_replay_keeps_the_share_of_isolated_losses():
    rows = record("fixed", timeout=1000, sources=3, outage=1e9)
    system = fit_system(write(rows)).system
    logged = np.mean([own_aoi(rows, n) for n in range(3)])
    assert short_run(system.replaying(), "rr").aoi.mean == pytest.approx(logged, rel=0.03)
    replayed, drawn = (short_run(s, "uniform").aoi.mean for s in (system.replaying(), system))
    assert replayed == pytest.approx(drawn, rel=0.05)


@pytest.mark.parametrize(("gap", "at_the_end"), [(None, False), (None, True), (2000, False)])
def test_the_clock_gives_a_timeout_that_the_log_does_not(gap, at_the_end):
    rows = record("fixed", gap, timeout=1000, sources=3, count=3000)
    write([(at + took * at_the_end, n, took if ok else "timeout", ok) for at, n, took, ok in rows])
    timeouts = [source.timeout for source in fit_system("log.csv").system.sources]
    assert timeouts == ([None] * 3 if gap else pytest.approx([1000] * 3, rel=0.01))


@pytest.mark.parametrize("counter", ["rx_bytes", "update_id"])
def test_a_counter_is_no_clock_and_uptime_no_unix_time(counter):
    lines = [f"{1_200_000_000 + 200 * k},{2_000_000_000 + 64 * k},20" for k in range(100)]
    Path("log.csv").write_text("\n".join([f"millis,{counter},rtt_ms", *lines]))
    assert fit_system("log.csv").links["log"].spacing == pytest.approx(200)


def test_polls_that_share_a_tick_are_spread_over_it():
    rows = record("fixed", gap=200, count=3000)
    link = fit_system(write(rows, "at", moment("%Y-%m-%d %H:%M"))).links["d0"]
    assert link.log_aoi == pytest.approx(own_aoi(rows), rel=1e-3)


def test_a_pause_between_files_counts_in_the_logs_aoi_and_not_in_the_link():
    rows = record("fixed", gap=200, count=3000)
    whole = fit_system(write(rows)).system.sources[0]
    later = [(at + 3.6e6, *rest) for at, *rest in rows[1500:]]
    Path(write(later)).rename("later.csv")
    fit = fit_system([write(rows[:1500]), "later.csv"])
    assert fit.links["d0"].log_aoi == pytest.approx(own_aoi(rows[:1500] + later), rel=1e-3)
    assert fit.system.sources[0].service.clock == pytest.approx(whole.service.clock, abs=0.01)
    assert fit.system.sources[0].outage_time == pytest.approx(whole.outage_time, rel=1e-3)
