"""Puts a recipe into the places that Stable-Baselines3 offers for it, and lets the library learn.

From the inside out, the environment is wrapped in `StaggeredEpisodes`, `EqualisedMembers` in a
family, `ArrivalControlVariate` where the rates are known, and `ScaledRewards`. The network is a
policy class, and schedules are a callback. The library's `learn` and `train` do the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any

import torch
from numpy.typing import ArrayLike
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from training.agents.callbacks import TrainingRun
from training.agents.features import extractor_options
from training.agents.recipes import Recipe
from training.agents.vec_env import QueueVecEnv
from training.agents.wrappers import (
    ArrivalControlVariate,
    EqualisedMembers,
    ScaledRewards,
    StaggeredEpisodes,
)
from twoq_env.view import View


@dataclass(frozen=True)
class Trained:
    """An algorithm that has learned, its recipe, and the scaling of its rewards."""

    algorithm: BaseAlgorithm
    recipe: Recipe
    rewards: ScaledRewards


def learn(
    view: View,
    recipe: Recipe,
    seed: int,
    arrivals: ArrayLike | None,
    logger: Logger,
    callbacks: Sequence[BaseCallback],
) -> Trained:
    """Train the library's algorithm. It draws on NumPy's and PyTorch's global generators."""
    model = view.model
    if recipe.start is not None and not view.blind:  # a blind agent could not see the difference
        model = replace(model, start=recipe.start)
    environments = QueueVecEnv(
        model,
        recipe.n_envs,
        blind=view.blind,
        max_episode_steps=-1,
        arrivals=arrivals,
        render_mode=None,
    )
    environments.seed(seed)
    environments.action_space.seed(seed)  # DQN's random actions

    episodes = StaggeredEpisodes(environments, recipe.episode_periods.first, recipe.rollout)
    equalised = EqualisedMembers(episodes, view) if view.shows_member else episodes
    sees_known_rates = arrivals is None and not view.hides_phase and not view.blind
    can_correct = sees_known_rates and not recipe.memory_units  # its critic must need no memory
    control_variate = ArrivalControlVariate(equalised, view) if can_correct else None
    rewards = ScaledRewards(control_variate or equalised, view.model, recipe.tuning)

    algorithm = _algorithm(view, recipe, rewards)
    algorithm.set_logger(logger)
    if control_variate is not None:
        control_variate.discounted_value = lambda observations: (
            algorithm.gamma * rewards.unit * algorithm.policy.state_values(observations)
        )

    run = TrainingRun(recipe, episodes, rewards)
    steering = [resolve_name(name)(run) for name in recipe.algorithm.callbacks]
    algorithm.learn(recipe.steps, [*steering, *callbacks], recipe.algorithm.log_interval)
    return Trained(algorithm, recipe, rewards)


def _algorithm(view: View, recipe: Recipe, venv: VecEnv) -> Any:
    record = recipe.algorithm
    options = dict(recipe.options)
    if record.busy_buffer_class is not None and view.busy_column is not None:
        options["rollout_buffer_class"] = resolve_name(record.busy_buffer_class)
        options["rollout_buffer_kwargs"] = {"busy_column": view.busy_column}
    adam_options = {
        "betas": recipe.tuning.adam_betas,
        "eps": recipe.tuning.adam_eps,
        "fused": True,  # one call for all parameters, which is quicker
    }
    return resolve_name(record.library_class)(
        resolve_name(record.policy_class),
        venv,
        learning_rate=lambda remaining: recipe.learning_rate_at(1 - remaining),
        policy_kwargs={
            "view": view,
            "recipe": recipe,
            "optimizer_class": torch.optim.Adam,
            "optimizer_kwargs": adam_options,
            **extractor_options(view),
        },
        device="cpu",
        **options,
    )
