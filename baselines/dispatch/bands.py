"""Rush hours: whether the mix of arrivals follows the clock, and a timetable that does too."""

from itertools import combinations

import numpy as np

from baselines.dispatch.kinds.timetables import ClockBands
from baselines.dispatch.rules import DispatchRule, is_short
from baselines.policies.timetable import Timetable, round_robin
from baselines.timetables.cycles import cycle_with_shares, longest_gaps
from twoq_env.logs import ArrivalLog
from twoq_env.logs.arrivals import local_times, sparse_counts
from twoq_env.logs.options import DAY, HOUR, SECOND
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints

HOURS_A_DAY = DAY // HOUR
SECONDS_AN_HOUR = HOUR // SECOND

# The mix follows the clock if days agree beyond chance, and by enough to matter.
_BEYOND_CHANCE = 3.5  # standard deviations: about one false alarm in 4,000 logs
_NOTICEABLE = 0.05  # the share of arrivals that is at another queue than in a steady mix
_MAX_DAYS = 1000  # all pairs of days are compared, so later days are added to earlier ones

# A longer description must save this share of the waiting, or the shorter one stands.
_WORTH_A_BAND = 0.005
_WORTH_A_CHANGE = 0.002  # for each change of queue in a cycle
_MAX_BANDS = 4  # such as night, morning, day and evening
_SPARE_SERVICES = 10  # beyond one a queue; a longer lap would run far into the next band


def hours_of_day(log: ArrivalLog, periods: Ints) -> Ints:
    """Return the hour, from 0 to 23, at the end of each of these periods of a log with a clock."""
    return local_times(log, (periods + 1) * log.period_ns) // HOUR % HOURS_A_DAY


def average_day(log: ArrivalLog) -> tuple[Floats, Ints]:
    """Return the arrivals in each hour of the day, shape (hours, queues), and its periods."""
    periods, counts = sparse_counts(log)
    arrivals = _added_up(counts, hours_of_day(log, periods), HOURS_A_DAY)
    return arrivals, np.bincount(hours_of_day(log, np.arange(log.periods)), minlength=HOURS_A_DAY)


def _added_up(counts: Ints, groups: Ints, n_groups: int) -> Floats:
    """Add up the rows of counts, given each one's group. The result has shape (groups, queues)."""
    return np.stack([np.bincount(groups, column, n_groups) for column in counts.T], axis=1)


def follows_the_clock(log: ArrivalLog) -> bool:
    """Return whether the same hours favour the same queues on different days.

    A burst falls on one day, and a busy hour lifts all queues alike. Neither counts.
    """
    if log.start_clock_ns is None:
        return False
    periods, by_period = sparse_counts(log)
    dates = (log.start_clock_ns + (periods + 1) * log.period_ns) // DAY
    days = (dates - dates[0]) % _MAX_DAYS
    n_days = int(days.max()) + 1
    hours = days * HOURS_A_DAY + hours_of_day(log, periods)
    counts = _added_up(by_period, hours, n_days * HOURS_A_DAY)
    counts = counts.reshape(n_days, HOURS_A_DAY, len(log.names))

    # How many more came to each queue than if every hour had had its day's mix.
    by_day = counts.sum(axis=1, keepdims=True)
    mix = by_day / np.maximum(by_day.sum(axis=2, keepdims=True), 1)
    excess = counts - counts.sum(axis=2, keepdims=True) * mix  # shape (days, hours, queues)

    # Multiply the excesses of one hour on two days. By chance alone, the products average 0.
    agreement = 0.0
    variance = 0.0
    for hour in range(HOURS_A_DAY):
        by_pair_of_days = np.triu(excess[:, hour] @ excess[:, hour].T, k=1)
        agreement += by_pair_of_days.sum()
        variance += (by_pair_of_days**2).sum()

    # An arrival at another queue is one too many there and one too few elsewhere, hence the half.
    moved = np.abs(excess.sum(axis=0)).sum() / 2 / counts.sum()
    return bool(agreement > _BEYOND_CHANCE * np.sqrt(variance) and moved > _NOTICEABLE)


