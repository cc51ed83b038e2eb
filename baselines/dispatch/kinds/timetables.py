"""The kinds of rule that ignore the queues."""

import bisect
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt

from baselines.dispatch.kinds.base import Kind
from baselines.dispatch.loop import Choose, Clock, Lengths, Seconds
from baselines.policies.timetable import Timetable
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import DAY, SECOND
from twoq_env.model import QueueModel

_Cycle = Annotated[list[NonNegativeInt], Field(min_length=1)]
_TimeOfDay = Annotated[int, Field(ge=0, lt=DAY // SECOND)]


class FixedTimetable(Kind):
    """Serves the queues in `lead_in` once, and then those in `cycle` for ever."""

    stands_for = (Timetable,)
    has_memory = True

    kind: Literal["timetable"] = "timetable"
    lead_in: list[NonNegativeInt]
    cycle: _Cycle

    def start(self) -> Choose:
        """Return the function that picks a queue. Each call of it moves one service on."""
        coming = self.lead_in[::-1]  # the next service is at the end

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            if not coming:
                coming.extend(reversed(self.cycle))
            return coming.pop()

        return choose

    @classmethod
    def from_baseline(cls, policy: Timetable, model: QueueModel, log: ArrivalLog) -> Self:
        """Copy the timetable's services."""
        return cls(lead_in=list(policy.lead_in), cycle=list(policy.cycle))

    @property
    def timetables(self) -> list[Timetable]:
        """Its one timetable."""
        return [Timetable(self.cycle, self.lead_in)]

    def fits(self, n_queues: int) -> bool:
        """Return whether it serves only queues that exist."""
        return max(self.lead_in + self.cycle) < n_queues


class ClockBands(Kind):
    """After each lap, takes the cycle of the band of the day that the clock is in.

    Attributes:
        starts: When each band starts, in seconds after midnight. The last runs on past midnight.
        cycles: For each band, the queues to serve in turn.
    """

    reads_clock = True
    has_memory = True

    kind: Literal["clock_bands"] = "clock_bands"
    starts: Annotated[list[_TimeOfDay], Field(min_length=1)]
    cycles: list[_Cycle]

    def start(self) -> Choose:
        """Return the function that picks a queue. Each call of it moves one service on."""
        coming: list[int] = []  # the next service is at the end
        seconds_a_day = 24 * 60 * 60

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            if clock is None:
                raise ValueError("this rule needs the clock, in seconds after midnight")
            if not coming:
                # Before the first start this gives -1, which is the last band.
                band = bisect.bisect_right(self.starts, clock % seconds_a_day) - 1
                coming.extend(reversed(self.cycles[band]))
            return coming.pop()

        return choose

    @property
    def timetables(self) -> list[Timetable]:
        """One timetable for each band."""
        return [Timetable(cycle) for cycle in self.cycles]

    def fits(self, n_queues: int) -> bool:
        """Return whether the bands are in order, and each has a cycle of queues that exist."""
        if self.starts != sorted(self.starts) or len(self.starts) != len(self.cycles):
            return False
        return all(max(cycle) < n_queues for cycle in self.cycles)
