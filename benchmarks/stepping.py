"""Steps a second beside Gymnasium's CartPole, resets included."""

from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np

from benchmarks.measuring import Result, seconds, speed_ratio
from twoq_env import Phases

OURS, PEER = "twoq_env:TwoQueue-v0", "CartPole-v1"
RICH = {
    "setup_times": (2, 2),
    "phases": Phases([(1.8, 0.2), (0.2, 1.8)], [(0.98, 0.02), (0.02, 0.98)]),
}


def measure() -> Iterator[Result]:
    ratio, detail = speed_ratio(_single(OURS), _single(PEER), rounds=9)
    yield Result("one environment", ratio, "times as fast", at_least=3, detail=detail)
    ratio, detail = speed_ratio(_vector(OURS, 4096), _vector(PEER, 4096), rounds=9)
    yield Result("4096 lanes", ratio, "times as fast", at_least=3, detail=detail)
    ratio, detail = speed_ratio(_vector(OURS, 4096), _vector(OURS, 40_960), rounds=9)
    yield Result("time a lane, 40,960 over 4096", ratio, "times", at_most=1.5, detail=detail)
    ratio, detail = speed_ratio(_single(OURS, **RICH), _single(PEER), rounds=9)
    yield Result("one, with set-ups and phases", ratio, "times as fast", at_least=2, detail=detail)
    ratio, detail = speed_ratio(_vector(OURS, 4096, **RICH), _vector(PEER, 4096), rounds=9)
    yield Result("4096, with set-ups and phases", ratio, "times as fast", at_least=2, detail=detail)


def _single(env_id: str, **fields: object) -> Callable[[], float]:
    env = gym.make(env_id, **fields)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=50_000).tolist()

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return lambda: seconds(run) / len(actions)


def _vector(env_id: str, lanes: int, **fields: object) -> Callable[[], float]:
    envs = gym.make_vec(env_id, lanes, vectorization_mode="vector_entry_point", **fields)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=(7, lanes))
    steps = 1001  # one whole episode of ours, with its autoreset

    def run() -> None:
        for step in range(steps):
            envs.step(actions[step % len(actions)])

    return lambda: seconds(run) / steps / lanes
