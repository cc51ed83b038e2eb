"""A dispatch rule for named queues, which can be replayed on any log that has them."""

import functools
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from baselines.dispatch.kinds import KINDS
from baselines.dispatch.kinds.base import Decider
from baselines.dispatch.kinds.guard import Guard
from baselines.dispatch.kinds.indices import staying_when_idle
from baselines.dispatch.kinds.table import DecisionTable, ExceptionFinder
from baselines.dispatch.kinds.timetables import ClockBands
from baselines.dispatch.loop import (
    ALWAYS,
    REMEMBERED_STATES,
    Choose,
    Clock,
    Lengths,
    Schedule,
    Seconds,
    Simulator,
)
from baselines.policies.checked import Policy
from baselines.policies.timetable import Timetable, runs
from baselines.timetables.cycles import longest_gaps
from twoq_env.errors import InputError
from twoq_env.logs import ArrivalLog
from twoq_env.model import QueueModel

# A timetable is short if it has at most this many visits beyond one to each queue. That is about
# what a person can read in one sentence.
SPARE_VISITS = 12


@dataclass(frozen=True)
class DispatchRule:
    """A rule for named queues.

    Attributes:
        queues: The names, in the order in which `policy` and `guard` number them. A log may have
            them in another order.
        policy: What decides.
        guard: Overrules the policy where a wait would pass a limit.
        zone: The time zone of the clock that the policy is given. None means the log's own.
        stays_when_idle: Whether the server stays where it is while nobody waits, whatever the
            policy says.
        original: Where `policy` is a table, the baseline that can be asked about states beyond it.
    """

    queues: tuple[str, ...]
    policy: Decider
    guard: Guard | None = None
    zone: str | None = None
    stays_when_idle: bool = False
    original: Policy | None = field(default=None, compare=False, repr=False)

    @property
    def timetables(self) -> list[Timetable]:
        """One timetable, or one for each band of the clock. A live rule has none."""
        return self.policy.timetables

    @property
    def is_short(self) -> bool:
        """Whether its timetables, if it has any, are short enough to print."""
        return all(is_short(each, len(self.queues)) for each in self.timetables)

    @property
    def moves_when_idle(self) -> bool:
        """Whether it is a live rule that is known to change queue while nobody waits."""
        if self.policy.has_memory or self.stays_when_idle:
            return False
        choose = self.policy.start()
        nobody = [0] * len(self.queues)
        return any(choose(nobody, nobody, queue, None) != queue for queue in range(len(nobody)))

    def within(self, limit_ns: int | None, simulator: Simulator) -> "DispatchRule":
        """Return the rule with a guard for this limit on waits. A timetable takes no guard."""
        if limit_ns is None or self.timetables:
            return self
        model = simulator.model
        places = self._places_in(simulator.log)
        guard = Guard(
            limit_ns=limit_ns,
            period_ns=simulator.log.period_ns,
            setups=model.dynamics.setups[places].tolist(),
            services=model.dynamics.services[places].tolist(),
            capacity=model.capacity,
            empty_services=simulator.empty_services,
        )
        return replace(self, guard=guard)

    def with_exceptions_for(self, simulator: Simulator) -> "DispatchRule":
        """Return the rule with its table completed for the bursts that this log brings."""
        if self.original is None or not isinstance(self.policy, DecisionTable):
            return self
        finder = ExceptionFinder(self.policy, self.original, simulator.model)
        replace(self, policy=finder).run(simulator)
        return replace(self, policy=finder.table())

    def longest_gap(self, model: QueueModel, log: ArrivalLog) -> float:
        """Return the most periods that its timetables leave between two services of a queue.

        It is infinite if a queue is left out, and 0 for a live rule.
        """
        longest = 0.0
        # Any band's cycle may follow any other's.
        for first, second in product(self.timetables, repeat=2):
            both = Timetable([*first.cycle, *second.cycle], first.lead_in)
            longest = max(longest, float(longest_gaps(model, self._for_log(both, log)).max()))
        return longest

    def on_its_clock(self, log: ArrivalLog) -> ArrivalLog:
        """Return the log with its clock in the rule's zone, or unchanged if that cannot be done."""
        if self.zone is not None:
            with suppress(InputError):
                return log.in_zone(self.zone)
        return log

    def run(self, simulator: Simulator) -> Schedule:
        """Return what the server does under this rule, the fastest way that applies."""
        log = self.on_its_clock(simulator.log)
        if self.timetables and self.guard is None:
            return simulator.follow_timetables(*self._timetables_in_turn(log))

        choose = self.policy.start()
        if self.stays_when_idle:
            choose = staying_when_idle(choose)
        if self.guard is not None:
            if self.policy.reads_only_lengths:
                choose = _remembered(choose)
            choose = self.guard.around(choose)
        if self.queues != log.names:
            choose = _reordered(choose, self._places_in(log))

        if self.policy.reads_only_lengths and self.guard is None:
            return simulator.follow_lengths(choose)
        clocks = log.clocks() if self.policy.has_memory else None
        return simulator.follow_rule(choose, clocks, self.policy.has_memory)

    def _timetables_in_turn(self, log: ArrivalLog) -> tuple[list[Timetable], list[int]]:
        """Return the timetables as they follow each other, and the period at which each ends."""
        timetables = [self._for_log(each, log) for each in self.timetables]
        if not isinstance(self.policy, ClockBands):
            return timetables, [ALWAYS]
        # Before the first start this gives -1, which is the last band.
        bands = np.searchsorted(self.policy.starts, np.asarray(log.clocks()), side="right") - 1
        ends = np.append(np.flatnonzero(np.diff(bands)) + 1, log.periods)
        return [timetables[band] for band in bands[ends - 1]], ends.tolist()

    def _places_in(self, log: ArrivalLog) -> list[int]:
        """Return the log's number for each of the rule's queues."""
        return [log.queue_index(name) for name in self.queues]

    def _for_log(self, timetable: Timetable, log: ArrivalLog) -> Timetable:
        places = self._places_in(log)
        cycle = [places[queue] for queue in timetable.cycle]
        return Timetable(cycle, [places[queue] for queue in timetable.lead_in])


