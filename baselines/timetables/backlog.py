"""What the queues hold under a policy that cannot see them, by *situation*: whatever else is
known, such as the phase. Given that, each queue can be followed alone."""

from typing import Any

import numpy as np

from baselines import accuracy
from twoq_env.model import Floats, Ints, QueueModel

_ROW_WORK, _PERIOD_WORK = 1_500, 8_500  # what the calls cost, counted as entries


class Backlog:
    """The joint distribution of the situation and one queue's length, without negligible ends."""

    def __init__(self, model: QueueModel, queue: int, tolerance: float) -> None:
        self._model, self._queue = model, queue
        self._unit_cost = float(model.unit_costs[queue])
        self._tail = accuracy.negligible_mass(model, tolerance) / 4
        self._arrivals = accuracy.poisson_windows(model.dynamics.rates[:, queue], self._tail)
        self.lowest, self.chances = (model.start[queue] if model.start else 0), np.ones((1, 1))
        self._lost = 0.0  # the mass cut off since it was last charged
        self.work = 0
        if model.start is None:
            self.arrive(np.zeros(1, dtype=np.int64))

    def move(self, matrix: Any) -> None:
        """To new situations, by a (new, old) matrix of chances."""
        self.chances = matrix @ self.chances

    def serve(self, served: Any) -> None:
        """`served` is the queue whose customers leave, in each situation or in all."""
        rows = served == self._queue
        if not np.any(rows):
            return
        lengths = np.arange(self.lowest, self.lowest + self.chances.shape[1])
        left = self._model.dynamics.left(lengths).astype(np.int64)
        lowest, emptied = int(left[0]), int(np.count_nonzero(left == left[0]))
        after = self.chances[:, emptied - 1 :].copy()
        after[:, 0] += self.chances[:, : emptied - 1].sum(axis=1)
        if not np.all(rows):
            others = np.pad(self.chances * ~rows[:, None], ((0, 0), (self.lowest - lowest, 0)))
            others[rows, : after.shape[1]] = after[rows]
            after = others
        self.lowest, self.chances = lowest, after

    def cost(self) -> float:
        lengths = np.arange(self.lowest, self.lowest + self.chances.shape[1])
        return self._unit_cost * float((self.chances @ lengths).sum())

    def arrive(self, phases: Ints) -> None:
        laws, width = self._arrivals.probabilities, self.chances.shape[1]
        chances = np.zeros((len(phases), width + laws.shape[1] - 1))
        for row in np.flatnonzero(self.chances.any(axis=1)):
            chances[row] = np.convolve(self.chances[row], laws[phases[row]])
            self.work += width * laws.shape[1] // 10 + _ROW_WORK
        self.work += 3 * chances.size + _PERIOD_WORK
        totals = chances.sum(axis=0)
        (kept,) = (totals >= min(self._tail / len(totals), totals.max())).nonzero()
        first, stop = int(kept[0]), int(kept[-1]) + 1
        self._lost += self._arrivals.dropped + totals[:first].sum() + totals[stop:].sum()
        self.lowest += self._arrivals.lowest + first
        self.chances = chances[:, first:stop]

    def error(self) -> float:
        """The most that what was cut off since the last call can cost from now on."""
        longest = self.lowest + self.chances.shape[1] + 2 * self._arrivals.highest + 1
        lost, self._lost = self._lost, 0.0
        return 2 * lost * float(accuracy.cost_ceiling(self._model, self._unit_cost * longest))

    def distance_from(self, lowest: int, chances: Floats) -> float:
        """The most by which the costs to go can differ. Moving a customer changes them by at
        most the cost of waiting for ever, and moving an empty queue by at most the ceiling."""
        base = min(lowest, self.lowest)
        top = max(lowest + chances.shape[1], self.lowest + self.chances.shape[1])
        difference = np.zeros((len(chances), top - base))
        difference[:, lowest - base :][:, : chances.shape[1]] += chances
        difference[:, self.lowest - base :][:, : self.chances.shape[1]] -= self.chances
        tails = np.abs(difference[:, ::-1].cumsum(axis=1))
        moved = self._unit_cost * tails[:, :-1].sum() / (1 - self._model.gamma)
        ceiling = accuracy.cost_ceiling(self._model, self._unit_cost * base)
        return float(moved + tails[:, -1].sum() * ceiling)


class MeanBacklog:
    """`Backlog` for all queues at once, where services empty them, so that means are enough."""

    work = 0

    def __init__(self, model: QueueModel) -> None:
        self._model = model
        self._mass, self._totals = np.ones(1), accuracy.mean_start(model)[None]

    def move(self, matrix: Any) -> None:
        self._mass, self._totals = matrix @ self._mass, matrix @ self._totals

    def serve(self, served: Any) -> None:
        self._totals *= served[:, None] != np.arange(self._model.n_queues)

    def cost(self) -> float:
        return float(self._totals.sum(axis=0) @ self._model.unit_costs)

    def arrive(self, phases: Ints) -> None:
        self._totals += self._mass[:, None] * self._model.dynamics.rates[phases]

    def error(self) -> float:
        return 0.0


def backlogs(model: QueueModel, tolerance: float) -> list[Backlog] | list[MeanBacklog]:
    if model.dynamics.empties:
        return [MeanBacklog(model)]
    return [Backlog(model, queue, tolerance) for queue in range(model.n_queues)]
