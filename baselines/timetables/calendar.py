"""What can be known of the arrivals without looking: their means, period by period."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from twoq_env.model import QueueModel
from twoq_env.phases import MAX_PHASES
from twoq_env.types import Floats, Ints

# Random phases are followed for this long at most, and until their means are this near to settled.
_SETTLING_PERIODS = 120
_NEARLY_SETTLED = 0.02
_ROUNDING = 1e-10  # relative, after some hundreds of products of the transition matrix
_BLOCK = 1024  # periods whose chances of each phase are in memory at once


@dataclass(frozen=True)
class Calendar:
    """Mean arrivals by a clock, which after its last value goes back to `lap_start`.

    Attributes:
        rates: By (clock, queue). Row 0 is the period before the start.
        lap_start: The clock from which the rows repeat.
        exact: Whether these are the model's true means. Those of random phases usually only
            approach a lap, and are taken as settled once they are near it.
    """

    rates: Floats
    lap_start: int
    exact: bool

    def clock(self, periods: Ints) -> Ints:
        """The clock in each of these periods. Those before the start count back through the lap."""
        lap = len(self.rates) - self.lap_start
        before_lap = (periods >= 0) & (periods < self.lap_start)
        return np.where(before_lap, periods, self.lap_start + (periods - self.lap_start) % lap)

    def remembering(self, periods: int) -> "Calendar":
        """The same means, with a clock that also tells those of this many periods before.

        In the first lap the past differs from that of later laps, so the clock must go back to
        a later point.
        """
        if self.lap_start == 0:
            return self
        rates = self.rates[self.clock(np.arange(len(self.rates) + periods))]
        return replace(self, rates=rates, lap_start=self.lap_start + periods)

    def totals(self, first: int, stop: int) -> Floats:
        """Running totals of the arrivals, by (period − first, queue)."""
        return np.asarray(self.rates[self.clock(np.arange(first, stop))].cumsum(axis=0))

    def waiting(self, periods: int, gamma: float) -> Floats:
        """By (clock, queue), the discounted waiting of new arrivals over the next periods."""
        clocks = len(self.rates)
        totals = self.totals(0, clocks + periods)
        # Σ γ^t · (totals[clock + t] − totals[clock]), for t below `periods`.
        windows = sliding_window_view(totals, periods, axis=0)[:clocks]
        discounts = gamma ** np.arange(periods)
        return np.asarray(windows @ discounts - totals[:clocks] * discounts.sum())


def calendar_of(model: QueueModel) -> Calendar:
    """The model's mean arrivals, as a lead-in and then a lap that repeats."""
    possible, repeats_from = possible_phases(model)
    lap = len(possible) - repeats_from
    latest_start = repeats_from + _SETTLING_PERIODS
    # Means that repeat for as many periods as there are phases go on repeating for ever.
    means = mean_arrivals(model, latest_start + lap + model.dynamics.n_phases)

    periods = np.arange(len(means))
    settled = means[latest_start + (periods - latest_start) % lap]
    errors = np.abs(means - settled)
    unsettled = (errors > _NEARLY_SETTLED * settled.max(axis=0)).any(axis=1)
    lap_start = int(np.flatnonzero(unsettled[:latest_start]).max(initial=-1)) + 1

    rates = np.vstack([means[:lap_start], settled[lap_start : lap_start + lap]])
    exact = (errors[lap_start:] <= _ROUNDING * settled[lap_start:]).all()
    return Calendar(rates, lap_start, bool(exact))


@lru_cache(maxsize=32)
def possible_phases(model: QueueModel) -> tuple[list[tuple[int, ...]], int]:
    """The phases that can occur in each period, and the period from which that list repeats.

    A cycle of phases has one in each period. A random chain soon has all of them.
    """
    first_seen: dict[tuple[int, ...], int] = {}
    phases = tuple(model.dynamics.first_phases.tolist())
    while phases not in first_seen:
        if len(first_seen) > 2 * MAX_PHASES:  # cycles of several lengths at once
            return list(first_seen), len(first_seen) - 1
        first_seen[phases] = len(first_seen)
        phases = following_phases(model, phases)
    return list(first_seen), first_seen[phases]


def following_phases(model: QueueModel, phases: tuple[int, ...]) -> tuple[int, ...]:
    """The phases that can come one period after any of these."""
    moves = model.dynamics.transitions[list(phases)]
    return tuple(np.flatnonzero(moves.any(axis=0)).tolist())


def mean_arrivals(model: QueueModel, periods: int) -> Floats:
    """The mean arrivals by (period, queue). Row 0 is the period before the start."""
    dynamics = model.dynamics
    # The chances by (period, phase) for a first block of periods, whose length doubles each time.
    # `leap` is the transition matrix for that many periods.
    chances = dynamics.initial[None]
    leap = dynamics.transitions
    while len(chances) < min(periods, _BLOCK):
        chances = np.concatenate([chances, chances @ leap])
        leap = leap @ leap

    # Each later block has the same chances, applied to the rates expected that much later.
    blocks = []
    rates = dynamics.rates
    for _ in range(0, periods, len(chances)):
        blocks.append(chances @ rates)
        rates = leap @ rates
    return np.concatenate(blocks)[:periods]
