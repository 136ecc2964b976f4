"""`aoi audit`, against a plain integration of the sawtooth, and the dead in `aoi advise`."""

import csv
import json
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live_trial import WEIGHTS, Bus

import aoi_env
import evaluation
import policies
from aoi_env import InputError
from evaluation.field import advise as living
from evaluation.field import audit_page, audit_text
from evaluation.field.advise import advise

EPOCH = 1_900_000_000
NEVER = np.inf
HEADER = "timestamp", "device", "duration (ms)", "status"


def polls(seed, count=400, pause=0.0):
    """Rows of start, name, duration and success, in seconds. `c` is dropped halfway."""
    rng, now, rows = np.random.default_rng(seed), 0.0, []
    for k in range(count):
        name, ok = rng.choice(list("abc" if k < count / 2 else "ab")), rng.random() > 0.15
        took = round(rng.gamma(2, 0.02) + 0.001 if ok else 0.2, 4)
        rows.append((now, str(name), took, ok))
        now = round(now + took + rng.exponential(pause), 4)
    return rows


def written(rows, path, at_ends=False):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [HEADER]
            + [
                (
                    f"{EPOCH + start + took * at_ends:.4f}",
                    name,
                    f"{1000 * took:.1f}",
                    "ok" if ok else "timeout",
                )
                for start, name, took, ok in rows
            ]
        )
    return path


def ages_on_a_grid(rows, name, since=0.0, until=None):
    """In ms, at 200,000 instants."""
    end = until or max(start + took for start, _, took, _ in rows)
    instants = since + (np.arange(200_000) + 0.5) / 200_000 * (end - since)
    born = np.full(len(instants), np.nan)
    for start, _, took, _ in sorted(row for row in rows if row[1] == name and row[3]):
        born[np.searchsorted(instants, start + took) :] = start
    return 1000 * (instants - born)[~np.isnan(born)]


def assert_agrees(found, rows, **window):
    for source in found.sources:
        ages = ages_on_a_grid(rows, source.name, **window)
        assert (source.aoi, source.worst) == pytest.approx((ages.mean(), ages.max()), rel=1e-3)
        for level, age in source.quantiles.items():
            assert age == pytest.approx(np.quantile(ages, level), rel=3e-3)
        assert source.late == pytest.approx(np.mean(ages > 250), abs=1e-3)


@pytest.mark.parametrize(
    "shape", ["plain", "idle", "shuffled", "one row late", "ends", "two files"]
)
def test_it_agrees_with_a_plain_integration(shape, tmp_path):
    rows = polls(len(shape), pause=0.2 * (shape == "idle"))
    order = {
        "shuffled": [rows[k] for k in np.random.default_rng(0).permutation(len(rows))],
        "one row late": [*rows[:20], *rows[21:300], rows[20], *rows[300:]],
    }.get(shape, rows)
    files = [written(order, tmp_path / "log.csv", shape == "ends")]
    if shape == "two files":
        files = [written(rows[250:], tmp_path / "1.csv"), written(rows[:250], tmp_path / "2.csv")]
    found = evaluation.audit(files, weights={"a": 2}, deadline="0.25s")
    assert_agrees(found, rows)
    assert found.aoi == pytest.approx(np.average([s.aoi for s in found.sources], weights=[2, 1, 1]))
    assert [source.dead for source in found.sources] == [False, False, True]
    length = rows[-1][0] + rows[-1][2]
    assert found.idle == pytest.approx(1 - sum(row[2] for row in rows) / length, abs=1e-4)
    own = [row for row in rows if row[1] == "a"]
    shares = [sum(row[2] for row in own if row[3] == ok) / length for ok in (True, False)]
    first = found.sources[0]
    assert [first.reply_share, first.failure_share] == pytest.approx(shares, rel=1e-4)
    assert first.loss == pytest.approx(np.mean([not row[3] for row in own]))
    links = aoi_env.fit_system(files).links
    assert [link.log_aoi for link in links.values()] == pytest.approx(
        [s.aoi for s in found.sources]
    )


@pytest.mark.parametrize(
    ("since", "until"),
    [("5s", "20000ms"), (5, 20), (EPOCH + 5, EPOCH + 20), ("2030-03-17 17:46:45", "17:47:00")],
)
def test_a_window_keeps_the_ages_from_before_it(since, until, tmp_path):
    rows = polls(0)
    path = written(rows, tmp_path / "log.csv")
    found = evaluation.audit(path, since=since, until=until, deadline=250)
    assert_agrees(found, rows, since=5, until=20)
    assert np.nanmean(found.timeline[0]) == pytest.approx(found.sources[0].aoi)


