from itertools import product

import numpy as np
import pytest

from baselines import Timetable, best_timetable, cyclic_cost, evaluate, optimal_k
from baselines.policies.timetable import round_robin, same_cycle
from baselines.timetables.age_problem import best_on_ages
from baselines.timetables.cost import long_run_cost
from baselines.timetables.cyclic import cyclic_timetable
from twoq_env import QueueModel


@pytest.mark.parametrize("gamma", [0.05, 0.6, 0.8, 0.99, 0.99999])
@pytest.mark.parametrize("r", [1, 1.5, 4.2, 9, 30])
def test_k_star_minimises_the_cost(gamma, r):
    costs = [cyclic_cost(QueueModel((1, r), gamma), k) for k in range(1, 40)]
    assert costs[optimal_k(r, gamma) - 1] == pytest.approx(min(costs), rel=1e-12)


def test_theorem_4s_limits():
    assert [optimal_k(r, 0) for r in (1, 2.9, 9, 1e9)] == [1, 2, 9, 10**9]
    assert [optimal_k(r, 1) for r in (1, 2.9, 3, 9, 10)] == [1, 1, 2, 3, 4]
    assert optimal_k(1e12, 1) == pytest.approx(2e12**0.5, abs=1.5)
    assert optimal_k(0.3 / 0.1, 0) == 3


@pytest.mark.parametrize(("r", "gamma"), [(0.5, 0.9), (np.nan, 0.9), (9, 1.1), (9, np.nan)])
def test_optimal_k_refuses_bad_input(r, gamma):
    with pytest.raises(ValueError, match="from"):
        optimal_k(r, gamma)


def test_slow_means_the_smaller_cost_rate():
    model = QueueModel((1, 9), holding_costs=(81, 1))
    assert best_timetable(model) == Timetable([0, 0, 0, 1])
    assert cyclic_cost(model, 3) == pytest.approx(9 * 877.147010)  # Table 1's last row


@pytest.mark.parametrize("model", [QueueModel(capacity=12), QueueModel((1, 2, 3))])
def test_closed_forms_are_refused_where_they_do_not_hold(model):
    with pytest.raises(ValueError, match="two queues without a capacity"):
        cyclic_cost(model, 3)


@pytest.mark.parametrize("seed", range(10))
def test_brute_force_never_beats_a_best_on_ages(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    start = rng.integers(15, size=n) if seed % 2 else None
    gamma = rng.choice([0.6, 0.9, 0.99])
    model = QueueModel(rng.uniform(0.3, 4, n), gamma, rng.uniform(0.5, 2, n), start=start)
    best = best_timetable(model)
    cheapest = min(
        evaluate(model, Timetable(services[lead:], services[:lead])).cost
        for length in range(1, {2: 9, 3: 7, 4: 6}[n])
        for services in product(range(n), repeat=length)
        for lead in range(min(3, length))
    )
    assert best.proven
    assert evaluate(model, best).cost <= cheapest * (1 + 1e-11)


@pytest.mark.parametrize(("r", "gamma"), [(9, 0.99), (5, 0.6), (40, 0.9), (1.3, 0.8)])
def test_the_problem_on_ages_rediscovers_theorem_1(r, gamma):
    found = best_on_ages(QueueModel((1, r), gamma))
    assert same_cycle(found, Timetable([0] + [1] * optimal_k(r, gamma)))


@pytest.mark.parametrize("start", [None, (0, 50), (2, 9), (3, 4), (10, 9)])
def test_a_cycle_is_shown_at_its_cheapest_rotation(start):
    model = QueueModel((1, 9), 0.9, start=start)
    costs = [evaluate(model, Timetable(np.roll([0] + [1] * 9, turn))).cost for turn in range(10)]
    assert evaluate(model, cyclic_timetable(model, 9)).cost == min(costs)


def test_many_queues_get_an_unbest_on_ages_near_the_lower_bound():
    model = QueueModel((0.25, 0.5, 0.75, 1, 2, 3, 4, 8))
    best = best_timetable(model)
    assert not best.proven
    assert best.lower_bound <= long_run_cost(model, best) < 1.03 * best.lower_bound


def test_with_a_capacity_the_timetable_keeps_up_with_the_load():
    model = QueueModel(capacity=12)
    best = best_timetable(model)
    assert 12 * np.mean(best.cycle) > 9
    assert evaluate(model, best).cost < 0.1 * evaluate(model, round_robin(model)).cost


def test_long_run_cost():
    assert long_run_cost(QueueModel(), Timetable([0, 1, 1, 1])) == 5 + (9 + 1 + 2 + 3) / 4


def test_predict_keeps_each_episodes_place():
    timetable, state, served = Timetable([0, 1], lead_in=[2]), None, []
    for period in range(5):
        actions, state = timetable.predict(np.zeros((2, 3)), state, np.array([False, period == 2]))
        served.append(actions.tolist())
    assert served == [[2, 2], [0, 0], [1, 2], [0, 0], [1, 1]]
    assert timetable.describe(["a", "b", "c"]) == "first c; then repeat a, b"


@pytest.mark.parametrize("cycle", [[], [-1], [0.5], "01"])
def test_a_bad_cycle_is_refused(cycle):
    with pytest.raises(ValueError, match="queue"):
        Timetable(cycle)
