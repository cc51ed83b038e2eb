"""The policy that `solve` hands out earns the optimum, and so does all that rests on it."""

from dataclasses import replace

import numpy as np
import pytest

from baselines import Belief, LongestQueue, evaluate, explain, simulate, solve
from baselines.accuracy import Effort
from baselines.dispatch.kinds.table import _answers
from baselines.mdp.optimum import solve_within
from baselines.scoring.rule_table import switching_rules
from twoq_env import Phases, QueueModel
from twoq_env.view import View

NEAR = 18  # lengths, well within brute force's grid
QUIET = QueueModel((4, 0.2), gamma=0.8, capacity=12)  # queue 1's tables end below a full service


def random_model(seed):
    """Each bit of the seed turns on a feature. Queues may be nearly idle."""
    rng = np.random.default_rng(seed)
    rates = rng.permutation([rng.uniform(0.3, 2), 10 ** rng.uniform(-2, 0)])
    stay = rng.uniform(0.4, 0.9)
    features = {
        "capacity": rng.integers(5, 14),
        "setup_times": rng.integers(0, 4, 2),
        "start": rng.integers(0, 14, 2),
        "holding_costs": rng.uniform(0.3, 3, 2),
        "service_times": rng.integers(1, 3, 2),
        "phases": Phases(rng.uniform(0, 1.5, (2, 2)), [[stay, 1 - stay], [0.3, 0.7]]),
    }
    chosen = {name: features[name] for bit, name in enumerate(features) if seed >> bit & 1}
    return QueueModel(rates, rng.choice([0.5, 0.7]), **chosen)


def regrets(q_values, actions):
    taken = np.take_along_axis(q_values, np.asarray(actions)[..., None], axis=-1)[..., 0]
    return taken / q_values.min(axis=-1) - 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(1, 64, 4), 2, 3, 7, 15, 22, 39, 54, 63])
def test_the_policy_earns_the_optimum_by_the_best_actions(seed, brute_force):
    model = random_model(seed)
    brute = brute_force(model)
    q_values = brute.q_values()[:, :, :NEAR, :NEAR]
    best = solve(model)
    actions, _ = best.policy.predict(brute.observations(with_phase=True)[:, :, :NEAR, :NEAR])
    assert regrets(q_values, actions).max() < 1e-6
    scored = evaluate(model, best.policy)
    assert abs(scored.cost - best.cost) <= best.error_bound + scored.error_bound


def test_a_full_service_at_a_quiet_queue_is_not_overpriced():
    model = QueueModel((1, 0.01), setup_times=2, capacity=10, start=(3, 10))
    best = solve(model)
    assert best.cost == pytest.approx(106.965, abs=1e-3)
    assert evaluate(model, best.policy).cost == pytest.approx(best.cost, rel=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 19, 35])
def test_an_extrapolated_lower_bound_is_below_the_truth(seed, brute_force):
    model = random_model(seed)
    brute = brute_force(model)
    seen = brute.observations(with_phase=True)[:, :, :36, :36].reshape(-1, View(model).width)
    truth = brute.q_values()[:, :, :36, :36].reshape(-1, 2)
    found = solve(model).policy.values.q_values(View(model).read(seen))
    assert not found.solved.all()
    assert (found.lower_bounds <= truth * (1 + 1e-7)).all()
    np.testing.assert_allclose(found.estimates[found.solved], truth[found.solved], rtol=2e-5)


def test_a_policy_that_cannot_solve_again_still_earns_the_optimum():
    model = QueueModel((0.3, 0.4), 0.9, (1, 1.2), capacity=6, start=(25, 30), setup_times=1)
    best = solve_within(model, Effort())
    best.policy._effort = Effort(max_entries=1)
    assert evaluate(model, best.policy).cost == pytest.approx(best.cost, rel=1e-6)


def test_the_printed_rule_is_optimal_to_its_edge():
    (rule,) = switching_rules(solve(QueueModel((0.5, 2), 0.9, capacity=10, start=(9, 7))).policy)
    assert dict(rule.thresholds)[9] == 10  # by the full grid, Q(9, 10) is (30.543, 28.765)


def test_explain_and_replay_name_the_best_actions(brute_force):
    model = replace(QUIET, start=(12, 8))
    brute = brute_force(model)
    table = brute.q_values()
    why = explain(model, LongestQueue(model))
    assert regrets(brute.rows(table, why.states), why.best_actions).max() < 1e-6
    lengths = np.indices((NEAR, NEAR)).reshape(2, -1).T
    actions = _answers(solve(model).policy, model, lengths, np.zeros(len(lengths), int))
    assert regrets(brute.rows(table, lengths), actions).max() < 1e-6


def test_belief_is_optimal_where_the_phase_is_certain(brute_force):
    model = replace(QUIET, phases=Phases([[1, 1], [2, 1]], np.eye(2), hidden=True))
    lengths = np.indices((NEAR, NEAR)).reshape(2, -1).T
    truth = brute_force(QUIET).q_values()[0, 0, :NEAR, :NEAR].reshape(-1, 2)
    assert regrets(truth, Belief(model).predict(lengths)[0]).max() < 1e-6


def test_a_narrow_estimate_counts_a_loss_at_a_far_start():
    model = replace(QUIET, start=(12, 8))
    policy = LongestQueue(model)
    low, high = simulate(model, policy, 2000, optimum=solve(model)).interval
    assert low < evaluate(model, policy).cost < high
