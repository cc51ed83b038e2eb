"""A policy's cost on one grid, and how far its true cost can be from that.

The package's docstring shows that the error is at most |r| · ceiling. This file adds up the parts
of r: the iteration's residual, the dropped Poisson tails, and whatever passed a limit.
"""

from dataclasses import dataclass, field

import numpy as np

from baselines.accuracy import ceiling_after_tail, cost_ceiling, mean_start, unavoidable_cost
from baselines.mdp.chain import Chain
from baselines.mdp.layout import StateTable
from baselines.mdp.linear_systems import LinearSystems
from baselines.mdp.truncated import TruncatedMDP
from baselines.policies.decisions import as_probabilities
from twoq_env.model import QueueModel
from twoq_env.types import Floats

# Shares of the tolerance. The dropped tails get another tenth, in `accuracy.negligible_mass`.
ITERATION_SHARE = 0.1
OVERFLOW_SHARE = 0.25


@dataclass(frozen=True)
class BoundedCost:
    """A policy's cost on one grid.

    Attributes:
        cost: μ · c.
        error_bound: The true cost lies within this distance of `cost`.
        overflow_errors: By queue, the part of that bound which its limit causes.
        visits: μ, by post-decision state.
    """

    cost: float
    error_bound: float
    overflow_errors: Floats
    visits: Floats = field(repr=False)


def bounded_cost(systems: LinearSystems, first: Floats | None = None) -> BoundedCost:
    """A policy's cost on one grid, with its error bound.

    Args:
        systems: The linear systems of the policy's chain.
        first: (states,), a measure to begin from, with 0 for the root. None stands for the
            model's start.
    """
    chain = systems.chain
    mdp = chain.mdp
    model = mdp.model
    root = mdp.layout.root
    ceilings = cost_ceiling(model, mdp.holding)
    overflow_errors = np.zeros(model.n_queues)

    from_start = first is None
    if first is None:
        # The step from the root is taken here, outside the linear system. A huge start has a
        # huge ceiling, and even a residual of mere rounding, times that, would pass the tolerance.
        at_root = np.zeros(mdp.layout.size)
        at_root[root] = 1
        first = at_root @ chain.decision_matrix
        overflow_errors += ceilings[root] * _start_overflows(chain)

    # The part of r that the iteration leaves.
    allowed = ITERATION_SHARE * mdp.effort.tolerance * unavoidable_cost(model)
    visits, iteration_error = systems.visits(first, ceilings, allowed)
    visits[root] = 1.0 if from_start else 0.0

    # The other two parts: visits, times the chance of leaving the grid, times the ceiling there.
    tails_error = mdp.start_dropped * ceiling_after_tail(model)
    for table in mdp.layout.tables:
        arrivals = mdp.arrivals(table.periods)
        cost_at_stake = np.abs(visits[table.states]) * _ceilings_off_grid(mdp, table)
        overflow_errors += arrivals.overflows(cost_at_stake.reshape(table.shape))
        dropped_chance = arrivals.stages * sum(queue.window.dropped for queue in arrivals.queues)
        tails_error += arrivals.discount * cost_at_stake.sum() * dropped_chance
    error_bound = iteration_error + tails_error + overflow_errors.sum()
    return BoundedCost(float(visits @ chain.costs), float(error_bound), overflow_errors, visits)


def left_of_start(model: QueueModel) -> Floats:
    """By (first action, queue), the part of a fixed start that the next table must hold."""
    dynamics = model.dynamics
    start = mean_start(model)
    needs_no_setup = dynamics.setups == 0
    needs_no_setup[0] = True  # the server starts there
    # Without a capacity, a set-up's table lacks its queue, and so need not hold it either.
    is_served = np.diag(needs_no_setup | dynamics.empties)
    return np.where(is_served, dynamics.left(start), start)


def _start_overflows(chain: Chain) -> Floats:
    """By queue, the chance that the first action leaves more of a fixed start than its limit."""
    model = chain.mdp.model
    if model.start is None:  # every grid has room for one period's arrivals
        return np.zeros(model.n_queues)
    start = chain.mdp.blocks[-1].span  # one decision state for each first phase
    by_phase = as_probabilities(chain.decisions[start], model.n_queues)
    action_chances = chain.mdp.refill_chances[start] @ by_phase
    passes_limit = left_of_start(model) > chain.mdp.layout.limits  # (first action, queue)
    return np.asarray(action_chances @ passes_limit)


def _ceilings_off_grid(mdp: TruncatedMDP, table: StateTable) -> Floats:
    """By state, the mean ceiling given that its arrivals leave a window or pass a limit."""
    arrivals = mdp.arrivals(table.periods)
    # Given that a Poisson count is at least n, its mean is at most n plus its rate.
    past_windows = np.array([queue.window.highest + 1 for queue in arrivals.queues])
    peak_rates = mdp.model.dynamics.rates.max(axis=0)
    most_arrivals = arrivals.stages * past_windows + table.periods * peak_rates
    holding_after = mdp.holding[table.states] + mdp.model.unit_costs @ most_arrivals
    return cost_ceiling(mdp.model, holding_after)
