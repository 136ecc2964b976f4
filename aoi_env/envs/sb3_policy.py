"""`SetPolicy`: a Stable-Baselines3 policy whose network the sources share. Needs the extra `rl`."""

from typing import Any

import gymnasium
import numpy as np

from aoi_env._util import checks
from aoi_env._util.errors import InputError, require_extra
from aoi_env.engine.observation import KNEE
from aoi_env.envs.source_features import SOURCES, SourceMatrix, columns_of
from aoi_env.envs.spaces import MASK, PRESENT

require_extra("rl", "stable_baselines3")

import torch  # noqa: E402
from stable_baselines3.common.distributions import CategoricalDistribution  # noqa: E402
from stable_baselines3.common.policies import BasePolicy  # noqa: E402
from stable_baselines3.common.type_aliases import Schedule  # noqa: E402
from stable_baselines3.common.utils import obs_as_tensor  # noqa: E402
from torch import Tensor, nn  # noqa: E402

_CLOSED = -1e8  # as a logit; an infinite one would make the entropy NaN
_LEAST_SPREAD = 0.25  # of a column, so that one that starts out constant stays in range
_VALUE_GAIN = 3.0


class SetPolicy(BasePolicy):
    """An actor and critic for `PPO` or `A2C`, with one small network that all sources share.

    It is a Deep Set. A first layer sees a source's row of `SourceFeatures`, and a second sees that
    and its mean over the sources. Each source gets a logit from its own row, and idling and the
    value from the mean. So the weights fit any number of sources with the same features.

    It takes the environment's own observation, or that of `SourceFeatures`, which trains faster.
    It never chooses a closed action. Its inputs are standardised by its first batch in training,
    so give a `VecNormalize` `norm_obs=False`. On `Network-v0` it refuses normalised observations,
    from which it could tell neither which actions are open nor how long a source has waited.

    Args:
        observation_space: Stable-Baselines3 passes this.
        action_space: Likewise.
        lr_schedule: Likewise.
        use_sde: Likewise; it must be false.
        width: Of the two layers.
        max_wait: On `Network-v0`, sources that have not been polled for this many `age_scale`s go
            before all other actions, so that a greedy agent does not starve one. `None` turns
            this off.
        optimizer_class: As for any policy.
        optimizer_kwargs: As for any policy.

    Example:
        >>> from stable_baselines3 import PPO
        >>> envs = aoi_env.SourceFeatures(aoi_env.sb3.NetworkVecEnv(8, "batteries"))
        >>> PPO(aoi_env.sb3.SetPolicy, envs, n_steps=16).learn(128).num_timesteps
        128
    """

    centre: Tensor
    spread: Tensor
    is_standardised: Tensor

    def __init__(
        self,
        observation_space: gymnasium.Space[Any],
        action_space: gymnasium.Space[Any],
        lr_schedule: Schedule,
        use_sde: bool = False,
        width: int = 32,
        max_wait: float | None = 16.0,
        optimizer_class: type[torch.optim.Optimizer] = torch.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
    ) -> None:
        if use_sde:
            raise InputError("use_sde is for continuous actions; leave it out")
        if optimizer_kwargs is None and optimizer_class is torch.optim.Adam:
            optimizer_kwargs = {"eps": 1e-5, "fused": torch.__version__ >= "2.4"}
        super().__init__(
            observation_space,
            action_space,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
        )
        if max_wait is not None and not 0 < checks.finite("max_wait", max_wait) <= KNEE:
            raise InputError(f"max_wait must be above 0 and at most {KNEE:g}, or None")
        self.width = checks.whole("width", width, 1)
        self.max_wait = max_wait
        self._matrix = None if columns_of(observation_space) else SourceMatrix(observation_space)
        columns = columns_of(self._matrix.space if self._matrix else observation_space) or ()
        self._waited = columns.index("since_poll") if "since_poll" in columns else None
        self._present = columns.index(PRESENT) if PRESENT in columns else None
        # A user's field may have this name too. It comes before ours, so the last place counts.
        self._is_open = {name: place for place, name in enumerate(columns)}.get("is_open")
        self.register_buffer("centre", torch.zeros(len(columns)))
        self.register_buffer("spread", torch.ones(len(columns)))
        self.register_buffer("is_standardised", torch.tensor(False))
        self.first = nn.Linear(len(columns), width)
        self.second = nn.Linear(width, width)
        self.context = nn.Linear(width, width, bias=False)
        self.poll = nn.Linear(width, 1)
        self.idle = nn.Linear(width, 1)
        self.value = nn.Linear(width, 1)
        for head in (self.poll, self.idle, self.value):  # so that it starts out near uniform
            head.weight.data.mul_(0.05)
            head.bias.data.zero_()
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = optimizer_class(self.parameters(), **settings)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The actions, the values, and the actions' log probabilities."""
        logits, pooled = self._outputs(obs, may_standardise=True)
        actions = _chosen(logits, deterministic)
        log_chances = logits.log_softmax(dim=1).gather(1, actions[:, None])[:, 0]
        return actions, self._value(pooled), log_chances

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, these actions' log probabilities, and the entropies."""
        logits, pooled = self._outputs(obs)
        log_chances = logits.log_softmax(dim=1)
        entropies = -(log_chances.exp() * log_chances).sum(dim=1)
        taken = log_chances.gather(1, actions.long().view(-1, 1))[:, 0]
        return self._value(pooled), taken, entropies

    def predict_values(self, obs: Any) -> Tensor:
        """The critic's value of each observation, as a column."""
        return self._value(self._outputs(obs)[1])

    def get_distribution(self, obs: Any) -> CategoricalDistribution:
        """The distribution of the action, for each observation."""
        logits = self._outputs(obs)[0]
        return CategoricalDistribution(logits.shape[1]).proba_distribution(logits)

    def set_training_mode(self, mode: bool) -> None:
        self.training = mode  # no layer has a mode, and visiting them all slows each prediction

    def obs_to_tensor(self, observation: Any) -> tuple[Any, bool]:
        matrix = observation.get(SOURCES) if isinstance(observation, dict) else None
        if isinstance(matrix, np.ndarray) and matrix.ndim == 3 and not self._matrix:
            return obs_as_tensor(observation, self.centre.device), True  # without the copies
        return super().obs_to_tensor(observation)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return _chosen(self._outputs(observation)[0], deterministic)

    def _value(self, pooled: Tensor) -> Tensor:
        values: Tensor = self.value(_VALUE_GAIN * pooled)
        return values

    def _outputs(self, obs: Any, may_standardise: bool = False) -> tuple[Tensor, Tensor]:
        """The masked logits, and the second layer's mean."""
        rows, mask = self._inputs(obs)
        present = None if self._present is None else rows[..., self._present, None] > 0
        if may_standardise and not self.is_standardised:
            sample = (rows if present is None else rows[present[..., 0]]).flatten(end_dim=-2)
            self.centre[:] = sample.mean(dim=0)
            self.spread[:] = sample.std(dim=0, correction=0).clamp(min=_LEAST_SPREAD)
            self.is_standardised.fill_(True)
        hidden = self.first((rows - self.centre) / self.spread).relu()
        hidden = (self.second(hidden) + self.context(_mean(hidden, present))[:, None]).relu_()
        logits = self.poll(hidden)[..., 0]
        pooled = _mean(hidden, present)
        if mask.shape[1] > logits.shape[1]:
            logits = torch.cat([logits, self.idle(pooled)], dim=1)
        return torch.where(self._with_ageing(rows, mask), logits, _CLOSED), pooled

    def _inputs(self, obs: Any) -> tuple[Tensor, Tensor]:
        """The matrix and the mask, from either kind of observation."""
        if self._matrix:
            is_dict = isinstance(obs, dict)
            given = {k: v.cpu().numpy() for k, v in obs.items()} if is_dict else obs.cpu().numpy()
            obs = obs_as_tensor(self._matrix(given), self.device)
        rows = obs[SOURCES].float()
        if self._was_normalised(rows, obs[MASK]):
            raise InputError(
                "SetPolicy got normalised observations, from which it cannot tell which actions "
                "are open or how long a source has waited. It standardises its inputs itself, so "
                "give VecNormalize norm_obs=False"
            )
        return rows, obs[MASK].bool()

    def _was_normalised(self, rows: Tensor, mask: Tensor) -> bool:
        """Whether a wrapper has changed something that it takes at face value."""
        if self._is_open is None:  # Polling-v0 closes no action, and shows no waits
            return False
        if mask.is_floating_point() and not _are_flags(mask):
            return True
        if self.max_wait is None and self._present is None:
            return False
        return not _are_flags(rows[..., self._is_open]) or bool(rows[..., self._waited].min() < 0)

    def _with_ageing(self, rows: Tensor, mask: Tensor) -> Tensor:
        """The mask, narrowed to the open sources that have waited too long if there are any."""
        if self._waited is None or self.max_wait is None:
            return mask
        if not (overdue := rows[..., self._waited] > self.max_wait).any():
            return mask
        overdue = nn.functional.pad(overdue, (0, 1)) & mask
        return torch.where(overdue.any(dim=1, keepdim=True), overdue, mask)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = ["observation_space", "action_space", "width", "max_wait"]
        names += ["optimizer_class", "optimizer_kwargs"]
        return {name: getattr(self, name) for name in names} | {"lr_schedule": self._dummy_schedule}


def _are_flags(values: Tensor) -> bool:
    """Whether all values are 0 or 1, which alone are their own squares."""
    return torch.equal(values, values * values)


def _mean(hidden: Tensor, present: Tensor | None) -> Tensor:
    """The mean over the sources that are present."""
    return hidden.mean(dim=1) if present is None else (hidden * present).sum(1) / present.sum(1)


def _chosen(logits: Tensor, deterministic: bool) -> Tensor:
    """The likeliest action, or else a draw, as the highest logit after adding Gumbel noise."""
    if deterministic:
        return logits.argmax(dim=1)
    uniform = torch.rand_like(logits).clamp_(min=1e-30)
    gumbel = -(-uniform.log()).log()
    return (logits + gumbel).argmax(dim=1)
