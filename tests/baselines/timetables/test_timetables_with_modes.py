from dataclasses import replace
from itertools import product

import gymnasium as gym
import numpy as np
import pytest

from baselines import Timetable, best_timetable, evaluate, simulate
from twoq_env import Phases, QueueModel


def agrees_with_simulation(model, policy, blind=False):
    result = evaluate(model, policy, blind)
    estimate = simulate(model, policy, 20_000, blind=blind)
    assert result.error_bound <= 1e-6 * result.cost
    return abs(result.cost - estimate.cost) < 2 * (estimate.interval[1] - estimate.cost)


def test_a_timetables_cost(mixed_model):
    timetable = Timetable([1, 1, 0], lead_in=[0, 1])
    assert agrees_with_simulation(mixed_model, timetable)
    # Two unrelated methods: waits in closed form, and each queue's distribution.
    free, huge = (evaluate(replace(mixed_model, capacity=c), timetable) for c in (None, 10**6))
    assert abs(free.cost - huge.cost) <= huge.error_bound <= 1e-6 * free.cost


def test_a_blind_policys_cost(mixed_model, wavering):
    model = replace(mixed_model, gamma=0.4)
    assert agrees_with_simulation(model, wavering, blind=True)
    assert agrees_with_simulation(model, lambda seen: wavering(seen).argmax(axis=1), blind=True)


def test_a_coin_costs_the_same_blind_or_not(mixed_model):
    def coin(seen):
        return np.tile([0.3, 0.7], (len(seen), 1))

    model = replace(mixed_model, gamma=0.5)
    assert evaluate(model, coin, True).cost == pytest.approx(evaluate(model, coin).cost, rel=2e-6)


@pytest.mark.parametrize("seed", range(8))
def test_brute_force_never_beats_a_proven_timetable(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 2
    cycle = Phases(rng.uniform(0, 2, (3, n)), np.roll(np.eye(3), 1, axis=1))
    model = QueueModel(
        rng.uniform(0.3, 3, n),
        0.9,
        start=rng.integers(9, size=n) if seed % 3 == 0 else None,
        setup_times=rng.integers(3, size=n),
        service_times=rng.integers(1, 3, size=n),
        phases=cycle if seed >= 4 else None,
    )
    best = best_timetable(model)
    cheapest = min(
        evaluate(model, Timetable(services[lead:], services[:lead])).cost
        for length in range(1, {2: 8, 3: 6}[n])
        for services in product(range(n), repeat=length)
        for lead in range(min(3, length))
    )
    assert best.proven
    assert evaluate(model, best).cost <= cheapest * (1 + 1e-11)


def test_the_best_timetable_follows_the_clock():
    day = Phases([(1, 0)] * 6 + [(0, 1)] * 6, np.roll(np.eye(12), 1, axis=1))
    for capacity in (None, 30):
        best = best_timetable(QueueModel((3, 3), capacity=capacity, phases=day))
        assert best == Timetable([0] * 6 + [1] * 6)
        assert best.proven == (capacity is None)


def test_predict_waits_while_the_server_is_busy():
    env = gym.make("TwoQueue-v0", setup_times=(1, 2), service_times=(2, 1))
    (seen, _), state, ordered = env.reset(seed=0), None, []
    for _ in range(16):
        action, state = Timetable([1, 1, 0]).predict(seen, state)
        assert env.unwrapped.action_masks()[action]
        if seen[4] == 0:
            ordered.append(int(action))
        seen = env.step(action)[0]
    assert ordered == [1, 1, 0, 1, 1, 0, 1]


def test_predict_copes_with_queues_that_it_never_serves():
    env, timetable = (
        gym.make("TwoQueue-v0", rates=(1, 2, 1), setup_times=(1, 1, 3)),
        Timetable([0, 1, 1]),
    )
    (seen, _), state, ordered = env.reset(seed=0), None, []
    for _ in range(12):
        action, state = timetable.predict(seen, state)
        ordered += [int(action)] * int(seen[6] == 0)
        seen = env.step(action)[0]
    assert ordered == [0, 1, 1, 0, 1, 1, 0, 1]
    state, ordered = None, []
    for _ in range(4):  # five plain queues, whose last three look like a busy server
        action, state = Timetable([0, 1]).predict([[3, 3, 1, 0, 2]], state)
        ordered += action.tolist()
    assert ordered == [0, 1, 0, 1]
