"""Chooses the limits of a grid, and grows them until what passes them is negligible.

A grid that would be too large, or take too long, is refused before it is built.

The error bound needs one thing of the limits: each must hold its queue's refill and a random start,
because `bound.py` charges nothing for cutting those off. `usual_limits` ensures that, and the other
functions only raise its limits. The rest is heuristic: a poor choice costs time or a needless
refusal, and never accuracy.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from baselines.accuracy import (
    Effort,
    mean_start,
    negligible_mass,
    poisson_window,
    too_large,
)
from baselines.mdp.backlog import backlog_by_queue, backlog_steps
from baselines.mdp.bound import OVERFLOW_SHARE, BoundedCost, left_of_start
from baselines.mdp.layout import Layout
from baselines.mdp.truncated import TruncatedMDP, arrivals_work, check_work
from baselines.policies.checked import CheckedPolicy
from baselines.policies.decisions import as_probabilities
from twoq_env.dynamics import State
from twoq_env.model import QueueModel
from twoq_env.scales import service_intervals
from twoq_env.types import Floats

MAX_GAMMA = 0.9999  # beyond it, rounding alone can exceed the tolerance

_LONGEST_WAIT = 30  # times 1 / (1 − γ) periods; by then the discount is below 1e-13
_START_HEADROOM = 1.15  # a long start grows while it waits, and a second grid doubles the work
_COSTLIEST_LEAD = 2  # times the next queue's holding cost: enough for a queue to be served first
_NEARLY_AS_CHEAP = 1.1  # times the lowest cμ index; a queue with a higher one is kept short
_LARGE_BACKLOG = 1.5  # times the limits; growing the grid finds a smaller one more cheaply
_FEWEST_STEPS = 50  # that any large grid takes
_GROWTH_MARGIN = 1.1  # on a limit that is extrapolated
_MOST_GROWTH = 3  # of a limit, from one grid to the next
_REPEATED_STEPS = 0.5  # a grid takes at least this share of the steps of the one before it
_CEILING_FACTOR = 4  # times cost / (1 − γ): roughly the ceiling at which an overflow is charged
_HIGHEST_CHANCE = 0.5  # of an overflow; it keeps the logarithm, which is a divisor, away from 0

Extra = TypeVar("Extra")


def limits_for_policy(model: QueueModel, effort: Effort, checked: CheckedPolicy) -> list[int]:
    """A first grid for scoring a policy, with room for what its first action leaves of a start."""
    limits = usual_limits(model, effort)
    if not model.dynamics.empties:
        _refuse_hopeless_backlog(model, limits, effort)
    if model.start is None:
        return limits
    first_phases = model.dynamics.first_phases
    starts = State(np.tile(model.start, (len(first_phases), 1)), phase=first_phases)
    decisions = checked.at(checked.view.observe(starts))
    may_be_first = as_probabilities(decisions, model.n_queues).any(axis=0)
    most_left = left_of_start(model)[may_be_first].max(axis=0)  # (queues,)
    return with_room_for(model, effort, limits, most_left)


def limits_for_optimum(model: QueueModel, effort: Effort) -> list[int]:
    """A first grid for the optimum, which is meant to be the last.

    Customers who are turned away cost nothing more, so a grid's optimal policy may leave a queue
    at its limit on purpose. Any queue that could hold a start or a backlog therefore needs room
    for it, even if the true optimum serves that queue.
    """
    limits = usual_limits(model, effort)
    if model.start is not None:
        lengths = mean_start(model)
        if model.dynamics.empties:
            # The queue with the highest holding cost is emptied first, so the grid need not hold
            # all of it: only enough that it stays the costliest when it is cut off.
            holding_costs = model.unit_costs * lengths
            second_highest = np.sort(holding_costs)[-2]
            lengths = np.minimum(lengths, _COSTLIEST_LEAD * second_highest / model.unit_costs)
        limits = with_room_for(model, effort, limits, _START_HEADROOM * lengths)
    if not model.dynamics.empties:
        # The cμ rule: a backlog is best left where a period of service would clear the least cost.
        c_mu_index = model.unit_costs / model.dynamics.services
        holds_backlog = c_mu_index <= _NEARLY_AS_CHEAP * c_mu_index.min()
        backlog = holds_backlog * backlog_by_queue(model, effort.tolerance)
        if backlog.max() > _LARGE_BACKLOG * max(limits):
            limits = _at_least(limits, backlog)
    return limits


def usual_limits(model: QueueModel, effort: Effort) -> list[int]:
    """Limits that hold the arrivals between two services, as the square-root rule spaces them.

    Raises:
        TooLargeError: The discount is above `MAX_GAMMA`, or the arrivals are too many to hold.
    """
    if model.gamma > MAX_GAMMA:
        raise too_large(f"exact answers need a gamma of at most {MAX_GAMMA}")
    dynamics = model.dynamics
    waits = np.ceil(np.minimum(service_intervals(model), _LONGEST_WAIT / (1 - model.gamma)))
    # A service's refill must fit, since the bound charges nothing for a part that does not.
    mean_arrivals = dynamics.rates.max(axis=0) * np.maximum(waits, dynamics.services)
    effort.check_entries(float(mean_arrivals.sum()))
    tail = negligible_mass(model, effort.tolerance)
    return [poisson_window(mean, tail).highest + 1 for mean in mean_arrivals]


def with_room_for(
    model: QueueModel, effort: Effort, limits: Sequence[int], lengths: Floats
) -> list[int]:
    """The limits, raised to hold these lengths and one more period's arrivals."""
    tail = negligible_mass(model, effort.tolerance)
    arrivals = [poisson_window(rate, tail).highest for rate in model.dynamics.rates.max(axis=0)]
    return _at_least(limits, lengths + arrivals)


