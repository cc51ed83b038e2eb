import numpy as np
import pytest
from scipy import stats

from twoq_env.sampling.poisson import CELLS, draw_poisson, poisson_law

RATES = [0.001, 0.1, 1, 9, 47.5, 900, 10_000]


class Chosen:
    """Stands in for a generator, to give the sampler uniforms of our choice."""

    def __init__(self, cell, fraction):
        self.cell, self.fraction = cell, fraction

    def integers(self, high, size, dtype):
        return np.full(4 * size, self.cell, np.uint16).view(dtype)

    def random(self, size):
        return np.full(size, self.fraction)


@pytest.mark.parametrize("rate", RATES)
def test_the_law_is_scipys(rate):
    lowest, law = poisson_law(rate)
    counts = lowest + np.arange(len(law))
    np.testing.assert_allclose(law, stats.poisson.pmf(counts, rate), rtol=1e-9)
    assert stats.poisson.cdf(lowest - 1, rate) + stats.poisson.sf(counts[-1], rate) < 1e-30


@pytest.mark.parametrize("rate", RATES)
def test_draws_fit_the_law_tails_included(rate):
    n = 4_000_000
    draws = draw_poisson(rate, np.random.default_rng(0), n)
    # The outer bins lie within one cell of the table, so they test the extra bits.
    low, high = stats.poisson.ppf(4e-6, rate), stats.poisson.isf(4e-6, rate)
    observed = np.bincount(np.clip(draws, low, high).astype(int))[int(low) :]
    expected = np.diff(stats.poisson.cdf(np.arange(low, high), rate), prepend=0, append=1)
    assert stats.chisquare(observed, n * expected).pvalue > 1e-3
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / n**0.5


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("tail", [1.1e-5, 1e-7, 1e-9, 1e-12])
def test_far_tails_are_the_exact_quantiles(rate, tail):
    lower = draw_poisson(rate, Chosen(0, tail * CELLS), 1)
    upper = draw_poisson(rate, Chosen(CELLS - 1, 1 - tail * CELLS), 1)
    assert (lower[0], upper[0]) == (stats.poisson.ppf(tail, rate), stats.poisson.isf(tail, rate))
