"""The Poisson law, and samplers several times as fast as NumPy's."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoq_env.model import Floats, Ints

Counts = NDArray[np.signedinteger[Any]]

CELLS = 1 << 16
_AMBIGUOUS = -1


def poisson_law(rate: float) -> tuple[int, Floats]:
    """The lowest count, and the probabilities from it on. Under 1e-30 of the mass is left out."""
    reach = int(12 * rate**0.5) + 30
    mode = int(rate)
    lowest = max(0, mode - reach)
    # Ratios outwards from the mode neither overflow nor cancel, as factorials would.
    above = np.cumprod(rate / np.arange(mode + 1, mode + reach + 1))
    below = np.cumprod(np.arange(mode, lowest, -1) / rate)
    weights = np.concatenate([below[::-1], [1.0], above])
    return lowest, weights / weights.sum()


def draw_poisson(rate: float, rng: np.random.Generator, size: int) -> Counts:
    """Inverts the distribution function, reading 16 bits of each uniform through a table.

    The few cells that hold a step of the function take more bits, so the law is kept to
    double precision.
    """
    lowest, cdf, table = _inverse_table(rate)
    words = rng.integers(1 << 64, size=(size + 3) // 4, dtype=np.uint64)
    cells = words.view(np.uint16)[:size]
    counts = table.take(cells)
    unsure = np.flatnonzero(counts == _AMBIGUOUS)
    uniforms = (cells[unsure] + rng.random(unsure.size)) / CELLS
    counts[unsure] = lowest + cdf.searchsorted(uniforms)
    return counts


@lru_cache(maxsize=64)
def _inverse_table(rate: float) -> tuple[int, Floats, Counts]:
    lowest, probabilities = poisson_law(rate)
    cdf = probabilities.cumsum()
    cdf /= cdf[-1]
    at_edges = cdf.searchsorted(np.arange(CELLS + 1) / CELLS)
    table = np.where(at_edges[:-1] == at_edges[1:], lowest + at_edges[:-1], _AMBIGUOUS)
    # The narrowest type keeps the table and the draws in cache.
    return lowest, cdf, table.astype(np.min_scalar_type(-lowest - len(cdf)))


class Laws:
    """Several laws on whole numbers, each a lowest value and the probabilities from it on.

    A draw takes one 64-bit word whichever law it follows, so that no lane can disturb another.
    """

    _BITS = 12

    def __init__(self, laws: Sequence[tuple[int, Floats]]) -> None:
        sums = [probabilities.cumsum() for _, probabilities in laws]
        # Law k's distribution function is lifted by 2k, so one search serves all.
        self._steps = np.concatenate([2 * k + each / each[-1] for k, each in enumerate(sums)])
        self._values = np.concatenate([lowest + np.arange(len(each)) for lowest, each in laws])
        edges = 2 * np.arange(len(laws))[:, None] + np.linspace(0, 1, (1 << self._BITS) + 1)
        first = self._steps.searchsorted(edges[:, :-1], side="right")
        table = np.where(self._steps[first] >= edges[:, 1:], self._values[first], _AMBIGUOUS)
        self._table = table.ravel().astype(np.min_scalar_type(-1 - self._values.max()))

    def draw(self, laws: Ints, rng: np.random.Generator) -> Counts:
        """One draw from each of the laws with these numbers."""
        words = rng.integers(1 << 64, size=laws.size, dtype=np.uint64)
        cells = (words >> (64 - self._BITS)).view(np.int64)
        cells += laws.ravel() << self._BITS
        values = self._table.take(cells)
        unsure = np.flatnonzero(values == _AMBIGUOUS)
        points = 2 * laws.take(unsure) + words[unsure] / 2.0**64
        values[unsure] = self._values[self._steps.searchsorted(points)]
        return values.reshape(laws.shape)
