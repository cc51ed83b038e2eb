"""Quick costs of timetables, so that a search can compare thousands. They are never reported.

Without a capacity the exact cost is quick enough. With one, the exact cost follows each queue's
distribution period by period, which takes a hundred times as long. This module estimates it from
one service to the next instead.

If nobody were ever served, the cost would be a known constant. A customer who is taken in period t
saves h · γ^t / (1 − γ) of it. So it is enough to know each queue's discounted number of customers
taken. The state after a service is the phase and the customers left, on a grid of a few dozen
lengths. A gap of some periods and the service that ends it then act as one matrix, a cycle is a
product of such matrices, and repeating it for ever is one linear system.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from baselines import accuracy
from baselines.policies.timetable import Timetable
from baselines.timetables.calendar import following_phases, possible_phases
from baselines.timetables.cost import faded_after, timetable_cost
from twoq_env.model import QueueModel
from twoq_env.scales import service_intervals, usual_rates
from twoq_env.types import Floats, Ints

PhaseSet = tuple[int, ...]
"""The phases that can occur in some period."""
Gaps = tuple[int, ...]
"""The periods before each of a queue's services, counted from the one before."""

# The grid has this many lengths for one phase. Several phases share a total, down to a least.
_MOST_LENGTHS = 64
_SHARED_STATES = 96
_LEAST_LENGTHS = 16
_MAX_PHASES_AT_ONCE = 8  # past this the matrices are too large, and the mean rates are used
_STORED_MATRICES = 1024  # of all queues together: about 50 MB
_NEGLIGIBLE_CHANCE = 1e-13
_FADED = 1e-8  # a discount after which further laps make no difference to a comparison

# Work is counted and not timed, so that a search gives the same answer on every machine.
# A unit is about a microsecond.
_CALL_WORK = 10  # a few calls of NumPy on small arrays
_TIMETABLE_WORK = 70  # building a timetable and laying it out
_ENTRIES_A_UNIT = 60  # of an array that is passed over several times
_PRODUCTS_A_UNIT = 15_000  # multiplications within a product of matrices


class OutOfWorkError(Exception):
    """The search has used all the work that it was allowed."""


class ApproximateCosts:
    """Gives the quick cost of each timetable, until an allowance of work runs out.

    Args:
        model: The system.
        allowance: The work allowed, in units of about a microsecond.
    """

    def __init__(self, model: QueueModel, allowance: float) -> None:
        self._allowance = allowance
        self._costs: dict[Timetable, float] = {}
        self._queues: list[_Queue] = []
        if not model.dynamics.empties:
            if _phases_at_once(model) > _MAX_PHASES_AT_ONCE:
                model = replace(model, rates=usual_rates(model).tolist(), phases=None)
            self._queues = [_Queue(model, queue, self._spend) for queue in range(model.n_queues)]
        self._model = model
        self._cost_unserved = _cost_unserved(model)

    def cost(self, timetable: Timetable) -> float:
        """The timetable's cost, usually to within 0.1%.

        Raises:
            OutOfWorkError: If the timetable is new, and the allowance has run out.
        """
        if timetable not in self._costs:
            services = len(timetable.lead_in) + len(timetable.cycle)
            self._spend(_TIMETABLE_WORK + services)
            score = self._with_capacity if self._queues else self._without_capacity
            self._costs[timetable] = score(timetable)
        return self._costs[timetable]

    def _without_capacity(self, timetable: Timetable) -> float:
        model = self._model
        longest_order = int((model.dynamics.setups + model.dynamics.services).max())
        periods = longest_order * (len(timetable.lead_in) + 2 * len(timetable.cycle))
        periods = min(periods, faded_after(model))
        if model.phases is not None:  # their arrivals are added up over the whole horizon
            periods += faded_after(model) // 10
        self._spend(_TIMETABLE_WORK + periods * model.n_queues / _ENTRIES_A_UNIT)
        return timetable_cost(model, timetable).cost

    def _with_capacity(self, timetable: Timetable) -> float:
        model = self._model
        lead_in, cycle = timetable.by_period(model, faded_after(model))
        served = np.concatenate([lead_in, cycle, cycle])
        self._spend(model.n_queues * (_CALL_WORK + len(served) / _ENTRIES_A_UNIT))

        taken = []
        for index, queue in enumerate(self._queues):
            gaps = tuple(np.diff(np.flatnonzero(served == index), prepend=0).tolist())
            # The gaps of the second lap repeat for ever. All before them happen once.
            once = len(gaps) - np.count_nonzero(cycle == index)
            taken.append(queue.taken(gaps[:once], gaps[once:]))
        return self._cost_unserved - float(model.unit_costs @ taken) / (1 - model.gamma)

    def _spend(self, work: float) -> None:
        self._allowance -= work
        if self._allowance < 0:
            raise OutOfWorkError


