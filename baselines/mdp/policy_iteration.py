"""Policy iteration on the post-decision states.

Each round takes the greedy policy of the values W, and then brings W closer to that policy's own.
The evaluation is inexact: it is only as accurate as the round's Bellman residual calls for. On a
large grid with a capacity, a policy that has just changed gets only a fixed number of steps
W ← c + P W. That is known as modified policy iteration.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from baselines.accuracy import Effort, unavoidable_cost
from baselines.mdp.bound import ITERATION_SHARE, BoundedCost, bounded_cost
from baselines.mdp.chain import Chain
from baselines.mdp.limits import on_growing_grids
from baselines.mdp.linear_systems import RESIDUAL_ROUNDING, LinearSystems
from baselines.mdp.truncated import TruncatedMDP
from baselines.mdp.values import Values
from twoq_env.model import QueueModel
from twoq_env.scales import service_intervals
from twoq_env.types import Floats, Ints

_SWEEPS = 25  # steps W ← c + P W that stand in for an evaluation while the policy still changes
_BACKLOG_SYSTEMS = 6  # with a large backlog, all the rounds take as long as this many solves
_EVALUATION_GAIN = 10  # an evaluation's error is this many times below the Bellman residual
_EVALUATION_SHARE = 0.5  # of the allowed residual, for the last evaluation; ties need room too
_IMPROVEMENT_WORK = 3  # entries visited for each action of each decision state
_TIE_SHARE = 0.25  # of the allowed residual: Q-values closer than this count as equal


def optimal_values(
    model: QueueModel, limits: Sequence[int], effort: Effort, known: Values | None = None
) -> tuple[BoundedCost, Values]:
    """The optimum and its values, on grids that grow from these limits.

    Args:
        model: The system.
        limits: Those of the first grid.
        effort: The tolerance, and the memory and work allowed.
        known: The values of a smaller grid to begin from, if there are any.

    Returns:
        What `policy_iteration` returned on the last grid. It runs once on each grid, and begins
        from the values of the one before.
    """

    def attempt(mdp: TruncatedMDP) -> tuple[BoundedCost, Values]:
        nonlocal known
        bounded, known = policy_iteration(mdp, known)
        return bounded, known

    return on_growing_grids(model, limits, effort, attempt, _BACKLOG_SYSTEMS)


def policy_iteration(mdp: TruncatedMDP, known: Values | None) -> tuple[BoundedCost, Values]:
    """The optimum of one grid, and its values.

    Args:
        mdp: The process on the grid.
        known: The values of a smaller grid to begin from, or None.

    Returns:
        The last policy's cost, with an error bound that also covers the true optimum, and W.
    """
    values, systems, residual = greedy_fixed_point(mdp, known)
    # The true optimum is at most this policy's true cost, and at least the grid's optimum.
    bounded = bounded_cost(systems)
    lower_bound = values[mdp.layout.root] - residual / (1 - mdp.model.gamma)
    error_bound = max(bounded.error_bound, float(bounded.cost - lower_bound))
    return replace(bounded, error_bound=error_bound), Values.of(mdp, values, bounded.visits)


def greedy_fixed_point(
    mdp: TruncatedMDP, known: Values | None
) -> tuple[Floats, LinearSystems, float]:
    """The grid's optimal W, the systems of its greedy policy, and its Bellman residual.

    It stops when that residual is small, and not when the policy stops changing. So ties between
    actions cannot make it cycle.
    """
    model = mdp.model
    layout = mdp.layout
    allowed_residual = _allowed_residual(model, mdp.effort)
    ties = tie_breaks(model, mdp.effort)
    # A backlog drains over many steps. GMRES cannot skip those, so a full evaluation is slow.
    has_backlogs = not model.dynamics.empties
    if known is None:
        # The greedy policy of these values is a square-root rule, which is a good first policy.
        values = layout.weighted_lengths(model.unit_costs * service_intervals(model))
    else:
        values = known.extended_to(layout)

    systems = None
    last_residual = math.inf
    while True:
        # Policy improvement
        actions, lowest_q = _greedy(mdp, values, ties)
        changed = systems is None or not np.array_equal(actions, systems.chain.decisions)
        if systems is None or changed:
            systems = LinearSystems(Chain(mdp, actions))

        # The Bellman residual. No state leads to the root, so its value can simply be set.
        improved = mdp.costs + mdp.expect(mdp.mean_over_refills(lowest_q))
        values[layout.root] = improved[layout.root]
        residual = float(np.abs(improved - values).max())
        has_stalled = residual >= last_residual
        only_rounding_is_left = has_stalled and residual <= RESIDUAL_ROUNDING * values.max()
        if residual <= allowed_residual or only_rounding_is_left:
            return values, systems, residual
        last_residual = residual

        # Policy evaluation
        chain = systems.chain
        if changed and has_backlogs and not mdp.is_small:
            for _ in range(_SWEEPS):
                values = chain.costs + chain.expect(values)
        else:
            enough_for_now = residual * (1 - model.gamma) / _EVALUATION_GAIN
            enough_to_stop = _EVALUATION_SHARE * allowed_residual
            values = systems.values(values, max(enough_to_stop, enough_for_now))


def tie_breaks(model: QueueModel, effort: Effort) -> Floats:
    """By action, what is added to its Q-value so that a tie goes to the lowest index."""
    step = _TIE_SHARE * _allowed_residual(model, effort) / model.n_queues
    return step * np.arange(model.n_queues, dtype=np.float64)


def _greedy(mdp: TruncatedMDP, values: Floats, ties: Floats) -> tuple[Ints, Floats]:
    """By decision state, argmin(Q + ties) and min(Q). One action at a time saves memory."""
    mdp.charge(_IMPROVEMENT_WORK * mdp.successors.size)
    q_by_action = mdp.q_values(values)
    lowest = next(q_by_action)
    lowest_with_ties = lowest.copy()
    actions = np.zeros(len(lowest), dtype=np.int64)
    for action, q_values in enumerate(q_by_action, start=1):
        np.minimum(lowest, q_values, out=lowest)
        q_values += ties[action]
        actions[q_values < lowest_with_ties] = action
        np.minimum(lowest_with_ties, q_values, out=lowest_with_ties)
    return actions, lowest


def _allowed_residual(model: QueueModel, effort: Effort) -> float:
    """The Bellman residual ε at which to stop. It can put the values off by ε / (1 − γ)."""
    return ITERATION_SHARE * effort.tolerance * unavoidable_cost(model) * (1 - model.gamma)
