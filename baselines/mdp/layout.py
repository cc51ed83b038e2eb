"""Numbers the post-decision states of a grid, and says where each action leads.

The states form tables: one for the moment after each queue's customers leave, and one for the start
of each set-up. A vector over the states, such as W, holds these tables end to end, and then the
root.

This is the one place that picks the short cuts. Where a service empties its queue, the table lacks
that queue's axis. Where the server's position does not matter, all services share one table.

For example, two queues with limits (3, 5) and no other feature have 11 states: 6 for the length of
queue 1 after a service of queue 0, then 4 for the length of queue 0, and then the root.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.numerics import annuity
from twoq_env.model import QueueModel

Columns = Sequence[Any]
"""A set of states, as one array of lengths for each queue. The arrays broadcast together."""


@dataclass(frozen=True)
class StateTable:
    """The post-decision states that follow one service, or begin one set-up.

    Attributes:
        position: The queue at which the server is.
        periods: τ, the length of the service or set-up.
        setting_up: Whether it is a set-up.
        lacks: The queue whose length is no part of these states, if any. A service has emptied
            it, or will do so as soon as the set-up ends.
        shape: (phases, *lengths), with size 1 for the queue that it lacks.
        states: Where the table lies in a vector over all the states.
    """

    position: int
    periods: int
    setting_up: bool
    lacks: int | None
    shape: tuple[int, ...]
    states: slice

    def index(self, lengths: Columns, phase: Any) -> NDArray[np.intp]:
        """The numbers of these states. A queue past its limit counts as at the limit."""
        # This is np.ravel_multi_index with clipping, but it broadcasts only once it must.
        index: Any = self.states.start
        for axis, column in enumerate((phase, *lengths)):
            if self.shape[axis] > 1:
                stride = math.prod(self.shape[axis + 1 :])
                index = index + np.minimum(column, self.shape[axis] - 1).astype(np.intp) * stride
        return np.asarray(index)


Table = StateTable  # its name in the pickles of earlier releases


class Layout:
    """The post-decision states of a model, up to a limit on each queue.

    Attributes:
        tables: All the tables, in the order of their states.
        services: By queue, the table that follows its service.
        setups: By queue, the table that begins its set-up, if it has one.
        full_shape: (phases, *lengths), with no axis left out.
        root: The number of the last state, which comes before the model's start.
        size: How many states there are.
    """

    def __init__(self, model: QueueModel, limits: Sequence[int]) -> None:
        dynamics = model.dynamics
        self.model = model
        self.limits = tuple(limits)
        self.full_shape = (dynamics.n_phases, *(limit + 1 for limit in limits))
        self.tables: list[StateTable] = []
        if dynamics.empties or dynamics.timed:
            self.services = [
                self._add_table(queue, periods, setting_up=False)
                for queue, periods in enumerate(dynamics.services.tolist())
            ]
        else:
            shared = self._add_table(queue=0, periods=1, setting_up=False)
            self.services = [shared] * model.n_queues
        self.setups = {
            queue: self._add_table(queue, periods, setting_up=True)
            for queue, periods in enumerate(dynamics.setups.tolist())
            if periods > 0
        }
        self.root: int = self.tables[-1].states.stop
        self.size = self.root + 1

    def after_service(self, lengths: Columns, phase: Any, queue: int) -> NDArray[np.intp]:
        """The post-decision states once this queue's customers have left."""
        table = self.services[queue]
        left = list(lengths)
        if table.lacks is None:
            left[queue] = self.model.dynamics.left(left[queue])
        return table.index(left, phase)

    def after_action(
        self, lengths: Columns, position: Any, phase: Any, action: int
    ) -> tuple[NDArray[np.intp], Any]:
        """Where a free server's action leads, u(s, a), and the action's own cost, k(s, a).

        This repeats `Dynamics.serve` on the numbers of the states, and leaps over the busy periods.

        A set-up's table may lack the queue that it is for. Those who are in that queue already
        still wait out the set-up, and that wait is the action's cost.

        Args:
            lengths: The decision states' lengths, as one array for each queue.
            position: Where the server is: a number, or an array that broadcasts with the lengths.
            phase: The phase, likewise.
            action: The queue to serve.

        Returns:
            The numbers of the post-decision states, and the costs, which may be a plain 0.
        """
        served = self.after_service(lengths, phase, action)
        setup = self.setups.get(action)
        if setup is None:
            return served, 0.0
        moves = position != action
        successors = np.where(moves, setup.index(lengths, phase), served)
        if setup.lacks is None:
            return successors, 0.0
        cost_per_customer = self.model.unit_costs[action] * annuity(self.model.gamma, setup.periods)
        return successors, moves * cost_per_customer * lengths[action]

    def weighted_lengths(self, weights: NDArray[Any]) -> NDArray[Any]:
        """`weights · lengths` for every state, with 0 for the root."""
        tables = [weighted_lengths(weights, table.shape).ravel() for table in self.tables]
        return np.concatenate([*tables, [0]])

    def lengths_of(self, queue: int) -> NDArray[np.intp]:
        """This queue's length in every state, with 0 where a table lacks it."""
        return self.weighted_lengths(np.arange(self.model.n_queues) == queue)

    def _add_table(self, queue: int, periods: int, setting_up: bool) -> StateTable:
        dynamics = self.model.dynamics
        # An emptied queue needs no axis if what it receives is independent of the other queues,
        # given the last phase. Over several periods of random phases, it is not.
        independent = setting_up or periods == 1 or dynamics.deterministic_phases
        lacks = queue if dynamics.empties and independent else None
        shape = list(self.full_shape)
        if lacks is not None:
            shape[1 + lacks] = 1
        first = self.tables[-1].states.stop if self.tables else 0
        states = slice(first, first + math.prod(shape))
        table = StateTable(queue, periods, setting_up, lacks, tuple(shape), states)
        self.tables.append(table)
        return table


def weighted_lengths(weights: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """`weights · lengths` at each entry of a table of this shape, (phases, *lengths)."""
    weights_by_axis = (0, *weights)  # the phase counts for nothing
    terms = (weight * np.arange(size) for weight, size in zip(weights_by_axis, shape, strict=True))
    return np.asarray(reduce(np.add.outer, terms))
