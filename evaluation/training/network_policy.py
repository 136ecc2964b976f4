"""The network of `network-ppo` in torch, and the Stable-Baselines3 policy built on it."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from evaluation.training.network_env import PRIVATE_EACH, PRIVATE_OVERALL
from evaluation.training.networks import ActorAndCritic, SharedPPOPolicy
from policies.learned import network_inputs
from policies.learned.network import LEARNED_LIMIT
from policies.learned.network_inputs import INPUTS, OVERALL, SHORTLIST, WIDTH


def _split(observations: Tensor) -> tuple[Tensor, Tensor]:
    rows = observations[:, : WIDTH - OVERALL].reshape(-1, SHORTLIST, INPUTS)
    return rows, observations[:, WIDTH - OVERALL : WIDTH]


def _pooled(embedded: Tensor, rows: Tensor, overall: Tensor) -> Tensor:
    shares = rows[:, None, :, network_inputs.PRESENT] / SHORTLIST
    return torch.cat([overall, (shares @ embedded)[:, 0], embedded[:, 0]], 1)


class _ByKind(nn.Module):
    """A network for each kind of system, as the strong signals of some would drown the weak."""

    def __init__(self, make: Callable[[int], nn.Module], hidden: int) -> None:
        super().__init__()
        for kind in network_inputs.KINDS:
            self.add_module(kind, make(hidden))

    def forward(self, observations: Tensor) -> Tensor:
        kinds = observations[:, WIDTH - OVERALL + network_inputs.KIND].long()
        if (kinds == kinds[0]).all():
            answer: Tensor = self.get_submodule(network_inputs.KINDS[kinds[0]])(observations)
            return answer
        order = kinds.argsort(stable=True)
        parts = torch.split(
            observations[order], kinds.bincount(minlength=len(network_inputs.KINDS)).tolist()
        )
        answers = [net(part) for net, part in zip(self.children(), parts, strict=True) if len(part)]
        return torch.cat(answers)[order.argsort()]


def actor_of(hidden: int) -> nn.Module:
    return _ByKind(_Actor, hidden)


class _Actor(nn.Module):
    """Two layers applied to each listed source; the second also sees the list and the system."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.embed = nn.Linear(INPUTS, hidden)
        self.overall = nn.Linear(OVERALL, hidden)
        self.context = nn.Linear(3 * hidden, hidden)
        self.own, self.idle = (nn.Linear(hidden, hidden, bias=False) for _ in range(2))
        self.head, self.idle_head = (nn.Linear(hidden, 1, bias=False) for _ in range(2))
        for head in (self.head, self.idle_head):
            nn.init.zeros_(head.weight)  # untrained, the agent is exactly its prior

    def forward(self, observations: Tensor) -> Tensor:
        """The logits: one for each place, and one for idling."""
        rows, last = _split(observations)
        embedded = self.embed(rows).relu_()
        overall = self.overall(last).relu_()
        shared = self.context(_pooled(embedded, rows, overall))
        polls = self.head(self.own(embedded).add_(shared[:, None]).relu_())[..., 0]
        learned = torch.cat([polls, self.idle_head((self.idle(overall) + shared).relu_())], 1)
        prior = torch.cat(
            [rows[..., network_inputs.PRIOR], last[:, network_inputs.IDLE_PRIOR, None]], 1
        )
        is_open = torch.cat(
            [rows[..., network_inputs.OPEN], last[:, network_inputs.MAY_IDLE, None]], 1
        )
        bounded = learned * torch.rsqrt(1 + (learned / LEARNED_LIMIT) ** 2)
        return (network_inputs.PRIOR_GAIN * prior + bounded).masked_fill(is_open == 0, -60.0)


class _Critic(nn.Module):
    """Needed only in training, so it may see the links' states and the monitor's ages."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.embed = nn.Linear(INPUTS + PRIVATE_EACH, hidden)
        self.overall = nn.Linear(OVERALL + PRIVATE_OVERALL, hidden)
        self.own = nn.Linear(hidden, hidden)
        width = 2 * hidden
        self.rest = nn.Sequential(
            nn.Linear(3 * hidden, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
        )

    def forward(self, observations: Tensor) -> Tensor:
        rows, last = _split(observations)
        each = observations[:, WIDTH:-PRIVATE_OVERALL].reshape(-1, SHORTLIST, PRIVATE_EACH)
        overall = self.overall(torch.cat([last, observations[:, -PRIVATE_OVERALL:]], 1))
        embedded = self.embed(torch.cat([rows, each], 2)).add_(overall[:, None]).relu_()
        latent: Tensor = self.rest(_pooled(3 * self.own(embedded).relu_(), rows, overall.relu()))
        return latent


class NetworkPolicy(SharedPPOPolicy):
    def actor_and_critic(self, hidden: int) -> ActorAndCritic:
        return ActorAndCritic(actor_of(hidden), _ByKind(_Critic, hidden), SHORTLIST + 1, hidden)
