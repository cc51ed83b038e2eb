"""The reader's result: each queue's arrivals, cut into periods.

A log of counts may stand for billions of arrivals, so it keeps `Rows`, and builds the time of every
arrival only if `ArrivalLog.times` is read. `Unlisted`, `listed_on_use` and `CountedTimes` do that.
Use `changed` to copy a log, as `dataclasses.replace` reads every field and so builds those times.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from twoq_env.errors import InputError
from twoq_env.logs.options import DAY, MINUTE, SECOND, name_key, named_zone, quoted
from twoq_env.types import Floats, Ints

# For each change of the clocks: its time, and how far they moved forwards.
ClockChanges = tuple[tuple[int, int], ...]
_Class = TypeVar("_Class")

MAX_LISTED_ARRIVALS = 50_000_000  # 400 MB of times
SHOWN_QUEUES = 8  # in a message
_CLOCK_CHANGE_GRID = 15 * MINUTE  # clocks change only on a quarter of an hour


class Rows(NamedTuple):
    """A queue's arrivals, as rows that may each stand for several.

    Attributes:
        times: Each row's time in nanoseconds, shape (rows,).
        counts: How many arrived at that time, shape (rows,).
    """

    times: Ints
    counts: Ints

    @classmethod
    def of_single_arrivals(cls, times: Ints) -> "Rows":
        """Return one row for each arrival. The counts are a view that takes no memory."""
        return cls(times, np.broadcast_to(np.int64(1), len(times)))

    @property
    def arrivals(self) -> int:
        """The number of arrivals in all rows."""
        return int(self.counts.sum(dtype=float))  # floats do not wrap round

    def before(self, times: Ints) -> Ints:
        """Return how many arrived before each of these times."""
        return np.asarray(np.append(0, self.counts.cumsum())[self.times.searchsorted(times)])

    def by_period(self, period_ns: int) -> tuple[Ints, Ints]:
        """Return the periods that have arrivals, and how many each has."""
        periods = self.times // period_ns
        first_rows = np.flatnonzero(np.diff(periods, prepend=-1))
        return periods[first_rows], np.add.reduceat(self.counts, first_rows)


class Unlisted(ABC):
    """Stands in for a field with an entry for every arrival, which may be too large to build."""

    @property
    @abstractmethod
    def listed(self) -> Any:
        """The field's real value."""


def listed_on_use(field_name: str) -> Callable[[type[_Class]], type[_Class]]:
    """Let a dataclass's field be given an `Unlisted`, and give whoever reads it the real value.

    So users get a plain tuple or list, and pay for it only if they ask. Our own code finds what was
    given in `vars(instance)`.
    """

    def read(instance: Any) -> Any:
        given = vars(instance)[field_name]
        return given.listed if isinstance(given, Unlisted) else given

    def write(instance: Any, given: Any) -> None:
        vars(instance)[field_name] = given

    def decorate(cls: type[_Class]) -> type[_Class]:
        setattr(cls, field_name, property(read, write))
        return cls

    return decorate


class CountedTimes(Unlisted):
    """The `times` of a log of counts, kept as rows."""

    def __init__(self, rows: Iterable[Rows]) -> None:
        self.rows = tuple(rows)

    @cached_property
    def listed(self) -> tuple[Ints, ...]:
        """For each queue, the time of every arrival."""
        arrivals = sum(rows.arrivals for rows in self.rows)
        if arrivals > MAX_LISTED_ARRIVALS:
            raise InputError(
                f"the log has {arrivals:,} arrivals, and `times` lists at most "
                f"{MAX_LISTED_ARRIVALS:,}; use its `rows` or `counts`"
            )
        return tuple(rows.times.repeat(rows.counts) for rows in self.rows)


def times_field(by_queue: Iterable[Rows], is_counted: bool) -> Any:
    """Return what an `ArrivalLog` with these rows takes as its `times`."""
    return CountedTimes(by_queue) if is_counted else tuple(rows.times for rows in by_queue)


