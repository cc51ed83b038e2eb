"""The baseline for hidden phases: infer the phase, and act on the floor's Q-values."""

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


class Belief(RecurrentPolicy):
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
        self.view = View(model)
        if not self.view.hides_phase:
            raise InputError("Belief is for hidden phases; otherwise use solve(model).policy")
        self._floor = (floor or solve(model)).policy
        self._moves = sparse.csr_array(model.dynamics.transitions)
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

    def reset(self, observations: Floats) -> Memory:
        """Return the memory: each phase's probability, and the lengths last known."""
        seen = self.view.read(observations)
        beliefs = np.zeros((len(observations), self.view.model.dynamics.n_phases))
        beliefs[:, 0] = 1
        return beliefs, seen.counts

    def update(self, memory: Memory, observations: Floats) -> Memory:
        """Apply Bayes' rule to the arrivals, which are whatever the last action did not leave."""
        beliefs, left = memory
        lengths = self.view.read(observations).counts
        return self._updated(beliefs, arrivals=lengths - left), lengths

    def act(self, memory: Memory, observations: Floats) -> tuple[Ints, Memory]:
        """Take the action that is best on average, and remember the lengths that it leaves."""
        beliefs, _ = memory
        seen = self.view.read(observations)
        actions = np.where(seen.busy, seen.position, self._best_on_average(seen, beliefs))
        after, _ = self.view.model.dynamics.serve(seen, actions)
        return actions, (beliefs, after.counts)

    def _best_on_average(self, seen: State, beliefs: Floats) -> Ints:
        """By environment, a free server's action with the least Σ belief(phase) · Q(phase)."""
        # One supposed state for each pair of an environment and a phase that it may be in.
        rows, phases = (beliefs > _RULED_OUT).nonzero()
        supposed = State(seen.counts[rows], seen.position[rows], np.zeros_like(rows), phases)
        q_values, _ = self._floor.look_up(supposed, wanted=True)
        weighted = q_values.T * beliefs[rows, phases]  # (actions, pairs)
        mean_q = [np.bincount(rows, of_action, len(beliefs)) for of_action in weighted]
        return np.asarray(np.argmin(mean_q, axis=0))

    def _updated(self, beliefs: Floats, arrivals: Floats) -> Floats:
        """Bayes' rule, on beliefs by (environment, phase) and arrivals by (environment, queue)."""
        rates = self.view.model.dynamics.rates
        prior = np.asarray(beliefs @ self._moves)
        # The Poisson law's logarithm, without the factorials, which are the same in every phase.
        log_rates = np.log(np.maximum(rates, _LEAST_RATE))
        log_likelihood = np.maximum(arrivals, 0) @ log_rates.T - rates.sum(axis=1)
        log_posterior = np.log(np.maximum(prior, _LEAST_CHANCE)) + log_likelihood
        weights = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))
