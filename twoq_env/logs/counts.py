"""Tells whether a table's rows are single arrivals, counts or running totals, and reads the counts.

Counts come in two layouts. A *wide* table has a column for each queue. A *long* one has a row for
each time and queue, and is read as counts only if the user names the column. Counts that were taken
for single arrivals would give wrong waits without a sign, so any evidence of them stops the reader.

A *moment* is a time that has at least one row, and a *step* is the time from one to the next. The
argument `numbers` is always the result of `whole_number_columns`.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.errors import InputError
from twoq_env.logs.columns.headings import (
    COUNT_HEADING,
    DURATION_HEADING,
    INDEX_HEADING,
    LABEL_HEADING,
    MAYBE_COUNT_HEADING,
    RATE_HEADING,
)
from twoq_env.logs.columns.time_columns import TimeColumns, with_headed_date_order
from twoq_env.logs.dates import is_clock, is_date
from twoq_env.logs.numbers import (
    GROUPING,
    TOO_LARGE,
    epoch_unit,
    is_fraction,
    is_number,
    read_numbers,
)
from twoq_env.logs.options import MINUTE, LogFormat
from twoq_env.logs.table import SAMPLE_ROWS, Cells, TextTable, filled, most
from twoq_env.logs.times import read_times
from twoq_env.types import Ints

BLANK = -1  # stands for a count that is missing
TOTAL_NAME = r"(?i)(^|[^a-z])((sub)?total[et]?s?|totaal|gesamt|summe)($|[^a-z])|^(all|sum)$"

# Headings of numbers that are no counts.
_LABEL_HEADING = rf"^({LABEL_HEADING})$|(\b|_)(id|no|nr|code)$|.[ _]number$"
_MEASURE_HEADING = (
    r"(^|[\W_])(year|month|day|weekday|hour|minute|ms|size|bytes|status|temp(erature)?|price)$|"
    rf"tokens?([ _]count)?$|{DURATION_HEADING}"
)
_WHOLE_NUMBER = re.compile(rf"(\d{{1,13}}|\d{{1,3}}([.,{GROUPING}]\d{{3}})+)([.,]0+)?")
_MILLIONTHS = 10**6  # counts are read this finely, to see whether they are whole

# These shares leave room for the flaws of real tables: gaps, repeated rows and stray cells.
_WHOLE_SHARE = 0.8  # of a count column's filled cells are whole numbers
_NEARLY_ALL = 0.9
_EVEN_SHARE = 0.5  # of the steps between evenly spaced times are the usual one
# Single arrivals seldom share a moment with another queue's, while rows of counts mostly do. So
# this many queues a moment, on average, suggest counts.
_SHARED_QUEUES_A_MOMENT = 1.2
_CHANCE_MEETINGS = 2  # so many shared moments prove nothing
# Moments are dense if this share of the steps are one step of their grid. Single arrivals that were
# so dense would often put two rows on one moment, so one row at each suggests counts.
_DENSE_SHARE = 0.3
_COARSE_STEP = 5 * MINUTE  # times on such a grid are more likely intervals than instants
_JUDGED_ROWS = 5000  # of each queue, to judge the spacing by
_EARLIEST_YEAR = 1900
_ANY_HEADING = "."  # a pattern for every heading that is not empty
_LONG_NUMBER = re.compile(r"\d{10}")  # more likely a phone or ticket number than a count
_ROWS_TO_TELL_AN_INDEX = 10  # fewer counts may rise one by one by chance


def whole_number_columns(table: TextTable, when: TimeColumns) -> list[int]:
    """Return the columns that could hold counts, as they mostly hold whole numbers.

    Rows from the whole table are checked besides the sample, as a column may be blank at first.
    """
    spread = np.unique(np.linspace(0, len(table) - 1, SAMPLE_ROWS).astype(int))
    found = []
    for column in table.columns:
        first = filled(table.sample[column])
        if column in when.all or column in table.pinned or not _are_whole(first):
            continue
        if most(first, epoch_unit) and not table.headed(COUNT_HEADING, [column]):
            continue
        all_over = first + filled(table.texts(column).take(spread).to_pylist())
        if all_over and _are_whole(all_over):
            found.append(column)
    return found


def _are_whole(cells: list[str]) -> bool:
    return sum(bool(_WHOLE_NUMBER.fullmatch(cell)) for cell in cells) >= _WHOLE_SHARE * len(cells)


def read_counts(cells: Cells, decimal: str | None) -> Ints:
    """Return a column's counts, with `BLANK` for those that are missing."""
    missing = cells.missing()
    zeroed = replace(cells, texts=pc.if_else(missing, "0", cells.texts))
    millionths = read_numbers(zeroed, _MILLIONTHS, decimal)
    cells.refuse(millionths == TOO_LARGE, "is too large a count; fix or remove the line")
    cells.refuse(millionths < 0, "is not a count, as it is negative; fix or remove the line")
    counts, fraction = np.divmod(millionths, _MILLIONTHS)
    cells.refuse(
        fraction != 0,
        "is a fraction, and counts must be whole numbers; give the counts and not rates or "
        "averages, or round them",
    )
    return np.where(missing, BLANK, counts)


