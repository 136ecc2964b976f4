"""The C scheduler, compiled, decides as Python does."""

import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from c_scheduler import STRICT
from networks import every_key

import aoi_env
import policies

C, CPP = ("cc", "-std=c99"), ("c++", "-x", "c++")
NO_LEARNING = "-DAOI_LEARNING=0"  # for a wrong model, which Python's policy never revises
# Reads a poll's outcome and duration for each choice that it prints.
STATION = """
#include <stdio.h>
#include "scheduler.h"
#include "scheduler.h"
int main(void) {
    static aoi_scheduler s;
    double now, duration;
    int delivered;
    if (scanf("%lf", &now) != 1) return 1;
    aoi_start(&s, now);
    while (scanf("%d %lf", &delivered, &duration) == 2) {
        int source = aoi_choose(&s, now);
        aoi_report(&s, source, delivered, delivered ? now + AOI_POLL_TIME : 0, now + duration);
        aoi_charge(&s, source, duration);
        now += duration;
        printf("%d ", source);
    }
    for (int n = 0; n <= AOI_SOURCE_COUNT; n++) printf("%d ", aoi_choose(&s, now));
    return aoi_source_name(AOI_IDLE) != NULL;
}
"""
TEN_YEARS = 3.2e8  # in seconds


def compiled(source, compiler=C):
    Path("main.c").write_text(source)
    subprocess.run([*compiler, *STRICT, "main.c", "-o", "main", "-lm"], check=True)
    return lambda text="": subprocess.check_output(["./main"], input=text, text=True).split()


@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("adaptive-index", "outages"),
        ("adaptive-index", "surprise"),
        *((name, "outages") for name in ("max-age", "max-weight", "whittle")),
        ("variance-index:blocking=true", "mcs-wide:n=10"),
    ],
)
def test_it_decides_as_python_does_on_a_new_clock_and_an_old_one(aoi, name, system):
    keys = aoi_env.load_system(system).to_dict() | {"poll_time": 0.5}
    aoi_env.save_system(loaded := aoi_env.load_system(keys), "s.json")
    assert aoi("design", "s.json", "-p", name, "--out", "scheduler.h")[0] == 0
    env, policy = aoi_env.NetworkEnv(loaded), policies.make(name, loaded)
    seen, actions, outcomes = env.reset(seed=0, options={"ages": [0] * 10})[0], [], []
    for _ in range(5000):
        actions.append(int(policy.predict(seen)[0]))
        seen, *_, info = env.step(actions[-1])
        outcomes.append(f"{info['delivered']:d} {info['duration']!r}")
    compilers = {("whittle", "outages"): CPP, ("adaptive-index", "surprise"): (*CPP, NO_LEARNING)}
    run = compiled(STATION, compilers.get((name, system), C))
    for start in (0, TEN_YEARS):
        chosen = list(map(int, run("\n".join([str(start), *outcomes]))))
        assert chosen[:5000] == actions
        assert [*sorted(chosen[5000:-1]), chosen[-1]] == list(range(11))


def test_a_source_that_has_been_dead_for_years_is_still_probed(aoi):
    aoi("design", "surprise", "-p", "adaptive-index", "--out", "scheduler.h")
    run = compiled("""
        #include <stdio.h>
        #include "scheduler.h"
        int main(void) {
            static aoi_scheduler s;
            double now = 3.2e11;
            aoi_start(&s, now);
            s.born[3] = 0, s.failures[3] = UINT32_MAX - 1;
            for (int poll = 0; poll < 1000; poll++) {
                int source = aoi_choose(&s, now);
                aoi_report(&s, source, source != 3, now, now + (source != 3 ? 2 : 8));
                now += source != 3 ? 2 : 8;
                printf("%d ", source);
            }
        }""")
    polls = np.bincount(list(map(int, run()[500:])), minlength=10)
    assert 0.01 < 8 * polls[3] / (2 * 500) < 0.06  # its share of the time, which should be 3%
    assert np.delete(polls, [0, 2, 3]).min() > 30


def test_an_index_has_no_csv(aoi):
    assert "no rows" in aoi("design", "two-source", "-p", "whittle", "--format", "csv")[2]


def test_a_pattern_carries_its_idle_slots(aoi):
    design = "design", "slotted:n=2", "-p", "pattern:s1,idle,0"
    assert aoi(*design, "--out", "schedule.h")[0] == 0
    run = compiled("""
        #include <stdio.h>
        #include "schedule.h"
        int main(void) {
            size_t position = 0;
            for (int k = 0; k < 4; k++) {
                unsigned source = aoi_next_source(&position);
                if (source == AOI_IDLE) printf("%g ", AOI_IDLE_TIME);
                else puts(aoi_source_name(source));
            }
        }""")
    assert run() == ["s1", "1", "s0", "s1"]
    assert aoi(*design, "--format", "csv")[1].splitlines()[2] == "1,idle,,1.0"


