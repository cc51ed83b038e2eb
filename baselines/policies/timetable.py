"""Policies that ignore the queues."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from twoq_env.model import Ints, QueueModel, whole_number


@dataclass(frozen=True, init=False, eq=False)
class Timetable:
    """Serves the queues in `lead_in` once, then those in `cycle` for ever."""

    cycle: tuple[int, ...]
    lead_in: tuple[int, ...]

    def __init__(self, cycle: Iterable[int], lead_in: Iterable[int] = ()) -> None:
        for name, queues in (("cycle", cycle), ("lead_in", lead_in)):
            self.__dict__[name] = tuple(whole_number("a queue", q, least=0) for q in queues)
        if not self.cycle:
            raise ValueError("a timetable needs at least one queue in its cycle, such as [0, 1]")

    def __eq__(self, other: object) -> bool:
        """By the services alone, so that `best_timetable`'s result equals a plain timetable."""
        if not isinstance(other, Timetable):
            return NotImplemented
        return (self.lead_in, self.cycle) == (other.lead_in, other.cycle)

    def __hash__(self) -> int:
        return hash((self.lead_in, self.cycle))

    def actions(self, periods: ArrayLike) -> Ints:
        """The queue served in each of these periods."""
        periods, lead = np.asarray(periods), len(self.lead_in)
        places = np.where(periods < lead, periods, lead + (periods - lead) % len(self.cycle))
        return np.array(self.lead_in + self.cycle, dtype=np.int64)[places]

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Ints] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Ints, tuple[Ints]]:
        """Counts periods in `state`, as a recurrent policy would: pass back what it returns."""
        periods = np.zeros(np.shape(observation)[:-1], np.int64) if state is None else state[0]
        if episode_start is not None:
            periods = np.where(np.reshape(episode_start, periods.shape), 0, periods)
        return self.actions(periods), (periods + 1,)

    def describe(self, names: Sequence[str] | None = None) -> str:
        """Such as "repeat 1 x3, 0", by queue number or by name."""
        cycle = f"repeat {_runs(self.cycle, names)}"
        return f"first {_runs(self.lead_in, names)}; then {cycle}" if self.lead_in else cycle


def round_robin(model: QueueModel) -> Timetable:
    return Timetable(range(model.n_queues))


def check_fits(timetable: Timetable, model: QueueModel) -> None:
    highest = max(timetable.lead_in + timetable.cycle)
    if highest >= model.n_queues:
        raise ValueError(
            f"the timetable serves queue {highest}, but the model's queues are numbered "
            f"from 0 to {model.n_queues - 1}"
        )


def same_cycle(one: Timetable, other: Timetable) -> bool:
    """Whether they repeat the same services, from whichever point."""
    return len(one.cycle) == len(other.cycle) and bytes(one.cycle) in 2 * bytes(other.cycle)


def shortest_form(lead_in: Sequence[int], cycle: Sequence[int]) -> Timetable:
    """The same services, with as much of the lead-in as possible rolled into the cycle."""
    lead, turns = len(lead_in), 0
    while turns < lead and lead_in[lead - 1 - turns] == cycle[-1 - turns % len(cycle)]:
        turns += 1
    return Timetable(np.roll(cycle, turns).tolist(), lead_in[: lead - turns])


def _runs(queues: Sequence[int], names: Sequence[str] | None) -> str:
    runs = ((names[q] if names else str(q), len(list(run))) for q, run in groupby(queues))
    return ", ".join(name if times == 1 else f"{name} x{times}" for name, times in runs)
