"""The exact cost of a timetable. It cannot see the queues, so each is scored alone.

Without a capacity, a customer's wait depends only on the period of arrival, which gives a closed
form. With one, each queue's distribution is followed from period to period.

Here a lead-in or a cycle is by period, as `Timetable.by_period` gives them.
"""

import math
from functools import lru_cache

import numpy as np

from baselines import accuracy
from baselines.accuracy import FULL_EFFORT, Effort, Evaluation
from baselines.numerics import annuity
from baselines.policies.timetable import Timetable
from baselines.timetables.backlog import Backlog
from baselines.timetables.calendar import mean_arrivals
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints

ROUNDING = 1e-12
"""A generous bound on the relative rounding error of the sums here."""

_LONGEST_LAP = 500_000  # periods, for a long-run cost
_ARRAYS_OF_ARRIVALS = 4  # that are in memory at once, each over the whole horizon
_ERROR_SOURCES = 4  # share each queue's part of the tolerance
_RUNAWAY_SHARE = 0.5  # of the horizon, is the least for which a growing queue must be followed


def timetable_cost(
    model: QueueModel, timetable: Timetable, effort: Effort = FULL_EFFORT
) -> Evaluation:
    """The timetable's expected discounted cost from the model's start, with an error bound."""
    if model.members:
        by_member = [timetable_cost(member, timetable, effort) for member in model.members]
        return accuracy.over_members(model, by_member)
    lead_in, cycle = timetable.by_period(model, faded_after(model))
    if model.dynamics.empties:
        cost = _cost_from_waits(model, lead_in, cycle)
        return Evaluation(cost, ROUNDING * cost)
    queues = [_queue_cost(model, queue, lead_in, cycle, effort) for queue in range(model.n_queues)]
    cost = accuracy.unavoidable_cost(model) + sum(queue.cost for queue in queues)
    return Evaluation(cost, ROUNDING * cost + sum(queue.error_bound for queue in queues))


def long_run_cost(model: QueueModel, timetable: Timetable) -> float | None:
    """The mean cost a period. None with a capacity or phases, or if a queue is never served."""
    if not model.dynamics.empties or model.phases is not None:
        return None
    cycle = timetable.by_period(model, _LONGEST_LAP)[1]
    no_lead_in = cycle[:0]
    mean_waits = _waits(model, no_lead_in, cycle)[1:].mean(axis=0)
    if not np.isfinite(mean_waits).all():
        return None
    return float(model.arrival_cost + model.cost_rates @ mean_waits)


@lru_cache(maxsize=32)
def faded_after(model: QueueModel) -> int:
    """The periods after which all the rest of any policy's cost is below the rounding."""
    return accuracy.horizon(model, ROUNDING / 10)


def _cost_from_waits(model: QueueModel, lead_in: Ints, cycle: Ints) -> float:
    """The cost where a service takes everyone."""
    # By (period, queue), the discounted cost of a customer who is there when that period begins.
    prices = annuity(model.gamma, _waits(model, lead_in, cycle)) * model.unit_costs
    at_start = accuracy.mean_start(model) @ prices[0]
    # Those who arrive in one period are first there in the next.
    arrivals = _arrivals_by_place(model, len(lead_in), len(cycle))
    later = model.gamma * np.vdot(arrivals, prices[1:])
    return float(accuracy.unavoidable_cost(model) + at_start + later)


def _waits(model: QueueModel, lead_in: Ints, cycle: Ints) -> Floats:
    """By (period, queue), the periods until the queue's next service, which may be infinite.

    The periods are those of the lead-in and of one lap, and one more.
    """
    served = np.concatenate([lead_in, cycle, cycle])[:, None]
    periods = np.arange(len(served))[:, None]
    services = np.where(served == np.arange(model.n_queues), periods, np.inf)
    # The next service is the earliest of those from this period on.
    next_service = np.minimum.accumulate(services[::-1])[::-1]
    return np.asarray((next_service - periods)[: len(lead_in) + len(cycle) + 1])


