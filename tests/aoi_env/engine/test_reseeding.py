"""A reseed draws the future anew from its law given the past, so that a planner foresees none."""

import math

import gymnasium as gym
import numpy as np
import pytest

import aoi_env
from aoi_env import Feature, Field, InputError, Key, System

NETWORK = "aoi_env/Network-v0"
COPIES = 4000
COIN = {"period": 1, "loss": [0, 1], "transitions": [[0.5, 0.5], [0.5, 0.5]]}
STICKY = {"period": 1, "loss": [0, 1], "transitions": [[0.9, 0.1], [0.3, 0.7]]}


@pytest.fixture(autouse=True)
def short_reference(monkeypatch):
    """No test here reads a reward."""
    monkeypatch.setattr("aoi_env.envs.reference._SIMULATED_STEPS", 1000)


def unit(sources=1, **keys):
    return System.from_moments([1] * sources, 1, 0, **keys)


def play(envs, actions):
    """The last step's observation and info, and whether it brought news of source 0."""
    for action in actions:
        age = envs.ages[:, 0]
        seen, _, _, _, info = envs.step(np.full(envs.num_envs, action))
    has_news = envs.ages[:, 0] < age + info["duration"] - 1e-9
    return seen | info | {"ages": envs.ages, "news": has_news}


def futures(system, past, future):
    """Of many paths: how the past ended, the real future, and a future after a reseed."""
    envs = gym.make_vec(NETWORK, COPIES, system=system)
    seen, _ = envs.reset(seed=0, options={"ages": np.full(len(system), 50.0)})
    before = play(envs, past) if past else seen
    state = envs.get_state()
    real = play(envs, future)
    envs.set_state(state, reseed=True)
    return before, real, play(envs, future)


def assert_chance(events, chance):
    error = math.sqrt(chance * (1 - chance) / len(events))
    assert events.mean() == pytest.approx(chance, abs=4 * error + 1e-9)


def assert_drawn_anew(real, again, chance):
    """Each has that chance, and they agree no more often than independent events do."""
    assert_chance(real, chance)
    assert_chance(again, chance)
    assert_chance(real == again, chance**2 + (1 - chance) ** 2)


def test_an_observed_channel_moves_on_from_the_state_that_was_seen():
    before, real, again = futures(unit(channel=STICKY, observed="channel"), [0] * 3, [0])
    is_bad = before["channel"][:, 0] == 1
    assert (again["delivered"] == ~is_bad).all()
    for rows, chance in ((is_bad, 0.7), (~is_bad, 0.1)):
        assert_drawn_anew(real["channel"][rows, 0] == 1, again["channel"][rows, 0] == 1, chance)


def test_a_hidden_channel_moves_on_from_the_state_that_the_last_poll_met():
    _, real, again = futures(unit(channel=STICKY), [0, 0, 1], [0])
    envs = gym.make_vec(NETWORK, COPIES, system=unit(channel=STICKY))
    envs.reset(seed=0, options={"ages": [50.0]})
    was_good = play(envs, [0, 0])["delivered"]
    two_moves = np.linalg.matrix_power(STICKY["transitions"], 2)
    for rows, chance in ((was_good, two_moves[0, 0]), (~was_good, two_moves[1, 0])):
        assert_drawn_anew(real["delivered"][rows], again["delivered"][rows], chance)


@pytest.mark.parametrize("keys", [{"channel": STICKY}, {"outage_share": 0.25, "outage_time": 9}])
def test_a_link_that_nothing_has_met_is_not_given_away(keys):
    _, real, again = futures(unit(**keys), [], [0])
    assert_drawn_anew(real["delivered"], again["delivered"], 0.75)


def test_an_outage_goes_on_from_the_state_that_the_last_poll_met():
    before, real, again = futures(unit(outage_share=0.5, outage_time=2), [0] * 3, [0])
    stays = (1 + math.exp(-1)) / 2
    for rows, chance in ((before["delivered"], stays), (~before["delivered"], 1 - stays)):
        assert_drawn_anew(real["delivered"][rows], again["delivered"][rows], chance)


ARRIVALS = {
    "poisson": {"arrival_interval": 1 / math.log(2)},
    "bernoulli": {"arrival_interval": 2, "arrivals": "bernoulli", "tick": 1},
}


