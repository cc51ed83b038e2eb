"""The optimal policy, by policy iteration on the states that a service leaves behind."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from baselines.accuracy import FULL_EFFORT, horizon, too_large
from baselines.mdp import truncation
from baselines.mdp.chain import Chain
from baselines.mdp.grid import Grid
from baselines.mdp.layout import Layout, holding_cost, left_behind
from baselines.policies.asking import Asker, Rule, checked_lengths
from baselines.policies.heuristics import CAW
from twoq_env.model import Floats, Ints, QueueModel, checked_model
from twoq_env.scales import service_intervals
from twoq_env.view import View


class OptimalPolicy(Rule):
    """Serves the queue with the lowest Q-value."""

    def __init__(self, layout: Layout, values: Floats) -> None:
        super().__init__(layout.model.n_queues)
        self._layout, self._values = layout, values

    def q_values(self, states: ArrayLike) -> Floats:
        layout, model = self._layout, self._layout.model
        lengths = checked_lengths(states, self.n_queues)
        if not np.all(np.isfinite(lengths) & (lengths >= 0) & (lengths == np.floor(lengths))):
            raise ValueError("a state holds queue lengths: whole numbers, none negative")
        columns = list(np.moveaxis(lengths, -1, 0))
        q_values = np.empty(lengths.shape)
        for action in range(self.n_queues):
            left = left_behind(model, columns, action)
            # Customers beyond the grid cost at least this period's wait.
            beyond = [np.maximum(x - n, 0) for x, n in zip(left, layout.limits, strict=True)]
            on_grid = self._values[layout.index_after(columns, action)]
            q_values[..., action] = on_grid + holding_cost(model, beyond)
        return q_values

    def priorities(self, lengths: Floats) -> Floats:
        return -(self.q_values(lengths) + _tie_breaks(self._layout.model))


@dataclass(frozen=True)
class Solution:
    """The optimum, and the cost of `policy`, both lie within `error_bound` of `cost`."""

    cost: float
    error_bound: float
    policy: OptimalPolicy = field(repr=False)

    def q_values(self, states: ArrayLike) -> Floats:
        """The cost of serving each queue in each state, and acting optimally afterwards.

        These are tight on the states that the optimal policy reaches. Far beyond those they
        are lower bounds; to get a bounded answer there, solve with that state as `start`.
        """
        return self.policy.q_values(states)


def solve(model: QueueModel) -> Solution:
    """The optimal policy and its cost from the model's start, to 1e-6 relative.

    Raises `TooLargeError` past the sizes in docs/baselines.md.
    """
    _refuse_long_overload(checked_model(model))
    opening = truncation.opening_decision(model, Asker(CAW(model), View(model)))
    result, policy = truncation.on_growing_grids(model, opening, FULL_EFFORT, _solve_on)
    return Solution(result.cost, result.error_bound, policy)


def _refuse_long_overload(model: QueueModel) -> None:
    """The backlog grows until the discount hides it, and may be left in any of the queues."""
    if model.capacity is None or not model.overloaded:
        return
    periods, total = horizon(model, FULL_EFFORT.tolerance), sum(model.rates)
    backlog = (total - model.capacity) * periods + 3 * (total * periods) ** 0.5
    # Policy iteration was measured to visit each state about 60 times a period of the horizon.
    if backlog > (FULL_EFFORT.max_work / (60 * periods)) ** (1 / model.n_queues):
        raise too_large(
            f"the system is overloaded, and a backlog of about {backlog:,.0f} is too large to "
            "solve exactly"
        )


def _solve_on(grid: Grid) -> tuple[truncation.Attempt, OptimalPolicy]:
    model, layout = grid.model, grid.layout
    allowed = _residual_allowed(model)
    # Greedy on these values is the CAW rule, which is a good place to begin.
    values = layout.weighted_lengths(model.unit_costs * service_intervals(model))
    chain = None
    while True:
        actions, best = _greedy(grid, values)
        if chain is None or not np.array_equal(actions, chain.decisions):
            chain = Chain(grid, actions)
        seen_values = grid.row_means(best)
        residual = float(np.abs(grid.costs + model.gamma * grid.expect(seen_values) - values).max())
        # Stopping on the residual, not on an unchanged policy, cannot cycle on ties.
        if residual <= allowed:
            break
        values = chain.values(values, max(allowed / 2, residual * (1 - model.gamma) / 10))

    policy = OptimalPolicy(layout, values)
    opening = truncation.opening_decision(model, Asker(policy, View(model)))
    attempt = truncation.measure(chain, opening)
    if model.start is None:
        promised = grid.expect(seen_values)[0]
    else:
        promised = policy.q_values(model.start).min()
    # The truncated system is never dearer than the real one, so this is below the optimum.
    lower_bound = promised - residual / (1 - model.gamma)
    error_bound = max(attempt.error_bound, float(attempt.cost - lower_bound))
    return replace(attempt, error_bound=error_bound), policy


def _greedy(grid: Grid, values: Floats) -> tuple[Ints, Floats]:
    """`OptimalPolicy`'s action at each seen state, and the lowest value there."""
    lowest = values.take(grid.successors[0])
    best, actions = lowest.copy(), np.zeros(len(lowest), dtype=np.int64)
    for action, tie_break in list(enumerate(_tie_breaks(grid.model)))[1:]:
        candidate = values.take(grid.successors[action])
        np.minimum(lowest, candidate, out=lowest)
        candidate += tie_break
        actions[candidate < best] = action
        np.minimum(best, candidate, out=best)
    return actions, lowest


def _residual_allowed(model: QueueModel) -> float:
    return truncation.ITERATION_SHARE * FULL_EFFORT.tolerance * model.arrival_cost


def _tie_breaks(model: QueueModel) -> Floats:
    """Added to the Q-values, so that a tie goes to the lowest index and not to rounding."""
    return np.arange(model.n_queues) * _residual_allowed(model) / (4 * model.n_queues)
