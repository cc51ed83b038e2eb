"""Exact scoring: the true discounted cost of a policy, with an error bound."""

from baselines.accuracy import FULL_EFFORT, Effort, Evaluation
from baselines.mdp import truncation
from baselines.mdp.chain import Chain
from baselines.mdp.grid import Grid
from baselines.policies.asking import Asker, Policy, joined
from baselines.policies.timetable import Timetable
from baselines.timetables.blind import blind_cost
from baselines.timetables.cost import timetable_cost
from twoq_env.model import QueueModel, checked_model
from twoq_env.view import View


def evaluate(model: QueueModel, policy: Policy, blind: bool = False) -> Evaluation:
    """The policy's cost from the model's start, to 1e-6 relative.

    Args:
        model: The system.
        policy: A `Timetable`; anything with Stable-Baselines3's `predict`, which is asked for
            deterministic actions; or a function from (n, queues) observations to n actions or
            to (n, queues) probabilities.
        blind: The policy observes ages in place of lengths.

    Raises `TooLargeError` past the sizes in docs/baselines.md.
    """
    return evaluate_within(checked_model(model), policy, blind, FULL_EFFORT)


def evaluate_within(model: QueueModel, policy: Policy, blind: bool, effort: Effort) -> Evaluation:
    if isinstance(policy, Timetable):
        return timetable_cost(model, policy, effort)
    asker = Asker(policy, View(model, blind))
    if blind:
        return blind_cost(model, asker, effort)
    opening = truncation.opening_decision(model, asker)

    def attempt(grid: Grid) -> tuple[truncation.Attempt, None]:
        tables = []
        for states in grid.seen_states():
            asker.refuse_sampling(states)
            tables.append(asker.at(states))
        decisions = joined(tables, model.n_queues)
        return truncation.measure(Chain(grid, decisions), opening), None

    return truncation.on_growing_grids(model, opening, effort, attempt)[0]
