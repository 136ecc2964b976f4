"""`SetPolicy`, and how agents that read `SourceFeatures` are scored."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import VecNormalize
from support import short_run

import evaluation
from aoi_env import InputError, NotApplicableError, SourceFeatures, random_systems
from aoi_env.sb3 import NetworkVecEnv, PollingVecEnv, SetPolicy

NETWORK = "aoi_env/Network-v0"


def trained(envs, kind=PPO, seed=0):
    options = {"batch_size": 32, "n_epochs": 1} if kind is PPO else {}
    return kind(SetPolicy, envs, n_steps=8, learning_rate=0.05, seed=seed, **options).learn(64)


def chances(model, observation):
    with torch.no_grad():
        given = model.policy.obs_to_tensor(observation)[0]
        return model.policy.get_distribution(given).distribution.probs.numpy()


@pytest.fixture(scope="module")
def model():
    """The first agent that polls every source. So short a training teaches some only to wait."""
    for seed in range(20):
        agent = trained(SourceFeatures(NetworkVecEnv(4, "batteries")), seed=seed)
        if np.isfinite(short_run("batteries", agent, 1600, warmup=20).aoi.mean):
            return agent
    pytest.fail("every agent leaves a source unheard")


def test_it_treats_all_sources_alike_and_keeps_the_mask(model):
    seen, order = model.get_env().reset(), np.random.default_rng(0).permutation(10)
    seen["action_mask"][:, 3] = False
    actions = [*order, 10]
    moved = {"sources": seen["sources"][:, order], "action_mask": seen["action_mask"][:, actions]}
    assert chances(model, moved) == pytest.approx(chances(model, seen)[:, actions], abs=1e-5)
    assert ((chances(model, seen) > 0) == seen["action_mask"]).all()
    assert chances(model, seen)[0, :10].std() > 0.01


def test_it_draws_by_its_chances_and_an_overdue_source_goes_first(model):
    envs = model.get_env()
    seen = {key: np.repeat(rows[:1], 20_000, axis=0) for key, rows in envs.reset().items()}
    counts = np.bincount(model.predict(seen)[0], minlength=11)
    assert counts / 20_000 == pytest.approx(chances(model, seen)[0], abs=0.015)
    seen["sources"][:, 7, envs.columns.index("since_poll")], seen["action_mask"][:, 7] = 17, True
    assert set(model.predict(seen)[0]) == {7}


def test_its_weights_fit_any_number_of_sources_and_either_observation():
    small = trained(SourceFeatures(NetworkVecEnv(4, "mcs-b:n=3")))
    plain, wrapped = (
        trained(w(NetworkVecEnv(4, "mcs-b:n=7"))) for w in (lambda e: e, SourceFeatures)
    )
    for each in (plain, wrapped):
        each.policy.load_state_dict(small.policy.state_dict())
    first, second = (short_run("mcs-b:n=7", each, 3200).aoi.mean for each in (plain, wrapped))
    assert first == second < np.inf
    with pytest.raises(NotApplicableError, match="takes 3 sources, and the system has 7"):
        short_run("mcs-b:n=7", small, 3200)


def test_the_quick_way_to_score_it_is_the_way_through_real_wrappers(model, tmp_path):
    model.save(tmp_path / "model.zip")
    run = {"steps": 1600, "warmup": 20}
    with pytest.warns(evaluation.UntrustedRunWarning):
        figures = [
            evaluation.evaluate("batteries", *given, **run, **more).aoi.mean
            for given, more in [
                ([model], {}),
                ([model], {"wrap": SourceFeatures}),
                ([model], {"wrap": lambda env: SourceFeatures(env)}),
                ([f"sb3:path={tmp_path / 'model.zip'}"], {}),
            ]
        ]
    assert figures == pytest.approx([figures[0]] * 4)
    with pytest.raises(NotApplicableError, match=r"other features.*credit"):
        short_run("deadlines", model, 3200)


def test_a_plain_agent_gets_the_matrix_by_its_wrap():
    columns = SourceFeatures(gym.make(NETWORK, system="outages")).columns

    class LongestWaiting:
        wrap = SourceFeatures

        def predict(self, seen):
            return seen["sources"][..., columns.index("since_poll_in_polls")].argmax(axis=-1)

    found = short_run("outages", LongestWaiting(), 100_000).refined
    assert found.mean == pytest.approx(50.335, abs=3 * (found.high - found.mean))  # round robin's


def test_a_generalist_and_other_algorithms_run():
    generalist = trained(SourceFeatures(NetworkVecEnv(4, random_systems((2, 5), ["loss"]))), A2C)
    on_ages = trained(SourceFeatures(PollingVecEnv(4, "lossy:n=3")))
    with pytest.warns(evaluation.UntrustedRunWarning):
        results = [evaluation.evaluate("lossy:n=3", m, 64, warmup=5) for m in (generalist, on_ages)]
    assert [result.paths for result in results] == [32, 32]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda envs: VecNormalize(SourceFeatures(envs)),
        lambda envs: VecNormalize(SourceFeatures(envs), norm_obs_keys=["sources"]),
        lambda envs: VecNormalize(SourceFeatures(envs), norm_obs_keys=["action_mask"]),
        lambda envs: VecNormalize(envs, norm_obs_keys=["age", "since_poll"]),
        lambda envs: SourceFeatures(VecNormalize(envs, norm_obs_keys=["age"])),
    ],
)
def test_observations_that_lost_their_mask_or_their_waits_are_refused(wrap):
    with pytest.raises(InputError, match="norm_obs=False"):
        trained(wrap(NetworkVecEnv(4, "batteries")))


@pytest.mark.parametrize(
    ("normalising", "max_wait"), [({"norm_obs": False}, 16), ({"norm_obs_keys": ["sources"]}, None)]
)
def test_under_a_normaliser_that_leaves_those_alone_no_action_is_a_closed_one(
    normalising, max_wait
):
    envs = VecNormalize(SourceFeatures(NetworkVecEnv(8, "batteries")), **normalising)
    model = PPO(SetPolicy, envs, seed=0, policy_kwargs={"max_wait": max_wait})
    seen, closed = envs.reset(), 0
    for _ in range(50):
        actions, masks = model.predict(seen)[0], envs.action_masks()
        assert masks[np.arange(8), actions].all()
        closed += (~masks).sum()
        seen = envs.step(actions)[0]
    assert closed > 0
