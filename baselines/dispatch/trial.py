"""Rules side by side on one log, and how surely one of them beats another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.waits import Waits
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import SECOND
from twoq_env.model import Floats, Ints, QueueModel

_STRETCHES = (8, 16)
WORTH_IT = 0.01
"""A smaller saving is a tie, however sure."""


@dataclass(frozen=True)
class Saving:
    """A share of the other rule's waiting. The 95% `interval` is None if the log is too short."""

    share: float
    interval: tuple[float, float] | None

    @property
    def clear(self) -> bool:
        """Beyond chance, and large enough to matter. Anything less is a tie."""
        return self.interval is not None and self.interval[0] > 0 and self.share >= WORTH_IT


@dataclass(frozen=True)
class Trial:
    """`rules` come simplest first, and `waits` best first. If the log is `unseen`, the rules were
    not fitted on it."""

    model: QueueModel
    log: ArrivalLog
    rules: dict[str, DispatchRule]
    waits: dict[str, Waits]
    unseen: bool

    @property
    def can_tell(self) -> bool:
        return self.unseen and bool(self._stretches)

    @cached_property
    def _stretches(self) -> list[Ints]:
        return stretches(self.model, self.log)

    def keeps(self, name: str, limit_ns: int | None) -> bool:
        """A timetable must come round to every queue, and in time even if nobody was waiting."""
        return self.needs(name) < np.inf if limit_ns is None else self.needs(name) <= limit_ns

    def needs(self, name: str) -> float:
        """The least limit that this rule kept, in nanoseconds."""
        gap = self.rules[name].longest_gap(self.model, self.log) * self.log.period_ns
        return max(gap, round(self.waits[name].max_wait * SECOND))

    def timetables(self, limit_ns: int | None) -> list[str]:
        """Best first, and of equals the simplest."""
        names = (n for n, rule in self.rules.items() if rule.timetables and self.keeps(n, limit_ns))
        return sorted(names, key=lambda name: self.waits[name].weighted_wait)

    def saving(self, name: str, other: str) -> Saving:
        """Customers in one burst share their luck. So the interval comes from the totals of a few
        long stretches of time, cut in two ways, of which the less certain counts."""
        share = 1 - self.waits[name].weighted_wait / self.waits[other].weighted_wait
        if not self._stretches:
            return Saving(share, None)
        margin = 0.0
        for starts in self._stretches:
            own, others = self._totals(name, starts), self._totals(other, starts)
            residuals, used = own - (1 - share) * others, np.count_nonzero(others)
            error = np.sqrt(residuals @ residuals * used / (used - 1)) / others.sum()
            margin = max(margin, float(stdtrit(used - 1, 0.975) * error))
        return Saving(share, (share - margin, min(1, share + margin)))

    def _totals(self, name: str, starts: Ints) -> Floats:
        by_queue = [
            [part.sum() for part in np.split(waits, times.searchsorted(starts[1:]))]
            for times, waits in zip(self.log.times, self.waits[name].by_queue, strict=True)
        ]
        return np.asarray(self.model.unit_costs @ by_queue)


def stretches(model: QueueModel, log: ArrivalLog) -> list[Ints]:
    """The times at which stretches begin, for each way to cut this log in which every stretch is
    long enough to serve all queues, and most have arrivals."""
    found = []
    for count in _STRETCHES:
        starts = np.arange(count) * log.periods // count * log.period_ns
        sizes = sum(np.diff(times.searchsorted(starts), append=len(times)) for times in log.times)
        if log.periods >= count * round_trip(model) and np.count_nonzero(sizes) > count / 2:
            found.append(starts)
    return found


def round_trip(model: QueueModel) -> int:
    """The periods that it takes to serve each queue once.

    No rule can promise a shorter wait: between two of its services, the queue that was served
    longest ago sees a visit to every other. Without a capacity, round robin keeps that promise.
    """
    return int(model.dynamics.setups.sum() + model.dynamics.services.sum())
