"""SOAP (Vyas et al., 2024): Adam along the principal axes of each matrix's recent gradients.

Networks this small fit several times as fast as with Adam, and a step costs no more.
"""

import numpy as np
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_ON_OLD_AXES = 10


class Soap:
    """The optimiser of one weight matrix."""

    def __init__(self, weight: Tensor) -> None:
        self._weight, self._steps = weight, 0
        rows, columns = weight.shape
        self._mean, self._squares = np.zeros((2, rows, columns))
        self._row_moments, self._column_moments = np.zeros((rows,) * 2), np.zeros((columns,) * 2)
        self._left, self._right = np.eye(rows), np.eye(columns)

    def step(self, learning_rate: float) -> None:
        """Uses up the weight's gradient."""
        assert self._weight.grad is not None
        gradient, self._weight.grad = self._weight.grad.numpy().astype(np.float64), None
        # Only the direction counts, or one wild batch would shrink hundreds of later steps.
        gradient /= np.linalg.norm(gradient) + 1e-30
        self._steps += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._row_moments = _MEMORY * self._row_moments + gradient @ gradient.T
        self._column_moments = _MEMORY * self._column_moments + gradient.T @ gradient
        if self._steps < _STEPS_ON_OLD_AXES or self._steps % _STEPS_ON_OLD_AXES == 0:
            self._turn_axes()

        left, right = self._left, self._right
        self._squares += (1 - _MEMORY) * ((left.T @ gradient @ right) ** 2 - self._squares)
        direction = (left.T @ self._mean @ right) / (np.sqrt(self._squares) + 1e-8)
        unbiased = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        self._weight.detach().numpy()[...] -= learning_rate * unbiased * left @ direction @ right.T

    def _turn_axes(self) -> None:
        left, right = np.linalg.eigh(self._row_moments)[1], np.linalg.eigh(self._column_moments)[1]
        self._squares = (left.T @ self._left) ** 2 @ self._squares @ (self._right.T @ right) ** 2
        self._left, self._right = left, right
