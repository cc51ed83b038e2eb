"""What an agent itself shows of its training: its spaces, and the last observations that it saw.

A saved agent records neither its environment nor its wrappers. These checks refuse one whose
traces contradict the view that it is to be scored on.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.agents.notes import BY_HAND
from twoq_env.checks import MAX_RATE
from twoq_env.errors import InputError
from twoq_env.view import View

Array = NDArray[Any]

_WITH_ENVIRONMENT = f"in Python, load it with the environment that it was trained on, or {BY_HAND}"
_UNBOUNDED = np.finfo(np.float32).max  # the upper bound of a length without `max_length`
_LARGEST_MAX_LENGTH = 2**24  # that `View` accepts


class BlindAgentError(InputError):
    """The agent was trained on ages, or may have been, and was about to be shown queue lengths."""


# Stable-Baselines3 saves an agent's last observations in its zip, but has no public name for
# them. Only the next four functions know their attributes.


def is_algorithm(agent: Any) -> bool:
    """Return whether this is a Stable-Baselines3 algorithm, as opposed to its bare policy."""
    return hasattr(agent, "_last_obs")


def last_seen(agent: Any) -> Array | None:
    """Return the last observations that the agent acted on, of shape (environments, width)."""
    return _array_or_none(getattr(agent, "_last_obs", None))


def last_unnormalised(agent: Any) -> Array | None:
    """Return observations from before VecNormalize.

    An on-policy agent keeps those of its first reset, and only under VecNormalize. An off-policy
    agent keeps its latest, with or without VecNormalize.
    """
    return _array_or_none(getattr(agent, "_last_original_obs", None))


def has_changed_environment(agent: Any) -> bool:
    """Return whether a trained agent got its environment from `load` or `set_env`."""
    return bool(agent.num_timesteps) and agent._last_obs is None


def is_from_train(agent: Any) -> bool:
    """Return whether this project's `train` made the agent, which then takes raw observations."""
    return hasattr(agent, "learning_curve")


def newest_frame(seen: Array, shape: tuple[int, ...]) -> Array:
    """Return the last frame of this shape in each observation, which may be a stack of them."""
    return seen.reshape(len(seen), -1, *shape)[:, -1]


def are_counts(observations: Array) -> bool:
    """Return whether all are whole numbers from 0 up, as in every raw observation."""
    return bool(np.all((observations >= 0) & (observations == np.floor(observations))))


def begin_with_counts(observations: Array) -> bool:
    """Return whether the columns that are counts in every model are so. Later ones may be rates."""
    return are_counts(observations.reshape(len(observations), -1)[:, :2])


def check_raw(seen: Array | None, view: View) -> None:
    """Refuse an agent whose last observations cannot be the view's own."""
    if seen is None:
        return
    first_rate = view.phase_columns.start if view.shows_rates else seen.shape[1]
    whole, rates = np.hsplit(seen, [first_rate])
    one_hots = [whole[:, columns] for columns in (view.position_columns, view.phase_columns)]
    are_one_hot = all((each.sum(axis=1) == 1).all() for each in one_hots if each.size)
    ages_fit = not view.blind or _could_be_ages(seen, view)
    if not (are_counts(whole) and are_one_hot and ages_fit and (rates >= 0).all()):
        raise InputError(
            f"this agent last saw values that cannot be {view.describe()}, so it was trained "
            f"under a wrapper that changes observations; {_WITH_ENVIRONMENT}"
        )


def check_view(trained: View, view: View) -> None:
    """Refuse an agent whose columns meant something else. Rates, costs and γ may differ."""
    if trained.model.n_queues != view.model.n_queues:
        raise _other_queues(trained.model.n_queues, view)
    _check_blind(trained.blind, view)
    if trained.extra_column_counts != view.extra_column_counts:
        raise _other_model(trained.describe(), trained.width, view)


def check_shapes(holder: Any, view: View) -> None:
    """Refuse an agent or an environment whose spaces do not fit the view, and guess why."""
    space = holder.observation_space
    n_actions = getattr(holder.action_space, "n", None)
    counts_from_zero = not getattr(holder.action_space, "start", 0)
    if space.shape == (view.width,) and n_actions == view.model.n_queues and counts_from_zero:
        return
    if n_actions and _could_be_another_models(space, n_actions):
        if n_actions != view.model.n_queues:
            raise _other_queues(n_actions, view)
        if space.shape != (view.width,):
            raise _other_model(f"{space.shape[0]} numbers", space.shape[0], view)
    raise InputError(
        f"this agent observes the shape {space.shape} and acts in {holder.action_space}, where the "
        f"model has {view.model.n_queues} queues and shows {view.describe()}, so it was trained "
        "under a wrapper such as frame stacking; give twoq evaluate its --frame-stack, or "
        f"{_WITH_ENVIRONMENT}"
    )


