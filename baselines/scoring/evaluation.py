"""Exact scoring: the true discounted cost of a policy, with an error bound."""

from dataclasses import replace
from functools import partial

import numpy as np

from baselines.accuracy import Effort, Evaluation, cost_ceiling, effort_for, over_members
from baselines.mdp.bound import BoundedCost, bounded_cost
from baselines.mdp.chain import Chain
from baselines.mdp.limits import limits_for_policy, on_growing_grids
from baselines.mdp.linear_systems import LinearSystems
from baselines.mdp.truncated import TruncatedMDP
from baselines.policies.checked import CheckedPolicy, Policy
from baselines.policies.decisions import Decisions, joined
from baselines.policies.timetable import Timetable
from baselines.threads import one_blas_thread
from baselines.timetables.blind import blind_cost
from baselines.timetables.cost import timetable_cost
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Observations
from twoq_env.view import View

_ASK_WORK = 100  # what asking a network about one state costs, counted as array entries
_MOST_OBSERVED = 2**23  # entries at a time, or 32 MB; many phases make an observation wide
_STATES_PROBED = 512  # the most visited ones, at which the policy must give steady answers
_RUNAWAY_TIME = 0.05  # a policy lets a queue run away if it overflows in this share of the periods
_RUNAWAY_EFFORT = 0.2  # the share of the work that such a policy gets, as no grid may be enough


def evaluate(
    model: QueueModel, policy: Policy, blind: bool = False, *, tolerance: float = 1e-6
) -> Evaluation:
    """Works out a policy's exact cost from the model's start.

    Args:
        model: The system.
        policy: A `Timetable`; an agent with `predict`, which is asked for deterministic actions;
            a function from a batch of n observations to n actions, or to probabilities of shape
            (n, queues); or a NumPy array of actions that is indexed by the lengths, where a length
            past its edge uses the edge.
        blind: Whether the policy observes ages in place of lengths.
        tolerance: The relative error allowed, from 1e-6 to 0.1. A looser one is quicker, and
            reaches larger models.

    Returns:
        The cost and its error bound.

    Raises:
        InputError: The policy's answers are no actions, or depend on more than the state: on a
            memory, on chance, or on the rest of the batch.
        TooLargeError: The model or the policy is past the sizes in docs/reference/limits.md.

    Example:
        >>> from twoq_env import QueueModel
        >>> def longest_queue(lengths):
        ...     return lengths.argmax(axis=1)
        >>> round(evaluate(QueueModel(rates=(1, 9)), longest_queue).cost, 2)
        877.14
    """
    return evaluate_within(View(model, blind), policy, effort_for(tolerance))


@one_blas_thread()
def evaluate_within(view: View, policy: Policy, effort: Effort) -> Evaluation:
    """`evaluate`, with other limits on memory and time."""
    if view.model.members:
        return over_members(view.model, evaluate_members(view, policy, effort))
    if isinstance(policy, Timetable):
        return timetable_cost(view.model, policy, effort)
    return _evaluate(CheckedPolicy(policy, view), effort)


@one_blas_thread()
def evaluate_members(view: View, policy: Policy, effort: Effort) -> list[Evaluation]:
    """The policy's exact cost on each member of a family."""
    if isinstance(policy, Timetable):
        return [timetable_cost(member, policy, effort) for member in view.model.members]
    checked = CheckedPolicy(policy, view)
    phases = range(len(view.model.members))
    return [_evaluate(checked.on_member(phase), effort) for phase in phases]


def _evaluate(checked: CheckedPolicy, effort: Effort) -> Evaluation:
    view = checked.view
    if view.blind:
        return blind_cost(checked, effort)
    limits = limits_for_policy(view.model, effort, checked)
    bounded, _ = on_growing_grids(
        view.model, limits, effort, partial(evaluate_on_grid, checked, effort)
    )
    return Evaluation(bounded.cost, bounded.error_bound)


def evaluate_on_grid(
    checked: CheckedPolicy, effort: Effort, mdp: TruncatedMDP
) -> tuple[BoundedCost, LinearSystems]:
    """The policy's cost on one grid, and its linear systems there.

    If the policy lets a queue run away, the grid's effort is cut to a share of `effort`.
    """
    systems = LinearSystems(_chain_of(checked, mdp))
    bounded = bounded_cost(systems)
    checked.refuse_sampling(_most_visited(checked.view, mdp, bounded.visits))
    if _share_of_periods_overflowing(mdp, bounded) > _RUNAWAY_TIME:
        mdp.effort = replace(effort, max_work=_RUNAWAY_EFFORT * effort.max_work)
    return bounded, systems


def _chain_of(checked: CheckedPolicy, mdp: TruncatedMDP) -> Chain:
    """Asks the policy about every decision state of the grid."""
    mdp.charge(_ASK_WORK * len(mdp.refill_chances))
    decisions: list[Decisions] = []
    for block in mdp.blocks:
        count = block.span.stop - block.span.start
        if not block.free:
            decisions.append(np.full(count, block.position))
            continue
        state = block.state()
        step = _MOST_OBSERVED // checked.view.width
        for first in range(0, count, step):
            part = slice(first, first + step)
            some = state._replace(counts=state.counts[part], phase=state.phase[part])
            observations = checked.view.observe(some)
            if not decisions:  # before any long work
                checked.refuse_sampling(observations)
            decisions.append(checked.at(observations))
    return Chain(mdp, joined(decisions, mdp.model.n_queues))


def _share_of_periods_overflowing(mdp: TruncatedMDP, bounded: BoundedCost) -> float:
    """Roughly, from the error that the overflows were charged."""
    charge_for_one = cost_ceiling(mdp.model, mdp.holding[: mdp.layout.root].mean())
    return float(bounded.overflow_errors.sum() / charge_for_one * (1 - mdp.model.gamma))


def _most_visited(view: View, mdp: TruncatedMDP, visits: Floats) -> Observations:
    """The observations at which the policy decides most often, some from each block."""
    decision_visits = mdp.decision_visits(visits)
    blocks = [block for block in mdp.blocks if block.free]
    observations = []
    for block in blocks:
        block_visits = decision_visits[block.span]
        count = min(len(block_visits), max(1, _STATES_PROBED // len(blocks)))
        places = np.argpartition(block_visits, -count)[-count:]
        observations.append(view.observe(block.state(places)))
    return np.concatenate(observations)
