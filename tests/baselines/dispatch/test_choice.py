import numpy as np
import pytest

from baselines import LongestQueue, Timetable
from baselines.dispatch.bands import follows_the_clock
from baselines.dispatch.choice import Reason, recommend
from baselines.dispatch.comparison import compare
from baselines.dispatch.rules import rule_of
from baselines.dispatch.study import fit
from twoq_env import QueueModel

HOURS = np.arange(1, 144 * 10 + 1) // 6 % 24  # at the end of each ten minutes of ten days
MORNING = ((HOURS >= 6) & (HOURS < 12))[:, None]


def chosen_on(log, limit=None, **fields):
    study = fit(log, None, lambda rates: QueueModel(rates, **fields), limit and limit * 10**9)
    comparison = compare(study, {}, lambda done, total: None)
    return comparison, recommend(comparison).name


def bursts(rng, periods, length):
    first = (rng.random(periods // length) < 0.5).repeat(length)[:, None]
    return rng.poisson(np.where(first, (6, 0.2), (2, 2)))


def test_a_tie_goes_to_the_simplest_rule_and_a_clear_win_does_not(log_from):
    rng = np.random.default_rng(0)
    assert chosen_on(log_from(rng.poisson(30, (2000, 2)), rng))[1] == "round-robin"
    comparison, name = chosen_on(log_from(rng.poisson((0.3, 0.3), (5000, 2)), rng))
    assert name in ("oldest-first", "longest-queue")
    assert comparison.held_out.saving(name, "round-robin").clear


def test_the_choice_is_made_by_rules_that_never_saw_the_last_part(log_from):
    rng = np.random.default_rng(0)
    counts = np.vstack([rng.poisson((2, 30), (700, 2)), rng.poisson((30, 30), (300, 2))])
    comparison, name = chosen_on(log_from(counts, rng))
    assert comparison.held_out.model.rates == pytest.approx(counts[:700].mean(axis=0))
    assert comparison.held_out.saving(name, "cyclic-k*").clear


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_recommended_timetable_lost_to_no_other(seed, log_from):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.uniform(10, 60, (4, 2)).repeat(rng.integers(2, 60, 4), axis=0))
    comparison, name = chosen_on(log_from(counts, rng), gamma=0.8)
    best = min(comparison.shown.waits[n].mean_wait for n in comparison.shown.timetables(None))
    assert (
        not comparison.shown.rules[name].timetables
        or comparison.shown.waits[name].mean_wait == best
    )


@pytest.mark.slow
def test_the_interval_covers_the_true_saving_in_spite_of_bursts(log_from):
    rng = np.random.default_rng(0)

    def saving(periods):
        log = log_from(bursts(rng, periods, 40), rng)
        study = fit(log, None, QueueModel)
        policies = {"live": LongestQueue(study.model), "fixed": Timetable([0, 1])}
        rules = {name: rule_of(policy, study.model, log) for name, policy in policies.items()}
        return study.trial(rules).saving("live", "fixed")

    truth = saving(200_000).share
    intervals = [saving(1200).interval for _ in range(100)]
    assert sum(low < truth < high for low, high in intervals) >= 90


@pytest.mark.slow
def test_rush_hours_get_bands_that_keep_the_limit(log_from):
    rng = np.random.default_rng(0)
    log = log_from(rng.poisson(np.where(MORNING, (20, 1), (1, 8))), rng, period=600, clock=0)
    comparison, _ = chosen_on(log)
    bands = comparison.shown.rules["clock-bands"]
    assert bands.policy.starts == [6 * 3600, 12 * 3600]
    assert [np.bincount(each.cycle).argmax() for each in bands.timetables] == [0, 1]
    assert comparison.timetables[0] == "clock-bands"
    limited, _ = chosen_on(log, limit=2400)
    assert "clock-bands" in limited.eligible
    assert all(limited.shown.waits[name].max_wait <= 2400 for name in limited.eligible)


@pytest.mark.slow
def test_bands_that_lose_on_the_last_part_are_not_offered(log_from):
    rng = np.random.default_rng(0)
    rates = np.where(MORNING, (20, 1), (1, 8))
    rates[144 * 7 :] = rates[144 * 7 :, ::-1]
    log = log_from(rng.poisson(rates), rng, period=600, clock=0)
    assert follows_the_clock(log.split(0.7)[0])
    assert "clock-bands" not in chosen_on(log)[0].shown.rules


@pytest.mark.parametrize("seed", range(5))
def test_neither_busy_hours_nor_bursts_are_a_mix_that_follows_the_clock(seed, log_from):
    rng = np.random.default_rng(seed)
    for counts in (rng.poisson(np.where(MORNING, (20, 10), (2, 1))), bursts(rng, 1440, 8)):
        assert not follows_the_clock(log_from(counts, rng, period=600, clock=0))


def test_a_timetable_that_leaves_out_a_queue_is_not_recommended(log_from):
    comparison, name = chosen_on(
        log_from(np.tile([9, 1], (40, 1))), gamma=0.5, setup_times=(60, 60)
    )
    assert comparison.shown.rules["best-timetable"].timetables[0].cycle == (0,)
    assert name != "best-timetable"


def test_a_long_timetable_is_not_recommended_however_good(log_from):
    """Arrivals come to the very queue that this timetable is about to serve."""
    cycle = np.random.default_rng(0).integers(2, size=73)
    log = log_from(np.eye(2, dtype=int)[np.tile(cycle, 10)] * 5 + 1)
    study = fit(log, None, lambda rates: QueueModel(rates, gamma=0.8))
    long = rule_of(Timetable(cycle), study.model, log)
    comparison = compare(study, {"long": long}, lambda done, total: None)
    assert comparison.timetables[0] == "long"
    assert recommend(comparison).objections["long"].reason is Reason.TOO_LONG


@pytest.mark.parametrize("train_share", [None, 0.7])
def test_a_last_part_without_some_queue_tells_nothing(train_share, log_from):
    counts = np.random.default_rng(0).poisson(1, (600, 2))
    counts[400:, 0] = 0
    study = fit(log_from(counts), train_share, lambda rates: QueueModel(rates, gamma=0.8))
    comparison = compare(study, {}, lambda done, total: None)
    assert (comparison.absent, comparison.held_out.can_tell) == (["a"], False)
    assert recommend(comparison).name in ("oldest-first", *comparison.timetables)
