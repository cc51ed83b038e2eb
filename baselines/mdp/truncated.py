"""The decision process on one grid.

One step, from a post-decision state to the next, has three parts:

1. The queues that the state's table holds receive their arrivals. That gives another entry of the
   same table, the *arrived* state. See `expect` and `advance`.
2. A queue that the service emptied, and that the table lacks, receives its *refill*. Each possible
   refill gives one decision state. See `refill_chances` and `mean_over_refills`.
3. The server acts. See `successors` and `q_values`.

So each arrived state has a run of consecutive decision states, one for each refill. Where there is
no refill the run has one. The root's run is the model's start.

In the shapes below, "states" are the post-decision states. Arrived states share their numbers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.accuracy import Effort, Window, mean_start, negligible_mass, poisson_windows
from baselines.mdp.arrivals import TableArrivals, count_stages
from baselines.mdp.layout import Columns, Layout, StateTable
from twoq_env.dynamics import State
from twoq_env.model import QueueModel
from twoq_env.types import Floats

_SMALL_SIZE = 300  # states; up to here, dense matrices are quicker than sparse ones and iterations

# Work is counted in array entries visited. These weights come from timings.
_CONVOLUTION_WORK = 4  # for each entry of a table, and each queue
_CALL_WORK = 25_000  # Python's own cost for one table
_LEAST_BAND = 10  # diagonals that even a tiny rate gives a convolution or a preconditioner


@dataclass(frozen=True)
class DecisionStates:
    """The decision states that follow one table, or the root.

    Attributes:
        span: Where they lie in a vector over all the decision states.
        shape: The table's shape and then the refills. For the root, first phases and lengths.
        lengths: One array for each queue. These and `phase` broadcast to `shape`.
        phase: The phase of each state.
        position: The queue at which the server is.
        free: False at the end of a set-up, where the policy is not asked.
    """

    span: slice
    shape: tuple[int, ...]
    lengths: Columns
    phase: Any
    position: int
    free: bool

    def state(self, places: Any = None) -> State:
        """All these states as one batch, or those at some places, counted from the first."""
        where = ... if places is None else np.unravel_index(places, self.shape)
        phase = np.broadcast_to(self.phase, self.shape)[where]
        columns = [np.broadcast_to(column, self.shape)[where] for column in self.lengths]
        counts = np.array(columns, dtype=np.float64).reshape(len(columns), -1)
        return State(counts.T, self.position, 0, phase.ravel())

    def part_of(self, vector: Any) -> Any:
        """These states' entries in a vector over all decision states, as a view in `shape`."""
        return vector[self.span].reshape(self.shape)


