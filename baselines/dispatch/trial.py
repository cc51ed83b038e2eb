"""Rules side by side on one log, and how surely one of them beats another."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.waits import Waits, groups_of
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import SECOND
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints

WORTH_IT = 0.01
"""A smaller saving is a tie, however sure."""

# A log is cut into this many stretches of time. Few, so that each is longer than a burst, and in
# two ways, so that no interval rests on where one cut happens to fall.
_STRETCH_COUNTS = (8, 16)


@dataclass(frozen=True)
class Saving:
    """How much less one rule makes customers wait than another.

    Attributes:
        share: Of the other rule's waiting, weighted by holding cost. Negative for a loss.
        interval: The 95% interval of that share, or None if the log is too short for one.
    """

    share: float
    interval: tuple[float, float] | None

    @property
    def beyond_chance(self) -> bool:
        """Whether the interval lies wholly on one side of zero."""
        return self.interval is not None and (self.interval[0] > 0 or self.interval[1] < 0)

    @property
    def clear(self) -> bool:
        """Whether it is beyond chance, and large enough to matter. Anything less is a tie."""
        return self.beyond_chance and self.share >= WORTH_IT


@dataclass(frozen=True)
class Trial:
    """Several rules, replayed on one log.

    Attributes:
        model: The server that they ran on.
        log: The arrivals.
        rules: By name, simplest first.
        waits: By name, the least weighted wait first.
        changes: By name, the decisions for another queue than the server's.
        unseen: Whether the rules were fitted without this log.
    """

    model: QueueModel
    log: ArrivalLog
    rules: dict[str, DispatchRule]
    waits: dict[str, Waits]
    changes: dict[str, int]
    unseen: bool

    @property
    def can_tell(self) -> bool:
        """Whether a saving here is evidence of a saving in future."""
        return self.unseen and bool(self._cuts) and not absent_queues(self.log)

    def least_limit_kept(self, name: str) -> float:
        """Return the least limit on waits that this rule kept, in nanoseconds.

        A timetable must come round to every queue in time, even if nobody was waiting there.
        """
        gap = self.rules[name].longest_gap(self.model, self.log) * self.log.period_ns
        return max(gap, round(self.waits[name].max_wait * SECOND))

    def keeps(self, name: str, limit_ns: int | None) -> bool:
        """Return whether the rule kept the limit. With none, it must serve every queue."""
        kept = self.least_limit_kept(name)
        return math.isfinite(kept) if limit_ns is None else kept <= limit_ns

    def timetables(self, limit_ns: int | None) -> list[str]:
        """Return the timetables that keep the limit, by their waits, of equals the simplest."""
        names = [name for name in self.waits if self.rules[name].timetables]
        return [name for name in names if self.keeps(name, limit_ns)]

    def without(self, name: str) -> "Trial":
        """Return the trial as if this rule had not run."""
        rules = {other: rule for other, rule in self.rules.items() if other != name}
        waits = {other: waits for other, waits in self.waits.items() if other != name}
        return replace(self, rules=rules, waits=waits)

    def saving(self, name: str, other: str) -> Saving:
        """Return what the rule `name` saves over the rule `other`.

        Customers in one burst share their luck. So the interval is that of batch means: each
        stretch of time is one observation. Of the ways to cut the log, the least certain counts.
        """
        ratio = self.waits[name].weighted_wait / self.waits[other].weighted_wait
        share = 1 - ratio
        if not self._cuts:
            return Saving(share, None)
        margin = max(
            _ratio_margin(self._waiting(name, starts), self._waiting(other, starts), ratio)
            for starts in self._cuts
        )
        return Saving(share, (share - margin, min(1, share + margin)))

    @cached_property
    def _cuts(self) -> list[Ints]:
        return ways_to_cut(self.model, self.log)

    def _waiting(self, name: str, starts: Ints) -> Floats:
        """Return the waiting, by holding cost, of those who came in each stretch."""
        by_queue = []  # shape (queues, stretches)
        for groups in groups_of(self.waits[name]):
            borders = groups.arrival_times.searchsorted(starts[1:])
            by_queue.append([part.sum() for part in np.split(groups.waiting(), borders)])
        return np.asarray(self.model.unit_costs @ by_queue)


def _ratio_margin(numerators: Floats, denominators: Floats, ratio: float) -> float:
    """Return half the width of the 95% interval for a ratio of sums, by the delta method."""
    n = np.count_nonzero(denominators)  # a stretch with no arrivals is no evidence
    residuals = numerators - ratio * denominators
    standard_error = np.sqrt(residuals @ residuals * n / (n - 1)) / denominators.sum()
    return float(stdtrit(n - 1, 0.975) * standard_error)  # the quantile of Student's t


def ways_to_cut(model: QueueModel, log: ArrivalLog) -> list[Ints]:
    """Return the times at which stretches begin, for each usable way to cut the log.

    Every stretch must be long enough to serve all queues, and most must have arrivals. A log with
    no such way is too short to tell rules apart.
    """
    ways = []
    for count in _STRETCH_COUNTS:
        if log.periods < count * round_trip(model):
            continue
        borders = np.arange(count + 1) * log.periods // count * log.period_ns
        rows_before = np.sum([rows.times.searchsorted(borders) for rows in log.rows], axis=0)
        if np.count_nonzero(np.diff(rows_before)) > count / 2:
            ways.append(borders[:-1])
    return ways


def absent_queues(log: ArrivalLog) -> list[str]:
    """Return the queues that have no arrivals in this log."""
    return [name for name, rows in zip(log.names, log.rows, strict=True) if len(rows.times) == 0]


def round_trip(model: QueueModel) -> int:
    """Return the periods that it takes to serve each queue once.

    No rule can promise a shorter wait: between two of its services, the queue that was served
    longest ago sees a visit to every other. Without a capacity, round robin keeps that promise.
    """
    return int(model.dynamics.setups.sum() + model.dynamics.services.sum())
