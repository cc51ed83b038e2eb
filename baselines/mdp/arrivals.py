"""What arrivals do to a table of states. Whoever would pass a limit is turned away.

Given the phase, the queues receive their arrivals independently. So no matrix over all the states
is needed: it is enough to move the phase, and then to convolve along one queue's axis at a time.

Each class works in two directions, which are each other's transposes. `expect` goes back in time:
from values after the arrivals to their mean before. `advance` goes forward: from a measure, such
as probabilities or visits, before the arrivals to the measure after them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.linalg import convolution_matrix

from baselines.accuracy import Window, poisson_windows
from baselines.mdp.layout import weighted_lengths
from baselines.numerics import annuity
from twoq_env.dynamics import Dynamics
from twoq_env.model import QueueModel
from twoq_env.types import Floats

# These choose between ways to get the same numbers. They come from timings.
_MATRIX_LIMIT = 1000  # a longer queue is convolved, and gets no transition matrix
_MATRIX_ENTRIES = 2e7  # the most that a queue's matrices may hold, over all phases: 160 MB
_SMALL_TABLE = 4000  # entries; up to here, one whole product is quicker than several strips
_STRIP = 32  # lengths in one product with a matrix's band
_BLOCK = 64  # lengths in one product of a convolution
_SPARSE_PHASES = 32  # with more phases than this, a sparse matrix of their moves pays...
_SPARSE_SHARE = 1 / 8  # ...if no more than this share of its entries is used


class QueueArrivals:
    """The arrivals to one queue. Its methods take and return (phases, other states, lengths).

    Attributes:
        window: The law of the number of arrivals, in each phase.
        overflow_chance: (phases, lengths), the chance that the arrivals pass the limit.
        matrices: (phases, length before, length after), or None for a long queue.
    """

    def __init__(self, window: Window, limit: int) -> None:
        self.window = window
        self.limit = limit
        n_phases, n_counts = window.probabilities.shape
        # at_least[z, j] is the chance of lowest + j arrivals or more. Its last column is 0.
        at_least = np.zeros((n_phases, n_counts + 1))
        at_least[:, :-1] = window.probabilities[:, ::-1].cumsum(axis=1)[:, ::-1]
        fewest_that_overflow = np.arange(limit + 1, 0, -1)  # by length
        columns = fewest_that_overflow - window.lowest
        self.overflow_chance = at_least.take(columns, axis=1, mode="clip")
        small = limit < _MATRIX_LIMIT and n_phases * limit**2 < _MATRIX_ENTRIES
        self.matrices = self._transition_matrices() if small else None

    def expect(self, values: Floats) -> Floats:
        """By length before the arrivals, the mean of the values after them."""
        window = self.window
        if self.matrices is not None:
            return _times_band(values, self.matrices.mT, below=window.highest, above=0)
        # A length beyond the limit has the value at the limit.
        reached = np.arange(window.lowest, self.limit + 1 + window.highest)
        reversed_kernels = self._kernels[:, ::-1, ::-1]
        return _convolve(values.take(reached, axis=2, mode="clip"), reversed_kernels)

    def advance(self, measure: Floats) -> Floats:
        """The measure after the arrivals."""
        if self.matrices is not None:
            return _times_band(measure, self.matrices, below=0, above=self.window.highest)
        below_zero = np.zeros((*measure.shape[:2], self.window.highest))
        padded = np.concatenate([below_zero, measure], axis=2)
        result = _convolve(padded, self._kernels)[..., : self.limit + 1]
        result[..., -1:] += measure @ self.overflow_chance[..., None]
        return result

    @cached_property
    def _kernels(self) -> Floats:
        """By phase, the matrix that convolves one block of lengths with the arrivals' law."""
        laws = self.window.probabilities
        span = _BLOCK + laws.shape[1] - 1
        return np.array([convolution_matrix(law, span, "valid").T for law in laws])

    def _transition_matrices(self) -> Floats:
        # matrices[z, x, y] is the chance of y − x arrivals, so each row is the one above it moved
        # right by one. The rows are windows on one padded line, whose entry `size` is 0 arrivals.
        window = self.window
        size = self.limit + 1
        line = np.zeros((len(window.probabilities), 2 * size + window.highest))
        line[:, size + window.lowest : size + window.highest + 1] = window.probabilities
        matrices = sliding_window_view(line, size, axis=1)[:, size:0:-1].copy()
        matrices[..., -1] += self.overflow_chance
        return matrices


