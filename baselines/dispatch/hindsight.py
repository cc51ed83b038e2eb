"""The least wait that any dispatcher could have had on a log, had it known every arrival.

It is a shortest path over the moments at which the server is free. A *plan* is a sequence of
services up to such a moment. Its value is the waiting that it has saved, compared with serving
nobody. A plan is dropped once another has the server at the same queue, has saved as much, and has
served as many from every queue. With two or three queues, few plans survive.

Where an empty service is cut short, shorter queues are not always better. A server with a longer
queue can be busy just until a burst comes, while the other is drawn into a service for one early
customer, since no rule can wait while someone is there. So plans are then compared only if their
further services would take the same times.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baselines.dispatch.loop import Simulator
from baselines.dispatch.trial import round_trip
from baselines.dispatch.waits import gone_by
from baselines.policies.timetable import order_times
from twoq_env.logs import ArrivalLog
from twoq_env.logs.arrivals import sparse_counts
from twoq_env.logs.options import SECOND
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints

MAX_WORK = 3e7
"""In comparisons of two plans. This many take a few seconds."""

_WORK_A_PLAN = 10  # making and sorting a plan takes about as long as this many comparisons
_HEAD_START = 0.1  # the share of the work by which a search may run ahead of its progress

_Plan = tuple[float, int, float]
"""The waiting saved so far; how many have left each queue, packed into one integer; and their
total weight, which is the waiting that each further period saves. A plain tuple is fastest."""


@dataclass(frozen=True)
class Hindsight:
    """The least waits in seconds, each by its own best sequence of services.

    Attributes:
        mean_wait: The least mean wait.
        weighted_wait: The least mean wait, weighted by holding cost.
        exact: If not, the search was too much work, and both are proven lower bounds.
    """

    mean_wait: float
    weighted_wait: float
    exact: bool


def hindsight(simulator: Simulator, max_work: float = MAX_WORK) -> Hindsight:
    """Return the least waits that any sequence of services gives on the simulator's log."""
    costs = simulator.model.unit_costs
    mean_wait, exact = _least_wait(simulator, np.ones(len(costs)), max_work)
    if np.ptp(costs) == 0:
        return Hindsight(mean_wait, mean_wait, exact)
    weighted_wait, weighted_is_exact = _least_wait(simulator, costs, max_work)
    return Hindsight(mean_wait, weighted_wait, exact and weighted_is_exact)


def _least_wait(simulator: Simulator, weights: Floats, max_work: float) -> tuple[float, bool]:
    """Return the least mean wait with these weights by queue, and whether it is exact."""
    log = simulator.log
    whole_periods = _search(simulator, weights, max_work, relaxed=False)
    exact = whole_periods is not None
    if whole_periods is None:
        whole_periods = _lower_bound(simulator.model, log, weights)
        if simulator.differs_from_model or not simulator.model.dynamics.empties:
            relaxed = _search(simulator, weights, max_work / 2, relaxed=True)
            whole_periods = max(whole_periods, relaxed or 0)

    # Everyone also waits for the end of the period in which they came.
    first_period_ns = [
        (log.period_ns - rows.times % log.period_ns).astype(np.float64) @ rows.counts
        for rows in log.rows
    ]
    seconds = (whole_periods * log.period_ns + weights @ first_period_ns) / SECOND
    return float(seconds / (weights @ [rows.arrivals for rows in log.rows])), exact


def _search(simulator: Simulator, weights: Floats, max_work: float, relaxed: bool) -> float | None:
    """Return the least weighted sum of whole periods waited, or None if that is too much work.

    A `relaxed` server has no capacity, and may wait where it would otherwise have to serve. Nobody
    then waits longer, and the search is far smaller.
    """
    model = simulator.model
    n_queues = model.n_queues
    batch = np.inf if relaxed else model.dynamics.capacity
    can_idle = batch == np.inf and max(simulator.idle_times) == 1
    periods = _periods_that_matter(model, simulator.log, can_idle)
    end = len(periods) - 1  # the last period's decision shortens no wait
    least_work = end * (n_queues + 2) * _WORK_A_PLAN  # with only one plan at each moment
    if least_work > max_work:
        return None

    # From here on, time is counted in those periods, and `period_at` gives the true one.
    period_at = periods.tolist()
    ends = (periods + 1) * simulator.log.period_ns
    totals = np.stack([rows.before(ends) for rows in simulator.log.rows], axis=1)
    arrived = totals.ravel().data  # at [moment * n_queues + queue], as fast Python integers

    # Each queue's count has `width` bits of a packed integer. The top one is for `_undominated`.
    width = int(totals.max()).bit_length() + 1
    mask = (1 << width) - 1
    top_bits = sum(1 << (width * (queue + 1) - 1) for queue in range(n_queues))
    # The queues at which a service's time depends on whether it finds anyone.
    variable = np.flatnonzero(model.dynamics.services > simulator.idle_times).tolist()

    def outlook(gone: int, now: int) -> tuple[int, ...]:
        """Return what settles the times of a plan's further services."""
        lengths = [arrived[now * n_queues + q] - (gone >> q * width & mask) for q in variable]
        return tuple(map(bool, lengths) if batch == np.inf else lengths)

    moves = _moves(simulator, weights, relaxed)
    # By the moment at which the server is next free, and its position.
    plans: dict[tuple[int, int], list[_Plan]] = defaultdict(list)
    plans[0, 0].append((0.0, 0, 0.0))
    work = 0
    for now in range(end):
        for position, options in enumerate(moves):
            candidates = plans.pop((now, position), [])
            if len(candidates) ** 2 > max_work:
                return None
            if variable and not relaxed:
                alike = defaultdict(list)
                for plan in candidates:
                    alike[outlook(plan[1], now)].append(plan)
                kept = [plan for each in alike.values() for plan in _undominated(each, top_bits)]
                work += _WORK_A_PLAN * len(candidates)
            else:
                kept = _undominated(candidates, top_bits)
            work += (len(kept) + _WORK_A_PLAN) * len(candidates) + _WORK_A_PLAN
            if not kept:
                continue

            # Extend each plan by a service of each queue.
            for queue, next_position, weight, room, delay, duration, if_empty in options:
                shift = queue * width
                departure = min(now + delay, end)
                total = arrived[departure * n_queues + queue]
                for saved, gone, weight_gone in kept:
                    length = total - ((gone >> shift) & mask)
                    leavers = length if length < room else int(room)
                    free = now + (duration if leavers else if_empty)
                    until = period_at[free if free < end else end]
                    saved += weight_gone * (until - period_at[now])
                    saved += weight * leavers * (until - period_at[departure])
                    extended = (saved, gone + (leavers << shift), weight_gone + weight * leavers)
                    plans[free, next_position].append(extended)
        if work > max_work * min(1, _HEAD_START + now / end):
            return None

    most_saved = max(saved for finished in plans.values() for saved, _, _ in finished)
    with_no_service = float(np.diff(periods).astype(np.float64) @ totals[:end] @ weights)
    return max(0.0, with_no_service - most_saved)