class _Arrivals(NamedTuple):
    """The law of a queue's arrivals over some periods.

    `chances` is by (phase before, phase after, count − lowest), and `phases` are those after.
    """

    lowest: int
    chances: Floats
    phases: PhaseSet


class _Leap(NamedTuple):
    """What some services and the gaps before them do to a queue.

    `moves` holds discounted chances, by (state before, state after). `taken` is the discounted
    number of customers served, by the state before. `phases` are those possible afterwards.
    """

    moves: Floats
    taken: Floats
    phases: PhaseSet


class _Queue:
    """One queue, from service to service. Its states are numbered by phase, then by length."""

    def __init__(self, model: QueueModel, queue: int, spend: Callable[[float], None]) -> None:
        self._model = model
        self._spend = spend
        self._start = model.start[queue] if model.start else 0
        self._rates = model.dynamics.rates[:, queue]
        self._lengths = _length_grid(model, queue)

        # A search meets the same gaps again and again, so each step remembers its answers.
        self.taken = cache(self._taken)
        self._for_ever = cache(self._work_out_for_ever)
        self._from_start = cache(self._work_out_from_start)
        self._arrivals = cache(self._work_out_arrivals)
        self._leap = lru_cache(_STORED_MATRICES // model.n_queues)(self._work_out_leap)

    def _taken(self, once: Gaps, repeated: Gaps) -> float:
        """The discounted number of customers served, from the model's start."""
        if not once:
            return 0.0
        chances, taken, phases = self._from_start(once[0])
        self._spend(_CALL_WORK * len(once))
        for gap in once[1:]:
            leap = self._leap(phases, (gap,))
            taken = taken + chances @ leap.taken
            chances = chances @ leap.moves
            phases = leap.phases
        if repeated:
            taken = taken + chances @ self._for_ever(phases, repeated)
        return float(taken[0])

    def _work_out_for_ever(self, phases: PhaseSet, gaps: Gaps) -> Floats:
        """By state, the discounted number of customers served if these gaps repeat for ever."""
        # Take laps until the same phases are possible as before an earlier one.
        lap_at: dict[PhaseSet, int] = {}
        laps: list[_Leap] = []
        while phases not in lap_at and self._model.gamma ** (len(laps) * sum(gaps)) > _FADED:
            lap_at[phases] = len(laps)
            laps.append(self._leap(phases, gaps))
            phases = laps[-1].phases

        taken: Floats = np.zeros(laps[-1].moves.shape[1])
        if phases in lap_at:
            loop, *rest = laps[lap_at[phases] :]
            for lap in rest:
                loop = self._joined(loop, lap)
            # taken = loop.taken + loop.moves @ taken
            self._spend(3 * _CALL_WORK + 4 * len(taken) ** 3 / _PRODUCTS_A_UNIT)
            taken = np.asarray(np.linalg.solve(np.eye(len(taken)) - loop.moves, loop.taken))
            laps = laps[: lap_at[phases]]
        for lap in reversed(laps):
            taken = lap.taken + lap.moves @ taken
        return taken

    def _work_out_from_start(self, periods: int) -> _Leap:
        """From the model's start, which is the only state before, through the first service."""
        dynamics = self._model.dynamics
        first_phases = dynamics.first_phases
        rates = self._rates[first_phases] * (
            self._model.start is None
        )  # a fixed start draws nobody
        window = accuracy.poisson_windows(rates, _NEGLIGIBLE_CHANCE)
        chances = dynamics.initial[first_phases, None] * window.probabilities
        first = _Arrivals(window.lowest, chances[None], tuple(first_phases.tolist()))
        arrivals = self._added(first, self._arrivals(first.phases, periods))
        return self._service(np.array([self._start]), arrivals, periods)

    def _work_out_leap(self, phases: PhaseSet, gaps: Gaps) -> _Leap:
        if len(gaps) == 1:
            return self._service(self._lengths, self._arrivals(phases, gaps[0]), gaps[0])
        # Working by halves lets a long run of equal gaps, or an unchanged half, be looked up.
        first = self._leap(phases, gaps[: len(gaps) // 2])
        return self._joined(first, self._leap(first.phases, gaps[len(gaps) // 2 :]))

    def _joined(self, first: _Leap, second: _Leap) -> _Leap:
        self._spend(_CALL_WORK + len(first.moves) * second.moves.size / _PRODUCTS_A_UNIT)
        taken = first.taken + first.moves @ second.taken
        return _Leap(first.moves @ second.moves, taken, second.phases)

    def _work_out_arrivals(self, phases: PhaseSet, periods: int) -> _Arrivals:
        if periods == 0:
            return _Arrivals(0, np.eye(len(phases))[..., None], phases)
        if periods == 1:
            after = following_phases(self._model, phases)
            window = accuracy.poisson_windows(self._rates[list(after)], _NEGLIGIBLE_CHANCE)
            self._spend(10 * _CALL_WORK + window.probabilities.size / _ENTRIES_A_UNIT)
            moves = self._model.dynamics.transitions[np.ix_(phases, after)]
            return _Arrivals(window.lowest, moves[..., None] * window.probabilities, after)
        first = self._arrivals(phases, periods // 2)
        return self._added(first, self._arrivals(first.phases, periods - periods // 2))

    def _added(self, first: _Arrivals, second: _Arrivals) -> _Arrivals:
        """The arrivals of two stretches in a row: a convolution, summed over the phase between."""
        size = fft.next_fast_len(first.chances.shape[2] + second.chances.shape[2], real=True)
        self._spend(10 * _CALL_WORK + 5 * size * len(second.phases) ** 2 / _ENTRIES_A_UNIT)
        spectra = fft.rfft(first.chances, size), fft.rfft(second.chances, size)
        chances = fft.irfft(np.einsum("abf,bcf->acf", *spectra), size)

        likely = np.flatnonzero(chances.max(axis=(0, 1)) > _NEGLIGIBLE_CHANCE)
        lowest = first.lowest + second.lowest + int(likely[0])
        return _Arrivals(lowest, chances[..., likely[0] : likely[-1] + 1], second.phases)

    def _service(self, before: Ints, arrivals: _Arrivals, periods: int) -> _Leap:
        """From each of these lengths, these arrivals and then a service.

        A length between two of the grid's is split between them, in the shares that keep its mean.
        Customers beyond the last are never served.
        """
        grid = self._lengths
        size = arrivals.chances.shape[0] * len(arrivals.phases) * len(before) * len(grid)
        self._spend(10 * _CALL_WORK + 2 * (size + arrivals.chances.size) / _ENTRIES_A_UNIT)

        # The next arrays are by (phase before, phase after, length before, length on the grid).
        # `beyond` is the mean number by which those left exceed each length on the grid.
        capacity = int(self._model.dynamics.capacity)
        beyond = _mean_excess(arrivals, capacity + grid - before[:, None])
        present = _mean_excess(arrivals, -before[:, None])
        taken = (present - beyond[..., :1]).sum(axis=(1, 3))

        # The chance of landing on or after each length, and then of landing on it.
        total = arrivals.chances.sum(axis=2)[..., None, None]
        reaches = -np.diff(beyond) / np.diff(grid)
        lands = -np.diff(reaches, prepend=np.broadcast_to(total, present.shape), append=0)

        discount = self._model.gamma**periods
        moves = lands.transpose(0, 2, 1, 3).reshape(taken.size, -1)
        return _Leap(discount * moves, discount * taken.ravel(), arrivals.phases)


def _mean_excess(arrivals: _Arrivals, levels: Ints) -> Floats:
    """E max(arrivals − level, 0), by (phase before, phase after, *the shape of the levels*)."""
    at_least = arrivals.chances[..., ::-1].cumsum(axis=2)[..., ::-1]
    # The excess over a level is the sum of the chances of reaching each higher count.
    excess = at_least[..., ::-1].cumsum(axis=2)[..., ::-1] - at_least
    steps = levels - arrivals.lowest
    # Below the lowest count, each step down adds one for certain.
    certain = np.multiply.outer(at_least[..., 0], np.maximum(-steps, 0))
    return np.asarray(excess[..., np.clip(steps, 0, excess.shape[2] - 1)] + certain)


def _length_grid(model: QueueModel, queue: int) -> Ints:
    """The lengths that stand for all that a service can leave: each short one, then sparser."""
    count = np.clip(_SHARED_STATES // _phases_at_once(model), _LEAST_LENGTHS, _MOST_LENGTHS)
    horizon = 1 / (1 - model.gamma)
    peak = model.dynamics.rates[:, queue].max()
    # Generous room for what builds up between visits, by chance, and in a long busy phase.
    between_visits = 4 * peak * min(service_intervals(model)[queue], 3 * horizon)
    by_chance = 10 * np.sqrt(peak * horizon)
    in_a_burst = 2 * (peak - model.dynamics.mean_rates[queue]) * horizon
    longest = (model.start[queue] if model.start else 0) + between_visits + by_chance + in_a_burst

    lengths = [0, 1]
    for still_to_place in range(count - 2, 0, -1):
        growth = (max(longest, 1) / lengths[-1]) ** (1 / still_to_place)
        lengths.append(max(lengths[-1] + 1, round(lengths[-1] * growth)))
    return np.array(lengths)


def _phases_at_once(model: QueueModel) -> int:
    return max(len(phases) for phases in possible_phases(model)[0])


def _cost_unserved(model: QueueModel) -> float:
    """The cost if nobody were ever served."""
    # The unavoidable cost is half a period's wait for each discounted arrival. Each of them then
    # waits for ever from the next period, and those present at the start from period 0.
    unavoidable = accuracy.unavoidable_cost(model)
    present = float(model.unit_costs @ accuracy.mean_start(model))
    return unavoidable + (present + 2 * unavoidable * model.gamma) / (1 - model.gamma)
