"""Shows a Stable-Baselines3 agent the observations that it was trained on, or refuses.

Everything here goes by attribute, so that scoring loads no PyTorch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from twoq_env.model import Observations, QueueModel
from twoq_env.view import View


def input_transform(agent: Any, view: View) -> Callable[[Observations], Observations]:
    _check_spaces(agent, view)
    statistics = getattr(agent, "_vec_normalize_env", None)
    if statistics is not None:
        if statistics.norm_obs and statistics.obs_rms.count < agent.num_timesteps / 2:
            raise ValueError(
                "this VecNormalize has seen fewer steps than the agent, so it is not the one that "
                "the agent was trained under; load that one with VecNormalize.load"
            )
        return lambda observations: statistics.normalize_obs(observations)
    if needs_statistics(agent):
        raise ValueError(
            "this agent was trained on normalised observations and cannot be scored on raw "
            "ones; give it its VecNormalize statistics with agent.set_env(VecNormalize.load(...))"
            ", or pass a function that normalises and then predicts"
        )
    return lambda observations: observations


def needs_statistics(agent: Any) -> bool:
    """Raw observations are whole numbers, and an agent keeps the last ones that it saw."""
    last_seen = getattr(agent, "_last_obs", None)
    if last_seen is None:
        return getattr(agent, "_last_original_obs", None) is not None
    return bool(np.any((last_seen < 0) | (last_seen != np.floor(last_seen))))


def trained_blind(agent: Any, model: QueueModel) -> bool | None:
    """None where the agent's observation space is not one of ours."""
    space = getattr(agent, "observation_space", None)
    return next((b for b in (False, True) if space == View(model, b).space), None)


def _check_spaces(agent: Any, view: View) -> None:
    if not hasattr(agent, "observation_space") or not hasattr(agent, "action_space"):
        return
    model, blind = view.model, view.blind
    shape, actions = agent.observation_space.shape, getattr(agent.action_space, "n", None)
    if shape != (view.width,) or actions != model.n_queues:
        raise ValueError(
            f"the model has {model.n_queues} queues, but the agent observes the shape {shape} "
            f"and acts in {agent.action_space}; give the rates that it was trained on"
        )
    if trained_blind(agent, model) is (not blind):
        seen = "queue lengths" if blind else "ages"
        raise ValueError(f"this agent was trained on {seen}; score it with blind={not blind}")
