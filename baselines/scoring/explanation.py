"""The whole truth about a policy: where it goes, what each state costs it, and where it loses."""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from baselines.accuracy import (
    Effort,
    Evaluation,
    TooLargeError,
    cost_ceiling,
    effort_for,
    mean_start,
    over_members,
    unavoidable_cost,
)
from baselines.agents.evidence import BlindAgentError
from baselines.mdp.bound import BoundedCost, bounded_cost
from baselines.mdp.busy_periods import busy_states, check_busy_size
from baselines.mdp.chain import Chain
from baselines.mdp.layout import Layout
from baselines.mdp.limits import is_large_enough, on_growing_grids, usual_limits, with_room_for
from baselines.mdp.linear_systems import RESIDUAL_ROUNDING, LinearSystems
from baselines.mdp.optimum import OptimalOnFamily, OptimalPolicy, solve_within
from baselines.mdp.policy_iteration import greedy_fixed_point
from baselines.mdp.truncated import TruncatedMDP
from baselines.mdp.values import Values
from baselines.policies.checked import CheckedPolicy, Policy
from baselines.policies.decisions import as_probabilities
from baselines.policies.timetable import Timetable
from baselines.scoring.evaluation import evaluate_on_grid
from baselines.scoring.explained_rows import (
    DecisionStates,
    Rows,
    busy_rows,
    decision_rows,
    joined_rows,
    merged_rows,
)
from baselines.threads import one_blas_thread
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.scales import usual_rates
from twoq_env.types import Flags, Floats, Ints, Observations
from twoq_env.view import View

_LEFT_OUT = 1e-9  # the visits of all the states that get no row
# A grid must be large enough for the rows' Q-values too. Their overflow errors are added to the
# cost's, with these weights. An error bound is far above the true error, so small weights are
# enough to keep the Q-values within about 1e-5.
_VISITS_WEIGHT = 1e-2  # is shared among the rows by their visits
_ROW_WEIGHT = 1e-2  # is shared equally, after a factor 1 − γ, since bounds are looser at a high γ
# The optimum soon serves a queue that overflows, so its bound is looser still, and both of
# those weights get this factor.
_OPTIMUM_WEIGHT = 1e-2
_VALUES_SHARE = 1e-3  # of the tolerance, for the policy evaluation
_HEADROOM_SERVICES = 3  # the arrivals of so many services; with fewer, most grids must grow again
_SMALL_GRID = 500_000  # states, with every queue at every length; these take about a second
_RAREST_STATES = (
    "The model is too large to explain its rarest states exactly. Where the visits are below "
    "0.001, the values and Q-values may be too low, and the best actions wrong."
)


@dataclass(frozen=True, eq=False)
class Explanation:
    """A policy, state by state: one row for each of the n observations that it reaches.

    With hidden phases, a row is the mean over the phases, weighted by their visits. All values are
    costs, so a critic of rewards should learn their negatives.

    Attributes:
        cost: The policy's cost, as `evaluate` gives it.
        error_bound: The true cost lies within this distance of `cost`.
        states: The observations, of shape (n, columns). Busy periods are included.
        visits: The discounted periods spent in each state. They sum to 1 / (1 − γ).
        values: This policy's own cost to go from each state.
        q_values: The cost of each action and of following the policy afterwards, of shape
            (n, queues).
        losses: Each state's visits, times the excess of its action's optimal Q-value over the
            least. They sum to `cost` minus the optimum.
        actions: The policy's likeliest action in each state.
        best_actions: The optimal action in each state.
    """

    cost: float
    error_bound: float
    states: Observations = field(repr=False)
    visits: Floats = field(repr=False)
    values: Floats = field(repr=False)
    q_values: Floats = field(repr=False)
    losses: Floats = field(repr=False)
    actions: Ints = field(repr=False)
    best_actions: Ints = field(repr=False)


def explain(model: QueueModel, policy: Policy, *, tolerance: float = 1e-6) -> Explanation:
    """Works out a policy's visits, values, Q-values and losses in every state that it reaches.

    Args:
        model: The system.
        policy: Any that `evaluate` takes, but for timetables and blind policies.
        tolerance: The relative error allowed in the cost, from 1e-6 to 0.1.

    Returns:
        The cost, and arrays with one row for each state.

    Raises:
        InputError: The policy depends on more than the state that it observes, or is blind.
        TooLargeError: The policy's cost, or the optimum, is out of reach.

    Example:
        >>> from baselines import LongestQueue, solve
        >>> from twoq_env import QueueModel
        >>> model = QueueModel(rates=(1, 3), gamma=0.8)
        >>> why = explain(model, LongestQueue(model))
        >>> why.states[why.losses.argmax()].tolist()
        [3.0, 4.0]
        >>> bool(np.isclose(why.losses.sum(), why.cost - solve(model).cost))
        True
    """
    view = View(model)
    effort = effort_for(tolerance)
    if isinstance(policy, Timetable):
        raise InputError(
            "explain needs a policy that acts on the state alone, and a timetable also depends on "
            "its place in the cycle; use evaluate for its cost"
        )
    try:
        checked = CheckedPolicy(policy, view)
    except BlindAgentError:
        raise InputError(
            "explain needs a policy that sees the queue lengths, and this one is blind; use "
            "evaluate(model, policy, blind=True) for its cost"
        ) from None
    for member in model.members or [model]:
        _first_limits(member, effort)  # refuses what is too large before the optimum is worked out
    return explain_within(checked, solve_within(model, effort).policy, effort)


