"""The C scheduler, compiled, decides as Python does."""

import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from networks import every_key

import aoi_env
import policies

STRICT = ["-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-pedantic", "-Werror", "-O2"]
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


def compiled(source, compiler=("cc", "-std=c99")):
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
    run = compiled(STATION, ("c++", "-x", "c++") if name == "whittle" else ("cc", "-std=c99"))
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
                aoi_report(&s, source, source != 3, now, now + 2);
                now += 2;
                printf("%d ", source);
            }
        }""")
    polls = np.bincount(list(map(int, run()[500:])), minlength=10)
    assert 5 < polls[3] < 30 < np.delete(polls, [0, 2, 3]).min()


def test_only_an_unedited_header_is_replaced_unasked(aoi):
    design = "design", "two-source", "-p", "whittle", "--out", "scheduler.h"
    assert (aoi(*design)[0], aoi(*design)[0]) == (0, 0)
    Path("scheduler.h").write_text(Path("scheduler.h").read_text().replace("1e-06", "1e-03"))
    assert "--force" in aoi(*design)[2]
    assert "no rows" in aoi(*design[:4], "--format", "csv")[2]


def test_a_pattern_carries_its_idle_slots(aoi):
    design = "design", "slotted:n=2", "-p", "pattern:s1,idle,0"
    assert (aoi(*design, "--out", "schedule.h")[0], aoi(*design, "--out", "schedule.h")[0]) == (
        0,
        0,
    )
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
        ended, airtime = serving[server], env._simulator.state.sources["service"][0, server]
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
