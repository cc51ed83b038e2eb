"""Estimates by simulation, for what cannot be scored exactly.

There are two. The *ordinary* estimate is the mean of the episodes' costs. The *narrow* one needs
the optimal Q-values, and rests on an identity that holds for any policy::

    cost − optimum = E Σ_t γ^t (Q*(s_t, a_t) − V*(s_t))

The sum is an episode's *loss*. Unlike its cost, it hardly depends on the luck of the arrivals.
docs/background/intervals.md explains the intervals of both.
"""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from baselines.accuracy import horizon, roughly
from baselines.mdp.optimum import Solution
from baselines.policies.checked import Policy
from baselines.scoring.episodes import Episodes
from baselines.scoring.intervals import Interval as Interval
from baselines.scoring.intervals import are_enough, could_hide, mean_interval, student_interval
from baselines.scoring.rare_events import rare_excess, surge_excess
from twoq_env.checks import whole_number
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints
from twoq_env.view import View

_BATCH_SIZE = 4096  # episodes that are stepped together; a seed's arrivals depend on it
_STEP_OVERHEAD = 1000  # Python's own cost for a step of a batch, counted as episodes
_MAX_STEPS = 1e10  # several minutes
_CUT_OFF = 1e-6  # the most, relative to the cost, that ending the episodes can leave out
_UNSOLVED_SHARE = 1e-5  # of the discounted time may be spent where Q-values are extrapolated
_FADED = _UNSOLVED_SHARE / 10  # a discount below which no further solve is worth while


@dataclass(frozen=True)
class Estimate:
    """A policy's cost, estimated by simulation.

    Attributes:
        cost: The mean of the samples.
        interval: A 95% interval for the true cost, as (low, high). It need not be symmetric.
        samples: One number for each episode: its discounted cost, or for the narrow estimate the
            optimum plus its loss.
    """

    cost: float
    interval: Interval
    samples: Floats = field(repr=False, compare=False)


def simulate(
    model: QueueModel,
    policy: Policy,
    episodes: int = 10_000,
    seed: int = 0,
    blind: bool = False,
    *,
    optimum: Solution | None = None,
) -> Estimate:
    """Estimates the cost that `evaluate` works out, at any size and for any policy.

    Args:
        model: The system.
        policy: Any that `evaluate` takes. It may also sample its actions, or keep a memory behind
            a `predict` that is called as Stable-Baselines3's `evaluate_policy` calls it.
        episodes: How many to run. Each lasts until the rest is below 1e-6 of the cost.
        seed: The same seed and number of episodes give every policy the same arrivals, so their
            `samples` can be compared in pairs.
        blind: Whether the policy observes ages in place of lengths.
        optimum: `solve(model)`, to add up what each action loses against it in place of the costs.
            That has the same mean, and far less noise for a good policy. The result is still the
            ordinary estimate if too few episodes lose anything, if the policy strays beyond where
            the optimum can be solved, or if the ordinary interval is the narrower. Either interval
            then also leaves room for a dear mistake that no episode made.

    Returns:
        The estimate, its 95% interval, and the samples.

    Raises:
        InputError: The policy's answers are no actions or depend on the rest of the batch or on
            earlier episodes, or the episodes would take more than 10 billion steps.

    Example:
        >>> from baselines import Timetable
        >>> from twoq_env import QueueModel
        >>> estimate = simulate(QueueModel(rates=(1, 1), gamma=0.8), Timetable([0, 1]))
        >>> low, high = estimate.interval
        >>> low < 10 < high
        True
    """
    view = View(model, blind)
    episodes = whole_number("episodes", episodes, least=2)
    seeds = np.random.SeedSequence(whole_number("seed", seed, least=0))
    periods = horizon(model, _CUT_OFF)
    if periods * (episodes + _STEP_OVERHEAD) > _MAX_STEPS:
        raise InputError(
            f"at gamma {model.gamma} an episode needs {periods:,} periods, and {episodes:,} of "
            f"them pass the limit of {roughly(_MAX_STEPS)} steps; lower gamma, or the episodes"
        )
    meter = None if optimum is None else _LossMeter(view, optimum, episodes)

    costs = np.zeros(episodes)
    for first in range(0, episodes, _BATCH_SIZE):
        own = slice(first, first + _BATCH_SIZE)
        batch = Episodes(view, policy, len(costs[own]), seeds.spawn(1)[0])
        for period in range(periods):
            actions = batch.choose()
            if meter is not None:
                meter.record(first, batch.state, actions, model.gamma**period)
            batch.step(actions)
        costs[own] = batch.costs
        if first == 0:
            batch.check_policy(more_to_come=episodes > _BATCH_SIZE)

    # How much an episode that was not drawn could add, by a rare event or by a rare mistake.
    count = min(episodes, _BATCH_SIZE)
    event = rare_excess(view, policy, costs, count, periods, seeds.spawn(1)[0])
    mistake = 0.0
    is_optimal = optimum is not None and policy is optimum.policy
    if meter is not None and not is_optimal:
        mistake = max(meter.worst_mistake, surge_excess(view, policy, count, episodes, seed))

    ordinary = _ordinary_estimate(costs, event, mistake)
    narrow = None if meter is None else meter.estimate(max(event, mistake), is_optimal)
    if narrow is None or np.ptp(narrow.interval) > np.ptp(ordinary.interval):
        return ordinary
    return narrow