def check_columns(agent: Any, view: View) -> None:
    """Refuse an agent from `train` that saw other columns for the server or for the phase."""
    trained = list(getattr(agent, "further_columns", view.extra_column_counts))
    if trained != view.extra_column_counts:
        server, phases, *rates = trained
        rest = f"{rates[0]} arrival rates" if rates else f"{phases} for the phase"
        observed = f"{server} numbers for the server and {rest}"
        raise _other_model(observed, view.width, view)


def shows_ages(space: Any, seen: Array | None, view: View) -> bool | None:
    """Return whether a space of the view's shape holds ages, or None if nothing tells."""
    low, high = _count_bounds(space, view)
    if (low == 1).all():
        return True
    if (low == 0).all() and (high == _UNBOUNDED).all():
        return False
    if seen is not None and begin_with_counts(seen) and not _could_be_ages(seen, view):
        return False
    return None


def check_raw_space(space: Any, seen: Array | None, view: View) -> None:
    """Refuse an agent whose space, or last observations in it, cannot be the view's own."""
    blind = shows_ages(space, seen, view)
    _check_blind(blind, view)
    check_raw(seen, view)
    if view.shows_phase:
        saw_rates = bool((space.high[view.phase_columns] == MAX_RATE).all())
        saw_one_hot = bool((space.high[view.phase_columns] == 1).all())
        if saw_one_hot if view.shows_rates else saw_rates:
            observed = "arrival rates" if saw_rates else "a one-hot phase"
            raise _other_model(observed, view.width, view)

    low, high = _count_bounds(space, view)
    starts_like_counts = np.isin(low, (0, 1)).all()
    if (high == 1).all() or (seen is None and not starts_like_counts):
        raise _rescaled(space)
    like_lengths = (low == 0).all() and np.isfinite(high).all()
    could_be_either = blind is None and seen is not None and not like_lengths
    if could_be_either and not view.blind:
        raise BlindAgentError(
            "a wrapper changed this agent's observation space, and what it last saw could be ages "
            f"or queue lengths; if it is blind, say so with `blind=True`; if not, "
            f"{_WITH_ENVIRONMENT}"
        )


def max_lengths_of(space: Any, seen: Array | None, view: View) -> Array | None:
    """Return where each length was clipped in training, or None if none was."""
    low, high = _count_bounds(space, view)
    bounded = (low < high) & (high <= _LARGEST_MAX_LENGTH)
    bounds_were_ignored = seen is not None and (seen[:, : len(high)] > high).any()
    if not bounded.any() or bounds_were_ignored:
        return None
    return np.where(bounded, high, np.inf)


def _array_or_none(kept: object) -> Array | None:
    return kept if isinstance(kept, np.ndarray) else None  # a Dict space gives a dict


def _check_blind(blind: bool | None, view: View) -> None:
    if blind is True and not view.blind:
        raise BlindAgentError("this agent was trained on ages; score it with `blind=True`")
    if blind is False and view.blind:
        raise InputError("this agent was trained on queue lengths; score it without `blind=True`")


def _count_bounds(space: Any, view: View) -> tuple[Array, Array]:
    """Return the space's lower and upper bound for each queue."""
    if not hasattr(space, "low"):
        raise _rescaled(space)
    n = view.model.n_queues
    return space.low[:n].astype(np.float64), space.high[:n].astype(np.float64)


def _could_be_ages(seen: Array, view: View) -> bool:
    youngest = seen[:, : view.model.n_queues].min(axis=1)
    if view.busy_column is None:  # then some queue has always just been served
        return bool(np.all(youngest == 1))
    return bool(np.all(youngest >= 1))


def _could_be_another_models(space: Any, n_queues: int) -> bool:
    """Return whether the space holds that many counts, followed by nothing, a one-hot or rates."""
    if not hasattr(space, "high") or len(space.shape) != 1 or space.shape[0] < n_queues:
        return False
    return bool(space.shape[0] == n_queues or space.high[n_queues] in (1, MAX_RATE))


def _rescaled(space: Any) -> InputError:
    return InputError(
        f"this agent observes {space}, so it was trained under a wrapper that rescales or bins "
        f"observations; {_WITH_ENVIRONMENT}"
    )


def _other_queues(n_queues: int, view: View) -> InputError:
    return InputError(
        f"the model has {view.model.n_queues} queues, but the agent was trained on {n_queues}; "
        "give the rates that it was trained on"
    )


def _other_model(observed: str, width: int, view: View) -> InputError:
    if view.hides_phase and width == view.fully_observed.width:
        return InputError(
            "this agent observes the phase, which the model hides; score it with hidden=False, "
            "or train one on this model"
        )
    could_be_stacked = width > view.width and width % view.width == 0
    return InputError(
        f"this agent observes {observed}, but the model shows {view.describe()}; give a model with "
        "the set-up times, service times and phases that it was trained on, or a family if it "
        "was trained on one, which for a command is a model file with a line like rates = [[3, 12]]"
        + (", or give twoq evaluate its --frame-stack" if could_be_stacked else "")
    )
