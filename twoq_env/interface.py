"""What the single and vector environments share: their arguments and error messages."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from twoq_env.checks import whole_number
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.phrases import listed
from twoq_env.sampling.arrivals import DRAWN_PHASE, checked_counts
from twoq_env.types import Ints
from twoq_env.view import View

ModelArgument = QueueModel | Mapping[str, Any] | None


class IdDefaults(dict[str, Any]):
    """An environment id's own model. Unlike a user's, it gives way to a recording."""


def model_from(
    model: ModelArgument, fields: Mapping[str, Any], arrivals: ArrayLike | None
) -> QueueModel:
    """Return the model that an environment's arguments describe.

    Single fields win over a whole model, which wins over a recording's mean rates.
    """
    if isinstance(model, QueueModel):
        if "rates" in fields and model.members:
            raise InputError("`rates` cannot override a family's members; give another family")
        return replace(model, **fields) if fields else model
    if not isinstance(model, Mapping | None):
        raise TypeError(f"model must be a QueueModel, or a dict of its fields; got {model!r}")
    given = dict(model or {})
    if arrivals is not None:
        mean_rates = checked_counts(arrivals).mean(axis=0).tolist()
        if "rates" not in given or isinstance(model, IdDefaults):
            given["rates"] = mean_rates
    return QueueModel(**{**given, **fields})


def with_model(view: View, model: ModelArgument) -> View:
    """Return an environment's view with another model, if its observations would mean the same."""
    if model is None:
        raise TypeError("model must be a QueueModel, or a dict of its fields; got None")
    new = replace(view, model=model_from(model, {}, None))
    if (new.space, new.extra_column_counts) != (view.space, view.extra_column_counts):
        raise InputError(
            "this model would change the environment's spaces, which follow from the number of "
            "queues, the longest set-up and service, and the phases that are shown; make a new "
            "environment"
        )
    return new


def checked_options(options: Mapping[str, Any] | None, *known: str) -> Mapping[str, Any]:
    """Return the options of a reset, if each has one of the known names."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, such as {{'start': (3, 4)}}; got {options!r}")
    for name in options or ():
        if name not in known:
            raise InputError(f"reset has no option {name!r}; it takes {listed(known)}")
    return options or {}


def checked_start(model: QueueModel, start: Any) -> tuple[int, ...] | None:
    """Return the lengths that a reset asks for, or else the model's own."""
    return model.start if start is None else QueueModel(model.rates, start=start).start


def checked_phases(model: QueueModel, phases: Sequence[Any]) -> Ints | None:
    """Return the first phase that a reset asks for in each environment, if it asks for any."""
    if all(phase is None for phase in phases):
        return None
    if model.phases is None:
        raise InputError("reset was given a phase, but the model has no phases")
    last = model.dynamics.n_phases - 1
    return np.array(
        [DRAWN_PHASE if each is None else whole_number("phase", each, 0, last) for each in phases]
    )


def bad_action(action: object, n_queues: int) -> InputError:
    """Return the error for an action that is no queue's number."""
    return InputError(
        f"an action is the queue to serve, a whole number from 0 to {n_queues - 1}; got {action!r}"
    )


def reset_needed() -> ResetNeeded:
    """Return the error for a step before the first reset."""
    return ResetNeeded("no episode has begun: call reset() first")
