"""The decision process on one grid of beliefs and lengths.

Values are by (information state, post-decision state). As in a semi-Markov process, a *transition*
may take several periods. It goes from one of the layout's tables to the next decision.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

from baselines.accuracy import Effort, cost_ceiling, negligible_mass, poisson_window
from baselines.mdp.arrivals import TableArrivals
from baselines.mdp.layout import Layout, StateTable
from baselines.pomdp.arrivals import BeliefUpdate, updates_by_queue
from baselines.pomdp.grid import BeliefGrid
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints


@dataclass(frozen=True)
class Transition:
    """The way from some post-decision states to the next decision.

    Attributes:
        table: Those states, or None for the model's start.
        periods: How many periods of arrivals it has.
        sizes: By queue, how many lengths are followed. 1 for a queue that a set-up will empty.
        successors: (actions, lengths at its end), the post-decision state that comes next.
        action_costs: Likewise, the action's own cost.
    """

    table: StateTable | None
    periods: int
    sizes: tuple[int, ...]
    successors: Ints
    action_costs: Floats


def layout_of(model: QueueModel, limits: Sequence[int]) -> Layout:
    """The post-decision states. They have no phase, as that is in the information state."""
    return Layout(replace(model, phases=None), limits)


def sizes_after(
    model: QueueModel, table: StateTable, limits: Sequence[int], tail: float
) -> list[int]:
    """By queue, how many lengths a transition from this table must follow."""
    sizes = [limit + 1 for limit in limits]
    if table.lacks is not None:
        refill = table.periods * model.dynamics.rates[:, table.lacks].max()
        longest = 0 if table.setting_up else poisson_window(refill, tail).highest
        sizes[table.lacks] = min(sizes[table.lacks], longest + 1)
    return sizes


class BeliefProcess:
    """What the informed server and the controller share: the grids, the costs and the transitions.

    Attributes:
        updates: Of one period, by queue.
        start_updates: Of the default start, before which the phase does not move.
        transitions: One for each of the layout's tables.
        start: The transition from the model's start to the first decision.
        costs: (phases, post-decision states), c(u). The layout's root is left out.
        ceiling: The most that any policy can cost once a transition has passed a limit.
    """

    def __init__(
        self, model: QueueModel, limits: Sequence[int], grid: BeliefGrid, effort: Effort
    ) -> None:
        dynamics = model.dynamics
        tail = negligible_mass(model, effort.tolerance)
        self.model = model
        self.grid = grid
        self.layout = layout_of(model, limits)
        self.updates = updates_by_queue(model, grid, tail, dynamics.transitions)
        self.start_updates = updates_by_queue(model, grid, tail, np.eye(dynamics.n_phases))

        self.transitions = []
        costs = []
        for table in self.layout.tables:
            sizes = sizes_after(model, table, limits, tail)
            self.transitions.append(self._transition(table, table.periods, sizes))
            shape = (dynamics.n_phases, *table.shape[1:])
            by_phase = TableArrivals(model, table.periods, limits, tail).costs(shape)
            costs.append(by_phase.reshape(dynamics.n_phases, -1))
        self.costs: Floats = np.hstack(costs)
        self.start = self._transition(None, int(model.start is None), self.layout.full_shape[1:])

        # Given that a Poisson count is at least n, its mean is at most n plus its rate.
        past_windows = np.array([each.window.highest + 1 for each in self.updates])
        longest_transition = max(transition.periods for transition in self.transitions)
        lengths = limits + past_windows + longest_transition * dynamics.rates.max(axis=0)
        self.ceiling = float(cost_ceiling(model, model.unit_costs @ lengths))

    def _transition(
        self, table: StateTable | None, periods: int, sizes: Sequence[int]
    ) -> Transition:
        lengths = np.indices(sizes).reshape(len(sizes), -1)
        position = 0 if table is None else table.position
        is_forced = table is not None and table.setting_up  # to the service that it was for
        actions = [position] if is_forced else range(self.model.n_queues)
        successors = np.empty((len(actions), math.prod(sizes)), dtype=np.int64)
        action_costs = np.empty(successors.shape)
        for row, action in enumerate(actions):
            successors[row], action_costs[row] = self.layout.after_action(
                list(lengths), position, 0, action
            )
        return Transition(table, periods, tuple(sizes), successors, action_costs)


class Expectation:
    """Takes values from the end of a transition back to its beginning, for one kind of server.

    Args:
        process: The grids.
        matrix_of: `BeliefUpdate.informed_matrix` or `BeliefUpdate.controller_matrix`.
        count_work: Is told the work of each product before it is made.
    """

    def __init__(
        self,
        process: BeliefProcess,
        matrix_of: Callable[[BeliefUpdate, int], sparse.csr_array],
        count_work: Callable[[float], None],
    ) -> None:
        self._process = process
        self._count_work = count_work

        @cache
        def matrix(at_start: bool, queue: int, size: int) -> sparse.csr_array:
            updates = process.start_updates if at_start else process.updates
            return matrix_of(updates[queue], size)

        self._matrix = matrix

    def __call__(
        self, transition: Transition, values: Floats, penalised: Sequence[int] = ()
    ) -> Floats:
        """Return the discounted mean of the values, by (information state, state of the table).

        Args:
            transition: The transition. For the start, the result has one column.
            values: (information states, lengths at the transition's end).
            penalised: The queues whose overflows cost the ceiling. This is for the controller.
        """
        model = self._process.model
        values = values.reshape(-1, *transition.sizes)
        for _ in range(transition.periods):
            for queue in reversed(range(model.n_queues)):
                values = self._through_queue(transition, queue, values, queue in penalised)
        if transition.table is None:
            return np.asarray(values[:, *(model.start or [0] * model.n_queues), None])
        own_states = tuple(slice(size) for size in transition.table.shape[1:])
        discount = model.gamma**transition.periods
        return np.asarray(discount * values[:, *own_states].reshape(len(values), -1))

    def _through_queue(
        self, transition: Transition, queue: int, values: Floats, is_penalised: bool
    ) -> Floats:
        at_start = transition.table is None
        size = transition.sizes[queue]
        matrix = self._matrix(at_start, queue, size)
        by_length = np.moveaxis(values, 1 + queue, 1)
        columns = by_length.reshape(matrix.shape[0], -1)
        self._count_work(matrix.nnz * (columns.shape[1] + 1))
        result = matrix @ columns
        if is_penalised:
            process = self._process
            update = (process.start_updates if at_start else process.updates)[queue]
            is_dropped = (
                transition.table is not None
                and transition.table.setting_up
                and transition.table.lacks == queue
            )
            room = np.full(1, np.inf) if is_dropped else np.arange(size - 1.0, -1, -1)
            penalties = process.ceiling * update.leaving_chances(room)
            result += np.tile(penalties.ravel(), len(process.grid.beliefs))[:, None]
        return np.asarray(np.moveaxis(result.reshape(by_length.shape), 1, 1 + queue))