def leave_out_total_rows(
    table: TextTable, when: TimeColumns, numbers: list[int], decimal: str | None
) -> None:
    """Leave out rows without a time that are called a total, or that add up the others."""
    if not numbers:
        return
    undated = ~np.any([table.read(column).match(r"\d") for column in when.date or when.clock], 0)
    if not undated.any():
        return
    called = [
        np.asarray(pc.match_substring_regex(table.texts(c), TOTAL_NAME)) for c in table.columns
    ]
    totals = undated & np.any(called, axis=0)
    for column in numbers:  # the sum shows a total in any language
        with suppress(InputError):  # a column that cannot be read shows nothing
            counts = read_counts(table.read(column), decimal).clip(min=0)
            dated = counts[~undated]
            adds_up = counts[undated & ~totals].sum() == dated.sum()
            has_several_parts = dated.sum() > dated.max(initial=0)  # or else it may be a copy
            if adds_up and has_several_parts:
                totals = undated
    table.leave_out(totals, "of totals")


# Wide tables


def evident_wide_columns(
    table: TextTable, when: TimeColumns, numbers: list[int], form: LogFormat
) -> list[int]:
    """Return the columns of counts, if the table is clearly wide. Ask if it only may be.

    It is clearly wide if the times are evenly spaced, and all else is columns of whole `numbers`.
    """
    others = _beside_the_time(table, when, numbers)
    numbers = [column for column in numbers if column in others]
    blank = [column for column in others if not filled(table.sample[column])]
    counters = sorted(
        {*numbers, *table.headed(_ANY_HEADING, blank)}
    )  # a counter may have stayed idle
    other_times = table.mostly(lambda text: is_date(text) or is_clock(text))
    words = [column for column in others if column not in numbers + blank + other_times]
    doubtful = table.headed(f"{_LABEL_HEADING}|{_MEASURE_HEADING}", numbers)
    usable = numbers if words else [c for c in counters if not table.is_empty(c)]
    has_two_queues = len(set(usable) - set(doubtful)) >= 2
    if not has_two_queues or not numbers or table.headed("^queue$", others):
        return []

    times = _times_of_filled_rows(table, when, form)
    steps = np.diff(np.sort(times)).astype(np.int64)
    is_even = (
        len(steps) > 0
        and (steps > 0).mean() >= _NEARLY_ALL
        and _commonest_share(steps) >= _EVEN_SHARE
    )
    could_be_queues = all(
        table.headings[column] and not _repeats_part_of_time(table.sample[column], times)
        for column in numbers
    )
    if is_even and could_be_queues and not words and not doubtful:
        return counters

    no_time_repeats = steps.all()
    may_be_wide_with_gaps = not words and no_time_repeats
    may_be_wide = _is_coarse(steps) and (is_even or may_be_wide_with_gaps)
    if may_be_wide or (is_even and not table.headed(LABEL_HEADING, words)):
        raise InputError(
            f"{table.source} may have a column of counts for each queue; name each with `queues`, "
            f"from {table.listed(_numeric(table, others, numbers))}, or else give `queue_column`"
        )
    return []


