"""One set of hyperparameters for each algorithm, scaled to the model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from twoq_env.model import QueueModel, checked_model, whole_number
from twoq_env.scales import service_intervals


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a training run, but for the model and the seed.

    Attributes:
        steps: Periods to learn from.
        lanes: Environments stepped at once.
        episodes: Periods before a lane returns to the start, at first and at last.
        layers: The widths of each network's hidden layers, which use ReLU.
        learning_rate: Adam's. It falls linearly to 0, as does `ent_coef` in the options.
        centring: How fast the running mean that centres the rewards moves, each step.
        options: Passed to the Stable-Baselines3 class as they are.
        last_gae_lambda: If set, `gae_lambda` moves linearly to this.
    """

    algo: str
    steps: int
    lanes: int
    episodes: list[int]
    layers: list[int]
    learning_rate: float
    centring: float
    options: dict[str, Any]
    last_gae_lambda: float | None = None


def recipe_for(model: QueueModel, algo: str, steps: int | None = None) -> Recipe:
    if algo not in ALGORITHMS:
        raise ValueError(f"algo must be one of {', '.join(ALGORITHMS)}; got {algo!r}")
    # An episode must be long enough to show what starving the slowest queue costs.
    first_episode = int(min(max(40, 3 * service_intervals(checked_model(model)).max()), 1000))
    budget = 125_000 * model.n_queues**2 * (1 if model.capacity is None else 3)
    shared = Recipe(
        algo=algo,
        steps=min(budget, 4_000_000),
        lanes=256,
        episodes=[first_episode, 3 * first_episode],
        layers=[64, 64],
        learning_rate=5e-3,
        centring=0.01,
        options={},
    )
    recipe = ALGORITHMS[algo](shared, model)
    return recipe if steps is None else replace(recipe, steps=whole_number("steps", steps, least=1))


def _ppo(shared: Recipe, model: QueueModel) -> Recipe:
    options = {"n_steps": 16, "batch_size": 2048, "n_epochs": 4, "ent_coef": 0.06}
    if model.capacity is not None:
        # A backlog needs long advantages until the critic knows it. Then they only add noise.
        return replace(shared, options={**options, "gae_lambda": 0.92}, last_gae_lambda=0.2)
    if model.n_queues > 2:  # a service wipes a queue's past, so short advantages suffice
        return replace(shared, options={**options, "gae_lambda": 0.5})
    # One pass over each sample is enough here, if long advantages prevent early starvation.
    options |= {"batch_size": 512, "n_epochs": 1, "gae_lambda": 0.9}
    return replace(shared, lanes=512, options=options, last_gae_lambda=0.0)


def _a2c(shared: Recipe, model: QueueModel) -> Recipe:
    n_steps, gae_lambda = (8, 0.8) if model.capacity is None else (32, 0.9)
    options = {"n_steps": n_steps, "gae_lambda": gae_lambda, "ent_coef": 0.15}
    options |= {"normalize_advantage": True, "use_rms_prop": False}
    return replace(shared, steps=shared.steps * 3 // 2, options=options)


def _dqn(shared: Recipe, model: QueueModel) -> Recipe:
    options = {
        "buffer_size": 500_000,
        "batch_size": 512,
        "learning_starts": 2000,
        "train_freq": 1,
        "target_update_interval": 20 * shared.lanes,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.2,
    }
    # Old rewards stay in the buffer, so their centre must move slowly.
    return replace(shared, learning_rate=3e-3, centring=0.001, options=options)


ALGORITHMS: dict[str, Callable[[Recipe, QueueModel], Recipe]] = {
    "ppo": _ppo,
    "dqn": _dqn,
    "a2c": _a2c,
}
