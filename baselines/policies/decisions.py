"""A policy's answers: how they are checked, and the two forms that they may take."""

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.agents.networks import without_tensor
from twoq_env.errors import InputError
from twoq_env.types import Flags, Floats, Ints

Decisions = Ints | Floats
"""A policy's answer for n observations: n actions, or probabilities of shape (n, queues)."""

_SAME_PROBABILITY = 1e-5  # two answers this close are the same answer
_SUM_TOLERANCE = 1e-4  # how far from 1 a row of probabilities may sum


def as_probabilities(decisions: Decisions, n_queues: int) -> Floats:
    """Return the decisions as probabilities, of shape (n, queues)."""
    if decisions.ndim == 2:
        return cast(Floats, decisions)
    return np.eye(n_queues).take(decisions.astype(int, copy=False), axis=0)


def as_actions(decisions: Decisions, rng: np.random.Generator) -> Ints:
    """Return the decisions as n actions, which are drawn if they are probabilities."""
    if decisions.ndim == 1:
        return decisions.astype(np.int64, copy=False)
    # The action is the number of cumulative probabilities that a uniform draw has passed.
    passed = decisions[:, :-1].cumsum(axis=1) <= rng.random((len(decisions), 1))
    return np.asarray(passed.sum(axis=1))


def joined(batches: list[Decisions], n_queues: int) -> Decisions:
    """Return the batches end to end: as actions if all are actions, or else as probabilities."""
    if any(batch.ndim == 2 for batch in batches):
        batches = [as_probabilities(batch, n_queues) for batch in batches]
    return cast(Decisions, np.concatenate(batches))


def are_same(one: Decisions, other: Decisions) -> bool:
    """Return whether two answers agree, but for rounding."""
    if one.shape != other.shape:
        return False
    return bool(np.abs(one - other).max() <= _SAME_PROBABILITY)


def as_decisions(answer: ArrayLike, n: int, n_queues: int) -> Decisions:
    """Return a policy's answer for n observations as `Decisions`, or say what is wrong with it."""
    if isinstance(answer, tuple) and isinstance(answer[-1], tuple | None):
        raise InputError("the policy returned (actions, state); pass it without .predict")
    decisions = np.asarray(without_tensor(answer))
    holds_numbers = decisions.dtype.kind in "iubf"
    if not holds_numbers or decisions.shape not in ((n,), (n, n_queues)):
        raise InputError(
            f"for {n} observations a policy must return actions of shape ({n},) or "
            f"probabilities of shape ({n}, {n_queues}); got {decisions.dtype} of shape "
            f"{decisions.shape}"
        )

    if decisions.ndim == 2:
        totals = decisions.sum(axis=1, dtype=np.float64)
        valid = (decisions >= 0).all(axis=1) & (np.abs(totals - 1) < _SUM_TOLERANCE)
        _require(valid, decisions, "probabilities must not be negative and must sum to 1")
        return np.asarray(decisions / totals[:, None])

    valid = (decisions >= 0) & (decisions < n_queues)
    if decisions.dtype.kind == "f":
        valid &= decisions == np.floor(decisions)
    _require(valid, decisions, f"actions must be whole numbers from 0 to {n_queues - 1}")
    return decisions.astype(np.int64, copy=False)


def _require(valid: Flags, decisions: NDArray[Any], rule: str) -> None:
    if not valid.all():
        first_invalid = decisions[valid.argmin()].tolist()
        raise InputError(f"a policy's {rule}; got {first_invalid}")