def named_wide_columns(
    table: TextTable, when: TimeColumns, numbers: list[int], queues: Sequence[str]
) -> list[int]:
    """Return the columns that `queues` names, if each of its names is a column of numbers."""
    if not queues:
        return []
    numeric = _numeric(table, _beside_the_time(table, when, numbers), numbers)
    matches = [table.called(name) for name in queues]
    if all(len(found) == 1 and found[0] in numeric for found in matches):
        return list(dict.fromkeys(found[0] for found in matches))
    return []


def _beside_the_time(table: TextTable, when: TimeColumns, numbers: list[int]) -> list[int]:
    """Return the columns that are not the time, not row numbers, and not pinned by `where`."""
    indexes = [c for c in table.headed(INDEX_HEADING, numbers) if _is_row_index(table, c)]
    return [c for c in table.columns if c not in [*when.all, *indexes, *table.pinned]]


def _numeric(table: TextTable, columns: list[int], whole: list[int]) -> list[int]:
    """Return those of the columns that hold numbers of any kind, or have only a heading so far."""
    blank = [
        column for column in table.headed(_ANY_HEADING, columns) if not filled(table.sample[column])
    ]
    numeric = {*whole, *blank, *table.mostly(is_number)}
    return [column for column in columns if column in numeric]


def _times_of_filled_rows(table: TextTable, when: TimeColumns, form: LogFormat) -> Ints:
    """Read the times only to see their spacing, and so without notes."""
    cells = {column: replace(table.read(column), notes=[]) for column in when.all}
    blank = np.any([part.missing() for part in cells.values()], axis=0)
    if blank.all():
        return np.zeros(0, np.int64)
    date = [cells[column].without(blank) for column in when.date]
    clock = [cells[column].without(blank) for column in when.clock]
    form = with_headed_date_order(form, table, when)
    return read_times(date, clock, form, alone=True).times


def _is_row_index(table: TextTable, column: int) -> bool:
    values = [int(cell) for cell in table.sample[column] if re.fullmatch(r"\d{1,18}", cell)]
    return {later - earlier for earlier, later in pairwise(values)} == {1}


def _repeats_part_of_time(cells: list[str], times: Ints) -> bool:
    """Return whether a column repeats a part of the time, such as its hour, counted from 0 or 1."""
    values = np.array([int(x) if re.fullmatch(r"\d{1,4}", x) else BLANK for x in cells], int)
    # Small values prove nothing. Zeros and ones may always match by chance, and with only one or
    # two rows, so may any value below a year.
    by_chance_up_to = 1 if len(values) > 2 else _EARLIEST_YEAR
    if values.max(initial=0) <= by_chance_up_to:
        return False
    stamps = pa.array(times[: len(values)].view("datetime64[ns]"))
    for part in (pc.year, pc.month, pc.iso_week, pc.day, pc.day_of_week, pc.hour):
        differences = values[: len(stamps)] - np.asarray(part(stamps))
        if set(differences.tolist()) in ({0}, {1}):
            return True
    return False


def _is_coarse(steps: Ints) -> bool:
    return bool(np.gcd.reduce(steps) >= _COARSE_STEP)


def _commonest_share(values: Ints) -> float:
    return float(np.unique(values, return_counts=True)[1].max() / len(values))


# Long tables


class _Spacing(NamedTuple):
    """Signs, in the spacing of a long table's times, that its rows are counts.

    All but `coarse` also require that a queue has the same number of rows, usually one, at nearly
    all its moments. Single arrivals vary in that.

    Attributes:
        coarse: The moments lie on a grid of `_COARSE_STEP` or more.
        shared: The queues have rows at the same moments, more often than by chance.
        regular: Either `shared`, or the moments fill much of a grid that is coarse or has one
            queue.
        complete: Both `shared`, and nearly every queue has just one row at every moment.
    """

    coarse: bool
    shared: bool
    regular: bool
    complete: bool


