"""The optimum, and a policy that is optimal wherever it is asked."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.accuracy import Effort, Evaluation, TooLargeError, effort_for, horizon, over_members
from baselines.mdp.layout import Layout
from baselines.mdp.limits import limits_for_optimum
from baselines.mdp.policy_iteration import optimal_values, policy_iteration, tie_breaks
from baselines.mdp.truncated import TruncatedMDP, arrivals_work
from baselines.mdp.values import Values, clearing_times
from baselines.policies.rule import Rule
from baselines.threads import one_blas_thread
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel, checked_model
from twoq_env.scales import usual_rates
from twoq_env.types import Flags, Floats
from twoq_env.view import View

# For solving again, from states beyond the tables' reach:
_EFFORT_DIVISOR = 5  # it happens inside `predict`, so it may take only a few seconds
_USUAL_STEPS = 500  # products with P that such a solve takes
_HORIZON_SHARE = 0.5  # of the horizon; a queue's growth after that is discounted too much to matter
_MARGIN = 1.5  # times the first grid's gap between reach and limit
_ROUNDING = 1e-12  # keeps a length of exactly twice the reach at one doubling


class OptimalPolicy(Rule):
    """Serves the queue with the lowest Q-value. With hidden phases, it must be shown the phase.

    Asked about a state beyond its tables, it solves again on a wider grid and keeps the result.
    """

    def __init__(self, values: Values, effort: Effort) -> None:
        self._adopt(values.layout.model, effort)
        self.values = values
        # By (phase, action), since the members of a family each break ties at their own scale.
        n_phases = self._model.dynamics.n_phases
        self._ties = np.tile(tie_breaks(self._model, effort), (n_phases, 1))
        self._wider: list[Values] = []  # the results of solving again, oldest first
        self._refused: list[Floats] = []  # doublings of the reach, by queue, that were too large

    def _adopt(self, model: QueueModel, effort: Effort) -> None:
        super().__init__(View(model).fully_observed.model)
        self._model = model
        self._effort = Effort(
            effort.tolerance,
            effort.max_entries / _EFFORT_DIVISOR,
            effort.max_work / _EFFORT_DIVISOR,
        )
        self._warned = False

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the problem and not its tables, so that the solver is free to change."""
        return {"model": self._model, "tolerance": self._effort.tolerance}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Solve again. Of the tables that earlier releases pickled, only the model is read."""
        if "_layout" in state:
            solution = solve(state["_layout"].model)
        elif "values" in state:
            solution = solve(state["values"].layout.model, tolerance=state["_effort"].tolerance)
        else:
            solution = solve(**state)
        self.__dict__.update(vars(solution.policy))

    def __deepcopy__(self, memo: object) -> "OptimalPolicy":
        return self  # its answers never change, and a copy would solve again

    @property
    def limits(self) -> list[int]:
        """By queue, the longest length on the grid that was solved first."""
        return list(self.values.layout.limits)

    def q_values(self, states: ArrayLike) -> Floats:
        """The optimal Q-values of these observations, as `Solution.q_values` describes."""
        state, shape = self._read(states)
        q_values, solved = self.look_up(state, wanted=True)
        if not solved.all() and not self._warned:
            self._warned = True
            first_unsolved = solved.argmin()
            logging.getLogger("baselines").warning(
                "Some states, such as lengths %s, are too far out to solve from. Their Q-values "
                "are extrapolated, and have no error bound.",
                state.counts[first_unsolved].astype(int).tolist(),
            )
        return q_values.reshape(shape)

    def priorities(self, lengths: Floats) -> Floats:
        """Minus the Q-values of these observations."""
        state, shape = self._read(lengths)
        # What a busy server is told does not matter, so it gets the cheap answer of empty queues.
        is_free = state.busy == 0
        counts = state.counts * is_free[:, None]
        state = state._replace(counts=counts, busy=0 * state.busy)
        q_values, _ = self.look_up(state)
        ties: Floats = self._ties[state.phase]
        return -(q_values + ties).reshape(shape)

    def look_up(
        self, state: State, wanted: Flags | bool = False, widen: bool = True
    ) -> tuple[Floats, Flags]:
        """The Q-values of a batch of states.

        Args:
            state: The batch, with an array for every field.
            wanted: (states, actions), the Q-values that matter besides each state's lowest.
                True stands for all of them, and False for none.
            widen: Whether it may solve again, on a wider grid.

        Returns:
            The Q-values, (states, actions), and a flag for each state. It says that those which
            matter come from a solved table, and that no other can be the lowest.
        """
        q_values, lower_bounds, solved = self.values.q_values(state)
        if solved.all():
            return q_values, solved[:, 0]  # all True, one for each state
        lowest = q_values.min(axis=1, keepdims=True)
        matters = (np.minimum(lower_bounds, q_values) <= lowest) | wanted
        unsolved = (matters & ~solved).any(axis=1)  # (states,)

        # Try the wider grids that are solved already, and then solve new ones.
        n_tried = 0
        while unsolved.any():
            if n_tried == len(self._wider):
                has_new_grid = widen and self._widen(state.counts[unsolved])
                if not has_new_grid:
                    break
            wider = self._wider[n_tried]
            within_reach = (state.counts <= wider.reach).all(axis=1)
            rows = np.flatnonzero(unsolved & within_reach)
            q_values[rows] = wider.q_values(state.rows(rows)).estimates
            unsolved[rows] = False
            n_tried += 1

        # Failing that, the first grid decides up to its limits: the error bound is for its actions.
        limits = np.array(self.values.layout.limits, dtype=np.float64)
        rows = np.flatnonzero(unsolved & (state.counts <= limits).all(axis=1))
        if len(rows):
            q_values[rows] = replace(self.values, reach=limits).q_values(state.rows(rows)).estimates
        return q_values, ~unsolved

    def _widen(self, lengths: Floats) -> bool:
        """Solves for all these states at once, or else for the furthest that is not too large.

        The reach doubles along each queue as often as needed, so that few solves serve many states.

        Args:
            lengths: (states, queues).

        Returns:
            Whether it added to `_wider`.
        """
        reach = self.values.reach
        times_reach = np.maximum(lengths / reach, 1)
        doublings = np.ceil(np.log2(times_reach) - _ROUNDING)  # (states, queues)
        # Drop each state that needs at least a refused grid's length in every queue.
        for refused in self._refused:
            doublings = doublings[(doublings < refused).any(axis=1)]
        if len(doublings) == 0:
            return False
        furthest_first = sorted(np.unique(doublings, axis=0), key=np.sum, reverse=True)
        covers_all = doublings.max(axis=0)
        for candidate in (covers_all, *furthest_first):
            if any((candidate >= refused).all() for refused in self._refused):
                continue
            try:
                self._wider.append(self._solved_up_to(reach * 2**candidate))
            except TooLargeError:
                self._refused.append(candidate)
            else:
                return True
        return False

    @one_blas_thread()
    def _solved_up_to(self, reach: Floats) -> Values:
        """Values with this reach. The grid is sized beforehand, so a refusal costs nothing."""
        near = self.values
        model = near.layout.model
        effort = self._effort
        # While a backlog drains, any other queue may be left to grow: for as long as that takes
        # or as the discount lets it matter, and until it holds as many as the others did.
        drain_periods = float((reach - near.reach) @ clearing_times(model))
        periods = min(drain_periods, _HORIZON_SHARE * horizon(model, effort.tolerance))
        in_other_queues = reach.sum() - reach
        growth = np.minimum(periods * usual_rates(model), in_other_queues)
        margin = _MARGIN * (near.layout.limits - near.reach)
        longest = np.ceil(reach + growth + margin)
        effort.check_entries(longest.max())
        limits = longest.astype(int).tolist()
        effort.check_work(_USUAL_STEPS * arrivals_work(Layout(model, limits)))
        mdp = TruncatedMDP(model, limits, effort)
        effort.check_work(_USUAL_STEPS * mdp.step_work)
        _, values = policy_iteration(mdp, near)
        return replace(values, reach=reach)

    def _read(self, observations: ArrayLike) -> tuple[State, tuple[int, ...]]:
        """Checks the observations, and returns them as a flat batch with their Q-values' shape."""
        try:
            seen = np.asarray(observations, dtype=np.float64)
        except ValueError as error:
            raise InputError(f"a state holds {self.view.describe()}: {error}") from None
        models_view = View(self._model)
        if models_view.hides_phase and seen.shape[-1:] == (models_view.width,):
            raise InputError(
                "the floor's policy must see the phase, which this model hides; use Belief(model), "
                "or the same model with hidden=False"
            )
        view = self.view
        whole = seen[..., : view.phase_columns.start] if seen.ndim and view.shows_rates else seen
        if not np.all(np.isfinite(whole) & (whole >= 0) & (whole == np.floor(whole))):
            raise InputError("a state holds queue lengths: whole numbers, none negative")
        shape = view.read(seen).counts.shape
        seen = seen.reshape(-1, view.width)
        state = view.read(seen)
        if view.width > self.n_queues and not self._could_be_shown(state, seen):
            raise InputError(f"a state holds {view.describe()}, as the environment shows them")
        return state, shape

    def _could_be_shown(self, state: State, seen: Floats) -> bool:
        """Whether the one-hot columns are one-hot, and the server is not busy for too long."""
        dynamics = self.view.model.dynamics
        after_lengths = slice(self.n_queues, None)
        shown = self.view.observe(state)
        reads_back = np.array_equal(
            shown[:, after_lengths], seen[:, after_lengths].astype(np.float32)
        )
        longest_job = (dynamics.setups + dynamics.services)[state.position]
        return reads_back and bool((state.busy < longest_job).all())