# For each step of Python's run: the time, and the poll that ended it, with its sample and airtime.
NETWORK = """
#include <stdio.h>
#include "scheduler.h"
int main(void) {
    static aoi_scheduler s;
    double now, sampled_at, airtime;
    int source, delivered;
    aoi_start(&s, 0);
    printf("%d ", aoi_choose(&s, 0));
    while (scanf("%lf %d %d %lf %lf", &now, &source, &delivered, &sampled_at, &airtime) == 5) {
        aoi_report(&s, source, delivered, sampled_at, now);
        aoi_charge(&s, source, airtime);
        printf("%d ", aoi_choose(&s, now));
    }
}
"""


@pytest.mark.parametrize(
    ("name", "objective"),
    [("adaptive-index", "age"), ("adaptive-index", "deadline"), ("edf", "age")],
)
def test_with_every_key_it_decides_as_python_does(aoi, name, objective):
    system = every_key(np.random.default_rng(1), servers=2, objective=objective)
    if name == "edf":  # it may break the duty cycles that nothing enforces
        sources = [s if s.max_credit else replace(s, duty_cycle=1) for s in system.sources]
        system = replace(system, sources=sources)
    aoi_env.save_system(system, "s.json")
    assert aoi("design", "s.json", "-p", name, "--out", "scheduler.h")[0] == 0
    env, policy, size = aoi_env.NetworkEnv(system), policies.make(name, system), len(system)
    seen, state, now = env.reset(seed=0, options={"ages": [0] * size})[0], None, 0.0
    serving, actions, lines = [size] * 2, [], []
    for _ in range(3000):
        action, state = policy.predict(seen, state)
        actions.append(int(action))
        serving[seen["server"].argmax()] = actions[-1]
        seen, *_, info = env.step(action)
        now, server = now + info["duration"], seen["server"].argmax()
        ended, airtime = serving[server], env._simulator.paths.header["poll"]["service"][0]
        sampled_at = now - env.ages[ended % size]
        lines.append(f"{now} {ended} {info['delivered']:d} {sampled_at} {airtime}")
    assert list(map(int, compiled(NETWORK)("\n".join(lines[:-1])))) == actions
    assert len(set(actions)) >= size


def test_a_pattern_for_each_server(aoi):
    aoi("design", "radios", "-p", "rr", "--out", "schedule.h")
    run = compiled("""
        #include <stdio.h>
        #include "schedule.h"
        int main(void) {
            for (size_t server = 0; server <= AOI_SERVER_COUNT; server++) {
                size_t position = 0;
                for (int k = 0; k < 5; k++) printf("%d,", aoi_next_source(server, &position));
                puts("");
            }
        }""")
    assert run() == ["0,3,6,9,0,", "1,4,7,1,4,", "2,5,8,2,5,", "10,10,10,10,10,"]


# Three devices of 10, 20 and 30 ms. It prints each one's share of the time after the first 100 s,
# and its worst age since then. What happens at 100 s, and how the clock is read, is put in.
BUS = """
#include <stdio.h>
#include "scheduler.h"
static aoi_scheduler s;
int main(void) {
    double t = 0, used[3] = {0}, born[3] = {0}, worst[3] = {0};
    int happened = 0;
    START;
    while (t < 400e3) {
        int n = CHOOSE, ok = !(DIES && n == 0 && t > 100e3), first = t > 100e3 && !happened;
        double at = t;
        t += n == AOI_IDLE ? 10 : ok ? 10 * (n + 1) : 300;
        happened |= first;
        if (!(MISSED && first)) REPORT;
        for (int k = 0; k < 3 && happened; k++) worst[k] = fmax(worst[k], t - born[k]);
        if (n != AOI_IDLE) used[n] += happened * (t - at), born[n] = ok ? at : born[n];
    }
    for (int k = 0; k < 3; k++) printf("%f %f ", used[k] / 300e3, worst[k]);
    return aoi_credit(&s, AOI_IDLE, t) != 0 || aoi_credit(&s, -1, t) != 0;
}
"""


def on_the_bus(clock="(t)", suffix="", dies=0, missed=0):
    calls = {
        "START": f"aoi_start{suffix}(&s, CLOCK(t))",
        "CHOOSE": f"aoi_choose{suffix}(&s, CLOCK(t))",
        "REPORT": f"aoi_report{suffix}(&s, n, ok, CLOCK(at), CLOCK(t))",
    }
    macros = calls | {"CLOCK(t)": clock, "DIES": dies, "MISSED": missed}
    head = "".join(f"#define {name} {text}\n" for name, text in macros.items())
    printed = compiled(head + BUS)()
    return np.array(printed, float).reshape(3, 2).T


