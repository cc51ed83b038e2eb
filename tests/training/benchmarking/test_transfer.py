"""Training on one model and scoring on another, and the agents that observe rates."""

import hashlib
import json

import numpy as np
import pytest

from baselines import CAW, evaluate, solve
from training import Setting, Suite, benchmark, make_vec_env, train
from training.benchmarking.suite_file import find_suite
from twoq_env import InputError, Phases, QueueModel, family

pytestmark = pytest.mark.usefixtures("short_watch", "short_probe")

TRAINED = family([(1, 3), (2, 0.5), (0.7, 0.6)], gamma=0.6)
SCORED = family([(1.5, 1), (0.5, 4)], gamma=0.6)


def caw(seen):
    return (seen[:, :2] ** 2 / seen[:, -2:]).argmax(axis=1)


@pytest.mark.slow
def test_a_learner_gets_one_family_and_is_scored_on_another(tmp_path):
    met = set()

    def learn(model, seed, budget):
        assert model == TRAINED
        envs = budget.vector_env(64)
        met.update(map(tuple, envs.reset(seed=seed)[0][:, 2:].tolist()))
        envs.step(np.zeros(64, int))
        budget.checkpoint(caw)
        envs.step(np.zeros(64, int))
        return caw

    suite = Suite("transfer-test", (Setting("new", SCORED, train_on=TRAINED),))
    benchmark(suite, tmp_path, {"mine": learn}, seeds=1, steps=1000, jobs=0)
    result = benchmark(suite, tmp_path, {"mine": learn}, seeds=1, steps=1000, jobs=0)

    assert met == set(map(tuple, TRAINED.dynamics.rates.astype(np.float32).tolist()))
    costs = np.array([[evaluate(m, CAW(m)).cost, solve(m).cost] for m in SCORED.members])
    gap = costs[:, 0].sum() / costs[:, 1].sum() - 1
    (run,) = result.settings[0].runs
    assert [point.gap for point in run.curve] == pytest.approx([gap, gap], abs=1e-4)
    assert run.member_gaps == pytest.approx(costs[:, 0] / costs[:, 1] - 1, abs=1e-5)
    assert np.argmax(run.member_gaps) == 1
    assert "member 1 (rates 0.5,4)" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures" / "members-new.svg").exists()
    assert not result.failures

    other = Setting("new", SCORED, train_on=family([(1, 3), (2, 0.5), (5, 5)], gamma=0.6))
    with pytest.raises(InputError, match="use another folder"):
        benchmark(Suite("transfer-test", (other,)), tmp_path, {"mine": learn}, steps=1000, jobs=0)


@pytest.mark.parametrize(
    "train_on",
    [
        QueueModel((1, 3)),
        family([(1, 3)], hidden=True),
        family([(1, 3)], setup_times=1),
        QueueModel((1, 1, 1, 1)),
        QueueModel(phases=Phases([(1, 1), (2, 1)], [(0.5, 0.5)] * 2)),
    ],
)
def test_other_observations_are_refused_before_any_work(train_on, tmp_path):
    with pytest.raises(InputError, match="do not match"):
        benchmark(Suite("bad", (Setting("new", SCORED, train_on=train_on),)), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_train_on_in_a_file_shares_the_other_fields(tmp_path):
    path = tmp_path / "suite.toml"
    path.write_text("""
        [[settings]]
        name = "robust"
        rates = [[1, 2], [3, 1]]
        hidden = true
        gamma = 0.9
        train_on = {rates = [1, 9]}
    """)
    (setting,) = find_suite(path).settings
    assert setting.model == family([(1, 2), (3, 1)], hidden=True, gamma=0.9)
    assert setting.train_on == QueueModel((1, 9), 0.9)


def test_the_members_of_the_suite_are_fixed_and_new():
    settings = find_suite("transfer").settings
    assert [len(each.model.members) for each in settings] == [16, 8, 8, 8]
    for each in settings:
        assert len(each.train_on.members) == 256
        assert not set(each.model.members) & set(each.train_on.members)
    rates = [[each.model.phases.factors, each.train_on.phases.factors] for each in settings]
    assert hashlib.sha256(json.dumps(rates).encode()).hexdigest()[:12] == "cfcff0c6a990"


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn", "ppo_lstm"])
def test_the_saved_agent_is_the_one_that_learned(algo, tmp_path):
    agent = train(TRAINED, algo, steps=3000, curve_points=int(algo != "ppo_lstm"))
    agent.save(tmp_path / "agent.zip")
    loaded = type(agent).load(tmp_path / "agent.zip")
    seen = make_vec_env(SCORED, 64, seed=0).reset()
    assert np.array_equal(*(each.predict(seen, deterministic=True)[0] for each in (agent, loaded)))
    for point in agent.learning_curve:
        gap = evaluate(TRAINED, loaded).cost / solve(TRAINED).cost - 1
        assert gap == pytest.approx(point["gap"], abs=2e-4)
        assert gap < 0.05


@pytest.mark.slow
def test_a_run_on_a_family_is_scored_on_new_rates(twoq, tmp_path):
    from stable_baselines3 import PPO

    path = tmp_path / "family.toml"
    path.write_text("rates = [[1, 3], [2, 0.5]]\ngamma = 0.6")
    assert twoq("train --steps 2000 --model", path, "--out", tmp_path / "run").code == 0
    output = twoq("evaluate --json --rates 0.3,2", tmp_path / "run")
    expected = evaluate(family([(0.3, 2)], gamma=0.6), PPO.load(tmp_path / "run" / "model.zip"))
    assert output.policies["ppo"]["cost"] == pytest.approx(expected.cost)


@pytest.mark.slow
def test_vec_normalize_is_recognised_though_rates_are_no_counts(twoq, tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    venv = VecNormalize(make_vec_env(TRAINED, 8, seed=0))
    agent = PPO("MlpPolicy", venv, n_steps=8, n_epochs=1, seed=0).learn(64)
    agent.save(tmp_path / "agent.zip")

    def by_hand(seen):
        return agent.predict(venv.normalize_obs(seen), deterministic=True)[0]

    assert evaluate(SCORED, agent).cost == pytest.approx(evaluate(SCORED, by_hand).cost)
    with pytest.raises(InputError, match="VecNormalize"):
        evaluate(SCORED, PPO.load(tmp_path / "agent.zip"))
