"""Foresees how large a backlog a grid must hold, when services have a capacity.

Pool all the queues into one, whose server never sets up and always takes a full batch. No policy
keeps a smaller backlog than that. Its tail follows from Chernoff's bound, with no grid at all, and
covers overload, a load near 1 and long bursts alike.

The forecast only chooses limits and refuses what is hopeless. No error bound rests on it.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from baselines.accuracy import horizon, mean_start
from baselines.mdp.bound import OVERFLOW_SHARE
from baselines.mdp.values import clearing_times
from twoq_env.model import QueueModel
from twoq_env.types import Floats

_LARGEST_EXPONENT = 2.0  # a tail that falls faster than this fits in any first grid
_EXPONENT_STEP = 0.85  # each exponent tried is this share of the last
_MOST_VISITS = 0.5  # keeps their logarithm negative, so the backlog is positive at any tolerance

# These come from comparing the forecast with the grids and steps that solves really needed.
_CHERNOFF_SLACK = 100  # the bound is about this many times the true chance
_STEPS_PER_BATCH = 20  # of a linear system, for each full service in a backlog that builds up
_STEPS_PER_PERIOD = 2  # for each period that a fixed start takes to drain


def backlog_by_queue(model: QueueModel, tolerance: float) -> Floats:
    """How long each queue could get, if it were left to hold the whole backlog."""
    dynamics = model.dynamics
    backlog = _foreseen_backlog(model, tolerance) / dynamics.services
    # A queue grows only by its own arrivals, until the backlog clears or the discount fades.
    periods = np.minimum(backlog * clearing_times(model), horizon(model, tolerance))
    reachable = mean_start(model) + periods * dynamics.rates.max(axis=0)
    return np.asarray(np.minimum(backlog, reachable))


def backlog_steps(model: QueueModel, limits: Sequence[int], tolerance: float) -> float:
    """About how many steps one linear system takes on this grid, as it follows a backlog down."""
    dynamics = model.dynamics
    longest_service = dynamics.services.max()
    start = mean_start(model)
    beyond_start = _foreseen_backlog(model, tolerance) - start @ dynamics.services
    built_up = beyond_start / longest_service  # in customers of the slowest queue
    steps = _STEPS_PER_BATCH * built_up / dynamics.capacity
    if model.start is not None:
        steps += _STEPS_PER_PERIOD * start @ clearing_times(model) / longest_service
    # One long queue alone is quick, thanks to its preconditioner. It takes two to be slow.
    second_longest = sorted(limits)[-2]
    shared_steps = _STEPS_PER_BATCH * second_longest / dynamics.capacity
    return float(min(steps, shared_steps, horizon(model, tolerance)))


@lru_cache(maxsize=32)
def _foreseen_backlog(model: QueueModel, tolerance: float) -> float:
    """The Σ lengths · service times that is passed too seldom to matter at this tolerance."""
    dynamics = model.dynamics
    # An overflow is charged at the ceiling, which is about 1 / (1 − γ) times the cost.
    allowed_visits = _CHERNOFF_SLACK * OVERFLOW_SHARE * tolerance * (1 - model.gamma)
    allowed_visits = min(allowed_visits, _MOST_VISITS)
    longest_service = int(dynamics.services.max())
    weights = dynamics.services / longest_service
    start = float(weights @ mean_start(model))
    # For every exponent θ, the visits above b are at most exp(−θ b) Σ_t γ^t E exp(θ backlog_t).
    # The b that this gives falls with θ, and then rises until the sum diverges.
    best = math.inf
    exponent = _LARGEST_EXPONENT
    while True:
        growth = _discounted_growth(model, weights, exponent)
        if growth is not None:
            # A backlog comes from the start, or builds up from nothing in some later period.
            from_start, from_later = growth
            log_sum = np.logaddexp(exponent * start + math.log(from_start), math.log(from_later))
            backlog = float(log_sum - math.log(allowed_visits)) / exponent
            if backlog >= best:
                return best * longest_service
            best = backlog
        exponent *= _EXPONENT_STEP


def _discounted_growth(
    model: QueueModel, weights: Floats, exponent: float
) -> tuple[float, float] | None:
    """Σ_t γ^t E exp(θ · (arrivals − departures of t periods)), or None if it diverges.

    Args:
        model: The system.
        weights: (queues,), what one customer adds to the pooled backlog.
        exponent: θ.

    Returns:
        The sum for periods counted from the start, and its total over all later beginnings.
    """
    dynamics = model.dynamics
    departures = dynamics.capacity / dynamics.services.max()
    # By phase, log E exp(θ · one period's change), from the Poisson law's generating function.
    log_factors = dynamics.rates @ np.expm1(exponent * weights) - exponent * departures
    moves = model.gamma * dynamics.transitions
    identity = np.eye(dynamics.n_phases)
    with np.errstate(all="ignore"):  # a factor may overflow, and that exponent is then no use
        try:
            system = identity - moves * np.exp(log_factors)
            by_phase = np.linalg.solve(system, np.ones(dynamics.n_phases))
        except np.linalg.LinAlgError:
            return None
    # The series converges exactly if the solution is positive.
    if not (np.isfinite(by_phase) & (by_phase > 0)).all():
        return None
    over_all_beginnings = np.linalg.solve(identity - moves, by_phase)
    return float(dynamics.initial @ by_phase), float(dynamics.initial @ over_all_beginnings)
