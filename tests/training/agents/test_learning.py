"""The parts that we plug into Stable-Baselines3, and the agent that they produce."""

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.logger import Logger

from baselines import evaluate, solve
from training import make_vec_env, train
from training.agents.algorithms import ALGORITHMS
from training.agents.export import as_ordinary_agent
from training.agents.isolation import isolated
from training.agents.learning import learn
from training.agents.policies import SharedActorCriticPolicy
from training.agents.recipes import recipe_for
from training.agents.rollout_buffer import BusyAwareRolloutBuffer
from training.agents.wrappers import ArrivalControlVariate, StaggeredEpisodes
from twoq_env import Phases, QueueModel
from twoq_env.view import View

pytestmark = pytest.mark.usefixtures("short_probe")

SWAPS = {"factors": [(2, 0, 1), (0, 2, 1)], "transitions": [(0.9, 0.1), (0.2, 0.8)]}
ALL_FIELDS = {"holding_costs": (3, 1, 1), "capacity": 20, "service_times": (2, 1, 1)}
VIEWS = {
    "everything": View(
        QueueModel((1, 2, 3), setup_times=(0, 1, 4), phases=Phases(**SWAPS), **ALL_FIELDS)
    ),
    "blind": View(QueueModel((1, 2, 3), setup_times=(1, 1, 1), phases=Phases(**SWAPS)), True),
    "hidden": View(QueueModel((1, 2, 3), phases=Phases(**SWAPS, hidden=True), **ALL_FIELDS)),
    "silent": View(QueueModel((1, 2), phases=Phases([(0, 1)], [(1,)]))),
    "huge": View(QueueModel((1e-3, 1e6), start=(10**9, 0))),
}


def trained_on(view, algo, steps, arrivals=None):
    with isolated(0):
        return learn(view, recipe_for(view.model, algo, steps), 0, arrivals, Logger(None, []), [])


def preferences(algorithm, observations):
    """How much each action is preferred to the one before it."""
    with torch.no_grad():
        if hasattr(algorithm, "q_net"):
            return algorithm.q_net(observations).diff()
        if isinstance(algorithm, RecurrentPPO):  # the observations are one episode
            layers, _, units = algorithm.policy.lstm_hidden_state_shape
            memory = (torch.zeros(layers, 1, units),) * 2
            starts = torch.zeros(len(observations))
            distribution, _ = algorithm.policy.get_distribution(observations, memory, starts)
        else:
            distribution = algorithm.policy.get_distribution(observations)
        return distribution.distribution.logits.diff()


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_the_librarys_own_loop_and_update_do_the_learning(algo, monkeypatch):
    library = RecurrentPPO if algo == "ppo_lstm" else getattr(stable_baselines3, algo.upper())
    update = library.train
    updated = []

    def recorded(self, *args, **kwargs):
        updated.append((type(self), self.num_timesteps))
        update(self, *args, **kwargs)

    monkeypatch.setattr(library, "train", recorded)
    agent = train(QueueModel((1, 3)), algo, steps=200, curve_points=0)
    assert library.__module__.startswith(("stable_baselines3.", "sb3_contrib."))
    assert updated[-1] == (library, agent.num_timesteps)


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize("name", VIEWS)
def test_the_ordinary_agent_equals_the_shared_network(name, algo):
    view = VIEWS[name]
    trained = trained_on(view, algo, steps=100)
    venv = make_vec_env(view.model, 8, seed=0, blind=view.blind)
    agent = as_ordinary_agent(trained, view, venv)
    actions = np.random.default_rng(0).integers(view.model.n_queues, size=(20, 8))
    seen = np.concatenate([venv.reset(), *(venv.step(each)[0] for each in actions)])
    where_free = torch.tensor(seen[view.read(seen).busy == 0])

    shared = preferences(trained.algorithm, where_free)
    ordinary = preferences(agent, where_free)
    if algo == "dqn":
        ordinary /= trained.rewards.unit
    assert shared.isfinite().all()
    assert shared.abs().max() > 0
    np.testing.assert_allclose(ordinary, shared, atol=1e-3 * max(1, float(shared.abs().max())))


