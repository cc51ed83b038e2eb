"""Quick solutions of what changes slowly in a chain: a starved queue's length, and the phase.

An iteration carries information one step, and these take thousands. Averaged over all else,
though, each is a small or banded system, which is solved at once. This changes how fast the
iteration converges, never its result or its bound.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from baselines.accuracy import poisson_window
from twoq_env.model import Floats
from twoq_env.scales import usual_rates

if TYPE_CHECKING:
    from baselines.mdp.chain import Chain

_LONG_AXIS = 60  # steps of arrivals that fit below the limit
_SETTLING_STEPS = 12


def preconditioners(chain: "Chain") -> list["Averaged"]:
    model = chain.grid.model
    found: list[Averaged] = [Drift(chain, q) for q in range(model.n_queues) if _drifts(chain, q)]
    return [*found, PhaseMoves(chain)] if model.dynamics.n_phases > 1 else found


def _drifts(chain: "Chain", queue: int) -> bool:
    """Whether the queue can grow for long. If only a backlog makes it long, its course depends
    on the other queues too much for an average to help."""
    layout, dynamics = chain.grid.layout, chain.grid.model.dynamics
    arrivals = usual_rates(layout.model)[queue] * min(table.periods for table in layout.tables)
    if layout.limits[queue] / (arrivals + 1) <= _LONG_AXIS:
        return False
    if dynamics.empties:
        return True
    long = layout.lengths_of(queue) > layout.limits[queue] / 2
    return bool(chain.service_chances(queue)[long].mean() * dynamics.batch < arrivals / 4)


class Averaged:
    """Solves the chain on groups of states. Group 0 is left as it is."""

    def __init__(self, chain: "Chain", groups: NDArray[np.intp]) -> None:
        self._groups, self._size, self._members = groups, int(groups.max()) + 1, groups > 0
        # How the states tend to share each group.
        self._shares = self._normalised(np.ones(len(groups)))
        for _ in range(_SETTLING_STEPS):
            self._shares = self._normalised(self._shares / 2 + chain.advance(self._shares))

    def __call__(self, vector: Floats, transposed: bool) -> Floats:
        gather: NDArray[Any] = self._members if transposed else self._shares
        scatter: NDArray[Any] = self._shares if transposed else self._members
        coarse = self._by_group(vector * gather)
        change = self._solved(coarse, int(transposed)) - coarse
        return np.asarray(vector + scatter * change[self._groups])

    def _solved(self, coarse: Floats, transposed: int) -> Floats:
        raise NotImplementedError

    def _by_group(self, measure: Floats) -> Floats:
        return np.bincount(self._groups, measure, self._size).astype(np.float64, copy=False)

    def _normalised(self, measure: Floats) -> Floats:
        measure = measure * self._members
        return measure / (self._by_group(measure) + 1e-300)[self._groups]


class Drift(Averaged):
    """Groups by one queue's length."""

    def __init__(self, chain: "Chain", queue: int) -> None:
        grid, layout, dynamics = chain.grid, chain.grid.layout, chain.grid.model.dynamics
        super().__init__(chain, layout.lengths_of(queue))
        arrived = self._normalised(grid.advance(self._shares))
        service = self._by_group(arrived * chain.service_chances(queue))

        # Column j of the band holds the chances of reaching length j from the lengths around it.
        rate = usual_rates(grid.model)[queue]
        shortest = min(table.periods for table in layout.tables)
        tables = [t for t in layout.tables if t.periods <= max(shortest, self._size / (8 * rate))]
        windows = [poisson_window(rate * table.periods, grid.tail) for table in tables]
        self._below = 0 if dynamics.empties else int(min(dynamics.batch, self._size - 1))
        self._above = max(window.highest for window in windows)
        grid.effort.check_entries(self._size * (2 * self._below + self._above) / 2)
        band = np.zeros((self._size, 2 * self._below + self._above + 1)).T
        for table, window in zip(tables, windows, strict=True):
            share = np.bincount(self._groups[table.states], self._shares[table.states], self._size)
            chances = -grid.passage(table.periods).discount * window.probabilities[0]
            for count, chance in enumerate(chances, start=window.lowest):
                reached = band[self._below + self._above - count, count:]
                reached += chance * share[: len(reached)]
        unserved = band[self._below : self._below + self._above + 1].copy()
        band[self._below : self._below + self._above + 1] *= 1 - service
        if self._below:
            band[2 * self._below :, : -self._below] += (unserved * service)[:, self._below :]
        band[self._below + self._above] += 1
        self._factors, self._pivots, _ = lapack.dgbtrf(
            band, self._below, self._above, overwrite_ab=True
        )

    def _solved(self, coarse: Floats, transposed: int) -> Floats:
        factored = (self._factors, self._below, self._above)
        return np.asarray(lapack.dgbtrs(*factored, coarse, self._pivots, trans=transposed)[0])


class PhaseMoves(Averaged):
    """Groups by table and phase."""

    def __init__(self, chain: "Chain") -> None:
        grid, tables = chain.grid, chain.grid.layout.tables
        phases = grid.model.dynamics.n_phases
        sizes = np.repeat([np.prod(table.shape[1:]) for table in tables], phases)
        super().__init__(chain, np.append(np.arange(1, len(sizes) + 1).repeat(sizes), 0))
        states = np.arange(len(self._groups))
        arrived = self._normalised(grid.advance(self._shares))
        gather = sparse.csr_array((arrived, (self._groups, states)))
        scatter = sparse.csr_array((self._members * 1.0, (states, self._groups)))
        passages = (grid.passage(table.periods) for table in tables)
        moves = sparse.block_diag([[[0.0]], *(each.discount * each.moves for each in passages)])
        system = np.eye(self._size) - (moves @ (gather @ chain.decide @ scatter)).toarray()
        self._factors = lapack.dgetrf(system)[:2]

    def _solved(self, coarse: Floats, transposed: int) -> Floats:
        return np.asarray(lapack.dgetrs(*self._factors, coarse, trans=transposed)[0])