def on_growing_grids(
    model: QueueModel,
    limits: Sequence[int],
    effort: Effort,
    attempt: Callable[[TruncatedMDP], tuple[BoundedCost, Extra]],
    backlog_systems: int = 1,
) -> tuple[BoundedCost, Extra]:
    """Makes the attempt on larger and larger grids, and returns the first that is accurate.

    Args:
        model: The system.
        limits: Those of the first grid.
        effort: The tolerance, and the memory and work allowed. The work is for all the grids.
        attempt: Finds a cost on one grid, and anything else that its caller needs. It may lower
            the grid's `effort`, which then holds for the next grid.
        backlog_systems: Where there is a backlog, an attempt is expected to take as long as
            solving this many linear systems.

    Returns:
        What `attempt` returned on the last grid.

    Raises:
        TooLargeError: The next grid is out of reach, or rounding alone passes the tolerance.
    """
    work_done = 0.0
    last_steps = 0.0
    while True:
        steps = _fewest_steps(model, limits, effort, backlog_systems)
        steps = max(steps, _REPEATED_STEPS * last_steps)
        _check_size(Layout(model, limits), effort, steps, work_done)
        mdp = TruncatedMDP(model, limits, effort)
        # The first check counted only the arrivals. `step_work` adds the decision states.
        check_work(mdp.layout, effort, work_done + steps * mdp.step_work)
        mdp.work_done = work_done
        bounded, extra = attempt(mdp)
        if is_large_enough(bounded, effort):
            if bounded.error_bound > effort.tolerance * bounded.cost:
                raise too_large(
                    "the rates or holding costs are so extreme that rounding alone passes the "
                    "tolerance of an exact answer"
                )
            return bounded, extra
        limits = _grown(model, limits, bounded, effort)
        last_steps = (mdp.work_done - work_done) / mdp.step_work
        work_done = mdp.work_done
        effort = mdp.effort
        del mdp, bounded, extra  # frees their memory for the next grid


def is_large_enough(bounded: BoundedCost, effort: Effort) -> bool:
    """Whether what passed a grid's limits is within its share of the tolerance."""
    return bool(bounded.overflow_errors.sum() <= OVERFLOW_SHARE * effort.tolerance * bounded.cost)


def _fewest_steps(
    model: QueueModel, limits: Sequence[int], effort: Effort, backlog_systems: int = 1
) -> float:
    """A low estimate of the steps that an attempt takes on this grid."""
    if model.dynamics.empties:
        return _FEWEST_STEPS
    return max(_FEWEST_STEPS, backlog_systems * backlog_steps(model, limits, effort.tolerance))


def _check_size(layout: Layout, effort: Effort, steps: float, work_done: float = 0.0) -> None:
    """Raises `TooLargeError` if the tables, or this many steps on them, would be too much."""
    effort.check_entries(layout.size * layout.model.n_queues)
    check_work(layout, effort, work_done + steps * arrivals_work(layout))


def _refuse_hopeless_backlog(model: QueueModel, limits: Sequence[int], effort: Effort) -> None:
    """Refuses a backlog that is out of reach even if a policy keeps it all in one queue."""
    grids = []
    for queue, length in enumerate(backlog_by_queue(model, effort.tolerance)):
        grid = list(limits)
        grid[queue] = max(limits[queue], int(length))
        grids.append(grid)
    smallest = min(grids, key=math.prod)
    _check_size(Layout(model, smallest), effort, _fewest_steps(model, smallest, effort))


def _grown(
    model: QueueModel, limits: Sequence[int], bounded: BoundedCost, effort: Effort
) -> list[int]:
    """The next grid's limits, if the chance of passing a limit falls exponentially with it.

    The chance is then exp(−θ · limit) for some θ. So the limit that has the allowed chance is the
    present one times log(allowed chance) / log(present chance).
    """
    # Roughly the error if all 1 / (1 − γ) discounted periods overflowed. An error divided by this
    # estimates the chance of an overflow in one period.
    worst_error = _CEILING_FACTOR * bounded.cost / (1 - model.gamma) ** 2
    allowed_error = OVERFLOW_SHARE * effort.tolerance * bounded.cost
    allowed_chance = allowed_error / model.n_queues / worst_error
    grown = []
    for limit, error in zip(limits, bounded.overflow_errors, strict=True):
        chance = min(error / worst_error, _HIGHEST_CHANCE)
        factor = 1.0
        if chance > allowed_chance:
            factor = _GROWTH_MARGIN * math.log(allowed_chance) / math.log(chance)
        grown.append(math.ceil(limit * min(factor, _MOST_GROWTH)))
    if model.dynamics.empties:
        return grown
    # The backlog will lie where customers are turned away now. Going there at once spares the
    # grids between, and shows early if it is out of reach.
    shares = bounded.overflow_errors / bounded.overflow_errors.sum()
    backlog = shares * backlog_by_queue(model, effort.tolerance)
    return _at_least(grown, backlog)


def _at_least(limits: Sequence[int], lengths: Floats) -> list[int]:
    return [max(limit, int(length)) for limit, length in zip(limits, lengths, strict=True)]
