"""Policies that infer a hidden phase, and the baseline that then acts on the floor's Q-values."""

import logging
from typing import Any

import numpy as np
from scipy import sparse

from baselines.accuracy import negligible_mass
from baselines.mdp.optimum import Solution, solve
from baselines.policies.recurrent import Memory, RecurrentPolicy
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints
from twoq_env.view import View

_RULED_OUT = 1e-7  # a phase this unlikely cannot change a decision
# In place of 0, these keep Bayes' rule defined on arrivals that the model rules out.
_LEAST_RATE = 1e-100
_LEAST_CHANCE = 1e-300


class BeliefPolicy(RecurrentPolicy):
    """Keeps each phase's probability by Bayes' rule. A subclass defines `q_values`.

    Its memory is those probabilities, and the lengths that it last knew.
    """

    def __init__(self, model: QueueModel) -> None:
        self.view = View(model)
        self._moves = sparse.csr_array(model.dynamics.transitions)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.view.model.n_queues} queues, with a memory>"

    def q_values(self, seen: State, beliefs: Floats) -> Floats:
        """By (environment, action), what a free server's action costs under these beliefs."""
        raise NotImplementedError

    def reset(self, observations: Floats) -> Memory:
        """Begin from `initial`. A random start is evidence of the phase, and a fixed one is not."""
        model = self.view.model
        lengths = self.view.read(observations).counts
        beliefs = np.tile(model.dynamics.initial, (len(lengths), 1))
        is_uncertain = len(model.dynamics.first_phases) > 1
        if is_uncertain and model.start is None:
            beliefs = self._posterior(beliefs, arrivals=lengths)
        return beliefs, lengths

    def update(self, memory: Memory, observations: Floats) -> Memory:
        """Move the phase, and weigh the arrivals, which are what the last action did not leave."""
        beliefs, left = memory
        lengths = self.view.read(observations).counts
        return self._posterior(beliefs @ self._moves, arrivals=lengths - left), lengths

    def act(self, memory: Memory, observations: Floats) -> tuple[Ints, Memory]:
        """Take the action of the least Q-value, and remember the lengths that it leaves."""
        beliefs, _ = memory
        seen = self.view.read(observations)
        actions = seen.position.copy()  # which is all that a busy server's action mask allows
        is_free = seen.busy == 0
        if is_free.any():
            actions[is_free] = self.q_values(seen.rows(is_free), beliefs[is_free]).argmin(axis=1)
        after, _ = self.view.model.dynamics.serve(seen, actions)
        return actions, (beliefs, after.counts)

    def _posterior(self, prior: Floats, arrivals: Floats) -> Floats:
        """Bayes' rule, on a prior by (environment, phase) and arrivals by (environment, queue)."""
        rates = self.view.model.dynamics.rates
        # The Poisson law's logarithm, without the factorials, which are the same in every phase.
        log_rates = np.log(np.maximum(rates, _LEAST_RATE))
        log_likelihood = np.maximum(arrivals, 0) @ log_rates.T - rates.sum(axis=1)
        log_posterior = np.log(np.maximum(prior, _LEAST_CHANCE)) + log_likelihood
        weights = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


class Belief(BeliefPolicy):
    """A policy for hidden phases, which infers the phase from the arrivals.

    It keeps each phase's probability by Bayes' rule, and takes the action whose optimal Q-value is
    least on average over them. This is known as QMDP. It has a memory, so `simulate` scores it.

    Args:
        model: A system with hidden phases.
        floor: `solve(model)`, if it is at hand. Another model's is used too, after a warning.

    Raises:
        InputError: The model has no hidden phases, or the floor has another number of queues.
        TooLargeError: No floor is given, and the model is too large to solve.
    """

    def __init__(self, model: QueueModel, floor: Solution | None = None) -> None:
        super().__init__(model)
        if not self.view.hides_phase:
            raise InputError("Belief is for hidden phases; otherwise use solve(model).policy")
        if not isinstance(floor, Solution | None):
            raise InputError(f"`floor` must be solve(model), not a {type(floor).__name__}")
        self._floor = (floor or solve(model)).policy
        if self._floor.n_queues != model.n_queues:
            raise InputError(
                f"`floor` is for {self._floor.n_queues} queues, and the model has {model.n_queues}"
            )
        if self._floor.view != self.view.fully_observed:
            logging.getLogger("baselines").warning(
                "Belief was given the floor of another model, and acts on that model's Q-values. "
                "If that is not meant, leave out the floor."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_floor" not in state:  # earlier releases kept only the floor's values
            values = state.pop("_values")
            model = values.layout.model
            tolerance = values.tail / negligible_mass(model, tolerance=1.0)
            state["_floor"] = solve(model, tolerance=float(f"{tolerance:.6g}")).policy
        self.__dict__.update(state)

    def q_values(self, seen: State, beliefs: Floats) -> Floats:
        """By (environment, action), Σ belief(phase) · Q(phase)."""
        # One supposed state for each pair of an environment and a phase that it may be in.
        rows, phases = (beliefs > _RULED_OUT).nonzero()
        supposed = State(seen.counts[rows], seen.position[rows], np.zeros_like(rows), phases)
        q_values, _ = self._floor.look_up(supposed, wanted=True)
        weighted = q_values.T * beliefs[rows, phases]  # (actions, pairs)
        mean_q = [np.bincount(rows, of_action, len(beliefs)) for of_action in weighted]
        return np.column_stack(mean_q)
