"""Follows the informed server along simulated episodes, to measure what a policy loses.

The informed server's problem is a true MDP, in which any policy that sees only the queues can act.
So the sum of that policy's regrets there has exactly its cost minus the lower bound as its mean,
however coarse the grid. Only the measurement hears the informer, and never the policy.
"""

import numpy as np

from baselines.pomdp.arrivals import BeliefUpdate
from baselines.pomdp.optimum import PomdpPolicy
from twoq_env.dynamics import State
from twoq_env.types import Flags, Floats, Ints


class InformedServer:
    """The informed server's node in each of a batch of episodes, from their start on."""

    def __init__(self, policy: PomdpPolicy, rng: np.random.Generator) -> None:
        self._process = policy.process
        self._values = policy.lower.values
        self._rng = rng
        self._left: Floats | None = None  # what the last action left in the queues
        self._nodes = np.zeros(0, dtype=np.int64)

    def next_q_values(self, state: State, actions: Ints, widen: bool) -> tuple[Floats, Flags]:
        """Take in one period. Return the free servers' Q-values, and who is on the grid."""
        process = self._process
        model = process.model
        if self._left is not None:
            self._update_nodes(process.updates, state.counts - self._left, state.phase)
        else:
            corners, weights = process.grid.split(model.dynamics.initial)
            each_episode = (len(actions), 1)
            self._draw_nodes(
                np.tile(corners, each_episode), np.tile(weights, each_episode), state.phase
            )
            if model.start is None:
                self._update_nodes(process.start_updates, state.counts, state.phase)
        self._left = model.dynamics.serve(state, actions)[0].counts

        is_free = state.busy == 0
        free = state.rows(is_free)
        q_values = np.empty(free.counts.shape)
        for action in range(model.n_queues):
            successors, costs = process.layout.after_action(
                list(free.counts.T), free.position, 0, action
            )
            q_values[:, action] = costs + self._values[self._nodes[is_free], successors]
        is_on_grid = (state.counts <= process.layout.limits).all(axis=1)
        return q_values, np.asarray(is_on_grid)

    def _update_nodes(self, updates: list[BeliefUpdate], arrivals: Floats, phases: Ints) -> None:
        for of_queue, counts in zip(updates, arrivals.T.astype(np.intp), strict=True):
            window = of_queue.window
            columns = counts.clip(window.lowest, window.highest) - window.lowest
            places = self._nodes * of_queue.chances.shape[1] + columns
            n_corners = of_queue.corners.shape[-1]
            corners = of_queue.corners.reshape(-1, n_corners).take(places, axis=0)
            weights = of_queue.weights.reshape(-1, n_corners).take(places, axis=0)
            self._draw_nodes(corners, weights, phases)

    def _draw_nodes(self, corners: Ints, weights: Floats, phases: Ints) -> None:
        """Draw the informer's corner, from arrays by (episode, corner) and the true phases."""
        chances = (weights * self._process.grid.beliefs[corners, phases[:, None]]).cumsum(axis=1)
        draws = self._rng.random((len(corners), 1)) * chances[:, -1:]
        picked = (chances[:, :-1] <= draws).sum(axis=1)
        self._nodes = corners[np.arange(len(corners)), picked]
