import itertools

import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete

from baselines import evaluate, explain, simulate
from baselines.policies.batch_dependence import BatchDependenceError
from baselines.policies.checked import NeedsSimulationError
from baselines.scoring.scorer import scorer_for
from twoq_env import Phases, QueueModel
from twoq_env.view import View

MODEL = QueueModel((1, 3), 0.7)
HIDDEN = QueueModel((1, 2), 0.7, phases=Phases([[1, 1], [3, 1]], [[0.9, 0.1], [0.2, 0.8]], True))
SCORERS = {
    "evaluate": lambda policy: evaluate(MODEL, policy),
    "explain": lambda policy: explain(MODEL, policy),
    "simulate": lambda policy: simulate(MODEL, policy, 200),
    "blind": lambda policy: evaluate(MODEL, policy, blind=True),
    "blind simulation": lambda policy: simulate(MODEL, policy, 200, blind=True),
    "hidden phase": lambda policy: evaluate(HIDDEN, policy),
    "benchmark": lambda policy: scorer_for(View(MODEL)).score("mine", policy, quick=True),
}


def softmax(scores):
    return torch.as_tensor(scores).softmax(dim=1).numpy()


def batch_norm(x):
    return torch.nn.BatchNorm1d(2)(torch.as_tensor(x)).detach().numpy()


def sampling(scores):
    rng = np.random.default_rng(0)
    return lambda x: (scores(x) + rng.gumbel(size=x.shape)).argmax(axis=1)


DEPENDENT = {
    "BatchNorm": lambda x: batch_norm(x).argmax(axis=1),
    "probabilities": lambda x: softmax(batch_norm(x)),
    "maximum": lambda x: (x / (1 + x.max(axis=0))).argmax(axis=1),
    "minimum": lambda x: (x - x.min(axis=0)).argmax(axis=1),
    "slight": lambda x: softmax(x - 0.02 * x.mean(axis=0)),
    "overall scale": lambda x: softmax(x / (1 + x.max())),
    "neighbour": lambda x: np.roll(x, 1, axis=0).argmax(axis=1),
    "place": lambda x: np.arange(len(x)) % 2,
    "size": lambda x: (x * [len(x) ** 0.5, 1]).argmax(axis=1),
}


@pytest.mark.parametrize("scorer", SCORERS)
@pytest.mark.parametrize("name", DEPENDENT)
def test_an_answer_that_depends_on_the_batch_is_refused(name, scorer):
    with pytest.raises(BatchDependenceError, match=r"BatchNorm.*eval\(\)"):
        SCORERS[scorer](DEPENDENT[name])


@pytest.mark.parametrize("scorer", ["simulate", "blind simulation", "benchmark"])
@pytest.mark.parametrize("scores", [batch_norm, lambda x: 4 * x / (1 + x.max(axis=0))])
def test_sampling_does_not_hide_the_dependence(scores, scorer):
    with pytest.raises(BatchDependenceError):
        SCORERS[scorer](sampling(scores))


def test_batch_norm_that_seldom_tips_a_choice_is_refused():
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 32), torch.nn.BatchNorm1d(32), torch.nn.Tanh()
    network = torch.nn.Sequential(*layers, torch.nn.Linear(32, 2))

    def corrected_longest_queue(x):
        return (torch.as_tensor(x) + network(torch.as_tensor(x))).argmax(dim=1)

    with pytest.raises(BatchDependenceError):
        simulate(QueueModel((1, 3), 0.8), corrected_longest_queue, 500)


@pytest.mark.parametrize("scorer", SCORERS)
def test_rounding_at_a_tie_is_no_dependence(scorer):
    def rounding(x):
        return (x + np.array([0, 1e-7 * np.sin(len(x) + x.sum())])).argmax(axis=1)

    assert SCORERS[scorer](rounding).cost > 0


def test_a_policy_may_fail_on_batches_that_scoring_never_asks_about():
    table = {(x, y): int(y > x) for x in range(99) for y in range(99)}

    def fixed_size(x):
        return [table[tuple(row)] for row in x.reshape(200, 2)]

    assert simulate(MODEL, fixed_size, 200) == simulate(MODEL, lambda x: x.argmax(axis=1), 200)


class Hysteresis:
    """Stays until the other queue leads by three. It forgets when the batch's size changes."""

    def __init__(self):
        self.last = np.zeros(0)

    def __call__(self, x):
        if len(self.last) != len(x):
            self.last = np.zeros(len(x), int)
        self.last = np.where(abs(x[:, 0] - x[:, 1]) >= 3, x.argmax(axis=1), self.last)
        return self.last


class DrawnOnce:
    """Draws a weight for each episode when it first sees a batch of that size."""

    def __init__(self):
        self.rng, self.weights = np.random.default_rng(0), []

    def __call__(self, x):
        if len(self.weights) != len(x):
            self.weights = self.rng.uniform(0.2, 5, x.shape)
        return (x * self.weights).argmax(axis=1)


def clock():
    periods = itertools.count()
    return lambda x: np.full(len(x), next(periods) % 3 > 0)


def shared_coin():
    rng = np.random.default_rng(0)
    return lambda x: np.full(len(x), rng.integers(2))


def rarely_random():
    rng = np.random.default_rng(0)
    return lambda x: x.argmax(axis=1) ^ (rng.random(len(x)) < 2e-4)


def running_mean():
    mean = np.zeros((200, 2))

    def policy(x):
        mean[:] += 0.05 * (x - mean)
        return (x**2 / (0.1 + mean)).argmax(axis=1)

    return policy


@pytest.mark.parametrize(
    "make",
    [Hysteresis, DrawnOnce, clock, shared_coin, rarely_random, running_mean, lambda: sampling(abs)],
)
def test_a_memory_or_own_randomness_is_simulated_undisturbed(make):
    policy, twin, answers = make(), make(), []

    def recorded(x):
        answers.append(np.array(policy(x)))
        return answers[-1]

    estimate = simulate(MODEL, recorded, 200)
    # A policy with a memory in `predict`'s state plays the same answers back, period by period.

    class Playback:
        def predict(self, x, state=0, **_):
            return answers[state], state + 1

    assert simulate(MODEL, Playback(), 200) == estimate == simulate(MODEL, twin, 200)


def test_a_hidden_memory_has_no_exact_score():
    with pytest.raises(NeedsSimulationError):
        evaluate(MODEL, Hysteresis())


def test_a_network_is_left_in_the_mode_that_it_had():
    layer = torch.nn.BatchNorm1d(2)
    with pytest.raises(BatchDependenceError):
        evaluate(MODEL, lambda x: layer(torch.as_tensor(x)).argmax(dim=1))
    assert layer.training
    layer.eval()
    assert evaluate(MODEL, lambda x: layer(torch.as_tensor(x)).argmax(dim=1)).cost > 0


@pytest.mark.parametrize("with_spaces", [False, True])
def test_a_predict_that_takes_only_observations_is_scored(with_spaces):
    class Offline:
        def predict(self, x):
            return x.argmax(axis=1)

    agent = Offline()
    if with_spaces:
        agent.observation_space, agent.action_space = View(MODEL).space, Discrete(2)
    assert evaluate(MODEL, agent) == evaluate(MODEL, agent.predict)
    assert simulate(MODEL, agent, 50) == simulate(MODEL, agent.predict, 50)
