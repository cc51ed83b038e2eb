"""Dispatch rules that look at the queues and need no solving."""

import numpy as np

from baselines.policies.asking import Rule
from twoq_env.model import Floats, QueueModel


class LongestQueue(Rule):
    """Serves the largest x."""

    def __init__(self, model: QueueModel) -> None:
        super().__init__(model.n_queues)

    def priorities(self, lengths: Floats) -> Floats:
        return lengths


class CAW(Rule):
    """The cost- and arrival-weighted index: serves the largest h · x² / λ."""

    def __init__(self, model: QueueModel) -> None:
        super().__init__(model.n_queues)
        # Rounding must not break a tie, so earlier queues get a few units in the last place.
        self._weights = model.unit_costs / model.rates * (1 - 1e-15 * np.arange(model.n_queues))

    def priorities(self, lengths: Floats) -> Floats:
        return self._weights * lengths**2
