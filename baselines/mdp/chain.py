"""The Markov chain that one policy makes of a grid, and its two linear systems."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres

from baselines.mdp.grid import Grid
from baselines.mdp.preconditioners import Drift, drifting_queues
from baselines.policies.asking import Decisions
from twoq_env.model import Floats

Operator = Callable[[Floats], Floats]

_DIRECT_SIZE = 250
_RESTART = 40
_PLAIN_STEPS = 400


class Chain:
    """Moves between the states left behind. Its matrix P is arrivals times decisions."""

    def __init__(self, grid: Grid, decisions: Decisions) -> None:
        self.grid, self.decisions = grid, decisions
        self._gamma = grid.model.gamma
        if decisions.ndim == 1:
            n_seen = len(decisions)
            chosen = grid.successors.take(decisions.astype(np.intp) * n_seen + np.arange(n_seen))
            rows = (grid.chances, chosen, grid.row_starts)
        else:
            chances = (decisions * grid.chances[:, None]).ravel()
            rows = (chances, grid.successors.T.ravel(), grid.row_starts * grid.model.n_queues)
        self._decide = sparse.csr_array(rows, shape=(grid.layout.size,) * 2)

    def advance(self, measure: Floats) -> Floats:
        """A measure on the states, one period later."""
        return np.asarray(self._decide_transposed @ self.grid.advance(measure))

    def values(self, guess: Floats, allowed: float) -> Floats:
        """Solves W = cost + γ P W until no equation is off by more than `allowed`."""
        return self._solve(
            lambda values: values - self._gamma * self.grid.expect(self._decide @ values),
            self.grid.costs,
            guess,
            lambda residual: float(np.abs(residual).max()) / allowed,
            transposed=False,
        )

    def visits(self, first: Floats, prices: Floats, allowed: float) -> tuple[Floats, float]:
        """Solves μ = first + γ Pᵀ μ, the discounted visits to each state.

        Returns μ and its residual's worth at `prices`, which is at most `allowed`.
        """

        def apply(measure: Floats) -> Floats:
            return measure - self._gamma * self.advance(measure)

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
    def _decide_transposed(self) -> sparse.csc_array:
        return self._decide.T

    @cached_property
    def _factors(self) -> tuple[Floats, np.ndarray]:
        system = self.grid.arrival_matrix @ self._decide.toarray()
        system *= -self._gamma
        system.flat[:: len(system) + 1] += 1
        return lapack.dgetrf(system)[:2]  # lu_factor's checks take as long as this does

    def _precondition(self, vector: Floats, transposed: bool) -> Floats:
        for drift in self._drifts:
            vector = drift(vector, transposed)
        return vector

    @cached_property
    def _drifts(self) -> list[Drift]:
        drifts = []
        for queue in drifting_queues(self.grid):
            decisions = self.decisions
            served = decisions[:, queue] if decisions.ndim == 2 else decisions == queue
            drifts.append(Drift(self.grid, queue, self.grid.row_means(served), self.advance))
        return drifts
