import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import NormalizeObservation, RecordEpisodeStatistics

from twoq_env import Phases, QueueVectorEnv


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, tuple | list) or getattr(theirs, "dtype", None) == np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    elif theirs is None or isinstance(theirs, str):
        assert ours == theirs
    else:
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"blind": True, "gamma": 0.7},
        {"capacity": 3, "holding_costs": (3, 1, 0.5), "start": (7, 0, 2)},
        {"setup_times": (2, 0, 1), "service_times": (1, 3, 2), "capacity": 4, "max_length": 9},
        {"setup_times": (1, 2, 0), "blind": True},
        {"setup_times": (1, 10_000, 0), "service_times": (1, 10_000, 2)},  # too many to look up
    ],
)
def test_native_and_single_follow_the_same_rules_across_episode_ends(mode, fields):
    rng = np.random.default_rng(0)
    arrivals = rng.poisson((1, 2, 3), size=(40, 3))
    shared = {"arrivals": arrivals, "max_episode_steps": 7, "render_mode": "ansi", **fields}
    native = gym.make_vec("MultiQueue-v0", 4, autoreset_mode=mode, **shared)
    looped = gym.make_vec("MultiQueue-v0", 4, "sync", {"autoreset_mode": mode}, **shared)
    assert isinstance(native, QueueVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    assert_same(native.reset(seed=0), looped.reset(seed=0))
    for _ in range(80):
        actions = rng.integers(3, size=4)
        step = native.step(actions)
        assert_same(step, looped.step(actions))
        assert_same(native.render(), looped.render())
        mask = (rng.random(4) < 0.05) | (step[3] & (mode is AutoresetMode.DISABLED))
        if mask.any():
            assert_same(*(envs.reset(options={"reset_mask": mask}) for envs in (native, looped)))


def test_the_columns_of_the_server_and_of_a_cycle_of_phases_worked_by_hand():
    cycle = Phases([(1, 1), (2, 1), (1, 2)], np.roll(np.eye(3), 1, axis=1))
    envs = gym.make_vec("TwoQueue-v0", 2, setup_times=(1, 2), phases=cycle)
    envs.reset(seed=0)
    # Position (two columns), busy periods, and phase (three columns).
    expected = [
        [[1, 0, 0, 0, 1, 0], [0, 1, 2, 0, 1, 0]],
        [[1, 0, 0, 0, 0, 1], [0, 1, 1, 0, 0, 1]],
        [[1, 0, 0, 1, 0, 0], [0, 1, 0, 1, 0, 0]],
    ]
    assert [envs.step([0, 1])[0][:, 2:].tolist() for _ in expected] == expected


def test_copies_and_periods_get_independent_poisson_arrivals():
    envs = gym.make_vec("TwoQueue-v0", 4096, rates=(3, 9))
    envs.reset(seed=0)
    refills = np.array([envs.step(np.zeros(4096, int))[0][:, 0] for _ in range(50)])
    assert (refills.mean(), refills.var()) == pytest.approx((3, 3), rel=0.015)
    for one, other in ((refills[1:], refills[:-1]), (refills[:, 1:], refills[:, :-1])):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 0.01


def test_seeds_repeat_and_neighbouring_seeds_share_no_lane():
    envs = gym.make_vec("TwoQueue-v0", 8)

    def histories(seed):
        envs.reset(seed=seed)
        history = np.array([envs.step(np.ones(8, int))[0] for _ in range(30)])
        return {history[:, index].tobytes() for index in range(8)}

    assert histories(0) == histories(0)
    assert histories(list(range(8))) == histories(list(range(8)))
    assert len(histories(0) | histories(1)) == 16


def test_minus_one_means_no_time_limit():
    envs = gym.make_vec("TwoQueue-v0", 2, max_episode_steps=-1)
    envs.reset(seed=0)
    assert not any(envs.step([0, 1])[3].any() for _ in range(1100))


def test_episode_statistics_never_count_the_filler_step():
    envs = gym.make_vec("TwoQueue-v0", 3, arrivals=[[1, 2]] * 9, max_episode_steps=4)
    envs = NormalizeObservation(RecordEpisodeStatistics(envs))
    envs.reset(seed=0)
    infos = [envs.step(np.zeros(3, int))[4] for _ in range(14)]
    episodes = [info["episode"] for info in infos if "episode" in info]
    assert [episode["l"].tolist() for episode in episodes] == [[4] * 3] * 3
    assert [episode["r"][0] for episode in episodes] == [-(2 + 4 + 6 + 8 + 4 * 1.5)] * 3
    assert envs.obs_rms.mean[0] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_made_mid_episode_goes_on_alike(clone):
    envs = gym.make_vec("TwoQueue-v0", 3, max_episode_steps=20)
    envs.reset(seed=0)
    envs.step([0, 1, 1])
    twin = clone(envs)
    for _ in range(300):
        assert_same(twin.step([0, 1, 0]), envs.step([0, 1, 0]))


def test_steps_share_no_array():
    envs = gym.make_vec("TwoQueue-v0", 3)
    envs.reset(seed=0)
    first, second = ([*step[:4], *step[4].values()] for step in (envs.step([0] * 3) for _ in "ab"))
    assert not any(np.shares_memory(one, other) for one in first for other in second)


@pytest.mark.parametrize("actions", [[0, 2], [-1, 0], [256, 0], [0.5, 1], [0], [[0], [1]]])
def test_bad_actions_are_refused(actions):
    envs = gym.make_vec("TwoQueue-v0", 2)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    envs.reset()
    with pytest.raises(ValueError, match="action"):
        envs.step(actions)


def test_random_offsets_cover_the_recording_and_wrap():
    arrivals = np.arange(20).reshape(10, 2)
    envs = gym.make_vec("TwoQueue-v0", 200, arrivals=arrivals, random_offset=True)
    first = envs.reset(seed=0)[0][:, 0]
    assert set(first) == set(arrivals[:, 0])
    assert np.array_equal(envs.step(np.zeros(200, int))[0][:, 0], (first + 2) % 20)


@pytest.mark.slow
def test_async_workers_find_the_id_under_spawn():
    spawned = gym.make_vec("twoq_env:TwoQueue-v0", 2, "async", {"context": "spawn"})
    looped = gym.make_vec("TwoQueue-v0", 2, "sync")
    try:
        assert_same(spawned.reset(seed=1), looped.reset(seed=1))
        assert_same(spawned.step(np.array([0, 1])), looped.step(np.array([0, 1])))
    finally:
        spawned.close()
