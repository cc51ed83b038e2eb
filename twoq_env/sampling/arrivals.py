"""Where customers come from: Poisson draws, or a recording.

Counts have the shape (queues, n), where n counts environments or periods.
"""

from bisect import bisect_right
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from twoq_env.checks import MAX_COUNT, flag
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.older_pickles import ReadsOlderPickles
from twoq_env.sampling.poisson import Counts, Laws, RandomBits, draw_poisson, poisson_law
from twoq_env.types import Flags, Floats, Ints

# Arrivals are drawn ahead in blocks: large enough to spread the overhead, and still in cache.
_BLOCK_DRAWS = 2**15  # for each queue
_BLOCK_PERIODS = 256
DRAWN_PHASE = -1
_ALWAYS_PHASE_0 = [0] * _BLOCK_PERIODS


class Arrivals(ReadsOlderPickles):
    """A source of arrivals for some environments. Actions never change what it gives.

    Attributes:
        periods: How long an episode can be, if there is a limit.
        phases: Each environment's phase, or 0 for all.
    """

    periods: int | None = None
    phases: Any = 0

    def use(self, rng: np.random.Generator) -> None:
        """Draw from this generator from now on, and drop whatever was drawn ahead."""
        self._rng = rng

    @property
    def rng(self) -> np.random.Generator:
        """The generator in use."""
        return self._rng

    def draw_starts(self, rng: np.random.Generator, n: int, phases: Ints | None = None) -> Counts:
        """Draw what n new episodes need, one column each: first arrivals, or a recording's row.

        `phases` may give each episode's first phase, or `DRAWN_PHASE` to leave it to the model.
        """
        raise NotImplementedError

    def begin(self, indices: Ints, starts: Counts) -> Counts:
        """Begin new episodes from what `draw_starts` gave, and return their first arrivals."""
        return starts

    def for_model(self, model: QueueModel, n_envs: int) -> "Arrivals":
        """Return a new source of the same kind for another model, as yet without a generator."""
        return arrival_source(model, n_envs, recorded=None, random_offset=False)

    def rewind(self, unused_periods: int, phase: int) -> None:
        """Take back the end of the last block, whose environment has got only to this phase."""

    def take_over(self, other: Any, which: Flags) -> None:
        """Let some environments go on from where they are in a copy of this source."""

    def next_period(self) -> Counts:
        """Return one period's arrivals in every environment."""
        raise NotImplementedError

    def next_block(self) -> tuple[Counts, list[int]]:
        """Return many periods' arrivals and their phases, for a caller with one environment."""
        raise NotImplementedError


class PoissonArrivals(Arrivals):
    """Independent draws at steady rates."""

    def __init__(self, rates: tuple[float, ...], n_envs: int) -> None:
        self._rates = rates
        self._n_envs = n_envs
        self._block_periods = _block_periods(n_envs)

    def use(self, rng: np.random.Generator) -> None:
        """Change the generator, and count the block as used up."""
        super().use(rng)
        self._used = self._block_periods

    def draw_starts(self, rng: np.random.Generator, n: int, phases: Ints | None = None) -> Counts:
        """Draw one period's arrivals, n times."""
        return np.stack([draw_poisson(rate, rng, n) for rate in self._rates])

    def next_period(self) -> Counts:
        """Return the block's next period, after drawing a new block if it is used up."""
        if self._used == self._block_periods:
            counts, _ = self.next_block()
            self._block = counts.reshape(len(self._rates), self._block_periods, self._n_envs)
            self._used = 0
        self._used += 1
        return self._block[:, self._used - 1]

    def next_block(self) -> tuple[Counts, list[int]]:
        """Draw a block."""
        return self.draw_starts(self._rng, self._block_periods * self._n_envs), _ALWAYS_PHASE_0


class PhasedArrivals(Arrivals):
    """The phase moves, and the arrivals are drawn at the new phase's rates."""

    # For the pickles of earlier releases.
    _initial: Floats = np.ones(1)
    _can_move = True

    def __init__(self, model: QueueModel, n_envs: int) -> None:
        self._moves, self._counts, self._thresholds = _phase_laws(model)
        self._block_periods = _block_periods(n_envs)
        self.phases = np.zeros(n_envs, dtype=np.int64)
        self._initial = model.dynamics.initial
        self._can_move = not model.dynamics.phases_never_change

    def use(self, rng: np.random.Generator) -> None:
        """Change the generator, and drop the random bits that were drawn ahead."""
        super().use(rng)
        self._dice: list[tuple[RandomBits, RandomBits]] = []  # by period: for moves, for counts

    def draw_starts(self, rng: np.random.Generator, n: int, phases: Ints | None = None) -> Counts:
        """Draw n first phases, as the last row, and one period's arrivals in each."""
        (bits,) = self._counts.random_bits(rng, periods=1, n=n)
        first = np.full(n, self._initial.argmax())
        if self._initial.max() < 1:  # a certain phase takes nothing from the generator
            first = rng.choice(len(self._initial), n, p=self._initial)
        if phases is not None:
            first = np.where(phases == DRAWN_PHASE, first, phases)
        return np.vstack([self._counts.draw(first, bits), first])

    def begin(self, indices: Ints, starts: Counts) -> Counts:
        """Put these environments in their first phases."""
        self.phases[indices] = starts[-1]
        return starts[:-1]

    def rewind(self, unused_periods: int, phase: int) -> None:
        """Go on from this phase."""
        self.phases[0] = phase

    def take_over(self, other: Any, which: Flags) -> None:
        """Copy their phases."""
        self.phases[which] = other.phases[which]

    def next_period(self) -> Counts:
        """Move every environment's phase, and draw its arrivals."""
        if not self._dice:
            for_moves = self._moves.random_bits(self._rng, self._block_periods, len(self.phases))
            for_counts = self._counts.random_bits(self._rng, self._block_periods, len(self.phases))
            self._dice = list(zip(for_moves, for_counts, strict=True))
        move_bits, count_bits = self._dice.pop()
        if self._can_move:
            self.phases = self._moves.draw(self.phases, move_bits)[0].astype(np.int64)
        return self._counts.draw(self.phases, count_bits)

    def next_block(self) -> tuple[Counts, list[int]]:
        """Walk the chain of phases for a block, and then draw all its arrivals at once."""
        phase = int(self.phases[0])
        path = []
        for uniform in self._rng.random(_BLOCK_PERIODS).tolist():
            if self._can_move:
                phase = bisect_right(self._thresholds[phase], uniform)
            path.append(phase)
        self.phases[0] = phase
        (bits,) = self._counts.random_bits(self._rng, periods=1, n=len(path))
        return self._counts.draw(np.array(path), bits), path


