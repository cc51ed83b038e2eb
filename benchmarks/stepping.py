"""The time of a step beside Gymnasium's CartPole, with resets included."""

from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np

from benchmarks.measuring import Result, seconds, speed_ratio
from training.benchmarking.suites import SUITES
from twoq_env import Phases

OURS = "twoq_env:TwoQueue-v0"
PEER = "CartPole-v1"
SETUPS_AND_PHASES = {
    "setup_times": (2, 2),
    "phases": Phases([(1.8, 0.2), (0.2, 1.8)], [(0.98, 0.02), (0.02, 0.98)]),
}
COPIES = 4096

_ROUNDS = 9
_SINGLE_STEPS = 50_000
_VECTOR_STEPS = 1001  # one whole episode of ours, with its autoreset
_ACTION_ROWS = 7  # used over and over, so that drawing actions is not timed

Timer = Callable[[], float]
"""Runs an environment for a while, and returns the seconds of one step of one copy."""


def measure() -> Iterator[Result]:
    """Yield the results for one environment, and for many at once."""
    yield _race("one environment", _single(OURS), _single(PEER), target=3)
    yield _race(f"{COPIES} environments", _vector(OURS), _vector(PEER), target=2.5)

    ratio, detail = speed_ratio(_vector(OURS), _vector(OURS, 10 * COPIES), _ROUNDS)
    name = f"time for each environment, {10 * COPIES:,} over {COPIES}"
    yield Result(name, ratio, "times", at_most=1.5, detail=detail)

    ours = _single(OURS, **SETUPS_AND_PHASES)
    yield _race("one, with set-ups and phases", ours, _single(PEER), target=2)
    # Here each copy draws from its own phase's law, and shows five more columns.
    ours = _vector(OURS, **SETUPS_AND_PHASES)
    yield _race(f"{COPIES}, with set-ups and phases", ours, _vector(PEER), target=1.1)
    ours = _vector(OURS, model=SUITES["transfer"].settings[0].train_on)
    yield _race(f"{COPIES}, with a family of 256", ours, _vector(PEER), target=1)


def _race(name: str, ours: Timer, peer: Timer, target: float) -> Result:
    ratio, detail = speed_ratio(ours, peer, _ROUNDS)
    return Result(name, ratio, "times as fast", at_least=target, detail=detail)


def _single(env_id: str, **fields: object) -> Timer:
    env = gym.make(env_id, **fields)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=_SINGLE_STEPS).tolist()

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return lambda: seconds(run) / _SINGLE_STEPS


def _vector(env_id: str, copies: int = COPIES, **fields: object) -> Timer:
    envs = gym.make_vec(env_id, copies, vectorization_mode="vector_entry_point", **fields)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=(_ACTION_ROWS, copies))

    def run() -> None:
        for step in range(_VECTOR_STEPS):
            envs.step(actions[step % _ACTION_ROWS])

    return lambda: seconds(run) / _VECTOR_STEPS / copies
