"""Preconditioners for what changes slowly in a chain: a starved queue's length, and the phase.

An iteration carries information one step, and these take thousands of steps to settle. So the
states are put in groups, such as all those with one length of that queue. Between the groups the
chain is a small or banded system, which is solved directly. This is known as aggregation.

A preconditioner changes how fast the iteration converges, and never its result or its bound.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from baselines.accuracy import poisson_window
from baselines.mdp.chain import Chain
from twoq_env.scales import usual_rates
from twoq_env.types import Floats

_SLOW_STEPS = 60  # a queue that reaches its limit sooner than this is no trouble to GMRES
_STARVED_SHARE = 0.25  # a long queue is starved if less than this share of its arrivals leave
_SETTLING_STEPS = 12  # of the chain, to learn roughly how the states share each group
_WIDEST_BAND = 1 / 8  # of the limit; a table whose arrivals go further is left out of the band
_TINY = 1e-300  # avoids 0 / 0 in a group that is never reached


class Aggregation(ABC):
    """An approximate inverse of I − P, which is exact for what is constant within each group.

    Args:
        chain: The chain whose P it is.
        groups: The group of each state. The states of group 0 are left as they are.
    """

    def __init__(self, chain: Chain, groups: NDArray[np.intp]) -> None:
        self._groups = groups
        self._n_groups = int(groups.max()) + 1
        self._is_grouped = groups > 0
        # Each state's usual share of its group. Keeping half of the old shares damps any cycle.
        self._shares = self._as_shares(np.ones(len(groups)))
        for _ in range(_SETTLING_STEPS):
            self._shares = self._as_shares(self._shares / 2 + chain.advance(self._shares))

    def __call__(self, vector: Floats, transposed: bool) -> Floats:
        """Roughly (I − P)⁻¹ times the vector, or (I − Pᵀ)⁻¹ times it."""
        # Values are averaged over a group, and its correction goes to each state in full.
        # Visits are summed over a group, and its correction is shared out.
        gather: NDArray[Any] = self._is_grouped if transposed else self._shares
        scatter: NDArray[Any] = self._shares if transposed else self._is_grouped
        by_group = self._sum_by_group(vector * gather)
        correction = self._solve_groups(by_group, transposed) - by_group
        return np.asarray(vector + scatter * correction[self._groups])

    @abstractmethod
    def _solve_groups(self, by_group: Floats, transposed: bool) -> Floats:
        """Solves I − P, or its transpose, for the chain between the groups."""

    def _sum_by_group(self, measure: Floats) -> Floats:
        return np.bincount(self._groups, measure, self._n_groups).astype(np.float64, copy=False)

    def _as_shares(self, measure: Floats) -> Floats:
        measure = measure * self._is_grouped
        return measure / (self._sum_by_group(measure) + _TINY)[self._groups]


class ByLength(Aggregation):
    """Groups the states by one queue's length.

    In a step that length rises by the arrivals, and falls by at most the capacity, so the system
    is banded. A service that empties the queue leads to group 0, and needs no entry.
    """

    def __init__(self, chain: Chain, queue: int) -> None:
        mdp = chain.mdp
        dynamics = mdp.model.dynamics
        super().__init__(chain, mdp.layout.lengths_of(queue))
        self._most_served = (
            0 if dynamics.empties else int(min(dynamics.capacity, self._n_groups - 1))
        )
        arrivals = self._arrivals_band(chain, queue)
        self._most_arrivals = len(arrivals) - 1
        arrived_shares = self._as_shares(mdp.advance(self._shares))
        service_chance = self._sum_by_group(arrived_shares * chain.service_chances(queue))

        # LAPACK's band storage keeps entry [i, j] of a matrix in band[diagonal + i − j, j]. It has
        # `above` rows over the diagonal and `below` under it, and `below` spare rows on top.
        below = self._most_served
        above = self._most_arrivals
        diagonal = below + above
        band = np.zeros((diagonal + 1 + below, self._n_groups), order="F")
        band[diagonal] = 1  # I − P, of which this is I
        band[below : diagonal + 1] -= arrivals * (1 - service_chance)
        if below > 0:  # a full service takes j down by `below`, which is as many rows further on
            band[2 * below :, :-below] -= (arrivals * service_chance)[:, below:]
        self._factors, self._pivots, _ = lapack.dgbtrf(band, below, above, overwrite_ab=True)

    def _arrivals_band(self, chain: Chain, queue: int) -> Floats:
        """Entry [−1 − n, j] is the discounted chance of going from length j − n to j."""
        mdp = chain.mdp
        rate = usual_rates(mdp.model)[queue]
        shortest = min(table.periods for table in mdp.layout.tables)
        longest = max(shortest, _WIDEST_BAND * self._n_groups / rate)
        tables = [table for table in mdp.layout.tables if table.periods <= longest]
        windows = [poisson_window(rate * table.periods, mdp.tail) for table in tables]
        most_arrivals = max(window.highest for window in windows)
        mdp.effort.check_entries(self._n_groups * (self._most_served + most_arrivals / 2))

        band = np.zeros((most_arrivals + 1, self._n_groups))
        for table, window in zip(tables, windows, strict=True):
            states = table.states
            table_share = np.bincount(self._groups[states], self._shares[states], self._n_groups)
            chances = mdp.arrivals(table.periods).discount * window.probabilities[0]
            for count, chance in enumerate(chances, start=window.lowest):
                reached = band[-1 - count, count:]
                reached += chance * table_share[: len(reached)]
        return band

    def _solve_groups(self, by_group: Floats, transposed: bool) -> Floats:
        band = (self._factors, self._most_served, self._most_arrivals)
        return np.asarray(lapack.dgbtrs(*band, by_group, self._pivots, trans=int(transposed))[0])


class ByPhase(Aggregation):
    """Groups the states by their table and phase."""

    def __init__(self, chain: Chain) -> None:
        mdp = chain.mdp
        tables = mdp.layout.tables
        # The phase is a table's first axis, so each group is one run of states.
        states_per_phase = [np.prod(table.shape[1:]) for table in tables]
        group_sizes = np.repeat(states_per_phase, mdp.model.dynamics.n_phases)
        groups = np.arange(1, len(group_sizes) + 1).repeat(group_sizes)
        super().__init__(chain, np.append(groups, 0))  # the root is left alone

        # Between the groups, P is the moves of the phase and then the mean decision.
        by_table = [mdp.arrivals(table.periods) for table in tables]
        moves = [arrivals.discount * arrivals.phase_moves for arrivals in by_table]
        blocks = [np.zeros((1, 1)), *moves]
        # Given only dense blocks, SciPy warns that the type of its result will change.
        phase_moves = sparse.block_diag([sparse.coo_array(block) for block in blocks])
        states = np.arange(mdp.layout.size)
        arrived_shares = self._as_shares(mdp.advance(self._shares))
        group_to_states = sparse.csr_array((arrived_shares, (self._groups, states)))
        states_to_group = sparse.csr_array((self._is_grouped * 1.0, (states, self._groups)))
        decisions = group_to_states @ chain.decision_matrix @ states_to_group
        system = np.eye(self._n_groups) - (phase_moves @ decisions).toarray()
        self._factors = lapack.dgetrf(system)[:2]

    def _solve_groups(self, by_group: Floats, transposed: bool) -> Floats:
        return np.asarray(lapack.dgetrs(*self._factors, by_group, trans=int(transposed))[0])


def preconditioners(chain: Chain) -> list[Aggregation]:
    """Those that help this chain, to be applied one after another."""
    model = chain.mdp.model
    slow_queues = [queue for queue in range(model.n_queues) if _grows_for_long(chain, queue)]
    found: list[Aggregation] = [ByLength(chain, queue) for queue in slow_queues]
    if model.dynamics.n_phases > 1:
        found.append(ByPhase(chain))
    return found


def _grows_for_long(chain: Chain, queue: int) -> bool:
    """Whether this queue can grow unserved for so many steps that `ByLength` pays."""
    layout = chain.mdp.layout
    dynamics = layout.model.dynamics
    step_periods = min(table.periods for table in layout.tables)
    step_arrivals = usual_rates(layout.model)[queue] * step_periods
    steps_to_limit = layout.limits[queue] / (step_arrivals + 1)
    if steps_to_limit <= _SLOW_STEPS:
        return False
    if dynamics.empties:
        return True
    # With a capacity, a queue that is served may be long too. The course of such a backlog
    # depends on the other queues too much for a mean over them to help.
    is_long = layout.lengths_of(queue) > layout.limits[queue] / 2
    step_departures = chain.service_chances(queue)[is_long].mean() * dynamics.capacity
    return bool(step_departures < _STARVED_SHARE * step_arrivals)
