"""What the single and vector environments share: arguments, spaces and error messages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from twoq_env.arrivals import checked_counts
from twoq_env.model import QueueModel

ModelArgument = QueueModel | Mapping[str, Any] | None


def model_from(
    model: ModelArgument, fields: Mapping[str, Any], arrivals: ArrayLike | None
) -> QueueModel:
    """Single fields win over a whole model, which wins over a recording's mean rates."""
    if isinstance(model, QueueModel):
        return QueueModel(**{**asdict(model), **fields})
    fitted = {} if arrivals is None else {"rates": checked_counts(arrivals).mean(axis=0).tolist()}
    return QueueModel(**{**(model or {}), **fitted, **fields})


def observation_space(model: QueueModel, blind: bool) -> spaces.Box[np.float32]:
    """Ages start at 1 and lengths at 0, which also tells a blind agent from a sighted one."""
    # Queues have no upper bound, but the checkers want a finite one.
    highest = float(np.finfo(np.float32).max)
    return spaces.Box(1.0 if blind else 0.0, highest, (model.n_queues,), np.float32)


def bad_action(action: object, n_queues: int) -> ValueError:
    return ValueError(
        f"an action is the queue to serve, a whole number from 0 to {n_queues - 1}; got {action!r}"
    )


def reset_needed() -> ResetNeeded:
    return ResetNeeded("no episode has begun: call reset() first")
