"""The agent's network in torch, and the Stable-Baselines3 policies built on it."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

from policies.learned.age_inputs import INPUTS, PRESENT, PRIOR, PRIOR_GAIN, SHORTLIST
from policies.learned.network import LEARNED_LIMIT


class SourceNetwork(nn.Module):
    """Two layers applied to each shortlisted source; the second also sees the mean of the first."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.embed = nn.Linear(INPUTS, hidden)
        self.own = nn.Linear(hidden, hidden)
        self.context = nn.Linear(hidden, hidden, bias=False)
        self.head = nn.Linear(hidden, 1, bias=False)
        nn.init.zeros_(self.head.weight)  # untrained, the agent is exactly its prior

    def forward(self, observations: Tensor) -> Tensor:
        """Each source's merit."""
        rows = _rows(observations)
        embedded = self.embed(rows).relu_()
        present = rows[..., PRESENT]
        mean = (present / present.sum(1, keepdim=True)).unsqueeze(2).mul(embedded).sum(1)
        learned = self.head((self.own(embedded) + self.context(mean)[:, None]).relu_())[..., 0]
        return PRIOR_GAIN * rows[..., PRIOR] + LEARNED_LIMIT * torch.tanh(learned / LEARNED_LIMIT)


def _rows(observations: Tensor) -> Tensor:
    return observations.view(-1, SHORTLIST, INPUTS)


def _critic(hidden: int) -> nn.Module:
    """Needed only in training. The shortlist is ranked, so a plain network will do."""
    width = 2 * hidden
    return nn.Sequential(
        nn.Linear(SHORTLIST * INPUTS, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    )


class _MaskedSourceNetwork(SourceNetwork):
    def forward(self, observations: Tensor) -> Tensor:
        is_absent = _rows(observations)[..., PRESENT] == 0
        return super().forward(observations).masked_fill(is_absent, -1e4)


class ActorAndCritic(nn.Module):
    """An actor and a critic that take the place of Stable-Baselines3's `MlpExtractor`."""

    def __init__(self, actor: nn.Module, critic: nn.Module, actions: int, hidden: int) -> None:
        super().__init__()
        self.actor = actor
        self.critic = critic
        self.latent_dim_pi = actions
        self.latent_dim_vf = 2 * hidden
        self.forward_actor = actor.forward
        self.forward_critic = critic.forward

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        return self.actor(observations), self.critic(observations)


class SharedPPOPolicy(ActorCriticPolicy):
    """A PPO policy whose logits are the network's merits."""

    def __init__(self, *args: Any, hidden: int, **kwargs: Any) -> None:
        self._hidden = hidden
        kwargs["ortho_init"] = False
        super().__init__(*args, **kwargs)

    @property
    def actor(self) -> nn.Module:
        return self.mlp_extractor.get_submodule("actor")

    def actor_and_critic(self, hidden: int) -> ActorAndCritic:
        return ActorAndCritic(_MaskedSourceNetwork(hidden), _critic(hidden), SHORTLIST, hidden)

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = self.actor_and_critic(self._hidden)  # type: ignore[assignment]

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-5)


class _Dueling(nn.Module):
    def __init__(self, hidden: int, merit_scale: float) -> None:
        super().__init__()
        self.actor = SourceNetwork(hidden)
        self.merit_scale = merit_scale
        self.critic = nn.Sequential(_critic(hidden), nn.Linear(2 * hidden, 1))

    def forward(self, observations: Tensor) -> Tensor:
        # A row that pads the list stands for the last source on it, and takes that source's merit.
        last = _rows(observations)[..., PRESENT].sum(1, keepdim=True).long() - 1
        places = torch.arange(SHORTLIST, device=last.device).minimum(last)
        merits = self.actor(observations).gather(1, places)
        values: Tensor = self.critic(observations) + self.merit_scale * (merits - merits[:, :1])
        return values


class SharedDQNPolicy(DQNPolicy):
    """A DQN policy on the network's merits.

    An action's value is the prior's choice's value, plus its lead in merit, scaled.
    """

    def __init__(self, *args: Any, hidden: int, merit_scale: float, **kwargs: Any) -> None:
        self._shape = hidden, merit_scale
        kwargs["net_arch"] = []
        super().__init__(*args, **kwargs)

    @property
    def actor(self) -> nn.Module:
        return self.q_net.get_submodule("q_net.actor")

    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        network.q_net = _Dueling(*self._shape)  # type: ignore[assignment]
        return network
