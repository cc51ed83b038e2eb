import json
import random
import subprocess
import sys
import zipfile
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common import env_util
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from baselines import CAW, Timetable, best_timetable, evaluate, solve
from training import make_vec_env, train
from twoq_env import QueueModel

pytestmark = pytest.mark.usefixtures("short_probe")

SMALL = QueueModel((1, 5), 0.8)


@pytest.mark.parametrize("env_id", ["TwoQueue-v0", "TwoQueueBlind-v0", "MultiQueue-v0"])
def test_stable_baselines3s_checker_passes_without_a_warning(env_id):
    check_env(gym.make(env_id, render_mode="rgb_array"), skip_render_check=False)


def test_the_vec_env_follows_dummy_vec_env_across_episode_ends(without_clock):
    shared = {"arrivals": [[1, 4]] * 9, "max_episode_steps": 3}
    ours = make_vec_env(SMALL, 2, **shared)
    theirs = DummyVecEnv([lambda: Monitor(gym.make("TwoQueue-v0", model=SMALL, **shared))] * 2)
    np.testing.assert_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(2, size=(10, 2)):
        step = ours.step(actions)
        np.testing.assert_equal(without_clock(step), without_clock(theirs.step(actions)))
        for done, info in zip(step[2], step[3], strict=True):
            assert done == info["TimeLimit.truncated"] == ("terminal_observation" in info)
        step[1][:] += 100  # as PPO does when it bootstraps; later steps must not see it


def test_vec_envs_with_neighbouring_seeds_share_no_stream():
    def histories(seed):
        venv = make_vec_env(SMALL, 8, seed)
        history = np.array([venv.reset(), *(venv.step(np.ones(8, int))[0] for _ in range(30))])
        return {history[:, index].tobytes() for index in range(8)}

    assert histories(0) == histories(0)
    assert len(histories(0) | histories(1)) == 16


@pytest.mark.slow
def test_subprocesses_find_the_id_under_spawn():
    # This helper also passes render_mode="rgb_array".
    spawned = env_util.make_vec_env(
        "twoq_env:TwoQueue-v0",
        1,  # each subprocess imports PyTorch
        0,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "spawn"},
    )
    looped = env_util.make_vec_env("TwoQueue-v0", 1, 0)
    try:
        np.testing.assert_equal(spawned.reset(), looped.reset())
        np.testing.assert_equal(spawned.step([1])[:3], looped.step([1])[:3])
        np.testing.assert_equal(spawned.get_images(), looped.get_images())
    finally:
        spawned.close()


@pytest.mark.parametrize("policy", [Timetable([1, 0]), CAW(SMALL), solve(SMALL).policy])
def test_evaluate_policy_takes_a_baseline_and_does_not_discount(policy):
    venv = make_vec_env(SMALL, 2, arrivals=[[3, 5]] * 4)
    waits = 3 + 5 + 3 + 5  # on these arrivals each of the three alternates
    assert evaluate_policy(policy, venv, n_eval_episodes=4) == (-(waits + 4 * 3), 0)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn", "a2c"])
def test_a_short_run_gives_a_good_and_ordinary_agent(algo, tmp_path):
    """Training is slow, so one agent serves all these checks."""
    model = QueueModel((1, 5), 0.8, start=(2, 5))
    agent = train(model, algo, steps=40_000, curve_points=3)
    check_it_beats_the_timetable_and_saves_a_plain_zip(agent, model, tmp_path)
    check_its_values_are_in_raw_rewards(agent, model)
    check_more_learning_keeps_it_good(agent, model, tmp_path)


def check_it_beats_the_timetable_and_saves_a_plain_zip(agent, model, tmp_path):
    cost, optimum = evaluate(model, agent).cost, solve(model).cost
    assert optimum * (1 - 1e-6) < cost < evaluate(model, best_timetable(model)).cost
    assert agent.gamma == 0.8
    assert len(agent.learning_curve) == 3
    # The curve is scored on the shared network, and `cost` on the ordinary one.
    assert agent.learning_curve[-1]["gap"] == pytest.approx(cost / optimum - 1, abs=1e-4)

    agent.save(tmp_path / "model.zip")
    with zipfile.ZipFile(tmp_path / "model.zip") as archive:
        settings = archive.read("data").decode()
    assert json.loads(settings)["learning_curve"] == agent.learning_curve
    loaded = type(agent).load(tmp_path / "model.zip", make_vec_env(model, 256))
    assert evaluate(model, loaded).cost == cost


def check_its_values_are_in_raw_rewards(agent, model):
    start = torch.tensor([model.start], dtype=torch.float32)
    is_dqn = hasattr(agent, "q_net")
    value = agent.q_net(start).max() if is_dqn else agent.policy.predict_values(start)
    assert value.item() == pytest.approx(-solve(model).cost, rel=0.03)