@one_blas_thread()
def explain_within(checked: CheckedPolicy, optimum: OptimalPolicy, effort: Effort) -> Explanation:
    """`explain`, with the optimal policy at hand and other limits on memory and time."""
    if isinstance(optimum, OptimalOnFamily):
        result, rows = _rows_of_family(checked, optimum, effort)
    else:
        result, rows = _rows_of(checked, optimum, effort)
    return Explanation(result.cost, result.error_bound, *rows[:-1], rows.regrets.argmin(axis=1))


def _rows_of(
    checked: CheckedPolicy, optimum: OptimalPolicy, effort: Effort
) -> tuple[Evaluation, Rows]:
    view = checked.view
    model = view.model
    limits = np.maximum(_first_limits(model, effort), optimum.limits).tolist()
    bounded, systems = _on_a_grid_for_the_rows(checked, _with_headroom(model, limits), effort)
    chain = systems.chain
    mdp = chain.mdp
    mdp.effort = effort  # a runaway policy's smaller share was only for finding the grid
    check_busy_size(mdp.layout, effort)
    values = Values.of(mdp, _policy_values(systems, optimum.values), bounded.visits)
    decisions = _decisions(chain, bounded.visits, values)

    parts = [decision_rows(view, decisions, _optimum_at(decisions, mdp, optimum.values))]
    if not model.dynamics.immediate:
        choices = decisions.visits[:, None] * decisions.chances
        busy = busy_states(checked, mdp, bounded.visits, values, decisions.state, choices)
        parts += [busy_rows(view, each) for each in busy]
    return Evaluation(bounded.cost, bounded.error_bound), joined_rows(parts)


def _rows_of_family(
    checked: CheckedPolicy, optimum: OptimalOnFamily, effort: Effort
) -> tuple[Evaluation, Rows]:
    """Each member's own rows, weighted by its chance. Hidden members' rows are merged."""
    view = checked.view
    costs = []
    parts = []
    for phase, chance in enumerate(view.model.dynamics.initial):
        cost, rows = _rows_of(checked.on_member(phase), optimum.members[phase].policy, effort)
        costs.append(cost)
        shown = view.phase_as_shown(np.full(len(rows.states), phase))
        states = np.hstack([rows.states, shown])
        if chance > 0:
            visits = chance * rows.visits
            parts.append(rows._replace(states=states, visits=visits, losses=chance * rows.losses))
    rows = joined_rows(parts)
    return over_members(view.model, costs), merged_rows(rows) if view.hides_phase else rows


def _first_limits(model: QueueModel, effort: Effort) -> list[int]:
    """Every action has a Q-value, so the grid holds all of a start, whatever the policy serves."""
    limits = usual_limits(model, effort)
    if model.start is not None:
        limits = with_room_for(model, effort, limits, mean_start(model))
    layout = Layout(model, limits)
    effort.check_entries(layout.size * model.n_queues)
    check_busy_size(layout, effort)
    return limits


def _with_headroom(model: QueueModel, limits: list[int]) -> list[int]:
    """The limits, raised by as much as the rows usually need, which spares solving a first grid.

    A large grid is left as it is: it may be the last that is within reach.
    """
    service_arrivals = usual_rates(model) * model.dynamics.services
    raised: list[int] = np.ceil(limits + _HEADROOM_SERVICES * service_arrivals).astype(int).tolist()
    is_small = math.prod(Layout(model, raised).full_shape) <= _SMALL_GRID
    return raised if is_small else limits


def _on_a_grid_for_the_rows(
    checked: CheckedPolicy, limits: list[int], effort: Effort
) -> tuple[BoundedCost, LinearSystems]:
    """The policy on a grid so large that no row's Q-values feel its limits.

    A grid that suits the cost is not enough. It need not hold where the other actions lead, and
    its seldom visited states lie next to its limits.
    """
    enough_for_cost = None

    def attempt(mdp: TruncatedMDP) -> tuple[BoundedCost, LinearSystems]:
        nonlocal enough_for_cost
        bounded, systems = evaluate_on_grid(checked, effort, mdp)
        if is_large_enough(bounded, effort):
            enough_for_cost = (bounded, systems)
        visits = mdp.decision_visits(bounded.visits)
        rows = _gets_a_row(visits)
        weights = np.zeros(len(visits))
        weights[rows] = _row_weights(visits[rows], mdp.model)
        return _with_errors_from(weights, bounded, systems), systems

    try:
        return on_growing_grids(checked.view.model, limits, effort, attempt)
    except TooLargeError:
        if enough_for_cost is None:
            raise
        # Settle for a grid that suits each row in proportion to its visits.
        bounded, systems = enough_for_cost
        visits = systems.chain.mdp.decision_visits(bounded.visits)
        weights = _VISITS_WEIGHT * visits / visits.sum()
        if not is_large_enough(_with_errors_from(weights, bounded, systems), effort):
            raise
    logging.getLogger("baselines").warning(_RAREST_STATES)
    return bounded, systems


