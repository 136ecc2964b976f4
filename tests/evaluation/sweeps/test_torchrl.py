"""A learner written with TorchRL. `make test-torchrl` installs that, and runs this."""

import pytest

import aoi_env
import evaluation

pytest.importorskip("torchrl")
pytestmark = pytest.mark.filterwarnings("ignore")


def train(make_envs, steps, seed):
    import torch
    from tensordict.nn import TensorDictModule
    from torchrl.envs import GymWrapper
    from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
    from torchrl.objectives import ClipPPOLoss

    copies = aoi_env.SourceFeatures(make_envs(32, autoreset_mode="SameStep", max_episode_steps=100))
    envs = GymWrapper(copies, categorical_action_encoding=True)
    envs.set_seed(seed)
    sources, width = copies.single_observation_space["sources"].shape

    class Flat(MLP):
        def forward(self, rows):
            return super().forward(rows.flatten(-2))

    scores, value = (Flat(sources * width, size, num_cells=[64]) for size in (sources + 1, 1))
    actor = ProbabilisticActor(
        TensorDictModule(scores, ["sources"], ["logits"]),
        in_keys={"logits": "logits", "mask": "action_mask"},
        distribution_class=MaskedCategorical,
        return_log_prob=True,
    )
    loss = ClipPPOLoss(actor, ValueOperator(value, ["sources"]), normalize_advantage=True)
    loss.make_value_estimator(gamma=0.9, lmbda=0.8)
    optimiser = torch.optim.Adam(loss.parameters(), 0.003)
    for _ in range(steps // (32 * 128)):
        with torch.no_grad():
            rollout = loss.value_estimator(envs.rollout(128, actor, break_when_any_done=False))
        assert rollout["next", "truncated"].sum() == 32
        for batch in torch.cat([torch.randperm(32 * 128) for _ in range(4)]).split(512):
            parts = loss(rollout.reshape(-1)[batch])
            optimiser.zero_grad()
            (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
            optimiser.step()

    class Agent:
        wrap = aoi_env.SourceFeatures

        @torch.no_grad()
        def predict(self, seen):
            return scores(torch.as_tensor(seen["sources"]))[..., :-1].argmax(-1).numpy()

    return Agent()


def test_torchrls_ppo_beats_round_robin(tmp_path):
    plan = {"systems": ["two-source"], "policies": ["rr"], "steps": 64_000}
    baseline, learned = evaluation.sweep(plan, tmp_path, learners=train, budget=50_000).rows
    assert learned["error"] is None
    assert 12 * 32 * 128 <= learned["training_steps"] <= 50_000  # TorchRL tries a few steps first
    assert learned["refined_high"] < baseline["refined_exact"]
