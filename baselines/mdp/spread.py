"""One period's arrivals along one axis of a grid. Whoever would pass the limit is turned away."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import convolution_matrix

from baselines.accuracy import Window
from twoq_env.model import Floats

_DENSE_SIZE = 600
_BLOCK = 64


class Spread:
    """`expect` and `advance` take (rest, lengths) arrays, and are each other's transposes."""

    def __init__(self, window: Window, limit: int) -> None:
        self.window, self.limit = window, limit
        at_least = np.append(window.probabilities[::-1].cumsum()[::-1], 0.0)
        room = np.arange(limit, -1, -1)
        self.overflow_chance = at_least[np.clip(room + 1 - window.lowest, 0, len(at_least) - 1)]
        self._matrix = self._dense() if limit < _DENSE_SIZE else None

    def expect(self, values: Floats) -> Floats:
        """By length: the mean of a function after the arrivals."""
        if self._matrix is not None:
            return values @ self._matrix.T
        window = self.window
        reached = np.arange(window.lowest, self.limit + 1 + window.highest)
        return _convolve(values.take(reached, axis=1, mode="clip"), window.probabilities[::-1])

    def advance(self, measure: Floats) -> Floats:
        """A measure after the arrivals."""
        if self._matrix is not None:
            return measure @ self._matrix
        window = self.window
        padded = np.pad(measure, ((0, 0), (window.highest, 0)))
        result = _convolve(padded, window.probabilities)[:, : self.limit + 1]
        result[:, -1] += measure @ self.overflow_chance
        return result

    def _dense(self) -> Floats:
        size, window = self.limit + 1, self.window
        chances = np.zeros(2 * size + window.highest)
        chances[size + window.lowest : size + window.highest + 1] = window.probabilities
        matrix = sliding_window_view(chances, size)[size:0:-1].copy()
        matrix[:, -1] += self.overflow_chance
        return matrix


def _convolve(rows: Floats, kernel: Floats) -> Floats:
    """NumPy's "valid" convolution of each row, as one matrix product over short blocks.

    That is many times as fast as the direct sum, and unlike an FFT it keeps tiny masses exact.
    """
    size = rows.shape[1] - len(kernel) + 1
    span = _BLOCK + len(kernel) - 1
    padded = np.pad(rows, ((0, 0), (0, -size % _BLOCK)))
    blocks = np.ascontiguousarray(sliding_window_view(padded, span, axis=1)[:, ::_BLOCK])
    product = blocks.reshape(-1, span) @ convolution_matrix(kernel, span, "valid").T
    return np.asarray(product.reshape(len(rows), -1)[:, :size])