@pytest.mark.slow
@pytest.mark.parametrize("algo", ALGORITHMS)
def test_an_agent_learns_to_stay_where_changing_is_slow(algo):
    # Each period brings one customer to each queue.
    model = QueueModel((1, 1), 0.9, holding_costs=(0.01, 1), setup_times=(3, 3))
    recording = np.ones((50, 2), int)
    agent = train(model, algo, steps=20_000, arrivals=recording, curve_points=0)
    at_the_dear_queue = np.array([(waiting, 1, 0, 1, 0) for waiting in range(1, 20)])
    assert agent.predict(at_the_dear_queue, deterministic=True)[0].tolist() == [1] * 19
    assert agent.predict(np.array([1, 4, 1, 0, 0]), deterministic=True)[0] == 1


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_the_longest_set_up_and_service_overflow_nothing(algo):
    model = QueueModel((1, 2), setup_times=10_000, service_times=1000)
    assert recipe_for(model, algo).rollout == 128
    agent = train(model, algo, steps=1, curve_points=0)
    assert np.isfinite(agent.policy.parameters_to_vector()).all()


@pytest.mark.slow
def test_very_uneven_queues_are_both_served():
    model = QueueModel((300, 1))
    agent = train(model, steps=100_000, curve_points=0)
    assert evaluate(model, agent).cost < 1.02 * solve(model).cost


@pytest.mark.slow
def test_dqns_values_stay_near_zero_though_it_explores():
    view = View(QueueModel((1, 9), gamma=0.999))
    policy = trained_on(view, "dqn", steps=8000).algorithm.policy
    # Without the anchor they climb past 10.
    assert abs(policy.state_values(torch.tensor([[2.0, 9.0]])).item()) < 3


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_even_one_rollout_is_learned_from(algo):
    # The same seed gives the same first weights, so only learning can tell these two apart.
    agents = [train(QueueModel((1, 5), g), algo, steps=1, curve_points=0) for g in (0.5, 0.9)]
    seen = torch.tensor([[1.0, 5.0], [4.0, 5.0]])
    first, second = (preferences(agent, seen) for agent in agents)
    assert (first - second).abs().max() > 1e-4


def filled(buffer_class, busy, gae_lambda, **options):
    """A buffer of one environment, whose episode is cut after the fourth of five periods."""
    space = gym.spaces.Box(0, 9, (1,))
    buffer = buffer_class(5, space, gym.spaces.Discrete(2), "cpu", gae_lambda, 0.5, **options)
    buffer.observations[:, 0, 0] = busy
    buffer.rewards[:, 0] = [1, 2, 4, 8, 5]
    buffer.values[:, 0] = [3, 50, 60, 16, 2]
    buffer.episode_starts[4] = 1
    buffer.compute_returns_and_advantage(torch.tensor([6.0]), np.array([False]))
    return buffer


def test_a_choice_is_judged_by_all_that_follows_until_the_next():
    buffer = filled(BusyAwareRolloutBuffer, [0, 2, 1, 0, 0], gae_lambda=0, busy_column=0)
    assert buffer.returns[[0, 3, 4], 0].tolist() == [1 + 2 / 2 + 4 / 4 + 16 / 8, 8, 5 + 6 / 2]
    assert buffer.advantages[1:3, 0].tolist() == [0, 0]


def test_without_busy_periods_the_returns_are_the_librarys():
    ours = filled(BusyAwareRolloutBuffer, 0, gae_lambda=0.7, busy_column=0)
    np.testing.assert_allclose(ours.returns, filled(RolloutBuffer, 0, gae_lambda=0.7).returns)


