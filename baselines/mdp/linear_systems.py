"""Policy evaluation: a chain's values, W = c + P W, and its visits, μ = first + Pᵀ μ.

A small chain is solved by LU factors, and a large one by GMRES. Either way the answer is corrected
until its residual is small enough. A bound is worked out from that residual, so none rests on the
method.

GMRES is restarted: each *cycle* makes one correction. A *plain step* is one of the fixed-point
iteration, W ← c + P W or μ ← first + Pᵀ μ. Plain steps take over when a cycle gains too little.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres

from baselines.mdp.chain import Chain
from baselines.mdp.preconditioners import Aggregation, preconditioners
from twoq_env.types import Floats

RESIDUAL_ROUNDING = 1e-14  # of the largest value: a residual this small may be all rounding

_GMRES_STEPS = 40  # in one cycle; each keeps a vector, so more would cost memory and time
_GMRES_STEP_COST = 2  # one of its steps takes about as long as this many plain ones
_PLAIN_STEPS = 400  # taken after a cycle of GMRES that did not pay
_MARGIN = 0.1  # a cycle aims at this share of the allowed residual, as GMRES uses another norm
_SMALLEST_RTOL = 1e-13  # rounding keeps a cycle from shrinking a residual any further
_BASIS_WORK = _GMRES_STEPS / 2  # for each state and step: the mean size of GMRES's basis
_PRECONDITIONER_WORK = 4  # entries visited for each state


class LinearSystems:
    """Solves the two systems of one chain, which share their factors and preconditioners."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain

    def values(self, guess: Floats, allowed: float) -> Floats:
        """The costs to go W, with no equation off by more than `allowed`, if rounding lets it."""

        def excess(residual: Floats) -> float:
            return float(np.abs(residual).max()) / allowed

        return self._solve(self.chain.costs, guess, excess, transposed=False)

    def visits(self, first: Floats, ceilings: Floats, allowed: float) -> tuple[Floats, float]:
        """Solves for the discounted visits μ.

        Args:
            first: (states,), the measure from which the chain begins.
            ceilings: (states,), the most that a visit to each state can cost from then on.
            allowed: The error in the cost at which to stop, if rounding lets it get there.

        Returns:
            μ, and the most that its residual can put the cost off: |residual| · ceilings.
        """

        def excess(residual: Floats) -> float:
            return float(np.abs(residual) @ ceilings) / allowed

        visits = self._solve(first, first, excess, transposed=True)
        residual = first - self._left_side(visits, transposed=True)
        return visits, float(np.abs(residual) @ ceilings)

    def _left_side(self, vector: Floats, transposed: bool) -> Floats:
        """(I − P) times the vector, or (I − Pᵀ) times it."""
        return vector - (self.chain.advance(vector) if transposed else self.chain.expect(vector))

    def _solve(
        self, target: Floats, guess: Floats, excess: Callable[[Floats], float], transposed: bool
    ) -> Floats:
        """Corrects the guess until its residual is small enough, or only rounding is left.

        Args:
            target: (states,), the system's right side.
            guess: (states,), where to begin.
            excess: Gives a residual's size as a multiple of the size that is allowed.
            transposed: Whether the matrix is I − Pᵀ, and not I − P.
        """
        # What plain steps would multiply the residual by, in the time of one cycle of GMRES.
        plain_shrinkage = self.chain.mdp.model.gamma ** (_GMRES_STEP_COST * _GMRES_STEPS)
        solution = guess.copy()
        residual = target - self._left_side(solution, transposed)
        excess_now = excess(residual)
        while excess_now > 1:
            excess_before = excess_now
            solution += self._correction(residual, _MARGIN / excess_before, transposed)
            residual = target - self._left_side(solution, transposed)
            excess_now = excess(residual)
            if excess_now > max(1, excess_before * plain_shrinkage):
                # Plain steps would have done better, as they do while a backlog drains.
                for _ in range(_PLAIN_STEPS):
                    solution += residual
                    residual = target - self._left_side(solution, transposed)
                excess_now = excess(residual)
                may_be_rounding = np.abs(residual).max() <= RESIDUAL_ROUNDING * solution.max()
                if may_be_rounding and excess_now >= excess_before:
                    break
        return solution

    def _correction(self, residual: Floats, shrinkage: float, transposed: bool) -> Floats:
        """What to add to a solution, so that its residual shrinks by about this factor."""
        if self.chain.mdp.is_small:
            correction, _ = lapack.dgetrs(*self._factors, residual, trans=int(transposed))
            return np.asarray(correction)
        size = len(residual)

        def preconditioned_left_side(vector: Floats) -> Floats:
            self.chain.mdp.charge(size * _BASIS_WORK)
            return self._left_side(self._precondition(vector, transposed), transposed)

        operator = LinearOperator((size, size), preconditioned_left_side, dtype=np.float64)
        rtol = max(shrinkage, _SMALLEST_RTOL)
        step, _ = gmres(operator, residual, rtol=rtol, restart=_GMRES_STEPS, maxiter=1)
        return self._precondition(step, transposed)

    def _precondition(self, vector: Floats, transposed: bool) -> Floats:
        for preconditioner in self._preconditioners:
            self.chain.mdp.charge(_PRECONDITIONER_WORK * len(vector))
            vector = preconditioner(vector, transposed)
        return vector

    @cached_property
    def _preconditioners(self) -> list[Aggregation]:
        return preconditioners(self.chain)

    @cached_property
    def _factors(self) -> tuple[Floats, Any]:
        """The LU factors of I − P. SciPy's `lu_factor` would take as long again over its checks."""
        system = self.chain.mdp.arrival_matrix @ self.chain.decision_matrix
        system *= -1
        system.flat[:: len(system) + 1] += 1  # the diagonal
        factors, pivots, _ = lapack.dgetrf(system)
        return factors, pivots
