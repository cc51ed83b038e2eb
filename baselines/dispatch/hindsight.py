"""The least wait that any dispatcher could have had on a log, had it known every arrival."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from baselines.dispatch.waits import gone_by, orders
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import SECOND
from twoq_env.model import Floats, QueueModel

MAX_WORK = 3e7
"""Comparisons of two states: a few seconds."""
_WORK_A_STATE = 10
_HEAD_START = 0.1  # a search that is this far ahead of its share of the work is given up

_State = tuple[float, int, float]
"""The waiting saved so far, how many have left each queue as one number, and their weight."""


@dataclass(frozen=True)
class Hindsight:
    """In seconds, as in `Waits`. Each is the least on its own. Unless `exact`, they are proven
    lower bounds."""

    mean_wait: float
    weighted_wait: float
    exact: bool


def hindsight(model: QueueModel, log: ArrivalLog, max_work: float = MAX_WORK) -> Hindsight:
    costs = model.unit_costs
    weightings = [np.ones(len(costs)), costs] if np.ptp(costs) else [np.ones(len(costs))]
    found = [_least_wait(model, log, weights, max_work) for weights in weightings]
    return Hindsight(found[0][0], found[-1][0], all(exact for _, exact in found))


def _least_wait(
    model: QueueModel, log: ArrivalLog, weights: Floats, max_work: float
) -> tuple[float, bool]:
    batch = model.dynamics.batch
    periods = _search(model, log, weights, batch, max_work)
    exact = periods is not None
    if periods is None:
        periods = _bound(model, log, weights)
        if not model.dynamics.empties:  # the same services without a capacity leave nobody more
            periods = max(periods, _search(model, log, weights, np.inf, max_work / 2) or 0)
    # Everyone also waits for the end of the period in which they came.
    first = [(log.period_ns - times % log.period_ns).sum(dtype=np.float64) for times in log.times]
    total = (periods * log.period_ns + weights @ first) / SECOND
    return float(total / (weights @ log.counts.sum(axis=0))), exact


def _search(
    model: QueueModel, log: ArrivalLog, weights: Floats, batch: float, max_work: float
) -> float | None:
    """The least weighted sum of whole periods waited, or None if that is too much work.

    A shortest path over the moments at which the server is free. A state is dropped once another
    has the same server, has saved as much waiting, and has served as many of every queue.
    """
    n, end = model.n_queues, log.periods - 1  # the last decision shortens no wait
    if end * (n + 2) * _WORK_A_STATE > max_work:
        return None
    totals = log.counts.cumsum(axis=0)
    arrived, width = totals.ravel().data, int(totals.max()).bit_length() + 1
    # With a spare bit above each count, one subtraction compares all queues.
    mask, spare = (1 << width) - 1, sum(1 << (width * (queue + 1) - 1) for queue in range(n))
    anywhere = not model.dynamics.setups.any()
    moves = [
        [(q, 0 if anywhere else q, q * width, float(weights[q]), *row[q]) for q in range(n)]
        for row in orders(model)
    ]
    coming: dict[tuple[int, int], list[_State]] = defaultdict(list, {(0, 0): [(0.0, 0, 0.0)]})
    work = 0
    for now in range(end):
        for server in range(1 if anywhere else n):
            states = coming.pop((now, server), [])
            if len(states) ** 2 > max_work:
                return None
            kept = _undominated(states, spare)
            work += (len(kept) + _WORK_A_STATE) * len(states) + _WORK_A_STATE
            for queue, place, shift, weight, delay, span in moves[server] if kept else ():
                total = arrived[min(now + delay, end) * n + queue]
                after, lasts = coming[now + span, place], min(span, end - now)
                early = max(0, lasts - delay)
                for saved, gone, pace in kept:
                    leave = total - (gone >> shift & mask)
                    leave = leave if leave < batch else int(batch)
                    saved += pace * lasts + weight * leave * early
                    after.append((saved, gone + (leave << shift), pace + weight * leave))
        if work > max_work * min(1, _HEAD_START + now / end):
            return None
    most_saved = max(saved for states in coming.values() for saved, _, _ in states)
    return max(0.0, float(totals[:end].sum(axis=0) @ weights) - most_saved)


def _undominated(states: list[_State], spare: int) -> list[_State]:
    states.sort(reverse=True)
    kept, marks = [], list[int]()
    for state in states:
        gone = state[1]
        for mark in marks:
            if mark - gone & spare == spare:
                break
        else:
            kept.append(state)
            marks.append(gone | spare)
    return kept


def _bound(model: QueueModel, log: ArrivalLog, weights: Floats) -> float:
    """No more than `_search` would find, at any size. It is the larger of two bounds.

    Of the groups that came to the queues in one period, only one can leave at once, and each other
    leaves at least a change of queue after the one before. And no server takes more than one batch
    a period from all queues together.
    """
    dynamics = model.dynamics
    change = int(dynamics.setups.min() + dynamics.services.min())
    largest_first = np.sort(log.counts * weights, axis=1)[:, ::-1]
    remaining = np.arange(log.periods)[::-1]
    in_turn = sum(
        float(groups @ np.minimum(rank * change, remaining))
        for rank, groups in enumerate(largest_first.T)
    )
    arrived = log.counts.sum(axis=1).cumsum()[:-1]
    return max(in_turn, float(weights.min() * (arrived - gone_by(arrived, dynamics.batch)).sum()))