def _arrivals_by_place(model: QueueModel, lead: int, lap: int) -> Floats:
    """By (period of the lead-in or cycle, queue), the discounted mean arrivals of all laps."""
    if model.phases is None:
        discounts = model.gamma ** np.arange(lead + lap)
        discounts[lead:] /= -np.expm1(lap * np.log(model.gamma))  # 1 − γ^lap
        return np.outer(discounts, model.rates)

    arrivals = _discounted_arrivals(model)
    laps = max(1, math.ceil((len(arrivals) - lead) / lap))
    padded = np.zeros((lead + laps * lap, model.n_queues))
    padded[: len(arrivals)] = arrivals
    all_laps = padded[lead:].reshape(laps, lap, -1).sum(axis=0)
    return np.concatenate([padded[:lead], all_laps])


@lru_cache(maxsize=4)
def _discounted_arrivals(model: QueueModel) -> Floats:
    """By (period, queue), γ^period times the mean arrivals, until the discount has faded."""
    periods = faded_after(model)
    FULL_EFFORT.check_entries(_ARRAYS_OF_ARRIVALS * periods * model.n_queues)
    discounts = model.gamma ** np.arange(periods)
    return np.asarray(mean_arrivals(model, periods + 1)[1:] * discounts[:, None])


def _queue_cost(
    model: QueueModel, queue: int, lead_in: Ints, cycle: Ints, effort: Effort
) -> Evaluation:
    """Follow one queue, lap by lap, until repeating the last lap for ever is close enough."""
    tolerance = effort.tolerance / (_ERROR_SOURCES * model.n_queues)
    allowed_error = tolerance * accuracy.unavoidable_cost(model)
    walk = _Walk(model, queue, effort, last_period=accuracy.horizon(model, tolerance))
    lap_discount = model.gamma ** len(cycle)

    arrivals_a_lap = model.dynamics.mean_rates[queue] * len(cycle)
    room_a_lap = model.dynamics.capacity * np.count_nonzero(cycle == queue)
    runs_away = arrivals_a_lap > room_a_lap  # then its laps never come to be alike
    walk.least_periods = _RUNAWAY_SHARE * walk.last_period if runs_away else 0

    cost = walk.through(lead_in)
    while True:
        discount = model.gamma**walk.period
        phases_before = walk.phases
        backlog_before = walk.backlog.snapshot()
        lap_cost = walk.through(cycle)
        if walk.period == walk.last_period:
            rest = accuracy.unserved_tail(model, walk.last_period)
            return Evaluation(cost + lap_cost, walk.error + rest)

        if np.array_equal(walk.phases, phases_before):
            # Each later lap is taken to begin as this one did, which is wrong by this much.
            difference = walk.backlog.distance_from(*backlog_before)
            error = discount * difference * lap_discount / (1 - lap_discount)
            if error <= allowed_error:
                all_laps = lap_cost / (1 - lap_discount)
                return Evaluation(float(cost + all_laps), float(error + walk.error))
        cost += lap_cost


class _Walk:
    """One queue's way through the periods of a timetable.

    Attributes:
        phases: Those that can occur now. Each has a row in `backlog`.
        error: The most that the tails cut off so far can cost.
        least_periods: How many periods are known to be needed, so that a refusal can come early.
    """

    def __init__(self, model: QueueModel, queue: int, effort: Effort, last_period: int) -> None:
        self._model = model
        self._queue = queue
        self._effort = effort
        self.last_period = last_period
        self.least_periods = 0.0
        self.period = 0
        self.phases = model.dynamics.first_phases
        self.backlog = Backlog(model, queue, effort.tolerance)
        self.error = 0.0

    def through(self, served: Ints) -> float:
        """Pass these periods, but not the last period, and return their discounted cost."""
        model = self._model
        cost = 0.0
        for leaving in served[: self.last_period - self.period].tolist():
            if leaving == self._queue:
                self.backlog.serve(leaving)
            cost += model.gamma**self.period * self.backlog.cost()

            if model.dynamics.n_phases > 1:
                moves = model.dynamics.transitions[self.phases]
                self.phases = np.flatnonzero(moves.any(axis=0))
                self.backlog.move(moves[:, self.phases].T)
            self.backlog.arrive(self.phases)

            self.period += 1
            self.error += model.gamma**self.period * self.backlog.take_error()
            foreseen = self.backlog.work * max(1, self.least_periods / self.period)
            self._effort.check_work(foreseen * model.n_queues)
        return cost
