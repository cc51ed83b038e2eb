"""The baseline for hidden phases: infer the phase, and act on the floor's Q-values."""

import logging
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from baselines.accuracy import negligible_mass
from baselines.mdp.optimum import Solution, solve
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints
from twoq_env.view import View

_RULED_OUT = 1e-7  # a phase this unlikely cannot change a decision
# In place of 0, these keep Bayes' rule defined on arrivals that the model rules out.
_LEAST_RATE = 1e-100
_LEAST_CHANCE = 1e-300


class Belief:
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

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Floats, Floats] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Ints, tuple[Floats, Floats]]:
        """Chooses as a recurrent Stable-Baselines3 agent does.

        Args:
            observation: One observation, or a batch with one for each environment.
            state: The memory that the last call returned, or None at the start.
            episode_start: For each environment, whether a new episode has just begun.
            deterministic: Ignored, as the policy is never random.

        Returns:
            The actions, and the memory to pass back: each phase's probability, and the lengths
            that these actions leave.
        """
        dynamics = self.view.model.dynamics
        batch_shape = self.view.read(observation).counts.shape[:-1]
        seen = self.view.read(np.reshape(observation, (-1, self.view.width)))

        in_phase_0 = np.arange(dynamics.n_phases) == 0
        if state is None:
            beliefs = np.tile(in_phase_0, (len(seen.counts), 1)).astype(np.float64)
        else:
            last_beliefs, last_left = state
            beliefs = self._updated(last_beliefs, arrivals=seen.counts - last_left)
            if episode_start is not None:
                begins = np.broadcast_to(np.ravel(episode_start), len(beliefs))
                beliefs[begins.astype(np.bool_)] = in_phase_0

        actions = np.where(seen.busy, seen.position, self._best_on_average(seen, beliefs))
        left = dynamics.serve(seen, actions)[0].counts
        return actions.reshape(batch_shape), (beliefs, left)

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
