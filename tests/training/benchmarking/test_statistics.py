import numpy as np
import pytest
from scipy import stats

from training.benchmarking.statistics import (
    interquartile_mean,
    median_steps,
    probability_of_improvement,
    steps_to_stay_under,
)
from training.runs import CurvePoint


def test_the_interquartile_mean_and_its_stratified_interval():
    assert interquartile_mean([np.array([100, 1, 3]), np.array([2])]) == (2.5, None)
    # Settings differ, but seeds do not: only resampling across settings could widen this.
    assert interquartile_mean([np.full(3, 1.0), np.full(3, 5.0)]) == (3, (3, 3))
    rng = np.random.default_rng(0)
    low, high = interquartile_mean([rng.normal(size=200) for _ in range(2)])[1]
    # The 25% trimmed mean of n normals has a standard error of 1.093 / √n.
    assert (high - low) / 2 == pytest.approx(1.96 * 1.093 / 20, rel=0.15)


def test_the_probability_of_improvement_is_mann_and_whitneys():
    rng = np.random.default_rng(0)
    pairs = [(rng.integers(5, size=m), rng.integers(6, size=n)) for m, n in ((4, 7), (3, 3))]
    wins = [(1 + np.sign(theirs - ours[:, None])) / 2 for ours, theirs in pairs]
    shares = [stats.mannwhitneyu(b, a).statistic / (len(a) * len(b)) for a, b in pairs]
    assert probability_of_improvement(wins)[0] == pytest.approx(np.mean(shares))


def test_one_win_has_wilsons_interval_and_three_are_no_certainty():
    wilson = stats.binomtest(1, 1).proportion_ci(method="wilsoncc")
    assert probability_of_improvement([np.ones((1, 1))])[1] == pytest.approx(wilson, rel=1e-5)
    # Equal algorithms do this once in 10 times with three seeds each, and once in 35 with four.
    three, four = (probability_of_improvement([np.ones((n, n))])[1][0] for n in (3, 4))
    assert three < 0.5 < four


@pytest.mark.parametrize(("seeds", "shifts"), [(3, [0]), (5, [1.5]), (3, [0, 1, 3]), (10, [0.5])])
def test_the_interval_covers_the_true_probability(seeds, shifts):
    rng, covered = np.random.default_rng(1), []
    truth = stats.norm.cdf(np.array(shifts) / 2**0.5).mean()
    for _ in range(400):
        wins = [1.0 * (rng.normal(size=(seeds, 1)) < rng.normal(s, size=seeds)) for s in shifts]
        low, high = probability_of_improvement(wins)[1]
        covered.append(low <= truth <= high)
    assert np.mean(covered) > 0.92


def test_a_run_must_stay_under_the_gap_and_those_that_never_do_still_count():
    curve = [CurvePoint(10 * i, gap, None) for i, gap in enumerate((0.005, 0.2, 0.009, 0.0005))]
    assert [steps_to_stay_under(curve, gap) for gap in (0.01, 0.001, 1e-4)] == [20, 30, None]
    assert steps_to_stay_under([CurvePoint(5, 0.009, (0.007, 0.011))], 0.01) is None
    medians = [median_steps(runs) for runs in ([30, None, 10], [10, None, None], [10, None])]
    assert medians == [30, None, None]
