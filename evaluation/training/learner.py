"""One stage of training. A stage depends only on the state before it and on its own seed."""

from typing import Any

import torch
from stable_baselines3 import DQN, PPO

from aoi_env._support.errors import InputError, brief
from aoi_env._support.progress import Advance
from evaluation.training.buffer import SemiMarkovBuffer
from evaluation.training.environment import Draw, TrainingEnv
from evaluation.training.inputs import Inputs
from evaluation.training.network.policy import NetworkPolicy
from evaluation.training.networks import SharedDQNPolicy, SharedPPOPolicy
from evaluation.training.settings import Settings
from policies.learned.storage import NETWORK, Weights

_ADAM = ("step", "exp_avg", "exp_avg_sq")
_ALGORITHMS: dict[str, tuple[Any, Any]] = {
    "ppo": (PPO, SharedPPOPolicy),
    "dqn": (DQN, SharedDQNPolicy),
    NETWORK: (PPO, NetworkPolicy),
}


def check_device(device: str) -> str:
    """Stable-Baselines3 would fall back on the CPU without a word."""
    try:
        if device != "auto":
            torch.ones(1, device=device).item()
    except Exception as error:  # each backend fails in its own way
        reason = str(error).strip().partition("\n")[0][:200]
        message = f"torch cannot use the device {brief(device)}: {reason}"
        raise InputError(message, "device") from None
    return device


class Learner:
    """A Stable-Baselines3 model whose state goes in and out as plain arrays."""

    def __init__(
        self,
        algo: str,
        settings: Settings,
        inputs: Inputs,
        draw: Draw,
        seed: int,
        learning_rate: float,
        device: str = "cpu",
    ) -> None:
        options, shape = dict(settings.algorithm), {"hidden": settings.hidden}
        if "merit_scale" in options:
            shape["merit_scale"] = options.pop("merit_scale")
        kind, policy = _ALGORITHMS[algo]
        envs = TrainingEnv(inputs, draw, settings, seed)
        if algo == NETWORK:
            del options["fit_steps"]
            options |= {"rollout_buffer_class": SemiMarkovBuffer, "normalize_advantage": False}
            options |= {"rollout_buffer_kwargs": {"env": envs}}
        self.model: Any = kind(
            policy, envs, learning_rate, policy_kwargs=shape, seed=seed, device=device, **options
        )

    def learn(self, steps: int, advance: Advance) -> int:
        """Returns the steps taken, which are rounded up to whole rollouts."""

        def on_step(*scopes: object) -> bool:
            advance(self.model.n_envs)
            return True

        self.model.learn(steps, on_step, log_interval=None)
        return int(self.model.num_timesteps)

    def weights(self) -> Weights:
        """What the finished agent needs."""
        return _arrays(self.model.policy.actor.state_dict())

    def state(self) -> Weights:
        """What training needs in order to go on."""
        moments = self.model.policy.optimizer.state_dict()["state"]
        adam = {f"adam/{n}/{key}": moments[n][key] for n in moments for key in _ADAM}
        return _arrays(self.model.policy.state_dict() | adam)

    def restore(self, state: Weights) -> None:
        policy = self.model.policy
        policy.load_state_dict({key: torch.tensor(state[key]) for key in policy.state_dict()})
        numbers = {int(key.split("/")[1]) for key in state if key.startswith("adam/")}
        moments = {n: {k: torch.tensor(state[f"adam/{n}/{k}"]) for k in _ADAM} for n in numbers}
        policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": moments})


def _arrays(tensors: dict[str, torch.Tensor]) -> Weights:
    return {key: tensor.detach().cpu().numpy().copy() for key, tensor in tensors.items()}
