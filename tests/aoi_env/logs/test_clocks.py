"""Clocks as loggers write them, with their zones and their steps, and across several files."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import policies
from aoi_env import InputError
from aoi_env.logs.questions import Question
from evaluation import audit

START = datetime.datetime(2025, 6, 21, 22, 0, tzinfo=datetime.UTC)
BERLIN = ZoneInfo("Europe/Berlin")
SECONDS = np.cumsum(np.random.default_rng(0).integers(1, 600, 400))


def moments(start=START, seconds=SECONDS, zone=datetime.UTC):
    return [(start + datetime.timedelta(seconds=float(s))).astimezone(zone) for s in seconds]


def sawtooth(seconds):
    gaps = np.diff(seconds)
    return pytest.approx(gaps @ gaps / 2 / gaps.sum(), rel=1e-6)


def log(stamps, form=None, **columns):
    cells = [stamp.strftime(form) for stamp in stamps] if form else stamps
    return pd.DataFrame({"timestamp": cells, **columns})


def answers(*arguments, **options):
    with pytest.raises(Question) as asked:
        audit(*arguments, **options)
    return [choice.keywords for choice in asked.value.choices]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H.%M.%S",
        "%d.%m.%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S\u202f%p",
        "%m/%d/%y %I:%M:%S %p",
        "[%d/%b/%Y:%H:%M:%S %z]",
        "%Y-%m-%d %H:%M:%S %z %Z m=+0.001",
        "%a %b %d %H:%M:%S %Z %Y",
        "%a %b %d %Y %H:%M:%S GMT%z (Central European Summer Time)",
        "%A, %B %d, %Y %I:%M:%S %p",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M%S000",
        "%Y-%m-%d_%H-%M-%S",
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_plain_spelling_needs_no_option(form, order):
    has_zone = "%z" in form.lower()
    found = audit(log(moments(zone=BERLIN if has_zone else datetime.UTC)[::order], form))
    assert (found.aoi, found.started) == (sawtooth(SECONDS), START.timestamp() + SECONDS[0])


@pytest.mark.parametrize("form", ["%H:%M:%S", "%b %d %H:%M:%S"])
def test_a_clock_runs_on_past_midnight_and_new_year(form):
    found = audit(log(moments(START.replace(month=12, day=31)), form))
    assert (found.aoi, found.started) == (sawtooth(SECONDS), None)


def test_the_order_of_day_and_month_is_asked_where_it_matters():
    stamps, form = moments(START.replace(day=3, hour=0)), "%d/%m/%Y %H:%M:%S"
    assert answers(log(stamps, form)) == [
        {"time_format": form},
        {"time_format": "%m/%d/%Y %H:%M:%S"},
    ]
    assert audit(log(stamps, form), time_format=form).aoi == sawtooth(SECONDS)
    within_a_day = audit(log(stamps[:99], form))
    assert (within_a_day.aoi, within_a_day.started) == (sawtooth(SECONDS[:99]), None)
    spring = moments(
        datetime.datetime(2025, 3, 9, 5, tzinfo=datetime.UTC), zone=ZoneInfo("America/New_York")
    )
    assert {"time_format": "%m/%d/%Y %H:%M:%S"} in answers(log(spring[:99], "%m/%d/%Y %H:%M:%S"))


def test_any_other_spelling_takes_a_format():
    frame = log(moments(), "day %j of %Y, %Hh%Mm%Ss")
    with pytest.raises(InputError, match="give --time-format"):
        audit(frame)
    assert audit(frame, time_format="day %j of %Y, %Hh%Mm%Ss").aoi == sawtooth(SECONDS)
    with pytest.raises(InputError, match="does not fit"):
        audit(frame, time_format="%d.%m.%Y")


def test_a_zone_in_only_some_rows_is_refused():
    texts = [at.isoformat()[: 19 if n < 100 else None] for n, at in enumerate(moments(zone=BERLIN))]
    with pytest.raises(InputError, match="only some rows"):
        audit(log(texts))


def test_a_clock_that_leaves_the_decimal_mark_open(tmp_path):
    (tmp_path / "log.tsv").write_text("timestamp_s\tnode\n35,628\ta\n37,628\ta\n39,628\ta\n")
    assert {"decimal": "comma"} in answers(tmp_path / "log.tsv")
    assert audit(tmp_path / "log.tsv", decimal="comma").aoi == pytest.approx(1)


def test_digits_alone_are_asked_about():
    frame = log([int(stamp.strftime("%y%m%d%H%M%S")) for stamp in moments()])
    assert {"time_format": "%y%m%d%H%M%S"} in answers(frame)
    assert audit(frame, time_format="%y%m%d%H%M%S").aoi == sawtooth(SECONDS)


def test_a_spreadsheets_days():
    found = audit(log((START.timestamp() + SECONDS) / 86_400 + 25_569))
    assert (found.aoi, found.started) == (sawtooth(SECONDS), START.timestamp() + SECONDS[0])
    with pytest.raises(InputError, match="is rounded"):
        audit(log((START.timestamp() + SECONDS).round(-4)))


@pytest.mark.parametrize("headings", [("Date", "Time"), ("Datum", "Uhrzeit")])
def test_the_date_may_have_its_own_column(headings):
    seconds = SECONDS + np.repeat([0, 2 * 86_400], 200)
    texts = [(f"{at:%d.%m.%Y}", f"{at:%H:%M:%S}") for at in moments(seconds=seconds)]
    assert audit(pd.DataFrame(texts, columns=headings)).aoi == sawtooth(seconds)
    unlisted = pd.DataFrame(texts, columns=["jour", "time"])
    assert answers(unlisted) == [{"date_column": "jour"}, {"date_column": "none"}]


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", (3, 29)),
        ("Europe/Berlin", (10, 25)),
        ("America/New_York", (11, 1)),
        ("Australia/Sydney", (4, 5)),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_summer_time_is_asked_about_unless_the_stamps_show_it(zone, day, order):
    stamps = moments(datetime.datetime(2025, *day, 9, tzinfo=datetime.UTC), zone=ZoneInfo(zone))
    frame = log(stamps[::order], "%Y-%m-%d %H:%M:%S")
    assert {"timezone": zone} in answers(frame)
    assert audit(frame, timezone=zone).aoi == sawtooth(SECONDS)
    for form in ("%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M:%S %Z"):
        assert audit(log(stamps[::order], form)).aoi == sawtooth(SECONDS)
    in_utc = [stamp.astimezone(datetime.UTC) for stamp in stamps]
    assert audit(log(in_utc, "%Y-%m-%d %H:%M:%S")).aoi == sawtooth(SECONDS)


@pytest.mark.parametrize("order", [1, -1])
def test_a_short_log_of_quick_polls_across_the_end_of_summer_time(order):
    start = datetime.datetime(2025, 10, 26, 0, 50, tzinfo=datetime.UTC)
    frame = log(moments(start, np.arange(0, 2000, 10), BERLIN)[::order], "%Y-%m-%d %H:%M:%S")
    assert {"timezone": "Europe/Berlin"} in answers(frame)
    assert audit(frame, timezone="Europe/Berlin").aoi == pytest.approx(5)


def test_a_zone_is_checked_and_serves_the_window_too():
    frame = log(moments(zone=BERLIN), "%Y-%m-%d %H:%M:%S")
    found = audit(frame, timezone="Europe/Berlin", since="2025-06-22 01:00", until="03:00")
    assert found.clock_time(found.since) == START.timestamp() + 3600
    assert found.until - found.since == 7200
    with pytest.raises(InputError, match="unknown timezone"):
        audit(frame, timezone="Berlin")
    spring = log(moments(START.replace(month=3, day=29)), "%Y-%m-%d %H:%M:%S")
    with pytest.raises(InputError, match="skipped"):
        audit(spring, timezone="Europe/Berlin")


@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_fields_of_one_message_are_one_arrival(in_blocks):
    frame = pd.concat([log(moments(), device="a", field=field) for field in "xyz"])
    (source,) = audit(frame if in_blocks else frame.sort_values("timestamp")).sources
    assert (source.aoi, source.attempts) == (sawtooth(SECONDS), len(SECONDS))


@pytest.mark.parametrize("step", [-30, -5000, 1.7e9])
def test_a_schedulers_log_in_which_the_clock_was_set(step, tmp_path):
    now = [0.0]
    scheduler = policies.Scheduler(["a", "b"], clock=lambda: now[0], log=tmp_path / "log.csv")
    for _ in range(200):
        name = scheduler.choose()
        now[0] += 1
        scheduler.report(name, True)
    frame = pd.read_csv(tmp_path / "log.csv")
    expected = audit(frame).aoi
    frame.loc[120:, "timestamp (s)"] += step
    assert {"clock_steps": "join"} in answers(frame)
    assert audit(frame, clock_steps="join").aoi == pytest.approx(expected)


def test_a_poll_that_a_scheduler_gave_up_on_is_no_step(tmp_path):
    now = [0.0]
    scheduler = policies.Scheduler(
        [*"abc"], timeout=1, clock=lambda: now[0], log=tmp_path / "log.csv"
    )
    for turn in range(300):
        name = scheduler.choose()
        now[0] += 0.5
        if turn != 40:
            scheduler.report(name, True)
    assert sum(source.loss > 0 for source in audit(tmp_path / "log.csv").sources) == 1


def test_a_pause_that_begins_in_the_repeated_hour():
    seconds = np.arange(0, 12_000, 60) + np.repeat([0, 180_000], 100)
    start = datetime.datetime(2025, 10, 25, 23, tzinfo=datetime.UTC)
    frame = log(moments(start, seconds, BERLIN), "%Y-%m-%d %H:%M:%S")
    assert {"timezone": "Europe/Berlin"} in answers(frame)
    assert audit(frame, timezone="Europe/Berlin").aoi == sawtooth(seconds)
    assert {"repeated_hour": "first"} in answers(frame[70:], timezone="Europe/Berlin")
    found = audit(frame[70:], timezone="Europe/Berlin", repeated_hour="first")
    assert found.aoi == sawtooth(seconds[70:])


def test_a_pause_between_dated_files_counts():
    seconds = SECONDS + np.repeat([0, 20_000], 200)
    frame = log(moments(seconds=seconds), device="a")
    assert audit([frame[200:], frame[:200]]).aoi == sawtooth(seconds)


def test_files_that_overlap_are_asked_about():
    frame = log(moments(), device="a")
    assert answers([frame[::2], frame[1::2]]) == [{"overlap": "merge"}, {"overlap": "apart"}]
    (merged,) = audit([frame[:300], frame[100:]], overlap="merge").sources
    assert (merged.aoi, merged.attempts) == (sawtooth(SECONDS), len(SECONDS))
    apart = audit([frame[::2], frame[1::2]], overlap="apart").sources
    assert [source.name for source in apart] == ["DataFrame 1/a", "DataFrame 2/a"]
    assert apart[1].aoi == sawtooth(SECONDS[1::2])


def test_files_without_dates_are_asked_about():
    seconds = np.arange(100.0) + np.repeat([0, 500], 50)
    frame = pd.DataFrame({"time (s)": seconds, "device": "a"})
    files = [frame[:50], frame[50:]]
    assert answers(files) == [{"clock_steps": "join"}, {"clock_steps": "keep"}]
    assert audit(files, clock_steps="keep").aoi == sawtooth(seconds)
    assert audit(files, clock_steps="join").aoi == pytest.approx(0.5)
    sites = audit([frame[:50], frame[:40]], clock_steps="keep", overlap="apart").sources
    assert sites[1].aoi == sawtooth([*range(40), 49])


def test_dates_without_a_year_are_asked_for_it_across_summer_time():
    year = datetime.date.today().year - 1
    last_sunday = pd.Timestamp(year, 4, 1, 9, tz="UTC") - pd.offsets.Week(weekday=6)
    frame = log(moments(last_sunday - pd.Timedelta(days=1), zone=BERLIN), "%b %d %H:%M:%S")
    told = {"time_format": f"{year} %b %d %H:%M:%S"}
    assert told in answers(frame)
    assert {"timezone": "Europe/Berlin"} in answers(frame, **told)
    assert audit(frame, **told, timezone="Europe/Berlin").aoi == sawtooth(SECONDS)


def test_arrivals_quicker_than_the_clock_are_asked_about():
    frame = log(moments(seconds=np.arange(0, 3600, 10)), "%Y-%m-%d %H:%M", temp=np.arange(360) / 7)
    assert answers(frame) == [{"same_stamp": "one"}, {"same_stamp": "spread"}]
    assert audit(frame, same_stamp="spread").aoi == pytest.approx(5)
    assert audit(frame.assign(field=[*"uvwxyz"] * 60)).aoi == pytest.approx(30)


def test_rotated_files_of_one_device_and_a_loss_between_them():
    frame = log(moments(), seq=range(400))
    files = [frame[:200], frame[201:]]
    assert answers(files) == [{"overlap": "merge"}, {"overlap": "apart"}]
    (source,) = audit(files, overlap="merge").sources
    assert (source.aoi, source.loss) == (sawtooth(np.delete(SECONDS, 200)), 1 / 400)
    assert len(audit(files, overlap="apart").sources) == 2


@pytest.mark.parametrize(
    ("days", "options"),
    [
        (["21 Jun 2025", "23 Jun 2025"], {}),
        (["June 21, 2025", "June 23, 2025"], {}),
        (["21-Jun-2025", "23-Jun-2025"], {}),
        ([45829, 45831], {"date_column": "Date"}),
    ],
)
def test_a_column_of_dates_may_name_the_month_or_count_a_spreadsheets_days(days, options):
    frame = pd.DataFrame({"Date": days, "Time": ["08:00:00", "08:00:30"]})
    found = audit(frame, **options)
    assert found.started == pd.Timestamp("2025-06-21 08:00Z").timestamp()
    assert found.aoi == pytest.approx((2 * 86_400 + 30) / 2)