class RecordedArrivals(Arrivals):
    """Counts by period, read as a loop: the first row follows the last."""

    def __init__(self, counts: Counts, n_envs: int, random_offset: bool) -> None:
        self.periods: int = len(counts)
        self._counts = counts.T
        self._random_offset = random_offset
        self._rows = np.zeros(n_envs, dtype=np.int64)

    def draw_starts(self, rng: np.random.Generator, n: int, phases: Ints | None = None) -> Counts:
        """Draw the row at which each of n episodes begins."""
        return rng.integers(self.periods if self._random_offset else 1, size=(1, n))

    def begin(self, indices: Ints, starts: Counts) -> Counts:
        """Move these environments to their first rows, and return those."""
        self._rows[indices] = starts[0]
        return self._counts[:, self._rows[indices]]

    def for_model(self, model: QueueModel, n_envs: int) -> Arrivals:
        """Return the same recording, if it fits the model."""
        return arrival_source(model, n_envs, self._counts.T, self._random_offset)

    def rewind(self, unused_periods: int, phase: int) -> None:
        """Go back by so many rows."""
        self._rows -= unused_periods

    def take_over(self, other: Any, which: Flags) -> None:
        """Copy their rows."""
        self._rows[which] = other._rows[which]

    def next_period(self) -> Counts:
        """Return each environment's next row."""
        self._rows += 1
        return self._counts[:, self._rows % self.periods]

    def next_block(self) -> tuple[Counts, list[int]]:
        """Return the next rows."""
        rows = self._rows[0] + 1 + np.arange(_BLOCK_PERIODS)
        self._rows += _BLOCK_PERIODS
        return self._counts[:, rows % self.periods], _ALWAYS_PHASE_0


def arrival_source(
    model: QueueModel, n_envs: int, recorded: ArrayLike | None, random_offset: bool
) -> Arrivals:
    """Return the source that an environment's arguments ask for."""
    if flag("random_offset", random_offset) and recorded is None:
        raise InputError("random_offset picks a row of a recording; give arrivals too, or drop it")
    if recorded is None:
        if model.phases is None:
            return PoissonArrivals(model.rates, n_envs)
        return PhasedArrivals(model, n_envs)
    if model.phases is not None:
        raise InputError("recorded arrivals have no phases; give arrivals or phases, not both")
    counts = checked_counts(recorded)
    if counts.shape[1] != model.n_queues:
        raise InputError(
            f"arrivals has {counts.shape[1]} columns, but the model has {model.n_queues} queues"
        )
    return RecordedArrivals(counts, n_envs, random_offset)


def checked_counts(recorded: ArrayLike) -> Counts:
    """Return a recording as whole numbers, of shape (periods, queues)."""
    try:
        counts = np.array(recorded, dtype=np.float64)
    except ValueError as error:
        raise InputError(f"arrivals must be rows of numbers, one a period: {error}") from None
    if counts.ndim != 2 or not counts.size:
        raise InputError(f"arrivals must have the shape (periods, queues); got {counts.shape}")
    if not np.all((counts >= 0) & (counts <= MAX_COUNT) & (counts == np.floor(counts))):
        raise InputError("arrivals must be counts: whole numbers, none negative")
    return counts.astype(np.int64)


def _block_periods(n_envs: int) -> int:
    return min(_BLOCK_PERIODS, max(1, _BLOCK_DRAWS // n_envs))


@lru_cache(maxsize=4)
def _phase_laws(model: QueueModel) -> tuple[Laws, Laws, list[list[float]]]:
    """Return the laws of the next phase and of the counts, and the moves' cumulative chances."""
    dynamics = model.dynamics
    # Phases that never change need no tables. Their random bits are drawn all the same.
    transitions = np.ones((1, 1)) if dynamics.phases_never_change else dynamics.transitions
    moves = Laws([[(0, chances) for chances in transitions]])
    counts = Laws([[poisson_law(rate) for rate in by_phase] for by_phase in dynamics.rates.T])
    cumulative = transitions.cumsum(axis=1)
    return moves, counts, (cumulative / cumulative[:, -1:]).tolist()