def _spacing(times_by_queue: Sequence[Ints]) -> _Spacing:
    distinct = [np.unique(times[:_JUDGED_ROWS], return_counts=True) for times in times_by_queue]
    entries = sum(len(moments) for moments, _ in distinct)  # pairs of a queue and a moment
    all_moments = np.unique(np.concatenate([moments for moments, _ in distinct]))
    moments = len(all_moments)
    steps = np.diff(all_moments)
    coarse = _is_coarse(steps)

    # Counts have as many rows for one entry as for the next. Single arrivals vary.
    usual_entries = sum(_commonest_share(rows) * len(rows) for _, rows in distinct)
    steady = usual_entries >= _NEARLY_ALL * entries

    beyond_chance = coarse or entries - moments > _CHANCE_MEETINGS or moments <= _CHANCE_MEETINGS
    shared = steady and entries >= _SHARED_QUEUES_A_MOMENT * moments and beyond_chance
    dense = len(steps) > 1 and (steps == np.gcd.reduce(steps)).mean() >= _DENSE_SHARE
    regular = shared or (steady and dense and (coarse or len(times_by_queue) == 1))
    single_entries = sum(int((rows == 1).sum()) for _, rows in distinct)
    is_filled = single_entries >= _NEARLY_ALL * moments * len(times_by_queue)
    complete = shared and is_filled and moments > _CHANCE_MEETINGS
    return _Spacing(coarse, shared, regular, complete)


def refuse_unread_counts(
    table: TextTable, unused: list[int], numbers: list[int], times_by_queue: Sequence[Ints]
) -> None:
    """Stop if a heading or the spacing of the times suggests that rows are no single arrivals.

    Args:
        table: A table whose rows are about to be taken for single arrivals.
        unused: Its columns that hold neither the times nor the queues.
        numbers: Its columns of whole numbers.
        times_by_queue: The times of each queue's rows.
    """
    # A column of ones gives the same arrivals, whether or not it is a count.
    whole = [
        c for c in unused if c in numbers and not pc.all(pc.equal(table.texts(c), "1")).as_py()
    ]
    fractional = [c for c in unused if c not in numbers and most(table.sample[c], is_fraction)]
    if not whole and not fractional:
        return
    # The stronger the evidence of the spacing, the less is needed from the heading.
    possible = [column for column in whole if not _is_label(table, column)]
    likely = [column for column in possible if not table.headed(_MEASURE_HEADING, [column])]

    spacing = _spacing(times_by_queue)
    suspects = table.headed(COUNT_HEADING, whole)
    if not suspects and spacing.regular:
        suspects = likely
    if not suspects and spacing.shared and spacing.coarse:
        suspects = possible
    if suspects:
        raise InputError(
            f"the rows of {table.source} look like counts; choose with `count_column` from "
            f"{table.listed(suspects)}, or give `count_column='none'` if each row is one arrival"
        )
    _refuse_rates(table, fractional, spacing)
    unsure = table.headed(MAYBE_COUNT_HEADING, likely)
    if unsure:
        table.notes.append(
            f"{table.source}: each row is taken as one arrival; if a column such as "
            f"{table.listed(unsure[:1])} says how many arrived, give `count_column`"
        )


def _is_label(table: TextTable, column: int) -> bool:
    """Return whether a column's numbers identify things, as row, ticket and phone numbers do."""
    sample = table.sample[column]
    is_index = len(sample) >= _ROWS_TO_TELL_AN_INDEX and _is_row_index(table, column)
    is_long = most(sample, _LONG_NUMBER.match)
    return is_index or is_long or bool(table.headed(_LABEL_HEADING, [column]))


