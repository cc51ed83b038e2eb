"""Policy iteration on the states that an order leaves behind."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from baselines.accuracy import (
    Effort,
    Evaluation,
    cost_floor,
)
from baselines.mdp import truncation
from baselines.mdp.chain import Chain
from baselines.mdp.grid import Grid
from baselines.mdp.values import Values
from twoq_env.model import Floats, Ints, QueueModel
from twoq_env.scales import service_intervals


def solve_on(
    model: QueueModel, limits: Sequence[int], effort: Effort, known: Values | None = None
) -> tuple[Evaluation, Values]:
    """Begins with these limits, and from the values `known` on a smaller grid."""

    def attempt(grid: Grid) -> tuple[truncation.Attempt, Values]:
        nonlocal known
        outcome, known = iterate(grid, known)
        return outcome, known

    return truncation.on_growing_grids(model, limits, effort, attempt)


def iterate(grid: Grid, known: Values | None) -> tuple[truncation.Attempt, Values]:
    """The optimum of this one grid."""
    model, layout = grid.model, grid.layout
    allowed, ties = _residual_allowed(model, grid.effort), tie_breaks(model, grid.effort)
    if known is None:
        # Greedy on these values is the CAW rule, which is a good place to begin.
        values = layout.weighted_lengths(model.unit_costs * service_intervals(model))
    else:
        values = known.extended_to(layout)
    chain = None
    while True:
        actions, best = _greedy(grid, values, ties)
        changed = chain is None or not np.array_equal(actions, chain.decisions)
        if chain is None or changed:
            chain = Chain(grid, actions)
        improved = grid.costs + grid.expect(grid.row_means(best))
        values[layout.opening] = improved[layout.opening]
        residual = float(np.abs(improved - values).max())
        # Stopping on the residual, not on an unchanged policy, cannot cycle on ties.
        if residual <= allowed:
            break
        if changed and chain.slow_to_solve:
            values = chain.swept(values)
        else:
            values = chain.values(values, max(allowed / 2, residual * (1 - model.gamma) / 10))

    attempt = truncation.measure(chain)
    # The truncated system is never dearer than the real one, so this is below the optimum.
    lower_bound = values[layout.opening] - residual / (1 - model.gamma)
    error_bound = max(attempt.error_bound, float(attempt.cost - lower_bound))
    return replace(attempt, error_bound=error_bound), Values.of(grid, values, attempt.visits)


def _greedy(grid: Grid, values: Floats, ties: Floats) -> tuple[Ints, Floats]:
    """`OptimalPolicy`'s action at each seen state, and the lowest value there."""
    q_values = grid.q_values(values)
    lowest = next(q_values)
    best, actions = lowest.copy(), np.zeros(len(lowest), dtype=np.int64)
    for action, candidate in enumerate(q_values, start=1):
        np.minimum(lowest, candidate, out=lowest)
        candidate += ties[action]
        actions[candidate < best] = action
        np.minimum(best, candidate, out=best)
    grid.charge(3 * grid.successors.size)
    return actions, lowest


def _residual_allowed(model: QueueModel, effort: Effort) -> float:
    return truncation.ITERATION_SHARE * effort.tolerance * cost_floor(model) * (1 - model.gamma)


def tie_breaks(model: QueueModel, effort: Effort) -> Floats:
    """Added to the Q-values, so that a tie goes to the lowest index and not to rounding."""
    return np.arange(model.n_queues) * _residual_allowed(model, effort) / (4 * model.n_queues)
