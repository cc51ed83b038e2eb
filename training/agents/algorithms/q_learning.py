"""DQN (Mnih et al., 2015), with a duelling head."""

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

_MEMORY_NUMBERS = 1 << 25  # bounds the replay memory where observations are wide


class QLearning(Algorithm):
    """An action's value is its own queue's first output, plus all the queues' second outputs."""

    def __init__(self, view: View, recipe: Recipe, rng: np.random.Generator) -> None:
        super().__init__(view, recipe, rng)
        self._network = SharedNetwork(feature_map(view), recipe.width, [0.1, 0.1], rng)
        self._n_queues = view.model.n_queues
        columns = 2 * view.width + 3
        rows = min(recipe.options["memory"], _MEMORY_NUMBERS // columns)
        self._memory, self._stored = np.empty((rows, columns), np.float32), 0
        self._random_share = 1.0

    def scores(self, observations: Tensor) -> Tensor:
        own, shared = self._network(observations).unbind()
        return own + shared.sum(0)

    def explore(self, observations: Tensor) -> Ints:
        best = self.scores(observations).numpy().argmax(axis=0)
        at_random = self._rng.random(len(best)) < self._random_share
        return np.where(at_random, self._rng.integers(self._n_queues, size=len(best)), best)

    def dense(self) -> list[list[Layer]]:
        *hidden, (weight, bias) = self._network.dense()
        own, shared = weight.chunk(2)
        return [[*hidden, self._in_raw_units(own + shared.sum(0), bias[: self._n_queues])]]

    def _improve(self, rollout: Rollout, done: float, learning_rate: float) -> None:
        options = self._recipe.options
        self._random_share = float(np.interp(done, (0, 0.3), (1, options["exploration"])))
        self._remember(rollout)
        for _ in range(self._recipe.passes):
            for seen, actions, targets in self._batches(self._discount(done)):
                error = self.scores(seen).gather(0, actions[None]) - targets
                self._network.descend(error.square().mean(), learning_rate)

    def _batches(self, gamma: float) -> list[tuple[Tensor, Tensor, Tensor]]:
        """All their targets are set before the first step, as a target network would."""
        options, batches = self._recipe.options, []
        shape = (options["minibatches"], options["batch_size"])
        for rows in self._rng.integers(min(self._stored, len(self._memory)), size=shape):
            batch = self._memory.take(rows, axis=0)
            seen, following = torch.from_numpy(batch[:, 3:]).chunk(2, dim=1)
            actions, rewards, periods = batch[:, :3].T
            with torch.no_grad():
                later = self.scores(following).amax(0).numpy()
            targets = self._scaled(rewards, periods) + (1 - (1 - gamma) * periods) * later
            batches.append((seen, torch.from_numpy(actions).long(), torch.from_numpy(targets)))
        return batches

    def _remember(self, rollout: Rollout) -> None:
        rewards, periods, following = until_free(rollout, self._gamma)
        numbers = np.stack([rollout.actions, rewards, periods], axis=-1)
        rows = np.concatenate([numbers, rollout.observations[:-1], following], axis=-1)
        rows = rows.reshape(-1, rows.shape[-1])
        self._memory[(self._stored + np.arange(len(rows))) % len(self._memory)] = rows
        self._stored += len(rows)


def until_free(rollout: Rollout, gamma: float) -> tuple[Floats, Floats, Floats]:
    """From each period to the server's next choice, or to the rollout's end: the discounted
    rewards, the discounted count of periods, and the observation then."""
    rewards, periods = rollout.rewards.copy(), np.ones(rollout.rewards.shape)
    following = rollout.observations[1:].astype(np.float64)
    for period in reversed(range(len(rewards) - 1)):
        busy = ~rollout.free[period + 1]
        rewards[period] += gamma * busy * rewards[period + 1]
        periods[period] += gamma * busy * periods[period + 1]
        following[period, busy] = following[period + 1, busy]
    return rewards, periods, following
