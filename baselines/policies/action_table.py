"""An array of actions, as a policy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoq_env.errors import InputError
from twoq_env.types import Ints, Observations

_FROM_ONE_AXIS = "reshape it if it lists the states, or use Timetable for a fixed order of services"
_FROM_VALUES = (
    "if it holds a value for each action, pass values.argmax(axis=-1) for rewards, or "
    "values.argmin(axis=-1) for costs"
)


class ActionTable:
    """Looks each action up by the queues' lengths, or ages. One past the edge uses the edge.

    Raises:
        InputError: The array does not have one axis for each queue, or does not hold actions.
    """

    def __init__(self, table: NDArray[Any], n_queues: int) -> None:
        table = np.asarray(table)
        if table.ndim != n_queues or table.size == 0:
            advice = _FROM_ONE_AXIS if table.ndim == 1 else _FROM_VALUES
            raise InputError(
                f"an array of actions needs one axis for each of the {n_queues} queues, and this "
                f"one has the shape {table.shape}; {advice}"
            )
        is_action = np.isin(table, range(n_queues))
        if not is_action.all():
            raise InputError(
                f"an array of actions holds whole numbers from 0 to {n_queues - 1}, and this one "
                f"holds {table[~is_action][0]}; {_FROM_VALUES}"
            )
        self._actions = table.astype(np.int64)

    def __call__(self, observations: Observations) -> Ints:
        """Return the action for each observation. Columns after the counts are not looked at."""
        edges = np.array(self._actions.shape) - 1
        counts = np.minimum(observations[:, : len(edges)], edges).astype(np.intp)
        return np.asarray(self._actions[tuple(counts.T)])