class OptimalOnFamily(OptimalPolicy):
    """Follows the optimal policy of whichever member is shown. It has no tables of its own.

    Attributes:
        members: Each member's solution.
    """

    def __init__(self, family: QueueModel, members: "list[Solution]", effort: Effort) -> None:
        self._adopt(family, effort)
        self.members = members
        self._ties = np.vstack([member.policy._ties for member in members])

    @property
    def limits(self) -> list[int]:
        """By queue, the longest length on any member's grid."""
        return [
            max(each) for each in zip(*(one.policy.limits for one in self.members), strict=True)
        ]

    def look_up(
        self, state: State, wanted: Flags | bool = False, widen: bool = True
    ) -> tuple[Floats, Flags]:
        """As `OptimalPolicy.look_up`, member by member."""
        q_values = np.empty(state.counts.shape)
        solved = np.empty(len(q_values), dtype=np.bool_)
        wanted = np.broadcast_to(wanted, q_values.shape)
        order = np.argsort(state.phase, kind="stable")
        phases, firsts = np.unique(state.phase[order], return_index=True)
        for phase, rows in zip(phases, np.split(order, firsts[1:]), strict=False):
            own = state.rows(rows)._replace(phase=np.zeros_like(rows))
            policy = self.members[phase].policy
            q_values[rows], solved[rows] = policy.look_up(own, wanted[rows], widen)
        return q_values, solved


