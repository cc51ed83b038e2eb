"""One set of hyperparameters for each algorithm, scaled to the model and to the budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from twoq_env.model import QueueModel, checked_model, whole_number
from twoq_env.scales import service_intervals


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a training run, but for the model and the seed.

    Attributes:
        steps: Periods to learn from.
        lanes: Environments stepped at once.
        rollout: Periods that each lane plays between two rounds of learning.
        passes: How often each round goes through its minibatches.
        episodes: Periods before a lane returns to the start, at first and at last.
        width: The units of each hidden layer, for each queue.
        learning_rate: It falls linearly to 0.
        options: The algorithm's own settings.
    """

    algo: str
    steps: int
    lanes: int
    rollout: int
    passes: int
    episodes: list[int]
    width: int
    learning_rate: float
    options: dict[str, Any]


def recipe_for(model: QueueModel, algo: str, steps: int | None = None) -> Recipe:
    if algo not in ALGORITHMS:
        raise ValueError(f"algo must be one of {', '.join(ALGORITHMS)}; got {algo!r}")
    dynamics, usual = checked_model(model).dynamics, _usual_steps(model)
    steps = usual if steps is None else whole_number("steps", steps, least=1)
    # A rollout must hold a few services, and an episode must show what starving a queue costs
    # and reach the phases.
    rollout = int(np.clip(3 * (dynamics.setups + dynamics.services).max(), 8, 128))
    stays = np.diag(dynamics.transitions)
    round_of_phases = (1 / (1 - stays[stays < 1])).sum()
    episode = int(np.clip(max(3 * service_intervals(model).max(), round_of_phases), 40, 2000))
    shared = Recipe(
        algo=algo,
        steps=steps,
        # A larger budget is shared between larger rollouts and more of them.
        lanes=int(np.clip(2.9 * steps**0.5 / rollout, 8, 1024)),
        rollout=rollout,
        passes=int(np.clip(usual // steps, 1, 4)),
        episodes=[episode, 3 * episode],
        width=16,
        learning_rate=0.05,
        options={},
    )
    return ALGORITHMS[algo](shared, model)


def _usual_steps(model: QueueModel) -> int:
    dynamics = model.dynamics
    features = (not dynamics.empties) + (not dynamics.immediate) + (dynamics.n_phases > 1)
    return min(150_000 * model.n_queues**2 * (1 + 2 * features), 4_000_000)


def _ppo(shared: Recipe, model: QueueModel) -> Recipe:
    options = {"minibatches": 2, "gae_lambda": [0.6, 0.3], "actor_pace": 0.4}
    return replace(shared, options={**options, "entropy": 0.08, "barrier": 0.024})


def _a2c(shared: Recipe, model: QueueModel) -> Recipe:
    ppo = _ppo(shared, model)
    return replace(ppo, lanes=ppo.lanes // 2, passes=1, options={**ppo.options, "minibatches": 1})


def _dqn(shared: Recipe, model: QueueModel) -> Recipe:
    options = {"memory": 500_000, "minibatches": 4, "batch_size": 512, "exploration": 0.2}
    return replace(shared, options=options)


ALGORITHMS: dict[str, Callable[[Recipe, QueueModel], Recipe]] = {
    "ppo": _ppo,
    "dqn": _dqn,
    "a2c": _a2c,
}