@listed_on_use("times")
@dataclass(frozen=True, eq=False)
class ArrivalLog:
    """Arrivals by queue, cut into periods. `read_log` makes one.

    Times are whole nanoseconds from the start of period 0. Period k covers the times from
    k · `period_ns` up to, but without, the next boundary.

    Attributes:
        names: The queues, in order.
        times: For each queue, the sorted time of every arrival. A log of counts lists them on
            first use, up to 50 million in all; `rows` has no such cost or limit.
        period_ns: The length of a period.
        periods: The number of periods.
        notes: How the files were read, and any warnings.
        start_clock_ns: The local clock at the start of period 0, in nanoseconds since 1970, as the
            log wrote it or in its `timezone`. None where the times are mere offsets.
        clock_changes: For each change of the clocks, its time and how far they moved.
        zone: The zone of that clock, such as "UTC", "UTC+02:00" or "Europe/Paris". None if the log
            names none.
        start_utc_ns: The start of period 0 in UTC, in nanoseconds since 1970, if that is known.
        order_given: Whether the caller chose the order of the queues. If not, their traffic did.

    Example:
        >>> times = (np.array([0, 25]), np.array([4, 7, 12]))
        >>> log = ArrivalLog(("code", "chat"), times, period_ns=10, periods=3)
        >>> log.counts.tolist()
        [[1, 2], [0, 1], [1, 0]]
    """

    names: tuple[str, ...]
    times: tuple[Ints, ...] = field(repr=False)
    period_ns: int
    periods: int
    notes: tuple[str, ...] = ()
    start_clock_ns: int | None = None
    _: KW_ONLY
    clock_changes: ClockChanges = ()
    zone: str | None = None
    start_utc_ns: int | None = None
    order_given: bool = True

    @property
    def rows(self) -> tuple[Rows, ...]:
        """For each queue, sorted `times` and the `counts` of arrivals at them."""
        given = vars(self)["times"]
        if isinstance(given, CountedTimes):
            return given.rows
        return tuple(map(Rows.of_single_arrivals, given))

    @cached_property
    def counts(self) -> Ints:
        """The arrivals, shape (periods, queues), as an environment's `arrivals` takes them."""
        columns = [
            np.bincount(rows.times // self.period_ns, rows.counts, self.periods).astype(np.int64)
            for rows in self.rows
        ]
        return np.stack(columns, axis=1)

    @property
    def rates(self) -> Floats:
        """Each queue's mean arrivals in a period."""
        return np.array([rows.arrivals / self.periods for rows in self.rows])

    @property
    def variance_to_mean(self) -> Floats:
        """The variance of each queue's counts over their mean: 1 if Poisson, more in bursts."""
        squares = []
        for rows, rate in zip(self.rows, self.rates, strict=True):
            _, counts = rows.by_period(self.period_ns)
            empty_periods = self.periods - len(counts)
            squares.append(((counts - rate) ** 2).sum() + empty_periods * rate**2)
        return np.asarray(np.array(squares) / self.periods / self.rates)

    def queue_index(self, name: str) -> int:
        """Return a queue's place in `names`, ignoring letter case and stray spaces.

        Raises:
            InputError: If the log has no such queue.
        """
        return find_queue(name, self.names)

    def clocks(self) -> Floats | None:
        """Return the seconds after local midnight at each period's end, or None with no clock."""
        if self.start_clock_ns is None:
            return None
        ends = np.arange(1, self.periods + 1) * self.period_ns
        return np.asarray(local_times(self, ends) % DAY / SECOND)

    def in_zone(self, zone: str) -> "ArrivalLog":
        """Return the same arrivals, with the clock of another zone.

        Args:
            zone: Such as "UTC", "UTC+02:00" or "Europe/Paris".

        Raises:
            InputError: If the zone is unknown, or the log does not say what its times are in UTC.
        """
        if zone == self.zone:
            return self
        if self.start_utc_ns is None:
            raise InputError(
                f"the log's times cannot be shown in {zone}, as their own zone is not known; give "
                "it with `timezone`"
            )
        start = self.start_utc_ns
        end = start + self.periods * self.period_ns
        instants = np.arange(start - start % _CLOCK_CHANGE_GRID, end + 1, _CLOCK_CHANGE_GRID)
        offsets = utc_offsets(instants, zone)
        return changed(
            self,
            zone=zone,
            start_clock_ns=start + int(offsets[0]),
            clock_changes=changes_of_offset(instants - start, offsets),
        )

    def split(self, share: float) -> tuple["ArrivalLog", "ArrivalLog"]:
        """Cut the log in two, at a boundary between periods.

        Args:
            share: The share of the periods that goes to the first part.

        Returns:
            The first part, and the rest. The times of each count from its own start.

        Raises:
            InputError: If a part would have no period.
        """
        periods = round(share * self.periods) if 0 < share < 1 else 0
        if not 0 < periods < self.periods:
            raise InputError(
                f"a share of {share} leaves nothing in one part of {self.periods} periods; "
                "`share` must be between 0 and 1"
            )
        cut = periods * self.period_ns
        earlier = []
        later = []
        for times, counts in self.rows:
            before = times < cut
            earlier.append(Rows(times[before], counts[before]))
            later.append(Rows(times[~before] - cut, counts[~before]))

        moved = sum(step for time, step in self.clock_changes if time <= cut)
        is_counted = isinstance(vars(self)["times"], CountedTimes)
        first = replace(self, times=times_field(earlier, is_counted), periods=periods)
        rest = replace(
            self,
            times=times_field(later, is_counted),
            periods=self.periods - periods,
            start_clock_ns=_later(self.start_clock_ns, cut + moved),
            start_utc_ns=_later(self.start_utc_ns, cut),
            clock_changes=tuple((t - cut, step) for t, step in self.clock_changes if t > cut),
        )
        return first, rest


def changed(log: ArrivalLog, **changes: Any) -> ArrivalLog:
    """Return a copy with these fields changed, without building the times of a log of counts."""
    return replace(log, times=vars(log)["times"], **changes)


def local_times(log: ArrivalLog, times: Ints) -> Ints:
    """Return times of a log that has a clock as that clock shows them, in nanoseconds from 1970."""
    local = times + (log.start_clock_ns or 0)
    for time, step in log.clock_changes:
        local[times >= time] += step
    return local


def sparse_counts(log: ArrivalLog) -> tuple[Ints, Ints]:
    """Return the periods that have arrivals, and their rows of `counts`, without building that."""
    by_queue = [rows.by_period(log.period_ns) for rows in log.rows]
    has_arrivals = np.zeros(log.periods, bool)
    for periods, _ in by_queue:
        has_arrivals[periods] = True
    occupied = np.flatnonzero(has_arrivals)
    table = np.zeros((len(occupied), len(by_queue)), np.int64)
    for queue, (periods, counts) in enumerate(by_queue):
        table[occupied.searchsorted(periods), queue] = counts
    return occupied, table


def _later(time: int | None, delay: int) -> int | None:
    return None if time is None else time + delay


def find_queue(name: str, names: Sequence[str]) -> int:
    """Return the place of `name` among `names`, as `ArrivalLog.queue_index` does."""
    keys = [name_key(each) for each in names]
    if name_key(name) not in keys:
        raise InputError(f"the log has no queue {name!r}; it has {quoted(names, SHOWN_QUEUES)}")
    return keys.index(name_key(name))


def utc_offsets(instants: Ints, zone: str) -> Ints:
    """Return how far the zone's clock is ahead of UTC at each instant."""
    import pandas as pd  # slow to load, and most logs never need it

    utc = pd.DatetimeIndex(instants.view("datetime64[ns]"), tz="UTC")
    local = utc.tz_convert(_zone_called(zone)).tz_localize(None)
    return np.asarray(local, "datetime64[ns]").view(np.int64) - instants


def _zone_called(name: str) -> tzinfo:
    fixed = re.fullmatch(r"UTC([+-])([01]\d):([0-5]\d)", name)
    if fixed is None:
        return named_zone(name)
    sign, hours, minutes = fixed.groups()
    offset = timedelta(hours=int(hours), minutes=int(minutes))
    return timezone(-offset if sign == "-" else offset)


def changes_of_offset(times: Ints, offsets: Ints) -> ClockChanges:
    """Return each of the sorted times at which the offset from UTC is new, and by how much."""
    steps = np.diff(offsets)
    is_new = steps != 0
    return tuple(zip(times[1:][is_new].tolist(), steps[is_new].tolist(), strict=True))
