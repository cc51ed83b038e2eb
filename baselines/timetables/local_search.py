"""Improves timetables by small edits, for as long as any edit lowers the cost."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby, product

import numpy as np

from baselines.policies.timetable import Timetable, runs, same_cycle, shortest_form
from baselines.timetables.screening import ApproximateCosts, OutOfWorkError

Services = tuple[int, ...]

_DESCENTS = 3  # from the best seeds that have different cycles
_ROTATIONS = 32  # the most that are tried of one cycle
_SHORT_LEAD_INS = 40  # every lead-in is tried up to the length that gives about this many
_SHORT_CYCLE = 6  # runs; up to here, edits of only every second lap are tried too
_RIVAL_CYCLES = 100  # the best seeds' cycles, which are tried again behind each new lead-in
# A timetable is for people to read, so each run of services must save this share of the cost.
_RUN_PRICE = 5e-6
_ROUNDING = 1e-9


def improved(
    seeds: Iterable[Timetable], screen: ApproximateCosts, n_queues: int
) -> list[Timetable]:
    """Improve the best few seeds, until no edit helps or the screen's allowance runs out.

    Returns:
        What became of each of them, cheapest first. It is empty if no seed could be scored.
    """
    scores: dict[Timetable, float] = {}
    with suppress(OutOfWorkError):
        for seed in seeds:
            scores[seed] = _score(seed, screen)
    ranked = sorted(scores, key=scores.__getitem__)
    rivals = [seed.cycle for seed in ranked[:_RIVAL_CYCLES]]

    starts: list[Timetable] = []
    for seed in ranked:
        if len(starts) < _DESCENTS and not any(same_cycle(seed, start) for start in starts):
            starts.append(seed)

    descents = [_Descent(start, screen, n_queues, rivals) for start in starts]
    with suppress(OutOfWorkError):
        for descent in descents:
            descent.run()
    descents.sort(key=lambda descent: descent.score)
    return list(dict.fromkeys(descent.best for descent in descents))


def rotations(cycle: Services) -> list[Services]:
    """The cycle begun at each of its services, or at evenly spaced ones if it is long."""
    firsts = np.unique(np.linspace(0, len(cycle), _ROTATIONS, endpoint=False).astype(int))
    return [cycle[first:] + cycle[:first] for first in firsts]


def short_orders(n_queues: int, most: int) -> Iterator[Services]:
    """Every order of one service, then of two and so on, while a length has at most `most`."""
    length = 1
    while n_queues**length <= most:
        yield from product(range(n_queues), repeat=length)
        length += 1


class _Descent:
    """One timetable on its way downhill. `best` is always the cheapest so far."""

    def __init__(
        self, start: Timetable, screen: ApproximateCosts, n_queues: int, rivals: Sequence[Services]
    ) -> None:
        self.best = start
        self.score = _score(start, screen)
        self._screen = screen
        self._n_queues = n_queues
        self._rivals = rivals

    def run(self) -> None:
        """Make the kinds of edit in turn, and after any gain begin again with the cheapest kind."""
        kinds = (
            self._swap_in_cycle,
            self._rotate_cycle,
            self._edit_cycle,
            self._edit_lead_in,
            self._replace_lead_in,
            self._replace_cycle,
            self._edit_second_lap,
        )
        while any(self._gains(kind) for kind in kinds):
            pass

    def _gains(self, kind: Callable[[], None]) -> bool:
        before = self.score
        kind()
        return self.score < before

    def _try(self, lead_in: Services, cycle: Services) -> None:
        if cycle:
            candidate = shortest_form(lead_in, cycle)
            score = _score(candidate, self._screen)
            if score < self.score * (1 - _ROUNDING):
                self.best = candidate
                self.score = score

    def _swap_in_cycle(self) -> None:
        for place in range(len(self.best.cycle)):
            cycle = list(self.best.cycle)
            if place < len(cycle):
                cycle[place - 1], cycle[place] = cycle[place], cycle[place - 1]
                self._try(self.best.lead_in, tuple(cycle))

    def _rotate_cycle(self) -> None:
        lead_in = self.best.lead_in
        for cycle in rotations(self.best.cycle):
            self._try(lead_in, cycle)

    def _edit_cycle(self) -> None:
        for run in range(len(runs(self.best.cycle))):
            lead_in = self.best.lead_in
            for cycle in _edits(self.best.cycle, run, self._n_queues):
                self._try(lead_in, cycle)

    def _edit_lead_in(self) -> None:
        """Edit the lead-in or the first lap, which then becomes part of the lead-in."""
        for run in range(len(runs(self.best.lead_in + self.best.cycle))):
            cycle = self.best.cycle
            for lead_in in _edits(self.best.lead_in + cycle, run, self._n_queues):
                self._try(lead_in, cycle)

    def _replace_lead_in(self) -> None:
        """Try each short lead-in, and each beginning of the present one, before each rotation."""
        present = self.best.lead_in
        beginnings = [present[:length] for length in _run_starts(present)]
        lead_ins = [(), *beginnings, *short_orders(self._n_queues, _SHORT_LEAD_INS)]
        for lead_in, cycle in product(lead_ins, rotations(self.best.cycle)):
            self._try(lead_in, cycle)

    def _replace_cycle(self) -> None:
        lead_in = self.best.lead_in
        for cycle in self._rivals:
            self._try(lead_in, cycle)

    def _edit_second_lap(self) -> None:
        """Reach the shares of service that lie between those of two short cycles."""
        lead_in = self.best.lead_in
        lap = self.best.cycle
        if len(runs(lap)) <= _SHORT_CYCLE:
            for run in range(len(runs(lap))):
                for edited in _edits(lap, run, self._n_queues):
                    self._try(lead_in, lap + edited)
                    self._try(lead_in, edited + lap)


def _edits(services: Services, run: int, n_queues: int) -> Iterator[Services]:
    """The services with one small change in or beside one of their runs, if they have that run."""
    bounds = [*_run_starts(services), len(services)]
    if run + 1 >= len(bounds):
        return
    start, stop = bounds[run : run + 2]
    queue = services[start]
    length = stop - start

    # Resize the run. Large steps let a long one change quickly.
    for new_length in sorted({0, length // 2, 3 * length // 4, length - 1, length + 1, 2 * length}):
        yield services[:start] + (queue,) * new_length + services[stop:]
    yield services[:start] + (queue,) * (length // 4) + services[start:]

    # Swap its last service with the next.
    yield services[: stop - 1] + services[stop : stop + 1] + (queue,) + services[stop + 1 :]

    # Serve another queue before it, in its middle or after it, or in place of one of its ends.
    for other in range(n_queues):
        if other != queue:
            for place in (start, start + length // 2, stop):
                yield (*services[:place], other, *services[place:])
            for place in (start, stop - 1):
                yield (*services[:place], other, *services[place + 1 :])


def _run_starts(services: Services) -> list[int]:
    return [next(places) for _, places in groupby(range(len(services)), services.__getitem__)]


def _score(timetable: Timetable, screen: ApproximateCosts) -> float:
    """The quick cost, plus a little for the length of the timetable's description."""
    description = len(runs(timetable.lead_in)) + len(runs(timetable.cycle))
    return screen.cost(timetable) * (1 + _RUN_PRICE * description)
