"""Arrivals by queue, cut into periods. Times are whole nanoseconds throughout."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from twoq_env.logs.options import NANOSECONDS, SECOND, LogFormat, parse_period
from twoq_env.logs.sources import read_queues
from twoq_env.logs.table import tidy
from twoq_env.model import MAX_QUEUES, Floats, Ints, whole_number

MAX_PERIODS = 1_000_000


@dataclass(frozen=True, eq=False)
class ArrivalLog:
    """Period k covers the times from k · `period_ns` up to, but without, the next boundary.

    Attributes:
        names: The queues, in order.
        times: Each queue's sorted arrival times, in nanoseconds from the start of period 0.
        notes: How the files were read.
        start_clock_ns: The local clock at the start of period 0, in nanoseconds since 1970, as the
            log wrote it or in its `timezone`. None where the times are mere offsets.
        clock_changes: For each change of the clocks, its time and how far they moved.
    """

    names: tuple[str, ...]
    times: tuple[Ints, ...]
    period_ns: int
    periods: int
    notes: tuple[str, ...] = ()
    start_clock_ns: int | None = None
    clock_changes: tuple[tuple[int, int], ...] = field(default=(), kw_only=True)

    @cached_property
    def counts(self) -> Ints:
        """Arrivals by (period, queue), as an environment's `arrivals` takes them."""
        columns = [np.bincount(t // self.period_ns, minlength=self.periods) for t in self.times]
        return np.stack(columns, axis=1)

    @property
    def rates(self) -> Floats:
        return np.array([len(times) / self.periods for times in self.times])

    @property
    def variance_to_mean(self) -> Floats:
        """Of each queue's counts. Poisson arrivals give 1, and bursts more."""
        return np.asarray(self.counts.var(axis=0) / self.rates)

    def clocks(self) -> Floats | None:
        """Seconds after local midnight at the end of each period, if the log has a clock."""
        if self.start_clock_ns is None:
            return None
        ends = np.arange(1, self.periods + 1) * self.period_ns
        local = ends + self.start_clock_ns
        for time, step in self.clock_changes:
            local[ends.searchsorted(time) :] += step
        return np.asarray(local % NANOSECONDS["d"] / SECOND)

    def split(self, share: float) -> tuple["ArrivalLog", "ArrivalLog"]:
        """The first `share` of the periods, and the rest."""
        periods = round(share * self.periods) if 0 < share < 1 else 0
        if not 0 < periods < self.periods:
            raise ValueError(
                f"a share of {share} leaves nothing in one part of {self.periods} periods; "
                "--train-share must be between 0 and 1"
            )
        cut = periods * self.period_ns
        clock = self.start_clock_ns
        if clock is not None:
            clock += cut + sum(step for time, step in self.clock_changes if time <= cut)
        return (
            replace(self, times=tuple(t[t < cut] for t in self.times), periods=periods),
            replace(
                self,
                times=tuple(t[t >= cut] - cut for t in self.times),
                periods=self.periods - periods,
                start_clock_ns=clock,
                clock_changes=tuple((t - cut, step) for t, step in self.clock_changes if t > cut),
            ),
        )


def read_log(
    paths: str | Path | Sequence[str | Path],
    period: str,
    *,
    queues: Sequence[str] = (),
    top: int | None = None,
    form: LogFormat | None = None,
) -> ArrivalLog:
    """Reads one file with a time and a queue column, or one file for each queue.

    Args:
        paths: The file or files.
        period: The time of one service, such as "10min".
        queues: Use only these, in this order. Otherwise the files' order holds, or for a queue
            column the slowest queue comes first.
        top: Use only this many of the busiest queues.
        form: Settles what a file leaves ambiguous.
    """
    period_ns, form = parse_period(period), form or LogFormat()
    if top is not None:
        top = whole_number("--top", top, least=2)
        if queues:
            raise ValueError("--queue and --top both choose the queues; give one of them")
    files = [Path(paths)] if isinstance(paths, str | Path) else [Path(path) for path in paths]
    notes: list[str] = []
    found = read_queues(files, form, notes)
    names = _chosen(found, queues, top, file_order=len(files) > 1 and form.queue_column is None)

    first, last = min(int(found[n][0]) for n in names), max(int(found[n][-1]) for n in names)
    periods = (last - first) // period_ns + 1
    if periods > MAX_PERIODS:
        span = " to ".join(str(np.datetime64(time // SECOND, "s")) for time in (first, last))
        raise ValueError(
            f"--period {period} cuts the log ({span}) into {periods:,} periods, and the limit "
            f"is {MAX_PERIODS:,}; use a longer period or a shorter log"
        )
    times = tuple(found[name] - first for name in names)
    if period_ns < NANOSECONDS["d"] and not any((each % NANOSECONDS["d"]).any() for each in times):
        notes.append(
            "all arrivals have the same time of day; if another column holds the clock, write it "
            "as 08:15 and give --time-column DATE+TIME"
        )
    clock = None if form.time_unit else first
    return ArrivalLog(tuple(names), times, period_ns, periods, tuple(notes), clock)


def _chosen(
    found: dict[str, Ints], queues: Sequence[str], top: int | None, file_order: bool
) -> list[str]:
    busiest = sorted(found, key=lambda name: (-len(found[name]), name.casefold()))
    listed = ", ".join(map(repr, busiest[:8])) + ", ..." * (len(busiest) > 8)
    if queues:
        spellings = {name.casefold(): name for name in found}
        for name in queues:
            if tidy(name).casefold() not in spellings:
                raise ValueError(f"the log has no queue {name!r}; it has {listed}")
        names = [spellings[tidy(name).casefold()] for name in queues]
        if len(set(names)) < len(names):
            raise ValueError("--queue names one queue twice; give each once")
    elif file_order:
        names = [name for name in found if name in busiest[:top]]
    else:
        names = sorted(busiest[:top], key=lambda name: len(found[name]))
    if not 2 <= len(names) <= MAX_QUEUES:
        raise ValueError(
            f"a replay needs 2 to {MAX_QUEUES} queues, not {len(names)}; choose with --queue NAME "
            f"or --top N from the log's {len(found)}: {listed}"
        )
    return names
