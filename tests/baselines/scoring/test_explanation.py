from dataclasses import replace

import numpy as np
import pytest

from baselines import (
    CAW,
    Belief,
    LongestQueue,
    Timetable,
    TooLargeError,
    Whittle,
    evaluate,
    explain,
    simulate,
    solve,
)
from baselines.accuracy import Effort
from baselines.scoring.evaluation import evaluate_within
from twoq_env import Phases, QueueModel
from twoq_env.view import View

SWINGS = Phases([(1.8, 0.2), (0.2, 1.8)], [(0.98, 0.02), (0.02, 0.98)], hidden=True)


def test_every_row_agrees_with_brute_force(mixed_model, brute_force, wavering):
    why, brute = explain(mixed_model, wavering), brute_force(mixed_model)
    assert len(np.unique(why.states, axis=0)) == len(why.states)
    assert why.visits.sum() == pytest.approx(1 / (1 - mixed_model.gamma), rel=1e-7)
    assert why.losses.sum() == pytest.approx(why.cost - solve(mixed_model).cost, abs=1e-5)

    usual = why.visits > 1e-4
    states, chances = why.states[usual], wavering(why.states[usual])
    own, best = (brute.rows(brute.q_values(each), states) for each in (wavering, None))
    np.testing.assert_allclose(why.q_values[usual], own, atol=1e-5)
    np.testing.assert_allclose(why.values[usual], (own * chances).sum(axis=1), atol=1e-5)
    regrets = (best * chances).sum(axis=1) - best.min(axis=1)
    np.testing.assert_allclose(why.losses[usual], why.visits[usual] * regrets, atol=1e-6)


def test_a_starved_queues_values_have_their_closed_form():
    why = explain(QueueModel((1, 2), 0.95), lambda seen: np.zeros(len(seen), dtype=int))
    usual = why.visits > 1e-3
    truth = (1.5 + why.states[usual, 1].astype(float)) / 0.05 + 2 * 0.95 / 0.05**2
    assert why.states[usual, 1].max() > 100
    np.testing.assert_allclose(why.values[usual], truth, atol=1e-5, rtol=0)


def test_hidden_phases_are_averaged_out():
    hidden = QueueModel((1, 1), 0.9, setup_times=(1, 1), phases=SWINGS)
    shown = replace(hidden, phases=replace(SWINGS, hidden=False))
    why, whole = (explain(model, LongestQueue(model)) for model in (hidden, shown))
    assert why.states.shape[1] == 5
    row = why.visits.argmax()
    parts = (whole.states[:, :5] == why.states[row]).all(axis=1)
    assert parts.sum() == 2
    assert why.visits[row] == pytest.approx(whole.visits[parts].sum())
    assert why.values[row] == pytest.approx(
        np.average(whole.values[parts], weights=whole.visits[parts])
    )
    assert why.losses.sum() == pytest.approx(why.cost - solve(hidden).cost)


def test_what_cannot_be_explained_is_refused():
    model = QueueModel((1, 1), 0.8, phases=SWINGS)
    with pytest.raises(ValueError, match="timetable"):
        explain(model, Timetable([0, 1]))
    with pytest.raises(ValueError, match="memory"):
        explain(model, Belief(model))
    with pytest.raises(TooLargeError):
        explain(QueueModel(range(1, 9)), CAW(QueueModel(range(1, 9))))


def test_the_narrow_estimate_has_the_same_mean(mixed_model, wavering):
    best = solve(mixed_model)
    for policy in (wavering, Timetable([1, 0, 1])):
        estimate = simulate(mixed_model, policy, 3000, optimum=best)
        half_width = estimate.interval[1] - estimate.cost
        assert abs(estimate.cost - evaluate(mixed_model, policy).cost) < 2 * half_width


def test_the_narrow_interval_covers_95_percent():
    model = QueueModel((1, 5), 0.5)
    best, policy = solve(model), LongestQueue(model)
    truth = evaluate(model, policy).cost
    intervals = [simulate(model, policy, 400, seed, optimum=best).interval for seed in range(300)]
    assert np.mean([low <= truth <= high for low, high in intervals]) == pytest.approx(
        0.95, abs=0.035
    )


def test_the_narrow_interval_allows_for_losses_too_rare_to_be_met():
    model = QueueModel((1, 3), 0.7)
    best, policy = solve(model), Whittle(model)
    truth = evaluate(model, policy).cost
    assert 0 < truth / best.cost - 1 < 1e-4
    intervals = [simulate(model, policy, 256, seed, optimum=best).interval for seed in range(40)]
    assert np.mean([low <= truth <= high for low, high in intervals]) > 0.9


def test_belief_is_close_to_the_floor_and_its_interval_ten_times_narrower():
    model = QueueModel((1, 1), phases=SWINGS)
    floor = solve(model)
    narrow, plain = (simulate(model, Belief(model, floor), 500, optimum=o) for o in (floor, None))
    assert narrow.cost / floor.cost - 1 == pytest.approx(0.0034, abs=0.0006)
    assert np.ptp(plain.interval) > 8 * np.ptp(narrow.interval)
    with pytest.raises(ValueError, match="optimum must be"):
        simulate(QueueModel((1, 1)), Timetable([0]), optimum=floor)


def test_belief_acts_optimally_where_it_can_count_the_phases():
    cycle = Phases([(2, 0), (1, 1), (0, 2)], np.roll(np.eye(3), 1, axis=1), hidden=True)
    model = QueueModel((1, 2), 0.8, capacity=5, setup_times=(1, 2), phases=cycle)
    floor = solve(model)
    assert simulate(model, Belief(model), 200, optimum=floor).cost == pytest.approx(floor.cost)


def test_a_policy_that_strays_from_the_optimum_gets_the_plain_estimate():
    model = QueueModel((3, 3, 3), 0.9, capacity=12)
    best = solve(model, tolerance=1e-2)
    best.policy._effort = Effort(max_entries=1)  # as on a model at the limit of size
    starving = Timetable([0])
    assert simulate(model, starving, 50, optimum=best) == simulate(model, starving, 50)


def test_a_policy_that_starves_two_queues_gets_only_a_share_of_the_effort():
    model, asked = QueueModel((1, 2, 4)), []

    def always_first(seen):
        asked.append(len(seen))
        return np.zeros(len(seen), dtype=int)

    with pytest.raises(TooLargeError, match="simulate"):
        evaluate_within(View(model), always_first, Effort(max_work=2e9))
    assert sum(asked) < 1e6


@pytest.mark.parametrize("tolerance", [0, 1e-9, 1, "loose", float("nan")])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        evaluate(QueueModel(), Timetable([0]), tolerance=tolerance)
