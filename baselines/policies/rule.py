"""The base of every built-in policy that looks at the queues."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints
from twoq_env.view import View


class Rule:
    """Serves the queue of the highest priority. Ties go to the lowest index.

    A subclass defines `priorities` and `meaning`.

    Args:
        model: The system whose observations the rule will read.
    """

    meaning: ClassVar[str]
    """A few words on what the rule does, for the reader of a table."""

    def __init__(self, model: QueueModel) -> None:
        self.view = View(model)
        self.n_queues = model.n_queues

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "view" not in state:  # the first release pickled only the number of queues
            self.view = View(QueueModel(rates=[1] * self.n_queues))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.n_queues} queues>"

    @staticmethod
    def applies(model: QueueModel) -> bool:
        """Whether this rule is one of the model's baselines."""
        return True

    def priorities(self, lengths: Floats) -> Floats:
        """Give each queue a priority. The one with the highest is served.

        Args:
            lengths: The observations, of shape (..., columns). Despite the name, they include any
                columns for the server and the phase, which `self.view.read` takes apart.

        Returns:
            The priorities, of shape (..., queues).
        """
        raise NotImplementedError

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[Ints, Any]:
        """Choose the queue to serve, as a Stable-Baselines3 policy would.

        Args:
            observation: One observation, or a batch of them.
            state: Is ignored, since a rule has no memory.
            episode_start: Is ignored likewise.
            deterministic: Is ignored, since a rule never samples.

        Returns:
            The actions, and None for the state.
        """
        seen = np.asarray(observation, dtype=np.float64)
        actions = self.priorities(seen).argmax(axis=-1)
        if self.view.busy_column is not None:
            # The action mask allows a busy server only the queue that it is at.
            server = self.view.read_without_phase(seen)
            actions = np.where(server.busy, server.position, actions)
        return actions, None
