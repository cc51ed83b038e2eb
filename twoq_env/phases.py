"""Arrival rates that vary: within an episode, or from one episode to the next."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any

import numpy as np

from twoq_env.checks import MAX_COUNT, MAX_RATE, as_list, flag, is_number, wrong_value
from twoq_env.errors import InputError
from twoq_env.types import Flags, Floats

MAX_PHASES = 512

Table = tuple[tuple[float, ...], ...]
"""One row of numbers for each phase."""

_ROW_ROUNDING = 2e-6  # lets a third be written as 0.333333


@dataclass(frozen=True, init=False, repr=False)
class Phases:
    """Arrival rates that vary, by a Markov chain of phases.

    A cycle of phases is a day with rush hours, and a random chain gives bursts. An episode's first
    phase draws its start. In each period the phase moves first, and arrivals follow at its rates.

    Args:
        factors: One row a phase. In phase z, queue i's rate is multiplied by `factors[z][i]`.
        transitions: `transitions[z][y]` is the chance that phase y follows phase z. None stands
            for the table in which no phase ever changes.
        hidden: Whether policies are kept from seeing the phase.
        initial: The chance of each phase at an episode's start. None means always phase 0.
        show_rates: Whether a phase that is not hidden is observed as its rates, and not as a
            one-hot. No two phases may then have the same rates.

    Raises:
        InputError: The tables do not fit each other, or a row of chances does not sum to 1.

    Example:
        Queue 0 has a burst in one period of eleven, on average.

        >>> from twoq_env import QueueModel
        >>> bursts = Phases(factors=[[1, 1], [12, 1]], transitions=[[0.99, 0.01], [0.1, 0.9]])
        >>> QueueModel(rates=(1, 3), phases=bursts).cost_rates.round(6).tolist()
        [2.0, 3.0]
    """

    factors: Table
    transitions: Table = field(hash=False)  # it can be large, and models are the keys of caches
    hidden: bool = False
    initial: tuple[float, ...] | None = None
    show_rates: bool = False

    def __init__(
        self,
        factors: Iterable[Iterable[float]],
        transitions: Iterable[Iterable[float]] | None,
        hidden: bool = False,
        initial: Iterable[float] | None = None,
        show_rates: bool = False,
    ) -> None:
        factors = _table_by_phase("factors", factors)
        chances = _transitions(transitions, len(factors))
        # A frozen dataclass allows no assignment.
        self.__dict__.update(factors=factors, transitions=chances, hidden=flag("hidden", hidden))
        # These are left out unless they are given, or the digests of stored learners would change.
        if initial is not None:
            self.__dict__["initial"] = _initial_chances(initial, len(factors))
        if flag("show_rates", show_rates):
            self.__dict__["show_rates"] = True

    @property
    def are_drawn_once(self) -> bool:
        """Whether an episode draws its phase from `initial` and then keeps it, as in a family."""
        return self.initial is not None and self.transitions == _identity(len(self.factors))

    def __getstate__(self) -> dict[str, Any]:
        """Return the arguments. A family's transitions are None, as they would be most of it."""
        return vars(self) | ({"transitions": None} if self.are_drawn_once else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        Phases.__init__(self, **state)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.__getstate__().items())
        return f"Phases({arguments})"


def checked_phases(phases: Any, rates: tuple[float, ...]) -> Phases:
    """Return the phases, if they fit a model with these rates."""
    if isinstance(phases, Mapping):
        known = {each.name for each in fields(Phases)}
        if not {"factors", "transitions"} <= set(phases) <= known:
            raise InputError(
                "phases needs factors and transitions, and may have hidden, initial and "
                f"show_rates; got {list(phases)}"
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
    if phases.show_rates and not phases.hidden:
        _check_distinct(factors * rates, "members" if phases.are_drawn_once else "phases")
    return phases


def _check_distinct(rates: Floats, kind: str) -> None:
    """Refuse two phases that look alike in an observation, which is in single precision."""
    first_with: dict[tuple[float, ...], int] = {}
    for phase, shown in enumerate(rates.astype(np.float32).tolist()):
        first = first_with.setdefault(tuple(shown), phase)
        if first != phase:
            raise InputError(
                f"{kind} {first} and {phase} have the same rates, {rates[phase].tolist()}, and "
                "the rates are all that is shown of them; leave one out"
            )


@lru_cache(maxsize=8)
def _identity(n_phases: int) -> Table:
    """Return the transitions of phases that never change. Models share it, and compare quickly."""
    return tuple((0.0,) * row + (1.0,) + (0.0,) * (n_phases - 1 - row) for row in range(n_phases))


def _transitions(transitions: Any, n: int) -> Table:
    identity = _identity(n)
    if transitions is None or transitions is identity:
        return identity
    chances = _table_by_phase("transitions", transitions)
    if len(chances) != n or len(chances[0]) != n:
        raise InputError(
            f"factors has {n} phases, so transitions needs {n} rows of {n} chances; got "
            f"{len(chances)} rows of {len(chances[0])}"
        )
    for phase, row in enumerate(chances):
        if abs(sum(row) - 1) > _ROW_ROUNDING:
            raise InputError(f"row {phase} of transitions must sum to 1; got {sum(row):.9g}")
    return identity if chances == identity else chances


def _table_by_phase(name: str, table: Any) -> Table:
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
