"""Policies that remember, and things that do not belong together."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from baselines import CAW, Belief, Timetable, evaluate, simulate, solve, solve_pomdp
from baselines.policies.checked import NeedsSimulationError
from baselines.scoring.scorer import scorer_for
from twoq_env import InputError, Phases, QueueModel
from twoq_env.view import View

MODEL = QueueModel((1, 3), 0.5)
TWO_BATCHES = 5000


class Clock:
    """The timetable that serves queue 0 in every nth period, from a clock of its own."""

    def __init__(self, n):
        self.n = n

    def predict(self, observation, state, episode_start, deterministic):
        if episode_start.all():
            self.periods = np.zeros(len(observation), int)
        self.periods += 1
        return (self.periods % self.n != 0).astype(int), None


class DeafClock:
    periods = 0

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.periods += 1
        return np.full(len(observation), self.periods % 2), None


def clock(n=3):
    periods = itertools.count(1)
    return lambda x: np.full(len(x), next(periods) % n > 0)


def trend():
    last = []

    def policy(x):
        before = last.pop() if last else x
        last.append(x.copy())
        return (x - 0.1 * before).argmax(axis=1)

    return policy


def totals():
    sums = {}

    def policy(x):
        sums[len(x)] = sums.get(len(x), 0) + x
        return (x / (1 + sums[len(x)])).argmax(axis=1)

    return policy


FUNCTIONS = [clock, lambda: clock(2), lambda: clock(16), trend, totals, DeafClock]


@pytest.mark.parametrize("n", [3, 20])
def test_a_policy_is_told_when_its_episodes_begin(n):
    truth = simulate(MODEL, Timetable([1] * (n - 1) + [0]), TWO_BATCHES)
    assert simulate(MODEL, Clock(n), TWO_BATCHES).cost == truth.cost
    with pytest.raises(NeedsSimulationError):
        evaluate(MODEL, Clock(n))
    low, high = scorer_for(View(MODEL)).score("clock", Clock(n)).interval
    assert low < evaluate(MODEL, Timetable([1] * (n - 1) + [0])).cost < high


def test_a_predict_is_given_only_the_keywords_that_it_takes():
    class Stationary:
        def predict(self, state, deterministic=False):
            return state.argmax(axis=1), None

    class Counting:
        def predict(self, x, state=0):
            return np.full(len(x), state % 2), state + 1

    assert evaluate(MODEL, Stationary()) == evaluate(MODEL, lambda x: x.argmax(axis=1))
    assert simulate(MODEL, Counting(), 50).cost == simulate(MODEL, Timetable([0, 1]), 50).cost


@pytest.mark.parametrize("make", FUNCTIONS)
def test_a_memory_that_cannot_be_reset_is_refused_once_it_would_be_stale(make):
    with pytest.raises(InputError, match="predict"):
        simulate(MODEL, make(), TWO_BATCHES)
    with pytest.raises(InputError, match="predict"):
        scorer_for(View(MODEL)).score("mine", make())
    policy = make()
    simulate(MODEL, policy, 500)
    with pytest.raises(InputError, match="predict"):
        simulate(MODEL, policy, 500, seed=1)


def test_a_first_estimate_says_that_it_assumes_a_fresh_memory(caplog):
    simulate(MODEL, Clock(3), 500)
    assert not caplog.records
    simulate(MODEL, clock(), 500)
    assert "never used before" in caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_chance_is_not_taken_for_a_memory(seed):
    rng = np.random.default_rng(seed)

    def sampling(x):
        return (x + rng.gumbel(size=x.shape)).argmax(axis=1)

    def chances(x):
        return np.exp(x) / np.exp(x).sum(axis=1, keepdims=True)

    estimate = simulate(MODEL, sampling, TWO_BATCHES)
    assert estimate.cost == pytest.approx(evaluate(MODEL, chances).cost, rel=0.02)


def test_a_function_that_fails_on_some_states_keeps_its_own_error():
    table = np.zeros((4, 4), int)
    with pytest.raises(IndexError):
        evaluate(MODEL, lambda x: table[tuple(x.T.astype(int))])


def test_a_policy_for_lengths_that_is_shown_ages_gets_a_warning(caplog):
    evaluate(MODEL, Timetable([0, 1]), blind=True)
    evaluate(MODEL, CAW(MODEL))
    assert not caplog.records
    evaluate(MODEL, solve(MODEL).policy, blind=True)
    simulate(MODEL, CAW(MODEL), 10, blind=True)
    assert [(each.name, "ages" in each.message) for each in caplog.records] == [
        ("baselines", True)
    ] * 2


def test_belief_with_another_models_floor_gets_a_warning(caplog):
    phases = Phases([[1, 1], [3, 1]], [[0.9, 0.1], [0.1, 0.9]], hidden=True)
    model = QueueModel((1, 2), 0.5, phases=phases)
    Belief(model, solve(model))
    assert not caplog.records
    Belief(model, solve(QueueModel((2, 1), 0.5, phases=phases)))
    assert "another model" in caplog.text
    with pytest.raises(InputError, match="3 queues"):
        Belief(model, solve(QueueModel((1, 1, 1), 0.5)))
    with pytest.raises(InputError, match=r"must be solve\(model\)"):
        Belief(model, solve_pomdp(model))


DAY = Phases(np.ones((7, 2)), np.roll(np.eye(7), 1, axis=1))
SHIFTS = Phases(np.ones((3, 3)), np.roll(np.eye(3), 1, axis=1))


@pytest.mark.parametrize("cycle", [[0, 1], [1, 0], [0, 0, 1], [1, 1, 0]])
@pytest.mark.parametrize(
    "fields",
    [
        {"rates": (1, 1, 0.01, 0.01, 3), "start": (0, 0, 1, 0, 0)},
        {"rates": (1, 1, 0.01, 0.01, 0.3), "start": (0, 0, 1, 0, 0), "setup_times": 2},
        {"rates": (1, 1), "service_times": (4, 2), "setup_times": (1, 3)},
        {"rates": (1, 1), "service_times": (2, 1), "phases": DAY},
        {"rates": (1, 1), "phases": DAY},
        {"rates": (0.01, 0.3, 0.01), "start": (0, 0, 1), "phases": SHIFTS},
    ],
)
def test_a_timetable_finds_the_server_if_and_only_if_there_is_one(fields, cycle):
    env = gym.make("MultiQueue-v0", **fields).unwrapped
    observation, _ = env.reset(seed=0)
    state = None
    orders = []
    for _ in range(40):
        action, state = Timetable(cycle).predict(observation, state)
        if env.action_masks().all():
            orders.append(int(action))
        observation, *_ = env.step(action)
    assert orders == (cycle * 40)[: len(orders)]