def _refuse_rates(table: TextTable, fractional: list[int], spacing: _Spacing) -> None:
    """Stop at a long table of rates or averages. Most fractions are only an arrival's weight."""
    prices = table.headed("total$", fractional)
    suspects = [
        column for column in table.headed(COUNT_HEADING, fractional) if column not in prices
    ]
    if spacing.regular:
        suspects += table.headed(RATE_HEADING, fractional)
    if spacing.complete:
        suspects += [c for c in fractional if not table.headed(_MEASURE_HEADING, [c])]
    if suspects:
        raise InputError(
            f"the rows of {table.source} look like counts, but {table.listed(suspects[:1])} holds "
            "fractions; give whole numbers and not rates or averages, or give "
            "`count_column='none'` if each row is one arrival"
        )


# Running totals

# Counts are taken for running totals from so many rises. Ordinary counts rise 6 times in a row only
# once in 7! = 5,040 tries.
_RISES_TO_TELL = 6
# Running totals may fall once in so many steps, which allows a daily reset in hourly rows.
_STEPS_A_RESET = 12
# They also need so many rises for each fall. Sparse counts, such as 0 0 1 0 0, seldom fall either,
# but do so as often as they rise.
_RISES_A_RESET = 3
# A long log that never falls needs only so many rises. One may be a queue that opened late.
_RISES_WHEN_QUIET = 2


def look_like_running_totals(series: Sequence[tuple[Ints, Ints]]) -> bool:
    """Return whether counts never fall, apart from rare resets.

    Args:
        series: For each queue, the times and the counts of its rows.
    """
    all_rises = 0
    all_falls = 0
    most_steps = 0
    for times, counts in series:
        # Rows at one time are added up, as the sum of several running totals is one too.
        known = counts != BLANK
        _, moment_of_row = np.unique(times[known], return_inverse=True)
        steps = np.diff(np.bincount(moment_of_row, counts[known]))
        rises = int((steps > 0).sum())
        falls = int((steps < 0).sum())
        most_resets = min(len(steps) / _STEPS_A_RESET, rises / _RISES_A_RESET)
        if rises >= _RISES_TO_TELL and falls <= most_resets:
            return True
        all_rises += rises
        all_falls += falls
        most_steps = max(most_steps, len(steps))

    # A short or quiet log has few rises, so it is judged as a whole, and may have no fall at all.
    is_quiet = most_steps >= _STEPS_A_RESET and all_rises >= _RISES_WHEN_QUIET
    return not all_falls and (all_rises >= _RISES_TO_TELL or is_quiet)


def rises_of(name: str, times: Ints, totals: Ints, counters: Ints, notes: list[str]) -> Ints:
    """Turn one queue's running totals into the arrivals from each row's time to the next row's.

    The totals 10, 14, 3, 8 give 4, 3, 5, 0: a fall is a restart from zero, and nothing is known of
    the time after the last row. Rows with a blank total are passed over. `counters` says
    which of the queue's counters each row is from.
    """
    rows = np.flatnonzero(totals != BLANK)
    rows = rows[np.lexsort((times[rows], counters[rows]))]
    goes_on = np.diff(counters[rows]) == 0
    earlier = rows[:-1][goes_on]
    later = rows[1:][goes_on]
    steps = totals[later] - totals[earlier]
    if ((times[later] == times[earlier]) & (steps != 0)).any():
        raise InputError(
            f"{name!r} has different running totals at one time; tell its counters apart with "
            "`id_column`, keep one with `where`, or give `timezone` if the clocks went back"
        )
    restarts = steps < 0
    if restarts.any():
        notes.append(_about_restarts(name, int(restarts.sum()), len(steps)))
    rises = np.zeros(len(totals), np.int64)
    rises[earlier] = np.where(restarts, totals[later], steps)
    return rises


def _about_restarts(name: str, falls: int, steps: int) -> str:
    note = (
        f"the running total of {name!r} falls in {falls:,} of {steps:,} steps, and each fall is "
        "taken as a restart from zero"
    )
    if falls <= max(1, steps / _STEPS_A_RESET):
        return note
    return (
        f"Warning: {note}; so many suggest plain counts, or the totals of several servers mixed "
        "together, which `id_column` can tell apart"
    )