class TableArrivals:
    """The arrivals to all queues over some periods in which nobody leaves.

    Its methods take tables of shape (phases, *lengths), and their results are discounted.

    Attributes:
        discount: γ to the power of the periods.
        stages: How many times the phase moves and the queues receive. See `count_stages`.
        queues: By queue, its arrivals in one stage.
    """

    def __init__(self, model: QueueModel, periods: int, limits: Sequence[int], tail: float) -> None:
        self.model = model
        self.periods = periods
        self.discount = model.gamma**periods
        self.stages = count_stages(model, periods)
        self._stage_moves, rates = _one_stage(model.dynamics, periods // self.stages)
        self._quick_moves = _sparse_if_quicker(self._stage_moves)
        self.queues = [
            QueueArrivals(poisson_windows(rates[:, queue], tail), limit)
            for queue, limit in enumerate(limits)
        ]

    @property
    def phase_moves(self) -> Floats:
        """The chances by (phase before, phase after) all the periods."""
        return np.linalg.matrix_power(self._stage_moves, self.stages)

    def costs(self, shape: tuple[int, ...]) -> Floats:
        """c(u): the cost of these periods from each state. It uses means, so no limit alters it."""
        gamma = self.model.gamma
        dynamics = self.model.dynamics
        # Arrivals wait half of their own period, which costs `arrival_costs`, and two halves of
        # each later one. half_periods[n] counts those halves, discounted, with n periods to come.
        half_periods = 1 + 2 * gamma * annuity(gamma, np.arange(self.periods))
        newcomers = np.zeros(dynamics.n_phases)  # their cost by phase, from the last period back
        for weight in half_periods:
            newcomers = weight * dynamics.arrival_costs + gamma * (dynamics.transitions @ newcomers)
        present = weighted_lengths(self.model.unit_costs * annuity(gamma, self.periods), shape)
        return np.asarray(present + newcomers.reshape(-1, *[1] * self.model.n_queues))

    def expect(self, values: Floats) -> Floats:
        """By state before the periods, the mean of the values after them."""
        for _ in range(self.stages):
            values = self._along_each_queue(QueueArrivals.expect, values)
            values = _along_phases(self._quick_moves, values)
        return self.discount * values

    def advance(self, measure: Floats) -> Floats:
        """The measure after the periods."""
        for _ in range(self.stages):
            measure = _along_phases(self._quick_moves.T, measure)
            measure = self._along_each_queue(QueueArrivals.advance, measure)
        return self.discount * measure

    def overflows(self, measure: Floats) -> Floats:
        """By queue, how much of the measure passes the limit during the periods.

        It is 0 for a queue that the table lacks, since every limit holds its queue's refill.
        """
        totals = np.zeros(len(self.queues))
        for stage in range(self.stages):
            if stage > 0:  # the arrivals of the stage before
                measure = self._along_each_queue(QueueArrivals.advance, measure)
            measure = _along_phases(self._quick_moves.T, measure)
            for queue, arrivals in enumerate(self.queues):
                if measure.shape[1 + queue] > 1:
                    others = tuple(1 + other for other in range(len(totals)) if other != queue)
                    by_phase_and_length = measure.sum(axis=others)
                    totals[queue] += np.vdot(by_phase_and_length, arrivals.overflow_chance)
        return self.discount * totals

    def matrix(self, shape: tuple[int, ...]) -> Floats:
        """`expect` as a (states, states) matrix, for a small table."""
        by_queue = [
            arrivals.matrices
            for arrivals, size in zip(self.queues, shape[1:], strict=True)
            if size > 1
        ]
        # (new phase, lengths before, lengths after): independent queues make a Kronecker product.
        joint = np.array([reduce(np.kron, in_phase) for in_phase in zip(*by_queue, strict=True)])
        # (old phase, lengths before, new phase, lengths after)
        stage = self._stage_moves[:, None, :, None] * joint.swapaxes(0, 1)
        square = stage.reshape(len(joint) * joint.shape[1], -1)
        return np.asarray(self.discount * np.linalg.matrix_power(square, self.stages))

    def _along_each_queue(
        self, operation: Callable[[QueueArrivals, Floats], Floats], table: Floats
    ) -> Floats:
        shape = table.shape
        for size, arrivals in zip(shape[1:], self.queues, strict=True):
            if size > 1:
                # The queue whose turn it is has the first axis after the phase, and moves it to
                # the end. So after all the turns, every axis is back in its place.
                table = operation(arrivals, table.reshape(shape[0], size, -1).mT)
        return table.reshape(shape)


def count_stages(model: QueueModel, periods: int) -> int:
    """Random phases need a stage for each period. Otherwise the arrivals add up to one Poisson."""
    return 1 if model.dynamics.deterministic_phases else periods


def _one_stage(dynamics: Dynamics, periods: int) -> tuple[Floats, Floats]:
    """The moves by (phase before, phase after), and the mean arrivals by (phase after, queue)."""
    if periods == 1:
        return dynamics.transitions, dynamics.rates
    # The phases go round like a clock, so walk back from each last phase and add up the rates.
    previous = dynamics.transitions.argmax(axis=0)
    phases = np.arange(dynamics.n_phases)
    rates = np.zeros_like(dynamics.rates)
    for _ in range(periods):
        rates += dynamics.rates[phases]
        phases = previous[phases]
    return np.eye(dynamics.n_phases)[phases].T, rates


def _sparse_if_quicker(moves: Floats) -> Any:
    if len(moves) > _SPARSE_PHASES and np.count_nonzero(moves) < _SPARSE_SHARE * moves.size:
        return sparse.csr_array(moves)
    return moves


def _along_phases(moves: Any, table: Floats) -> Floats:
    if len(table) == 1:
        return table
    return np.asarray(moves @ table.reshape(len(table), -1)).reshape(table.shape)


def _times_band(rows: Floats, matrices: Floats, below: int, above: int) -> Floats:
    """`rows @ matrices`, which are 0 but for this many diagonals below and above the main one."""
    if rows.size <= _SMALL_TABLE:
        return rows @ matrices
    result = np.empty(rows.shape)
    for first in range(0, rows.shape[2], _STRIP):
        strip = slice(first, first + _STRIP)
        band = slice(max(first - above, 0), first + _STRIP + below)
        np.matmul(rows[..., band], matrices[:, band, strip], out=result[..., strip])
    return result


def _convolve(rows: Floats, kernels: Floats) -> Floats:
    """NumPy's "valid" convolution of each phase's rows, as matrix products over short blocks.

    That is many times as fast as the direct sum, and unlike an FFT it keeps tiny masses exact.

    Args:
        rows: (phases, other states, lengths).
        kernels: (phases, span, `_BLOCK`). Each turns `span` inputs into one block of results.
    """
    span = kernels.shape[1]
    n_results = rows.shape[2] + _BLOCK - span
    to_whole_blocks = np.zeros((*rows.shape[:2], -n_results % _BLOCK))
    padded = np.concatenate([rows, to_whole_blocks], axis=2)
    inputs = np.ascontiguousarray(sliding_window_view(padded, span, axis=2)[:, :, ::_BLOCK])
    results = inputs.reshape(len(rows), -1, span) @ np.ascontiguousarray(kernels)
    return np.asarray(results.reshape(*rows.shape[:2], -1)[..., :n_results])
