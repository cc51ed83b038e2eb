"""Whittle's index for a holding cost of 1, worked out when first asked for and then kept."""

import numpy as np
from scipy.special import pdtr

from baselines.numerics import annuity, distinct_rows
from twoq_env.types import Floats, Ints

_MAX_STORED_PRICES = 1 << 23  # of all rates together: 64 MB
_PRICE_TERMS = 1 << 20  # the most terms of Whittle's sum that are in memory at once
_NEGLIGIBLE_EXPONENT = 40  # a discount or a chance of exp(−40) is below the rounding
_POISSON_DEVIATIONS = 9  # a tail this many standard deviations out has about that chance


class PriceTable:
    """The prices that were asked for so far, at one discount."""

    def __init__(self, gamma: float) -> None:
        self._gamma = gamma
        self._rates: Floats = np.zeros(0)  # in ascending order
        self._known = np.zeros((0, 0))  # by (rate, length), with NaN where none was asked for yet

    def at(self, rates: Floats, lengths: Ints) -> Floats:
        """Return the price of each length. The rates broadcast to the lengths' shape."""
        rows = np.broadcast_to(self._rows_of(rates), lengths.shape)
        self._make_room(int(lengths.max(initial=0)))
        # The last column is never filled, and stands for every length beyond the table.
        beyond = self._known.shape[1] - 1
        prices: Floats = self._known[rows, np.minimum(lengths, beyond)]

        unknown = np.isnan(prices)
        if unknown.any():
            pairs, places = distinct_rows(np.column_stack([rows[unknown], lengths[unknown]]))
            new_rows, new_lengths = pairs.T
            new_prices = _prices(self._gamma, self._rates[new_rows], new_lengths)
            prices[unknown] = new_prices[places]
            fits = new_lengths < beyond
            self._known[new_rows[fits], new_lengths[fits]] = new_prices[fits]
        return prices

    def _rows_of(self, rates: Floats) -> Ints:
        """Return each rate's row. The table begins afresh, for these rates, if it lacks one."""
        rows = self._rates.searchsorted(rates)
        if len(self._rates) == 0 or (self._rates.take(rows, mode="clip") != rates).any():
            self._rates = np.unique(rates)
            self._known = np.zeros((len(self._rates), 0))
            rows = self._rates.searchsorted(rates)
        return rows

    def _make_room(self, longest: int) -> None:
        """Widen the table to twice this length, so that it seldom has to grow."""
        n_rates, width = self._known.shape
        wanted = min(2 * longest + 2, _MAX_STORED_PRICES // max(1, n_rates))
        if longest >= width - 1 and wanted > width:
            self._known = np.pad(self._known, ((0, 0), (0, wanted - width)), constant_values=np.nan)


def _prices(gamma: float, rates: Floats, lengths: Ints) -> Floats:
    """Σ γ^t · E max(x − arrivals in t periods, 0), for each pair of a rate and a length x."""
    # Before period `first` the arrivals are surely below x, and from `last` on they are surely
    # above it, or the discount has faded. Only the periods between need the Poisson law.
    spread = _POISSON_DEVIATIONS * np.sqrt(lengths) + _NEGLIGIBLE_EXPONENT
    faded = _NEGLIGIBLE_EXPONENT / (1 - gamma)
    first = np.clip((lengths - spread) / rates, 0, faded).astype(np.int64) + 1
    last = np.clip((lengths + spread) / rates, 0, faded).astype(np.int64) + 1

    # Σ γ^t · (x − λt) for t below `first`, with Σ t · γ^t summed by parts.
    periods_waited = gamma * (annuity(gamma, first - 1) - (first - 1) * gamma ** (first - 1))
    prices = lengths * annuity(gamma, first) - rates * periods_waited / (1 - gamma)

    # For Poisson arrivals N with mean m, E max(x − N, 0) = x · P(N < x) − m · P(N < x − 1).
    counts = last - first
    parts = 1 + int(counts.sum()) // _PRICE_TERMS
    for part in np.array_split(np.arange(len(lengths)), parts):
        # One term for each length, numbered by `rows`, and each of its periods.
        rows, offsets = (np.arange(counts[part].max(initial=0)) < counts[part, None]).nonzero()
        x = lengths[part][rows]
        periods = first[part][rows] + offsets
        means = rates[part][rows] * periods
        shortfall = x * _chance_below(x, means) - means * _chance_below(x - 1, means)
        prices[part] += np.bincount(rows, gamma**periods * np.maximum(shortfall, 0), len(part))
    return np.asarray(prices)


def _chance_below(counts: Ints, means: Floats) -> Floats:
    """The chance that a Poisson number with each mean is below each count."""
    return np.where(counts > 0, pdtr(np.maximum(counts - 1, 0), means), 0)
