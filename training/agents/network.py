"""One small network that is applied to every queue, and the ordinary network that equals it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from training.agents.tuning import Gains
from twoq_env.types import Floats


class Layer(NamedTuple):
    """The parameters of a `torch.nn.Linear`."""

    weight: Tensor
    bias: Tensor


class SharedNetwork(nn.Module):
    """Two ReLU layers that map each queue's features to that queue's outputs.

    All queues share the weights, so what is learned about one serves the others. The second layer
    also sees the mean of the first over all queues, as in Deep Sets (Zaheer et al., 2017).

    Args:
        features: What it is told of each queue, as `features.feature_map` gives it.
        width: The units of each hidden layer, for each queue.
        n_outputs: The outputs for each queue.
        output_gain: The size of the outputs before any learning.
        gains: The size of the other first weights.
    """

    slopes: Tensor
    offsets: Tensor

    def __init__(
        self, features: Floats, width: int, n_outputs: int, output_gain: float, gains: Gains
    ) -> None:
        super().__init__()
        n_features, self.n_queues, _ = features.shape
        rows = torch.tensor(features, dtype=torch.float32).flatten(0, 1)  # by feature and queue
        self.register_buffer("slopes", rows[:, :-1].clone())
        self.register_buffer("offsets", rows[:, -1:].clone())

        self.first = _random_weights(width, n_features, gain=1)
        self.own = _random_weights(width, width, gains.own)
        self.mean = _random_weights(width, width, gains.mean)
        self.bias = nn.Parameter(torch.zeros(width, 1))
        self.last = _random_weights(n_outputs, width, output_gain)
        self.last_bias = nn.Parameter(torch.zeros(n_outputs, 1))

    def forward(self, observations: Tensor) -> Tensor:
        """Map raw observations (samples, columns) to outputs (outputs, queues, samples)."""
        # Samples are the last axis throughout, which is much faster at these widths.
        by_queue = (-1, self.n_queues, len(observations))
        features = torch.addmm(self.offsets, self.slopes, observations.T)
        features = features.view(self.first.shape[1], -1)  # (features, queues × samples)

        hidden = (self.first @ features).relu_()  # (width, queues × samples)
        total = hidden.view(by_queue).sum(dim=1)  # (width, samples)
        context = torch.addmm(self.bias, self.mean, total, alpha=1 / self.n_queues)
        hidden = ((self.own @ hidden).view(by_queue) + context[:, None]).relu_()
        return torch.addmm(self.last_bias, self.last, hidden.flatten(1)).view(by_queue)

    @torch.no_grad()
    def ordinary_layers(self) -> list[Layer]:
        """Return the same function as three dense layers on raw observations.

        Each layer has a row for every pair of a unit and a queue, with the queue varying fastest.
        """
        # kron(W, each_alone) applies W to every queue, and kron(W, averaged) to their mean.
        each_alone = torch.eye(self.n_queues)
        averaged = torch.full_like(each_alone, 1 / self.n_queues)
        first = torch.kron(self.first, each_alone)
        second = torch.kron(self.own, each_alone) + torch.kron(self.mean, averaged)
        last = torch.kron(self.last, each_alone)
        return [
            Layer(first @ self.slopes, first @ self.offsets[:, 0]),
            Layer(second, self.bias.repeat_interleave(self.n_queues)),
            Layer(last, self.last_bias.repeat_interleave(self.n_queues)),
        ]


def _random_weights(outputs: int, inputs: int, gain: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(outputs, inputs) * gain / inputs**0.5)
