"""An actor-critic in plain PyTorch. Copy it, change it, and run it beside ours:

twoq benchmark examples/suite.toml --agent examples/my_learner.py:learn --out runs/mine
"""

import torch
from torch import nn


def learn(model, seed, budget, lanes=64, rollout=4, rate=5e-3, entropy=0.3, width=64):
    """The defaults of the further parameters are recorded with each run."""
    torch.manual_seed(seed)
    # Only steps in the budget's environments are counted. Short episodes keep an early policy,
    # which may starve a queue, from drifting far away.
    envs = budget.vector_env(lanes, max_episode_steps=40, autoreset_mode="SameStep")
    observations = torch.as_tensor(envs.reset(seed=seed)[0])
    actor = network(observations.shape[1], width, model.n_queues)
    critic = network(observations.shape[1], width, 1)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], rate)

    def features(observations):
        return torch.log1p(observations) - 1

    def policy(observations):
        """A batch of observations in, and the queue to serve for each out."""
        with torch.no_grad():
            return actor(features(torch.as_tensor(observations))).argmax(dim=1).numpy()

    # The policy is scored at each tenth of the budget, which makes the learning curve.
    # budget.checkpoint(policy) would score it at a moment of your choice.
    budget.watch(policy)
    mean_reward = None
    while budget.left >= lanes * rollout:
        batch = []
        for _ in range(rollout):
            with torch.no_grad():
                logits = actor(features(observations))
            actions = torch.distributions.Categorical(logits=logits).sample()
            following, rewards, _, truncated, info = envs.step(actions.numpy())
            # A time limit is no real end, so the value of the state that it cut off still counts.
            reached = following.copy()
            for lane in truncated.nonzero()[0]:
                reached[lane] = info["final_obs"][lane]
            rewards = torch.as_tensor(rewards, dtype=torch.float32)
            batch.append((observations, actions, rewards, torch.as_tensor(reached)))
            observations = torch.as_tensor(following)
        seen, actions, rewards, reached = map(torch.cat, zip(*batch, strict=True))

        # Centred rewards keep the values near 0, whatever the discount.
        mean_reward = rewards.mean() if mean_reward is None else mean_reward
        mean_reward = mean_reward.lerp(rewards.mean(), 0.1)
        with torch.no_grad():
            targets = 1 - rewards / mean_reward + model.gamma * critic(features(reached))[:, 0]
        errors = targets - critic(features(seen))[:, 0]
        advantages = (errors - errors.mean()).detach() / (errors.detach().std() + 1e-8)
        choices = torch.distributions.Categorical(logits=actor(features(seen)))
        remaining = budget.left / budget.steps
        gain = choices.log_prob(actions) * advantages + entropy * remaining * choices.entropy()

        optimiser.param_groups[0]["lr"] = rate * remaining
        optimiser.zero_grad()
        (errors.square().mean() - gain.mean()).backward()
        optimiser.step()
    return policy


def network(inputs, width, outputs):
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.ReLU(),
        nn.Linear(width, width),
        nn.ReLU(),
        nn.Linear(width, outputs),
    )
