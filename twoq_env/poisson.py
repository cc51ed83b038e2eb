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
_FINE_LAWS = 16  # more tables than this would not stay in cache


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

    It inverts them through tables, as `draw_poisson` does. But the generator moves by the same
    amount whichever laws are drawn from, so that no lane can disturb another.
    """

    def __init__(self, laws: Sequence[tuple[int, Floats]]) -> None:
        self._bits = 16 if len(laws) <= _FINE_LAWS else 12
        sums = [probabilities.cumsum() for _, probabilities in laws]
        # Law k's distribution function is lifted by 2k, so one search serves all.
        self._steps = np.concatenate([2 * k + each / each[-1] for k, each in enumerate(sums)])
        self._values = np.concatenate([lowest + np.arange(len(each)) for lowest, each in laws])
        edges = 2 * np.arange(len(laws))[:, None] + np.linspace(0, 1, (1 << self._bits) + 1)
        first = self._steps.searchsorted(edges[:, :-1], side="right")
        table = np.where(self._steps[first] >= edges[:, 1:], self._values[first], _AMBIGUOUS)
        self._table = table.ravel().astype(np.min_scalar_type(-1 - self._values.max()))

    def draw(self, laws: Ints, rng: np.random.Generator, rows: int = 1) -> Counts:
        """Row r draws from the laws `laws + r · (number of laws / rows)`."""
        size = rows * len(laws)
        words = rng.integers(1 << 64, size=size // 4 + 2, dtype=np.uint64)
        cells = words.view(np.uint16)[:size].reshape(rows, -1)
        cells = (cells if self._bits == 16 else cells >> 4).astype(np.int64)
        cells += laws << self._bits
        tables = self._table.reshape(rows, -1)
        values = np.empty(cells.shape, tables.dtype)
        for row in range(rows):
            tables[row].take(cells[row], out=values[row], mode="wrap")
        (unsure,) = (values.ravel() == _AMBIGUOUS).nonzero()
        if len(unsure):
            whole = cells.take(unsure) + unsure // len(laws) * tables.shape[1]
            points = (whole + _uniforms(words[-1], unsure)) / (1 << self._bits) + (whole >> self._bits)
            values.put(unsure, self._values.take(self._steps.searchsorted(points)))
        return values


def _uniforms(key: np.uint64, places: NDArray[np.intp]) -> Floats:
    """The SplitMix64 generator's outputs at these places."""
    words = places.astype(np.uint64) * 0x9E3779B97F4A7C15 + key
    words = (words ^ words >> 30) * 0xBF58476D1CE4E5B9
    return np.asarray((words ^ words >> 27) * 0x94D049BB133111EB / 2.0**64)
