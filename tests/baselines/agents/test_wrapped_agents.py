"""The truth is always a plain function that does by hand what the wrappers do."""

import copy
import pickle
import random
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecNormalize

from baselines import evaluate
from baselines.agents.wrappers.copying import pickled
from baselines.agents.wrappers.layers import layers_of
from baselines.policies.checked import CheckedPolicy
from training import make_vec_env
from twoq_env import QueueEnv, QueueModel
from twoq_env.view import View

MODEL = QueueModel((1, 5), 0.8)
STATES = np.array([(x, y) for x in (*range(9), 70, 4e4) for y in (*range(20), 70, 9e4)], "f4")
pytestmark = pytest.mark.slow  # the first to run starts a child process


def make(**keywords):
    return gym.make("TwoQueue-v0", model=MODEL, **keywords)


def agent_on(env, algorithm=A2C, **settings):
    """Its weights are set so that it weighs one queue against the other."""
    agent = algorithm("MlpPolicy", env, n_steps=4, policy_kwargs={"net_arch": []}, **settings)
    weights = agent.learn(8).policy.action_net.weight.data
    weights[:] = 0
    weights[0, 0], weights[1, 1] = 3.1, 1
    agent.policy.action_net.bias.data[:] = 0
    return agent


def assert_acts(agent, see=lambda x: x, act=lambda a: a):
    expected = act(agent.predict(see(STATES.copy()), deterministic=True)[0])
    assert set(expected) == {0, 1}
    np.testing.assert_array_equal(CheckedPolicy(agent, View(MODEL)).at(STATES.copy()), expected)


class Own(gym.Wrapper):
    """`see` and `act` get the wrapper, which knows the period and the last observation."""

    def __init__(self, env, see=lambda self, x: x, act=lambda self, a: a):
        super().__init__(env)
        self.see, self.act, self.total = see, act, 0

    def reset(self, **keywords):
        self.last, info = self.env.reset(**keywords)
        self.period = self.action = 0
        return self.see(self, self.last), info

    def step(self, action):
        self.action = self.act(self, action)
        observation, *rest = self.env.step(self.action)
        self.period, self.total = self.period + 1, self.total + 1
        seen, self.last = self.see(self, observation), observation
        return seen, *rest


class OwnVec(VecEnvWrapper):
    def __init__(self, venv, see=lambda x: x, act=lambda a: a):
        super().__init__(venv)
        self.see, self.act = see, act

    def reset(self):
        return self.see(self.venv.reset())

    def step_async(self, actions):
        self.venv.step_async(self.act(actions))

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return self.see(observations), *rest


class Swapping(QueueEnv):
    def step(self, action):
        return super().step(1 - action)


class Varying(gym.Env):
    """Holds a new environment in each episode."""

    def __init__(self):
        self.inner = make()
        self.observation_space, self.action_space = View(MODEL).space, self.inner.action_space

    def reset(self, **keywords):
        self.inner = make(rates=self.np_random.uniform(1, 5, 2))
        return self.inner.reset(**keywords)

    def step(self, action):
        return self.inner.step(1 - action)


