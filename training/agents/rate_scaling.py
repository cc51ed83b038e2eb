"""Scales each observation by the rates that it shows, so that one network serves all rates.

The zip of every agent that observes rates names `RateScaling` by its path, and holds its arguments.
Both are part of the stored format: neither may change, and nor may what it computes.
"""

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor


class RateScaling(BaseFeaturesExtractor):
    """Turns each count into a share of its usual size at a service, and each rate into its log.

    That size is by the square-root rule, as in `twoq_env.scales.service_intervals`. The columns
    keep their places, and those of the server pass unchanged.

    Args:
        observation_space: The counts come first, and the rates last.
        holding_costs: By queue.
        visit_lengths: By queue, the periods that a visit takes.
        least_rates: By queue. A lower rate, such as 0, counts as this.
        blind: Whether the counts are ages.
    """

    holding_costs: Tensor
    visit_lengths: Tensor
    least_rates: Tensor

    def __init__(
        self,
        observation_space: spaces.Box,
        holding_costs: list[float],
        visit_lengths: list[float],
        least_rates: list[float],
        blind: bool,
    ) -> None:
        super().__init__(observation_space, features_dim=observation_space.shape[0])
        self.blind = blind
        self.register_buffer("holding_costs", torch.tensor(holding_costs))
        self.register_buffer("visit_lengths", torch.tensor(visit_lengths))
        self.register_buffer("least_rates", torch.tensor(least_rates))

    def forward(self, observations: Tensor) -> Tensor:
        """Map raw observations (samples, columns) to scaled ones of the same shape."""
        n = len(self.holding_costs)
        rates = observations[:, -n:].clamp(min=self.least_rates)
        shares = (self.holding_costs * rates * self.visit_lengths).sqrt()
        intervals = self.visit_lengths * shares.sum(dim=1, keepdim=True) / shares
        usual_counts = intervals if self.blind else rates * intervals
        counts = observations[:, :n] / usual_counts
        return torch.hstack([counts, observations[:, n:-n], rates.log()])
