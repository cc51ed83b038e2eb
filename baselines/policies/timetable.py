"""Policies that ignore the queues."""

import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from baselines.accuracy import FULL_EFFORT
from baselines.policies.recurrent import Memory, RecurrentPolicy
from twoq_env.checks import MAX_COUNT, whole_number
from twoq_env.dynamics import NOBODY
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.types import Flags, Ints
from twoq_env.view import View

_SERVICES_IN_A_REPR = 40
_NO_SERVER = 0  # in place of the number of queues, for observations that show no server


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Timetable(RecurrentPolicy):
    """Serves the queues in `lead_in` once, then those in `cycle` for ever.

    A timetable lists services, not periods, so it moves on only when the server is free.
    While the observation shows a busy server, its `predict` repeats the last order. Only a first
    service of queue 0 can be too early to tell, and the server then ignores one other order.

    Args:
        cycle: The queues to serve again and again, counted from 0.
        lead_in: The queues to serve first.

    Raises:
        InputError: If the cycle is empty, or a queue is not a whole number from 0.

    Example:
        >>> Timetable([1, 1, 0], lead_in=[0]).actions(range(7)).tolist()
        [0, 1, 1, 0, 1, 1, 0]
    """

    cycle: tuple[int, ...]
    lead_in: tuple[int, ...]

    def __init__(self, cycle: Iterable[int], lead_in: Iterable[int] = ()) -> None:
        self.__dict__.update(cycle=_queue_numbers(cycle), lead_in=_queue_numbers(lead_in))
        if not self.cycle:
            raise InputError("a timetable needs at least one queue in its cycle, such as [0, 1]")

    def __eq__(self, other: object) -> bool:
        """Compare the services alone, so that a `BestTimetable` can equal a plain timetable."""
        if not isinstance(other, Timetable):
            return NotImplemented
        return (self.lead_in, self.cycle) == (other.lead_in, other.cycle)

    def __hash__(self) -> int:
        return hash((self.lead_in, self.cycle))

    def __repr__(self) -> str:
        brief = reprlib.Repr()
        brief.maxtuple = _SERVICES_IN_A_REPR
        shown = (f"{each.name}={brief.repr(getattr(self, each.name))}" for each in fields(self))
        return f"{type(self).__name__}({', '.join(shown)})"

    def actions(self, periods: ArrayLike) -> Ints:
        """Look up the queue of each of these services.

        Args:
            periods: Numbers of services, counted from 0. They are also periods, unless the
                model has set-up or service times.

        Returns:
            The queues, in an array of the same shape.
        """
        services = np.asarray(periods)
        lead = len(self.lead_in)
        places = np.where(services < lead, services, lead + (services - lead) % len(self.cycle))
        return np.array(self.lead_in + self.cycle, dtype=np.int64)[places]

    def by_period(self, model: QueueModel, most: float = np.inf) -> tuple[Ints, Ints]:
        """Spread the services over periods, by the model's set-up and service times.

        Args:
            model: The system that runs the timetable.
            most: The most periods to return. If more are needed, the lead-in is cut off there,
                and the cycle serves nobody.

        Returns:
            A lead-in and a cycle of periods. Each entry is the queue whose customers leave in
            that period, or -1 if none do.

        Raises:
            InputError: If the timetable serves a queue that the model lacks.

        Example:
            >>> from twoq_env import QueueModel
            >>> Timetable([1, 0]).by_period(QueueModel(service_times=(1, 3)))[1].tolist()
            [1, -1, -1, 0]
        """
        check_fits(self, model)
        setups, durations = order_times(model)
        # The first lap may begin with another set-up than the later ones, so it joins the lead-in.
        once = self.lead_in + self.cycle if setups.any() else self.lead_in
        queues = np.array(once + self.cycle)
        positions = np.append(0, queues[:-1])  # the server starts at queue 0

        # The period in which each order is given, and then the one in which the cycle repeats.
        ordered = np.append(0, durations[positions, queues].cumsum())
        departures = ordered[:-1] + setups[positions, queues]
        periods = int(min(ordered[-1], most))
        FULL_EFFORT.check_entries(periods * model.n_queues)

        served = np.full(periods, NOBODY)
        in_time = departures < periods
        served[departures[in_time]] = queues[in_time]
        if periods < ordered[-1]:
            return served, np.array([NOBODY])
        cycle_start = ordered[len(once)]
        return served[:cycle_start], served[cycle_start:]

    def reset(self, observations: np.ndarray) -> Memory:
        """Return the memory: the service that is due, and what `_find_server` goes by."""
        n_envs = len(observations)
        may_be = np.ones(observations.shape, np.bool_)
        return np.zeros(n_envs, np.int64), np.full(n_envs, _NO_SERVER), may_be, observations

    def update(self, memory: Memory, observations: np.ndarray) -> Memory:
        """Stay with the last service while the server is busy."""
        # The states of earlier releases have only the first one or two parts.
        missing = self.reset(observations)[len(memory) :]
        whole = tuple(np.atleast_1d(part) for part in (*memory, *missing))
        carried_out, n_queues, may_be, busy = self._find_server(whole, observations)
        return carried_out - busy, n_queues, may_be, observations

    def act(self, memory: Memory, observations: np.ndarray) -> tuple[Ints, Memory]:
        """Order the service that is due."""
        service, n_queues, may_be, _ = memory
        return self.actions(service), (service + 1, n_queues, may_be, observations.copy())

    def describe(self, names: Sequence[str] | None = None) -> str:
        """Write the timetable briefly, for the cell of a table.

        Args:
            names: The queues' names. None gives their numbers.

        Returns:
            The lead-in and the cycle, with each run of one queue written once.

        Example:
            >>> Timetable([1, 1, 1, 0], lead_in=[0]).describe(["north", "south"])
            'first north; then repeat south x3, north'
        """

        def brief(queues: Sequence[int]) -> str:
            named = ((names[queue] if names else str(queue), n) for queue, n in runs(queues))
            return ", ".join(name if n == 1 else f"{name} x{n}" for name, n in named)

        cycle = f"repeat {brief(self.cycle)}"
        return f"first {brief(self.lead_in)}; then {cycle}" if self.lead_in else cycle

    def _find_server(self, memory: Memory, seen: np.ndarray) -> tuple[Ints, Ints, Flags, Flags]:
        """Work out, for each environment, which columns show the server and whether it is busy.

        A timetable does not know its model. With n queues and a server, an observation holds n
        lengths, n columns for the position, and then the busy periods. Those columns could also be
        the lengths of further queues, which the timetable never serves. But such lengths never
        fall. So n is believed only once the position has moved as ordered, or the busy periods
        have counted down. A phase's columns can do that too, so n is ruled out for good once its
        columns for the position are not one-hot.

        Returns:
            The orders that were carried out; n or `_NO_SERVER`; by n, whether it may still be
            right; and whether the server is busy.
        """
        orders_given, n_queues, may_be, last_seen = memory
        may_be = may_be.copy()
        busy = np.zeros(orders_given.shape, np.bool_)
        fewest = max(2, 1 + max(self.lead_in + self.cycle))
        most = (seen.shape[-1] - 1) // 2
        for n in range(fewest, most + 1):
            may_be[..., n] &= _is_one_hot(last_seen, n) & _is_one_hot(seen, n)
            is_open = (n_queues == _NO_SERVER) & (orders_given > 0) & may_be[..., n]
            was_at_start = is_open & _shows_position(last_seen, n, 0)
            counts_down = seen[..., 2 * n] == last_seen[..., 2 * n] - 1
            was_ignored = was_at_start & counts_down & _shows_position(seen, n, 0)
            orders_given = orders_given - was_ignored

            last_order = self.actions(np.maximum(orders_given - 1, 0))
            is_there = _shows_position(seen, n, last_order)
            has_moved = was_at_start & is_there & (last_order != 0)
            n_queues = np.where(was_ignored | has_moved, n, n_queues)
            n_queues = np.where((n_queues == n) & ~is_there, _NO_SERVER, n_queues)
            busy |= (n_queues == n) & (seen[..., 2 * n] != 0)
        return orders_given, n_queues, may_be, busy


