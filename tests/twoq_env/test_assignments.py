"""An environment obeys a generator or a model that its user assigns."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch

from training import make_vec_env
from twoq_env import InputError, Phases, QueueModel

CYCLE = Phases([(1, 0), (0, 1), (1, 1)], np.roll(np.eye(3), 1, axis=1))
OLD = QueueModel((1, 9))
NEW = QueueModel((20, 2), 0.5, (2, 3), capacity=15, start=(4, 1))


def single(**fields):
    env = gym.make("TwoQueue-v0", **fields).unwrapped
    return env, lambda: env.reset(seed=0)[0], lambda env: env.step(0)


def vector(**fields):
    env = gym.make_vec("TwoQueue-v0", 3, **fields)
    return env, lambda: env.reset(seed=0)[0], lambda env: env.step([0, 0, 0])


def stable_baselines(model):
    env = make_vec_env(model, 3)
    return env, lambda: env.seed(0) and env.reset(), lambda env: env.step(np.zeros(3, int))


KINDS = [single, vector, stable_baselines]


@pytest.mark.parametrize("phases", [None, CYCLE])
@pytest.mark.parametrize("kind", KINDS)
def test_a_new_generator_holds_from_the_next_step(kind, phases):
    env, reset, step = kind(model=QueueModel((30, 90), phases=phases))
    reset()
    step(env)

    def future(seed):
        twin = copy.deepcopy(env)
        twin.np_random = np.random.default_rng(seed)
        return np.array([step(twin)[0] for _ in range(4)])

    assert np.array_equal(future(1), future(1))
    assert not np.array_equal(future(1)[0], future(2)[0])
    if phases:  # the cycle goes on where it was
        assert future(1)[..., 2:].argmax(axis=-1).reshape(4, -1)[:, 0].tolist() == [2, 0, 1, 2]


@pytest.mark.parametrize("kind", [single, vector])
def test_a_new_generator_skips_no_row_of_a_recording(kind):
    env, reset, step = kind(arrivals=np.arange(40).reshape(20, 2))
    reset()
    step(env)
    env.np_random = np.random.default_rng(1)
    assert step(env)[0].flat[0] == 4


def test_a_new_generator_wins_over_a_seed_that_still_waits_for_its_reset():
    def first_observations(seed):
        env = make_vec_env(QueueModel((30, 90)), 3, seed)
        env.np_random = np.random.default_rng(5)
        return env.reset().tolist()

    assert first_observations(0) == first_observations(1)


def test_a_new_generator_keeps_the_phase_of_a_copy_that_was_seeded_apart():
    env, reset, step = vector(phases=CYCLE)
    reset()
    step(env)
    env.reset(seed=5, options={"reset_mask": np.array([True, False, False])})
    step(env)
    env.np_random = np.random.default_rng(1)
    assert step(env)[0][:, 2:].argmax(axis=1).tolist() == [2, 0, 0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_model_holds_whole_from_the_next_reset(kind):
    def play(env, reset, step, assigned):
        seen = [reset()]
        env.model = assigned
        assert env.model == assigned
        for _ in range(5):
            seen += step(env)[:2]
        return np.concatenate([np.ravel(each) for each in seen]).tolist()

    changed = kind(model=OLD)
    assert play(*changed, NEW) == play(*kind(model=OLD), OLD)
    assert play(*changed, NEW) == play(*kind(model=NEW), NEW)


@pytest.mark.parametrize("fields", [{"rates": (1, 2, 3)}, {"setup_times": 1}, {"phases": CYCLE}])
@pytest.mark.parametrize("kind", KINDS)
def test_a_model_with_other_spaces_is_refused(kind, fields):
    env, _, _ = kind(model=OLD)
    with pytest.raises(InputError, match="spaces"):
        env.model = QueueModel(**fields)
    with pytest.raises(TypeError, match="got None"):
        env.model = None
    assert env.model == OLD


def test_a_new_model_comes_with_autoreset_but_not_with_a_reset_of_some():
    env, reset, step = vector(model=OLD, max_episode_steps=1)
    reset()
    env.model = NEW
    with pytest.raises(InputError, match=r"call reset\(\)"):
        env.reset(options={"reset_mask": np.array([True, False, False])})
    step(env)
    assert step(env)[0].tolist() == [[4, 1]] * 3


def test_any_field_may_be_a_tensor():
    phases = {"factors": [[1.0, 2.0]], "transitions": [[1.0]]}
    fields = {"rates": [2.0, 5.0], "gamma": 0.5, "capacity": 3, "start": [1, 2], "setup_times": 1}
    tensors = {name: torch.tensor(value) for name, value in fields.items()}
    tensors["phases"] = {name: torch.tensor(value) for name, value in phases.items()}
    assert QueueModel(**tensors) == QueueModel(**fields, phases=phases)
    assert QueueModel(list(torch.tensor([2.0, 5.0], requires_grad=True))).rates == (2, 5)
