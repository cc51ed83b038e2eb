"""The exact cost of a timetable. Under one the queues are independent, so each is scored alone."""

import numpy as np
from numpy.typing import NDArray

from baselines import accuracy
from baselines.accuracy import FULL_EFFORT, Effort, Evaluation
from baselines.policies.timetable import Timetable, check_fits
from twoq_env.model import Floats, QueueModel

ROUNDING = 1e-12  # relative; generous for the sums below

_PERIOD_OVERHEAD = 10_000  # what one period costs in calls, counted as entries


def timetable_cost(
    model: QueueModel, timetable: Timetable, effort: Effort = FULL_EFFORT
) -> Evaluation:
    check_fits(timetable, model)
    if model.capacity is None:
        cost = _cost_without_capacity(model, timetable)
        return Evaluation(cost, ROUNDING * cost)
    queues = [_queue_cost(model, timetable, queue, effort) for queue in range(model.n_queues)]
    cost = accuracy.cost_floor(model) + sum(queue.cost for queue in queues)
    return Evaluation(cost, ROUNDING * cost + sum(queue.error_bound for queue in queues))


def long_run_cost(model: QueueModel, timetable: Timetable) -> float:
    """The mean cost a period of a cycle that serves every queue, without a capacity."""
    length = len(timetable.cycle)
    costs = _period_costs(model, np.tile(timetable.cycle, 2))
    return float(costs[length:].mean())


def _period_costs(model: QueueModel, actions: NDArray[np.int64]) -> Floats:
    """A queue holds, on average, its rate times the periods since it was last emptied."""
    periods = np.arange(len(actions))
    served = actions == np.arange(model.n_queues)[:, None]
    last = np.maximum.accumulate(np.where(served, periods, -1), axis=1)
    rates = np.array(model.rates)[:, None]
    never = accuracy.mean_start(model)[:, None] + rates * periods
    left = np.where(last < 0, never, rates * (periods - last))
    return np.asarray(model.arrival_cost + model.unit_costs @ left)


def _cost_without_capacity(model: QueueModel, timetable: Timetable) -> float:
    """After one lap every lap is the same, but for the steady growth of starved queues."""
    length = len(timetable.cycle)
    settled = len(timetable.lead_in) + length
    periods = np.arange(settled + length)
    costs, discounts = _period_costs(model, timetable.actions(periods)), model.gamma**periods
    growth = length * np.delete(model.cost_rates, timetable.cycle).sum()
    fade = -np.expm1(length * np.log(model.gamma))  # 1 − γ^length
    laps = costs[settled:] / fade + growth * (1 - fade) / fade**2
    return float(discounts[:settled] @ costs[:settled] + discounts[settled:] @ laps)


class _Backlog:
    """The distribution of one queue's length, without its negligible ends."""

    def __init__(self, model: QueueModel, queue: int, tail: float) -> None:
        self._tail = tail
        self._arrivals = accuracy.poisson_window(model.rates[queue], tail)
        self.lowest, self.chances = (model.start[queue] if model.start else 0), np.ones(1)
        self.lost = 0.0  # the mass cut off since it was last charged
        self.work = 0
        if model.start is None:
            self.arrive()

    def serve(self, capacity: int) -> None:
        emptied = capacity - self.lowest
        if emptied > 0:
            self.chances = np.append(self.chances[: emptied + 1].sum(), self.chances[emptied + 1 :])
        self.lowest = max(0, -emptied)

    def arrive(self) -> None:
        window = self._arrivals
        self.work += len(self.chances) * len(window.probabilities) // 10 + _PERIOD_OVERHEAD
        chances = np.convolve(self.chances, window.probabilities)
        kept = np.flatnonzero(chances > self._tail / len(chances))
        first, stop = int(kept[0]), int(kept[-1]) + 1
        self.lost += window.dropped + chances[:first].sum() + chances[stop:].sum()
        self.lowest += window.lowest + first
        self.chances = chances[first:stop]

    def longest(self) -> int:
        """Above the mean length of whatever was just cut off."""
        return self.lowest + len(self.chances) + 2 * self._arrivals.highest + 1

    def mean(self) -> float:
        return float(self.chances @ np.arange(self.lowest, self.lowest + len(self.chances)))

    def distance_from(self, lowest: int, chances: Floats) -> float:
        """The Wasserstein distance: how far customers must be moved to match."""
        base = min(lowest, self.lowest)
        difference = np.zeros(max(lowest + len(chances), self.lowest + len(self.chances)) - base)
        difference[lowest - base :][: len(chances)] += chances / chances.sum()
        difference[self.lowest - base :][: len(self.chances)] -= self.chances / self.chances.sum()
        return float(np.abs(difference.cumsum()).sum())


def _queue_cost(model: QueueModel, timetable: Timetable, queue: int, effort: Effort) -> Evaluation:
    """Follows one queue, lap by lap, until repeating the last lap for ever is close enough.

    Service and arrivals never move two distributions apart. So if a lap moved the queue by d,
    the mean n laps later is within n · d of this lap's.
    """
    assert model.capacity is not None
    capacity, gamma, unit_cost = model.capacity, model.gamma, model.unit_costs[queue]
    backlog = _Backlog(model, queue, accuracy.negligible_mass(model, effort.tolerance) / 4)
    allowed = effort.tolerance * accuracy.cost_floor(model) / (4 * model.n_queues)
    period, lost_error = 0, 0.0

    def run(actions: tuple[int, ...]) -> float:
        nonlocal period, lost_error
        cost = 0.0
        for action in actions:
            if action == queue:
                backlog.serve(capacity)
            cost += gamma**period * unit_cost * backlog.mean()
            backlog.arrive()
            period += 1
            at_stake = accuracy.cost_ceiling(model, unit_cost * backlog.longest())
            lost_error += 2 * gamma**period * backlog.lost * float(at_stake)
            backlog.lost = 0.0
        effort.check_work(backlog.work * model.n_queues)
        return cost

    cost = run(timetable.lead_in)
    fade = 1 - gamma ** len(timetable.cycle)
    while True:
        discount, before = gamma**period, (backlog.lowest, backlog.chances)
        lap = run(timetable.cycle)
        drift = unit_cost * backlog.distance_from(*before)
        tail_error = discount * drift * (1 - fade) / (fade * (1 - gamma))
        if tail_error <= allowed:
            return Evaluation(float(cost + lap / fade), float(tail_error + lost_error))
        cost += lap
