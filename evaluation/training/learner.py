"""One stage of training, with its environment and its rollout buffer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from scipy.special import exprel
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aoi_env._util.arrays import Floats, Observation
from aoi_env._util.errors import InputError, brief
from aoi_env._util.progress import Advance
from aoi_env.envs.sb3_vector import NativeVecEnv
from evaluation.training.inputs import Case, Copies, Inputs, Settings
from evaluation.training.network_policy import NetworkPolicy
from evaluation.training.networks import SharedDQNPolicy, SharedPPOPolicy
from policies.learned.storage import NETWORK, Weights

Draw = Callable[[np.random.Generator], Case]

_LARGEST_ADVANTAGE = 6.0
_LARGEST_CORRECTION = 2.0  # of a value, so that one long outage cannot swamp the critic

_ADAM = ("step", "exp_avg", "exp_avg_sq")
_ALGORITHMS: dict[str, tuple[Any, Any]] = {
    "ppo": (PPO, SharedPPOPolicy),
    "dqn": (DQN, SharedDQNPolicy),
    NETWORK: (PPO, NetworkPolicy),
}


class Learner:
    """A Stable-Baselines3 model whose state goes in and out as plain arrays.

    A stage of training depends only on the state before it and on its own seed.
    """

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
        options = dict(settings.algorithm)
        shape = {"hidden": settings.hidden}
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
        """Train the model. Returns the steps taken, which are rounded up to whole rollouts."""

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


def check_device(device: str) -> str:
    """Refuse a device that is not there. Stable-Baselines3 would quietly use the CPU."""
    try:
        if device != "auto":
            torch.ones(1, device=device).item()
    except Exception as error:  # each backend fails in its own way
        reason = str(error).strip().partition("\n")[0][:200]
        message = f"torch cannot use the device {brief(device)}: {reason}"
        raise InputError(message, "device") from None
    return device


class RecordedStep(NamedTuple):
    """What a buffer needs of one step, by system and path."""

    rewards: Floats  # as the learner gets them, before it adds a value at a time limit
    durations: Floats
    variates: Floats


class TrainingEnv(NativeVecEnv):
    """The environment that agents train in: several systems at once, seen through a shortlist.

    An action is a place on the shortlist, or past it to idle.
    """

    def __init__(self, inputs: Inputs, draw: Draw, settings: Settings, seed: int) -> None:
        self._inputs = inputs
        self._draw = draw
        self._settings = settings
        self._rng = np.random.default_rng(seed)
        self._steps = 0
        self._copies: list[Copies | None] = [None] * settings.systems_at_once
        self.shape = settings.systems_at_once, settings.paths_per_system
        self.recorded: list[RecordedStep] | None = None  # kept if a buffer has set it to a list
        space = gymnasium.spaces.Box(-20.0, 20.0, (inputs.width,), np.float32)
        super().__init__(int(np.prod(self.shape)), space, gymnasium.spaces.Discrete(inputs.actions))

    def reset(self) -> Observation:
        shown = np.empty((*self.shape, self._inputs.width), np.float32)
        self._steps = 0
        for number, copies in enumerate(self._copies):
            case = copies.case if copies and not self._inputs.redraws else self._draw(self._rng)
            if not (copies and copies.case is case):
                copies = self._copies[number] = self._inputs.copies(case, self._settings, self._rng)
            copies.restart(self._rng, shown[number])
        return shown.reshape(self.num_envs, -1)

    def step_wait(self) -> VecEnvStepReturn:
        shown = np.empty((*self.shape, self._inputs.width), np.float32)
        parts = zip(self._copies, self.actions.reshape(self.shape), shown, strict=True)
        stepped = (copies.step(places, out) for copies, places, out in parts if copies)
        rewards, durations, variates = zip(*stepped, strict=True)
        self._steps += 1
        largest = self._inputs.largest_reward
        ended = self._steps == self._settings.episode_steps
        clipped = np.clip(np.concatenate(rewards), -largest, largest)
        if self.recorded is not None:
            paid = clipped.astype(np.float32).reshape(self.shape)
            self.recorded.append(RecordedStep(paid, np.array(durations), np.array(variates)))
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return self.finish_step(shown.reshape(self.num_envs, -1), clipped, ended, infos)


class SemiMarkovBuffer(RolloutBuffer):
    """A rollout buffer for steps of unequal length, with control variates in its advantages.

    It discounts by elapsed time. By steps, a short wait would be a cheap way to put off a cost.

    Each system's temporal differences are regressed on its control variates, whose mean no action
    changes. Its advantages are scaled like the others', so that a noisy system does not drown them.
    """

    def __init__(self, *args: Any, env: TrainingEnv, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._env = env
        env.recorded = []

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        rewards, durations, variates = map(np.array, zip(*self._env.recorded or [], strict=True))
        self._env.recorded = []
        values = np.vstack([self.values, last_values.cpu().numpy().ravel()])
        values = values.reshape(-1, *self._env.shape)
        goes_on = 1 - np.vstack([self.episode_starts[1:], dones]).reshape(durations.shape)
        # At a time limit, Stable-Baselines3 has added γ times the last state's value to the reward.
        values_at_limit = (self.rewards.reshape(durations.shape) - rewards) / self.gamma
        next_values = np.where(goes_on, values[1:], values_at_limit)
        discounts = self.gamma**durations
        # A reward accrues during its step. Paid in full, it would make a long step look worse
        # than several short ones wherever things go badly.
        kept = exprel(np.log(max(self.gamma, 1e-9)) * durations)
        errors = kept * rewards + discounts * next_values - values[:-1]
        for group in range(errors.shape[1]):
            errors[:, group] -= _explained(errors[:, group], variates[:, group])
        decays = goes_on * discounts * self.gae_lambda**durations
        corrections = summed_ahead(errors, decays).clip(-_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        self.returns[:] = (values[:-1] + corrections).reshape(self.returns.shape)
        # What is left on average is an error in ρ, which must not favour long steps or short ones.
        spans = kept * durations
        errors -= spans * _by_system(np.mean, errors) / _by_system(np.mean, spans)
        advantages = summed_ahead(errors, decays)
        advantages /= _by_system(np.std, advantages) + 1e-3
        clipped = np.clip(advantages, -_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE)
        self.advantages[:] = clipped.reshape(self.advantages.shape)


def _by_system(statistic: Callable[..., Floats], values: Floats) -> Floats:
    return statistic(values, axis=(0, 2), keepdims=True)


def summed_ahead(errors: Floats, decays: Floats) -> Floats:
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decays[step] * sums[step + 1]
    return sums


def _explained(errors: Floats, variates: Floats) -> Floats:
    terms = variates.reshape(errors.size, -1)
    terms = terms / (np.sqrt((terms**2).mean(axis=0)) + 1e-300)
    centred = terms - terms.mean(axis=0)
    ridge = 1e-3 * errors.size * np.eye(terms.shape[1])
    slopes = np.linalg.solve(centred.T @ centred + ridge, centred.T @ errors.ravel())
    return np.reshape(terms @ slopes, errors.shape)
