"""The optimum with hidden phases, and a policy that earns it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from baselines.accuracy import (
    Effort,
    effort_for,
    mean_start,
    unavoidable_cost,
)
from baselines.mdp.belief import BeliefPolicy
from baselines.mdp.limits import limits_for_optimum, with_room_for
from baselines.mdp.optimum import solve_within
from baselines.pomdp.bounds import Bound, Controller, informed_optimum
from baselines.pomdp.grid import BeliefGrid
from baselines.pomdp.process import BeliefProcess
from baselines.pomdp.sizes import MAX_WORK, WorkLimit
from baselines.threads import one_blas_thread
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints
from twoq_env.view import View

# The bounds may lie two tolerances apart. These are shares of one.
_ITERATION_SHARE = 0.05  # for each side's residual
_OVERFLOW_SHARE = 0.1  # for each queue's overflows; a queue with more gets a higher limit

_FIRST_INTERVALS = 4
_FEWEST_INTERVALS = 0.08  # over √tolerance; a coarser grid than that is seldom enough
_REFINEMENT_RANGE = (1.3, 4)  # from one grid of beliefs to the next
_REFINEMENT_MARGIN = 1.1  # on the intervals that the square law calls for
_LIMIT_GROWTH = 1.4


class PomdpPolicy(BeliefPolicy):
    """Keeps the exact belief, and takes the action after which a controller would cost least.

    Lengths beyond its tables, which the model's start all but never leads to, count as at the edge.
    """

    def __init__(
        self, process: BeliefProcess, lower: Bound, upper: Bound, tolerance: float
    ) -> None:
        super().__init__(process.model)
        self.process = process
        self.lower = lower
        self._tolerance = tolerance
        by_node = upper.values.reshape(len(process.grid.beliefs), -1, upper.values.shape[1])
        self._alphas = np.ascontiguousarray(by_node.T)  # (post-decision states, phases, nodes)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the problem and not its tables, so that the solver is free to change."""
        return {"model": self.view.model, "tolerance": self._tolerance}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(vars(solve_pomdp(**state).policy))

    def __deepcopy__(self, memo: object) -> "PomdpPolicy":
        return self  # it never changes, and a copy would solve again

    def q_values(self, seen: State, beliefs: Floats) -> Floats:
        """By (environment, action), the least b · α over all the nodes."""
        q_values: Floats = np.empty(seen.counts.shape)
        for action in range(self.view.model.n_queues):
            successors, costs = self.process.layout.after_action(
                list(seen.counts.T), seen.position, 0, action
            )
            q_values[:, action] = costs + self._least_values(successors, beliefs)
        return q_values

    def _least_values(self, successors: Ints, beliefs: Floats) -> Floats:
        values = np.empty(len(beliefs))
        order = np.argsort(successors)
        for rows in np.split(order, np.flatnonzero(np.diff(successors[order])) + 1):
            values[rows] = (beliefs[rows] @ self._alphas[successors[rows[0]]]).min(axis=1)
        return values


@dataclass(frozen=True)
class PomdpSolution:
    """The optimum of a model with hidden phases, as `solve_pomdp` returns it.

    Attributes:
        cost: The least expected discounted cost of any policy that does not see the phase.
        error_bound: The true optimum, and the true cost of the policy, both lie within this
            distance of `cost`.
        policy: It has the `predict` of a recurrent Stable-Baselines3 agent.
    """

    cost: float
    error_bound: float
    policy: PomdpPolicy = field(repr=False)


def solve_pomdp(model: QueueModel, *, tolerance: float = 1e-4) -> PomdpSolution:
    """Finds the best policy that must infer the phase from the arrivals, and its cost.

    Args:
        model: A system with hidden phases.
        tolerance: The relative error allowed, from 1e-6 to 0.1. Three phases usually need 1e-3.

    Returns:
        The optimum with its error bound, and a policy that earns it.

    Raises:
        InputError: The model has no hidden phases.
        TooLargeError: The model is past the sizes in docs/reference/limits.md.

    Example:
        >>> from baselines import solve
        >>> from twoq_env import Phases, QueueModel
        >>> swaps = Phases([(1.8, 0.2), (0.2, 1.8)], [(0.9, 0.1), (0.1, 0.9)], hidden=True)
        >>> model = QueueModel(rates=(1, 1), gamma=0.9, phases=swaps)
        >>> round(solve_pomdp(model).cost, 2), round(solve(model).cost, 2)
        (12.73, 12.67)
    """
    if not View(model).hides_phase:
        raise InputError("solve_pomdp is for hidden phases; otherwise use solve(model)")
    effort = replace(effort_for(tolerance), max_work=MAX_WORK)
    with one_blas_thread():
        return _Refinement(model, effort).run()


