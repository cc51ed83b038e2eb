"""What one queue's arrivals do to its length and to the node.

Values have a first axis of *information states*. For the informed server those are the nodes. For
the controller they are the pairs (node, true phase), with the phase varying fastest.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from baselines.accuracy import Window, poisson_windows
from baselines.pomdp.grid import BeliefGrid
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints

# This keeps Bayes' rule defined where a node rules out the arrivals that a controller meets.
_LEAST_CHANCE = 1e-200


@dataclass(frozen=True)
class BeliefUpdate:
    """One queue's arrivals in one period, and what each count makes of each node.

    Attributes:
        moves: (phases, phases), how the phase moves just before.
        window: The law of the counts, by phase.
        chances: (nodes, counts), for one whose belief is the node.
        corners: (nodes, counts, phases), the nodes among which the next belief is split.
        weights: Likewise, their weights.
    """

    moves: Floats
    window: Window
    chances: Floats
    corners: Ints
    weights: Floats

    @classmethod
    def of(cls, grid: BeliefGrid, moves: Floats, window: Window) -> "BeliefUpdate":
        """Apply Bayes' rule to every node and count."""
        priors = grid.beliefs @ moves
        joint = (priors + _LEAST_CHANCE)[:, None] * (window.probabilities.T + _LEAST_CHANCE**0.5)
        corners, weights = grid.split(joint / joint.sum(axis=-1, keepdims=True))
        return cls(moves, window, priors @ window.probabilities, corners, weights)

    def informed_matrix(self, size: int) -> sparse.csr_array:
        """The chances from (node, length) to (node, length), for lengths below `size`."""
        nodes, counts = np.indices(self.chances.shape)[..., None]
        chances = self.chances[..., None] * self.weights
        return self._with_lengths(nodes, self.corners, counts, chances, size)

    def controller_matrix(self, size: int) -> sparse.csr_array:
        """The chances from (node, true phase, length) to the same."""
        n_phases = len(self.moves)
        before, after = self.moves.nonzero()
        # The arrays are by (node, count, corner, move of the phase).
        nodes, counts = np.indices(self.chances.shape)[..., None, None]
        by_count = self.moves[before, after] * self.window.probabilities.T[:, None, after]
        rows = nodes * n_phases + before
        columns = self.corners[..., None] * n_phases + after
        return self._with_lengths(rows, columns, counts, self.weights[..., None] * by_count, size)

    def leaving_chances(self, room: Floats) -> Floats:
        """By (phase before, entry of `room`), the chance of a dropped count or one above it."""
        counts = np.arange(self.window.lowest, self.window.highest + 1)
        staying = self.moves @ self.window.probabilities @ (counts[:, None] <= room)
        return np.asarray(np.maximum(1 - staying, 0))

    def _with_lengths(
        self, rows: Ints, columns: Ints, counts: Ints, chances: Floats, size: int
    ) -> sparse.csr_array:
        """Combine moves between information states with what their counts do to the length."""
        n_states = int(rows.max()) + 1
        possible = chances > 0

        def listed(numbers: Ints) -> NDArray[np.int32]:
            return np.broadcast_to(numbers, chances.shape)[possible][:, None].astype(np.int32)

        # These are by (move, length before).
        lengths = np.arange(size, dtype=np.int32)
        next_lengths = np.minimum(lengths + self.window.lowest + listed(counts), size - 1)
        before = listed(rows) * size + lengths
        after = listed(columns) * size + next_lengths
        places = (before.ravel(), after.ravel())
        entries = chances[possible].repeat(size)
        return sparse.csr_array((entries, places), shape=(n_states * size, n_states * size))


def updates_by_queue(
    model: QueueModel, grid: BeliefGrid, tail: float, moves: Floats
) -> list[BeliefUpdate]:
    """A period's updates, in the order that they are made. The phase moves before the first."""
    stays = np.eye(model.dynamics.n_phases)
    return [
        BeliefUpdate.of(grid, stays if queue else moves, poisson_windows(rates, tail))
        for queue, rates in enumerate(model.dynamics.rates.T)
    ]
