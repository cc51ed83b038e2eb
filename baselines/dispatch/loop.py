"""The replay loop: which queue's customers leave in each period of a log."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.policies.timetable import Timetable, check_fits, order_times
from twoq_env.dynamics import NOBODY
from twoq_env.logs import ArrivalLog
from twoq_env.logs.arrivals import Rows, sparse_counts
from twoq_env.logs.options import SECOND
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints

# What a rule sees. The first two have one value for each queue.
Lengths = Sequence[int]
Seconds = Sequence[float]  # how long the first customer has waited, or 0 in an empty queue
Clock = float | None  # seconds after midnight, if the log has a time of day

Choose = Callable[[Lengths, Seconds, int, Clock], int]
"""A running rule: from the lengths, the oldest waits, the server's queue and the clock, to the
queue to serve."""

Answer = tuple[Sequence[int], int]
"""The queues to serve in turn: one, or a timetable's lap. Then the period until which the rule
would answer the same, as long as the lengths and the server are the same."""
ONCE = 0
ALWAYS = 2**62

Ask = Callable[[list[int], int, int], Answer]
"""From the lengths, the server's queue and the period, to the rule's answer."""

REMEMBERED_STATES = 200_000  # some 30 MB of answers


class Schedule(NamedTuple):
    """What the server did.

    Attributes:
        served: The queue whose customers leave in each period, or `NOBODY`, shape (periods,).
        changes: The decisions for another queue than the server's.
    """

    served: NDArray[np.int8]
    changes: int


@dataclass(frozen=True)
class Simulator:
    """A server and the arrivals of a log, on which rules can be run.

    Attributes:
        model: Gives the capacity, and the set-up and service times, in the log's order of queues.
        log: The arrivals.
        empty_services: Whether a service that finds its queue empty takes its full time, as in
            the model. If not, the server is free one period later.
    """

    model: QueueModel
    log: ArrivalLog
    empty_services: bool

    @property
    def idle_times(self) -> list[int]:
        """By queue, the periods that a service takes if it finds nobody there."""
        services = self.model.dynamics.services
        return list(services.tolist() if self.empty_services else [1] * len(services))

    @property
    def differs_from_model(self) -> bool:
        """Whether some empty service takes less time than in the model."""
        return bool((self.model.dynamics.services > self.idle_times).any())

    @cached_property
    def _arrivals(self) -> "_PackedArrivals":
        return _PackedArrivals(self.log)

    def run(self, ask: Ask) -> Schedule:
        """Run the server, and ask the rule whenever it is free.

        For speed, this repeats `Dynamics.period` on Python integers. It leaps over busy periods,
        and over the repeats of an answer that serves nobody. One that always holds is remembered.
        """
        periods = self.log.periods
        arrived, rank = self._arrivals.totals, self._arrivals.rank
        next_arrival = self._arrivals.periods
        shifts, mask = self._arrivals.shifts, self._arrivals.mask

        # By queue: its bits, in those bits the most that one service takes, and the times.
        capacity = int(min(self.model.dynamics.capacity, mask))
        own_bits = [mask << shift for shift in shifts]
        full_loads = [capacity << shift for shift in shifts]
        delays = order_times(self.model)[0].tolist()  # by [server][queue]
        service_times = self.model.dynamics.services.tolist()
        idle_times = self.idle_times

        known: list[dict[int, Answer]] = [{} for _ in shifts]  # by the server's queue
        served = np.full(periods, NOBODY, np.int8)
        record = served.data  # a memoryview is faster than an array, one item at a time
        server = now = departed = changes = 0
        while now < periods:
            waiting = arrived[rank[now]] - departed
            answer = known[server].get(waiting)
            if answer is None:
                answer = ask([(waiting >> shift) & mask for shift in shifts], server, now)
                if answer[1] == ALWAYS and len(known[server]) < REMEMBERED_STATES:
                    known[server][waiting] = answer

            lap, holds_until = answer
            began, origin, earlier_changes = now, server, changes
            is_idle = True
            for queue in lap:
                if queue != server and now < periods:
                    now += delays[server][queue]
                    server = queue
                    changes += 1
                if now >= periods:
                    break
                load = (arrived[rank[now]] - departed) & own_bits[queue]
                if load:
                    record[now] = queue
                    departed += load if load < full_loads[queue] else full_loads[queue]
                    now += service_times[queue]
                    is_idle = False
                else:
                    now += idle_times[queue]

            if is_idle and holds_until > now and server == origin:
                quiet_until = min(next_arrival[rank[began]], holds_until)
                repeats = max(0, quiet_until - now) // (now - began)
                now += repeats * (now - began)
                changes += repeats * (changes - earlier_changes)
        return Schedule(served, changes)

    def follow_rule(self, choose: Choose, clocks: Floats | None, has_memory: bool) -> Schedule:
        """Run a rule that sees the waits too, and the clock if `clocks` has one for each period."""
        period_ns = self.log.period_ns
        rank = self._arrivals.rank
        queues = [
            (queue, _arrival_times(rows), self._arrivals.totals_by_queue[queue].data)
            for queue, rows in enumerate(self.log.rows)
        ]
        clock_at = None if clocks is None else clocks.data
        idle_answer_holds = ONCE if has_memory else ALWAYS

        def ask(lengths: list[int], server: int, now: int) -> Answer:
            period_end = (now + 1) * period_ns
            waits = [0.0] * len(lengths)
            holds_until = idle_answer_holds
            for queue, time_of, arrived in queues:
                if lengths[queue]:
                    first_in_line = arrived[rank[now]] - lengths[queue]
                    waits[queue] = (period_end - time_of[first_in_line]) / SECOND
                    holds_until = ONCE
            clock = None if clock_at is None else clock_at[now]
            return (choose(lengths, waits, server, clock),), holds_until

        return self.run(ask)

    def follow_lengths(self, choose: Choose) -> Schedule:
        """Run a rule that reads only the lengths and the server. Each state is asked about once."""
        return self.run(lambda lengths, server, _: ((choose(lengths, (), server, None),), ALWAYS))

    def follow_timetables(self, timetables: Sequence[Timetable], ends: Sequence[int]) -> Schedule:
        """Begin laps of each timetable until its end, a period. Only the first has a lead-in."""
        for timetable in set(timetables):
            check_fits(timetable, self.model)

        def ask(lengths: list[int], server: int, now: int) -> Answer:
            if now == 0 and timetables[0].lead_in:
                return timetables[0].lead_in, ONCE
            current = bisect_right(ends, now)
            return timetables[current].cycle, ends[current]

        return self.run(ask)


class _PackedArrivals:
    """The arrivals so far, in a form that a loop of a million turns can read quickly.

    The counts of all queues share one Python integer, with the bits of `mask` at each of `shifts`.
    One subtraction then gives all the lengths, as a key for a dict.

    Attributes:
        periods: The periods that have arrivals, and then the end of the log.
        rank: For each period of the log, how many of those it has reached.
        totals: By rank, the packed arrivals so far.
        totals_by_queue: The same unpacked, shape (queues, ranks).
    """

    def __init__(self, log: ArrivalLog) -> None:
        periods, counts = sparse_counts(log)
        periods = np.append(periods, log.periods)
        self.periods = periods.data
        self.rank = np.arange(len(periods), dtype=np.int32).repeat(np.diff(periods, prepend=0)).data
        totals: Ints = np.pad(counts, ((1, 0), (0, 0))).cumsum(axis=0)
        self.totals_by_queue = np.ascontiguousarray(totals.T)

        width = max(1, int(totals.max()).bit_length())
        self.shifts = [width * queue for queue in range(len(log.names))]
        self.mask = (1 << width) - 1
        kind = np.int64 if len(log.names) * width < 64 else object
        self.totals = (totals @ np.array([1 << shift for shift in self.shifts], kind)).tolist()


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
