import gymnasium as gym
import numpy as np
import pytest
import torch

from baselines import evaluate, solve
from training import make_vec_env, train
from training.agents.algorithms.experience import Rollout
from training.agents.algorithms.policy_gradient import advantages
from training.agents.algorithms.q_learning import until_free
from training.agents.algorithms.soap import Soap
from training.agents.export import as_sb3_agent
from training.agents.loop import rollouts
from training.agents.recipes import ALGORITHMS, recipe_for
from twoq_env import Phases, QueueModel
from twoq_env.view import View

SWAPS = {"factors": [(2, 0, 1), (0, 2, 1)], "transitions": [(0.9, 0.1), (0.2, 0.8)]}
ALL_FIELDS = {"holding_costs": (3, 1, 1), "capacity": 20, "service_times": (2, 1, 1)}
VIEWS = {
    "everything": View(
        QueueModel((1, 2, 3), setup_times=(0, 1, 4), phases=Phases(**SWAPS), **ALL_FIELDS)
    ),
    "blind": View(QueueModel((1, 2, 3), setup_times=(1, 1, 1), phases=Phases(**SWAPS)), True),
    "hidden": View(QueueModel((1, 2, 3), phases=Phases(**SWAPS, hidden=True), **ALL_FIELDS)),
    "silent": View(QueueModel((1, 2), phases=Phases([(0, 1)], [(1,)]))),
    "always busy": View(QueueModel((1, 2), setup_times=(1000, 1000), service_times=(999, 999))),
    "huge": View(QueueModel((1e-3, 1e6), start=(10**9, 0))),
}


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize("name", VIEWS)
def test_the_ordinary_agent_equals_the_shared_network(name, algo):
    view = VIEWS[name]
    *_, (_, algorithm) = rollouts(view, recipe_for(view.model, algo, 1500), 0, None)
    venv = make_vec_env(view.model, 8, blind=view.blind)
    agent = as_sb3_agent(algo, algorithm.dense(), view, venv, 0)
    actions = np.random.default_rng(0).integers(view.model.n_queues, size=(20, 8))
    seen = torch.tensor(np.concatenate([venv.step(each)[0] for each in actions]))
    with torch.no_grad():
        ours = algorithm.scores(seen).T
        if algo == "dqn":
            theirs = agent.q_net(seen) / algorithm._unit
        else:
            theirs = agent.policy.get_distribution(seen).distribution.logits
    assert ours.isfinite().all()
    slack = 1e-3 * max(1, float(ours.abs().max()))
    np.testing.assert_allclose(theirs.diff(), ours.diff(), atol=slack)


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_an_agent_learns_to_stay_where_changing_is_slow(algo):
    # Each period brings one customer to each queue.
    model = QueueModel((1, 1), 0.9, holding_costs=(0.01, 1), setup_times=(3, 3))
    recording = np.ones((50, 2), int)
    agent = train(model, algo, steps=30_000, arrivals=recording, curve_points=0)
    at_the_dear_queue = np.array([(waiting, 1, 0, 1, 0) for waiting in range(1, 20)])
    assert agent.predict(at_the_dear_queue, deterministic=True)[0].tolist() == [1] * 19
    assert agent.predict(np.array([1, 4, 1, 0, 0]), deterministic=True)[0] == 1


def test_very_uneven_queues_are_both_served():
    model = QueueModel((300, 1))
    agent = train(model, steps=100_000, curve_points=0)
    assert evaluate(model, agent).cost < 1.02 * solve(model).cost


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_more_learning_keeps_an_agent_good(algo, tmp_path):
    model = QueueModel((1, 9))
    agent = train(model, algo, steps=100_000, curve_points=0)
    before = agent.policy.parameters_to_vector()
    agent.learn(4000).save(tmp_path / "agent")
    assert not np.array_equal(before, agent.policy.parameters_to_vector())
    loaded = type(agent).load(tmp_path / "agent", gym.make("TwoQueue-v0", model=model))
    loaded.learn(1200).learn(500, reset_num_timesteps=False)
    assert evaluate(model, loaded).cost < 1.01 * solve(model).cost


def test_values_are_written_out_in_raw_rewards():
    model = QueueModel((1, 5), 0.8, start=(2, 5))
    ppo, dqn = (train(model, algo, steps=60_000, curve_points=0) for algo in ("ppo", "dqn"))
    start = torch.tensor([[2.0, 5.0]])
    values = [ppo.policy.predict_values(start).item(), dqn.q_net(start).max().item()]
    assert values == pytest.approx([-solve(model).cost] * 2, rel=0.03)


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_one_rollout_learns_something(algo):
    agents = [train(QueueModel((1, 5), g), algo, steps=1, curve_points=0) for g in (0.5, 0.9)]
    seen = torch.tensor([[1.0, 5.0], [4.0, 5.0]])
    heads = [a.q_net(seen) if algo == "dqn" else a.policy.get_distribution(seen) for a in agents]
    first, second = (each if algo == "dqn" else each.distribution.logits for each in heads)
    assert (first.diff() - second.diff()).abs().max() > 1e-4


def test_an_order_is_judged_by_all_that_follows_until_the_next():
    free = np.array([True, False, False, True, True])[:, None]
    rewards, values = np.array([[1.0], [2], [4], [8]]), np.array([[3.0], [50], [60], [16], [2]])
    gains = advantages(rewards, values, np.where(free, 0, 1), 0.5)
    assert gains[[0, 3], 0].tolist() == [1 + 2 / 2 + 4 / 4 + 16 / 8 - 3, 8 + 2 / 2 - 16]

    seen = np.arange(5.0).reshape(5, 1, 1)
    sums, periods, following = until_free(Rollout(seen, free, 0 * rewards, rewards), 0.5)
    assert sums.ravel().tolist() == [3, 4, 4, 8]
    assert periods.ravel().tolist() == [1.75, 1.5, 1, 1]
    assert following.ravel().tolist() == [3, 3, 3, 4]


def test_soap_solves_an_ill_conditioned_regression():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    inputs = torch.tensor(turn * [1, 0.1, 0.01, 0.001] @ rng.normal(size=(4, 100)))
    truth, weight = torch.tensor(rng.normal(size=(3, 4))), torch.zeros(3, 4).double()
    optimiser = Soap(weight.requires_grad_())
    for step in range(400):
        ((weight - truth) @ inputs).square().sum().backward()
        optimiser.step(0.1 * (1 - step / 400))
    np.testing.assert_allclose(weight.detach(), truth, atol=0.01)
