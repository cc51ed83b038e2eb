"""The Gymnasium environments, with every period counted.

They are subclasses and not wrappers, so that `unwrapped` counts too. Each names Gymnasium's class
again as a base, because skrl recognises an environment by its direct bases alone.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from twoq_env import QueueEnv, QueueVectorEnv
from twoq_env.model import as_table
from twoq_env.types import Observations
from twoq_env.view import View

Spend = Callable[[int], None]
"""Is told how many periods a step is about to take, and raises if the budget has no room."""


class CountedEnv(QueueEnv, gymnasium.Env[Observations, Any]):
    """A single environment that draws on a budget."""

    spend: Spend

    def step(self, action: Any) -> Any:
        """Spend one period, and take it."""
        self.spend(1)
        return super().step(action)


class CountedVectorEnv(QueueVectorEnv, VectorEnv[Observations, Any, Any]):
    """A vector environment that draws on a budget."""

    spend: Spend

    def step(self, actions: ArrayLike) -> Any:
        """Spend a period in each environment, but for those that take autoreset's filler step."""
        self.spend(self.num_envs - self._ended.size)
        return super().step(actions)


def spec_of(view: View, max_episode_steps: int | None, **keywords: Any) -> EnvSpec:
    """Return the spec from which Gymnasium makes a like environment, outside any budget.

    It holds only what JSON can, because Minari stores it so.
    """
    if view.blind:
        env_id = "TwoQueueBlind-v0"
    else:
        env_id = "TwoQueue-v0" if view.model.n_queues == 2 else "MultiQueue-v0"
    arguments = {"model": as_table(view.model), "blind": view.blind, "max_length": view.max_length}
    as_stored = json.loads(json.dumps(arguments | keywords))
    return replace(gymnasium.spec(env_id), kwargs=as_stored, max_episode_steps=max_episode_steps)
