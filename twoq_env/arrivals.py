"""Where customers come from: Poisson draws, or a recording. Arrays here are (queues, n)."""

import numpy as np
from numpy.typing import ArrayLike

from twoq_env.model import MAX_COUNT, Ints, QueueModel
from twoq_env.poisson import Counts, draw_poisson

_BLOCK_DRAWS = 1 << 15  # for each queue: enough to spread the overhead, and still in cache
_BLOCK_PERIODS = 256


class PoissonArrivals:
    """Independent draws, made in blocks. Actions never change what is drawn."""

    periods: int | None = None

    def __init__(self, rates: tuple[float, ...], n_lanes: int) -> None:
        self._rates = rates
        self._n_lanes = n_lanes
        self._block_periods = min(_BLOCK_PERIODS, max(1, _BLOCK_DRAWS // n_lanes))

    def use(self, rng: np.random.Generator) -> None:
        """Draws from this generator from now on, dropping whatever was drawn ahead."""
        self._rng = rng
        self._used = self._block_periods

    def begin(self, lanes: Ints) -> Counts:
        """The arrivals of the period before these lanes' new episodes."""
        return self._draw(len(lanes))

    def next_period(self) -> Counts:
        if self._used == self._block_periods:
            self._block = self.next_block().reshape(len(self._rates), -1, self._n_lanes)
            self._used = 0
        self._used += 1
        return self._block[:, self._used - 1]

    def next_block(self) -> Counts:
        """Many periods at once, for a caller with one lane."""
        return self._draw(self._block_periods * self._n_lanes)

    def _draw(self, size: int) -> Counts:
        return np.stack([draw_poisson(rate, self._rng, size) for rate in self._rates])


class RecordedArrivals:
    """Counts by period, read as a loop: the first row follows the last."""

    def __init__(self, counts: Counts, n_lanes: int, random_offset: bool) -> None:
        self.periods = len(counts)
        self._counts = counts.T
        self._random_offset = random_offset
        self._rows = np.zeros(n_lanes, dtype=np.int64)

    def use(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def begin(self, lanes: Ints) -> Counts:
        choices = self.periods if self._random_offset else 1
        self._rows[lanes] = self._rng.integers(choices, size=len(lanes))
        return self._counts[:, self._rows[lanes]]

    def next_period(self) -> Counts:
        self._rows += 1
        return self._counts[:, self._rows % self.periods]

    def next_block(self) -> Counts:
        rows = self._rows[0] + 1 + np.arange(_BLOCK_PERIODS)
        self._rows += _BLOCK_PERIODS
        return self._counts[:, rows % self.periods]


def arrival_source(
    model: QueueModel, n_lanes: int, recorded: ArrayLike | None, random_offset: bool
) -> PoissonArrivals | RecordedArrivals:
    if recorded is None:
        return PoissonArrivals(model.rates, n_lanes)
    counts = checked_counts(recorded)
    if counts.shape[1] != model.n_queues:
        raise ValueError(
            f"arrivals has {counts.shape[1]} columns, but the model has {model.n_queues} queues"
        )
    return RecordedArrivals(counts, n_lanes, random_offset)


def checked_counts(recorded: ArrayLike) -> Counts:
    counts = np.array(recorded, dtype=np.float64)
    if counts.ndim != 2 or not counts.size:
        raise ValueError(f"arrivals must have the shape (periods, queues); got {counts.shape}")
    if not np.all((counts >= 0) & (counts <= MAX_COUNT) & (counts == np.floor(counts))):
        raise ValueError("arrivals must be counts: whole numbers, none negative")
    return counts.astype(np.int64)