@pytest.fixture
def log_without_a_failure_of_the_first(aoi):
    rows = [
        f"d{n},{300 if lost else 10 * (n + 1) + k % 3 - 1},{'lost' if lost else 'ok'}"
        for k in range(300)
        for n in range(3)
        for lost in [n > 0 and k % 100 == 50]
    ]
    Path("log.csv").write_text("\n".join(["device,duration (ms),status", *rows]))
    return "fit", "log.csv", "--weights", "d0=8", "--out", "s.toml", "--force"


def test_fit_shares_the_logs_timeout_or_takes_one(aoi, log_without_a_failure_of_the_first):
    def timeouts(*more):
        messages = aoi(*log_without_a_failure_of_the_first, *more)[2]
        return aoi_env.load_system("s.toml").column("timeout").tolist(), messages

    found, messages = timeouts()
    assert (found, "'d0' never failed" in messages) == ([300] * 3, True)
    found, messages = timeouts("--timeout", 500)
    assert (found, "--timeout 500 replaces" in messages) == ([500] * 3, True)
    assert "timeout must be" in timeouts("--timeout", "-1")[1]


@pytest.mark.parametrize("more", [(), ("--independent",)], ids=["shared", "learned"])
def test_a_device_that_never_failed_and_dies_gets_little_of_the_bus(
    aoi, log_without_a_failure_of_the_first, more
):
    aoi(*log_without_a_failure_of_the_first, *more)
    aoi("design", "s.toml", "-p", "adaptive-index", "--out", "scheduler.h")
    assert 0 < on_the_bus(dies=1)[0][0] < 0.2


@pytest.mark.parametrize("name", ["adaptive-index", "whittle"])
def test_it_survives_its_clock_and_a_missed_report(aoi, name):
    aoi_env.save_system(aoi_env.System.from_moments(1, [10, 20, 30], 0, unit="ms"), "s.toml")
    aoi("design", "s.toml", "-p", name, "--out", "scheduler.h")
    assert "expm1" not in Path("scheduler.h").read_text()
    steady = on_the_bus()
    wrapping = "(uint32_t) (uint64_t) (4294867296.0 + (t))"
    np.testing.assert_array_equal(on_the_bus(wrapping, "_ms"), steady)
    for upset in (
        {"clock": f"(double) {wrapping}"},
        {"clock": "((t) > 100e3 ? (t) - 3.6e6 : (t))"},
        {"clock": "((t) > 100e3 ? (t) + 3.6e6 : (t))"},
        {"missed": 1},
    ):
        shares, worst = on_the_bus(**upset)
        np.testing.assert_allclose(shares, steady[0], atol=0.01, err_msg=str(upset))
        assert worst.max() < 1000, upset


@pytest.mark.parametrize(
    ("rule", "weights", "keys"),
    [
        ("a pattern", [1, 10], {"loss": [0.99, 0], "timeout": [10, None]}),
        ("max-age", [1, 1], {"loss": [0.7, 0.3], "duty_cycle": [0.7, 1], "age_power": 4}),
    ],
)
def test_it_follows_a_plainer_rule_and_learns_as_python_does(aoi, rule, weights, keys):
    told = aoi_env.System.from_moments(weights, 1, 0, **keys)
    aoi_env.save_system(told, "s.json")
    printed = aoi("design", "s.json", "-p", "adaptive-index", "--out", "scheduler.h")[1]
    assert f"follows {rule}" in printed
    dying = aoi_env.Measured.from_trace([1] * 300 + [-1] * 60, True)
    env = aoi_env.NetworkEnv(  # With a whole timeout, rounding would decide when a probe is due.
        aoi_env.System([told.sources[0], aoi_env.Source(dying, 10, timeout=77.3)], assumed=told)
    )
    policy, state, actions, outcomes = policies.make("adaptive-index", told), None, [], []
    seen = env.reset(seed=0, options={"ages": [0, 0]})[0]
    for _ in range(5000):
        action, state = policy.predict(seen, state)
        seen, *_, info = env.step(action)
        actions.append(int(action))
        outcomes.append(f"{info['delivered']:d} {info['duration']!r}")
    assert state[0]["failed"][0, 1] == pytest.approx(77.3, rel=1e-4)
    run = compiled(STATION, (*C, NO_LEARNING))
    assert list(map(int, run("\n".join(["0", *outcomes]))))[:5000] == actions


def test_an_ending_that_names_no_format_is_refused(aoi):
    status, _, messages = aoi("design", "two-source", "-p", "whittle", "--out", "scheduler.py")
    assert (status, "--format" in messages, Path("scheduler.py").exists()) == (2, True, False)


def test_the_busiest_hour_is_told_where_the_unit_is_known(aoi):
    """A poll of 1.3 s every 130 s keeps 1%, and an hour can hold 28 of them."""
    system = aoi_env.System.from_moments([1], 1.3, 0, duty_cycle=0.01, unit="s")
    aoi_env.save_system(system, "s.toml")
    _, out, messages = aoi("analyze", "s.toml", "--pattern", "0" + ",idle" * 99)
    assert ("36.4 s of 36 s" in out, "long-run mean" in messages) == (True, True)
