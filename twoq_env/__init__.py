"""One server, several Poisson queues. Importing the package registers the Gymnasium ids."""

import importlib
from typing import TYPE_CHECKING

import gymnasium

from twoq_env.batch import EPISODE_PERIODS
from twoq_env.env import QueueEnv
from twoq_env.errors import InputError
from twoq_env.interface import IdDefaults
from twoq_env.model import Phases, QueueModel, family
from twoq_env.moved import MOVED
from twoq_env.older_pickles import redirect_old_paths
from twoq_env.vector import QueueVectorEnv

__all__ = ["InputError", "Phases", "QueueEnv", "QueueModel", "QueueVectorEnv", "family"]


if not TYPE_CHECKING:  # a type checker would take any misspelt name for an attribute

    def __getattr__(name: str) -> object:
        """Import `twoq_env.gymnax`, which loads JAX, when it is first used."""
        if name == "gymnax":
            return importlib.import_module("twoq_env.gymnax")
        raise AttributeError(f"module 'twoq_env' has no attribute {name!r}")


def _register(env_id: str, **defaults: object) -> None:
    gymnasium.register(
        env_id,
        entry_point="twoq_env:QueueEnv",
        vector_entry_point="twoq_env:QueueVectorEnv",
        max_episode_steps=EPISODE_PERIODS,
        kwargs=defaults,
        # The environment checks its own input, in less time than these two wrappers take.
        order_enforce=False,
        disable_env_checker=True,
    )


_register("TwoQueue-v0")
_register("TwoQueueBlind-v0", blind=True)
_register("MultiQueue-v0", model=IdDefaults(rates=(0.5, 1, 2, 4)))

redirect_old_paths(MOVED)
