"""The base of every built-in policy that looks at the queues."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from twoq_env.model import Floats, Ints, QueueModel
from twoq_env.view import View


class Rule:
    """Serves the queue of the highest priority. Ties go to the lowest index."""

    meaning: ClassVar[str]
    """A few words for the reader of a table."""

    def __init__(self, model: QueueModel) -> None:
        self.view = View(model)
        self.n_queues = model.n_queues

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles know only the number of queues."""
        self.__dict__.update({"view": View(QueueModel([1] * state["n_queues"]))} | state)

    @staticmethod
    def applies(model: QueueModel) -> bool:
        """Whether this rule is one of the model's baselines."""
        return True

    def priorities(self, lengths: Floats) -> Floats:
        """By queue, from whole observations: any columns beyond the lengths are there too."""
        raise NotImplementedError

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[Ints, Any]:
        seen = np.asarray(observation, dtype=np.float64)
        actions = self.priorities(seen).argmax(axis=-1)
        if self.view.busy_column is not None:  # keep within the action mask
            server = self.view.read(seen)
            actions = np.where(server.busy, server.position, actions)
        return actions, None
