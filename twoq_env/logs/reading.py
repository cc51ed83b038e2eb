"""Runs the steps that the package's docstring lists on all the sources, and says what they did."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from twoq_env.errors import InputError
from twoq_env.logs import records, zones
from twoq_env.logs.arrivals import ArrivalLog, Rows, changed, local_times, times_field
from twoq_env.logs.files import open_table
from twoq_env.logs.options import DAY, MAX_PERIODS, MINUTE, LogFormat, Request, spell_duration, tidy
from twoq_env.logs.queues import Series, as_arrivals, choose_queues
from twoq_env.logs.table import TextTable, amount, no_rows
from twoq_env.logs.table_reader import TableReader, TableResult, apply_where
from twoq_env.logs.zones import Stamps
from twoq_env.types import Ints

# A queue gets a warning if its arrivals span less than this share of the log, and if rows at random
# times would fall so close together with less than this chance.
_SHORT_SPAN_SHARE = 0.75
_SHORT_SPAN_CHANCE = 0.001
_NEAR_THE_END = 1 / 16  # a gap at either end, up to this share of the log, is not worth cutting
# So many times of each queue usually rule out a coarse resolution, which saves a pass over all.
_RESOLUTION_SAMPLE = 1000
# One time of day is suspect if it has this share of the rows, and this many times the others' mean.
_SUSPECT_CLOCK_SHARE = 0.1
_SUSPECT_CLOCK_FACTOR = 8
_CLOCK_SAMPLE = 5000  # rows, spread over the log


def read(given: Any, request: Request) -> ArrivalLog:
    """Do the work of `read_log`."""
    sources = _sources(given, request.form)
    several = len(sources) > 1
    notes: list[str] = []
    tables: dict[str, TableResult] = {}
    filtered_out: list[Series] = []  # queues of which `where` left no row
    for sole_queue, source in sources:
        table = _open(source, sole_queue, request.form)
        if apply_where(table, request.form):
            tables[table.source] = TableReader(table, request, several).read(sole_queue)
        elif sole_queue is not None:
            filtered_out.append(Series(sole_queue, table.source, np.zeros(0, np.int64)))
        notes += table.notes
        del table  # so that only one is held at a time
    if not tables:
        raise InputError(f"`where` leaves no rows; {notes[-1]}")
    stamps = [found.stamps for found in tables.values()]
    zones.check_comparable(dict(zip(tables, stamps, strict=True)))

    series = [each for found in tables.values() for each in found.series]
    series = as_arrivals(series, request.form, request.queues, notes)
    if request.has_window and not any(len(each.times) for each in series):
        span = _span(np.concatenate([each.times for each in stamps]), stamps[0], request.form)
        raise InputError(f"`since` and `until` leave no arrivals; the log runs from {span}")
    is_counted = any(each.counts is not None for each in series)
    if is_counted:
        notes.append(
            "counted arrivals are all placed at their row's time, taken as the start of its "
            "interval; the waits rest on that"
        )

    files_give_order = all(sole_queue is not None for sole_queue, _ in sources)
    chosen = choose_queues(
        series + filtered_out, request.queues, request.top, files_give_order, notes
    )
    notes += _what_was_read(tables, series, chosen, request)
    log, start = _in_periods(chosen, is_counted, stamps, request)
    notes += _warn_of_unequal_spans(log, start, stamps[0], request.form)
    notes += _warn_of_coarse_times(log)
    notes += _warn_of_a_placeholder_clock(log)
    order_given = bool(request.queues) or files_give_order
    distinct_notes = tuple(dict.fromkeys(notes))
    return changed(log, notes=distinct_notes, order_given=order_given)


# Steps 1 and 2: from what was given to tables


class _Array(NamedTuple):
    """Marks a source as one queue's times, so that it is not taken for a path or a frame."""

    times: Any


def _sources(given: Any, form: LogFormat) -> list[tuple[str | None, Any]]:
    """Return a pair for each source: the name of its sole queue, and the path, frame or array.

    The name is None if a column or the headings must name the queues.
    """
    if isinstance(given, Mapping):
        arrays = [(tidy(str(name)), _Array(times)) for name, times in given.items()]
        if not arrays:
            raise InputError("there is nothing to read; give files, a data frame or arrays")
        return list(arrays)
    if hasattr(given, "columns"):  # a data frame of any library
        return [(None, given)]
    items = [given] if isinstance(given, str | os.PathLike) else list(given)
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        return _sources({f"queue {i}": times for i, times in enumerate(items)}, form)

    paths = [Path(item) for item in items]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("the same file is given twice; give each once")
    if len(paths) == 1 or form.queue_column is not None:
        return [(None, path) for path in paths]
    unpacked = [re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name) for path in paths]
    names = [tidy(Path(name).stem) for name in unpacked]  # north.csv.gz holds the queue "north"
    if len({name.casefold() for name in names}) < len(names):
        names = [tidy(str(path)) for path in paths]
    return list(zip(names, paths, strict=True))


def _open(source: Any, sole_queue: str | None, form: LogFormat) -> TextTable:
    if isinstance(source, Path):
        table = open_table(source, form)
    elif isinstance(source, _Array):
        table = records.array_table(f"queue {sole_queue!r}", source.times)
    else:
        table = records.frame_table("the data frame", source)
    if not len(table) or not table.columns:
        raise no_rows(table.source)
    return table


# Step 7: the log, and its notes


