"""A preconditioner for chains in which one queue drifts far, as a starved one does.

An iteration carries information one period, and a drift lasts thousands. Averaged over the
other queues, though, the drift is a banded system, which is solved at once. This changes how
fast the iteration converges, never its result or its bound.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from baselines.mdp.grid import Grid
from twoq_env.model import Floats

_LONG_AXIS = 60  # periods of arrivals that fit below the limit
_SETTLING_STEPS = 12


def drifting_queues(grid: Grid) -> list[int]:
    periods = np.array(grid.layout.limits) / (np.array(grid.model.rates) + 1)
    return [int(queue) for queue in np.flatnonzero(periods > _LONG_AXIS)]


class Drift:
    def __init__(
        self, grid: Grid, queue: int, served: Floats, advance: Callable[[Floats], Floats]
    ) -> None:
        """`served` is the chance, for each row of seen states, that this queue is served."""
        self._lengths = grid.layout.lengths_of(queue)
        self._size = grid.layout.limits[queue] + 1
        self._has_axis = self._lengths > 0
        # How the other queues tend to stand, at each length of this one.
        self._shares = self._normalised(np.ones(grid.layout.size))
        for _ in range(_SETTLING_STEPS):
            self._shares = self._normalised(self._shares / 2 + advance(self._shares))
        service = self._by_length(self._normalised(grid.advance(self._shares)) * served)

        # Column j of the band holds the chances of reaching length j from the lengths around it.
        window, capacity = grid.spreads[queue].window, grid.model.capacity
        arrivals = np.pad(window.probabilities, (window.lowest, 0))[::-1] * -grid.model.gamma
        self._below = min(capacity or 0, self._size - 1)
        self._above = window.highest
        band = np.zeros((self._size, 2 * self._below + self._above + 1)).T
        band[self._below : self._below + self._above + 1] = np.outer(arrivals, 1 - service)
        if self._below:
            band[2 * self._below :, : -self._below] += np.outer(arrivals, service[self._below :])
        band[self._below + self._above] += 1
        self._factors, self._pivots, _ = lapack.dgbtrf(
            band, self._below, self._above, overwrite_ab=True
        )

    def __call__(self, vector: Floats, transposed: bool) -> Floats:
        gather, scatter = self._shares, self._has_axis.astype(np.float64)
        if transposed:
            gather, scatter = scatter, gather
        coarse = self._by_length(vector * gather)
        solved, _ = lapack.dgbtrs(
            self._factors, self._below, self._above, coarse, self._pivots, trans=int(transposed)
        )
        return np.asarray(vector + scatter * (solved - coarse)[self._lengths])

    def _by_length(self, measure: Floats) -> Floats:
        return np.bincount(self._lengths, measure, self._size).astype(np.float64, copy=False)

    def _normalised(self, measure: Floats) -> Floats:
        measure = measure * self._has_axis
        return measure / (self._by_length(measure) + 1e-300)[self._lengths]
