"""The Poisson law, and samplers several times as fast as NumPy's.

Both samplers invert a distribution function through a table. They cut the interval [0, 1) into
equal cells, and a few random bits pick a cell. In most cells the inverse is constant, and the table
holds its value. The few cells that hold a step of the function are *ambiguous*. There, more random
bits place the draw within the cell, so the law is kept to double precision.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoq_env.types import Floats, Ints

Counts = NDArray[np.signedinteger[Any]]
Law = tuple[int, Floats]
"""A law on whole numbers: its lowest value, and the probabilities from that value on."""
RandomBits = tuple[Ints, int]
"""The randomness of one call of `Laws.draw`: a cell for each draw, and a key for further bits."""

_CELL_BITS = 16
CELLS = 2**_CELL_BITS
_CELLS_PER_WORD = 64 // _CELL_BITS
_AMBIGUOUS = -1

# With more laws than this, the tables get fewer cells, so that they stay in cache.
_MOST_FINE_TABLES = 16
_COARSE_CELL_BITS = 12
_FEW_AMBIGUOUS = 8  # fewer than this are quicker to settle one by one, as plain numbers


def poisson_law(rate: float) -> Law:
    """Return the lowest count, and the probabilities from it on."""
    reach = int(12 * rate**0.5) + 30  # leaves out less than 1e-30 of the mass
    mode = int(rate)
    lowest = max(0, mode - reach)
    # Ratios outwards from the mode neither overflow nor cancel, as factorials would.
    above = np.cumprod(rate / np.arange(mode + 1, mode + reach + 1))
    below = np.cumprod(np.arange(mode, lowest, -1) / rate)
    weights = np.concatenate([below[::-1], [1.0], above])
    return lowest, weights / weights.sum()


def draw_poisson(rate: float, rng: np.random.Generator, size: int) -> Counts:
    """Return `size` independent Poisson counts."""
    lowest, cdf, table = _inverse_table(rate)
    n_words = (size + _CELLS_PER_WORD - 1) // _CELLS_PER_WORD
    cells = rng.integers(2**64, size=n_words, dtype=np.uint64).view(np.uint16)[:size]
    counts = table.take(cells)
    ambiguous = np.flatnonzero(counts == _AMBIGUOUS)
    uniforms = (cells[ambiguous] + rng.random(ambiguous.size)) / CELLS
    counts[ambiguous] = lowest + cdf.searchsorted(uniforms)
    return counts


@lru_cache(maxsize=64)
def _inverse_table(rate: float) -> tuple[int, Floats, Counts]:
    """Return the lowest count, the distribution function from it on, and each cell's count."""
    lowest, probabilities = poisson_law(rate)
    cdf = probabilities.cumsum()
    cdf /= cdf[-1]
    at_edges = cdf.searchsorted(np.arange(CELLS + 1) / CELLS)
    table = np.where(at_edges[:-1] == at_edges[1:], lowest + at_edges[:-1], _AMBIGUOUS)
    return lowest, cdf, table.astype(_narrowest_type(lowest + len(cdf) - 1))


class Laws:
    """Draws from laws that depend on the phase, such as each queue's arrivals.

    What it takes from the generator does not depend on the phases, so that one environment's
    phase cannot change another's draws.

    Args:
        rows: For each quantity to draw, its law in each phase.
    """

    def __init__(self, rows: Sequence[Sequence[Law]]) -> None:
        laws = [law for row in rows for law in row]
        n_phases = len(rows[0])
        self._bits = _CELL_BITS if len(laws) <= _MOST_FINE_TABLES else _COARSE_CELL_BITS
        n_cells = 2**self._bits
        # One flat table holds every law's cells. This is where each row's first law begins.
        self._row_starts = np.arange(0, len(laws), n_phases)[:, None, None] * n_cells

        # Law k's distribution function is lifted to [2k, 2k + 1], so one search serves all laws.
        cdfs = [probabilities.cumsum() for _, probabilities in laws]
        self._steps = np.concatenate([2 * k + cdf / cdf[-1] for k, cdf in enumerate(cdfs)])
        self._values = np.concatenate([lowest + np.arange(len(each)) for lowest, each in laws])

        edges = 2 * np.arange(len(laws))[:, None] + np.linspace(0, 1, n_cells + 1)
        next_step = self._steps.searchsorted(edges[:, :-1], side="right")  # (laws, cells)
        no_step_inside = self._steps[next_step] >= edges[:, 1:]
        table = np.where(no_step_inside, self._values[next_step], _AMBIGUOUS)
        self._table = table.ravel().astype(_narrowest_type(self._values.max()))

    def random_bits(self, rng: np.random.Generator, periods: int, n: int) -> list[RandomBits]:
        """Return, for each period, the randomness of n draws of every row."""
        size = len(self._row_starts) * periods * n
        words = rng.integers(2**64, size=size // _CELLS_PER_WORD + 1 + periods, dtype=np.uint64)
        cells = words.view(np.uint16)[:size].reshape(-1, periods, n) >> (_CELL_BITS - self._bits)
        cells_in_phase_0 = (cells + self._row_starts).swapaxes(0, 1)  # (periods, rows, n)
        keys = words[-periods:].tolist()
        return list(zip(cells_in_phase_0, keys, strict=True))

    def draw(self, phases: Any, bits: RandomBits) -> Counts:
        """Return draws of shape (rows, n). `phases` is one phase, or one for each of the n."""
        cells_in_phase_0, key = bits
        cells = cells_in_phase_0 + (phases << self._bits)
        values: Counts = self._table.take(cells)
        flat = values.ravel()
        (ambiguous,) = (flat == _AMBIGUOUS).nonzero()
        if len(ambiguous) < _FEW_AMBIGUOUS:
            for place in ambiguous.tolist():
                flat[place] = self._invert(cells.item(place), _uniform(key, place))
        else:
            uniforms = _uniform(key, ambiguous.astype(np.uint64))
            flat[ambiguous] = self._invert(cells.take(ambiguous), uniforms)
        return values

    def _invert(self, cells: Any, within_cell: Any) -> Any:
        """Return the values at points within cells of the flat table."""
        law = cells >> self._bits
        # Dividing puts law k's points in [k, k + 1), and adding k lifts them to [2k, 2k + 1).
        points = (cells + within_cell) / (1 << self._bits) + law
        return self._values[self._steps.searchsorted(points)]


def _narrowest_type(largest: int) -> np.dtype[Any]:
    """Return the smallest signed type that holds this count. It keeps a table in cache."""
    return np.min_scalar_type(-1 - largest)


def _uniform(key: int, place: Any) -> Any:
    """Return the output of the SplitMix64 generator (Steele et al., 2014), scaled to [0, 1).

    Any place in its sequence, or an array of places, can be computed without those before it.
    """
    mask = 2**64 - 1
    word = (place * 0x9E3779B97F4A7C15 + key) & mask
    word = ((word ^ (word >> 30)) * 0xBF58476D1CE4E5B9) & mask
    word = ((word ^ (word >> 27)) * 0x94D049BB133111EB) & mask
    return word / 2.0**64