@pytest.mark.parametrize("arrivals", ARRIVALS)
def test_a_queue_keeps_its_samples_and_gets_other_ones(arrivals):
    system = unit(**ARRIVALS[arrivals], queue=50, observed="samples")
    before, real, again = futures(system, [1] * 3, [1])
    assert (again["queued"] >= before["queued"]).all()
    assert_drawn_anew(*((each["queued"] > before["queued"])[:, 0] for each in (real, again)), 0.5)


@pytest.mark.parametrize("arrivals", ARRIVALS)
def test_a_buffer_keeps_the_sample_that_was_seen_and_gets_other_ones(arrivals):
    before, real, again = futures(unit(**ARRIVALS[arrivals], observed="samples"), [1] * 3, [1])
    gains = [(each["gain"] - before["gain"])[:, 0] for each in (real, again)]
    assert gains[1].min() > -1e-5
    assert_drawn_anew(gains[0] > 1e-5, gains[1] > 1e-5, 0.5)


@pytest.mark.parametrize("queue", [None, 50])
@pytest.mark.parametrize("arrivals", ARRIVALS)
def test_hidden_samples_come_anew_after_the_last_poll(arrivals, queue):
    """Where the last poll found nothing, the next finds a sample if one came in between."""
    before, real, again = futures(unit(**ARRIVALS[arrivals], queue=queue), [0] * 6, [0])
    rows = ~before["news"]
    assert_drawn_anew(real["news"][rows], again["news"][rows], 0.5)


@pytest.mark.parametrize("keys", [{}, {"queue": 2}, {"observed": "samples"}])
def test_periodic_samples_keep_their_phase(keys):
    system = unit(arrival_interval=2.3, arrivals="periodic", **keys)
    _, real, again = futures(system, [0] * 3, [0] * 9)
    assert again["ages"] == pytest.approx(real["ages"])


def two_servers(service, poll_time=0, **keys):
    """Source 0 is polled first. The poll of source 1 then ends at time 1, and frees its server."""
    sources = [aoi_env.Source(service, **keys), aoi_env.Source(aoi_env.Deterministic(1))]
    switch_time = [[poll_time, 0], [0, 0]] if poll_time else None
    return System(sources, servers=2, idle_time=100, switch_time=switch_time)


def test_a_poll_under_way_is_drawn_anew_given_that_it_has_not_ended():
    """It takes 0.5, 1, 2 or 3, and would have ended at a tie. If it fails, it takes 4."""
    system = two_servers(aoi_env.Measured([0.5, 1, 2, 3]), loss=0.2, timeout=4)
    before, real, again = futures(system, [0, 1], [2])
    rows = before["action_mask"][:, 0] == 0
    for time_left in (1, 2, 3):
        events = (np.isclose(each["duration"][rows], time_left) for each in (real, again))
        assert_drawn_anew(*events, 1 / 3)
    assert (again["delivered"][rows] == (again["duration"][rows] < 2.5)).all()


def test_a_poll_under_way_keeps_the_slowdown_that_it_met():
    channel = {"period": 0.5, "slowdown": [2, 4], "transitions": COIN["transitions"]}
    system = two_servers(aoi_env.Measured([1, 1.25]), channel=channel)
    _, real, again = futures(system, [0, 1], [2])
    assert ((real["duration"] > 2) == (again["duration"] > 2)).all()
    assert_drawn_anew(*(np.isin(each["duration"], [1, 3]) for each in (real, again)), 0.5)


@pytest.mark.parametrize(
    "keys",
    [
        {"channel": COIN},
        {"outage_share": 0.5, "outage_time": 0.1},
        {"arrival_interval": 3 / math.log(2), "queue": 2},
    ],
)
def test_a_poll_on_its_way_has_met_nothing_yet(keys):
    system = two_servers(aoi_env.Deterministic(1), poll_time=3, **keys)
    _, real, again = futures(system, [0, 1], [2])
    assert again["duration"] == pytest.approx(3)
    assert_chance(again["news"], 0.5)
    # A sample that came in the first unit of time is in the queue, and stays there.
    is_settled = 1 - 2 ** (-1 / 3) if "queue" in keys else 0
    later = (0.5 - is_settled) / (1 - is_settled)
    agree = is_settled + (1 - is_settled) * (later**2 + (1 - later) ** 2)
    assert_chance(real["news"] == again["news"], agree)


