"""One small network that is applied to every queue, and the ordinary one that equals it."""

import numpy as np
import torch
from torch import Tensor

from training.agents.algorithms.soap import Soap
from twoq_env.model import Floats

Layer = tuple[Tensor, Tensor]
"""The weight and the bias of a `torch.nn.Linear`."""

_TIE_BREAK = 2e-4  # equal queues get equal outputs, and rounding would choose between them


class SharedNetwork:
    """Two ReLU layers map a queue's features to its outputs. The second layer also sees the mean
    of the first over all queues.

    Samples are the last axis throughout, which is faster at these widths.
    """

    def __init__(
        self, features: Floats, width: int, gains: list[float], rng: np.random.Generator
    ) -> None:
        """There is an output for each of `gains`, which is its size at first."""
        n_features, self._n_queues, _ = features.shape
        by_row = torch.tensor(features, dtype=torch.float32).flatten(0, 1)
        self._slopes, self._offsets = by_row[:, :-1].clone(), by_row[:, -1:].clone()
        own_pooled_bias = np.repeat([1.4, 0.3, 0], [width, width, 1])
        matrices = (
            rng.normal(size=(width, n_features)) / n_features**0.5,
            rng.normal(size=(width, 2 * width + 1)) * own_pooled_bias / width**0.5,
            rng.normal(size=(len(gains), width)) * np.array(gains)[:, None] / width**0.5,
        )
        self._weights = [torch.tensor(each).float().requires_grad_() for each in matrices]
        self._optimisers = [Soap(each) for each in self._weights]

    def __call__(self, observations: Tensor) -> Tensor:
        """From raw (samples, columns) to (outputs, queues, samples)."""
        first, second, last = self._weights
        by_queue = (-1, self._n_queues, len(observations))
        own, pooled, bias = torch.split(second, len(first), dim=1)
        features = torch.addmm(self._offsets, self._slopes, observations.T)
        hidden = (first @ features.view(first.shape[1], -1)).relu_()
        context = torch.addmm(bias, pooled, hidden.view(by_queue).sum(1), alpha=1 / self._n_queues)
        hidden = ((own @ hidden).view(by_queue) + context[:, None]).relu_()
        return (last @ hidden.flatten(1)).view(by_queue)

    def descend(self, loss: Tensor, learning_rate: float) -> None:
        loss.backward()  # type: ignore[no-untyped-call]
        for optimiser in self._optimisers:
            optimiser.step(learning_rate)

    def dense(self) -> list[Layer]:
        """The same function as three ordinary layers. The last has a row for each output and
        queue, in that order."""
        first, second, last = (each.detach() for each in self._weights)
        own, pooled, bias = (each.contiguous() for each in torch.split(second, len(first), dim=1))
        n_queues = self._n_queues
        alone, mean = torch.eye(n_queues), torch.full((n_queues, n_queues), 1 / n_queues)
        first = torch.kron(first, alone)
        lowest_first = -_TIE_BREAK * torch.arange(n_queues) / n_queues
        return [
            (first @ self._slopes, first @ self._offsets[:, 0]),
            (torch.kron(own, alone) + torch.kron(pooled, mean), bias.repeat_interleave(n_queues)),
            (torch.kron(last, alone), lowest_first.repeat(len(last))),
        ]
