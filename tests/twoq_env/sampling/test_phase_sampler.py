"""Draws with phases, against SciPy's Poisson law and the model's own transitions."""

import numpy as np
import pytest
from scipy import stats

from twoq_env import Phases, QueueModel
from twoq_env.sampling.arrivals import PhasedArrivals
from twoq_env.sampling.poisson import CELLS, Laws

# The chance that one test of a correct sampler fails. The file makes a few hundred of them.
LEVEL = 1e-6
LEAST_EXPECTED = 10  # in a cell of a chi-squared test


def random_model(n_phases):
    """Rates from 0 to 120, and a chain with some impossible moves."""
    rng = np.random.default_rng(n_phases)
    factors = rng.uniform(0.1, 3, (n_phases, 2))
    factors[1, 0] = 0
    chances = rng.uniform(0.2, 1, (n_phases, n_phases))
    np.fill_diagonal(chances[1:], 0)  # no phase is followed by the one numbered before it
    chances /= chances.sum(axis=1, keepdims=True)
    return QueueModel((0.7, 40), phases=Phases(factors, chances))


def draws(model, n_envs):
    """Counts by (period, queue, environment), and phases by (period, environment)."""
    source = PhasedArrivals(model, n_envs)
    source.use(np.random.default_rng(0))
    if n_envs == 1:  # a single environment has a sampler of its own
        counts, phases = zip(*(source.next_block() for _ in range(200)), strict=True)
        return np.hstack(counts).T[:, :, None], np.concatenate(phases)[:, None]
    periods = [(source.next_period(), source.phases) for _ in range(200)]
    counts, phases = zip(*periods, strict=True)
    return np.array(counts), np.array(phases)


def fits(sample, chances):
    """Whether a sample of 0, 1, 2, ... passes a chi-squared test. Rare values are pooled."""
    seen = np.bincount(sample, minlength=len(chances))
    expected = len(sample) * np.asarray(chances)
    if len(seen) > len(expected) or seen[expected == 0].any():
        return False
    cells = np.where(expected >= LEAST_EXPECTED, np.arange(len(seen)), expected.argmin())
    seen = np.bincount(cells, seen)
    expected = np.bincount(cells, expected)
    used = expected >= 1
    statistic = ((seen - expected)[used] ** 2 / expected[used]).sum()
    return statistic < stats.chi2.isf(LEVEL, used.sum())


# Twenty phases get the coarse tables, and three the fine ones.
@pytest.mark.parametrize("n_phases", [3, 20])
@pytest.mark.parametrize("n_envs", [1, 1000])
def test_moves_and_counts_follow_the_model_and_are_independent(n_phases, n_envs):
    model = random_model(n_phases)
    counts, phases = draws(model, n_envs)
    rates = np.multiply(model.phases.factors, model.rates)  # (phases, queues)
    for phase in range(n_phases):
        assert fits(phases[1:][phases[:-1] == phase], model.phases.transitions[phase])
        for queue, rate in enumerate(rates[phase]):
            assert fits(counts[:, queue][phases == phase], stats.poisson.pmf(np.arange(300), rate))

    surprises = counts - rates[phases].transpose(0, 2, 1)
    pairs = [
        (surprises[:, 0], surprises[:, 1]),  # the two queues
        (surprises[1:, 1], surprises[:-1, 1]),  # one period and the next
        (phases[1:], surprises[:-1, 1]),  # the arrivals and the next move
    ]
    if n_envs > 1:
        pairs.append((surprises[:, 1, 1:], surprises[:, 1, :-1]))  # neighbouring environments
    for one, other in pairs:
        assert stats.pearsonr(one.ravel(), other.ravel()).pvalue > LEVEL


def test_the_fit_notices_a_rate_that_is_one_percent_off():
    sample = np.random.default_rng(0).poisson(40.4, 50_000)
    assert not fits(sample, stats.poisson.pmf(np.arange(300), 40))


@pytest.mark.parametrize("n", [4, 4000])  # few are settled one by one, and many as an array
def test_a_move_rarer_than_one_cell_of_the_table_has_its_true_chance(n):
    laws = Laws([[(0, np.array([0.25 / CELLS, 1 - 0.25 / CELLS]))]])
    first_cell = np.zeros((1, n), dtype=np.int64)
    keys = np.random.default_rng(0).integers(2**63, size=4000 // n).tolist()
    sample = np.concatenate([laws.draw(0, (first_cell, key))[0] for key in keys])
    assert fits(sample, [0.25, 0.75])
