"""The least wait that any dispatcher could have had on a log, had it known every arrival.

It is a shortest path over the moments at which the server is free. A *plan* is a sequence of
services up to such a moment. Its value is the waiting that it has saved, compared with serving
nobody. A plan is dropped once another has the server at the same queue, has saved as much, and has
served as many from every queue. With two or three queues, few plans survive.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from baselines.dispatch.waits import gone_by
from baselines.policies.timetable import order_times
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import SECOND
from twoq_env.model import QueueModel
from twoq_env.types import Floats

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


def hindsight(model: QueueModel, log: ArrivalLog, max_work: float = MAX_WORK) -> Hindsight:
    """Return the least waits that any sequence of services gives on this log."""
    mean_wait, exact = _least_wait(model, log, np.ones(model.n_queues), max_work)
    if np.ptp(model.unit_costs) == 0:
        return Hindsight(mean_wait, mean_wait, exact)
    weighted_wait, weighted_is_exact = _least_wait(model, log, model.unit_costs, max_work)
    return Hindsight(mean_wait, weighted_wait, exact and weighted_is_exact)


def _least_wait(
    model: QueueModel, log: ArrivalLog, weights: Floats, max_work: float
) -> tuple[float, bool]:
    """Return the least mean wait with these weights by queue, and whether it is exact."""
    whole_periods = _search(model, log, weights, model.dynamics.capacity, max_work)
    exact = whole_periods is not None
    if whole_periods is None:
        whole_periods = _lower_bound(model, log, weights)
        if not model.dynamics.empties:
            # Without the capacity nobody waits longer, and the search is far smaller.
            unlimited = _search(model, log, weights, np.inf, max_work / 2)
            whole_periods = max(whole_periods, unlimited or 0)

    # Everyone also waits for the end of the period in which they came.
    first_period_ns = [
        (log.period_ns - rows.times % log.period_ns).astype(np.float64) @ rows.counts
        for rows in log.rows
    ]
    seconds = (whole_periods * log.period_ns + weights @ first_period_ns) / SECOND
    return float(seconds / (weights @ log.counts.sum(axis=0))), exact


def _search(
    model: QueueModel, log: ArrivalLog, weights: Floats, batch: float, max_work: float
) -> float | None:
    """Return the least weighted sum of whole periods waited, or None if that is too much work."""
    n_queues = model.n_queues
    end = log.periods - 1  # the last period's decision shortens no wait
    least_work = end * (n_queues + 2) * _WORK_A_PLAN  # with only one plan at each moment
    if least_work > max_work:
        return None

    totals = log.counts.cumsum(axis=0)  # arrivals so far, shape (periods, queues)
    arrived = totals.ravel().data  # at [period * n_queues + queue], as fast Python integers

    # Each queue's count has `width` bits of a packed integer. The top one is for `_undominated`.
    width = int(totals.max()).bit_length() + 1
    mask = (1 << width) - 1
    top_bits = sum(1 << (width * (queue + 1) - 1) for queue in range(n_queues))

    moves = _moves(model, weights)
    # By the period in which the server is next free, and its position.
    plans: dict[tuple[int, int], list[_Plan]] = defaultdict(list)
    plans[0, 0].append((0.0, 0, 0.0))
    work = 0
    for now in range(end):
        for position, options in enumerate(moves):
            candidates = plans.pop((now, position), [])
            if len(candidates) ** 2 > max_work:
                return None
            kept = _undominated(candidates, top_bits)
            work += (len(kept) + _WORK_A_PLAN) * len(candidates) + _WORK_A_PLAN
            if not kept:
                continue

            # Extend each plan by a service of each queue.
            for queue, next_position, weight, delay, duration in options:
                shift = queue * width
                total = arrived[min(now + delay, end) * n_queues + queue]
                elapsed = min(duration, end - now)
                since_leaving = max(0, elapsed - delay)
                extended = plans[now + duration, next_position]
                for saved, gone, weight_gone in kept:
                    length = total - ((gone >> shift) & mask)
                    leavers = length if length < batch else int(batch)
                    saved += weight_gone * elapsed + weight * leavers * since_leaving
                    weight_gone += weight * leavers
                    extended.append((saved, gone + (leavers << shift), weight_gone))
        if work > max_work * min(1, _HEAD_START + now / end):
            return None

    most_saved = max(saved for finished in plans.values() for saved, _, _ in finished)
    with_no_service = float(totals[:end].sum(axis=0, dtype=np.float64) @ weights)
    return max(0.0, with_no_service - most_saved)


def _moves(model: QueueModel, weights: Floats) -> list[list[tuple[int, int, float, int, int]]]:
    """List the server's options at each position.

    An option holds the queue, the next position, the queue's weight, and its `order_times`.
    Without set-ups the position makes no difference, so all plans share position 0.
    """
    delays, durations = (table.tolist() for table in order_times(model))
    position_matters = model.dynamics.setups.any()
    moves = []
    for position in range(model.n_queues if position_matters else 1):
        options = []
        for queue, weight in enumerate(weights.tolist()):
            next_position = queue if position_matters else 0
            times = (delays[position][queue], durations[position][queue])
            options.append((queue, next_position, weight, *times))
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
    largest_first = np.sort(log.counts * weights, axis=1)[:, ::-1]  # shape (periods, queues)
    periods_left = np.arange(log.periods)[::-1]
    taking_turns = sum(
        float(groups @ np.minimum(rank * quickest_change, periods_left))
        for rank, groups in enumerate(largest_first.T)
    )

    # And no server takes more than one batch a period from all queues together.
    arrived = log.counts.sum(axis=1).cumsum()[:-1]
    backlog = arrived - gone_by(arrived, dynamics.capacity)
    return max(taking_turns, float(weights.min() * backlog.sum(dtype=np.float64)))