def _periods_that_matter(model: QueueModel, log: ArrivalLog, can_idle: bool) -> Ints:
    """Return the periods of the log, without the middle of each long pause in the arrivals.

    After an arrival, the server needs time to end its order, serve every queue and move anywhere.
    Before the next, it needs time for one order. In between it may as well stand idle, if it can.
    """
    if not can_idle:
        return np.arange(log.periods)
    longest_order = int(order_times(model)[1].max())
    after = longest_order + round_trip(model) + int(model.dynamics.setups.max()) + 1
    arrivals, _ = sparse_counts(log)
    borders = np.concatenate([[0], arrivals, [log.periods - 1]])
    matters = np.ones(log.periods, bool)
    for pause in np.flatnonzero(np.diff(borders) > after + longest_order + 1):
        matters[borders[pause] + after + 1 : borders[pause + 1] - longest_order] = False
    return np.flatnonzero(matters)


class _Move(NamedTuple):
    """An order for a free server. Its times are periods from now."""

    queue: int
    next_position: int
    weight: float
    room: float  # the most customers that it takes
    delay: int
    duration: int
    duration_if_empty: int


def _moves(simulator: Simulator, weights: Floats, relaxed: bool) -> list[list[_Move]]:
    """List the server's options at each position. Without set-ups, all plans share position 0."""
    model = simulator.model
    delays, durations = (table.tolist() for table in order_times(model))
    room = np.inf if relaxed else model.dynamics.capacity
    position_matters = model.dynamics.setups.any()
    moves = []
    for position in range(model.n_queues if position_matters else 1):
        options = []
        for queue, weight in enumerate(weights.tolist()):
            next_position = queue if position_matters else 0
            delay = delays[position][queue]
            times = (delay, durations[position][queue], delay + simulator.idle_times[queue])
            options.append(_Move(queue, next_position, weight, room, *times))
        if relaxed and simulator.differs_from_model:  # each order may also serve nobody
            options += [each._replace(room=0) for each in options]
        moves.append(options)
    return moves


def _undominated(plans: list[_Plan], top_bits: int) -> list[_Plan]:
    """Drop each plan for which another has saved as much, and served as many from every queue."""
    plans.sort(reverse=True)  # the most saved first, so only an earlier plan can dominate
    kept = []
    marked_counts: list[int] = []
    for plan in plans:
        gone = plan[1]
        for marked in marked_counts:
            # This compares all queues at once. A queue's top bit survives the subtraction exactly
            # if the earlier plan's count is at least as large.
            if (marked - gone) & top_bits == top_bits:
                break
        else:
            kept.append(plan)
            marked_counts.append(gone | top_bits)
    return kept


def _lower_bound(model: QueueModel, log: ArrivalLog, weights: Floats) -> float:
    """Return no more than `_search` would find, at any size: the larger of two bounds."""
    dynamics = model.dynamics

    # Of the groups that came to the queues in one period, only one can leave at once. Each other
    # leaves at least a change of queue after the one before, or waits until the log ends.
    quickest_change = int(dynamics.setups.min() + dynamics.services.min())
    periods, counts = sparse_counts(log)
    largest_first = np.sort(counts * weights, axis=1)[:, ::-1]  # shape (periods, queues)
    periods_left = log.periods - 1 - periods
    taking_turns = sum(
        float(groups @ np.minimum(rank * quickest_change, periods_left))
        for rank, groups in enumerate(largest_first.T)
    )

    # And no server takes more than one batch a period from all queues together.
    by_period = np.zeros(log.periods, np.int64)
    by_period[periods] = counts.sum(axis=1)
    arrived = by_period.cumsum()[:-1]
    backlog = arrived - gone_by(arrived, dynamics.capacity)
    return max(taking_turns, float(weights.min() * backlog.sum(dtype=np.float64)))