@dataclass(frozen=True)
class Solution:
    """The optimum of a model, as `solve` returns it.

    With hidden phases it is the floor: the optimum of the same model with the phase shown.

    Attributes:
        cost: The least expected discounted cost from the model's start.
        error_bound: The true optimum, and the true cost of the policy found, both lie within this
            distance of `cost`.
        policy: The optimal policy. It has Stable-Baselines3's `predict`. At lengths far beyond
            the usual ones it solves again, and the bound does not cover those answers.
    """

    cost: float
    error_bound: float
    policy: OptimalPolicy = field(repr=False)

    def q_values(self, states: ArrayLike) -> Floats:
        """The cost of each action at each state, and of acting optimally afterwards.

        A state far from the usual ones takes another solve. Where that would be too large, its
        values are extrapolated, and a warning is logged.

        Args:
            states: One observation, or an array of them. A hidden phase must be shown, one-hot.

        Returns:
            An array of shape (..., queues).

        Raises:
            InputError: The environment could not show one of these observations.
        """
        return self.policy.q_values(states)


def solve(model: QueueModel, *, tolerance: float = 1e-6) -> Solution:
    """Finds the optimal policy, and its cost from the model's start.

    Args:
        model: The system.
        tolerance: The relative error allowed, from 1e-6 to 0.1. A looser one is quicker, and
            reaches larger models.

    Returns:
        The optimum with its error bound, and the optimal policy.

    Raises:
        TooLargeError: The model is past the sizes in docs/reference/limits.md.

    Example:
        >>> from twoq_env import QueueModel
        >>> best = solve(QueueModel(rates=(1, 9), gamma=0.99))
        >>> round(best.cost, 2)
        793.17
        >>> best.policy.predict([[3, 9], [6, 9]])[0].tolist()
        [1, 0]
    """
    return solve_within(checked_model(model), effort_for(tolerance))


@one_blas_thread()
def solve_within(model: QueueModel, effort: Effort) -> Solution:
    """`solve`, with other limits on memory and time."""
    if model.members:
        members = [solve_within(member, effort) for member in model.members]
        mean = over_members(model, [Evaluation(each.cost, each.error_bound) for each in members])
        return Solution(mean.cost, mean.error_bound, OptimalOnFamily(model, members, effort))
    bounded, values = optimal_values(model, limits_for_optimum(model, effort), effort)
    return Solution(bounded.cost, bounded.error_bound, OptimalPolicy(values, effort))