def _row_weights(visits: Floats, model: QueueModel) -> Floats:
    """How much the errors of each row's Q-values count, when a grid is judged."""
    by_visits = _VISITS_WEIGHT * visits / visits.sum()
    return np.asarray(by_visits + _ROW_WEIGHT * (1 - model.gamma) / len(visits))


def _with_errors_from(weights: Floats, bounded: BoundedCost, systems: LinearSystems) -> BoundedCost:
    """Adds the overflow errors of taking every action from these weighted decision states."""
    mdp = systems.chain.mdp
    after_actions = [np.bincount(each, weights, mdp.layout.size) for each in mdp.successors]
    errors = bounded_cost(systems, np.sum(after_actions, axis=0)).overflow_errors
    return replace(bounded, overflow_errors=bounded.overflow_errors + errors)


def _gets_a_row(visits: Floats) -> Flags:
    """All but the least visited states, whose visits add up to `_LEFT_OUT` at most."""
    ascending = np.sort(visits[visits > 0])
    fewest = ascending[ascending.cumsum().searchsorted(_LEFT_OUT)]
    return np.asarray(visits >= fewest)


def _policy_values(systems: LinearSystems, optimum: Values) -> Floats:
    """The policy's own W, by post-decision state. The optimal one is the first guess."""
    mdp = systems.chain.mdp
    model = mdp.model
    allowed = _VALUES_SHARE * mdp.effort.tolerance * unavoidable_cost(model) * (1 - model.gamma)
    largest_value = float(cost_ceiling(model, mdp.holding[: mdp.layout.root].max()))
    allowed = max(allowed, RESIDUAL_ROUNDING * largest_value)
    return systems.values(optimum.extended_to(mdp.layout), allowed)


def _decisions(chain: Chain, visits: Floats, values: Values) -> DecisionStates:
    """The states in which the policy decides, from its μ and W."""
    mdp = chain.mdp
    decision_visits = mdp.decision_visits(visits)
    gets_a_row = _gets_a_row(decision_visits)
    states = []
    numbers = []
    for block in mdp.blocks:
        if block.free:
            places = np.flatnonzero(gets_a_row[block.span])
            state = block.state(places)
            position = np.full(len(places), block.position)
            states.append(State(state.counts, position, np.zeros_like(position), state.phase))
            numbers.append(block.span.start + places)
    kept = np.concatenate(numbers)
    state = State(*(np.concatenate(column) for column in zip(*states, strict=True)))
    return DecisionStates(
        state=state,
        visits=decision_visits[kept],
        chances=as_probabilities(chain.decisions[kept], mdp.model.n_queues),
        q_values=values.on_grid(list(state.counts.T), state.position, state.phase).T,
    )


def _optimum_at(decisions: DecisionStates, mdp: TruncatedMDP, known: Values) -> Values:
    """The optimal values, on a grid so large that no row's optimal Q-values feel its limits.

    The optimum's own grid suits only the states that the optimal policy visits.
    """
    state = decisions.state
    weights = _OPTIMUM_WEIGHT * _row_weights(decisions.visits, mdp.model)

    def attempt(grid: TruncatedMDP) -> tuple[BoundedCost, Values]:
        nonlocal known
        table, systems, _ = greedy_fixed_point(grid, known)
        after_actions = np.zeros(grid.layout.size)
        for action in range(mdp.model.n_queues):
            successors, _ = grid.layout.after_action(
                list(state.counts.T), state.position, state.phase, action
            )
            after_actions += np.bincount(successors, weights, grid.layout.size)
        from_rows = bounded_cost(systems, after_actions)
        known = Values.of(grid, table, from_rows.visits)
        # The overflows are judged against the optimum's cost.
        return replace(from_rows, cost=table[grid.layout.root], error_bound=0), known

    try:
        on_growing_grids(mdp.model, mdp.layout.limits, mdp.effort, attempt)
    except TooLargeError:
        is_beyond = (state.counts > known.layout.limits).any(axis=1)
        if decisions.visits[is_beyond].sum() > _LEFT_OUT:
            raise
        logging.getLogger("baselines").warning(_RAREST_STATES)
    return known
