"""Tests of whether a policy's answer for a state depends on the rest of its batch.

Scoring asks about thousands of states at once, and a deployed policy meets one at a time. If the
two give different answers, the score is that of no real policy. `CheckedPolicy` runs these tests.

Both tests take `ask`, which maps observations of shape (n, width) to the probability of each
action, of shape (n, queues). Both only ask questions, and never look inside the policy. So they can
miss a dependence that shows in few states, or that is weak beside chance or a memory.
"""

from collections.abc import Callable

import numpy as np

from twoq_env.errors import InputError
from twoq_env.types import Flags, Floats, Ints, Observations

Ask = Callable[[Observations], Floats]

_MOST_STATES = 256  # compared between batches; a real dependence shows in many states
_STATES_ALONE = 4  # each of these costs one question
_CROWD = 4  # copies of an extreme state for each state, so that it outweighs them all
_ROUNDING = 1e-3  # of a probability: more than single precision can explain
_NUDGE = 0.02  # of a length: enough to leave a tie, even in half precision
_NUDGES = 4

_ROUNDS = 64  # questions to a policy whose answers vary anyway
_FIRST_ROUNDS = 16  # most policies are cleared after these
_SUSPICIOUS = 2.0  # the z-score that calls for all the rounds
_CERTAIN = 5.5  # chance passes it less than once in a million, by Hoeffding's inequality
_LEAST_EFFECT = 0.01  # a smaller change in an action's frequency could be rounding at ties


class BatchDependenceError(InputError):
    """The policy has no score, exact or estimated: its answers depend on how states are batched."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "this policy's answer for a state depends on the rest of the batch, so it has no "
            "true score. The usual cause is a network with BatchNorm in training mode: call its "
            "eval() first. Otherwise look for a mean, maximum or softmax over axis 0, or a use of "
            "the batch's size or order"
        )


def differs_between_batches(ask: Ask, states: Observations, batch_size: int) -> bool:
    """Compare a repeatable policy's answers for the same states in different batches.

    Args:
        ask: A policy that gives the same answers whenever it gets the same batch.
        states: Observations that it is known to accept.
        batch_size: How many states it is asked about at once when it is scored.
    """
    states = np.array(list({row.tobytes(): row for row in states}.values()))  # each once
    states = states[_spread(len(states), _MOST_STATES)]
    answers = answers_or_none(ask, states)
    if answers is None:
        return False
    n_queues = answers.shape[1]

    for rows in _other_batches(states, n_queues, batch_size):
        differing = _differing(ask, states, answers, rows)
        # At a near tie, the order of a sum can tip the answer, and that order varies with the
        # batch. A nudge moves the state off the tie, while a real dependence outlasts it.
        rng = np.random.default_rng(0)
        for _ in range(_NUDGES):
            if not differing.any():
                break
            nudged = states.copy()
            counts = nudged[:, :n_queues]
            counts += _NUDGE * (1 + counts) * rng.random(counts.shape)
            nudged_answers = answers_or_none(ask, nudged)
            if nudged_answers is not None:  # a table may know whole numbers only
                differing &= _differing(ask, nudged, nudged_answers, rows)
        if differing.any():
            return True
    return False


def follows_other_rows(ask: Ask, batch: Observations, states: Observations, n_queues: int) -> bool:
    """Run a randomised trial on a policy with a memory or with randomness of its own.

    Some rows of the batch are watched, and always hold the same observations. In each round, a
    coin decides which of two states fills all the other rows. Whatever the watched rows remember
    or draw, their answers can follow the coin only by way of the other rows.

    Args:
        ask: The policy. It gets batches of one size only, as its memory may have that size.
        batch: The last observations that it was asked about.
        states: Observations that it is known to accept, to choose the two states from.
        n_queues: How many of the first columns hold lengths or ages.
    """
    # The quarter with the shortest queues is watched, so that the other rows set the maximum too.
    watched = np.argsort(batch[:, :n_queues].sum(axis=1))[: max(1, len(batch) // 4)]
    ahead, behind = _extremes(states, n_queues)
    fillers = {1: states[ahead], -1: states[behind]}
    coins = np.random.default_rng(0).choice([1, -1], _ROUNDS)

    frequencies = []  # of each action among the watched rows, in each round
    for coin in coins:
        mixed = np.tile(fillers[coin], (len(batch), 1))
        mixed[watched] = batch[watched]
        answers = answers_or_none(ask, mixed)
        if answers is None:
            return False
        frequencies.append(answers[watched].mean(axis=0))
        if len(frequencies) == _FIRST_ROUNDS and _z_score(coins, frequencies) < _SUSPICIOUS:
            return False
    return _z_score(coins, frequencies) > _CERTAIN


def _other_batches(states: Observations, n_queues: int, batch_size: int) -> list[Ints]:
    """Return other ways to batch the states, each as the states' indices."""
    n_states = len(states)
    everyone = np.arange(n_states)
    # A state that is alone is given twice, since some policies squeeze a batch of one.
    alone = [np.array([row, row]) for row in _spread(n_states, _STATES_ALONE)]
    # The half in which queue 0 is shortest has another mean and maximum in that column alone.
    lopsided = np.argsort(states[:, 0], kind="stable")[: max(2, n_states // 2)]
    reversed_and_repeated = np.resize(everyone[::-1], max(n_states, batch_size))
    # Many copies of one extreme state move every statistic of the batch as far as they can.
    crowded = [
        np.append(everyone, np.full(_CROWD * n_states, extreme))
        for extreme in _extremes(states, n_queues)
    ]
    return [*alone, lopsided, reversed_and_repeated, *crowded]


def _extremes(states: Observations, n_queues: int) -> tuple[int, int]:
    """Return the rows in which queue 0 is furthest ahead of the others, and furthest behind."""
    lead = states[:, 0] - states[:, 1:n_queues].max(axis=1)
    return int(lead.argmax()), int(lead.argmin())


def _differing(ask: Ask, states: Observations, answers: Floats, rows: Ints) -> Flags:
    """Return which of these rows get another answer in a batch of their own."""
    other_answers = answers_or_none(ask, states[rows])
    if other_answers is None:
        return np.zeros(len(rows), dtype=np.bool_)
    return np.asarray(np.abs(other_answers - answers[rows]).max(axis=1) > _ROUNDING)


def _z_score(coins: Ints, frequencies: list[Floats]) -> float:
    """Return how closely any action's frequency follows the coins, in standard deviations."""
    deviations = np.array(frequencies) - np.mean(frequencies, axis=0)  # (rounds, queues)
    spread = np.maximum(np.linalg.norm(deviations, axis=0), _LEAST_EFFECT * len(deviations) ** 0.5)
    return float(np.max(np.abs(coins[: len(deviations)] @ deviations) / spread))


def answers_or_none(ask: Ask, observations: Observations) -> Floats | None:
    """Return the policy's answers, or None if it fails on this batch.

    Scoring would never have asked this question. A policy may well fail on it, say for a fixed
    batch size or a history that cannot happen, and that is no reason to refuse it.
    """
    try:
        with np.errstate(all="ignore"):
            return ask(observations.copy())
    except Exception:
        return None


def _spread(n: int, most: int) -> Ints:
    """Return evenly spread indices into n things."""
    return np.linspace(0, n - 1, min(n, most)).astype(np.int64)