def test_a_log_of_arrivals_and_one_of_two_clocks():
    stamps = pd.to_datetime([EPOCH + t for t in (0, 1, 2, 4, 9, 10)], unit="s")
    frame = pd.DataFrame({"received_at": stamps, "sensor": list("abaaab"), "temperature": 21.5})
    found = evaluation.audit(frame)
    assert [s.aoi for s in found.sources] == pytest.approx([(4 + 4 + 25 + 1) / 20, 4.5])
    assert (found.unit, found.idle, found.sources[0].loss) == ("s", None, None)
    frame["created_at"] = stamps - pd.Timedelta(250, "ms")
    assert evaluation.audit(frame).aoi == pytest.approx(found.aoi + 0.25)


def test_a_schedulers_log_needs_no_options(aoi, tmp_path):
    bus = Bus()
    sources = WEIGHTS | {"d3": {"deadline": 0.5, "max_late": 0.5}}
    scheduler = policies.Scheduler(sources, timeout=0.3, clock=bus.clock, log=tmp_path / "log.csv")
    bus.run(scheduler, 5)
    since = bus.now
    ages, _ = bus.run(scheduler, 40)
    status, out, said = aoi("audit", "log.csv", "--since", since, "--json")
    found = json.loads(out)
    assert (status, "warning" in said) == (0, False)
    assert [source["aoi"] for source in found["sources"]] == pytest.approx([*ages.values()], 1e-4)
    assert found["aoi"] == pytest.approx(
        np.average([*ages.values()], weights=[*WEIGHTS.values()]), 1e-4
    )
    assert [source["deadline"] for source in found["sources"]][2:5] == [None, 0.5, None]
    system = aoi_env.fit_system("log.csv").system
    assert (system.weights[0], system.sources[3].deadline) == (pytest.approx(8 / 21), 0.5)


def test_logs_that_went_through_a_spreadsheet():
    path = Path(__file__).parents[2] / "stored" / "format-1" / "live" / "polls.csv"
    frame = pd.read_csv(path).iloc[:, ::-1].rename(columns=str.title).assign(note="seen")
    assert evaluation.audit(frame).aoi == pytest.approx(evaluation.audit(path).aoi)
    days = pd.DataFrame({"received at": (47921 + np.arange(0, 70, 7) / 86400).round(10)})
    assert evaluation.audit(days).aoi == pytest.approx(3.5, abs=1e-4)


def test_a_stamp_of_1970_is_asked_about():
    frame = pd.DataFrame({"timestamp": [EPOCH + n if n != 3 else 0 for n in range(9)]})
    with pytest.raises(InputError, match="after 4 rows"):
        evaluation.audit(frame)
    assert evaluation.audit(frame, clock_steps="join").aoi == pytest.approx(0.5)


def test_a_devices_own_stamps_count(tmp_path):
    now = [0.0]
    scheduler = policies.Scheduler(["=a"], clock=lambda: now[0], log=tmp_path / "log.csv")
    for _ in range(20):
        name = scheduler.choose()
        now[0] += 1
        scheduler.report(name, True, sampled_at=now[0] - 4)
    (source,) = evaluation.audit(tmp_path / "log.csv").sources
    assert (source.name, source.aoi) == ("=a", pytest.approx(4.5))


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, text):
        self.texts.append(text)


def test_the_report_names_the_dead_and_keeps_names_as_text(aoi):
    names = {"a": "<script>alert(1)</script>", "b": "$\\frac{$ & \x1b[2J", "c": "泵"}
    rows = [(start, names[name], *rest) for start, name, *rest in polls(1)]
    written([*rows, (rows[-1][0] + 1, "mute", 0.2, False)], "new.csv")
    written([(2 * start, name, *rest) for start, name, *rest in rows], "old.csv")
    options = "--against", "old.csv", "--html", "page.html", "--plot", "ages.svg"
    status, out, said = aoi("audit", "new.csv", *options)
    text = " ".join(out.split())
    assert (status, "\x1b" in out, "'mute' never delivered" in said) == (0, False, True)
    assert re.match(r"2 of 4 sources are dead: mute, 泵\. .* live in both .* lower .* idle", text)
    page = Path("page.html").read_text(encoding="utf-8")
    found = Tags(page)
    assert names["a"] in found.texts
    assert "script" not in found.tags
    assert not re.search(r"(src|href)=\"(?!data:)", page)
    assert Path("ages.svg").stat().st_size


