"""Exact scoring: the true discounted cost of a policy, with an error bound."""

from dataclasses import replace

import numpy as np

from baselines.accuracy import Effort, Evaluation, cost_ceiling, effort_for
from baselines.mdp import truncation
from baselines.mdp.chain import Chain
from baselines.mdp.grid import Grid
from baselines.policies.asking import Asker, Decisions, Policy, joined
from baselines.policies.timetable import Timetable
from baselines.timetables.blind import blind_cost
from baselines.timetables.cost import timetable_cost
from twoq_env.model import Floats, Observations, QueueModel
from twoq_env.view import View

_ASK_WORK = 100  # what asking a network about one state costs, counted as entries
_PROBED = 512
_RUNAWAY = 0.05  # of the time, spent with a queue at the limit of the grid
_RUNAWAY_EFFORT = 0.2  # the share that such a policy gets, as its grid may never be enough


def evaluate(
    model: QueueModel, policy: Policy, blind: bool = False, *, tolerance: float = 1e-6
) -> Evaluation:
    """The policy's cost from the model's start.

    Args:
        model: The system.
        policy: A `Timetable`; anything with Stable-Baselines3's `predict`, which is asked for
            deterministic actions; or a function from a batch of n observations to n actions or
            to (n, queues) probabilities.
        blind: The policy observes ages in place of lengths.
        tolerance: The relative error allowed. A looser one is quicker, and reaches further.

    Raises `TooLargeError` past the sizes in docs/baselines.md.
    """
    return evaluate_within(View(model, blind), policy, effort_for(tolerance))


def evaluate_within(view: View, policy: Policy, effort: Effort) -> Evaluation:
    if isinstance(policy, Timetable):
        return timetable_cost(view.model, policy, effort)
    asker = Asker(policy, view)
    if view.blind:
        return blind_cost(asker, effort)

    def attempt(grid: Grid) -> tuple[truncation.Attempt, None]:
        return follow(asker, grid, effort)[0], None

    limits = truncation.first_limits(view.model, effort, asker)
    return truncation.on_growing_grids(view.model, limits, effort, attempt)[0]


def follow(asker: Asker, grid: Grid, effort: Effort) -> tuple[truncation.Attempt, Chain]:
    """The policy's chain on this grid, and its cost."""
    grid.charge(_ASK_WORK * len(grid.chances))
    tables: list[Decisions] = []
    for block in grid.blocks:
        if block.free:
            observations = asker.view.observe(block.state())
            if not tables:  # before any long work
                asker.refuse_sampling(observations)
            tables.append(asker.at(observations))
        else:
            tables.append(np.full(block.seen.stop - block.seen.start, block.position))
    chain = Chain(grid, joined(tables, grid.model.n_queues))
    attempt = truncation.measure(chain)
    asker.refuse_sampling(_most_visited(asker.view, grid, attempt.visits))
    each_overflow = cost_ceiling(grid.model, grid.held[:-1].mean())
    if attempt.overflow_errors.sum() / each_overflow * (1 - grid.model.gamma) > _RUNAWAY:
        grid.effort = replace(effort, max_work=_RUNAWAY_EFFORT * effort.max_work)
    return attempt, chain


def _most_visited(view: View, grid: Grid, visits: Floats) -> Observations:
    seen, blocks = grid.seen_visits(visits), [block for block in grid.blocks if block.free]
    parts = []
    for block in blocks:
        own = seen[block.seen]
        count = min(len(own), max(1, _PROBED // len(blocks)))
        parts.append(view.observe(block.state(np.argpartition(own, -count)[-count:])))
    return np.concatenate(parts)
