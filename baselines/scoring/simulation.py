"""Estimates by simulation, for what cannot be scored exactly.

There are two. The *ordinary* estimate is the mean of the episodes' costs. The *narrow* one needs
the optimal Q-values, and rests on an identity that holds for any policy::

    cost − optimum = E Σ_t γ^t (Q*(s_t, a_t) − V*(s_t))

To see why, write Q* as the period's cost plus γ times the next mean V*: every V* cancels but the
first. The sum is an episode's *loss*. Unlike its cost, it hardly depends on the arrivals' luck.
docs/background/intervals.md explains the intervals of both.
"""

from dataclasses import dataclass, field

import numpy as np

from baselines.accuracy import horizon, roughly
from baselines.policies.checked import Policy
from baselines.scoring.episodes import Episodes
from baselines.scoring.intervals import Interval as Interval
from baselines.scoring.intervals import could_hide, mean_interval, student_interval
from baselines.scoring.loss_meter import LossMeter, Optimum
from baselines.scoring.rare_events import rare_excess, surge_excess
from twoq_env.checks import whole_number
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.types import Floats
from twoq_env.view import View

_BATCH_SIZE = 4096  # episodes that are stepped together; a seed's arrivals depend on it
_STEP_OVERHEAD = 1000  # Python's own cost for a step of a batch, counted as episodes
_MAX_STEPS = 1e10  # several minutes
_CUT_OFF = 1e-6  # the most, relative to the cost, that ending the episodes can leave out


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
    optimum: Optimum | None = None,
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
        optimum: `solve(model)` or `solve_pomdp(model)`, to add up what each action loses against it
            in place of the costs. That has the same mean, and far less noise for a good policy. The
            result is still the ordinary estimate if too few episodes lose anything, if the policy
            strays beyond where the optimum can be solved, or if the ordinary interval is the
            narrower. Either interval then also leaves room for a dear mistake that no episode made.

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
    meter = None if optimum is None else LossMeter(view, optimum, episodes, seed)

    costs = np.zeros(episodes)
    for first in range(0, episodes, _BATCH_SIZE):
        own = slice(first, first + _BATCH_SIZE)
        batch = Episodes(view, policy, len(costs[own]), seeds.spawn(1)[0])
        if meter is not None:
            meter.begin_batch(first)
        for period in range(periods):
            actions = batch.choose()
            if meter is not None:
                meter.record(batch.state, actions, model.gamma**period)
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
    if narrow is None:
        return ordinary
    samples, interval = narrow
    if np.ptp(interval) > np.ptp(ordinary.interval):
        return ordinary
    return Estimate(float(samples.mean()), interval, samples)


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