class TruncatedMDP:
    """A model with each queue cut off at a limit. It also counts the work that is spent on it.

    Attributes:
        layout: The numbering of the post-decision states.
        is_small: Whether the states are few enough for dense matrices.
        tail: The probability that is dropped at each end of a Poisson law.
        costs: (states,), c(u).
        holding: (states,), h · lengths. The root has the start's.
        blocks: The decision states, table by table, and then the start.
        run_starts: (states + 1,), where each arrived state's run of decision states begins.
        refill_chances: (decision states,), the chance of each within its run.
        successors: (actions, decision states), u(s, a).
        action_costs: (actions, decision states), k(s, a). None if all are 0.
        start_dropped: The probability that is dropped from a random start.
        step_work: The work of one step.
        work_done: The work so far, on this grid and the smaller ones before it.
    """

    def __init__(self, model: QueueModel, limits: Sequence[int], effort: Effort) -> None:
        self.model = model
        self.effort = effort
        self.layout = layout = Layout(model, limits)
        self.is_small = layout.size <= _SMALL_SIZE
        self.tail = negligible_mass(model, effort.tolerance)
        self.work_done = 0.0
        self._arrivals: dict[int, TableArrivals] = {}
        effort.check_entries(layout.size * model.n_queues)

        self.blocks: list[DecisionStates] = []
        chance_factors = [self._add_block(table) for table in layout.tables]
        chance_factors.append(self._add_start())
        n_decision_states = self.blocks[-1].span.stop
        effort.check_entries(n_decision_states * model.n_queues)
        self.step_work = n_decision_states + arrivals_work(layout)

        self.refill_chances = np.empty(n_decision_states)
        for block, factors in zip(self.blocks, chance_factors, strict=True):
            block.part_of(self.refill_chances)[...] = reduce(np.multiply, factors)
        self.run_starts = self._run_starts()
        costs = [self.arrivals(each.periods).costs(each.shape).ravel() for each in layout.tables]
        self.costs: Floats = np.concatenate([*costs, [0.0]])
        self.holding: Floats = layout.weighted_lengths(model.unit_costs)
        self.holding[layout.root] = model.unit_costs @ mean_start(model)
        self._link_actions()

    def arrivals(self, periods: int) -> TableArrivals:
        """The arrivals of this many periods."""
        if periods not in self._arrivals:
            rates = self.model.dynamics.rates
            limits = self.layout.limits
            band_widths = rates.max(axis=0) + _LEAST_BAND
            self.effort.check_entries(float(len(rates) * band_widths @ limits))
            self._arrivals[periods] = TableArrivals(self.model, periods, limits, self.tail)
        return self._arrivals[periods]

    def charge(self, work: float) -> None:
        """Counts work that is about to be done, and raises `TooLargeError` past the limit."""
        self.work_done += work
        check_work(self.layout, self.effort, self.work_done)

    def expect(self, values: Floats) -> Floats:
        """By post-decision state, the discounted mean of values by arrived state."""
        self.charge(self.step_work)
        if self.is_small:
            return self.arrival_matrix @ values
        return self._by_table(TableArrivals.expect, values)

    def advance(self, measure: Floats) -> Floats:
        """From a measure by post-decision state to the discounted one by arrived state."""
        self.charge(self.step_work)
        if self.is_small:
            return measure @ self.arrival_matrix
        return self._by_table(TableArrivals.advance, measure)

    @cached_property
    def arrival_matrix(self) -> Floats:
        """`expect` as a matrix, for small grids."""
        whole = np.eye(self.layout.size)
        for table in self.layout.tables:
            whole[table.states, table.states] = self.arrivals(table.periods).matrix(table.shape)
        return whole

    def mean_over_refills(self, values: ArrayLike) -> Floats:
        """By arrived state, the mean of values by decision state."""
        return np.add.reduceat(np.multiply(values, self.refill_chances), self.run_starts[:-1])

    def decision_visits(self, visits: Floats) -> Floats:
        """The visits to the decision states, from those to the post-decision states."""
        arrived = self.advance(visits)
        return np.asarray(arrived.repeat(np.diff(self.run_starts)) * self.refill_chances)

    def q_values(self, values: Floats) -> Iterator[Floats]:
        """For each action in turn, a new array of Q(s, a) by decision state, given W."""
        for action, successors in enumerate(self.successors):
            q_values = values.take(successors)
            if self.action_costs is not None:
                q_values += self.action_costs[action]
            yield q_values

    def _add_block(self, table: StateTable) -> list[Floats]:
        """Adds the decision states after this table, and returns the factors of their chances."""
        # A set-up ends in a service that empties the queue, so its length then does not matter.
        refilled = None if table.setting_up else table.lacks
        refill = _exactly(0)
        if refilled is not None:
            refill = self.arrivals(table.periods).queues[refilled].window
        shape = (*table.shape, refill.probabilities.shape[1])
        phase, *lengths, counts = np.indices(shape, sparse=True)
        if refilled is not None:
            lengths[refilled] = refill.lowest + counts
        span = self._next_span(shape)
        free = not table.setting_up
        self.blocks.append(DecisionStates(span, shape, lengths, phase, table.position, free))
        # (phases, a 1 for each queue, refills), which broadcasts to the block's shape.
        return [refill.probabilities.reshape(-1, *[1] * len(lengths), shape[-1])]

    def _add_start(self) -> list[Floats]:
        """Adds the decision states of period 0, and returns the factors of their chances."""
        dynamics = self.model.dynamics
        first_phases = dynamics.first_phases
        if self.model.start is None:
            windows = [
                poisson_windows(rates, self.tail) for rates in dynamics.rates[first_phases].T
            ]
        else:
            windows = [_exactly(length) for length in self.model.start]
        self.start_dropped = sum(window.dropped for window in windows)
        shape = (len(first_phases), *(window.probabilities.shape[1] for window in windows))
        self.effort.check_entries(math.prod(shape) * self.model.n_queues)
        which, *axes = np.indices(shape, sparse=True)
        phase = first_phases[which]
        lengths = []
        factors = [dynamics.initial[phase]]
        for window, counts in zip(windows, axes, strict=True):
            lengths.append(window.lowest + counts)
            factors.append(window.probabilities.reshape(-1, *counts.shape[1:]))
        span = self._next_span(shape)
        self.blocks.append(DecisionStates(span, shape, lengths, phase, position=0, free=True))
        return factors

    def _next_span(self, shape: tuple[int, ...]) -> slice:
        first = self.blocks[-1].span.stop if self.blocks else 0
        return slice(first, first + math.prod(shape))

    def _run_starts(self) -> Any:
        *after_tables, start = self.blocks
        runs = [np.arange(each.span.start, each.span.stop, each.shape[-1]) for each in after_tables]
        return np.concatenate([*runs, [start.span.start, start.span.stop]]).astype(np.int32)

    def _link_actions(self) -> None:
        """Fills in `successors` and `action_costs`."""
        layout = self.layout
        shape = (self.model.n_queues, len(self.refill_chances))
        self.successors = np.empty(shape, dtype=np.int32)
        has_action_costs = any(table.lacks is not None for table in layout.setups.values())
        self.action_costs = np.zeros(shape) if has_action_costs else None
        for block in self.blocks:
            for action in range(self.model.n_queues):
                # At the end of a set-up, any action is the service that it was for.
                queue = action if block.free else block.position
                after, cost = layout.after_action(block.lengths, block.position, block.phase, queue)
                block.part_of(self.successors[action])[...] = after
                if self.action_costs is not None:
                    block.part_of(self.action_costs[action])[...] = cost

    def _by_table(
        self, operation: Callable[[TableArrivals, Floats], Floats], vector: Floats
    ) -> Floats:
        """Applies `expect` or `advance` to each table in a vector."""
        result = vector.copy()  # the root has no arrivals, and keeps its entry
        for table in self.layout.tables:
            part = vector[table.states].reshape(table.shape)
            result[table.states] = operation(self._arrivals[table.periods], part).ravel()
        return result


def arrivals_work(layout: Layout) -> int:
    """The work of taking every table through its arrivals once."""
    model = layout.model
    return sum(
        count_stages(model, table.periods)
        * (_CONVOLUTION_WORK * model.n_queues * math.prod(table.shape) + _CALL_WORK)
        for table in layout.tables
    )


def check_work(layout: Layout, effort: Effort, work: float) -> None:
    """Raises `TooLargeError` if this work is too much, and says what makes the states so many."""
    if work > effort.max_work:
        cause = (
            f"{len(layout.limits)} queues of up to {max(layout.limits):,} customers make "
            f"{layout.size:,} states to follow at gamma {layout.model.gamma}"
        )
        if layout.model.overloaded:
            cause = f"the system is overloaded, and {cause}"
        effort.check_work(work, cause)


def _exactly(count: int) -> Window:
    """The law of a count that is certain."""
    return Window(lowest=count, probabilities=np.ones((1, 1)), dropped=0.0)
