"""`set-ppo` in plain PyTorch, as a start for a learner of your own.

    aoi benchmark --suite v2 --system deadlines --learner examples/set_ppo.py:train

It is PPO with three changes for this task: the sources share one network, closed actions are
masked, and the discount goes by elapsed time.
"""

import numpy as np
import torch
from scipy.special import exprel
from torch import nn

import aoi_env

ROLLOUT, EPOCHS, BATCHES, WIDTH = 32, 2, 8, 32
LEARNING_RATE, CLIP, ENTROPY, GAE_LAMBDA = 0.003, 0.2, 0.005, 0.8
HORIZON = 25  # the time in which the discount falls to 1/e, in rounds of one step a source
MAX_WAIT = 16  # a source that has waited this many times its ideal interval goes first


class Agent(nn.Module):
    def __init__(self, envs, first_rows):
        super().__init__()
        # From this space, `evaluate` knows to show the agent the matrix of SourceFeatures.
        self.observation_space = envs.single_observation_space
        self.waited = envs.columns.index("since_poll")
        self.register_buffer("centre", first_rows.mean(dim=(0, 1)))
        self.register_buffer("spread", first_rows.std(dim=(0, 1), correction=0).clamp(min=0.25))
        self.first, self.second = nn.Linear(len(envs.columns), WIDTH), nn.Linear(WIDTH, WIDTH)
        self.context = nn.Linear(WIDTH, WIDTH, bias=False)
        self.poll, self.idle, self.value = (nn.Linear(WIDTH, 1) for _ in range(3))
        for head in (self.poll, self.idle, self.value):  # so that it starts out near uniform
            head.weight.data *= 0.05
            head.bias.data *= 0

    def forward(self, rows, mask):
        """Each action's log probability, and the value. `rows` is copies × sources × features."""
        hidden = self.first((rows - self.centre) / self.spread).relu()
        hidden = (self.second(hidden) + self.context(hidden.mean(dim=1, keepdim=True))).relu()
        pooled = hidden.mean(dim=1)
        logits = torch.cat([self.poll(hidden)[..., 0], self.idle(pooled)], dim=1)
        overdue = nn.functional.pad(rows[..., self.waited] > MAX_WAIT, (0, 1)) & mask
        mask = torch.where(overdue.any(dim=1, keepdim=True), overdue, mask)
        return logits.masked_fill(~mask, -1e8).log_softmax(dim=1), self.value(3 * pooled)[:, 0]

    @torch.no_grad()
    def predict(self, observation):
        """For `evaluate`, which passes a batch."""
        return self(*as_tensors(observation))[0].argmax(dim=1).numpy()


def as_tensors(observation):
    return torch.as_tensor(observation["sources"]), torch.as_tensor(observation["action_mask"])


@torch.no_grad()
def collect(agent, envs, observation):
    """One rollout, by step and copy. Its values have one more row, for where it ended."""
    steps = []
    for _ in range(ROLLOUT):
        rows, mask = as_tensors(observation)
        log_chances, values = agent(rows, mask)
        actions = torch.multinomial(log_chances.exp(), 1)
        observation, rewards, _, _, info = envs.step(actions[:, 0].numpy())
        taken = log_chances.gather(1, actions)[:, 0]
        steps.append((rows, mask, actions, taken, values, rewards, info["duration"]))
    *samples, values, rewards, durations = zip(*steps, strict=True)
    values = torch.stack([*values, agent(*as_tensors(observation))[1]]).numpy()
    return observation, [*map(torch.cat, samples)], values, np.array(rewards), np.array(durations)


def advantages_of(rewards, values, spans):
    """Generalised advantage estimates, where `spans` are the steps' durations over the horizon."""
    discounts = np.exp(-spans)
    # A reward accrues during its step, and so is discounted within it.
    advantages = exprel(-spans) * rewards + discounts * values[1:] - values[:-1]
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += discounts[step] * GAE_LAMBDA * advantages[step + 1]
    return advantages


def improve(agent, optimiser, samples, values, advantages):
    rows, masks, actions, taken = samples
    values, advantages = (torch.tensor(each.ravel()).float() for each in (values, advantages))
    # Rare, bad states, as in a long outage, are noisy. Unweighted, they drown out the rest.
    deviations = (values - values.median()).abs()
    weights = 1 / (1 + deviations / (3 * deviations.median() + 1e-12))
    returns, advantages = values + advantages, weights * advantages
    size = advantages.std() + 1e-4  # it keeps the critic's loss in proportion to the actor's
    advantages = (advantages - advantages.mean()) / size
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(rows)).chunk(BATCHES):
            log_chances, predicted = agent(rows[batch], masks[batch])
            ratios = (log_chances.gather(1, actions[batch])[:, 0] - taken[batch]).exp()
            clipped = ratios.clamp(1 - CLIP, 1 + CLIP)
            gain = torch.min(ratios * advantages[batch], clipped * advantages[batch]).mean()
            entropy = -(log_chances.exp() * log_chances).sum(dim=1).mean()
            error = (weights[batch] * (predicted - returns[batch]) / size).square().mean()
            optimiser.zero_grad()
            (0.5 * error - gain - ENTROPY * entropy).backward()
            nn.utils.clip_grad_norm_(agent.parameters(), 0.5)
            optimiser.step()


def train(make_envs, steps, seed):
    torch.manual_seed(seed)
    copies = min(max(steps // 1024, 1), 256)
    envs = aoi_env.SourceFeatures(make_envs(copies, max_episode_steps=None))  # one endless episode
    observation, _ = envs.reset(seed=seed)
    agent = Agent(envs, as_tensors(observation)[0])
    optimiser = torch.optim.Adam(agent.parameters(), eps=1e-5, fused=True)
    horizon, rollouts = HORIZON * observation["sources"].shape[1], steps // (copies * ROLLOUT)
    for rollout in range(rollouts):
        observation, samples, values, rewards, durations = collect(agent, envs, observation)
        # Less their mean rate, rewards favour neither long steps nor short ones.
        rewards -= durations * rewards.sum() / durations.sum()
        if rollout == 0:  # it sets the units of time and of reward
            step, scale = durations.mean(), max(np.abs(rewards).mean() * horizon**0.5, 1e-3)
        advantages = advantages_of(rewards / scale, values, durations / (step * horizon))
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - rollout / rollouts)
        improve(agent, optimiser, samples, values[:-1], advantages)
    return agent


if __name__ == "__main__":
    import evaluation

    run = {"systems": "deadlines", "seeds": [0], "budget": 1_000_000}
    evaluation.sweep("suite-v2", "board", learners=train, **run)
    print(evaluation.report("board")["learners"].text("markdown"))