class _Refinement:
    """Solves on finer grids of beliefs and higher limits, each from the last one's values."""

    def __init__(self, model: QueueModel, effort: Effort) -> None:
        self._model = model
        self._effort = effort
        self._work = WorkLimit(model, effort)
        self._iteration_error = _ITERATION_SHARE * effort.tolerance * unavoidable_cost(model)
        self._intervals = _FIRST_INTERVALS
        self._limits = self._with_start(limits_for_optimum(model, effort))

    def run(self) -> PomdpSolution:
        model = self._model
        fewest_intervals = round(_FEWEST_INTERVALS / self._effort.tolerance**0.5)
        self._work.admit(max(self._intervals, fewest_intervals), self._limits)
        floor = solve_within(model, self._effort)
        self._limits = self._with_start(floor.policy.limits)
        last = None
        while True:
            self._work.admit(self._intervals, self._limits)
            grid = BeliefGrid(model.dynamics.n_phases, self._intervals)
            process = BeliefProcess(model, self._limits, grid, self._effort)
            lower_guess, upper_guess = _guesses(process, last)
            lower = informed_optimum(process, lower_guess, self._iteration_error, self._work.count)
            controller = Controller(process, lower.values, self._work.count)
            upper = controller.cost(upper_guess, self._iteration_error)

            lowest = lower.from_start - lower.iteration_error
            highest = upper.from_start + upper.iteration_error
            cost = (lowest + highest) / 2
            allowed = self._effort.tolerance * cost
            if highest - cost <= allowed:
                policy = PomdpPolicy(process, lower, upper, self._effort.tolerance)
                return PomdpSolution(cost, highest - cost, policy)

            overflow_costs = [
                controller.overflow_cost(queue, upper.values, _OVERFLOW_SHARE * allowed / 2)
                for queue in range(model.n_queues)
            ]
            self._refine(upper.from_start - lower.from_start, np.array(overflow_costs), allowed)
            last = (process, lower, upper)

    def _refine(self, distance: float, overflow_costs: Floats, allowed: float) -> None:
        """Raise the limits that are passed too often, or else add nodes."""
        too_low = overflow_costs > _OVERFLOW_SHARE * allowed
        if too_low.any():
            raised = np.where(
                too_low, np.ceil(_LIMIT_GROWTH * np.array(self._limits)), self._limits
            )
            self._limits = raised.astype(int).tolist()
            return
        overflows = float(overflow_costs.sum())
        room = 2 * (allowed - self._iteration_error) - overflows
        factor = _REFINEMENT_MARGIN * math.sqrt(max(distance - overflows, 0) / room)
        self._intervals = math.ceil(self._intervals * np.clip(factor, *_REFINEMENT_RANGE))

    def _with_start(self, limits: list[int]) -> list[int]:
        if self._model.start is None:
            return limits
        return with_room_for(self._model, self._effort, limits, mean_start(self._model))


def _guesses(
    process: BeliefProcess, last: tuple[BeliefProcess, Bound, Bound] | None
) -> tuple[Floats, Floats]:
    """Return first guesses at W and α: the last grid's, at the nearest lengths and beliefs."""
    beliefs = process.grid.beliefs
    if last is None:
        return beliefs @ process.costs, np.tile(process.costs, (len(beliefs), 1))
    coarse, lower, upper = last
    nearest = np.concatenate(
        [
            np.broadcast_to(old.index(list(np.indices(new.shape[1:])), 0), new.shape[1:]).ravel()
            for old, new in zip(coarse.layout.tables, process.layout.tables, strict=True)
        ]
    )
    corners, weights = coarse.grid.split(beliefs)

    def interpolated(values: Floats) -> Floats:
        by_node = values[:, nearest].reshape(len(coarse.grid.beliefs), -1)
        mean = sum(weights[:, [k]] * by_node[corners[:, k]] for k in range(corners.shape[1]))
        return np.reshape(mean, (-1, len(nearest)))

    return interpolated(lower.values), interpolated(upper.values)