def test_the_barrier_is_added_to_the_librarys_entropy():
    view = View(QueueModel((1, 2, 3)))
    actions = gym.spaces.Discrete(3)
    policy = SharedActorCriticPolicy(
        view.space, actions, lambda _: 0, view=view, recipe=recipe_for(view.model, "ppo")
    )
    seen = torch.tensor([[90.0, 0, 3], [1, 70, 0]])
    chosen = torch.tensor([2, 0])
    _, log_probs, bonus = policy.evaluate_actions(seen, chosen)
    law = policy.get_distribution(seen).distribution
    torch.testing.assert_close(log_probs, law.log_prob(chosen))
    torch.testing.assert_close(bonus, law.entropy() + 0.25 * law.logits.mean(dim=1))


def test_huge_errors_of_the_critic_do_not_freeze_a2cs_actor():
    policy = trained_on(View(QueueModel((1, 5))), "a2c", steps=1).algorithm.policy
    values, log_probs, _ = policy.evaluate_actions(torch.tensor([[0.0, 400]]), torch.tensor([1]))
    policy.optimizer.zero_grad()
    (1e6 * values.sum() + log_probs.sum()).backward()
    policy.optimizer.step()
    for network in (policy.networks.actor, policy.networks.critic):
        length = torch.nn.utils.get_total_norm([each.grad for each in network.parameters()])
        assert length.item() == pytest.approx(1)


@pytest.mark.parametrize("name", ["everything", "silent"])
def test_the_luck_term_has_mean_zero_whatever_the_action(name):
    view = VIEWS[name]
    n_envs = 2000
    plain, corrected = (make_vec_env(view.model, n_envs, 0, max_episode_steps=3) for _ in range(2))
    corrected = ArrivalControlVariate(corrected, view)
    corrected.discounted_value = lambda seen: -(seen**2).sum(dim=1)
    plain.reset()
    corrected.reset()
    spreads = []
    for action in (0, 1, 1, 0, 1, 0):
        actions = np.full(n_envs, action)
        luck = plain.step(actions)[1] - corrected.step(actions)[1]
        assert abs(luck.mean()) <= 4 * luck.std() / n_envs**0.5
        spreads.append(luck.std())
    assert min(spreads) > 1


def test_with_a_linear_critic_no_luck_is_left():
    model = QueueModel((2, 7))
    slopes = np.array([-3, -5], np.float32)
    venv = ArrivalControlVariate(make_vec_env(model, 50, seed=0), View(model))
    venv.discounted_value = lambda seen: seen @ torch.tensor(slopes)
    before = venv.reset()
    after, rewards, _, _ = venv.step(np.zeros(50, int))
    left = before * [0, 1]
    expected_reward = -left.sum(axis=1) - (2 + 7) / 2
    expected_next = left + np.array(model.rates)
    np.testing.assert_allclose(rewards + after @ slopes, expected_reward + expected_next @ slopes)


@pytest.mark.parametrize(
    ("view", "arrivals", "used"),
    [
        (VIEWS["everything"], None, True),
        (VIEWS["hidden"], None, False),
        (VIEWS["blind"], None, False),
        (View(QueueModel((1, 2))), np.ones((9, 2), int), False),
    ],
)
def test_the_luck_term_needs_the_true_rates_and_the_lengths(view, arrivals, used):
    trained = trained_on(view, "a2c", steps=1, arrivals=arrivals)
    assert isinstance(trained.rewards.venv, ArrivalControlVariate) == used


def test_staggered_episodes_last_as_long_as_they_are_told_and_end_in_turn():
    venv = StaggeredEpisodes(make_vec_env(QueueModel((1, 2)), 8, max_episode_steps=-1), 16, 4)
    venv.reset()
    steps = [venv.step(np.zeros(8, int)) for _ in range(48)]
    assert {int(dones.sum()) for _, _, dones, _ in steps} == {0, 2}
    later = [info for *_, infos in steps[16:] for info in infos if "episode" in info]
    assert [(info["episode"]["l"], info["TimeLimit.truncated"]) for info in later] == [
        (16, True)
    ] * 16
