"""PPO (Schulman et al., 2017). With one step on each whole rollout, it is A2C."""

import numpy as np
import torch
from torch import Tensor

from training.agents.algorithms.base import Algorithm
from training.agents.algorithms.experience import Rollout
from training.agents.algorithms.features import feature_map
from training.agents.algorithms.network import Layer, SharedNetwork
from training.agents.recipes import Recipe
from twoq_env.model import Floats, Ints
from twoq_env.view import View

_CLIP = 0.2


class PolicyGradient(Algorithm):
    """The actor gives each queue its logit, and the critic sums a value over the queues."""

    def __init__(self, view: View, recipe: Recipe, rng: np.random.Generator) -> None:
        super().__init__(view, recipe, rng)
        features = feature_map(view)
        self._actor = SharedNetwork(features, recipe.width, [0.01], rng)
        self._critic = SharedNetwork(features, recipe.width, [0.1], rng)
        self._played: list[Tensor] = []

    def scores(self, observations: Tensor) -> Tensor:
        return self._actor(observations).squeeze(0).log_softmax(0)

    def explore(self, observations: Tensor) -> Ints:
        self._played.append(self.scores(observations))
        below = self._played[-1].exp().cumsum(0).numpy()[:-1]
        return np.asarray((below < self._rng.random(len(observations), np.float32)).sum(axis=0))

    def dense(self) -> list[list[Layer]]:
        *hidden, (weight, bias) = self._critic.dense()
        value = self._in_raw_units(weight.sum(0, keepdim=True), bias.sum(0, keepdim=True))
        return [self._actor.dense(), [*hidden, value]]

    def _improve(self, rollout: Rollout, done: float, learning_rate: float) -> None:
        options, seen = self._recipe.options, torch.from_numpy(rollout.observations)
        with torch.no_grad():
            parts = seen.flatten(0, 1).chunk(options["minibatches"])
            values = torch.cat([self._values(part) for part in parts]).view(len(seen), -1).numpy()
        fades = np.where(rollout.free, np.interp(done, (0, 1), options["gae_lambda"]), 1)
        gains = advantages(self._scaled(rollout.rewards), values, fades, self._discount(done))
        returns = torch.tensor(gains + values[:-1], dtype=torch.float32).flatten()

        seen, actions = seen[:-1].flatten(0, 1), torch.from_numpy(rollout.actions).view(1, -1)
        before, self._played = torch.cat(self._played, 1).gather(0, actions), []
        for batch in self._batches(np.arange(len(returns))):
            error = self._values(seen.index_select(0, batch)) - returns[batch]
            self._critic.descend(error.square().mean(), learning_rate)

        choices = np.flatnonzero(rollout.free[:-1])
        if len(choices) < options["minibatches"]:
            return
        gains = (gains - gains.take(choices).mean()) / (gains.take(choices).std() + 1e-8)
        weights = torch.tensor(gains, dtype=torch.float32).flatten()
        fading = (1 - done) ** 2
        for batch in self._batches(choices):
            logs, weight = self.scores(seen.index_select(0, batch)), weights[batch]
            ratio = (logs.gather(0, actions[:, batch]) - before[:, batch]).exp()
            gain = torch.min(ratio * weight, ratio.clamp(1 - _CLIP, 1 + _CLIP) * weight)
            # Entropy stops pulling once an action is all but ruled out. The log barrier does not.
            bonus = (options["barrier"] / len(logs) - options["entropy"] * logs.exp()) * logs
            loss = -(gain + fading * bonus.sum(0)).mean()
            self._actor.descend(loss, learning_rate * options["actor_pace"])

    def _batches(self, samples: Ints) -> list[Tensor]:
        return [
            torch.from_numpy(batch)
            for _ in range(self._recipe.passes)
            for batch in np.array_split(
                self._rng.permutation(samples), self._recipe.options["minibatches"]
            )
        ]

    def _values(self, observations: Tensor) -> Tensor:
        return self._critic(observations).sum((0, 1))


def advantages(rewards: Floats, values: Floats, fades: Floats, gamma: float) -> Floats:
    """Generalised advantage estimates, with a λ for each state.

    With λ = 1 where the server is busy, an order is judged by all that follows until the next.
    """
    gains = rewards + gamma * values[1:] - values[:-1]
    for period in reversed(range(len(gains) - 1)):
        gains[period] += gamma * fades[period + 1] * gains[period + 1]
    return gains
