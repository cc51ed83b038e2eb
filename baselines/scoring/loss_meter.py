"""Adds up what a policy's actions lose against the optimum, for the narrow estimate."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from baselines.mdp.optimum import OptimalPolicy, Solution
from baselines.pomdp.informed import InformedServer
from baselines.pomdp.optimum import PomdpSolution
from baselines.scoring.intervals import Interval, are_enough, mean_interval
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.types import Flags, Floats, Ints
from twoq_env.view import View

Optimum = Solution | PomdpSolution

_UNSOLVED_SHARE = 1e-5  # of the discounted time may be spent where Q-values are extrapolated
_FADED = _UNSOLVED_SHARE / 10  # a discount below which no further solve is worth while
_FEWEST_LOSING = 30  # episodes, for skewed losses to be trusted
_INFORMER_STREAM = 1  # joins the seed, so that the informer shares no draws with the episodes


class _FullyObserved:
    """Gives the Q-values of the optimum that sees the whole state, as `InformedServer` does."""

    def __init__(self, policy: OptimalPolicy) -> None:
        self._policy = policy

    def next_q_values(self, state: State, actions: Ints, widen: bool) -> tuple[Floats, Flags]:
        is_free = state.busy == 0
        is_taken = actions[is_free, None] == np.arange(state.counts.shape[1])
        return self._policy.look_up(state.rows(is_free), is_taken, widen)


class LossMeter:
    """Measures the losses of one simulation. Call `begin_batch`, and then `record` each period."""

    def __init__(self, view: View, optimum: Optimum, episodes: int, seed: int) -> None:
        rng = np.random.default_rng([seed, _INFORMER_STREAM])
        self._optimum = optimum
        self._new_server: Callable[[], _FullyObserved | InformedServer]
        # Losses are counted from `_base`, which is known to within `_error`.
        if isinstance(optimum, Solution) and optimum.policy.view == view.fully_observed:
            self._new_server = partial(_FullyObserved, optimum.policy)
            self._base = optimum.cost
            self._error = optimum.error_bound
            self._fewest_losing = _FEWEST_LOSING
        elif isinstance(optimum, PomdpSolution) and optimum.policy.view.model == view.model:
            self._new_server = partial(InformedServer, optimum.policy, rng)
            self._base = optimum.policy.lower.from_start
            self._error = optimum.policy.lower.iteration_error
            # Here good policies have no exact score, and the noise of raw costs would misrank them.
            self._fewest_losing = 0
        else:
            raise InputError(
                "`optimum` must be solve(model) or solve_pomdp(model), for the model that is "
                "simulated"
            )
        # The discounted periods that may still be spent in states with extrapolated Q-values.
        self._unsolved_allowance = _UNSOLVED_SHARE * episodes / (1 - view.model.gamma)
        self._losses = np.zeros(episodes)
        # By episode, the most that any one action could have lost in the states that it met.
        self._worst_mistakes = np.zeros(episodes)

    def begin_batch(self, first: int) -> None:
        """Go on to a new batch, whose episodes are numbered from `first`."""
        self._first = first
        self._server = self._new_server()

    def record(self, state: State, actions: Ints, discount: float) -> None:
        """Add one period of the batch."""
        if self._unsolved_allowance <= 0:
            return
        state = State(state.counts, *np.broadcast_arrays(state.position, state.busy, state.phase))
        q_values, solved = self._server.next_q_values(state, actions, widen=discount > _FADED)
        self._unsolved_allowance -= discount * np.count_nonzero(~solved)

        free = np.flatnonzero(state.busy == 0)  # a busy server loses nothing
        taken = q_values[np.arange(len(free)), actions[free]]
        # Over so few columns, `reduce` is quicker than min(axis=1).
        lowest = reduce(np.minimum, q_values.T)
        worst_mistakes = discount * (reduce(np.maximum, q_values.T) - lowest)
        episodes = self._first + free
        self._losses[episodes] += discount * (taken - lowest)
        self._worst_mistakes[episodes] = np.maximum(self._worst_mistakes[episodes], worst_mistakes)

    @property
    def worst_mistake(self) -> float:
        """The most that one action can lose in a usual episode."""
        return float(self._worst_mistakes.mean())

    def estimate(self, surprise: float, is_optimal: bool) -> tuple[Floats, Interval] | None:
        """The narrow estimate's samples and interval, or None if it cannot be trusted.

        Args:
            surprise: How much more than the usual an episode that was not drawn could lose.
            is_optimal: Whether the policy is the optimum's own.
        """
        losses = self._losses
        samples = self._base + losses
        if self._unsolved_allowance <= 0:
            return None
        if is_optimal:  # its cost is known, and within the optimum's error bound
            known = self._optimum
            ends = (known.cost - known.error_bound, known.cost + known.error_bound, samples.mean())
            return samples, (float(min(ends)), float(max(ends)))
        # Pseudo-samples make up for a skew, but not for having seen hardly any loss.
        n_losing = np.count_nonzero(losses > self._error)  # a smaller loss may be rounding
        if not are_enough(losses) and n_losing < self._fewest_losing:
            return None
        unseen = max(losses.max(), losses.mean() + surprise)
        low, high = mean_interval(losses, unseen)
        return samples, (self._base + low - self._error, self._base + high + self._error)
