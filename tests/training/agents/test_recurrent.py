"""`ppo_lstm`: sb3-contrib's RecurrentPPO, with a memory that all queues share."""

import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.logger import Logger

from baselines import LongestQueue, simulate, solve_pomdp
from training import Setting, Suite, benchmark, make_vec_env, train
from training.agents.export import as_ordinary_agent
from training.agents.isolation import isolated
from training.agents.learning import learn
from training.agents.recipes import recipe_for
from twoq_env import Phases, QueueModel
from twoq_env.view import View

SWAPS = Phases([(1.8, 0.2), (0.2, 1.8)], [(0.98, 0.02), (0.02, 0.98)], True, (0.5, 0.5))
MODEL = QueueModel((1, 1), 0.7, phases=SWAPS)
SHOWN = Phases([(2, 0, 1), (0, 2, 1)], [(0.9, 0.1), (0.2, 0.8)])
VIEWS = {
    "hidden": View(MODEL),
    "everything": View(QueueModel((1, 2, 30), capacity=50, setup_times=(0, 1, 4), phases=SHOWN)),
    "blind": View(QueueModel((1, 2), setup_times=1), blind=True),
}


@pytest.mark.parametrize("name", VIEWS)
def test_the_ordinary_agent_equals_the_shared_network_along_an_episode(name):
    view = VIEWS[name]
    with isolated(0):
        trained = learn(
            view, recipe_for(view.model, "ppo_lstm", 500), 0, None, Logger(None, []), []
        )
    assert type(trained.algorithm) is RecurrentPPO
    venv = make_vec_env(view.model, 4, seed=0, blind=view.blind)
    policies = trained.algorithm.policy, as_ordinary_agent(trained, view, venv).policy
    states = [(torch.zeros(2, 4, each.lstm_actor.hidden_size),) * 2 for each in policies]
    seen = venv.reset()
    for actions in np.random.default_rng(0).integers(view.model.n_queues, size=(30, 4)):
        preferences = []
        for index, policy in enumerate(policies):
            with torch.no_grad():
                law, states[index] = policy.get_distribution(
                    torch.tensor(seen), states[index], torch.zeros(4)
                )
            preferences.append(law.distribution.logits.diff()[view.read(seen).busy == 0])
        np.testing.assert_allclose(*preferences, atol=2e-4, rtol=1e-3)
        seen = venv.step(actions)[0]


@pytest.mark.slow
def test_its_curve_has_its_memory_and_it_loads_with_the_library_alone(tmp_path):
    """That it learns what takes a memory is checked in docs/guides/train-with-memory.md."""
    agent = train(MODEL, "ppo_lstm", steps=2000, curve_points=1)
    agent.save(tmp_path / "agent.zip")
    with zipfile.ZipFile(tmp_path / "agent.zip") as archive:
        assert b"training." not in archive.read("data")
    best = solve_pomdp(MODEL)
    estimate = simulate(MODEL, RecurrentPPO.load(tmp_path / "agent.zip"), 256, optimum=best)
    (point,) = agent.learning_curve
    assert point["gap_interval"] is not None
    assert point["gap"] == pytest.approx(estimate.cost / best.cost - 1, abs=2e-3)


@pytest.mark.slow
def test_the_commands_train_and_score_it_but_do_not_replay_it(twoq, tmp_path):
    trained = twoq("train --rates 1,2 --gamma 0.3 --algo ppo_lstm --steps 1 --json --out", tmp_path)
    assert twoq("evaluate --json", tmp_path).policies["ppo_lstm"] == trained.policies["ppo_lstm"]
    assert "has a memory" in twoq("replay log.csv --period 1s --algo ppo_lstm").error


def test_a_users_learner_may_have_its_name(tmp_path, without_figures):
    suite = Suite("s", (Setting("a", replace(MODEL, gamma=0.3)),), seeds=1)
    result = benchmark(suite, tmp_path, {"ppo_lstm": lambda model, _: LongestQueue(model)}, jobs=0)
    assert (result.rows[0]["exact"], result.rows[0]["reference"]) == (True, "optimal")