def rule_of(policy: Policy, model: QueueModel, log: ArrivalLog) -> DispatchRule:
    """Return a baseline as a rule that can be saved. One that has no kind becomes a table."""
    for kind in KINDS:
        if isinstance(policy, kind.stands_for):
            return DispatchRule(log.names, kind.from_baseline(policy, model, log))
    table = DecisionTable.from_baseline(policy, model, log)
    # With a capacity, the policy's answers for a backlog beyond the table cannot be trusted.
    return DispatchRule(log.names, table, original=policy if model.dynamics.empties else None)


def is_short(timetable: Timetable, n_queues: int) -> bool:
    """Return whether a person can follow it. Several services in a row count as one visit."""
    visits = len(runs(timetable.lead_in)) + len(runs(timetable.cycle))
    return visits <= n_queues + SPARE_VISITS


def _remembered(choose: Choose) -> Choose:
    """Return a faster form of a rule that reads only the lengths and the server."""

    @functools.lru_cache(REMEMBERED_STATES)
    def answer(lengths: Lengths, server: int) -> int:
        return choose(lengths, (), server, None)

    return lambda lengths, waits, server, clock: answer(tuple(lengths), server)


def _reordered(choose: Choose, places: list[int]) -> Choose:
    """Return the rule for a log in which its queues stand at these places."""

    def in_log_order(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
        own_lengths = [lengths[place] for place in places]
        # A rule that reads only the lengths is given no waits.
        own_waits = [waits[place] for place in places] if waits else waits
        return places[choose(own_lengths, own_waits, places.index(server), clock)]

    return in_log_order
