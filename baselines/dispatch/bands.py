"""Rush hours: whether the mix of arrivals follows the clock, and a timetable that does too."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from baselines.dispatch import standalone
from baselines.dispatch.rules import DispatchRule, longest_gap, plain
from baselines.policies.timetable import Timetable, round_robin
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import DAY, SECOND
from twoq_env.model import Flags, Floats, Ints, QueueModel

_HOUR, _HOURS = 3600, 24
_MAX_BANDS = 4
_WORTH_A_BAND, _WORTH_A_CHANGE = 0.005, 0.002  # what a longer description must save
_BEYOND_CHANCE = 3.5  # standard deviations
_NOTICEABLE = 0.05  # the share of arrivals that is at another queue than in a steady mix
_MAX_DAYS = 1000
_SPARE_SERVICES = 10  # beyond one a queue; a longer lap would run far into the next band


def follows_the_clock(log: ArrivalLog) -> bool:
    """Whether the same hours favour the same queues on different days. A burst is on one day."""
    hours = _hours(log)
    if hours is None:
        return False
    days = (np.arange(1, log.periods + 1) * log.period_ns + (log.start_clock_ns or 0)) // DAY
    days = (days - days[0]) % _MAX_DAYS
    counts = _sums(log, days * _HOURS + hours, (days.max() + 1) * _HOURS)
    counts = counts.reshape(-1, _HOURS, len(log.names))
    shares = counts.sum(axis=1, keepdims=True) / np.maximum(counts.sum((1, 2), keepdims=True), 1)
    excess = counts - counts.sum(axis=2, keepdims=True) * shares
    agreement = spread = 0.0
    for hour in excess.swapaxes(0, 1):
        pairs = np.triu(hour @ hour.T, k=1)
        agreement, spread = agreement + pairs.sum(), spread + (pairs**2).sum()
    moved = np.abs(excess.sum(axis=0)).sum() / 2 / counts.sum()
    return bool(agreement > _BEYOND_CHANCE * spread**0.5 and moved > _NOTICEABLE)


def clock_bands(model: QueueModel, log: ArrivalLog, limit_ns: int | None) -> DispatchRule | None:
    """Up to four bands of whole hours, each with a short cycle. None if one band does as well."""
    hours = _hours(log)
    if hours is None:
        return None
    arrivals, periods = _sums(log, hours, _HOURS), np.bincount(hours, minlength=_HOURS)
    rates = arrivals / np.maximum(periods, 1)[:, None]
    cycles = list(dict.fromkeys([round_robin(model), *_short_cycles(model, rates)]))
    most = np.inf if limit_ns is None else limit_ns // log.period_ns
    cycles = [cycle for cycle in cycles if longest_gap(model, cycle) <= most]
    an_hour = _HOUR * SECOND / log.period_ns
    costs = np.array(
        [(arrivals * _waits(model, each, rates, an_hour)) @ model.unit_costs for each in cycles]
    )
    costs *= np.array([[1 + _WORTH_A_CHANGE * _changes(each.cycle).sum()] for each in cycles])
    while len(bands := _best_bands(costs)) > 1:
        form = plain(
            standalone.clock_bands,
            starts=[hour * _HOUR for hour in bands],
            cycles=[list(cycles[each].cycle) for each in bands.values()],
        )
        if (rule := DispatchRule(log.names, form)).longest_gap(model, log) <= most:
            return rule
        # Two cycles that each keep the limit can break it where they meet.
        costs[max(bands.values(), key=lambda each: len(cycles[each].cycle))] = costs.max(axis=0) + 1
    return None


def _hours(log: ArrivalLog) -> Ints | None:
    clocks = log.clocks()
    return None if clocks is None else (clocks // _HOUR).astype(np.int64)


def _sums(log: ArrivalLog, groups: Ints, size: int) -> Floats:
    return np.stack([np.bincount(groups, each, size) for each in log.counts.T], axis=1)


def _short_cycles(model: QueueModel, rates: Floats) -> Iterator[Timetable]:
    """For each hour, services shared by the square-root rule and by the load."""
    queues, dynamics = np.arange(model.n_queues), model.dynamics
    busy = rates[rates.any(axis=1)]
    for shares in (*np.sqrt(busy * model.unit_costs / dynamics.services), *busy):
        for length in model.n_queues + np.arange(1, _SPARE_SERVICES + 1):
            counts = np.maximum(1, np.round(length * shares / shares.sum())).astype(int)
            if dynamics.setups.any():  # then it pays to finish a queue's services before moving on
                yield Timetable(queues.repeat(counts).tolist())
                continue
            counts //= np.gcd.reduce(counts)
            moments = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
            cycle = queues.repeat(counts)[moments.argsort(kind="stable")]
            yield Timetable(np.roll(cycle, -int(_changes(cycle).argmax())).tolist())


def _changes(cycle: ArrayLike) -> Flags:
    """Where a run of services of one queue begins."""
    return np.asarray(np.roll(cycle, 1) != cycle)


def _waits(model: QueueModel, timetable: Timetable, rates: Floats, an_hour: float) -> Floats:
    """By hour and queue, the mean wait in periods: for the next service, and behind the backlog
    of those for whom the cycle has no room."""
    served, waits = timetable.by_period(model)[1], np.empty_like(rates)
    for queue in range(model.n_queues):
        services = np.flatnonzero(served == queue)
        gaps = np.diff(services, append=services[0] + len(served))
        load = rates[:, queue] * gaps.mean() / model.dynamics.batch
        waits[:, queue] = gaps @ gaps / (2 * len(served)) + np.maximum(load - 1, 0) * an_hour
    return waits


def _best_bands(costs: Floats) -> dict[int, int]:
    """From costs by (cycle, hour), the cycle that begins at each of a few hours."""
    totals = np.pad(np.tile(costs, 2).cumsum(axis=1), ((0, 0), (1, 0)))
    spans = totals[:, None, :] - totals[:, :, None]
    least, which = spans.min(axis=0), spans.argmin(axis=0)
    best: dict[int, int] = {}
    cost = np.inf
    for bands in range(1, _MAX_BANDS + 1):
        starts = np.array(list(combinations(range(_HOURS), bands)))
        ends = np.column_stack([starts[:, 1:], starts[:, 0] + _HOURS])
        sums = least[starts, ends].sum(axis=1)
        if sums[pick := sums.argmin()] < cost * (1 - _WORTH_A_BAND):
            cycles = which[starts[pick], ends[pick]].tolist()
            best, cost = dict(zip(starts[pick].tolist(), cycles, strict=True)), sums[pick]
    return best
