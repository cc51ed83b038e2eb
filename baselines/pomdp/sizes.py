"""Which grids are out of reach for `solve_pomdp`."""

import math
from collections.abc import Sequence

import numpy as np

from baselines.accuracy import (
    Effort,
    TooLargeError,
    negligible_mass,
    poisson_windows,
    roughly,
    too_large,
)
from baselines.pomdp.grid import count_nodes
from baselines.pomdp.process import layout_of, sizes_after
from twoq_env.model import QueueModel

MAX_WORK = 1.5e11  # multiplications by the entries of sparse matrices: about a minute
_MAX_ENTRIES = 2.5e7  # of the largest matrices and arrays, which take about 1 GB with their copies
_FEWEST_STEPS = 60  # that a grid takes, counted as steps of the controller
_STEPS_PER_ROOT_HORIZON = 15  # as for any Krylov method, steps grow as √(1 / (1 − γ))


class WorkLimit:
    """Counts the work of one solve, and refuses a grid that would pass the limit."""

    def __init__(self, model: QueueModel, effort: Effort) -> None:
        self._model = model
        self._effort = effort
        self._done = 0.0
        self._n_nodes = 0
        self._limits: Sequence[int] = ()

    def admit(self, intervals: int, limits: Sequence[int]) -> None:
        """Go on to this grid, or refuse it before anything is built."""
        model = self._model
        n_phases = model.dynamics.n_phases
        self._n_nodes = count_nodes(n_phases, intervals)
        self._limits = limits
        if self._n_nodes * n_phases**2 > _MAX_ENTRIES:
            raise self._too_large()
        entries, step_work = self._size()
        steps = max(_FEWEST_STEPS, _STEPS_PER_ROOT_HORIZON / math.sqrt(1 - model.gamma))
        if entries > _MAX_ENTRIES or self._done + steps * step_work > self._effort.max_work:
            raise self._too_large()

    def count(self, work: float) -> None:
        """Add work that is about to be done."""
        self._done += work
        if self._done > self._effort.max_work:
            raise self._too_large()

    def _size(self) -> tuple[float, float]:
        """Return the entries of the controller's largest array, and the work of one step."""
        model = self._model
        n_phases = model.dynamics.n_phases
        n_states = self._n_nodes * n_phases
        tail = negligible_mass(model, self._effort.tolerance)
        layout = layout_of(model, self._limits)

        # A row of a queue's matrix has an entry for each count of arrivals and each corner.
        windows = [poisson_windows(rates, tail) for rates in model.dynamics.rates.T]
        row_entries = np.array([n_phases * each.probabilities.shape[1] for each in windows], float)
        row_entries[0] *= n_phases  # the phase moves before the first queue's arrivals

        matrix_entries = n_states * (row_entries @ self._limits)
        value_entries = n_states * max(math.prod(layout.full_shape), layout.size)
        lengths_in_a_step = sum(
            table.periods * math.prod(sizes_after(model, table, self._limits, tail))
            for table in layout.tables
        )
        return max(matrix_entries, value_entries), n_states * lengths_in_a_step * row_entries.sum()

    def _too_large(self) -> TooLargeError:
        reason = (
            f"{self._model.dynamics.n_phases} hidden phases at a tolerance of "
            f"{self._effort.tolerance:g} and gamma {self._model.gamma} need at least "
            f"{roughly(self._n_nodes)} beliefs for each state of {len(self._limits)} queues of up "
            f"to {max(self._limits):,} customers"
        )
        return too_large(reason, "loosen `tolerance`, lower the rates, or use solve for the floor")
