"""The one description of a system, shared by environments, solvers and trainers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from twoq_env.checks import (
    MAX_COUNT,
    as_list,
    flag,
    is_number,
    plain,
    positive_number,
    whole_number,
    wrong_value,
)
from twoq_env.dynamics import Dynamics
from twoq_env.errors import InputError
from twoq_env.types import Flags, Floats

MAX_QUEUES = 32
MAX_RATE = 1e6
MAX_TIME = 10_000
MAX_PHASES = 512

_ROW_ROUNDING = 2e-6  # lets a third be written as 0.333333


@dataclass(frozen=True, init=False)
class Phases:
    """Arrival rates that vary, by a Markov chain of phases.

    A cycle of phases is a day with rush hours, and a random chain gives bursts. An episode's first
    phase draws its start. In each period the phase moves first, and arrivals follow at its rates.

    Args:
        factors: One row a phase. In phase z, queue i's rate is multiplied by `factors[z][i]`.
        transitions: `transitions[z][y]` is the chance that phase y follows phase z.
        hidden: Whether policies are kept from seeing the phase.
        initial: The chance of each phase at an episode's start. None means always phase 0.

    Raises:
        InputError: The tables do not fit each other, or a row of chances does not sum to 1.

    Example:
        Queue 0 has a burst in one period of eleven, on average.

        >>> bursts = Phases(factors=[[1, 1], [12, 1]], transitions=[[0.99, 0.01], [0.1, 0.9]])
        >>> QueueModel(rates=(1, 3), phases=bursts).cost_rates.round(6).tolist()
        [2.0, 3.0]
    """

    factors: tuple[tuple[float, ...], ...]
    transitions: tuple[tuple[float, ...], ...]
    hidden: bool = False
    initial: tuple[float, ...] | None = None

    def __init__(
        self,
        factors: Iterable[Iterable[float]],
        transitions: Iterable[Iterable[float]],
        hidden: bool = False,
        initial: Iterable[float] | None = None,
    ) -> None:
        factors = _table_by_phase("factors", factors)
        chances = _table_by_phase("transitions", transitions)
        n = len(factors)
        if len(chances) != n or len(chances[0]) != n:
            raise InputError(
                f"factors has {n} phases, so transitions needs {n} rows of {n} chances; got "
                f"{len(chances)} rows of {len(chances[0])}"
            )
        for phase, row in enumerate(chances):
            if abs(sum(row) - 1) > _ROW_ROUNDING:
                raise InputError(f"row {phase} of transitions must sum to 1; got {sum(row):.9g}")
        # A frozen dataclass allows no assignment.
        self.__dict__.update(factors=factors, transitions=chances, hidden=flag("hidden", hidden))
        if initial is not None:  # otherwise the digests of stored learners would change
            self.__dict__["initial"] = _initial_chances(initial, n)


@dataclass(frozen=True, init=False)
class QueueModel:
    """One server that serves one of several Poisson queues at a time.

    A model cannot be changed. Its arguments become fields of the same names, with a tuple for
    whatever is given by queue.

    Args:
        rates: Mean arrivals a period, for each of 2 to 32 queues.
        gamma: The discount a period, strictly between 0 and 1.
        holding_costs: The cost of one customer waiting one period, by queue. None means 1.
        capacity: The most customers that one service takes. None means everyone.
        start: The queue lengths at period 0. None means one period of random arrivals.
        setup_times: The periods lost in changing to a queue: one number for all queues, or one
            for each. None means 0.
        service_times: The periods that a service takes, given in the same way. None means 1.
        phases: `Phases`, or a dict of its arguments, to make the rates vary.

    Raises:
        InputError: A value is out of range, or a list does not have one value for each queue.

    Example:
        >>> model = QueueModel(rates=(1, 3), gamma=0.9, setup_times=2)
        >>> model.n_queues, model.setup_times
        (2, (2, 2))
    """

    rates: tuple[float, ...]
    gamma: float
    holding_costs: tuple[float, ...] | None
    capacity: int | None
    start: tuple[int, ...] | None
    # These defaults also complete the pickles and records that lack the fields.
    setup_times: tuple[int, ...] | None = None
    service_times: tuple[int, ...] | None = None
    phases: Phases | None = None

    def __init__(
        self,
        rates: Iterable[float] = (1, 9),
        gamma: float = 0.99,
        holding_costs: Iterable[float] | None = None,
        capacity: int | None = None,
        start: Iterable[int] | None = None,
        setup_times: int | Iterable[int] | None = None,
        service_times: int | Iterable[int] | None = None,
        phases: Phases | Mapping[str, Any] | None = None,
    ) -> None:
        rates = _positive_numbers("rates", rates, MAX_RATE)
        n_queues = len(rates)
        if not 2 <= n_queues <= MAX_QUEUES:
            raise InputError(f"`rates` needs 2 to {MAX_QUEUES} values, one a queue; got {n_queues}")
        gamma = plain(gamma)
        if not (is_number(gamma) and 0 < gamma < 1):
            raise wrong_value("`gamma` must be strictly between 0 and 1, such as 0.99", gamma)
        if holding_costs is not None:
            holding_costs = _positive_numbers("holding_costs", holding_costs, MAX_COUNT)
        by_queue = {
            "holding_costs": holding_costs,
            "start": _whole_numbers("start", start, least=0, most=MAX_COUNT),
            "setup_times": _times("setup_times", setup_times, n_queues, least=0),
            "service_times": _times("service_times", service_times, n_queues, least=1),
        }
        for name, values in by_queue.items():
            if values is not None and len(values) != n_queues:
                raise InputError(
                    f"`{name}` needs {n_queues} values, one a queue; got {len(values)}"
                )
        # A frozen dataclass allows no assignment.
        self.__dict__.update(
            by_queue,
            rates=rates,
            gamma=float(gamma),
            capacity=None if capacity is None else whole_number("capacity", capacity, least=1),
            phases=None if phases is None else _checked_phases(phases, rates),
        )

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields, and not the cached dynamics."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def dynamics(self) -> Dynamics:
        """The rules of this system, with every default filled in."""
        return Dynamics(
            rates=np.multiply(self.phases.factors if self.phases else [[1.0]], self.rates),
            transitions=np.array(self.phases.transitions if self.phases else [[1.0]]),
            initial=self.phases.initial if self.phases else None,
            holding_costs=self.unit_costs,
            capacity=self.capacity,
            setup_times=self.setup_times,
            service_times=self.service_times,
        )

    @property
    def n_queues(self) -> int:
        """The number of queues."""
        return len(self.rates)

    @property
    def unit_costs(self) -> Floats:
        """The holding costs h as an array, with the default filled in."""
        return np.array(self.holding_costs or (1.0,) * self.n_queues)

    @property
    def cost_rates(self) -> Floats:
        """By queue, h · λ: how much dearer it gets with each period that it waits, on average."""
        return self.unit_costs * self.dynamics.mean_rates

    @property
    def arrival_cost(self) -> float:
        """The expected wait of an average period's arrivals, which no decision changes."""
        return float(self.cost_rates.sum() / 2)

    @property
    def overloaded(self) -> bool:
        """Whether customers come at least as fast as the server can take them."""
        return self.dynamics.load >= 1


