"""`Dynamics.period` follows the model, and each copy that is kept for speed follows it."""

from dataclasses import replace

import numpy as np
import pytest

from baselines.dispatch.loop import ALWAYS, Simulator
from baselines.mdp.layout import Layout
from twoq_env import Phases, QueueEnv, QueueModel, QueueVectorEnv
from twoq_env.dynamics import NOBODY, State
from twoq_env.logs import ArrivalLog
from twoq_env.view import View

PERIODS = 60
SEEDS = range(16)


def random_model(seed):
    """Each bit of the seed turns on a feature."""
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    features = {
        "capacity": rng.integers(2, 6),
        "setup_times": rng.integers(0, 4, n),
        "service_times": rng.integers(1, 4, n),
        "phases": Phases(rng.uniform(0, 2, (3, n)), rng.dirichlet(np.ones(3), 3)),
    }
    chosen = {name: features[name] for bit, name in enumerate(features) if seed >> bit & 1}
    return QueueModel(rng.uniform(0.2, 2, n), 0.9, rng.uniform(0.5, 3, n), **chosen)


def test_a_period_by_hand():
    model = QueueModel((1, 3), holding_costs=(2, 1), capacity=4, setup_times=(0, 2))
    state = State(np.array([1, 5]))
    seen = []
    for action in (1, 0, 0, 0):
        state, cost = model.dynamics.period(state, action, arrivals=np.array([1, 0]))
        seen.append((*state.counts.tolist(), state.position, state.busy, cost - 2.5))
    assert seen == [(2, 5, 1, 2, 7), (3, 5, 1, 1, 9), (4, 1, 1, 0, 7), (1, 1, 0, 0, 1)]


def test_a_period_changes_none_of_its_arguments():
    arrays = [np.array([[1.0, 5.0]]), np.array([0]), np.array([0]), np.array([0])]
    for array in arrays:
        array.flags.writeable = False
    dynamics = QueueModel(capacity=2, service_times=2).dynamics
    after, _ = dynamics.period(State(*arrays), np.array([1]), arrays[0])
    assert after.counts.tolist() == [[2, 8]]


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_environments(seed, vector):
    model = random_model(seed)
    view = View(model)
    sighted, blind = (
        QueueVectorEnv(model, 3, blind=each) if vector else QueueEnv(model, blind=each)
        for each in (False, True)
    )
    state = view.read(sighted.reset(seed=seed)[0])
    ages = view.read(blind.reset(seed=seed)[0]).counts
    rng = np.random.default_rng(seed)
    for action in rng.integers(model.n_queues, size=(PERIODS, 3) if vector else PERIODS):
        observation, reward, *_ = sighted.step(action)
        seen = view.read(observation)
        after, served = model.dynamics.serve(state, action)
        arrivals = seen.counts - after.counts
        state, cost = model.dynamics.period(state, action, arrivals, seen.phase)
        ages = model.dynamics.next_ages(ages, served)
        assert (arrivals >= 0).all()
        np.testing.assert_allclose(-reward, cost)
        np.testing.assert_array_equal(observation, view.observe(state))
        blind_observation, *_ = blind.step(action)
        np.testing.assert_array_equal(blind_observation, view.observe(state._replace(counts=ages)))


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_recorded_arrivals_in_the_environments_and_the_replay_loop(seed):
    model = random_model(seed)
    view = View(model)
    arrivals = np.random.default_rng(seed).poisson(model.rates, (PERIODS, model.n_queues))

    def rule(lengths):
        return int(np.dot(lengths, np.arange(1, model.n_queues + 1))) % model.n_queues

    single = QueueEnv(model, arrivals=arrivals)
    vector = QueueVectorEnv(model, arrivals=arrivals)
    single.reset()
    vector.reset()
    state = State(arrivals[0])
    served = []
    for row in arrivals[1:]:
        action = rule(state.counts)
        after, queue = model.dynamics.serve(state, action)
        served.append(queue if after.counts.sum() < state.counts.sum() else NOBODY)
        state, _ = model.dynamics.period(state, action, row)
        np.testing.assert_array_equal(single.step(action)[0], view.observe(state))
        np.testing.assert_array_equal(vector.step([action])[0][0], view.observe(state))
    times = tuple(np.arange(PERIODS).repeat(column) for column in arrivals.T)
    log = ArrivalLog(tuple("abcd"[: model.n_queues]), times, period_ns=1, periods=PERIODS)
    simulator = Simulator(model, log, empty_services=True)
    schedule = simulator.run(lambda lengths, server, now: ([rule(lengths)], ALWAYS))
    assert schedule.served[:-1].tolist() == served


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_the_solvers_layout(seed):
    model = replace(random_model(seed), holding_costs=None)
    layout = Layout(model, [9] * model.n_queues)
    lengths = np.random.default_rng(seed).integers(10, size=model.n_queues)
    for position, action in np.ndindex(model.n_queues, model.n_queues):
        number, _ = layout.after_action(lengths, position, 0, action)
        (table,) = [
            each for each in layout.tables if each.states.start <= number < each.states.stop
        ]
        after, served = model.dynamics.serve(State(lengths, position), action)
        held = [layout.lengths_of(queue)[number] for queue in range(model.n_queues)]
        # A table may lack a queue that is about to be emptied.
        assert held == [0 if queue == table.lacks else x for queue, x in enumerate(after.counts)]
        assert table.setting_up == (served == NOBODY)
        still_to_come = model.dynamics.services[action] if table.setting_up else 0
        assert table.periods + still_to_come == 1 + after.busy
