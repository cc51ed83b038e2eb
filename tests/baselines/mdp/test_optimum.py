from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from baselines import CAW, LongestQueue, best_timetable, evaluate, solve
from twoq_env import QueueModel

pytestmark = pytest.mark.usefixtures("short_probe")


def random_model(seed):
    rng = np.random.default_rng(seed)
    has_capacity = seed % 3 == 0
    n = 2 if has_capacity else 2 + seed % 2  # test_modes.py has three queues with a capacity
    rates = rng.uniform(0.1, 2.5, n)
    return QueueModel(
        rates,
        rng.choice([0.5, 0.8, 0.9]),
        holding_costs=rng.uniform(0.5, 3, n),
        capacity=int(1.5 * rates.sum()) + 2 if has_capacity else None,
        start=rng.integers(6, size=n) if seed % 5 < 2 else None,
    )


def brute_force_q(model, size=70):
    """Value iteration on the full grid, written straight from the model's definition."""
    lengths = np.arange(size)
    arrive = [stats.poisson.pmf(lengths - lengths[:, None], rate) for rate in model.rates]
    for matrix in arrive:
        matrix[:, -1] += 1 - matrix.sum(axis=1)
    left = np.maximum(lengths - (model.capacity or size), 0)
    h = model.holding_costs or (1, 1)
    costs = np.add.outer(h[0] * lengths, h[1] * lengths) + np.dot(h, model.rates) / 2
    values = np.zeros((size, size))
    for _ in range(400):
        after = costs + model.gamma * arrive[0] @ values @ arrive[1].T
        q = np.stack([after[left, :], after[:, left]], axis=-1)
        values = q.min(axis=-1)
    return q


@pytest.mark.parametrize(
    "model",
    [
        QueueModel((1, 4), 0.9, start=(2, 9)),
        QueueModel((2, 1), 0.8, holding_costs=(1, 5), capacity=5, start=(12, 3)),
        QueueModel((2, 2), 0.5, capacity=3, start=(0, 0)),
    ],
)
def test_brute_force_agrees_within_the_bound(model):
    q, best = brute_force_q(model), solve(model)
    assert abs(best.cost - q[model.start].min()) <= best.error_bound <= 1e-6 * best.cost
    states = np.moveaxis(np.indices((8, 12)), 0, -1)
    assert np.all(best.q_values(states) <= q[:8, :12] * (1 + 1e-7))
    chosen = np.take_along_axis(q[:8, :12], best.policy.predict(states)[0][..., None], axis=-1)
    np.testing.assert_allclose(chosen[..., 0], q[:8, :12].min(axis=-1), rtol=1e-6)
    np.testing.assert_allclose(best.q_values(states[:, :7]), q[:8, :7], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_no_policy_beats_the_optimum(seed):
    model, rng = random_model(seed), np.random.default_rng(seed)
    best = solve(model)

    def nearly_optimal(states):
        noise = np.sin(states[:, :, None] * twist).sum(axis=1)
        return (
            best.q_values(np.minimum(states, 8)) + 0.3 * noise - np.maximum(states - 8, 0)
        ).argmin(axis=1)

    twist = rng.normal(size=(model.n_queues,) * 2)
    for policy in (nearly_optimal, CAW(model), LongestQueue(model), best_timetable(model)):
        result = evaluate(model, policy)
        assert result.cost + result.error_bound >= best.cost - best.error_bound
    assert evaluate(model, best.policy).cost == pytest.approx(best.cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_reordering_the_queues_changes_nothing(seed):
    model = random_model(seed)
    fields = ("rates", "holding_costs", "start")
    rolled = {name: np.roll(getattr(model, name), 1) for name in fields if getattr(model, name)}
    assert solve(replace(model, **rolled)).cost == pytest.approx(solve(model).cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_huge_capacity_equals_none(seed):
    free, huge = (replace(random_model(seed), capacity=c) for c in (None, 10**9))
    assert solve(huge).cost == pytest.approx(solve(free).cost, rel=1e-6)
    for policy in (CAW(free), best_timetable(free)):
        assert evaluate(huge, policy).cost == pytest.approx(evaluate(free, policy).cost, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "gamma"),
    [((100, 900), 0.999), ((5, 5), 0.9999), ((0.001, 100), 0.99), ((1, 9), 0.01)],
)
def test_extremes_keep_their_bound(rates, gamma):
    model = QueueModel(rates, gamma)
    best = solve(model)
    assert best.error_bound <= 1e-6 * best.cost
    assert evaluate(model, best.policy).cost == pytest.approx(best.cost, rel=1e-6)
    assert best.cost <= evaluate(model, best_timetable(model)).cost


def test_a_huge_start_is_served_at_once():
    best = solve(QueueModel(start=(10**6, 9)))
    assert best.cost == pytest.approx(799.347251, rel=1e-6)  # Table 1's last row
    assert best.policy.predict([[10**6, 3], [3, 10**6]])[0].tolist() == [0, 1]


@pytest.mark.parametrize("state", [[1, 2, 3], [-1, 0], [0.5, 0], [np.nan, 0], [[1], [2, 3]]])
def test_q_values_refuse_what_is_no_state(state):
    with pytest.raises(ValueError, match="state"):
        solve(QueueModel()).q_values(state)


def test_ties_go_to_the_lowest_index():
    policy = solve(QueueModel((1, 1), 0.9)).policy
    assert not policy.predict([[length, length] for length in range(9)])[0].any()
