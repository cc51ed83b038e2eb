"""The base of every built-in policy that has a memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from twoq_env.types import Ints

Memory = tuple[NDArray[Any], ...]
"""What a policy remembers. Each array has one row for each environment."""


class RecurrentPolicy:
    """A policy whose memory is held by its caller, as with Stable-Baselines3's recurrent agents.

    A subclass defines `reset`, `update` and `act`. Each gets observations of shape
    (environments, columns), and returns a new memory without changing the old one.
    """

    def reset(self, observations: NDArray[Any]) -> Memory:
        """Return the memory of episodes that begin with these observations."""
        raise NotImplementedError

    def update(self, memory: Memory, observations: NDArray[Any]) -> Memory:
        """Return the memory once it has taken in the next period's observations."""
        return memory

    def act(self, memory: Memory, observations: NDArray[Any]) -> tuple[Ints, Memory]:
        """Return the actions, and the memory of having taken them."""
        raise NotImplementedError

    def predict(
        self,
        observation: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Ints, Memory]:
        """Choose the queue to serve, as a recurrent Stable-Baselines3 agent would.

        Args:
            observation: One observation, or a batch with one for each environment.
            state: The memory that the last call returned, or None at the start.
            episode_start: For each environment, whether a new episode has just begun.
            deterministic: Is ignored, since the policy never samples.

        Returns:
            The actions, and the memory to pass to the next call.
        """
        given = np.atleast_1d(observation)
        observations = given.reshape(-1, given.shape[-1])
        if state is None:
            memory = self.reset(observations)
        else:
            memory = self.update(state, observations)
            if episode_start is not None and np.any(episode_start):
                begins = np.broadcast_to(np.ravel(episode_start), len(observations)).astype(bool)
                memory = _with_rows(memory, begins, self.reset(observations[begins]))
        actions, memory = self.act(memory, observations)
        return actions.reshape(given.shape[:-1])[()], memory


def _with_rows(memory: Memory, rows: NDArray[np.bool_], fresh: Memory) -> Memory:
    parts = tuple(np.array(part) for part in memory)
    for part, fresh_part in zip(parts, fresh, strict=True):
        part[rows] = fresh_part
    return parts
