from dataclasses import replace

import numpy as np
import pytest

from baselines import CAW, Belief, LongestQueue, Timetable, TooLargeError, evaluate, explain, solve
from baselines.accuracy import Effort
from baselines.policies.checked import CheckedPolicy
from baselines.scoring import explanation
from baselines.scoring.evaluation import evaluate_within
from baselines.scoring.explanation import explain_within
from twoq_env import Phases, QueueModel
from twoq_env.view import View

pytestmark = pytest.mark.usefixtures("short_probe")

SWINGS = Phases([(1.8, 0.2), (0.2, 1.8)], [(0.98, 0.02), (0.02, 0.98)], hidden=True)


@pytest.mark.slow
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


def longest(seen):
    return np.eye(2)[seen[:, :2].argmax(axis=1)]


def late_to_change(seen):
    return np.eye(2)[np.where(seen[:, 2] == 1, seen[:, 1] > 25, seen[:, 0] < 25).astype(int)]


SILENT = Phases([(1, 0)], [(1,)])


@pytest.mark.parametrize(
    ("fields", "policy"),
    [
        ({"start": (1, 40), "phases": SILENT}, longest),
        ({"start": (1, 40), "phases": SILENT, "setup_times": (1, 2)}, longest),
        ({"start": (1, 40), "phases": SILENT, "service_times": (2, 3), "capacity": 30}, longest),
        ({"start": (40, 1), "rates": (1e-7, 1)}, longest),
        ({}, lambda seen: np.eye(2)[np.zeros(len(seen), dtype=int)]),
        ({"capacity": 3}, longest),
        ({"setup_times": (2, 1), "service_times": (1, 3)}, longest),
        ({"setup_times": (7, 7), "start": (0, 26)}, late_to_change),
    ],
)
def test_even_the_rarest_row_has_the_right_q_values(fields, policy, brute_force):
    model = QueueModel(**{"rates": (0.6, 1), "gamma": 0.5} | fields)
    why, brute = explain(model, policy), brute_force(model, size=90)
    truth = brute.rows(brute.q_values(policy), why.states)
    np.testing.assert_allclose(why.q_values, truth, rtol=2e-5)
    assert why.visits.sum() == pytest.approx(2, rel=1e-7)
    optimal = brute.rows(brute.q_values(), why.states)
    at_best = optimal[np.arange(len(optimal)), why.best_actions]
    np.testing.assert_allclose(at_best, optimal.min(axis=1), rtol=1e-5)


def test_a_grid_too_small_for_the_rarest_rows_says_so(caplog, monkeypatch):
    model = QueueModel((1, 2), 0.8)
    checked = CheckedPolicy(longest, View(model))
    optimum = solve(model).policy
    whole = explain_within(checked, optimum, Effort())
    assert not caplog.records
    monkeypatch.setattr(explanation, "_ROW_WEIGHT", 1e30)  # so that no grid in reach will do
    why = explain_within(checked, optimum, Effort(max_entries=3000))
    assert "rarest states" in caplog.text
    usual = why.values[why.visits > 1e-3]
    np.testing.assert_allclose(usual, whole.values[whole.visits > 1e-3], rtol=1e-5)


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
