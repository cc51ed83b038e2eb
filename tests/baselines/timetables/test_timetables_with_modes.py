from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from baselines import Timetable, evaluate, simulate

pytestmark = pytest.mark.usefixtures("short_probe")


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