def check_more_learning_keeps_it_good(agent, model, tmp_path):
    before = agent.policy.parameters_to_vector()
    agent.learn(4000).save(tmp_path / "agent")
    assert not np.array_equal(before, agent.policy.parameters_to_vector())
    loaded = type(agent).load(tmp_path / "agent", gym.make("TwoQueue-v0", model=model))
    loaded.learn(1200).learn(100, reset_num_timesteps=False)
    assert evaluate(model, loaded).cost < 1.01 * solve(model).cost


@pytest.mark.slow
def test_a_saved_agent_loads_in_a_fresh_process_without_this_project(tmp_path):
    states = np.indices((8, 20)).reshape(2, -1).T
    expected = []
    for algo in ("ppo", "dqn", "a2c"):
        agent = train(SMALL, algo, steps=1000, curve_points=0)
        agent.save(tmp_path / algo)
        expected.append(agent.predict(states, deterministic=True)[0].tolist())
    code = f"""
import sys
sys.modules.update(training=None, baselines=None, twoq_env=None)
import stable_baselines3 as sb3
agents = [getattr(sb3, algo.upper()).load(algo) for algo in ("ppo", "dqn", "a2c")]
print([agent.predict({states.tolist()}, deterministic=True)[0].tolist() for agent in agents])
"""
    command = [sys.executable, "-W", "error", "-c", code]
    assert json.loads(subprocess.check_output(command, cwd=tmp_path)) == expected


@pytest.mark.slow
def test_the_seed_alone_decides_the_agent_and_the_curve_steers_nothing():
    def weights(**arguments):
        return train(SMALL, steps=600, **arguments).policy.parameters_to_vector()

    first = weights(seed=0, curve_points=0)
    assert np.array_equal(first, weights(seed=0, curve_points=5))
    assert np.array_equal(first, weights(curve_points=0, progress=lambda *_: torch.rand(1)))
    assert not np.array_equal(first, weights(seed=1, curve_points=0))


def process_state():
    return (
        random.getstate(),
        np.random.get_state(legacy=False),  # noqa: NPY002
        torch.get_rng_state().tolist(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
    )


@pytest.mark.parametrize("algo", ["ppo", "dqn", "a2c"])
def test_training_leaves_the_process_as_it_was_even_when_interrupted(algo, request):
    def interrupt(done, total):
        raise KeyboardInterrupt

    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(3)
    with torch.no_grad():
        before = process_state()
        train(SMALL, algo, steps=1, curve_points=0)
        np.testing.assert_equal(process_state(), before)
        with pytest.raises(KeyboardInterrupt):
            train(SMALL, algo, steps=1, curve_points=0, progress=interrupt)
        np.testing.assert_equal(process_state(), before)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_blind_agent_learns_the_k_star_cycle(seed):
    model = QueueModel((1, 3), 0.6)  # k* = 2, and either neighbour costs over 1% more
    agent = train(model, seed=seed, blind=True, steps=30_000, curve_points=0)
    best = evaluate(model, best_timetable(model))
    assert evaluate(model, agent, blind=True).cost == pytest.approx(best.cost, rel=1e-9)


def test_a_blind_agent_is_not_scored_as_another_kind():
    agent = train(SMALL, blind=True, steps=1, curve_points=0)
    with pytest.raises(ValueError, match="blind=True"):
        evaluate(SMALL, agent)
    with pytest.raises(ValueError, match="3 queues"):
        evaluate(QueueModel((1, 2, 3)), agent, blind=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("algo", "loss"), [("ppo", "approx_kl"), ("dqn", "loss"), ("a2c", "value_loss")]
)
def test_tensorboard_has_the_librarys_values_beside_the_gap(algo, loss, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    agent = train(SMALL, algo, steps=3000, curve_points=4, tensorboard=tmp_path)
    logs = EventAccumulator(str(tmp_path / f"{algo.upper()}_1")).Reload()
    assert {f"train/{loss}", "rollout/ep_rew_mean"} <= set(logs.Tags()["scalars"])
    logged = [event.value for event in logs.Scalars("eval/exact_gap")]
    assert logged == pytest.approx([point["gap"] for point in agent.learning_curve])
    steps = [point["steps"] for point in agent.learning_curve]
    assert len(set(steps)) == 4
    assert steps[0] <= 3000 / 100
    assert steps[-1] == agent.num_timesteps


@pytest.mark.parametrize(
    ("name", "value"), [("algo", "sac"), ("steps", 0), ("seed", -1), ("seed", 2**32)]
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        train(SMALL, **{name: value})