class Scaled(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / self.unwrapped.model.rates + 0 * self.unwrapped._period


class LookingAhead(gym.Wrapper):
    def step(self, action):
        if action and self.np_random.random() < 0.01:
            copy.deepcopy(self.unwrapped).step(0)
        return super().step(action)


class ByLength(gym.ActionWrapper):
    def action(self, action):
        return 0 if self.unwrapped._lengths[0] > 1e5 else action


def swap(actions):
    return 1 - actions


def flip(observations):
    return observations[..., ::-1].copy()


def test_swapped_actions_get_their_true_cost_live_and_loaded(tmp_path):
    def env():
        return wrappers.TransformAction(make(), swap, None)

    agent = agent_on(env())
    agent.save(tmp_path / "agent")
    truth = evaluate(MODEL, lambda x: 1 - (x[:, 1] > 3.1 * x[:, 0])).cost
    assert evaluate(MODEL, agent).cost == pytest.approx(truth)
    assert evaluate(MODEL, A2C.load(tmp_path / "agent", env())).cost == pytest.approx(truth)


SCORED = {
    "permuted": (lambda: wrappers.TransformObservation(make(), lambda x: x[::-1], None), flip),
    "root": (lambda: Own(make(), lambda _, x: np.sqrt(x)), np.sqrt),
    "far clip": (lambda: Own(make(), lambda _, x: x.clip(0, 3e4)), lambda x: x.clip(0, 3e4)),
    "max_length": (lambda: make(max_length=4), lambda x: x.clip(0, 4)),
    "lossy cast": (
        lambda: wrappers.DtypeObservation(make(max_length=60), np.uint8),
        lambda x: x.clip(0, 60),
    ),
    "vector": (lambda: OwnVec(make_vec_env(MODEL, 8), flip, swap), flip, swap),
    "by lane": (lambda: OwnVec(make_vec_env(MODEL, 8), lambda x: x / np.ones((8, 2)) - 1),
                lambda x: x - 1),
    "both": (
        lambda: OwnVec(DummyVecEnv([lambda: Own(make(), lambda _, x: x**2)] * 2), flip),
        lambda x: flip(x**2),
    ),
    "subclass": (lambda: wrappers.TimeLimit(Swapping(MODEL), 50), lambda x: x, swap),
    "holder": (Varying, lambda x: x, swap),
    "rewards": (lambda: wrappers.NormalizeReward(wrappers.ClipReward(make(), -9, 0)),),
    "peeking map": (lambda: Scaled(make()), lambda x: x / [1, 5]),
    "own simulator": (lambda: LookingAhead(make()),),
    "logged statistics": (lambda: OwnVec(VecNormalize(make_vec_env(MODEL, 2), norm_obs=False)),),
    "exact cast": (lambda: wrappers.DtypeObservation(make(), np.float64),),
    "other rates": (lambda: gym.make("TwoQueue-v0", rates=(3, 2), gamma=0.5),),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:overflow")  # from Gymnasium, as it casts the bounds
@pytest.mark.parametrize("name", SCORED)
def test_what_follows_from_the_present_state_is_applied(name):
    env, *by_hand = SCORED[name]
    assert_acts(agent_on(env()), *by_hand)


REFUSED = {
    "Own shows": [
        lambda: Own(make(), lambda self, x: self.last),
        lambda: Own(make(), lambda self, x: x + self.np_random.integers(2)),
        lambda: Own(make(), lambda self, x: x * (self.period < 990)),
    ],
    "Own changes actions": [
        lambda: Own(make(), act=lambda self, a: self.action if random.random() < 0.02 else a),
        lambda: Own(make(), act=lambda self, a: 0 if self.last[0] > 1e5 else a),
    ],
    "OwnVec changes actions": [lambda: OwnVec(make_vec_env(MODEL, 8), act=lambda a: a[::-1])],
    "ByLength changes actions": [lambda: Own(ByLength(Own(make())))],
    "DelayObservation shows": [lambda: Own(wrappers.DelayObservation(make(), 1))],
    "TransformObservation shows": [
        lambda: wrappers.TransformObservation(make(), lambda x: x + (random.random() < 0.01), None)
    ],
    "TimeAwareObservation": [lambda: wrappers.TimeAwareObservation(make())],
    "MaxAndSkipObservation repeats": [lambda: wrappers.MaxAndSkipObservation(make(), 2)],
    "0 and 1 treat actions": [
        lambda: DummyVecEnv([make, lambda: wrappers.TimeLimit(Swapping(MODEL), 50)])
    ],
    "0 and 1 treat obs": [lambda: DummyVecEnv([make, lambda: Own(make(), lambda _, x: 2 * x)])],
}


@pytest.mark.parametrize(("cause", "env"), [(c, e) for c, envs in REFUSED.items() for e in envs])
def test_anything_else_is_refused_by_name(cause, env):
    with pytest.raises(ValueError, match=cause):
        evaluate(MODEL, agent_on(env()))


def test_a_wrapper_that_changes_after_a_score_is_checked_again():
    env = Own(make())
    agent = agent_on(env)
    assert_acts(agent)
    env.act = lambda _, action: 1 - action
    assert_acts(agent, act=swap)


def test_gymnasiums_running_statistics_are_applied_as_they_stand(tmp_path):
    env = wrappers.NormalizeObservation(make())
    agent, moments = agent_on(env), env.obs_rms
    assert_acts(agent, lambda x: (x - moments.mean) / np.sqrt(moments.var + 1e-8))
    agent.save(tmp_path / "agent")
    with pytest.raises(ValueError, match="NormalizeObservation has seen fewer steps"):
        evaluate(MODEL, A2C.load(tmp_path / "agent", wrappers.NormalizeObservation(make())))


def test_checking_leaves_no_trace(tmp_path, capsys):
    calls, lock = [], threading.Lock()

    def chatty(self, observation):
        calls.append((random.random(), np.random.random(), torch.rand(1).item()))  # noqa: NPY002
        with self.lock, (tmp_path / "own.txt").open("a") as file:
            print("step", file=file)
        print("step")
        return observation

    env = Own(make(max_episode_steps=7), chatty)
    env.lock = lock
    monitor = Monitor(env, str(tmp_path), allow_early_resets=False)
    venv = VecNormalize(DummyVecEnv([lambda: monitor]))
    agent = agent_on(venv)

    def everything():
        generators = random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()  # noqa: NPY002
        files = [path.read_text() for path in sorted(tmp_path.iterdir())]
        base_env = vars(env.unwrapped) | {"view": None}  # a view fills its caches when it is read
        return pickle.dumps((generators, files, calls, venv, base_env, monitor.rewards))

    before, _ = everything(), capsys.readouterr()
    assert_acts(agent, venv.normalize_obs)
    assert everything() == before
    assert not capsys.readouterr().out
    venv.close()


def test_wrappers_in_subprocesses_are_checked_and_the_workers_live_on(tmp_path, caplog):
    class Swap(gym.ActionWrapper):
        def action(self, action):
            return 1 - action

    def env(model=MODEL):
        return Monitor(Swap(gym.make("twoq_env:TwoQueue-v0", model=model)), str(tmp_path))

    venv, method = SubprocVecEnv([env], "spawn"), Swap.action
    try:
        agent = agent_on(venv)
        assert_acts(agent, act=swap)
        assert venv.get_attr("total_steps") == [8]
        assert Swap.action is method
        assert not caplog.messages
        assert_acts(agent_on(OwnVec(venv, flip)), flip, swap)
    finally:
        venv.close()
    CheckedPolicy(agent, View(MODEL))
    assert "neither changed nor masked its actions" in caplog.text


def test_a_users_own_masks_are_given():
    def not_short(env):
        return [env.unwrapped._lengths[0] > 3, True]

    agent = agent_on(ActionMasker(make(), not_short), MaskablePPO, batch_size=4)
    assert_acts(agent, act=lambda actions: np.where(STATES[:, 0] > 3, actions, 1))
    by_clock = ActionMasker(Own(make()), lambda env: [env.period % 2, True])
    with pytest.raises(ValueError, match="masks"):
        evaluate(MODEL, agent_on(by_clock, MaskablePPO, batch_size=4))


def test_an_agent_whose_predict_takes_only_observations_keeps_its_action_wrapper():
    class Plain(A2C):
        def predict(self, observations):
            return super().predict(observations, deterministic=True)[0]

    def swapped():
        return wrappers.TransformAction(make(), lambda action: 1 - action, None)

    plain = evaluate(MODEL, agent_on(swapped(), Plain))
    assert plain == evaluate(MODEL, agent_on(swapped()))
    assert plain != evaluate(MODEL, agent_on(make(), Plain))


def test_a_subclass_of_a_renderer_is_left_out_of_the_copy():
    class Frames(wrappers.RenderCollection):
        pass

    env = Own(Frames(make(render_mode="ansi")))
    kinds = [type(layer).__name__ for layer in layers_of(pickle.loads(pickled(env)))]
    assert kinds[0] == "Own"
    assert "Frames" not in kinds
