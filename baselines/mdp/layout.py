"""Numbers the states that a service leaves behind, up to a limit on each queue.

Without a capacity the served queue is empty, so these states form one table for each action,
and each table lacks that queue's axis. With a capacity they form one full table.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoq_env.model import Floats, QueueModel

Columns = Sequence[NDArray[Any]]
"""A set of states, as one array of lengths for each queue. The arrays broadcast together."""


def left_behind(model: QueueModel, lengths: Columns, action: int) -> Columns:
    left = list(lengths)
    served = left[action]
    left[action] = served * 0 if model.capacity is None else np.maximum(served - model.capacity, 0)
    return left


def holding_cost(model: QueueModel, lengths: Columns) -> Floats:
    return np.asarray(sum(h * x for h, x in zip(model.unit_costs, lengths, strict=True)))


class Layout:
    def __init__(self, model: QueueModel, limits: Sequence[int]) -> None:
        self.model = model
        self.limits = tuple(limits)
        queues = range(model.n_queues)
        self.emptied: Sequence[int | None] = queues if model.capacity is None else [None]
        self.shapes = [
            tuple(1 if queue == emptied else limits[queue] + 1 for queue in queues)
            for emptied in self.emptied
        ]
        self.tables: list[slice] = []
        self.size = 0
        for shape in self.shapes:
            self.tables.append(slice(self.size, self.size + math.prod(shape)))
            self.size += math.prod(shape)

    def index_after(self, lengths: Columns, action: int) -> NDArray[np.intp]:
        """Where serving `action` leads. A queue past its limit counts as at the limit."""
        table = action if self.model.capacity is None else 0
        shape = self.shapes[table]
        left = left_behind(self.model, lengths, action)
        steps = [
            np.minimum(left[queue], size - 1).astype(np.intp) * math.prod(shape[queue + 1 :])
            for queue, size in enumerate(shape)
            if size > 1
        ]
        return np.asarray(reduce(np.add, steps, self.tables[table].start))

    def weighted_lengths(self, weights: NDArray[Any]) -> NDArray[Any]:
        """`weights · lengths` for every state, in order."""
        tables = (
            reduce(np.add.outer, [w * np.arange(n) for w, n in zip(weights, shape, strict=True)])
            for shape in self.shapes
        )
        return np.concatenate([table.ravel() for table in tables])

    def lengths_of(self, queue: int) -> NDArray[np.intp]:
        return self.weighted_lengths(np.arange(self.model.n_queues) == queue)
