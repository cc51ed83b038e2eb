"""The Markov chain that one policy makes of a grid, and its two linear systems."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres

from baselines.mdp.grid import Grid
from baselines.mdp.preconditioners import Averaged, preconditioners
from baselines.policies.asking import Decisions
from twoq_env.model import Floats

Operator = Callable[[Floats], Floats]

_DIRECT_SIZE = 300
_RESTART = 40
_PLAIN_STEPS = 400
_SWEEPS = 25


class Chain:
    """Moves between the layout's states. Its discounted matrix P is arrivals times decisions."""

    def __init__(self, grid: Grid, decisions: Decisions) -> None:
        self.grid, self.decisions = grid, decisions
        self._gamma = grid.model.gamma
        if decisions.ndim == 1:
            rows = (grid.chances, self.chosen(grid.successors), grid.row_starts)
        else:
            chances = (decisions * grid.chances[:, None]).ravel()
            rows = (chances, grid.successors.T.ravel(), grid.row_starts * grid.model.n_queues)
        self.decide = _matrix(*rows)
        self.costs = grid.costs
        if grid.tolls is not None:
            self.costs = grid.costs + grid.expect(grid.row_means(self.chosen(grid.tolls)))

    def chosen(self, by_action: NDArray[Any]) -> NDArray[Any]:
        """By seen state, the mean over the decisions of an (action, seen state) array."""
        if self.decisions.ndim == 2:
            return np.asarray(np.einsum("sa,as->s", self.decisions, by_action))
        n_seen = len(self.decisions)
        return by_action.take(self.decisions.astype(np.intp) * n_seen + np.arange(n_seen))

    def service_chances(self, queue: int) -> Floats:
        """By row, the chance that the next state has lost customers of this queue."""
        layout, decisions = self.grid.layout, self.decisions
        if len(layout.tables) == 1:
            chosen = decisions[:, queue] if decisions.ndim == 2 else decisions == queue
            return self.grid.row_means(chosen)
        served = np.zeros(layout.size)
        for table in layout.tables:
            served[table.states] = table is layout.services[queue] or table.lacks == queue
        return np.asarray(self.decide @ served)

    def advance(self, measure: Floats) -> Floats:
        """A measure on the states, one step later and discounted."""
        return np.asarray(self._decide_transposed @ self.grid.advance(measure))

    def values(self, guess: Floats, allowed: float) -> Floats:
        """Solves W = cost + P W until no equation is off by more than `allowed`."""
        return self._solve(
            lambda values: values - self.grid.expect(self.decide @ values),
            self.costs,
            guess,
            lambda residual: float(np.abs(residual).max()) / allowed,
            transposed=False,
        )

    def swept(self, values: Floats) -> Floats:
        """A few plain steps towards `values`: cheap progress while the policy still changes."""
        for _ in range(_SWEEPS):
            values = self.costs + self.grid.expect(self.decide @ values)
        return values

    @property
    def slow_to_solve(self) -> bool:
        """A backlog drains over many steps, which GMRES cannot leap."""
        return not self.grid.model.dynamics.empties and self.grid.layout.size > _DIRECT_SIZE

    def visits(self, first: Floats, prices: Floats, allowed: float) -> tuple[Floats, float]:
        """Solves μ = first + Pᵀ μ, the discounted visits to each state.

        Returns μ and its residual's worth at `prices`, which is at most `allowed`.
        """

        def apply(measure: Floats) -> Floats:
            return measure - self.advance(measure)

        def worth(residual: Floats) -> float:
            return float(np.abs(residual) @ prices)

        visits = self._solve(apply, first, first, lambda r: worth(r) / allowed, transposed=True)
        return visits, worth(first - apply(visits))

    def _solve(
        self,
        apply: Operator,
        target: Floats,
        guess: Floats,
        excess: Callable[[Floats], float],
        transposed: bool,
    ) -> Floats:
        """Corrects the guess until `excess(residual)` is at most 1. The grid limits the work."""
        solution = guess.copy()
        residual = target - apply(solution)
        while (before := excess(residual)) > 1:
            solution += self._correction(apply, residual, 0.1 / before, transposed)
            residual = target - apply(solution)
            if excess(residual) > max(1, before * self._gamma ** (2 * _RESTART)):
                # GMRES gains nothing where queues drift, and a plain step is cheaper.
                for _ in range(_PLAIN_STEPS):
                    solution += residual
                    residual = target - apply(solution)
        return solution

    def _correction(
        self, apply: Operator, residual: Floats, shrink: float, transposed: bool
    ) -> Floats:
        size = len(residual)
        if size <= _DIRECT_SIZE:
            return np.asarray(lapack.dgetrs(*self._factors, residual, trans=int(transposed))[0])

        def iterate(vector: Floats) -> Floats:
            self.grid.charge(size * _RESTART / 2)  # GMRES's own work on its basis
            return apply(self._precondition(vector, transposed))

        operator = LinearOperator((size, size), iterate, dtype=np.float64)
        step, _ = gmres(operator, residual, rtol=max(shrink, 1e-13), restart=_RESTART, maxiter=1)
        return self._precondition(step, transposed)

    @cached_property
    def _decide_transposed(self) -> Any:
        return self.decide.T

    @cached_property
    def _factors(self) -> tuple[Floats, np.ndarray]:
        system = self.grid.arrival_matrix @ self.decide
        system *= -1
        system.flat[:: len(system) + 1] += 1
        return lapack.dgetrf(system)[:2]  # lu_factor's checks take as long as this does

    def _precondition(self, vector: Floats, transposed: bool) -> Floats:
        for averaged in self._preconditioners:
            self.grid.charge(4 * len(vector))
            vector = averaged(vector, transposed)
        return vector

    @cached_property
    def _preconditioners(self) -> list[Averaged]:
        return preconditioners(self)


def _matrix(chances: Floats, columns: NDArray[Any], row_starts: NDArray[Any]) -> Any:
    """Dense if it is small, where making and using a sparse one takes longer."""
    size = len(row_starts) - 1
    if size > _DIRECT_SIZE:
        return sparse.csr_array((chances, columns, row_starts), shape=(size, size))
    places = np.arange(0, size**2, size).repeat(np.diff(row_starts)) + columns
    return np.bincount(places, chances, size**2).reshape(size, size)
