"""`set-ppo`: the baseline learner. It is PPO with `SetPolicy`, and discounts by elapsed time.

The defaults were chosen on the random systems of `benchmarks/set_ppo.py`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import exprel

from aoi_env._util import checks
from aoi_env._util.errors import InputError
from aoi_env.envs.sb3_policy import SetPolicy
from aoi_env.envs.source_features import SourceFeatures
from evaluation.training.learner import summed_ahead

# isort: split
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

_ROLLOUT = 32
_BATCHES = 8
_MOST_COPIES = 256
_LEAST_ROLLOUTS = 32
_USUAL_VALUES = 3  # median deviations, at which a state's weight is a half


def train(
    make_envs: Callable[..., Any],
    steps: int,
    seed: int,
    learning_rate: float = 0.003,
    horizon: float = 25.0,
    gae_lambda: float = 0.8,
    entropy: float = 0.005,
    epochs: int = 2,
    width: int = 32,
) -> PPO:
    """Train PPO with `SetPolicy`, and return the model.

    `horizon` is the time in which the discount falls to 1/e, in rounds of one step a source.
    """
    for name, value in {"learning_rate": learning_rate, "horizon": horizon}.items():
        if not checks.non_negative(name, value):
            raise InputError(f"{name} must be greater than 0")
    if steps < _ROLLOUT:
        raise InputError(f"the budget must be at least one rollout, of {_ROLLOUT} steps")
    copies = int(np.clip(steps // (_ROLLOUT * _LEAST_ROLLOUTS), 1, _MOST_COPIES))
    envs: Any = SourceFeatures(make_envs(copies, sb3=True, max_episode_steps=None))
    model = PPO(
        SetPolicy,  # type: ignore[arg-type]
        envs,
        learning_rate=lambda remaining: learning_rate * remaining,
        n_steps=_ROLLOUT,
        batch_size=copies * _ROLLOUT // _BATCHES,
        n_epochs=checks.whole("epochs", epochs, 1),
        gae_lambda=checks.non_negative("gae_lambda", gae_lambda, 1),
        ent_coef=checks.non_negative("entropy", entropy),
        policy_kwargs={"width": width},
        seed=seed,
        device="cpu",
    )
    model.set_logger(Logger(None, []))
    whole_rollouts = steps - steps % (copies * _ROLLOUT)  # PPO would round up, past the budget
    return model.learn(whole_rollouts, _Advantages(horizon * len(envs.system)))


class _Advantages(BaseCallback):
    """Replaces each rollout's advantages and returns by those of a semi-Markov process."""

    model: PPO

    def __init__(self, horizon: float) -> None:
        super().__init__()
        self._horizon = horizon  # in mean steps
        self._units: tuple[float, float] | None = None  # of time and of reward; the first rollout's
        self._durations: list[list[float]] = []

    def _on_step(self) -> bool:
        self._durations.append([info["duration"] for info in self.locals["infos"]])
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer
        durations = np.array(self._durations)
        self._durations = []
        # Less their mean rate, rewards favour neither long steps nor short ones.
        rewards = buffer.rewards - durations * buffer.rewards.sum() / durations.sum()
        size = float(np.abs(rewards).mean()) * math.sqrt(self._horizon)
        step, scale = self._units = self._units or (durations.mean(), max(size, 1e-3))
        exponents = -durations / (step * self._horizon)
        values = np.vstack([buffer.values, self.locals["values"].cpu().numpy().ravel()])
        # A reward accrues during its step, and so is discounted within it.
        errors = exprel(exponents) * rewards / scale + np.exp(exponents) * values[1:] - values[:-1]
        advantages = summed_ahead(errors, np.exp(exponents) * self.model.gae_lambda)
        self._usual_value = float(np.median(buffer.values))
        self._spread = _USUAL_VALUES * float(np.median(abs(buffer.values - self._usual_value)))
        buffer.advantages[:] = self._weights(buffer.values) * advantages
        buffer.returns[:] = buffer.values + advantages
        # The two losses share the network, so the critic's is kept in proportion to the actor's.
        self.model.vf_coef = 0.5 / max(float(buffer.advantages.var()), 1e-8)

    def _weights(self, values: Any) -> Any:
        """Rare, bad states, as in a long outage, are noisy. Unweighted, they drown out the rest."""
        return 1 / (1 + abs(values - self._usual_value) / (self._spread + 1e-12))

    def _weigh_critic(self, layer: Any, inputs: Any, values: Any) -> None:
        """PPO's loss takes no weights, so they go on its gradient."""
        if values.requires_grad:
            values.register_hook(self._weights(values.detach()).square().mul)

    def _on_training_start(self) -> None:
        policy: Any = self.model.policy
        self._hook = policy.value.register_forward_hook(self._weigh_critic)

    def _on_training_end(self) -> None:
        self._hook.remove()
