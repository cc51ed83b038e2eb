"""The Poisson law, and samplers several times as fast as NumPy's."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoq_env.model import Floats, Ints

Counts = NDArray[np.signedinteger[Any]]
Dice = tuple[Ints, int]

CELLS = 1 << 16
_AMBIGUOUS = -1
_FEW = 8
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
    """Laws on whole numbers by (row, phase), each a lowest value and the probabilities from it on.

    It inverts them through tables, as `draw_poisson` does. But what it takes from the generator
    does not depend on the phases, so that no lane can disturb another.
    """

    def __init__(self, rows: Sequence[Sequence[tuple[int, Floats]]]) -> None:
        laws = [law for row in rows for law in row]
        self._bits = 16 if len(laws) <= _FINE_LAWS else 12
        self._row_starts = np.arange(0, len(laws), len(rows[0]))[:, None, None] << self._bits
        sums = [probabilities.cumsum() for _, probabilities in laws]
        # Law k's distribution function is lifted by 2k, so one search serves all.
        self._steps = np.concatenate([2 * k + each / each[-1] for k, each in enumerate(sums)])
        self._values = np.concatenate([lowest + np.arange(len(each)) for lowest, each in laws])
        edges = 2 * np.arange(len(laws))[:, None] + np.linspace(0, 1, (1 << self._bits) + 1)
        first = self._steps.searchsorted(edges[:, :-1], side="right")
        table = np.where(self._steps[first] >= edges[:, 1:], self._values[first], _AMBIGUOUS)
        self._table = table.ravel().astype(np.min_scalar_type(-1 - self._values.max()))

    def dice(self, rng: np.random.Generator, periods: int, lanes: int) -> list[Dice]:
        """For each period, all the chance that `draw` needs."""
        size = len(self._row_starts) * periods * lanes
        words = rng.integers(1 << 64, size=size // 4 + 1 + periods, dtype=np.uint64)
        cells = words.view(np.uint16)[:size].reshape(-1, periods, lanes) >> (16 - self._bits)
        places = (cells + self._row_starts).swapaxes(0, 1)
        return list(zip(places, words[-periods:].tolist(), strict=True))

    def draw(self, phases: Any, dice: Dice) -> Counts:
        """By (row, lane)."""
        cells = dice[0] + (phases << self._bits)
        values: Counts = self._table.take(cells)
        flat = values.ravel()
        unsure: Any = (flat == _AMBIGUOUS).nonzero()[0]
        # A few are quicker one by one, as plain numbers.
        for places in unsure.tolist() if len(unsure) < _FEW else [unsure.astype(np.uint64)]:
            whole = cells.item(places) if isinstance(places, int) else cells.take(unsure)
            points = (whole + _uniform(dice[1], places)) / (1 << self._bits) + (whole >> self._bits)
            flat[places] = self._values[self._steps.searchsorted(points)]
        return values


def _uniform(key: int, place: Any) -> Any:
    """The SplitMix64 generator's output at a place, or at an array of them."""
    mask = 2**64 - 1
    word = (place * 0x9E3779B97F4A7C15 + key) & mask
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & mask
    return ((word ^ word >> 27) * 0x94D049BB133111EB & mask) / 2.0**64
