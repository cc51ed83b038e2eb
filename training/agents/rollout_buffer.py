"""Advantages for a server that ignores its actions while it is busy."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer
from torch import Tensor

from twoq_env.types import Floats


class BusyAwareRolloutBuffer(RolloutBuffer):
    """Judges a choice by all that follows until the server is free again.

    This is generalised advantage estimation (Schulman et al., 2016) with λ = 1 in busy states.
    Those states hold no choice, so their own advantages are 0.

    Args:
        busy_column: The observation's column that holds the busy periods.
    """

    def __init__(self, *args: Any, busy_column: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.busy_column = busy_column

    def compute_returns_and_advantage(self, last_values: Tensor, dones: np.ndarray) -> None:
        """Fill in the returns and the advantages."""
        judge_across_busy_periods(self, last_values.numpy().ravel(), dones, self.busy_column)


def judge_across_busy_periods(
    buffer: RolloutBuffer, last_values: np.ndarray, dones: np.ndarray, busy_column: int
) -> None:
    """Fill in a buffer's returns and advantages. All arrays are (periods, environments)."""
    free = buffer.observations[..., busy_column] == 0
    next_values = np.vstack([buffer.values[1:], last_values])
    # The algorithm has added the value of a truncated episode's last state to its reward.
    continues = 1 - np.vstack([buffer.episode_starts[1:], dones])
    td_errors = buffer.rewards + buffer.gamma * continues * next_values - buffer.values
    lambdas = np.where(free, buffer.gae_lambda, 1)

    advantages: Floats = td_errors.copy()
    for period in reversed(range(buffer.buffer_size - 1)):
        weight = buffer.gamma * continues[period] * lambdas[period + 1]
        advantages[period] += weight * advantages[period + 1]
    buffer.returns = (advantages + buffer.values).astype(np.float32)

    # The choices' advantages are centred here, so that the busy states' zeros are neutral.
    mean = advantages[free].mean() if free.any() else 0
    buffer.advantages = np.where(free, advantages - mean, 0).astype(np.float32)