def test_a_replay_says_that_the_poller_was_mostly_idle(aoi):
    for pause, is_said in ((0.25, True), (0.0, False)):
        aoi("fit", written(polls(0, pause=pause), "log.csv"), "--out", "s.toml", "--force")
        said = aoi("compare", "s.toml", "--replay", "-p", "rr", "--steps", 1000)[2]
        assert bool(re.search(r"idle for [78]\d% of the time", said)) == is_said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": "1h"}, "no time to audit"),
        ({"since": "soon"}, "must be a time"),
        ({"weights": {"d": 1}}, "unknown source in weights"),
        ({"weights": [0, 0, 0]}, "weight 0"),
        ({"deadline": -1}, "greater than 0"),
        ({"time_colum": "x"}, "Did you mean 'time_column'"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evaluation.audit(written(polls(0), tmp_path / "log.csv"), **options)


def test_a_short_run_of_the_modbus_example(tmp_path):
    example = Path(__file__).parents[3] / "examples" / "modbus_poller.py"
    out = subprocess.check_output([sys.executable, example, "4", tmp_path], text=True)
    assert out.count("predicted") == 2
    assert "weighted AoI is" in " ".join(out.split())
    for log in ("in-turn.csv", "scheduled.csv"):
        assert len(evaluation.audit(tmp_path / log).sources) == 10
    assert (tmp_path / "audit.html").exists()


def moved(rows, by):
    return [(start + by, *rest) for start, *rest in rows]


@pytest.mark.parametrize("parts", [lambda r: r[250:] + r[:250], lambda r: r[::2] + r[1::2]])
def test_logs_that_were_joined_out_of_order_keep_their_stamps(parts, tmp_path):
    rows = polls(1)
    path = written(parts(rows), tmp_path / "log.csv")
    assert_agrees(evaluation.audit(path, deadline=250, clock_steps="keep"), rows)


@pytest.mark.parametrize(("origin", "fall"), [(5000 - EPOCH, 4000), (0, 3600)])
def test_a_clock_that_was_set_back_is_joined_up_for_all_sources(origin, fall, tmp_path):
    rows = polls(2)
    shifted = moved(rows[:300], origin) + moved(rows[300:], origin - fall)  # `c` is gone by then
    path = written(shifted, tmp_path / "log.csv")
    with pytest.raises(InputError, match="falls back"):
        evaluation.audit(path, clock_unit="s")
    found = evaluation.audit(path, clock_unit="s", clock_steps="join")
    for source in found.sources:
        assert source.aoi == pytest.approx(ages_on_a_grid(rows, source.name).mean(), rel=0.02)
    assert ([s.name for s in found.sources if s.dead], found.idle < 0.01) == (["c"], True)


@pytest.mark.parametrize(("runs", "rows"), [(3, 20), (40, 20), (100, 6), (30, 4)])
def test_short_runs_that_each_begin_at_0_follow_each_other(runs, rows):
    stamps = np.tile(np.arange(rows) / 10, runs)
    frame = pd.DataFrame({"clock (s)": stamps, "node": np.resize(["a", "b"], len(stamps))})
    found = evaluation.audit(frame.assign(**{"rtt (ms)": 20}), clock_steps="join")
    assert found.aoi == pytest.approx(20 + 200 / 2, rel=0.01)


def test_sources_that_each_list_very_many_runs_share_one_clock():
    stamps = np.tile(np.arange(4) / 10, 2 * 1100)
    frame = pd.DataFrame({"clock (s)": stamps, "node": np.repeat(["a", "b"], len(stamps) // 2)})
    found = evaluation.audit(frame.assign(**{"rtt (ms)": 20}), clock_steps="join")
    assert [source.aoi for source in found.sources] == pytest.approx([20 + 100 / 2] * 2, rel=0.01)


def test_a_clock_may_state_its_unit_twice(tmp_path):
    rows = "".join(f"{k / 10},20\n" for k in range(400))
    for heading in ("time_s,rtt_ms\ns,ms", "time_s (s),rtt_ms (ms)"):
        (tmp_path / "log.csv").write_text(f"{heading}\n{rows}")
        assert evaluation.audit(tmp_path / "log.csv").aoi == pytest.approx(20 + 100 / 2, rel=0.01)


def test_rows_that_are_shuffled_are_no_runs():
    frame = pd.DataFrame({"timestamp (s)": EPOCH + np.arange(400) / 10, "rtt (ms)": 20})
    assert evaluation.audit(frame.sample(frac=1, random_state=0)).aoi == pytest.approx(70, rel=0.01)


def test_a_window_by_the_clock_allows_for_a_pause(tmp_path, caplog):
    first, second = polls(3), moved(polls(4), 500)
    files = [written(first, tmp_path / "1.csv"), written(second, tmp_path / "2.csv")]
    found = evaluation.audit(files, deadline=250, since=EPOCH + 505, until=EPOCH + 520)
    assert_agrees(found, second, since=505, until=520)
    assert "has no effect" not in caplog.text
    evaluation.audit(files, until=EPOCH + 7200)
    assert "has no effect" in caplog.text


def test_a_source_is_not_dead_between_its_own_samples():
    starts = np.append(np.arange(0, 10, 0.02), [14.9])
    frame = pd.DataFrame({"timestamp": EPOCH + starts, "source": "a", "duration (s)": 0.01})
    frame = frame.assign(sampled_at=EPOCH + starts // 5 * 5)
    frame.loc[len(frame) - 1, "source"] = "b"
    assert not evaluation.audit(frame).sources[0].dead
    assert evaluation.audit(frame.drop(columns="sampled_at")).sources[0].dead


def test_what_the_stamps_cannot_show_is_mentioned(tmp_path, caplog):
    frame = pd.read_csv(written(polls(5), tmp_path / "log.csv"))
    evaluation.audit(frame, against=frame)
    assert not caplog.text
    evaluation.audit(frame, against=frame.drop(columns="duration (ms)"))
    assert "only the stamps of arrivals" in caplog.text
    evaluation.audit(frame.assign(timestamp=frame.timestamp // 1))
    assert "if it is so coarse" in caplog.text


def test_two_unix_clocks_with_plain_names():
    rows = polls(6)
    ends = [EPOCH + start + took if ok else np.nan for start, _, took, ok in rows]
    columns = {"sent": [EPOCH + row[0] for row in rows], "received": ends}
    frame = pd.DataFrame(columns | {"source": [row[1] for row in rows]})
    assert_agrees(evaluation.audit(frame, unit="ms", deadline=250, until="20s"), rows, until=20)


def test_a_back_to_back_log_keeps_its_durations_though_its_last_poll_was_lost():
    rows = [(*row[:3], k < 399) for k, row in enumerate(polls(7))]
    frame = pd.DataFrame(rows, columns=["timestamp", "source", "rtt_s", "ok"])
    frame = frame.assign(timestamp=frame.timestamp + EPOCH, rtt_s=frame.rtt_s.where(frame.ok))
    assert_agrees(evaluation.audit(frame, unit="ms", deadline=250, until="20s"), rows, until=20)


def test_runs_in_blocks_by_source_are_no_restarts(tmp_path):
    rows = polls(8)
    blocks = sorted(rows, key=lambda row: (row[0] > 10, row[1]))
    blocks[3], blocks[4] = blocks[4], blocks[3]
    assert_agrees(evaluation.audit(written(blocks, tmp_path / "log.csv"), deadline=250), rows)


def test_a_short_log_with_its_newest_rows_first():
    frame = pd.DataFrame({"time (s)": [10, 10, 10, 0, 0, 0], "source": list("abc") * 2})
    assert evaluation.audit(frame).aoi == pytest.approx(5)


def in_turn(down, length=60.0, timeout=0.2, names="abc"):
    """Rows as for `written`. A reply takes 50 ms, and `down` has each device's silences."""
    now, rows = 0.0, []
    while now < length:
        for name in names:
            ok = not any(since <= now < until for since, until in down.get(name, ()))
            rows.append((now, name, 0.05 if ok else timeout, ok))
            now = round(now + rows[-1][2], 4)
    return rows


def told(aoi, *arguments):
    """The JSON, the terminal's text and the page's texts."""
    found = json.loads(aoi("audit", *arguments, "--json")[1])
    status, out, said = aoi("audit", *arguments, "--html", "page.html")
    assert status == 0, said
    body = Path("page.html").read_text(encoding="utf-8").partition("<body>")[2]
    return found, " ".join(out.split()), [text for text in Tags(body).texts if text.strip()]


@pytest.mark.parametrize("has_clock", [True, False])
@pytest.mark.parametrize(
    ("down", "timeout", "dead"),
    [
        ({}, 0.2, ""),
        ({"c": [(30, NEVER)]}, 0.2, "c"),
        ({"c": [(20, 40)]}, 0.2, ""),  # it came back
        ({"c": [(10, 15), (40, NEVER)]}, 0.2, "c"),  # and then died for good
        ({"c": [(10, 20), (30, 40), (50, NEVER)]}, 0.2, ""),  # an outage that recurs
        ({"c": [(59.8, NEVER)]}, 5.0, ""),  # the log ends in its first timeout
        ({name: [(40, NEVER)] for name in "abc"}, 0.2, "abc"),
        ({name: [(45, NEVER)] for name in "bc"}, 3.0, "bc"),  # `a` only waits for their timeouts
    ],
)
def test_the_audit_and_the_advice_agree_on_who_is_dead(down, timeout, dead, has_clock, tmp_path):
    frame = pd.read_csv(written(in_turn(down, timeout=timeout), tmp_path / "log.csv"))
    frame = frame if has_clock else frame.drop(columns="timestamp")
    assert [s.name for s in evaluation.audit(frame).sources if s.dead] == list(dead)
    assert living.dead_sources(aoi_env.fit_system(frame).system) == list(dead)


def test_the_verdict_comes_first_and_is_that_of_the_living(aoi):
    rows = in_turn({"c": [(30, NEVER)], "d": [(0, NEVER)]}, names="abcd")
    log = written(rows, "log.csv")
    found, text, page = told(aoi, log, "--weights", "a=3", "--deadline", "a=400,b=0.5s,c=9")
    ages = [ages_on_a_grid(rows, name) for name in "ab"]
    mean = np.average([each.mean() for each in ages], weights=[3, 1])
    late = np.average([np.mean(ages[0] > 400), np.mean(ages[1] > 500)], weights=[3, 1])
    assert found["verdict"] == "dead"
    assert found["aoi_without_dead"] == pytest.approx(mean, rel=1e-3)
    assert found["late_without_dead"] == pytest.approx(late, abs=1e-3)
    assert np.mean(found["timeline"]["aoi_without_dead"]) == pytest.approx(mean, rel=0.01)
    assert page[1] == "2 of 4 sources are dead: d, c."
    assert text.startswith(f"{page[1]} {page[2]}")
    assert f"The living sources' weighted AoI is {mean:.1f} ms" in page[2]
    share = f"{found['late_without_dead']:.2%}"
    assert f"deadlines, of 400 to 500 ms, the 2 living sources were late for {share}" in page[2]

    heard = max(start + took for start, name, took, ok in rows if name == "c" and ok)
    in_vain = sum(name == "c" and not ok for _, name, _, ok in rows)
    died, mute = found["sources"][2:]
    assert died["last_heard"] == pytest.approx(1000 * heard, abs=0.01)
    assert died["last_heard_clock"] == pytest.approx(EPOCH + heard, abs=1e-3)
    assert (died["unanswered"], mute["last_heard"]) == (in_vain, None)
    of_dead = page[page.index("The dead") : page.index("The living")]
    of_living = page[page.index("The living") : page.index("Over time")]
    assert {"c", "17:47:09", str(in_vain), "d", "never"} <= {*of_dead} - {*of_living}
    assert {"a", "400", "b", "500"} <= {*of_living} - {*of_dead}
    assert "from 2030-03-17 17:46:40 to 17:47:40" in text


@pytest.mark.parametrize(
    ("deadline", "word", "opening"),
    [
        (None, "no deadline", "No source is dead. The weighted AoI is 125.0 ms. No deadline was"),
        (201, "on time", "every deadline was kept.* deadline of 201 ms, the 3 sources were never"),
        (170, "late", r"3 of 3 sources were late.* deadline of 170 ms.* late for (19\.9|20\.0)"),
        ({"b": 199.999}, "late", "1 of 3 sources was late.* b was late for <0.01% of the time"),
    ],
)
def test_the_verdict_states_its_deadline(deadline, word, opening, tmp_path):
    """In turn, each age runs from 50 to 200 ms."""
    found = evaluation.audit(written(in_turn({}), tmp_path / "log.csv"), deadline=deadline)
    assert found.verdict == word
    assert re.search(opening, " ".join(audit_text.verdict(found)))


def test_outages_are_told_with_their_times(tmp_path):
    down = {"a": [(20, 40)], "b": [(10, 19), (50, NEVER)]}
    path = written(in_turn(down), tmp_path / "log.csv")
    found = evaluation.audit(path, unit="s")
    spells = [source.outage for source in found.sources]
    assert spells == [pytest.approx((20, 40), abs=0.4), pytest.approx((50, 60), abs=0.4), None]
    assert (
        "Silent at the end, but not for long enough to be dead: b" in audit_text.verdict(found)[-1]
    )
    assert re.search(r"came back.*: a \(for 20.\d s from 17:47:00\)", audit_text.findings(found)[0])
    assert evaluation.audit(path, since="42s").sources[0].outage is None
    assert [s.dead for s in evaluation.audit(path, until="35s").sources] == [True, False, False]


def test_all_are_dead_in_a_log_with_no_wall_clock(aoi):
    rows = in_turn({name: [(30, NEVER)] for name in "abc"})
    log = written(moved(rows, -EPOCH), "log.csv")
    found, text, page = told(aoi, log, "--clock-unit", "s")
    assert page[1:3] == ["All 3 sources are dead.", "The last answer came at 30.0 s into the log."]
    assert ("The living" in page, "no clock times" in text) == (False, True)
    assert (found["aoi_without_dead"], found["timeline"]["clock"]) == (None, None)
    aoi("fit", log, "--clock-unit", "s", "--out", "s.toml")
    status, _, said = aoi("advise", "s.toml")
    assert status != 0
    assert "every source with a weight is dead" in " ".join(said.split())


def test_clock_times_allow_for_a_pause(tmp_path):
    first, second = in_turn({}), moved(in_turn({"c": [(30, NEVER)]}), 86_400)
    files = [written(second, tmp_path / "2.csv"), written(first, tmp_path / "1.csv")]
    found = evaluation.audit(files)
    assert found.clock_time(10_000) == pytest.approx(EPOCH + 10, abs=1e-3)
    died = found.clock_time(found.sources[2].last_heard)
    assert died == pytest.approx(EPOCH + 86_430, abs=1e-3)
    assert audit_text.dead_table(found).rows[0][1] == "2030-03-18 17:47:10"
    axes = audit_page.audit_figure(found).axes[2]
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert labels[:3] == ["18:00\n2030-03-17", "00:00\n2030-03-18", "06:00"]


def test_advice_is_for_the_living(aoi):
    """In turn, two polls of 50 ms give an AoI of 100 ms, and side by side of 75 ms."""
    aoi("fit", written(in_turn({"b": [(30, NEVER)]}), "log.csv"), "--out", "s.toml")
    options = "s.toml", "-p", "rr", "--steps", 20_000
    found = json.loads(aoi("advise", *options, "--json")[1])
    assert found["set_aside"] == ["b"]
    assert found["objective"]["mean"] == pytest.approx(100)
    assert found["one_more_server"]["gain"] == pytest.approx(0.25)
    text = " ".join(aoi("advise", *options)[1].split())
    assert text.startswith("Set aside as dead: b. Every figure below is for the 2 living sources")


def test_the_systems_own_keys_follow_the_living():
    fixed = aoi_env.Source(aoi_env.Measured([1.0]))
    dead = aoi_env.Measured.from_trace([1.0] * 50 + [-1.0] * 50)
    sources = [fixed, aoi_env.Source(dead), fixed]
    switches = [[0, 7, 1], [7, 0, 7], [2, 7, 0]]
    rest = living.without(aoi_env.System(sources, switch_time=switches), ["s1"])
    assert np.array_equal(rest.switch_time, [[0, 1], [2, 0]])
    advice = advise(aoi_env.System(sources, servers=3), "rr", 20_000, 0)
    assert (advice.system.names, advice.system.servers) == (("s0", "s2"), 2)
    assert living.dead_sources(aoi_env.System([fixed, aoi_env.Source(dead, loss=0)])) == []
