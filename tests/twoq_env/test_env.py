import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from twoq_env import QueueModel

IDS = ["TwoQueue-v0", "TwoQueueBlind-v0", "MultiQueue-v0"]


def trajectory(env, steps=300):
    return [env.step(step % 2)[0].tolist() for step in range(steps)]


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_passes_without_a_warning(env_id):
    check_env(gym.make(env_id).unwrapped)


def test_periods_worked_by_hand():
    arrivals = [[0, 0], [1, 2], [3, 0], [0, 0]]
    model = QueueModel((1, 3), 0.5, holding_costs=(2, 1), capacity=4, start=(5, 7))
    env = gym.make("TwoQueue-v0", model=model, arrivals=arrivals)
    assert env.reset()[0].tolist() == [5, 7]
    observation, reward, *_ = env.step(0)
    assert (observation.tolist(), reward) == ([2, 9], -(2 * 1 + 7 + 2.5))
    observation, reward, terminated, truncated, info = env.step(1)
    assert (observation.tolist(), reward) == ([5, 5], -(2 * 2 + 5 + 2.5))
    assert (terminated, truncated, info) == (False, False, {"discounted_cost": 11.5 + 11.5 / 2})


def test_a_blind_environment_shows_ages():
    env = gym.make("MultiQueue-v0", rates=(1, 2, 3), blind=True)
    seen = [env.reset()[0], *(env.step(action)[0] for action in (0, 0, 2))]
    assert np.array(seen).tolist() == [[1, 1, 1], [1, 2, 2], [1, 3, 3], [2, 4, 1]]


def test_the_default_start_is_one_period_of_arrivals():
    env = gym.make("TwoQueue-v0", rates=(9, 1))
    starts = np.array([env.reset(seed=seed)[0] for seed in range(2000)])
    np.testing.assert_allclose(starts.mean(axis=0), [9, 1], rtol=0.07)
    np.testing.assert_allclose(starts.var(axis=0), [9, 1], rtol=0.15)


def test_episodes_are_truncated_after_1000_periods_and_never_terminate():
    env = gym.make("TwoQueue-v0")
    env.reset(seed=0)
    ends = [env.step(0)[2:4] for _ in range(1000)]
    assert ends == [(False, False)] * 999 + [(False, True)]


def test_observations_are_float32_with_finite_bounds_and_never_shared():
    env = gym.make("TwoQueue-v0")
    env.reset(seed=0)
    first, second = env.step(0), env.step(0)
    assert first[0].dtype == env.observation_space.dtype == np.float32
    assert env.observation_space.is_bounded()
    assert not np.shares_memory(first[0], second[0])
    assert first[4] is not second[4]
    assert [type(value) for value in first[1:4]] == [float, bool, bool]


def test_reseeding_drops_arrivals_drawn_ahead():
    env = gym.make("TwoQueue-v0")
    runs = []
    for seed in (3, 3, 4):
        env.reset(seed=seed)
        runs.append(trajectory(env))
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_goes_on_alike(clone):
    env = gym.make("TwoQueue-v0")
    env.reset(seed=0)
    trajectory(env, 7)
    assert trajectory(clone(env)) == trajectory(env)


@pytest.mark.parametrize("action", [-1, 2, 0.5, "0", None, [0, 1]])
def test_a_bad_action_is_refused_and_changes_nothing(action):
    env = gym.make("TwoQueue-v0")
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="from 0 to 1"):
        env.step(action)
    assert trajectory(env) == trajectory(twin)


def test_a_step_before_reset_is_refused():
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        gym.make("TwoQueue-v0").step(0)


def test_a_recording_sets_the_rates_and_the_episode():
    counts = np.random.default_rng(0).poisson((2, 5), size=(600, 2))
    env = gym.make("TwoQueue-v0", arrivals=counts)
    assert env.unwrapped.model.rates == tuple(counts.mean(axis=0))
    for _ in range(2):
        assert env.reset()[0].tolist() == counts[0].tolist()
        steps = [env.step(0) for _ in range(600)]
        assert [step[0][0] for step in steps[:-1]] == counts[1:, 0].tolist()
        assert [step[3] for step in steps] == [False] * 599 + [True]


@pytest.mark.parametrize("arrivals", [[1, 2], [[1, -1]], [[0.5, 1]], [[1, 2, 3]]])
def test_a_bad_recording_is_refused(arrivals):
    with pytest.raises(ValueError, match="arrivals"):
        gym.make("TwoQueue-v0", rates=(1, 9), arrivals=arrivals)


def test_frames_show_the_queues_and_the_server():
    text, picture = (
        gym.make("TwoQueue-v0", arrivals=[[1, 2]], start=(3, 4), render_mode=mode)
        for mode in ("ansi", "rgb_array")
    )
    text.reset()
    text.step(1)
    assert [line.split() for line in text.render().splitlines()] == [
        ["period", "1;", "cost", "so", "far", "4.5"],
        ["queue", "0", "4", "oooo"],
        ["[server]", "queue", "1", "2", "oo"],
    ]
    picture.reset()
    picture.step(1)
    rows = picture.render()[[48, 80]]
    bars = (rows == (0x00, 0x72, 0xB2)).all(axis=-1).sum(axis=1)
    assert bars[0] / bars[1] == pytest.approx(2, rel=0.05)
    assert (rows == (0xD5, 0x5E, 0x00)).all(axis=-1).any(axis=1).tolist() == [False, True]
