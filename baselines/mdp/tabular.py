"""The decision process as plain matrices, one step a period, for other people's solvers.

It takes none of the short cuts of the rest of this package. A state is (server, phase, *lengths),
where "server" numbers the pairs of a position and the busy periods.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy import sparse

from baselines.accuracy import TooLargeError, Window, poisson_window, roughly
from twoq_env.checks import whole_number
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel, checked_model
from twoq_env.types import Floats, Ints, Observations
from twoq_env.view import View

MAX_ENTRIES = 3e8  # of all the matrices together: about 4 GB

_TAIL = 1e-15  # dropped at each end of a Poisson law; it is below the rounding of a row's sum
_WORKING_ARRAYS = 4  # that are held for each state or entry while the matrices are built


@dataclass(frozen=True, eq=False)
class TabularMDP:
    """A finite decision process with n states, whose expected discounted cost is to be minimised.

    Attributes:
        states: The observations, of shape (n, columns). A hidden phase is shown here, since it is
            part of the state.
        start: The chance of each state at period 0, of shape (n,).
        costs: The cost of one period, of shape (n, queues).
        transitions: For each action, a sparse (n, n) matrix whose rows sum to 1.
        gamma: The discount a period.
    """

    states: Observations = field(repr=False)
    start: Floats = field(repr=False)
    costs: Floats = field(repr=False)
    transitions: list[sparse.csr_matrix] = field(repr=False)
    gamma: float


def tabular(model: QueueModel, limits: Iterable[int]) -> TabularMDP:
    """The model as transition matrices and costs, with each queue cut off at a limit.

    Whoever would pass a limit is turned away at no cost, so its optimum is at most the true one.

    Args:
        model: The system.
        limits: For each queue, the longest length that is kept.

    Returns:
        The states, the start, the costs and a sparse matrix for each action.

    Raises:
        InputError: The limits are not one whole number a queue, or a fixed start lies beyond them.
        TooLargeError: The matrices would hold more than 300 million entries.

    Example:
        >>> from twoq_env import QueueModel
        >>> mdp = tabular(QueueModel(rates=(1, 3)), limits=(9, 19))
        >>> mdp.costs.shape, mdp.transitions[0].shape
        ((200, 2), (200, 200))
    """
    dynamics = checked_model(model).dynamics
    sizes = _checked_sizes(model, limits)
    # Each position has a server state for each count of busy periods, from 0.
    per_position = (dynamics.setups + dynamics.services).tolist() if dynamics.timed else [1]
    first_server = np.append(0, np.cumsum(per_position))
    windows = [[poisson_window(rate, _TAIL) for rate in rates] for rates in dynamics.rates]
    _refuse_too_large(model, sum(per_position), sizes, windows)

    shape = (sum(per_position), dynamics.n_phases, *sizes)
    server, phase, *columns = np.indices(shape).reshape(len(shape), -1)
    position = np.arange(len(per_position)).repeat(per_position)[server]
    state = State(np.column_stack(columns), position, server - first_server[position], phase)

    # By phase, from all the lengths to all the lengths after a period's arrivals.
    arrivals = [reduce(_kron, map(_queue_matrix, in_phase, sizes)) for in_phase in windows]
    # From (phase, *lengths) once the customers have left, to the same in the next period.
    same_lengths = sparse.csr_array(sparse.eye(math.prod(sizes)))
    phase_moves = _kron(sparse.csr_array(dynamics.transitions), same_lengths)
    period = phase_moves @ sparse.block_diag(arrivals, format="csr")

    costs = np.empty((len(server), model.n_queues))
    transitions = []
    for action in range(model.n_queues):
        # The arrivals are left to the matrix.
        after, costs[:, action] = dynamics.period(state, np.full(len(server), action), arrivals=0)
        left = after.counts.astype(np.intp)
        rows = period[np.ravel_multi_index((phase, *left.T), shape[1:])]
        next_server = first_server[after.position] + after.busy if dynamics.timed else server
        transitions.append(_with_server(rows, next_server))

    start = np.zeros((shape[0], dynamics.n_phases, math.prod(sizes)))
    for first in dynamics.first_phases:  # server state 0 is free at queue 0
        if model.start is None:
            start[0, first] = arrivals[first][[0]].toarray()[0]  # arrivals to empty queues
        else:
            start[0, first, np.ravel_multi_index(model.start, sizes)] = 1
    start = (start * dynamics.initial[:, None]).ravel()
    return TabularMDP(
        View(model).fully_observed.observe(state), start, costs, transitions, model.gamma
    )


def _checked_sizes(model: QueueModel, limits: Iterable[int]) -> list[int]:
    """How many lengths each queue has, from 0 to its limit."""
    given = list(limits) if np.iterable(limits) else []
    if len(given) != model.n_queues:
        raise InputError(f"`limits` needs {model.n_queues} lengths, one a queue; got {limits!r}")
    sizes = [whole_number("each of the limits", limit, least=1) + 1 for limit in given]
    if model.start is not None and np.greater_equal(model.start, sizes).any():
        raise InputError(f"the start {model.start} lies beyond the limits {tuple(given)}")
    return sizes


def _refuse_too_large(
    model: QueueModel, n_servers: int, sizes: list[int], windows: list[list[Window]]
) -> None:
    """Counts what would be built, with `windows` by phase and queue, before any of it is."""
    dynamics = model.dynamics
    n_states = n_servers * dynamics.n_phases * math.prod(sizes)
    _check_entries(n_states * model.n_queues * (model.n_queues + _WORKING_ARRAYS))
    entries_by_phase = []
    for in_phase in windows:
        for window, size in zip(in_phase, sizes, strict=True):
            _check_entries(_WORKING_ARRAYS * size * window.probabilities.size)
        entries_by_phase.append(math.prod(map(_count_entries, in_phase, sizes)))
    # A row has about as many entries wherever a service leaves the queues.
    period_entries = ((dynamics.transitions > 0) @ np.array(entries_by_phase, np.float64)).sum()
    _check_entries(model.n_queues * n_servers * period_entries)


def _check_entries(entries: float) -> None:
    if entries > MAX_ENTRIES:
        raise TooLargeError(
            f"these limits need at least {roughly(entries)} matrix entries, and the most is "
            f"{roughly(MAX_ENTRIES)}; lower the limits"
        )


def _count_entries(window: Window, size: int) -> int:
    """The entries of `_queue_matrix`. A row has one for each count, until the limit cuts it."""
    n_counts = window.probabilities.size
    longest_row = size - window.lowest  # if the window had no end; each later row has one fewer
    n_full_rows = max(0, longest_row - n_counts + 1)
    cut_row_sizes = np.arange(1, min(n_counts, longest_row + 1))
    n_single_rows = size - n_full_rows - len(cut_row_sizes)  # even the fewest arrivals overflow
    return int(n_full_rows * n_counts + cut_row_sizes.sum() + n_single_rows)


def _kron(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """The transitions of two independent parts together: their Kronecker product."""
    return sparse.csr_array(sparse.kron(first, second, format="csr"))


def _queue_matrix(window: Window, size: int) -> sparse.csr_array:
    """From one queue's length to its length after a period's arrivals."""
    counts = np.arange(window.lowest, window.highest + 1)
    law = window.probabilities[0] / window.probabilities.sum()
    before = np.arange(size).repeat(len(counts))
    after = np.minimum(before + np.tile(counts, size), size - 1)
    return sparse.csr_array((np.tile(law, size), (before, after)), shape=(size, size))


def _with_server(rows: sparse.csr_matrix, next_server: Ints) -> sparse.csr_matrix:
    """Moves each row, whose columns are (phase, *lengths), to the columns of its next server."""
    n_states, states_per_server = rows.shape
    shifts = (next_server * states_per_server).astype(np.int32)
    columns = rows.indices + shifts.repeat(np.diff(rows.indptr))
    matrix = sparse.csr_matrix((rows.data, columns, rows.indptr), shape=(n_states, n_states))
    matrix.sort_indices()
    return matrix
