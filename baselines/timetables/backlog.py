"""What the queues hold under a policy that cannot see them.

A *situation* is all that is known besides the lengths, such as the phase, or a blind agent's
observation. Given the situation, each queue can be followed alone. A period is then `serve`,
`cost`, `move` to the next situations, and `arrive`. The first situations are the first phases.
"""

import numpy as np
from scipy import sparse

from baselines import accuracy
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints

# Work is counted in entries visited, as `Effort.max_work` is. These are the calls' overheads.
_ROW_WORK = 1_500
_PERIOD_WORK = 8_500
_PRODUCTS_AN_ENTRY = 10  # a convolution's multiplications are this much quicker than a visit
_PASSES = 3  # over the distribution in each period
_CUTS = 4  # share the negligible mass: both ends of the arrivals, and both of the lengths


class Backlog:
    """The joint distribution of the situation and one queue's length, without negligible ends.

    Attributes:
        chances: By (situation, length − lowest).
        lowest: The shortest length that is kept.
        work: The work done so far.
    """

    def __init__(self, model: QueueModel, queue: int, tolerance: float) -> None:
        self._model = model
        self._queue = queue
        self._unit_cost = float(model.unit_costs[queue])
        self._tail = accuracy.negligible_mass(model, tolerance) / _CUTS
        self._arrivals = accuracy.poisson_windows(model.dynamics.rates[:, queue], self._tail)
        self._lost = 0.0  # the mass cut off since the last `take_error`
        first_phases = model.dynamics.first_phases
        self.chances = model.dynamics.initial[first_phases, None]
        self.lowest = model.start[queue] if model.start else 0
        self.work = 0
        if model.start is None:
            self.arrive(first_phases)

    def move(self, matrix: Floats | sparse.csr_array) -> None:
        """Go on to new situations, by a matrix of chances by (new, old)."""
        self.chances = matrix @ self.chances

    def serve(self, served: int | Ints) -> None:
        """Let customers leave. `served` is the queue that they leave, in each situation or all."""
        is_served = np.equal(served, self._queue)
        if not is_served.any():
            return
        left = self._model.dynamics.left(self._lengths()).astype(np.int64)
        lowest = int(left[0])
        # The shortest lengths all leave the same, so they merge. The others keep their chances.
        merged = int(np.count_nonzero(left == lowest))
        after = self.chances[:, merged - 1 :].copy()
        after[:, 0] += self.chances[:, : merged - 1].sum(axis=1)

        if not is_served.all():
            unserved = self.chances * ~is_served[:, None]
            both = np.pad(unserved, ((0, 0), (self.lowest - lowest, 0)))
            both[is_served, : after.shape[1]] = after[is_served]
            after = both
        self.lowest = lowest
        self.chances = after

    def cost(self) -> float:
        """The expected cost of one period's wait for those who are in the queue."""
        return self._unit_cost * float((self.chances @ self._lengths()).sum())

    def arrive(self, phases: Ints) -> None:
        """Add a period's arrivals, at the rate of each situation's phase."""
        laws = self._arrivals.probabilities
        width = self.chances.shape[1]
        chances = np.zeros((len(phases), width + laws.shape[1] - 1))
        for row in np.flatnonzero(self.chances.any(axis=1)):
            chances[row] = np.convolve(self.chances[row], laws[phases[row]])
            self.work += width * laws.shape[1] // _PRODUCTS_AN_ENTRY + _ROW_WORK
        self.work += _PASSES * chances.size + _PERIOD_WORK

        # Cut off the negligible lengths at both ends, but always keep the likeliest.
        by_length = chances.sum(axis=0)
        (kept,) = (by_length >= min(self._tail / len(by_length), by_length.max())).nonzero()
        first = int(kept[0])
        stop = int(kept[-1]) + 1
        self._lost += self._arrivals.dropped + by_length[:first].sum() + by_length[stop:].sum()
        self.lowest += self._arrivals.lowest + first
        self.chances = chances[:, first:stop]

    def take_error(self) -> float:
        """The most that what was cut off since the last call can cost from now on."""
        # A Poisson tail thins so fast that what was cut off is, on average, no longer than this.
        longest = self.lowest + self.chances.shape[1] + 2 * self._arrivals.highest + 1
        ceiling = float(accuracy.cost_ceiling(self._model, self._unit_cost * longest))
        error = 2 * self._lost * ceiling
        self._lost = 0.0
        return error

    def snapshot(self) -> tuple[int, Floats]:
        """The distribution as it is now, for `distance_from`."""
        return self.lowest, self.chances

    def distance_from(self, lowest: int, chances: Floats) -> float:
        """The most by which the costs to go can differ between a snapshot and now."""
        base = min(lowest, self.lowest)
        top = max(lowest + chances.shape[1], self.lowest + self.chances.shape[1])
        difference = np.zeros((len(chances), top - base))
        difference[:, lowest - base :][:, : chances.shape[1]] += chances
        difference[:, self.lowest - base :][:, : self.chances.shape[1]] -= self.chances

        # By (situation, length), how much the chances of at least that length differ.
        at_least = np.abs(difference[:, ::-1].cumsum(axis=1))[:, ::-1]
        # One more customer costs at most a wait for ever. Where a situation's own chance differs,
        # the cost from the shortest length is at stake.
        customers = self._unit_cost * at_least[:, 1:].sum() / (1 - self._model.gamma)
        ceiling = accuracy.cost_ceiling(self._model, self._unit_cost * base)
        return float(customers + at_least[:, 0].sum() * ceiling)

    def _lengths(self) -> Ints:
        return np.arange(self.lowest, self.lowest + self.chances.shape[1])


class MeanBacklog:
    """`Backlog` for all queues at once, where a service empties its queue and means are enough."""

    work = 0

    def __init__(self, model: QueueModel) -> None:
        self._model = model
        dynamics = model.dynamics
        self._chances = dynamics.initial[dynamics.first_phases]  # by situation
        # By (situation, queue), the mean length there times the situation's chance.
        starts = model.start or dynamics.rates[dynamics.first_phases]
        self._lengths = self._chances[:, None] * np.asarray(starts)

    def move(self, matrix: sparse.csr_array) -> None:
        """Go on to new situations, by a matrix of chances by (new, old)."""
        self._chances = matrix @ self._chances
        self._lengths = matrix @ self._lengths

    def serve(self, served: Ints) -> None:
        """Empty the queue that is served in each situation."""
        self._lengths *= served[:, None] != np.arange(self._model.n_queues)

    def cost(self) -> float:
        """The expected cost of one period's wait for those who are in the queues."""
        return float(self._lengths.sum(axis=0) @ self._model.unit_costs)

    def arrive(self, phases: Ints) -> None:
        """Add a period's arrivals, at the rates of each situation's phase."""
        self._lengths += self._chances[:, None] * self._model.dynamics.rates[phases]

    def take_error(self) -> float:
        """Zero, since nothing is cut off."""
        return 0.0


def backlogs(model: QueueModel, tolerance: float) -> list[Backlog] | list[MeanBacklog]:
    """The backlogs that together cover all of the model's queues."""
    if model.dynamics.empties:
        return [MeanBacklog(model)]
    return [Backlog(model, queue, tolerance) for queue in range(model.n_queues)]
