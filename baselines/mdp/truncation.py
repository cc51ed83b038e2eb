"""Chooses a grid, bounds what it leaves out, and grows it until that bound is small.

For any measure μ, a policy's true cost is μ · cost plus the residual of μ = first + Pᵀ μ
times the true values. Mass that leaves the grid is part of that residual, and no true value
is above `cost_ceiling`. That gives one bound for the iteration and the truncation together.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from baselines import accuracy
from baselines.accuracy import Effort, Evaluation, cost_ceiling, cost_floor, too_large
from baselines.mdp.chain import Chain
from baselines.mdp.grid import Grid
from baselines.policies.asking import Asker, as_probabilities
from twoq_env.dynamics import State
from twoq_env.model import Floats, QueueModel
from twoq_env.scales import service_intervals

MAX_GAMMA = 0.9999  # beyond it, rounding alone can exceed the tolerance
ITERATION_SHARE = 0.1
_OVERFLOW_SHARE = 0.25
_FEWEST_STEPS = 50

Result = TypeVar("Result")


@dataclass(frozen=True)
class Attempt:
    """A policy's cost on one grid, with the part of the bound that each limit causes."""

    cost: float
    error_bound: float
    overflow_errors: Floats
    visits: Floats = field(repr=False)


def on_growing_grids(
    model: QueueModel,
    limits: Sequence[int],
    effort: Effort,
    attempt: Callable[[Grid], tuple[Attempt, Result]],
) -> tuple[Evaluation, Result]:
    if model.gamma > MAX_GAMMA:
        raise too_large(f"exact answers need a gamma of at most {MAX_GAMMA}")
    work_done, steps = 0.0, float(_FEWEST_STEPS)
    while True:
        grid = Grid(model, limits, effort)
        # Refuse now if this grid could not be finished even in half the steps of the last.
        effort.check_work(work_done + steps * grid.step_work)
        grid.work_done = work_done
        outcome, result = attempt(grid)
        allowed = _OVERFLOW_SHARE * effort.tolerance * outcome.cost
        if outcome.overflow_errors.sum() <= allowed:
            return Evaluation(outcome.cost, outcome.error_bound), result
        # If all the mass overflowed in every period, the error would be about this.
        worst = 4 * outcome.cost / (1 - model.gamma) ** 2
        limits = [
            _grown(limit, error / worst, allowed / model.n_queues / worst)
            for limit, error in zip(limits, outcome.overflow_errors, strict=True)
        ]
        work_done, steps = grid.work_done, (grid.work_done - work_done) / grid.step_work / 2
        effort = grid.effort
        del grid, result


def first_limits(model: QueueModel, effort: Effort, opener: Asker | None = None) -> list[int]:
    """Room for the arrivals between two services under a sensible policy, and for what the
    opener's first action leaves of a fixed start. Without an opener, for all of it."""
    tail, dynamics = accuracy.negligible_mass(model, effort.tolerance), model.dynamics
    peaks = dynamics.rates.max(axis=0)
    waits = np.ceil(np.minimum(service_intervals(model), 30 / (1 - model.gamma)))
    # A table's refill must fit, since nothing is charged for the part that does not.
    means = peaks * np.maximum(waits, dynamics.services)
    effort.check_entries(float(means.sum()))
    limits = np.array([accuracy.poisson_window(mean, tail).highest + 1 for mean in means])
    if model.start is not None:
        left = start = np.array(model.start)
        if opener is not None:
            decision = opener.at(opener.view.observe(State(start[None])))
            left = _left_of_start(model)[as_probabilities(decision, len(start))[0] > 0].max(axis=0)
        bursts = [accuracy.poisson_window(rate, tail).highest for rate in peaks]
        limits = np.maximum(limits, left + bursts)
    return [int(limit) for limit in limits]


def measure(chain: Chain, first: Floats | None = None) -> Attempt:
    """The chain's cost from the model's start, or from the measure `first`, and how far the
    true cost can be from it."""
    grid, model, layout = chain.grid, chain.grid.model, chain.grid.layout
    if first is None:
        first = np.zeros(layout.size)
        first[layout.opening] = 1
    ceilings = cost_ceiling(model, grid.held)
    allowed = ITERATION_SHARE * grid.effort.tolerance * cost_floor(model)
    # A huge start may be served at once, so the opening's own step is taken exactly.
    opened, at_opening = first[-1], first * (np.arange(layout.size) == layout.opening)
    first = first - at_opening + at_opening @ chain.decide
    visits, error_bound = chain.visits(first, ceilings, allowed)
    visits[-1] = opened

    overflow_errors = np.zeros(model.n_queues)
    if model.start is not None:
        opening = as_probabilities(chain.decisions[-1:], model.n_queues)[0]
        overflow_errors += opened * ceilings[-1] * opening @ (_left_of_start(model) > layout.limits)
    peaks = model.dynamics.rates.max(axis=0)
    for table in layout.tables:
        passage = grid.passage(table.periods)
        windows = [spread.window for spread in passage.spreads]
        # Given that arrivals leave a window or pass a limit, their mean is below this burst.
        burst = passage.legs * np.array([w.highest + 1 for w in windows]) + table.periods * peaks
        at_stake = cost_ceiling(model, grid.held[table.states] + model.unit_costs @ burst)
        at_stake *= np.abs(visits[table.states])
        overflow_errors += passage.overflows(at_stake.reshape(table.shape))
        dropped = passage.legs * sum(window.dropped for window in windows)
        error_bound += passage.discount * at_stake.sum() * dropped
    rare_start = float(cost_ceiling(model, model.unit_costs @ (3 * peaks + 40)))
    error_bound += grid.start_dropped * rare_start
    error_bound += overflow_errors.sum()
    return Attempt(float(visits @ chain.costs), float(error_bound), overflow_errors, visits)


def _left_of_start(model: QueueModel) -> Floats:
    """By (action, queue), the part of a fixed start that the next table must hold."""
    dynamics, start = model.dynamics, accuracy.mean_start(model)
    at_once = dynamics.order(0, 0, np.arange(model.n_queues))[2] >= 0
    return np.where(np.diag(at_once | dynamics.empties), dynamics.left(start), start)


def _grown(limit: int, overflow: float, allowed: float) -> int:
    """Extrapolates as if the overflow fell exponentially with the limit."""
    if overflow <= allowed:
        return limit
    factor = math.log(allowed) / math.log(min(overflow, 0.5))
    return math.ceil(limit * min(1.1 * factor, 3))
