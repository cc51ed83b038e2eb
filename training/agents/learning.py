"""Puts a recipe into the places that Stable-Baselines3 offers for it, and lets the library learn.

From the inside out, the environment is wrapped in `StaggeredEpisodes`, `ArrivalControlVariate`
where the rates are known, and `ScaledRewards`. The network is a policy class, and schedules are a
callback. The library's `learn`, `collect_rollouts` and `train` do the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from training.agents.callbacks import AnchoredValues, Schedules
from training.agents.policies import SharedActorCriticPolicy, SharedDQNPolicy
from training.agents.recipes import Recipe
from training.agents.rollout_buffer import BusyAwareRolloutBuffer
from training.agents.vec_env import QueueVecEnv
from training.agents.wrappers import ArrivalControlVariate, ScaledRewards, StaggeredEpisodes
from twoq_env.view import View

ALGORITHM_CLASSES: dict[str, type[PPO | DQN | A2C]] = {"ppo": PPO, "dqn": DQN, "a2c": A2C}

# How often the library writes its values: in rollouts, but for DQN in episodes, which are many.
_LOG_INTERVALS = {"ppo": 1, "a2c": 1, "dqn": 4}
_ADAM_OPTIONS = {
    "betas": (0.9, 0.99),  # a short memory, since a run has only about a thousand updates
    "eps": 1e-12,  # far below the clipped gradients
    "fused": True,  # one call for all parameters, which is quicker
}


@dataclass(frozen=True)
class Trained:
    """An algorithm that has learned, and the scaling of the rewards that it learned from."""

    algorithm: BaseAlgorithm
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
    sees_arrivals_of_known_rates = arrivals is None and not view.hides_phase and not view.blind
    control_variate = (
        ArrivalControlVariate(episodes, view) if sees_arrivals_of_known_rates else None
    )
    rewards = ScaledRewards(control_variate or episodes, view.model)

    algorithm = _algorithm(view, recipe, rewards)
    algorithm.set_logger(logger)
    if control_variate is not None:
        control_variate.discounted_value = lambda observations: (
            algorithm.gamma * rewards.unit * algorithm.policy.state_values(observations)
        )
    if isinstance(algorithm, A2C):  # unlike PPO, it can lose a queue in one update
        policy: Any = algorithm.policy
        policy.optimizer.register_step_pre_hook(lambda *_: policy.balance_gradients())

    steering: list[BaseCallback] = [Schedules(recipe, episodes)]
    if isinstance(algorithm, DQN):
        steering.append(AnchoredValues(rewards))
    algorithm.learn(recipe.steps, [*steering, *callbacks], _LOG_INTERVALS[recipe.algo])
    return Trained(algorithm, rewards)


def _algorithm(view: View, recipe: Recipe, venv: VecEnv) -> Any:
    options = dict(recipe.options)
    policy_options = {
        "view": view,
        "width": recipe.width,
        "optimizer_class": torch.optim.Adam,
        "optimizer_kwargs": dict(_ADAM_OPTIONS),
    }
    policy_class: Any = SharedDQNPolicy
    if recipe.exploration is not None:  # PPO or A2C
        policy_class = SharedActorCriticPolicy
        policy_options["barrier"] = recipe.exploration.barrier
        if view.busy_column is not None:
            options["rollout_buffer_class"] = BusyAwareRolloutBuffer
            options["rollout_buffer_kwargs"] = {"busy_column": view.busy_column}

    return ALGORITHM_CLASSES[recipe.algo](
        policy_class,
        venv,
        learning_rate=lambda remaining: recipe.learning_rate_at(1 - remaining),
        policy_kwargs=policy_options,
        device="cpu",
        **options,
    )
