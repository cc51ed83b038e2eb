"""The training loop: play a rollout, learn from it, and now and then score the agent."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import configure_logger
from threadpoolctl import threadpool_limits

from baselines.scoring.yardstick import yardstick_for
from training.agents.algorithms.base import Algorithm
from training.agents.algorithms.experience import Experience
from training.agents.algorithms.policy_gradient import PolicyGradient
from training.agents.algorithms.q_learning import QLearning
from training.agents.recipes import Recipe
from twoq_env.model import Ints, Observations
from twoq_env.view import View

_CLASSES = {"ppo": PolicyGradient, "a2c": PolicyGradient, "dqn": QLearning}
_SCORED_AT_ONCE = 2048  # few enough to stay in cache


def rollouts(
    view: View, recipe: Recipe, seed: int, arrivals: ArrayLike | None
) -> Iterator[tuple[int, Algorithm]]:
    """After each rollout has been learned from: the steps so far, and the algorithm."""
    # The spawn key keeps these streams apart from an environment given the same seed.
    choices, chance = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,))).spawn(2)
    algorithm = _CLASSES[recipe.algo](view, recipe, choices)
    experience, size = Experience(view, recipe, arrivals, chance), recipe.lanes * recipe.rollout
    for steps in range(0, recipe.steps, size):
        done = steps / recipe.steps
        algorithm.learn(experience.collect(algorithm.explore, done), done)
        yield steps + size, algorithm


def curve_point(view: View, algorithm: Algorithm, steps: int, log: Logger) -> dict[str, Any]:
    def policy(observations: Observations) -> Ints:
        with torch.no_grad():
            parts = torch.split(torch.tensor(observations, dtype=torch.float32), _SCORED_AT_ONCE)
            return np.concatenate([algorithm.scores(part).numpy().argmax(0) for part in parts])

    row = yardstick_for(view).score("agent", policy, quick=True)
    log.record("eval/exact_gap" if row.gap_interval is None else "eval/gap", row.gap)
    log.dump(steps)
    return {"steps": steps, "gap": row.gap, "gap_interval": row.gap_interval}


def open_log(folder: str | Path | None, algo: str) -> Logger:
    return Logger(None, []) if folder is None else configure_logger(0, str(folder), algo.upper())


@contextmanager
def one_thread() -> Iterator[None]:
    """Threads cost more than these networks do. One also makes the result the same on any number
    of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)
