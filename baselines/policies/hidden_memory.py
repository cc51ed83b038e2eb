"""Finds a policy that remembers, but cannot be told when an episode begins.

Such a policy, usually a plain function, carries its memory from one batch of episodes into the
next. Nothing tells whether it was used before, so it is never scored. A policy that merely samples
its actions is harmless, and must not be mistaken for one.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from baselines.agents.notes import WITH_A_STATE
from baselines.policies.batch_dependence import Ask, answers_or_none
from twoq_env.errors import InputError
from twoq_env.types import Floats, Observations

_REPEATS = 4  # of each batch; a clock can hide in fewer
_ROUNDING = 1e-3  # of a probability
_CERTAIN = 6.0  # a z-score that chance passes less than once in 30 million, by Hoeffding's bound

History = Sequence[tuple[Observations, Floats]]
"""Batches that a policy answered, each with the probabilities that it gave."""


class HiddenMemoryError(InputError):
    """The policy keeps a memory that cannot be reset, so it has no score."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "this policy's answers depend on what it was asked before, and it cannot be told "
            f"that a new episode begins; {WITH_A_STATE}"
        )


@dataclass
class Past:
    """The observations that one policy answered last, in any computation of this process."""

    last_batch: Observations | None = None


_pasts: dict[int, Past] = {}  # by id, since a policy need not be hashable


def past_of(policy: object) -> Past:
    """Return the record that is kept for as long as this policy lives."""
    owner = getattr(policy, "__self__", policy)  # a bound method is made anew at each access
    if id(owner) not in _pasts:
        try:
            weakref.finalize(owner, _pasts.pop, id(owner), None)
        except TypeError:  # it allows no weak reference, so its past is unknown
            return Past()
        _pasts[id(owner)] = Past()
    return _pasts[id(owner)]


def remembers(ask: Ask, history: History) -> bool:
    """Ask about some past batches again, and test whether the order of the questions shows.

    Without a memory, all the answers for one observation are exchangeable, however random they
    are. A repeated answer is then as likely to be nearer to the original one as to the next repeat.
    This is a sign test of that, for each batch and for all together.

    Args:
        ask: The policy. Each row must have draws of its own, if it has any.
        history: Its earlier answers.
    """
    signs = []  # by batch, of shape (comparisons, rows)
    for observations, original in history:
        answers = [answers_or_none(ask, observations) for _ in range(_REPEATS)]
        repeats = np.array([each for each in answers if each is not None])
        if len(repeats) < _REPEATS:  # it fails on what it once answered
            return True
        to_original = np.abs(repeats[:-1] - original).max(axis=-1)
        to_next = np.abs(repeats[:-1] - repeats[1:]).max(axis=-1)
        difference = to_original - to_next
        signs.append(np.sign(difference) * (np.abs(difference) > _ROUNDING))
    return any(_z_score(each) > _CERTAIN for each in (*signs, np.hstack(signs)))


def _z_score(signs: Floats) -> float:
    """Return how far from even the most uneven row of signs is, in standard deviations."""
    n_signs = np.maximum(np.count_nonzero(signs, axis=1), 1)
    return float(np.max(np.abs(signs.sum(axis=1)) / np.sqrt(n_signs)))
