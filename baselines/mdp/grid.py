"""One period of the truncated system: arrivals, then the states where a policy is asked.

Arrivals factor into one convolution for each axis. An arrival that would pass a queue's limit
is turned away, and the far Poisson tails are dropped. Both can only lower the optimal cost.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.accuracy import Effort, Window, negligible_mass, poisson_window, too_large
from baselines.mdp.layout import Columns, Layout
from baselines.mdp.spread import Spread
from twoq_env.model import Floats, Observations, QueueModel

_STEP_OVERHEAD = 50_000  # what one iteration costs in calls, counted as entries


class Grid:
    """Each state left behind has one row of *seen* states: its other queues as they stand
    after the arrivals, with every count that the emptied queue may have received."""

    def __init__(self, model: QueueModel, limits: Sequence[int], effort: Effort) -> None:
        self.model, self.effort = model, effort
        self.layout = layout = Layout(model, limits)
        tail = negligible_mass(model, effort.tolerance)
        windows = [poisson_window(rate, tail) for rate in model.rates]
        nothing = Window(0, np.ones(1), 0.0)
        self._refills = [nothing if q is None else windows[q] for q in layout.emptied]
        widths = [len(refill.probabilities) for refill in self._refills]
        sizes = [math.prod(shape) for shape in layout.shapes]
        n_seen = sum(size * width for size, width in zip(sizes, widths, strict=True))
        bands = sum(w.highest * n for w, n in zip(windows, limits, strict=True))
        entries = max(n_seen * model.n_queues, bands)
        if entries > effort.max_entries:
            raise too_large(
                f"an exact answer needs {entries:.1e} table entries here, and the limit is "
                f"{effort.max_entries:.0e}"
            )
        self._step_work = n_seen + 4 * model.n_queues * layout.size + _STEP_OVERHEAD
        self.work_done = 0.0

        self.held = layout.weighted_lengths(model.unit_costs)
        self.costs = self.held + model.arrival_cost
        self.spreads = [Spread(w, n) for w, n in zip(windows, limits, strict=True)]
        self.row_starts = np.concatenate([[0], np.repeat(widths, sizes).cumsum()]).astype(np.int32)
        self.chances = np.concatenate(
            [np.tile(r.probabilities, n) for r, n in zip(self._refills, sizes, strict=True)]
        )
        self.successors = np.empty((model.n_queues, n_seen), dtype=np.int32)
        for rows, shape, lengths in self._seen():
            for action, successors in enumerate(self.successors):
                successors[rows].reshape(shape)[...] = layout.index_after(lengths, action)

    def seen_states(self) -> Iterator[Observations]:
        """The seen states in order, a table at a time."""
        for _, shape, lengths in self._seen():
            states = np.empty((*shape, self.model.n_queues), dtype=np.float32)
            for queue, column in enumerate(lengths):
                states[..., queue] = column
            yield states.reshape(-1, self.model.n_queues)

    def charge(self, work: float) -> None:
        self.work_done += work
        self.effort.check_work(self.work_done)

    def expect(self, values: Floats) -> Floats:
        """The mean of a function after the arrivals to the queues that were not emptied."""
        return self._along_axes(Spread.expect, values)

    def advance(self, measure: Floats) -> Floats:
        """A measure after the same arrivals: the transpose of `expect`."""
        return self._along_axes(Spread.advance, measure)

    @cached_property
    def arrival_matrix(self) -> Floats:
        """`expect` as a matrix, for small grids."""
        matrices: list[Any] = [spread.expect(np.eye(spread.limit + 1)).T for spread in self.spreads]
        whole = np.zeros((self.layout.size,) * 2)
        for emptied, table in zip(self.layout.emptied, self.layout.tables, strict=True):
            others = [matrix for queue, matrix in enumerate(matrices) if queue != emptied]
            whole[table, table] = reduce(np.kron, others)
        return whole

    def row_means(self, seen_values: ArrayLike) -> Floats:
        """The mean of a function over each row of seen states."""
        return np.add.reduceat(np.multiply(seen_values, self.chances), self.row_starts[:-1])

    def _seen(self) -> Iterator[tuple[slice, tuple[int, ...], Columns]]:
        layout = self.layout
        for emptied, shape, table, refill in zip(
            layout.emptied, layout.shapes, layout.tables, self._refills, strict=True
        ):
            seen_shape = (*shape, len(refill.probabilities))
            *lengths, counts = np.indices(seen_shape, sparse=True)
            if emptied is not None:
                lengths[emptied] = counts + refill.lowest
            rows = slice(self.row_starts[table.start], self.row_starts[table.stop])
            yield rows, seen_shape, lengths

    def _along_axes(self, operation: Callable[[Spread, Floats], Floats], vector: Floats) -> Floats:
        self.charge(self._step_work)
        result = np.empty_like(vector)
        for shape, table in zip(self.layout.shapes, self.layout.tables, strict=True):
            part = vector[table]
            for size, spread in zip(shape, self.spreads, strict=True):
                if size > 1:
                    # Each pass moves its axis from first to last, so all end in their places.
                    part = operation(spread, part.reshape(size, -1).T)
            result[table] = part.ravel()
        return result
