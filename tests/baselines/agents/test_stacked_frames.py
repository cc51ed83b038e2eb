"""An agent behind stacked frames is shown just what the libraries' own wrappers would show it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import (
    FlattenObservation,
    FrameStackObservation,
    NormalizeObservation,
    TransformObservation,
)
from stable_baselines3 import A2C, DQN
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from baselines import evaluate, simulate
from baselines.agents.adapter import adapted
from baselines.agents.wrappers.layers import layers_of
from training.agents.loading import open_agent
from twoq_env import InputError, QueueModel
from twoq_env.view import View

MODEL = QueueModel((1, 3), 0.6, setup_times=(0, 1))


class Watched(gym.Wrapper):
    """Keeps the raw observations. It is taken out again before an agent is scored."""

    def reset(self, **keywords):
        self.raw, info = super().reset(**keywords)
        return self.raw, info

    def step(self, action):
        self.raw, *rest = super().step(action)
        return self.raw, *rest


def vec(wrap=lambda env: env):
    return DummyVecEnv([lambda: wrap(gym.make("TwoQueue-v0", model=MODEL, max_episode_steps=7))])


STACKS = {
    "VecFrameStack": lambda vec: VecFrameStack(vec(), 3),
    "normalised inside": lambda vec: VecFrameStack(VecNormalize(vec()), 3),
    "normalised outside": lambda vec: VecNormalize(VecFrameStack(vec(), 3)),
    "Gymnasium's": lambda vec: vec(lambda env: FrameStackObservation(env, 3)),
    "flattened": lambda vec: vec(lambda env: FlattenObservation(FrameStackObservation(env, 3))),
    "Gymnasium's, in VecNormalize": lambda vec: VecNormalize(
        vec(lambda env: FrameStackObservation(env, 3))
    ),
    "zeros, normalised inside": lambda vec: vec(
        lambda env: FrameStackObservation(NormalizeObservation(env), 3, padding_type="zero")
    ),
    "Gymnasium's, normalised outside": lambda vec: vec(
        lambda env: NormalizeObservation(FrameStackObservation(env, 3))
    ),
}
IN_A_ZIP = list(STACKS)[:6]


def assert_shown_alike(policy, agent, venv):
    """Step the real wrappers over two resets, and compare what the agent's network is given."""
    inner = layers_of(venv)[-1].envs[0]
    for layer in (*layers_of(venv), *layers_of(inner)):
        layer.training = layer.update_running_mean = False
    time_limit = layers_of(inner)[-2]
    watched = time_limit.env = Watched(time_limit.env)
    given = []
    agent.policy.predict = lambda seen, *_: (given.append(seen) or np.zeros(1, int), None)

    truth, state, begins = venv.reset(), None, np.ones(1, bool)
    for period in range(16):
        _, state = policy.predict(watched.raw[None], state=state, episode_start=begins)
        np.testing.assert_allclose(given[-1], truth, rtol=1e-5, atol=1e-6)
        truth, _, begins, _ = venv.step(np.array([period // 3 % 2]))


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [*((name, A2C) for name in STACKS), ("VecFrameStack", DQN), ("normalised outside", DQN)],
)
def test_with_its_environment(name, algorithm):
    venv = STACKS[name](vec)
    options = {"buffer_size": 50} if algorithm is DQN else {}
    agent = algorithm("MlpPolicy", venv, seed=0, **options).learn(20)
    assert simulate(MODEL, agent, 20).cost > 0
    with pytest.raises(InputError, match=r"stack of frames.*use simulate"):
        evaluate(MODEL, agent)
    assert_shown_alike(adapted(agent, View(MODEL)), agent, venv)


@pytest.mark.parametrize("name", IN_A_ZIP)
def test_from_its_zip(name, tmp_path):
    venv = STACKS[name](vec)
    agent = A2C("MlpPolicy", venv, seed=0).learn(20)
    agent.save(tmp_path / "agent.zip")
    if agent.get_vec_normalize_env() is not None:
        agent.get_vec_normalize_env().save(tmp_path / "vecnormalize.pkl")
    with pytest.raises(InputError, match="--frame-stack"):
        open_agent(tmp_path / "agent.zip", MODEL)
    with pytest.raises(InputError, match="not 2 frames"):
        open_agent(tmp_path / "agent.zip", MODEL, frame_stack=2)
    policy = open_agent(tmp_path / "agent.zip", MODEL, frame_stack=3).policy
    assert_shown_alike(policy, policy._agent, venv)


@pytest.mark.slow
def test_the_command_scores_a_stacked_zip(twoq, tmp_path):
    agent = A2C("MlpPolicy", STACKS["VecFrameStack"](vec), seed=0).learn(20)
    agent.save(tmp_path / "agent.zip")
    command = "evaluate --rates 1,3 --gamma 0.6 --setup-times 0,1 --frame-stack 3 --json"
    row = twoq(command, tmp_path / "agent.zip").policies["a2c"]
    assert row["cost"] == pytest.approx(simulate(MODEL, agent, 4096).cost, rel=0.03)


@pytest.mark.parametrize(
    "venv",
    [
        lambda: VecFrameStack(vec(lambda env: TransformObservation(env, np.sqrt, None)), 2),
        lambda: VecFrameStack(VecFrameStack(vec(), 2), 2),
    ],
)
def test_any_other_memory_points_to_the_example(venv):
    with pytest.raises(InputError, match="ten-line example"):
        simulate(MODEL, A2C("MlpPolicy", venv()), 10)
