"""Chooses a grid, bounds what it leaves out, and grows it until that bound is small.

For any measure μ, a policy's true cost is μ · cost plus the residual of μ = first + γ Pᵀ μ
times the true values. Mass that leaves the grid is part of that residual, and no true value
is above `cost_ceiling`. That gives one bound for the iteration and the truncation together.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from baselines import accuracy
from baselines.accuracy import Effort, Evaluation, cost_ceiling, cost_floor, too_large
from baselines.mdp.chain import Chain
from baselines.mdp.grid import Grid
from baselines.mdp.layout import left_behind
from baselines.policies.asking import Asker, as_probabilities
from twoq_env.model import Floats, QueueModel
from twoq_env.scales import service_intervals

MAX_GAMMA = 0.9999  # beyond it, rounding alone can exceed the tolerance
ITERATION_SHARE = 0.1
_OVERFLOW_SHARE = 0.25

Result = TypeVar("Result")


@dataclass(frozen=True)
class Attempt:
    """A policy's cost on one grid, with the part of the bound that each limit causes."""

    cost: float
    error_bound: float
    overflow_errors: Floats


def on_growing_grids(
    model: QueueModel,
    opening: Floats,
    effort: Effort,
    attempt: Callable[[Grid], tuple[Attempt, Result]],
) -> tuple[Evaluation, Result]:
    """`opening` is the likely first decision, as probabilities."""
    if model.gamma > MAX_GAMMA:
        raise too_large(f"exact answers need a gamma of at most {MAX_GAMMA}")
    limits = _first_limits(model, opening, effort)
    work_done = 0.0
    while True:
        grid = Grid(model, limits, effort)
        grid.work_done = work_done
        outcome, result = attempt(grid)
        allowed = _OVERFLOW_SHARE * effort.tolerance * outcome.cost
        if outcome.overflow_errors.sum() <= allowed:
            return Evaluation(outcome.cost, outcome.error_bound), result
        # If all the mass overflowed in every period, the error would be about this.
        worst = 4 * outcome.cost / (1 - model.gamma) ** 2
        grown = [
            _grown(limit, error / worst, allowed / model.n_queues / worst)
            for limit, error in zip(limits, outcome.overflow_errors, strict=True)
        ]
        # Refuse now if the next grid could not be finished even at this one's pace.
        growth = math.prod(grown) / math.prod(limits)
        effort.check_work(grid.work_done + (grid.work_done - work_done) * growth)
        limits, work_done = grown, grid.work_done
        del grid, result


def opening_decision(model: QueueModel, asker: Asker) -> Floats:
    """The decision at a fixed start. A random start is among the grid's seen states."""
    if model.start is None:
        return np.zeros(model.n_queues)
    start = np.array([model.start], dtype=np.float32)
    return np.asarray(as_probabilities(asker.at(start), model.n_queues)[0])


def measure(chain: Chain, opening: Floats) -> Attempt:
    """The chain's cost from the model's start, and how far the true cost can be from it."""
    grid, model = chain.grid, chain.grid.model
    layout = grid.layout
    awaiting_arrivals, first = np.zeros((2, layout.size))
    overflow_errors = np.zeros(model.n_queues)
    if model.start is None:
        awaiting_arrivals[0] = 1  # the empty system
        first = chain.advance(awaiting_arrivals)
    else:
        start = list(np.array(model.start))
        ceiling = cost_ceiling(model, model.unit_costs @ model.start)
        for action in range(model.n_queues):
            first[layout.index_after(start, action)] += opening[action]
            outside = np.array(left_behind(model, start, action)) > layout.limits
            overflow_errors += opening[action] * ceiling * outside

    allowed = ITERATION_SHARE * grid.effort.tolerance * cost_floor(model)
    visits, iteration_error = chain.visits(first, cost_ceiling(model, grid.held), allowed)

    # Given that arrivals leave the window or pass a limit, their mean is below this burst.
    burst = np.array([spread.window.highest + 1 for spread in grid.spreads]) + model.rates
    at_stake = cost_ceiling(model, grid.held + model.unit_costs @ burst)
    at_stake *= awaiting_arrivals + model.gamma * np.abs(visits)
    for queue, spread in enumerate(grid.spreads):
        overflow_errors[queue] += at_stake @ spread.overflow_chance[layout.lengths_of(queue)]
    tail_error = at_stake.sum() * sum(spread.window.dropped for spread in grid.spreads)
    error_bound = iteration_error + tail_error + overflow_errors.sum()
    return Attempt(float(visits @ grid.costs), float(error_bound), overflow_errors)


def _first_limits(model: QueueModel, opening: Floats, effort: Effort) -> list[int]:
    """Room for the arrivals between two services under a sensible policy."""
    tail = accuracy.negligible_mass(model, effort.tolerance)
    rates = np.array(model.rates)
    means = rates * np.ceil(np.minimum(service_intervals(model), 30 / (1 - model.gamma)))
    limits = np.array([accuracy.poisson_window(mean, tail).highest + 1 for mean in means])
    if model.start is not None:
        start = list(np.array(model.start))
        left = np.max([left_behind(model, start, int(a)) for a in np.flatnonzero(opening)], axis=0)
        bursts = [accuracy.poisson_window(rate, tail).highest for rate in rates]
        limits = np.maximum(limits, left + bursts)
    return [int(limit) for limit in limits]


def _grown(limit: int, overflow: float, allowed: float) -> int:
    """Extrapolates as if the overflow fell exponentially with the limit."""
    if overflow <= allowed:
        return limit
    factor = math.log(allowed) / math.log(min(overflow, 0.5))
    return math.ceil(limit * min(1.1 * factor, 3))