def checked_model(model: object) -> QueueModel:
    """Return the argument if it is a `QueueModel`, and otherwise raise a `TypeError`."""
    if not isinstance(model, QueueModel):
        raise TypeError(f"the first argument must be a QueueModel(rates=...); got {model!r}")
    return model


def _positive_numbers(name: str, values: Any, most: float) -> tuple[float, ...]:
    return tuple(positive_number(name, value, most) for value in as_list(name, values))


def _whole_numbers(name: str, values: Any, least: int, most: int) -> tuple[int, ...] | None:
    if values is None:
        return None
    return tuple(whole_number(name, value, least, most) for value in as_list(name, values))


def _times(name: str, values: Any, n_queues: int, least: int) -> tuple[int, ...] | None:
    """Return periods by queue. One number stands for all queues."""
    if is_number(plain(values)):
        values = [values] * n_queues
    return _whole_numbers(name, values, least, MAX_TIME)


def _table_by_phase(name: str, table: Any) -> tuple[tuple[float, ...], ...]:
    """Return rows of equal length, with no negative number."""
    expected = "one list of numbers a phase"
    rows = [as_list(name, row, expected) for row in as_list(name, table, expected)]
    if not 1 <= len(rows) <= MAX_PHASES:
        raise InputError(f"{name} needs 1 to {MAX_PHASES} rows, one a phase; got {len(rows)}")
    for phase, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"row {phase} of {name} has {len(row)} numbers, and row 0 has {len(rows[0])}"
            )
        for value in row:
            # Asking for the type first is several times as fast on a large table.
            numeric = type(value) is float or is_number(value)
            if not (numeric and 0 <= value <= MAX_COUNT):
                raise wrong_value(f"row {phase} of {name} must be numbers from 0", value)
    return tuple(tuple(map(float, row)) for row in rows)


def _initial_chances(initial: Any, n_phases: int) -> tuple[float, ...]:
    chances = as_list("initial", initial, "one chance a phase")
    if len(chances) != n_phases:
        raise InputError(f"initial needs {n_phases} chances, one a phase; got {len(chances)}")
    for chance in chances:
        if not (is_number(chance) and 0 <= chance <= 1):
            raise wrong_value("initial must be chances from 0 to 1", chance)
    if abs(sum(chances) - 1) > _ROW_ROUNDING:
        raise InputError(f"initial must sum to 1; got {sum(chances):.9g}")
    return tuple(map(float, chances))


def _checked_phases(phases: Any, rates: tuple[float, ...]) -> Phases:
    """Return the phases, if they fit a model with these rates."""
    if isinstance(phases, Mapping):
        if set(phases) - {"hidden", "initial"} != {"factors", "transitions"}:
            raise InputError(
                "phases needs factors and transitions, and may have hidden and initial; got "
                f"{list(phases)}"
            )
        phases = Phases(**phases)
    if not isinstance(phases, Phases):
        raise InputError(f"phases must be Phases(factors, transitions); got {phases!r}")
    factors = np.array(phases.factors)
    if factors.shape[1] != len(rates):
        raise InputError(
            f"each row of factors needs {len(rates)} values, one a queue; got {factors.shape[1]}"
        )
    if (factors * rates).max() > MAX_RATE:
        raise InputError(f"factors must keep every rate within {MAX_RATE:.0e}")
    if not factors[_phases_after_the_start(phases)].any():
        raise InputError("nobody ever arrives: factors is 0 in every phase that follows the first")
    return phases


def _phases_after_the_start(phases: Phases) -> Flags:
    """Return which phases can be reached from a first one, in one move or more."""
    can_move = np.array(phases.transitions) > 0
    first_phases = np.flatnonzero(phases.initial or [1])
    reached: Flags = np.asarray(can_move[first_phases].any(axis=0))
    while True:
        one_move_on = reached | can_move[reached].any(axis=0)
        if np.array_equal(one_move_on, reached):
            return reached
        reached = one_move_on
