"""One step of the truncated system: a table's periods pass, and then the server acts.

Arrivals that would pass a queue's limit are turned away, and the far Poisson tails are dropped.
Both can only lower the optimal cost.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.accuracy import Effort, Window, negligible_mass, poisson_windows
from baselines.mdp.layout import Columns, Layout, Table
from baselines.mdp.passage import Passage
from twoq_env.dynamics import State
from twoq_env.model import Floats, QueueModel

_CALL_WORK = 25_000  # what one table's passage costs in calls, counted as entries


@dataclass(frozen=True)
class Block:
    """The seen states that follow one table, or the opening. The arrays broadcast to `shape`."""

    seen: slice
    shape: tuple[int, ...]
    lengths: Columns
    phase: Any
    position: int
    free: bool

    def state(self, places: Any = None) -> State:
        """All of these states, or those at some places in their order."""
        where = ... if places is None else np.unravel_index(places, self.shape)
        phase, *columns = (
            np.broadcast_to(c, self.shape)[where] for c in (self.phase, *self.lengths)
        )
        counts = np.array(columns, dtype=np.float64).reshape(len(columns), -1)
        return State(counts.T, self.position, 0, phase.ravel())


class Grid:
    """Each state of the layout has one row of *seen* states: itself after the arrivals, with
    every count that an emptied queue may have received. The opening's row is the start.

    Attributes:
        costs: By state, of the periods until its row is seen.
        chances: By seen state, within its row.
        successors, tolls: By (action, seen state). There may be no tolls.
    """

    def __init__(self, model: QueueModel, limits: Sequence[int], effort: Effort) -> None:
        self.model, self.effort = model, effort
        self.layout = layout = Layout(model, limits)
        self.tail = negligible_mass(model, effort.tolerance)
        self.work_done = 0.0
        effort.check_entries(layout.size * model.n_queues)
        self._passages: dict[int, Passage] = {}
        self.blocks: list[Block] = []
        chances = [self._add_block(table) for table in layout.tables] + [self._add_start()]
        n_seen = self.blocks[-1].seen.stop
        effort.check_entries(n_seen * model.n_queues)

        self.chances = np.empty(n_seen)
        for block, factors in zip(self.blocks, chances, strict=True):
            self.chances[block.seen].reshape(block.shape)[...] = reduce(np.multiply, factors)
        starts = [np.arange(b.seen.start, b.seen.stop, b.shape[-1]) for b in self.blocks[:-1]]
        self.row_starts = np.concatenate([*starts, [self.blocks[-1].seen.start, n_seen]])
        self.row_starts = self.row_starts.astype(np.int32)
        costs = [self.passage(t.periods).costs(t.shape).ravel() for t in layout.tables]
        self.costs: Floats = np.concatenate([*costs, [0.0]])
        self.held: Floats = layout.weighted_lengths(model.unit_costs)
        self.held[-1] = model.unit_costs @ (model.start or model.dynamics.rates[0])
        self._link()
        self.step_work = n_seen + sum(
            self.passage(t.periods).legs * (4 * model.n_queues * math.prod(t.shape) + _CALL_WORK)
            for t in layout.tables
        )

    def passage(self, periods: int) -> Passage:
        if periods not in self._passages:
            rates, limits = self.model.dynamics.rates, self.layout.limits
            # The bands of a convolution or a preconditioner.
            self.effort.check_entries(float(len(rates) * (rates.max(axis=0) + 10) @ limits))
            self._passages[periods] = Passage(self.model, periods, limits, self.tail)
        return self._passages[periods]

    def charge(self, work: float) -> None:
        self.work_done += work
        self.effort.check_work(self.work_done)

    def expect(self, values: Floats) -> Floats:
        """By state, the discounted mean of a function of the rows."""
        return self._by_table(Passage.expect, values)

    def advance(self, measure: Floats) -> Floats:
        """By row, a measure on the states after their arrivals: the transpose of `expect`."""
        return self._by_table(Passage.advance, measure)

    @cached_property
    def arrival_matrix(self) -> Floats:
        """`expect` as a matrix, for small grids."""
        whole = np.eye(self.layout.size)
        for table in self.layout.tables:
            whole[table.states, table.states] = self.passage(table.periods).matrix(table.shape)
        return whole

    def row_means(self, seen_values: ArrayLike) -> Floats:
        """The mean of a function over each row of seen states."""
        return np.add.reduceat(np.multiply(seen_values, self.chances), self.row_starts[:-1])

    def seen_visits(self, visits: Floats) -> Floats:
        """By seen state, from the visits to the states."""
        return np.asarray(self.advance(visits).repeat(np.diff(self.row_starts)) * self.chances)

    def q_values(self, values: Floats) -> Iterator[Floats]:
        """For each action in turn, the cost to go from every seen state."""
        for action, successors in enumerate(self.successors):
            q_values = values.take(successors)
            yield q_values if self.tolls is None else q_values + self.tolls[action]

    def _add_block(self, table: Table) -> list[Floats]:
        refill = Window(0, np.ones((1, 1)), 0.0)
        refilled = None if table.setting_up else table.lacks
        if refilled is not None:
            refill = self.passage(table.periods).spreads[refilled].window
        shape = (*table.shape, refill.probabilities.shape[1])
        phase, *lengths, counts = np.indices(shape, sparse=True)
        if refilled is not None:
            lengths[refilled] = counts + refill.lowest
        self._append(shape, lengths, phase, table.position, not table.setting_up)
        return [refill.probabilities.reshape(-1, *(1,) * len(lengths), shape[-1])]

    def _add_start(self) -> list[Floats]:
        model = self.model
        if model.start is None:
            windows = [poisson_windows([rate], self.tail) for rate in model.dynamics.rates[0]]
        else:
            windows = [Window(length, np.ones((1, 1)), 0.0) for length in model.start]
        self.start_dropped = sum(window.dropped for window in windows)
        shape = tuple(window.probabilities.size for window in windows)
        counts = np.indices(shape, sparse=True)
        self._append(
            shape, [c + w.lowest for c, w in zip(counts, windows, strict=True)], 0, 0, True
        )
        return [w.probabilities.reshape(c.shape) for c, w in zip(counts, windows, strict=True)]

    def _append(self, shape: tuple[int, ...], *fields: Any) -> None:
        first = self.blocks[-1].seen.stop if self.blocks else 0
        self.blocks.append(Block(slice(first, first + math.prod(shape)), shape, *fields))

    def _link(self) -> None:
        layout, size = self.layout, (self.model.n_queues, len(self.chances))
        self.successors = np.empty(size, dtype=np.int32)
        tolled = any(table.lacks is not None for table in layout.setups.values())
        self.tolls = np.zeros(size) if tolled else None
        for block in self.blocks:
            for action in range(self.model.n_queues):
                # At the end of a set-up, any action is the service that it was for.
                order = action if block.free else block.position
                index, toll = layout.after_order(block.lengths, block.position, block.phase, order)
                self.successors[action, block.seen].reshape(block.shape)[...] = index
                if self.tolls is not None:
                    self.tolls[action, block.seen].reshape(block.shape)[...] = toll

    def _by_table(self, operation: Callable[[Passage, Floats], Floats], vector: Floats) -> Floats:
        self.charge(self.step_work)
        result = vector.copy()
        for table in self.layout.tables:
            part = vector[table.states].reshape(table.shape)
            result[table.states] = operation(self._passages[table.periods], part).ravel()
        return result
