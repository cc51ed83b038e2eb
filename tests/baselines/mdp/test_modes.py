"""Set-up times, service times and phases, in combination, against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

from baselines import LongestQueue, TooLargeError, evaluate, solve, tabular
from baselines.accuracy import poisson_window
from baselines.mdp.tabular import _count_entries, _queue_matrix
from twoq_env import Phases, QueueModel

pytestmark = pytest.mark.usefixtures("short_probe")

HIDDEN = QueueModel(
    (1, 1), 0.7, phases=Phases([(2, 0.2), (0.2, 2)], [(0.9, 0.1), (0.2, 0.8)], True)
)


@pytest.mark.slow
def test_the_optimum_and_its_q_values(mixed_model, brute_force):
    brute, best = brute_force(mixed_model), solve(mixed_model)
    q = brute.q_values()
    assert abs(best.cost - brute.from_start(q.min(axis=-1))) <= best.error_bound + 1e-9
    assert best.error_bound <= 1e-6 * best.cost
    # Busy states too, and lengths beyond the first grid.
    seen = brute.observations(with_phase=True)[:, :, :28:3, :28:3]
    np.testing.assert_allclose(best.q_values(seen), q[:, :, :28:3, :28:3], rtol=1e-5)
    assert evaluate(mixed_model, best.policy).cost == pytest.approx(best.cost, rel=1e-6)


def test_a_random_policys_cost(mixed_model, brute_force, wavering):
    brute = brute_force(mixed_model)
    seen = brute.observations(with_phase=True)
    chances = wavering(seen.reshape(-1, seen.shape[-1])).reshape(*seen.shape[:-1], 2)
    truth = brute.from_start((brute.q_values(wavering) * chances).sum(axis=-1))
    for tolerance in (1e-6, 1e-2):
        result = evaluate(mixed_model, wavering, tolerance=tolerance)
        assert abs(result.cost - truth) <= result.error_bound + 1e-7 * truth  # float32 chances
        assert result.error_bound <= tolerance * truth


def test_hidden_phases_give_the_floor_whose_policy_needs_the_phase(brute_force):
    shown = replace(HIDDEN, phases=replace(HIDDEN.phases, hidden=False))
    floor = solve(HIDDEN)
    assert floor.cost == solve(shown).cost
    assert evaluate(HIDDEN, LongestQueue(HIDDEN)) == evaluate(shown, LongestQueue(shown))
    with pytest.raises(ValueError, match="must see the phase"):
        evaluate(HIDDEN, floor.policy)


@pytest.mark.slow
def test_long_set_ups_and_many_phases_are_allowed():
    # A trip would never pay, so queue 1 starves.
    model = QueueModel((1, 3), 0.9, setup_times=(1000, 1000))
    assert solve(model).cost == pytest.approx(2 / 0.1 + 3 / 0.1**2, rel=1e-6)
    steady = Phases(np.ones((288, 2)), np.roll(np.eye(288), 1, axis=1))
    cost = solve(QueueModel((1, 3), 0.9)).cost
    assert solve(QueueModel((1, 3), 0.9, phases=steady)).cost == pytest.approx(cost, rel=1e-6)
    with pytest.raises(TooLargeError, match="simulate"):
        solve(QueueModel((1, 2, 3, 4), phases=Phases(np.ones((288, 4)), steady.transitions)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "states"),
    [
        (QueueModel((1, 9), 0.95, capacity=12), [(2, 100), (11, 70), (90, 3)]),
        (QueueModel((2, 3), 0.9, (3, 1), capacity=6), [(1, 150), (5, 60), (60, 60)]),
        (QueueModel((0.5, 1, 1), 0.6, (1, 2, 1), capacity=6), [(1, 1, 30)]),
        (QueueModel((1, 2, 4), 0.9), [(90, 100, 2), (60, 50, 70)]),
    ],
)
def test_far_states_agree_with_a_solve_that_starts_there(model, states):
    best = solve(model)
    for state in states:
        truth = solve(replace(model, start=state)).cost
        q_values = best.q_values(state)
        assert q_values[best.policy.predict(state)[0]] == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("n_queues", [2, 3])
def test_states_too_far_to_solve_are_extrapolated_and_say_so(n_queues, caplog):
    costs, huge = (3, 1, 2)[:n_queues], 10**9
    best = solve(QueueModel((1,) * n_queues, 0.8, costs, capacity=5))
    # Behind an endless queue, a full service of a dearer one comes first, and a poor one does not.
    states = np.zeros((3, n_queues))
    states[:, 1], states[:, 0] = huge, (0, 5, huge)
    assert best.policy.predict(states)[0].tolist() == [1, 0, 0]
    assert not caplog.records
    assert best.q_values(states[0]).min() == pytest.approx(huge / 0.2, rel=1e-6)
    assert "extrapolated" in caplog.text


@pytest.mark.slow
def test_policy_iteration_on_the_matrices_gets_the_optimum_back(mixed_model):
    model = replace(mixed_model, gamma=0.4)
    mdp = tabular(model, limits=(23, 27))
    n = len(mdp.states)
    assert mdp.costs.shape == (n, 2)
    for matrix in mdp.transitions:
        np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=1e-12)
    values = np.zeros(n)
    for _ in range(30):
        q = mdp.costs + mdp.gamma * np.column_stack([each @ values for each in mdp.transitions])
        values = q.min(axis=1)
    best, near = solve(model), mdp.states[:, :2].max(axis=1) < 5
    assert mdp.start @ values == pytest.approx(best.cost, rel=1e-6)
    np.testing.assert_allclose(q[near], best.q_values(mdp.states[near]), rtol=1e-5)


def test_tight_limits_turn_customers_away():
    mdp = tabular(QueueModel((1, 2, 1), 0.8), (2, 3, 2))
    assert mdp.states.max(axis=0).tolist() == [2, 3, 2]
    always_first = spsolve((sparse.eye(36) - 0.8 * mdp.transitions[0]).tocsc(), mdp.costs[:, 0])
    # In period t, an unserved queue holds min(Poisson(λ (t + 1)), limit), whose mean is the sum
    # of the chances of passing each length below the limit.
    periods = np.arange(200)
    waiting = sum(
        stats.poisson.sf(np.arange(limit)[:, None], rate * (periods + 1)).sum(axis=0)
        for rate, limit in ((2, 3), (1, 2))
    )
    assert mdp.start @ always_first == pytest.approx(0.8**periods @ (2 + waiting), rel=1e-10)


@pytest.mark.parametrize("rate", [0, 0.5, 7, 200])
@pytest.mark.parametrize("size", [2, 20, 150, 400])
def test_matrix_entries_are_counted_rightly_before_they_are_built(rate, size):
    window = poisson_window(rate, 1e-15)
    assert _count_entries(window, size) == _queue_matrix(window, size).nnz


def test_times_whose_product_passes_an_int16():
    model = QueueModel((0.01, 0.02), 0.9, setup_times=(10_000,) * 2, service_times=(1000,) * 2)
    best = solve(model)
    # In effect nobody leaves after period 0, when queue 0 is emptied.
    unserved = (0.015 + 0.03 * 0.9 / 0.1) / 0.1
    assert best.cost == pytest.approx(unserved + 0.02 / 0.1, rel=1e-6)
    assert best.q_values([2, 3, 0, 1, 10_999]) == pytest.approx(unserved + 5 / 0.1, rel=1e-6)
    assert len(tabular(model, (1, 1)).states) == 2 * 11_000 * 4


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ((9,), "2 lengths"),
        (9, "2 lengths"),
        ((9, 0.5), "whole"),
        ((3, 9), "start"),
        ((10**6,) * 2, "lower"),
    ],
)
def test_bad_limits_are_named(limits, cause):
    with pytest.raises(ValueError, match=cause):
        tabular(QueueModel(start=(4, 4)), limits)


def test_a_backlog_too_far_to_solve_is_worth_a_set_up():
    best = solve(QueueModel((1, 3), 0.9, capacity=8, setup_times=(3, 3)))
    assert best.policy.predict([[0, 10**9, 1, 0, 0], [10**9, 0, 0, 1, 0]])[0].tolist() == [1, 0]