def _is_one_hot(seen: np.ndarray, n_queues: int) -> Flags:
    """Whether the columns after so many lengths hold any position at all."""
    return _shows_position(seen, n_queues, seen[..., n_queues : 2 * n_queues].argmax(axis=-1))


def _shows_position(seen: np.ndarray, n_queues: int, position: Ints | int) -> Flags:
    """Whether the columns after so many lengths hold this position, one-hot."""
    columns = seen[..., n_queues : 2 * n_queues]
    return np.asarray((columns == np.eye(n_queues)[position]).all(axis=-1))


class TimetableOnView(RecurrentPolicy):
    """A timetable that is told which columns show the server, and so need not find them."""

    def __init__(self, timetable: Timetable, view: View) -> None:
        check_fits(timetable, view.model)
        self.view = view
        self._timetable = timetable

    def reset(self, observations: np.ndarray) -> Memory:
        """Return the memory: how many services have been begun."""
        return (np.zeros(len(observations), np.int64),)

    def act(self, memory: Memory, observations: np.ndarray) -> tuple[Ints, Memory]:
        """Order the next service, which counts as begun if the server is free."""
        (begun,) = memory
        column = self.view.busy_column
        is_free = True if column is None else observations[:, column] == 0
        return self._timetable.actions(begun), (begun + is_free,)