def paired_gap(estimate: Estimate, reference: Estimate) -> tuple[float, Interval]:
    """`cost / reference − 1` from the same arrivals, with a 95% interval by the delta method."""
    ratio = estimate.cost / reference.cost
    low, high = mean_interval((estimate.samples - ratio * reference.samples) / reference.cost)
    # Episodes that neither has met do not cancel in pairs, and could be dear for either one.
    high += _room_for_unseen(estimate) / reference.cost
    low -= ratio * _room_for_unseen(reference) / reference.cost
    return ratio - 1, (ratio - 1 + low, ratio - 1 + high)


def _ordinary_estimate(costs: Floats, event: float, mistake: float) -> Estimate:
    """The mean cost, with room for a rare event, and for a mistake that outweighs the noise."""
    surprise = max(event, mistake) if could_hide(costs, mistake) else event
    unseen = costs.mean() + surprise if surprise > 0 else None
    return Estimate(float(costs.mean()), mean_interval(costs, unseen), costs)


def _room_for_unseen(estimate: Estimate) -> float:
    """How far an estimate's interval reaches above Student's."""
    return estimate.interval[1] - student_interval(estimate.samples)[1]


class _LossMeter:
    """Measures what actions lose against the optimum, and makes the narrow estimate of that."""

    def __init__(self, view: View, optimum: Solution, episodes: int) -> None:
        if not isinstance(optimum, Solution) or optimum.policy.view != view.fully_observed:
            raise InputError("`optimum` must be solve(model), for the model that is simulated")
        self._optimum = optimum
        # The discounted periods that may still be spent in states with extrapolated Q-values.
        self._unsolved_allowance = _UNSOLVED_SHARE * episodes / (1 - view.model.gamma)
        self._losses = np.zeros(episodes)
        # By episode, the most that any one action could have lost in the states that it met.
        self._worst_mistakes = np.zeros(episodes)

    def record(self, first: int, state: State, actions: Ints, discount: float) -> None:
        """Adds one period of a batch, whose episodes are numbered from `first`."""
        free = np.flatnonzero(state.busy == 0)  # a busy server loses nothing
        if self._unsolved_allowance <= 0 or len(free) == 0:
            return
        others = np.broadcast_arrays(state.position, state.busy, state.phase)
        asked = State(state.counts[free], *(column[free] for column in others))
        is_taken = actions[free, None] == np.arange(state.counts.shape[1])
        q_values, solved = self._optimum.policy.look_up(asked, is_taken, widen=discount > _FADED)
        self._unsolved_allowance -= discount * np.count_nonzero(~solved)

        # Over so few columns, `reduce` is quicker than min(axis=1).
        lowest = reduce(np.minimum, q_values.T)
        worst_mistakes = discount * (reduce(np.maximum, q_values.T) - lowest)
        episodes = first + free
        self._losses[episodes] += discount * (q_values[is_taken] - lowest)
        self._worst_mistakes[episodes] = np.maximum(self._worst_mistakes[episodes], worst_mistakes)

    @property
    def worst_mistake(self) -> float:
        """The most that one action can lose in a usual episode."""
        return float(self._worst_mistakes.mean())

    def estimate(self, surprise: float, is_optimal: bool) -> Estimate | None:
        """The narrow estimate, or None if it cannot be trusted.

        Args:
            surprise: How much more than the usual an episode that was not drawn could lose.
            is_optimal: Whether the policy is the optimum's own.
        """
        optimum = self._optimum
        losses = self._losses
        if self._unsolved_allowance <= 0:
            return None
        if is_optimal:  # its cost is known, and within the optimum's error bound
            low = high = float(losses.mean())
        elif are_enough(losses):
            unseen = max(losses.max(), losses.mean() + surprise)
            low, high = mean_interval(losses, unseen)
        else:
            return None
        interval = (
            optimum.cost + low - optimum.error_bound,
            optimum.cost + high + optimum.error_bound,
        )
        samples = optimum.cost + losses
        return Estimate(float(samples.mean()), interval, samples)