def clock_bands(model: QueueModel, log: ArrivalLog, limit_ns: int | None) -> DispatchRule | None:
    """Return up to four bands of whole hours, each with a short cycle. None if one does as well."""
    arrivals, periods = average_day(log)
    rates = arrivals / np.maximum(periods, 1)[:, None]

    max_gap = np.inf if limit_ns is None else limit_ns // log.period_ns
    cycles = [
        cycle for cycle in _candidates(model, rates) if longest_gaps(model, cycle).max() <= max_gap
    ]
    costs = np.empty((len(cycles), HOURS_A_DAY))
    for index, cycle in enumerate(cycles):
        waits = _mean_waits(model, cycle, rates, periods_an_hour=HOUR / log.period_ns)
        changes = np.count_nonzero(np.roll(cycle.cycle, 1) != cycle.cycle)
        costs[index] = (arrivals * waits) @ model.unit_costs * (1 + _WORTH_A_CHANGE * changes)

    while True:
        bands = _best_bands(costs)
        if len(bands) == 1:
            return None
        policy = ClockBands(
            starts=[hour * SECONDS_AN_HOUR for hour in bands],
            cycles=[list(cycles[index].cycle) for index in bands.values()],
        )
        rule = DispatchRule(log.names, policy, zone=log.zone)
        if rule.longest_gap(model, log) <= max_gap:
            return rule
        # Two cycles that each keep the limit can break it where they meet. Rule out the longest.
        longest = max(bands.values(), key=lambda index: len(cycles[index].cycle))
        costs[longest] = costs.max(axis=0) + 1


def _candidates(model: QueueModel, rates: Floats) -> list[Timetable]:
    """Return short cycles that suit some hour. `rates` has shape (hours, queues)."""
    rates = rates[rates.any(axis=1)]
    # Without a capacity, services are best shared by the square-root rule; with one, by the load.
    square_root_shares = np.sqrt(rates * model.unit_costs / model.dynamics.services)
    cycles = [round_robin(model)]
    for shares in (*square_root_shares, *rates):
        for spare in range(1, _SPARE_SERVICES + 1):
            cycles.append(cycle_with_shares(model, shares, model.n_queues + spare))
    return [cycle for cycle in dict.fromkeys(cycles) if is_short(cycle, model.n_queues)]


def _mean_waits(
    model: QueueModel, timetable: Timetable, rates: Floats, periods_an_hour: float
) -> Floats:
    """Estimate the mean wait under a cycle, in periods. The result has shape (hours, queues)."""
    _, served = timetable.by_period(model)
    waits = np.empty_like(rates)
    for queue in range(model.n_queues):
        services = np.flatnonzero(served == queue)
        gaps = np.diff(services, append=services[0] + len(served))
        # A customer lands in a gap in proportion to its length, and waits half of it.
        until_next_service = gaps @ gaps / (2 * len(served))
        # Those for whom the cycle has no room build up a backlog over the hour.
        load = rates[:, queue] * gaps.mean() / model.dynamics.capacity
        waits[:, queue] = until_next_service + np.maximum(load - 1, 0) * periods_an_hour
    return waits


def _best_bands(costs: Floats) -> dict[int, int]:
    """Try every way to cut the day into a few bands.

    Args:
        costs: Shape (cycles, hours).

    Returns:
        From the first hour of each band to the index of its cycle.
    """
    # Running totals over two days, so that a band can pass midnight.
    totals = np.pad(np.tile(costs, 2).cumsum(axis=1), ((0, 0), (1, 0)))
    band_costs = totals[:, None, :] - totals[:, :, None]  # by (cycle, first hour, end hour)
    least_cost = band_costs.min(axis=0)
    best_cycle = band_costs.argmin(axis=0)

    best: dict[int, int] = {}
    best_cost = np.inf
    for n_bands in range(1, _MAX_BANDS + 1):
        starts = np.array(list(combinations(range(HOURS_A_DAY), n_bands)))  # shape (ways, bands)
        ends = np.column_stack([starts[:, 1:], starts[:, 0] + HOURS_A_DAY])
        day_costs = least_cost[starts, ends].sum(axis=1)
        way = day_costs.argmin()
        if day_costs[way] < best_cost * (1 - _WORTH_A_BAND):
            cycles = best_cycle[starts[way], ends[way]]
            best = dict(zip(starts[way].tolist(), cycles.tolist(), strict=True))
            best_cost = day_costs[way]
    return best
