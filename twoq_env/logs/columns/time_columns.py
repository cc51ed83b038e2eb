"""Finds the columns that give each row's time: one whole time, or a date and a clock."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from twoq_env.errors import InputError
from twoq_env.logs import dates
from twoq_env.logs.columns.headings import (
    COUNT_HEADING,
    DURATION_HEADING,
    INDEX_HEADING,
    LABEL_HEADING,
    NoColumnError,
    column_called,
    is_word,
    several_could_serve,
)
from twoq_env.logs.delimited import TIME_HEADING
from twoq_env.logs.numbers import epoch_unit, is_number
from twoq_env.logs.options import LogFormat, quoted
from twoq_env.logs.table import TextTable, filled, most

# Patterns for headings. They are searched for in any letter case.
_CLOCK_HEADING = r"^(time|t|at|(uhr)?zeit|heure|h?ora|tijd|tid)$|clock|arriv|start|slot"
_DATE_HEADING = r"dat[aeou]|day|month|year|week|fecha|jour|tag\b|\bdag\b"
_HOUR_WORDS = r"hour|hr|hh|h|stunde|heure|h?ora|uur|timme|godzina"
_HOUR_HEADING = rf"^({_HOUR_WORDS})([ _]?of[ _]?(the[ _])?day)?$"
_MAYBE_HOUR_HEADING = rf"(\b|_)({_HOUR_WORDS}|time|(uhr)?zeit|hhmm)(\b|_)|^t$|hour|time$"
_DATE_PART_HEADINGS = (r"^(year|yr|yyyy|jahr)$", r"^(month|mo|mon|monat)$", r"^(day|dd|tag)$")
_TRIP_HEADING = r"^(trip|run|train|bus|journey|departure)\D{0,5}\d+$"
_MINUTE_HEADING = r"^(minute|min)$"
_SECOND_HEADING = r"^(second|sec)$"
_NUMBERED_TIME = re.compile(rf"(?i)(({_HOUR_WORDS})[ _]?)?(?P<number>\d{{1,4}})$")  # 8, h08, HR_8

# Patterns for cells.
_HOUR = r"([01]?\d|2[0-4])"
_WHOLE_HOUR = re.compile(rf"{_HOUR}(\.0)?$")
_CLOCK_DIGITS = re.compile(r"\d{1,6}(\.0)?$")  # 8, 815 or 081500
_DATE_PART = re.compile(r"(\d{1,4}(\.0)?|[^\W\d]+)$")  # 2024, 5 or May
_TWELVE_HOUR_CLOCK = re.compile(r"(^|\s)(0?[1-9]|1[0-2]):[\d:.,]+$|^(0?[1-9]|1[0-2])$")
_MAYBE_A_DATE = re.compile(
    r"(?i)\d{4}|\d\D+\d|^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?$"
)
# What may be a time of day, though not one that is read unasked.
_MAYBE_A_CLOCK = re.compile(
    rf"""\W? [^\x00-\x7f]* \s? {_HOUR}   # perhaps after a word in another script: 上午8:00
    ( [:h][0-5]\d                       # 08h00
    | \s?[ap]m\b                        # 8am
    | (\.?[0-5]\d)? h? \s?[-\u2013]\s? {_HOUR} (\.?[0-5]\d)? \s?(h|uhr|[ap]m)? $ )  # 8-9
    """,
    re.VERBOSE | re.IGNORECASE,
)

_MOST_CLOCK_PARTS = 4  # hour, minute, second, and AM or PM
_FEWEST_TRIPS = 3
_TRIP_SHARE = 0.6  # of the columns; a log of calls has several clocks too, but more beside them
_NOON = 12
_HOURS_A_DAY = 24
_SIGNS_OF_A_DURATION = 2  # of three; real clocks often show one, but seldom two
_STEPS_TO_TELL = 5  # fewer steps from row to row may show any order by chance
_STEADY_SHARE = 0.7  # of an hour column's changes are by one; the rest are nights and gaps
_SMALL_HOURS = 3  # few arrivals come before 03:00, but most durations are under three hours
_LAST_TIMETABLE_HOUR = 30  # a timetable's day may run until 06:00 on the next
_MIXED_SHARE = 0.2  # values that rise so often, and fall so often too, are in no order
_LONGEST_DIGIT_DATE = 15  # characters; longer numbers are epoch microseconds or finer


class TimeColumns(NamedTuple):
    """The columns that together give a row's time.

    Attributes:
        date: One column, or three for year, month and day. A single column may hold the whole
            time in any form: a date with its clock, a number, or just a clock. It is empty only if
            the user joins columns that begin with the hour.
        clock: The columns that add a time of day to `date`, if any: one column, or hour, minute
            and perhaps second. A column of AM or PM may come last.
    """

    date: list[int]
    clock: list[int]

    @property
    def all(self) -> list[int]:
        """The columns of both parts."""
        return self.date + self.clock


def time_columns(table: TextTable, form: LogFormat) -> TimeColumns:
    """Return the columns that the user named, or else those that can only be the time."""
    _refuse_times_across_the_top(table)
    if form.time_column is None:
        _refuse_trips_across_the_top(table)
        date, clock = _find_time(table, form)
    else:
        date, clock = _named_time(table, form.time_column)
    # A clock that goes past 12 needs no AM or PM. Such a column is then a shift, or the like.
    am_or_pm = [column for column in table.mostly(dates.is_am_or_pm) if column not in clock]
    with_hours = (clock or date)[0]
    if len(am_or_pm) == 1 and all(map(_TWELVE_HOUR_CLOCK.search, table.sample[with_hours])):
        return TimeColumns(date, clock + am_or_pm)
    return TimeColumns(date, clock)


def _refuse_times_across_the_top(table: TextTable) -> None:
    """Refuse a table with a row for each queue and a column for each time."""
    across = []
    for column in table.columns:
        heading = table.headings[column]
        if is_number(heading) and not dates.is_date(heading):
            continue  # a queue's number may look like an epoch time
        # Times are not taken for a header, so they may be in the first row.
        cells = [heading, *table.sample[column]] if heading else table.sample[column]
        if any(map(dates.is_clock, cells[1:2])):  # under the name of a trip
            cells = cells[1:]
        top, *below = cells or [""]
        is_plain_below = most(below, is_number) and not most(below, dates.is_time)
        if is_plain_below and (dates.is_time(top) or dates.is_clock(top)):
            across.append(top)
    if len(across) >= 2:
        raise InputError(
            f"{table.source} has its times across the top ({quoted(across, 2)}), with queues as "
            "rows; transpose it, so that each time has a row and each queue a column"
        )


def _refuse_trips_across_the_top(table: TextTable) -> None:
    """Refuse a timetable as it is printed, with a row for each stop and a column for each trip."""
    clocks = [c for c in table.columns if most(filled(table.sample[c]), dates.is_clock)]
    if table.mostly(dates.is_time) or table.headed(f"{_CLOCK_HEADING}|{DURATION_HEADING}", clocks):
        return
    trips = clocks or table.headed(_TRIP_HEADING, table.columns)
    words = [table.sample[c] for c in table.mostly(is_word) if c not in trips]
    has_a_row_a_stop = words and len(set(words[0])) == len(words[0])
    if has_a_row_a_stop and len(trips) >= max(_FEWEST_TRIPS, _TRIP_SHARE * len(table.columns)):
        raise InputError(
            f"{table.source} seems to have its trips across the top, with a column for each and a "
            "row for each stop; reshape it, so that each arrival has a row with its time and "
            "queue, or else name the arrivals' column with `time_column`"
        )


def refuse_numbered_times(table: TextTable) -> None:
    """Ask about a column for each hour or minute, such as 0 to 23, beside a column of names."""
    top = table.headings
    if not any(top):  # numbers are not taken for a header, so they are in the first row
        top = [cells[0] if cells else "" for cells in table.sample]
    numbered = {match["number"]: match[0] for match in map(_NUMBERED_TIME.match, top) if match}
    numbers = list(map(int, numbered))
    from_zero = list(range(len(numbers)))
    from_one = list(range(1, len(numbers) + 1))
    count_up = numbers in (from_zero, from_one)
    if len(numbers) < _HOURS_A_DAY or not count_up:
        return
    if table.mostly(is_word) and not table.mostly(dates.has_clock):
        first, *_, last = numbered.values()
        raise InputError(
            f"{table.source} seems to have its times across the top ({first!r} to {last!r}), with "
            "queues as rows; transpose it, so that each time has a row and each queue a column, or "
            "else name the columns with `time_column` and `queues`"
        )


def _named_time(table: TextTable, given: str) -> TimeColumns:
    """Read a name such as "time", "date+time" or "year+month+day+hour+minute"."""
    names = [given]
    if not table.called(given):  # a heading may itself have a plus sign
        halves = given.split("+", 1)
        names = halves if all(map(table.called, halves)) else given.split("+")
    first = column_called(table, names[0], "time_column", dates.is_time)
    columns = [first, *(column_called(table, x, "time_column", dates.is_clock) for x in names[1:])]

    if len(columns) == 1 or not most(table.sample[first], _DATE_PART.match):
        date = [first]
    elif table.headed(_HOUR_HEADING, [first]):
        date = []
    elif len(columns) >= 3:
        date = _year_month_day(table, columns[:3]) or columns[:3]
    else:
        date = [first]
    clock = columns[len(date) :]
    if len(clock) > _MOST_CLOCK_PARTS:
        raise InputError(
            "`time_column` joins a date, or a year, month and day, with a clock, or an hour, "
            f"minute and second; got {given!r}"
        )
    return TimeColumns(date, clock)


def _year_month_day(table: TextTable, columns: list[int]) -> list[int]:
    """Return the three columns that are headed so, in that order, or none."""
    parts = [table.headed(heading, columns) for heading in _DATE_PART_HEADINGS]
    return [part[0] for part in parts] if all(len(part) == 1 for part in parts) else []


def with_headed_date_order(form: LogFormat, table: TextTable, when: TimeColumns) -> LogFormat:
    """Return the format, with the year first if the date's first column is headed as the year.

    That matters for a year of two digits.
    """
    if len(when.date) > 1 and table.headed(_DATE_PART_HEADINGS[0], when.date[:1]):
        return replace(form, date_order="ymd")
    return form


def _find_time(table: TextTable, form: LogFormat) -> TimeColumns:
    """Find the columns of the time, where the user has named none.

    In order, it looks for a bare date with any clock beside it, for one column of dates or numbers,
    for columns of year, month and day, for dates with unknown months, and for clocks alone.
    """
    if len(table.columns) == 1 and table.unit == "row":  # an array of times
        return TimeColumns([0], [])
    days = table.mostly(dates.is_date)
    if not days and form.date_order:  # the user has said that digits such as 240513 are a date
        days = table.mostly(
            lambda text: len(text) <= _LONGEST_DIGIT_DATE and dates.setting_of(text)
        )
    numbers = table.mostly(is_number if form.time_unit else epoch_unit)
    if form.time_unit:
        numbers = table.headed(TIME_HEADING, numbers) or numbers
    counts = table.headed(COUNT_HEADING, numbers)
    numbers = [column for column in numbers if column not in days + counts]

    # A bare date may have its clock in another column.
    if len(days) == 1 and not most(table.sample[days[0]], dates.has_clock):
        clocks = _possible_clocks(table, days)
        if clocks or not numbers:
            return TimeColumns(days, _clock_beside(table, days, clocks))
    candidates = sorted(days + numbers)
    if len(candidates) > 1:
        raise InputError(several_could_serve(table, "arrival times", "time_column", candidates))
    if candidates and all(map(dates.is_epoch_day, table.sample[candidates[0]])):
        clocks = _possible_clocks(table, candidates)
        return TimeColumns(candidates, _clock_beside(table, candidates, clocks))
    if candidates:
        return TimeColumns(candidates, [])

    parts = _year_month_day(table, table.columns)
    if parts:
        return TimeColumns(parts, _clock_beside(table, parts, _possible_clocks(table, parts)))
    foreign = table.mostly(dates.unknown_month)
    if foreign:
        return TimeColumns(foreign[:1], [])  # reading it names the month that is unknown
    return TimeColumns(_lone_clock(table), [])


def _possible_clocks(table: TextTable, date: list[int]) -> list[int]:
    """Return the columns beside the date that look like 08:05, 8am or 8-9, but not like 8."""
    clocks = {*table.mostly(dates.is_clock), *table.mostly(_MAYBE_A_CLOCK.match)}
    return sorted(clocks.difference(date))


def _clock_beside(table: TextTable, date: list[int], clocks: list[int]) -> list[int]:
    """Return the columns that give the time of day to a bare date, if any do."""
    # A cell such as 0:05:26 may be a duration.
    like_durations = [
        clock
        for clock in clocks
        if _signs_of_a_duration(table, date[-1], clock) >= _SIGNS_OF_A_DURATION
    ]
    called_durations = table.headed(DURATION_HEADING, clocks)
    all_are_durations = all(c in called_durations and c in like_durations for c in clocks)
    if not clocks or all_are_durations:
        return _hour_beside(table, date)
    clocks = [clock for clock in clocks if clock not in called_durations] or clocks
    first = clocks[0]
    may_be_duration = first in like_durations + called_durations
    is_sure = not may_be_duration and most(table.sample[first], dates.is_clock)
    if len(clocks) == 1 and is_sure:
        return clocks
    raise _unclear_clock(table, date, [[clock] for clock in clocks])


def _hour_beside(table: TextTable, date: list[int]) -> list[int]:
    """Return a column of hours, with any of minutes and seconds. Ask about other bare digits."""
    other_hours = table.headed(_HOUR_HEADING, table.mostly(is_number))  # such as 8.25
    digits = sorted({*table.mostly(_CLOCK_DIGITS.match), *other_hours}.difference(date))
    durations = table.headed(DURATION_HEADING, digits)
    clocks = []
    is_sure = False
    for column in table.headed(_MAYBE_HOUR_HEADING, [c for c in digits if c not in durations]):
        clock = [column]
        cells = filled(table.sample[column])
        if table.headed(_HOUR_HEADING, clock) and all(map(_WHOLE_HOUR.match, cells)):
            is_sure = True
            minute = table.headed(_MINUTE_HEADING, digits)[:1]
            second = table.headed(_SECOND_HEADING, digits)[:1]
            if minute:
                clock += minute + second
        clocks.append(clock)
    if not clocks:
        return []
    if len(clocks) == 1 and is_sure:
        return clocks[0]
    raise _unclear_clock(table, date, clocks)


def refuse_unread_hours(table: TextTable, when: TimeColumns, unused: list[int]) -> None:
    """Ask about a column beside a bare date that steps through the hours, whatever its heading."""
    first = table.sample[when.all[0]]
    has_dates = len(when.date) > 1 or most(first, dates.is_date) or most(first, dates.is_epoch_day)
    if when.clock or not has_dates or most(first, dates.has_clock):
        return
    labels = table.headed(f"{LABEL_HEADING}|{INDEX_HEADING}|{_DATE_HEADING}", unused)
    hours = [c for c in unused if c not in labels and _steps_through_hours(table.sample[c])]
    if hours:
        raise _unclear_clock(table, when.date, [[column] for column in hours])


def _steps_through_hours(cells: list[str]) -> bool:
    """Return whether all cells could be hours, reach the afternoon, and mostly change by one."""
    if not all(map(_WHOLE_HOUR.match, cells)):
        return False
    hours = np.array(cells, float)
    changes = np.diff(hours)
    changes = changes[changes != 0]
    by_one = max((changes == 1).sum(), (changes == -1).sum())  # the newest row may come first
    is_steady = by_one >= max(_STEPS_TO_TELL, _STEADY_SHARE * len(changes))
    return bool(is_steady and hours.max() > _NOON)


def _unclear_clock(table: TextTable, date: list[int], clocks: list[list[int]]) -> InputError:
    choices = ["+".join(table.names[column] for column in date + clock) for clock in [*clocks, []]]
    return InputError(
        f"it is unclear which column of {table.source}, if any, holds the time of day; choose "
        f"with `time_column` from {quoted(choices)}"
    )


def _signs_of_a_duration(table: TextTable, date: int, column: int) -> int:
    """Count the signs, from 0 to 3, that a column of clocks holds durations.

    They are a heading that is unusual for a clock, hours that are mostly very small or ever very
    large, and values that are in no order within a day.
    """
    found = zip(table.sample[date], map(dates.find_clock, table.sample[column]), strict=False)
    rows = [(day, (int(clock["hour"]), int(clock["minute"]))) for day, clock in found if clock]
    is_am_pm_or_slot = re.search(r"(?i)m|\d\s?[-\u2013]\s?\d", table.sample[column][0])
    if not rows or is_am_pm_or_slot:
        return 0
    odd_heading = not table.headed(_CLOCK_HEADING, [column])

    hours = sorted(hour for _, (hour, _) in rows)
    ninth_decile = hours[len(hours) * 9 // 10]
    odd_hours = ninth_decile < _SMALL_HOURS or hours[-1] > _LAST_TIMETABLE_HOUR

    # In a log that is sorted by day, clocks nearly always rise, or always fall. Durations do both.
    changes_of_day = 0
    falls = []
    for (day, clock), (next_day, next_clock) in pairwise(rows):
        changes_of_day += day != next_day
        if day == next_day and clock != next_clock:
            falls.append(next_clock < clock)
    is_sorted_by_day = changes_of_day < len({day for day, _ in rows})
    rarer_way = min(falls.count(True), falls.count(False))
    is_mixed = len(falls) >= _STEPS_TO_TELL and rarer_way > _MIXED_SHARE * len(falls)
    no_order = is_sorted_by_day and is_mixed
    return odd_heading + odd_hours + no_order


def _lone_clock(table: TextTable) -> list[int]:
    """Return the one column of clocks in a table that has nothing like a date.

    This is the last resort of `_find_time`.

    Raises:
        InputError: If there are several columns of clocks.
        NoColumnError: If there is none, or if another column may be a date that cannot be read.
    """
    clocks = table.mostly(dates.is_clock)
    others = [column for column in table.columns if column not in clocks]
    clocks = [clock for clock in clocks if not table.headed(DURATION_HEADING, [clock])]
    maybe_dates = table.headed(_DATE_HEADING, others)
    maybe_dates += [
        column
        for column in table.mostly(_MAYBE_A_DATE.search)
        if column in others and column not in maybe_dates
    ]
    if len(clocks) == 1 and not maybe_dates:
        return clocks
    if clocks and not maybe_dates:
        raise InputError(several_could_serve(table, "arrival times", "time_column", clocks))
    if clocks:
        clock = table.names[clocks[0]]
        raise NoColumnError(
            f"{table.source} has clocks, but no date that can be read; if all rows are on one day, "
            f"give `time_column={clock!r}`, or else join it with a date from "
            f"{table.listed(maybe_dates)}, as DATE+TIME, and give `date_order` for dates such as "
            "240513"
        )
    raise NoColumnError(
        f"no column of {table.source} holds dates or epoch times; name one of {table.listed()} "
        "with `time_column` (or several, as DATE+TIME), and give `time_unit` for plain numbers or "
        "`date_order` for dates such as 240513"
    )