def test_a_poll_on_its_way_has_taken_no_sample_yet():
    system = two_servers(aoi_env.Deterministic(1), poll_time=3, arrival_interval=1)
    _, real, again = futures(system, [0, 1], [2])
    assert_drawn_anew(*(each["ages"][:, 0] < 1 + math.log(2) for each in (real, again)), 0.5)


def test_a_replayed_poll_under_way_keeps_its_place_in_the_trace():
    system = two_servers(aoi_env.Measured([2, 3, 5, 7, 11])).replaying()
    _, real, again = futures(system, [0, 1], [2, 0])
    assert again["ages"] == pytest.approx(real["ages"])


def mean_figures(system, reseeds):
    """Each path's mean age and rate of deliveries, while the open sources are polled at random."""
    envs = gym.make_vec(NETWORK, 1000, system=system)
    seen, _ = envs.reset(seed=reseeds)
    rng = np.random.default_rng(reseeds)
    sums = np.zeros((3, envs.num_envs))
    for _ in range(60):
        for _ in range(reseeds):
            envs.set_state(envs.get_state(), reseed=True)
        scores = rng.random(seen["action_mask"].shape) * seen["action_mask"]
        seen, _, _, _, info = envs.step(scores.argmax(axis=1))
        sums += info["area"], info["delivered"], info["duration"]
    return sums


@pytest.mark.parametrize("observed", [(), ("channel", "samples")])
def test_reseeding_at_every_step_leaves_the_dynamics_alone(observed):
    channel = STICKY | {"period": 2, "slowdown": [1, 2], "loss": [0.1, 0.8]}
    sources = [
        aoi_env.Source(aoi_env.Gamma(2, 3), channel=channel, timeout=3),
        aoi_env.Source(aoi_env.Exponential(1), arrival_interval=6, queue=2, loss=0.2),
        aoi_env.Source(aoi_env.Deterministic(1), arrival_interval=5, arrivals="bernoulli"),
        aoi_env.Source(aoi_env.Exponential(2), arrival_interval=4, outage_share=0.3, outage_time=4),
    ]
    system = System(sources, poll_time=1, servers=3, tick=1, observed=observed)
    plain, reseeded = mean_figures(system, 0), mean_figures(system, 2)
    errors = np.sqrt((plain.var(axis=1) + reseeded.var(axis=1)) / plain.shape[1])
    assert (np.abs(plain.mean(axis=1) - reseeded.mean(axis=1)) < 4 * errors).all()


def set_alarm(source, step):
    source.rings_at = step.now - source.alarm_time * math.log(1 - step.random())


def keep_or_set_alarm(source, step):
    if source.rings_at > step.now:
        set_alarm(source, step)


def has_rung(source, step):
    return 1.0 if source.rings_at <= step.now else 0.0


def alarm_system(**hooks):
    keys, fields = [Key("alarm_time")], [Field("has_rung", has_rung)]
    Feature("alarm", keys=keys, state=["rings_at"], start=set_alarm, fields=fields, **hooks)
    return unit(alarm_time=1 / math.log(2))


def test_a_users_feature_draws_its_future_anew_in_its_own_hook():
    before, real, again = futures(alarm_system(reseed=keep_or_set_alarm), [0], [0])
    rows = before["has_rung"][:, 0] == 0
    assert again["has_rung"][~rows].all()
    assert_drawn_anew(real["has_rung"][rows, 0] == 1, again["has_rung"][rows, 0] == 1, 0.5)


def test_without_that_hook_a_planner_is_refused():
    env = gym.make(NETWORK, system=alarm_system()).unwrapped
    env.reset(seed=0)
    env.set_state(env.get_state())
    with pytest.raises(InputError, match=r"'alarm' may have drawn.*reseed\(source, step\)"):
        env.set_state(env.get_state(), reseed=True)


def test_so_it_is_where_a_users_hook_has_had_its_say_in_a_poll_under_way():
    def serve(source, step, poll):
        poll.service += source.delay

    Feature("delayed", keys=[Key("delay")], serve=serve)
    env = gym.make(NETWORK, system=unit(2, delay=1, servers=2)).unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match="'delayed' has had its say in them, in serve"):
        env.set_state(env.get_state(), reseed=True)
