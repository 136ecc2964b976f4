import itertools
import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from support import short_run

import aoi_env
import policies
from aoi_env import InputError, Source, System
from evaluation import UntrustedRunWarning, evaluate

LOSSY = System.from_moments([3, 1, 2], [1, 2, 4], [1, 0.5, 2], loss=[0.5, 0, 0.2], poll_time=0.25)


def covers(estimate, value=None):
    return estimate.low <= (estimate.exact if value is None else value) <= estimate.high


def agrees(estimate, value):
    """Within twice the 95% interval: about four standard errors."""
    return abs(estimate.mean - value) <= 2 * (estimate.high - estimate.mean)


@pytest.mark.parametrize(
    ("system", "name"),
    [("two-source", "rr"), ("mcs-b", "is"), (LOSSY, "pattern:2,0,1,0"), (LOSSY, "p-gaw")],
)
def test_intervals_cover_the_exact_value_95_times_in_100(system, name):
    policy = policies.make(name, system)
    runs = [evaluate(policy.system, policy, steps=100_000, seed=seed) for seed in range(400)]
    for metric in ("aoi", "peak_aoi", "sampling_rate"):
        assert 0.92 <= np.mean([covers(getattr(run, metric)) for run in runs]) <= 0.98
        per_source = [covers(getattr(s, metric)) for run in runs for s in run.sources]
        assert 0.92 <= np.mean(per_source) <= 0.98


@pytest.mark.parametrize(
    "service",
    [
        aoi_env.Gamma(2, 0.25),
        aoi_env.Lognormal(2, 0.25),
        aoi_env.Uniform(2, 0.25),
        aoi_env.Geometric(2, 0.25),
        aoi_env.Measured([1, 3]),
        stats.invgauss(0.25, scale=8),
    ],
)
def test_only_the_first_two_moments_matter(service):
    system = System([Source(service, 3), Source(aoi_env.Exponential(1), loss=0.2)])
    reference = System.from_moments([3, 1], [2, 1], [0.25, 1], loss=[0, 0.2])
    found = evaluate(system, "pattern:0,0,1").aoi
    assert found.high - found.mean < 0.003 * found.mean
    assert agrees(found, aoi_env.analyze_pattern(reference, [0, 0, 1]).aoi)


def test_aoi_is_a_time_average_not_a_mean_over_steps():
    # Slots of 1 and 9: each age runs from its own slot to 10 more, so the averages are 6 and 14.
    result = evaluate(System.from_moments([1, 1], [1, 9], 0), "rr")
    assert [source.aoi.mean for source in result.sources] == pytest.approx([6, 14])
    assert (result.peak_aoi.mean, result.sampling_rate.mean) == pytest.approx((15, 0.2))
    assert covers(result.aoi)


def test_a_function_of_the_ages_meets_the_same_service_times():
    plain, compiled = (evaluate(LOSSY, p, steps=5000, seed=2) for p in (np.argmax, "max-age"))
    assert plain.aoi.mean == pytest.approx(compiled.aoi.mean)
    assert (plain.compiled, plain.aoi.exact) == (False, None)


def test_a_function_may_keep_state():
    turns = itertools.cycle([0, 1, 2])
    found = evaluate(LOSSY, lambda ages: next(turns), steps=20_000).aoi
    assert agrees(found, aoi_env.analyze_pattern(LOSSY, [0, 1, 2]).aoi)


class Recording:
    def __init__(self, system):
        self.inner, self.shapes = policies.make("pattern:2,0,1,0", system), set()

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic
        self.shapes.add(observation.shape)
        return self.inner.predict(observation, state, episode_start)


@pytest.mark.parametrize("system", [LOSSY, System.from_moments([3, 1, 2], [1, 2, 9], 0)])
def test_an_object_with_predict_runs_batched_with_its_state(system):
    policy = Recording(system)
    result = evaluate(system, policy, steps=32 * 1501)
    assert policy.shapes == {(32, 3)}
    assert agrees(result.aoi, policy.inner.analyze().aoi)


def test_a_predict_that_takes_no_batch_runs_on_one_path():
    class Single:
        def predict(self, observation):
            return int(np.argmax(observation)), None

    ours = evaluate(LOSSY, Single(), steps=4000)
    ratio = policies.index_policy(lambda age, source: age / source.interval)
    assert ours.aoi.mean == pytest.approx(evaluate(LOSSY, ratio, steps=4000).aoi.mean)


def test_a_schedule_is_analysed_on_the_system_that_it_runs_on():
    result = evaluate(LOSSY, policies.make("is", "three-mixed"))
    assert agrees(result.aoi, result.aoi.exact)
    with pytest.raises(InputError, match="made for 2 sources"):
        evaluate(LOSSY, policies.make("rr", "two-source"))


def gives_up_after(steps):
    calls = itertools.count()
    return lambda ages: int(np.argmax(ages if next(calls) < steps else ages[:2]))


@pytest.mark.parametrize(
    "make_policy",
    [
        lambda: gives_up_after(0),
        lambda: gives_up_after(10_000),
        lambda: "p-gaw:probabilities=.5,.5,0",
        lambda: type("Batched", (), {"predict": lambda self, x: (x[:, :2].argmax(1), None)})(),
    ],
)
def test_starvation_is_never_a_finite_aoi(make_policy):
    result = evaluate(LOSSY, make_policy(), steps=10_000)
    assert result.starved == [2]
    assert result.aoi.mean == result.aoi.low == result.peak_aoi.mean == math.inf
    assert [math.isfinite(source.aoi.mean) for source in result.sources] == [True, True, False]


def test_a_starved_source_of_weight_zero_costs_nothing():
    result = evaluate(System.from_moments([1, 0], 2, 0), "whittle")
    assert (result.starved, result.aoi.mean) == ([1], pytest.approx(3))


@pytest.mark.parametrize("policy", ["round-robin", "max-age"])
@pytest.mark.parametrize("steps", [1, 20, 500])
def test_a_short_run_says_so_and_is_not_taken_for_starvation(policy, steps):
    with pytest.warns(UntrustedRunWarning, match="too short to trust"):
        result = evaluate("mcs-b", policy, steps=steps)
    assert result.starved == []
    assert math.isnan(result.aoi.mean) == (steps < 50)


def test_a_tail_too_heavy_for_intervals_is_flagged():
    with pytest.warns(UntrustedRunWarning, match="fourth moment"):
        evaluate(System([Source(aoi_env.Pareto(1, 0.2))]), "rr")


def test_warm_up_and_length_grow_with_the_system():
    small, large = (evaluate(f"mcs-b:n={n}", "round-robin") for n in (10, 5000))
    assert large.steps > small.steps
    assert large.warmup > 10 * 5000 > small.warmup
    assert agrees(large.aoi, large.aoi.exact)


def test_memory_does_not_grow_with_steps():
    def peak(steps):
        tracemalloc.start()
        short_run("mcs-b", "round-robin", steps=steps)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)
    assert peak(20_000_000) < 1.5 * peak(20_000)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (lambda ages: -1, {}, "action -1 is not a source"),
        (lambda ages: 0.5, {}, "action 0.5 is not a source"),
        (type("Far", (), {"predict": lambda s, x: (np.full(len(x), 3), None)})(), {}, "action 3"),
        (5, {}, "policy must be a name"),
        ("rr", {"steps": 0}, "steps must be at least 1"),
        ("rr", {"steps": 10**15}, "steps must be at most"),
        ("rr", {"seed": -1}, "seed must be at least 0"),
    ],
)
def test_bad_input_is_refused(policy, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(LOSSY, policy, **options)
