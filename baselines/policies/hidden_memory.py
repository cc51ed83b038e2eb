"""Finds a policy that remembers, but cannot be told when an episode begins.

Such a policy, usually a plain function, carries its memory from one batch of episodes into the
next, so only its very first batch shows its true cost. A policy that merely samples its actions is
harmless, and must not be mistaken for one.
"""

import hashlib
import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from baselines.agents.notes import WITH_A_STATE
from baselines.policies.batch_dependence import Ask, answers_or_none
from twoq_env.errors import InputError
from twoq_env.types import Floats, Observations

_REPEATS = 4  # of each batch; a clock can hide in fewer
_ROUNDING = 1e-3  # of a probability
_CERTAIN = 1e-7  # a p-value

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
class Uses:
    """What has been done with one policy in this process.

    Attributes:
        count: How many computations have been given it.
        first_history: A digest of the first, if that was a simulation.
        last_batch: The observations that it answered last.
    """

    count: int = 0
    first_history: bytes | None = None
    last_batch: Observations | None = None

    def began_afresh(self, history: History) -> bool:
        """Return whether this is its first use, or its user has reset it and repeated that."""
        digest = hashlib.sha256()
        for observations, probabilities in history:
            digest.update(observations.tobytes() + probabilities.tobytes())
        if self.count == 1:
            self.first_history = digest.digest()
        return self.first_history == digest.digest()


_uses: dict[int, Uses] = {}  # by id, since a policy need not be hashable


def count_use(policy: object) -> Uses:
    """Note that one more computation has been given this policy, and return all its uses."""
    owner = getattr(policy, "__self__", policy)  # a bound method is made anew at each access
    if id(owner) not in _uses:
        try:
            weakref.finalize(owner, _uses.pop, id(owner), None)
        except TypeError:  # it allows no weak reference, so its past is unknown
            return Uses()
        _uses[id(owner)] = Uses()
    _uses[id(owner)].count += 1
    return _uses[id(owner)]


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
    return any(_p_value(each) < _CERTAIN for each in (*signs, np.hstack(signs)))


def _p_value(signs: Floats) -> float:
    """Return the chance that fair coins fall as unevenly as the most uneven row of signs."""
    ups = (signs > 0).sum(axis=1)
    downs = (signs < 0).sum(axis=1)
    return float(bdtr(np.minimum(ups, downs), ups + downs, 0.5).min())