def round_robin(model: QueueModel) -> Timetable:
    """Each queue in turn, from queue 0."""
    return Timetable(range(model.n_queues))


def check_fits(timetable: Timetable, model: QueueModel) -> None:
    """Refuse a timetable that serves a queue which the model lacks."""
    highest = max(timetable.lead_in + timetable.cycle)
    if highest >= model.n_queues:
        raise InputError(
            f"the timetable serves queue {highest}, but the model's queues are numbered "
            f"from 0 to {model.n_queues - 1}"
        )


@lru_cache(maxsize=32)
def order_times(model: QueueModel) -> tuple[Ints, Ints]:
    """The periods that a free server's order takes, by (position, queue ordered).

    Returns:
        Those before the customers leave, and those before the server is free again.
    """
    positions, queues = np.indices((model.n_queues, model.n_queues))
    still_busy = model.dynamics.advance_server(positions, np.zeros_like(positions), queues)[1]
    durations = 1 + still_busy.astype(np.int64)
    return durations - model.dynamics.services[queues], durations


def runs(queues: Iterable[int]) -> list[tuple[int, int]]:
    """Each run of services of one queue, as (queue, how many)."""
    return [(queue, len(list(run))) for queue, run in groupby(queues)]


def same_cycle(one: Timetable, other: Timetable) -> bool:
    """Whether they repeat the same services, from whichever point."""
    # Every rotation of a cycle occurs in two laps of it.
    return len(one.cycle) == len(other.cycle) and bytes(one.cycle) in 2 * bytes(other.cycle)


def shortest_form(lead_in: Sequence[int], cycle: Sequence[int]) -> Timetable:
    """The timetable that gives these services with the shortest cycle and lead-in."""
    # A cycle that repeats a shorter one occurs again before its second lap begins.
    lap = (2 * bytes(cycle)).index(bytes(cycle), 1)
    cycle = tuple(cycle[:lap])

    # Where the lead-in ends as the cycle does, the cycle can begin that much sooner.
    sooner = 0
    while sooner < len(lead_in) and lead_in[-1 - sooner] == cycle[-1 - sooner % lap]:
        sooner += 1
    first = -sooner % lap
    return Timetable(cycle[first:] + cycle[:first], lead_in[: len(lead_in) - sooner])


def _queue_numbers(queues: Iterable[int]) -> tuple[int, ...]:
    queues = tuple(queues)
    # The search builds thousands of timetables, so plain integers skip the slower check.
    if set(map(type, queues)) == {int} and min(queues) >= 0 and max(queues) <= MAX_COUNT:
        return queues
    return tuple(whole_number("a queue", queue, least=0) for queue in queues)
