"""The lower and the upper bound on one grid. The package's docstring says why they hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab

from baselines.pomdp.arrivals import BeliefUpdate
from baselines.pomdp.process import BeliefProcess, Expectation, Transition
from twoq_env.types import Floats, Ints

_KRYLOV_STEPS = 200  # between two checks of the true residual
_PLAIN_STEPS = 50  # taken in place of those, if they did not help
_EVALUATION_GAIN = 30  # a round of policy iteration shrinks the residual by this factor

CountWork = Callable[[float], None]


@dataclass(frozen=True)
class Bound:
    """One side's solution.

    Attributes:
        values: W or α, by (information state, post-decision state).
        from_start: The cost from the model's start, by those values.
        iteration_error: The most by which the iteration's residual can have put that cost off.
    """

    values: Floats
    from_start: float
    iteration_error: float


def informed_optimum(
    process: BeliefProcess, guess: Floats, iteration_error: float, count_work: CountWork
) -> Bound:
    """Solve the informed server's problem by policy iteration, from a guess at its W."""
    expect = Expectation(process, BeliefUpdate.informed_matrix, count_work)
    costs = process.grid.beliefs @ process.costs
    one_minus_gamma = 1 - process.model.gamma
    values = guess
    while True:
        # Policy improvement
        policy = _Policy(process, values, expect)
        residual = float(np.abs(costs + policy.step(values) - values).max())
        if residual <= iteration_error * one_minus_gamma:
            break
        # Policy evaluation
        allowed = max(iteration_error * one_minus_gamma / 2, residual / _EVALUATION_GAIN)
        values, _ = _solve(policy.advance, costs + policy.step(0 * values), values, allowed)
    corners, weights = process.grid.split(process.model.dynamics.initial)
    from_start = weights @ policy.from_start(values)[corners]
    return Bound(values, float(from_start), residual / one_minus_gamma)


class Controller:
    """Takes the actions that are greedy for the informed server's W, and knows no phase."""

    def __init__(self, process: BeliefProcess, informed: Floats, count_work: CountWork) -> None:
        self._process = process
        expect = Expectation(process, BeliefUpdate.controller_matrix, count_work)
        self._policy = _Policy(process, informed, expect)

    def cost(self, guess: Floats, iteration_error: float) -> Bound:
        """Return its α and its cost, with every overflow charged the ceiling."""
        process = self._process
        everyone = range(process.model.n_queues)
        costs = np.tile(process.costs, (len(process.grid.beliefs), 1))
        costs += self._policy.step(0 * guess, everyone)
        values, iteration_error = self._solved(costs, guess, iteration_error)
        return Bound(values, self._mean(self._policy.from_start(values, everyone)), iteration_error)

    def overflow_cost(self, queue: int, like: Floats, iteration_error: float) -> float:
        """Return the part of its cost that is charged for one queue's overflows."""
        policy = self._policy
        zeros = np.zeros_like(like)
        values, _ = self._solved(
            policy.step(zeros, [queue]) - policy.step(zeros), zeros, iteration_error
        )
        return self._mean(policy.from_start(values, [queue]) - policy.from_start(zeros))

    def _solved(self, costs: Floats, guess: Floats, iteration_error: float) -> tuple[Floats, float]:
        one_minus_gamma = 1 - self._process.model.gamma
        values, residual = _solve(
            self._policy.advance, costs, guess, iteration_error * one_minus_gamma
        )
        return values, residual / one_minus_gamma

    def _mean(self, by_node_and_phase: Floats) -> float:
        initial = self._process.model.dynamics.initial
        corners, weights = self._process.grid.split(initial)
        return float(weights @ by_node_and_phase.reshape(-1, len(initial))[corners] @ initial)


class _Policy:
    """The choice that is greedy for W at each node, at the end of each transition."""

    def __init__(self, process: BeliefProcess, informed: Floats, expect: Expectation) -> None:
        self._process = process
        self._expect = expect
        self._choices = [_greedy(transition, informed) for transition in process.transitions]
        self._first_choices = _greedy(process.start, informed)

    def advance(self, values: Floats) -> Floats:
        """Return P · values: the discounted mean of the next post-decision state's value."""
        transitions = zip(self._process.transitions, self._choices, strict=True)
        return np.hstack(
            [
                self._expect(transition, _chosen(values, successors))
                for transition, (successors, _) in transitions
            ]
        )

    def step(self, values: Floats, penalised: Sequence[int] = ()) -> Floats:
        """As `advance`, with the actions' own costs and any penalties for overflows."""
        transitions = zip(self._process.transitions, self._choices, strict=True)
        return np.hstack(
            [
                self._expect(transition, _chosen(values, *choices), penalised)
                for transition, choices in transitions
            ]
        )

    def from_start(self, values: Floats, penalised: Sequence[int] = ()) -> Floats:
        """Return the cost from the model's start, by the information state before it."""
        chosen = _chosen(values, *self._first_choices)
        return self._expect(self._process.start, chosen, penalised)[:, 0]


def _greedy(transition: Transition, informed: Floats) -> tuple[Ints, Floats]:
    """By (node, lengths at the transition's end), where the best action leads and what it costs."""
    actions = np.argmin(informed[:, transition.successors] + transition.action_costs, axis=1)
    lengths = np.arange(actions.shape[1])
    return transition.successors[actions, lengths], transition.action_costs[actions, lengths]


def _chosen(values: Floats, successors: Ints, action_costs: Floats | None = None) -> Floats:
    """By (information state, lengths), the value of the choice that is made at its node."""
    by_node = values.reshape(len(successors), -1, values.shape[1])
    chosen = np.take_along_axis(by_node, successors[:, None], axis=2)
    if action_costs is not None:
        chosen += action_costs[:, None]
    return chosen.reshape(len(values), -1)


def _solve(
    advance: Callable[[Floats], Floats], costs: Floats, guess: Floats, allowed: float
) -> tuple[Floats, float]:
    """Solve values = costs + advance(values). Return them, and the largest residual."""

    def left_side(flat: Floats) -> Floats:
        return flat - advance(flat.reshape(costs.shape)).ravel()

    operator = LinearOperator((costs.size, costs.size), left_side, dtype=np.float64)
    values = guess
    residuals = costs + advance(values) - values
    while np.abs(residuals).max() > allowed:
        largest = np.abs(residuals).max()
        rtol = allowed / largest / 2
        # The method gives up on very small numbers, so it gets a right side of size 1.
        step, _ = bicgstab(operator, residuals.ravel() / largest, rtol=rtol, maxiter=_KRYLOV_STEPS)
        better = values + largest * step.reshape(costs.shape)
        better_residuals = costs + advance(better) - better
        if np.abs(better_residuals).max() < largest:
            values = better
            residuals = better_residuals
            continue
        for _ in range(_PLAIN_STEPS):
            values = values + residuals
            residuals = costs + advance(values) - values
    return values, float(np.abs(residuals).max())
