"""The replay loop: which queue's customers leave in each period of a log.

Every function here returns `served`, of shape (periods,): that queue, or `NOBODY`.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from baselines.policies.timetable import Timetable, order_times
from twoq_env.dynamics import NOBODY
from twoq_env.logs import ArrivalLog
from twoq_env.logs.arrivals import Rows
from twoq_env.logs.options import SECOND
from twoq_env.model import QueueModel
from twoq_env.types import Ints

# What a rule sees. The first two have one value for each queue.
Lengths = Sequence[int]
Seconds = Sequence[float]  # how long the first customer has waited, or 0 in an empty queue
Clock = float | None  # seconds after midnight, if the log has a time of day

Choose = Callable[[Lengths, Seconds, int, Clock], int]
"""A running rule: from the lengths, the oldest waits, the server's queue and the clock, to the
queue to serve."""

Ask = Callable[[list[int], int, int], tuple[int, bool]]
"""From the lengths, the server's queue and the period, to the queue to serve, and whether that
answer holds whenever the lengths and the server are the same."""

REMEMBERED_STATES = 200_000  # some 20 MB of answers


def run(model: QueueModel, arrivals: Ints, ask: Ask) -> Ints:
    """Run the server on these arrivals, and ask for a queue whenever it is free.

    For speed, this repeats `Dynamics.period` on Python integers, and leaps over the busy periods.

    Args:
        model: Gives the capacity, and the set-up and service times.
        arrivals: Shape (periods, queues).
        ask: The rule. An answer that always holds is remembered, and not asked for again.
    """
    periods, n_queues = arrivals.shape
    totals = arrivals.cumsum(axis=0)

    # This loop may run a million times, so the counts of all queues share one Python integer, with
    # `width` bits for each. One subtraction then gives all the lengths, as a key for a dict.
    width = max(1, int(totals.max()).bit_length())
    shifts = [width * queue for queue in range(n_queues)]
    mask = (1 << width) - 1
    fits_int64 = n_queues * width < 64
    place_values = np.array([1 << shift for shift in shifts], np.int64 if fits_int64 else object)
    arrived = (totals @ place_values).tolist()  # by the end of each period
    departed = 0

    # By [server][queue]: the periods until the customers leave and until the server is free again,
    # the queue's bits, and in those bits the most that one service takes.
    capacity = int(min(model.dynamics.capacity, mask))
    own_bits = [mask << shift for shift in shifts]
    full_loads = [capacity << shift for shift in shifts]
    delays, durations = order_times(model)
    orders = [
        list(zip(delay_to, duration_to, own_bits, full_loads, strict=True))
        for delay_to, duration_to in zip(delays.tolist(), durations.tolist(), strict=True)
    ]

    known: list[dict[int, int]] = [{} for _ in range(n_queues)]  # answers, by the server's queue
    if not model.dynamics.timed:  # then a rule does not see the server, and one dict serves all
        known = [{}] * n_queues

    served = np.full(periods, NOBODY)
    record = served.data  # a memoryview is faster than an array, one item at a time
    server = 0
    now = 0
    while now < periods:
        waiting = arrived[now] - departed
        queue = known[server].get(waiting)
        if queue is None:
            lengths = [(waiting >> shift) & mask for shift in shifts]
            queue, always_holds = ask(lengths, server, now)
            if always_holds and len(known[server]) < REMEMBERED_STATES:
                known[server][waiting] = queue

        delay, duration, bits, full_load = orders[server][queue]
        departure = now + delay
        if departure < periods:
            record[departure] = queue
            if delay:
                waiting = arrived[departure] - departed
            load = waiting & bits
            departed += load if load < full_load else full_load
        now += duration
        server = queue
    return served


def follow_rule(model: QueueModel, log: ArrivalLog, choose: Choose) -> Ints:
    """Run a rule that sees everything: the lengths, the oldest waits, the server and the clock."""
    period_ns = log.period_ns
    clocks = log.clocks()
    clock_at = [None] * log.periods if clocks is None else clocks.data
    totals = np.ascontiguousarray(log.counts.T).cumsum(axis=1)  # shape (queues, periods)
    queues = [
        (queue, _arrival_times(rows), totals[queue].data) for queue, rows in enumerate(log.rows)
    ]

    def ask(lengths: list[int], server: int, now: int) -> tuple[int, bool]:
        period_end = (now + 1) * period_ns
        waits = [0.0] * len(lengths)
        for queue, time_of, arrived in queues:
            if lengths[queue]:
                first_in_line = arrived[now] - lengths[queue]
                waits[queue] = (period_end - time_of[first_in_line]) / SECOND
        return choose(lengths, waits, server, clock_at[now]), False

    return run(model, log.counts, ask)


def follow_lengths(model: QueueModel, log: ArrivalLog, choose: Choose) -> Ints:
    """Run a rule that reads only the lengths and the server. Each state is asked about once."""

    def ask(lengths: list[int], server: int, now: int) -> tuple[int, bool]:
        return choose(lengths, (), server, None), True

    return run(model, log.counts, ask)


def follow_timetable(model: QueueModel, log: ArrivalLog, timetable: Timetable) -> Ints:
    """Repeat a timetable. It ignores the queues, so it needs no loop."""
    lead_in, cycle = timetable.by_period(model)
    laps = log.periods // len(cycle) + 1
    return np.append(lead_in, np.tile(cycle, laps))[: log.periods]


def _arrival_times(rows: Rows) -> Any:
    """Return a lookup from a customer's number in their queue, from 0, to their arrival time."""
    if rows.arrivals == len(rows.times):
        return rows.times.data
    return _TimesOfCountedRows(rows)


class _TimesOfCountedRows:
    """Finds the row that holds a customer, where one row may stand for millions."""

    def __init__(self, rows: Rows) -> None:
        self._times = rows.times.data
        self._totals = rows.counts.cumsum().data

    def __getitem__(self, customer: int) -> int:
        return self._times[bisect_right(self._totals, customer)]