def _in_periods(
    chosen: dict[str, Rows], is_counted: bool, stamps: list[Stamps], request: Request
) -> tuple[ArrivalLog, int]:
    """Return the log, and the time at which its period 0 starts."""
    start = min(int(rows.times[0]) for rows in chosen.values())
    last = max(int(rows.times[-1]) for rows in chosen.values())
    periods = (last - start) // request.period_ns + 1
    if periods > MAX_PERIODS:
        span = _span(np.array([start, last]), stamps[0], request.form)
        raise InputError(
            f"a `period` of {spell_duration(request.period_ns)} cuts the log ({span}) into "
            f"{periods:,} periods, and the limit is {MAX_PERIODS:,}; use a longer period, or a "
            "part of the log with `since` and `until`"
        )
    shifted = [Rows(rows.times - start, rows.counts) for rows in chosen.values()]
    times = times_field(shifted, is_counted)
    log = ArrivalLog(tuple(chosen), times, request.period_ns, periods)
    return zones.with_clock(log, stamps, start), start


def _span(times: Ints, stamps: Stamps, form: LogFormat) -> str:
    """Write the earliest and the latest of the times, in the manner of `stamps`."""
    first = stamps.spell(int(times.min()), form.time_unit)
    last = stamps.spell(int(times.max()), form.time_unit)
    return f"{first} to {last}"


def _what_was_read(
    tables: dict[str, TableResult], series: list[Series], chosen: dict[str, Rows], request: Request
) -> list[str]:
    by_source = dict.fromkeys(tables, 0)
    for each in series:
        by_source[each.source] += each.arrivals
    rises = ", as the rises of running totals" if request.form.running_totals else ""
    notes = [
        f"{source}: read {amount(by_source[source], 'arrival')}{rises}, with {found.columns_used}"
        for source, found in tables.items()
    ]
    total = sum(by_source.values())
    kept = sum(rows.arrivals for rows in chosen.values())
    if request.top or kept < total:
        if request.top:
            chooser = "`top` kept"
        elif request.queues:
            chooser = "`queues` kept"
        else:
            chooser = "used"
        notes[-1] += f"; {chooser} {kept:,} of the {total:,} arrivals, in {len(chosen)} queues"
    return notes


def _warn_of_unequal_spans(
    log: ArrivalLog, start: int, stamps: Stamps, form: LogFormat
) -> Iterator[str]:
    """Warn if a queue is absent for much of the log, as if its recording began late or stopped."""
    whole_span = log.periods * log.period_ns
    short = {}
    for name, (times, _) in zip(log.names, log.rows, strict=True):
        share = (times[-1] - times[0] + log.period_ns) / whole_span
        if share >= _SHORT_SPAN_SHARE:
            continue
        # Roughly the chance that so many rows at random times lie within this share of the span.
        chance = len(times) * share ** (len(times) - 1)
        if chance < _SHORT_SPAN_CHANCE:
            short[name] = (int(times[0]), int(times[-1]))
    if not short:
        return

    def spelled(time: int) -> str:
        return stamps.spell(start + time, form.time_unit)

    name, (first, last) = next(iter(short.items()))
    since = max(first for first, _ in short.values())
    until = min(last for _, last in short.values())
    end = max(int(rows.times[-1]) for rows in log.rows)
    slack = _NEAR_THE_END * whole_span
    window = []
    if since > slack:
        window.append(f"`since={spelled(since)!r}`")
    if end - until > slack:
        window.append(f"`until={spelled(until + log.period_ns)!r}`")
    remedy = f"to use the time that they share, give {' and '.join(window)}"
    if since >= until or not window:
        remedy = "they share no time, so check the files, or choose a part with `since` and `until`"
    yield (
        f"Warning: the queues cover very different spans: {name!r} has arrivals only from "
        f"{spelled(first)} to {spelled(last)}, in a log from {spelled(0)} to {spelled(end)}; "
        f"{remedy}"
    )


def _warn_of_coarse_times(log: ArrivalLog) -> Iterator[str]:
    """Warn if all times lie on a grid that is coarser than the period."""
    by_queue = [rows.times for rows in log.rows]
    step = math.gcd(DAY, *(int(np.gcd.reduce(times[:_RESOLUTION_SAMPLE])) for times in by_queue))
    if step > log.period_ns:
        step = math.gcd(step, *(int(np.gcd.reduce(times)) for times in by_queue))
    if step <= log.period_ns:
        return
    length = spell_duration(step)
    yield (
        f"Warning: the times have a resolution of {length}, coarser than the period, so the "
        f"bursts and waits come partly from rounding; prefer `period={length!r}` or longer"
    )
    if step == DAY:
        yield (
            "all arrivals have the same time of day; if another column holds the clock, give "
            "`time_column='DATE+TIME'`"
        )


def _warn_of_a_placeholder_clock(log: ArrivalLog) -> Iterator[str]:
    """Warn if one time of day, such as 0:00:00 for "never", holds many of finely timed rows."""
    if log.start_clock_ns is None:
        return
    step = math.ceil(sum(len(rows.times) for rows in log.rows) / _CLOCK_SAMPLE)
    times = np.concatenate([rows.times[::step] for rows in log.rows])
    clocks, sizes = np.unique(local_times(log, times) % DAY, return_counts=True)
    top = sizes.argmax()
    share = sizes[top] / len(times)
    is_fine = len(clocks) > 2 and np.gcd.reduce(np.diff(np.delete(clocks, top))) <= MINUTE
    if not is_fine or share < _SUSPECT_CLOCK_SHARE:
        return
    if sizes[top] >= _SUSPECT_CLOCK_FACTOR * np.delete(sizes, top).mean():
        clock = np.datetime_as_string(np.datetime64(int(clocks[top]), "ns"), "s").partition("T")[2]
        yield (
            f"Warning: {share:.0%} of the rows have the time of day {clock}, though the others are "
            "finely timed; if it stands for a missing time, the waits and savings are wrong, so "
            "remove those rows or choose another `time_column`"
        )
