"""Turns the columns of a time into nanoseconds, whether they hold dates, clocks or numbers."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from twoq_env.errors import InputError
from twoq_env.logs import dates
from twoq_env.logs.dates import Setting
from twoq_env.logs.numbers import EPOCH_SECONDS, epoch_unit, is_number, read_numbers
from twoq_env.logs.options import (
    DATE_ORDERS,
    DAY,
    HOUR,
    LONGEST_TIME,
    MINUTE,
    NANOSECONDS,
    SECOND,
    LogFormat,
)
from twoq_env.logs.table import Cells, grouped
from twoq_env.logs.zones import UNMARKED, UTC, Stamps, from_local, from_utc
from twoq_env.types import Ints

_JUDGED_ROWS = 100  # whether a column holds dates, clocks or numbers is judged from so many
_HALF_DAY = DAY // 2
_MINUTES_A_DAY = DAY // MINUTE
_BAD_CLOCK = -1  # stands for an impossible clock, such as 08:75
_NO_SLOT_END = -1
_HOUR_LIMIT = 48  # a timetable's clocks run past 24:00, but not past the next day
_LEAP_SECOND = 60
# In minutes: zones lie whole quarters of an hour from UTC, and at most 12 hours west of it.
_OFFSET_STEP = 15
_FURTHEST_WEST = 12 * 60
_LONGEST_SLOT = 4 * 60  # minutes; longer ones need further evidence that they are no offsets
_LONGEST_LONE_SLOT = 2 * 60  # minutes, where all rows have the same one and so give no evidence
_NANOSECOND_DECIMALS = 9
# An epoch time such as 1.70016E+12 may omit so many last digits because they happen to be zeros.
# If it omits more, a spreadsheet has probably rounded it.
_ZEROS_BY_CHANCE = 2
_DIGITS_TO_ZEROS = bytes.maketrans(b"123456789", b"000000000")

# Ten digits may be epoch seconds, which would then lie after 2033, or a date and a time.
_MONTH_AND_DAY = r"(?:0[1-9]|1[0-2])[0-3]\d"
_TEN_DIGIT_DATES = {
    rf"^(20\d\d{_MONTH_AND_DAY})([01]\d|2[0-4])$": r"\1 \2:00",  # yyyymmddhh
    rf"^([23]\d{_MONTH_AND_DAY})((?:[01]\d|2[0-4])[0-5]\d)$": r"\1 \2",  # yymmddhhmm
}


def read_times(date: list[Cells], clock: list[Cells], form: LogFormat, alone: bool) -> Stamps:
    """Read the times of a table's rows.

    Args:
        date: One column, which may hold the whole time; or year, month and day; or none.
        clock: None; or one column; or hour, minute and perhaps second. AM or PM may follow.
        form: What the user has settled.
        alone: Whether these times will be compared with no other table's, and with no window. If
            so, a log of one day such as 05/05/24 can be read without `date_order`.
    """
    joined = len(date) + len(clock) > 1
    cells = _join(date, clock) if joined else date[0]
    sample = cells.texts[:_JUDGED_ROWS].to_pylist()
    if sum(map(dates.is_clock, sample)) > len(sample) / 2:
        return _read_undated(cells, form)
    if joined:
        return _read_dates(cells, form, alone, own_clock_column=True)
    # Digits such as 20240501 are a date, unless a unit is given.
    numbers = [text for text in sample if is_number(text)]
    if not form.time_unit:
        numbers = [text for text in numbers if not dates.is_date(text)]
    if len(numbers) > len(sample) / 2:
        return _read_digits(cells, sample, form, alone)
    return _read_dates(cells, form, alone)


# Times in several columns


def _join(date: list[Cells], clock: list[Cells]) -> Cells:
    """Write the parts as one column, such as "2024-5-13 08:05 PM"."""
    first = (date or clock)[0]
    pieces = []
    if len(date) == 1:
        pieces.append(_bare_dates(first))
    elif date:
        year, month, day = map(_without_point_zero, date)
        pieces.append(pc.binary_join_element_wise(year, month, day, "-"))

    am_or_pm = [part.texts for part in clock[-1:] if dates.is_am_or_pm(part.text(0))]
    fields = clock[: len(clock) - len(am_or_pm)]
    if len(fields) == 1:
        clocks = replace(fields[0], texts=_without_point_zero(fields[0]))
        pieces.append(_with_colons(clocks))
    elif fields:
        two_digits = [
            pc.replace_substring_regex(_without_point_zero(field), r"^(\d([.,]\d+)?)$", r"0\1")
            for field in fields
        ]
        pieces.append(pc.binary_join_element_wise(*two_digits, ":"))
    return replace(first, texts=pc.binary_join_element_wise(*pieces, *am_or_pm, " "))


def _bare_dates(days: Cells) -> pa.ChunkedArray:
    """Return dates without their midnight, so that a clock can follow."""
    unit = epoch_unit(days.text(0))
    if unit is None or not dates.is_epoch_day(days.text(0)):
        return pc.replace_substring_regex(_with_leading_zero(days), dates.MIDNIGHT, "")
    numbers, rest = np.divmod(read_numbers(days, NANOSECONDS[unit], None), DAY)
    days.refuse(rest != 0, "has a time of day already; name its column alone with `time_column`")
    return pa.chunked_array([pa.array(numbers.view("datetime64[D]")).cast("string")])


def _with_leading_zero(days: Cells) -> pa.ChunkedArray:
    """Restore the first zero that a date such as 090524 loses when it is stored as a number."""
    return pc.replace_substring_regex(days.texts, r"^(\d{5}|\d{7})$", r"0\1")


def _without_point_zero(part: Cells) -> pa.ChunkedArray:
    """Rewrite 8.0 as 8, since a column of whole numbers with gaps is often saved as floats."""
    if not part.text(0).endswith(".0"):
        return part.texts
    return pc.replace_substring_regex(part.texts, r"^(\d+)\.0$", r"\1")


def _with_colons(clocks: Cells) -> pa.ChunkedArray:
    """Rewrite clocks such as 8am, 08h00 or 815 with colons. The first cell shows their form."""
    if ":" in clocks.text(0):
        return clocks.texts
    if not clocks.text(0).isdecimal():  # such as 8-9, 8am, 08h00 or 08.00-08.10
        hour_and_minute = r"(\d\d?)(?:[.h]?(\d\d)|h)?(\D|$)"
        texts = pc.replace_substring_regex(clocks.texts, hour_and_minute, r"\1:\2\3")
        texts = pc.replace_substring_regex(texts, r":(\D|$)", r":00\1")  # for lack of minutes
        return pc.replace_substring(texts, "-", " to ")

    # Bare digits are hh, hhmm or hhmmss, by the longest in the column.
    clocks.refuse(~clocks.match(r"^\d{1,6}$"), "is no time of day; fix the line or `time_column`")
    longest = pc.max(pc.binary_length(clocks.texts)).as_py()
    width = longest + longest % 2
    clocks.note(0, f"and the clocks below it are read as {'hhmmss'[:width]}")
    digits = pc.utf8_rpad(pc.utf8_lpad(clocks.texts, width, "0"), 6, "0")
    fields = [pc.utf8_slice_codeunits(digits, start, start + 2) for start in (0, 2, 4)]
    return pc.binary_join_element_wise(*fields, ":")


# Clocks without a date


def _read_undated(cells: Cells, form: LogFormat) -> Stamps:
    dated = pc.binary_join_element_wise("1970-01-01", cells.texts, " ")
    cells = replace(cells, texts=dated, as_written=cells.texts)
    # A zone's offset depends on the date, so here the zone only names the clock.
    stamps = _read_dates(cells, replace(form, timezone=None), alone=True, own_clock_column=True)
    cells.note(0, "has no date, so all times are taken to be on one day")
    return replace(stamps, zone=form.timezone, dated=False)


# Plain numbers


def _read_digits(cells: Cells, sample: list[str], form: LogFormat, alone: bool) -> Stamps:
    """Read numbers as epoch times, as elapsed time in `time_unit`, or as dates in `date_order`."""
    for pattern, spaced in _TEN_DIGIT_DATES.items():
        if not form.time_unit and all(re.match(pattern, text) for text in sample):
            if not form.date_order:
                raise cells.error(0, "may be a date; give `date_order='ymd'`, or `time_unit='s'`")
            texts = pc.replace_substring_regex(cells.texts, pattern, spaced)
            return _read_dates(replace(cells, texts=texts), form, alone)

    unit_as_epoch = next(filter(None, map(epoch_unit, sample)), None)
    unit = form.time_unit or unit_as_epoch
    if unit:
        times = _in_nanoseconds(cells, unit, form)
        if unit == unit_as_epoch:
            return from_utc(times, form.timezone)
        return Stamps(times, UTC, offsets=None)  # they count from an unknown start
    if form.date_order:
        return _read_dates(replace(cells, texts=_with_leading_zero(cells)), form, alone)
    remedy = "give its unit with `time_unit`"
    if dates.setting_of(sample[0]):
        remedy += ", or the order of its digits with `date_order`"
    raise cells.error(0, f"is no date or epoch time; {remedy}")


def _in_nanoseconds(cells: Cells, unit: str, form: LogFormat) -> Ints:
    times = read_numbers(cells, NANOSECONDS[unit], form.decimal)
    first_epoch, last_epoch = (int(seconds * SECOND) for seconds in EPOCH_SECONDS)
    for row in np.flatnonzero(cells.match("E") & (times > first_epoch)).tolist():
        mantissa, exponent = cells.text(row).split("E")  # 1.70016E+12 has lost 7 digits
        decimals = mantissa[len("1.") :]
        if int(exponent) - len(decimals) > _ZEROS_BY_CHANCE:
            raise cells.error(row, "has lost digits to a spreadsheet; export it as a full number")

    earliest = -LONGEST_TIME if form.time_unit else first_epoch
    latest = LONGEST_TIME if form.time_unit else last_epoch
    # A zero is left to be named as a placeholder, or to fall outside `since`.
    too_early = (times < earliest) & (abs(times) > SECOND)
    problem = f"is out of range in the unit {unit}; fix the line, or see `time_unit`"
    cells.refuse(too_early | (times > latest), problem)
    return times


# Dates


def _read_dates(
    cells: Cells, form: LogFormat, alone: bool, own_clock_column: bool = False
) -> Stamps:
    """Read dates with their clocks.

    A cell's *setting* is all but the digits of its clock: the date, AM or PM, the zone, and any end
    of a slot. A log has few distinct settings, so each is parsed once, and the clocks in bulk.

    Args:
        cells: The dates and times.
        form: What the user has settled.
        alone: As in `read_times`.
        own_clock_column: Whether the clocks came from a column of their own. If so, even a single
            clock past 24:00 is believed.
    """
    clocks, setting_of_row, first_rows = _split_off_clocks(cells)
    settings = [_setting_at(cells, row) for row in first_rows]
    if (clocks == _BAD_CLOCK).any():
        raise _unreadable(cells, int(clocks.argmin()))
    has_milliseconds = dates.counts_milliseconds(dates.find_clock(cells.text(0)))
    if has_milliseconds and not cells.match(r":\d+:\d+:\d{3}").any():
        raise cells.error(0, "may end in hundredths or frames; write a point and decimals")
    bare_dates = [row for row in first_rows if not dates.find_clock(cells.text(row))]
    if bare_dates and clocks.any():
        cells.note(bare_dates[0], "has no time of day; such rows count as midnight")
    if any(each.half_day or each.slot_end_half_day for each in settings):
        _to_24_hours(cells, clocks, settings, setting_of_row)

    marks = [each.zone for each in settings]
    slots = [index for index, each in enumerate(settings) if each.slot_end is not None]
    if slots and _are_slots(clocks, settings, setting_of_row):
        cells.note(first_rows[slots[0]], "is a slot; arrivals count at its start")
        marks = [UNMARKED if _may_be_offset(each) else each.zone for each in settings]

    order = _date_order(cells, settings, first_rows, form.date_order, alone)
    past_midnight = np.flatnonzero(clocks > DAY)
    if len(past_midnight) == 1 and not own_clock_column:  # more likely a slip than a timetable
        raise _unreadable(cells, past_midnight[0])
    if len(past_midnight):
        cells.note(past_midnight[0], "is past 24:00, so on the next day")
    midnights = np.array([each.days[order] * DAY for each in settings])
    times = np.add(clocks, midnights[setting_of_row], out=clocks)  # in place, to save memory
    return from_local(cells, times, marks, setting_of_row, form.timezone)


def _setting_at(cells: Cells, row: int) -> Setting:
    setting = dates.setting_of(cells.text(row))
    if setting is None:
        raise _unreadable(cells, row)
    return setting


def _unreadable(cells: Cells, row: int) -> InputError:
    month = dates.unknown_month(cells.text(row))
    if month:
        remedy = "write the months as numbers, as in 2024-11-01, or in English"
        return cells.error(row, f"has {month!r}, which is no English month name; {remedy}")
    return cells.error(row, "is not a date and time that can be read; fix or remove the line")


def _split_off_clocks(cells: Cells) -> tuple[Ints, NDArray[np.int32], list[int]]:
    """Read all clocks in bulk, and group the rows by what is left of them, which is their setting.

    Returns:
        Each row's clock in nanoseconds, or `_BAD_CLOCK` if it is impossible, shape (rows,).
        The index of each row's setting, shape (rows,).
        The first row with each setting, in rising order.
    """
    clocks = np.zeros(len(cells), np.int64)
    first_row_alike = np.zeros(len(cells), np.int32)
    first_rows: dict[bytes, int] = {}
    for rows, characters in _same_but_for_digits(cells):
        _setting_at(cells, rows[0])  # fail early on a column of free text
        clocks[rows] = _take_clocks(characters, cells.text(rows[0]))
        # With the clocks' digits zeroed, rows that have the same setting have the same bytes.
        width = characters.shape[1]
        rests = pa.Array.from_buffers(pa.binary(width), len(rows), [None, pa.py_buffer(characters)])
        for rest, places in grouped(rests):
            first_row = first_rows.setdefault(rest, rows[places[0]])
            first_row_alike[rows[places]] = first_row

    ordered = sorted(first_rows.values())
    index_of_first_row = np.zeros(ordered[-1] + 1, np.int32)
    index_of_first_row[ordered] = range(len(ordered))
    return clocks, index_of_first_row[first_row_alike], ordered


def _same_but_for_digits(cells: Cells) -> Iterator[tuple[Ints, NDArray[np.uint8]]]:
    """Yield rows that differ only in their digits, and their bytes, shape (rows, bytes a cell).

    Such cells have their clocks in the same place. Arrow keeps an array of texts as one buffer of
    bytes and one of where each text ends, so all their digits can be blanked in one call.
    """
    for start, texts in cells.batches():
        _, ends, data = texts.buffers()
        blanked = pa.py_buffer(data.to_pybytes().translate(_DIGITS_TO_ZEROS))
        shapes = pa.Array.from_buffers(pa.binary(), len(texts), [None, ends, blanked])
        for shape, rows in grouped(shapes):
            alike = texts if len(rows) == len(texts) else texts.take(rows)
            characters = np.frombuffer(alike.buffers()[2], np.uint8, len(rows) * len(shape))
            yield start + rows, characters.reshape(len(rows), -1).copy()


def _take_clocks(characters: NDArray[np.uint8], example: str) -> Ints:
    """Return the clocks of cells that are laid out like the example, and zero their digits."""
    clock = dates.find_clock(example)
    if clock is None:
        return np.zeros(len(characters), np.int64)
    fields = []
    for name in dates.CLOCK_FIELDS:
        start = len(example[: clock.start(name)].encode())  # in bytes, not in characters
        end = start + len(clock[name] or "")  # an absent field has no digits, and reads as 0
        fields.append(_take_number(characters[:, start:end]))
    hour, minute, second, fraction = fields

    times = (3600 * hour + 60 * minute + second) * np.int64(SECOND)
    decimals = 3 if dates.counts_milliseconds(clock) else len(clock["fraction"] or "")
    times += fraction * 10 ** max(_NANOSECOND_DECIMALS - decimals, 0)
    times[(hour >= _HOUR_LIMIT) | (minute >= 60) | (second > _LEAP_SECOND)] = _BAD_CLOCK
    return times


def _take_number(digits: NDArray[np.uint8]) -> NDArray[np.int32]:
    """Return the number that each row's first nine digits make, and zero all its digits."""
    number = np.zeros(len(digits), np.int32)
    for place, column in enumerate(digits.T):
        if place < _NANOSECOND_DECIMALS:
            number *= 10
            number += column - ord("0")
        column[:] = ord("0")
    return number


def _to_24_hours(
    cells: Cells, clocks: Ints, settings: list[Setting], setting_of_row: NDArray[np.int32]
) -> None:
    """Apply AM and PM to the clocks, in place."""
    half = np.array([each.half_day for each in settings])[setting_of_row]
    hours = clocks // HOUR
    impossible = (half != "") & ((hours < 1) | (hours > 12))
    if impossible.any():
        raise _unreadable(cells, int(impossible.argmax()))
    clocks[half != ""] %= _HALF_DAY
    clocks[half == "p"] += _HALF_DAY

    # In "11:50-12:00 PM" only the end is marked. The start is the last 11:50 before that end.
    end_half = np.array([each.slot_end_half_day for each in settings])[setting_of_row]
    ends = np.array([(each.slot_end or 0) * MINUTE for each in settings])[setting_of_row]
    ends = ends % _HALF_DAY + _HALF_DAY * (end_half == "p")
    starts = (ends - (ends - clocks) % _HALF_DAY) % DAY
    np.copyto(clocks, starts, where=(half == "") & (end_half != ""))


def _may_be_offset(setting: Setting) -> bool:
    """Return whether the end of a slot, as in 08:00-09:00, also reads as an offset from UTC."""
    return setting.slot_end is not None and setting.zone == -setting.slot_end


def _are_slots(clocks: Ints, settings: list[Setting], setting_of_row: NDArray[np.int32]) -> bool:
    """Tell whether clocks such as 08:00-09:00 are slots, or have an offset west of UTC."""
    with_end = [each for each in settings if each.slot_end is not None]
    if not all(map(_may_be_offset, with_end)):
        return True
    if not all(_is_a_real_offset(each.slot_end or 0) for each in with_end):
        return True
    if all(each.is_iso for each in with_end):
        return False

    end_of_setting = [_NO_SLOT_END if each.slot_end is None else each.slot_end for each in settings]
    end_of_row = np.array(end_of_setting)[setting_of_row]
    # Find the distinct pairs of a start and an end. One number sorts faster than a pair.
    packed = clocks // MINUTE * _MINUTES_A_DAY + end_of_row
    starts, ends = np.divmod(np.unique(packed[end_of_row != _NO_SLOT_END]), _MINUTES_A_DAY)
    return _ends_follow_starts(starts, ends)


def _is_a_real_offset(minutes_west: int) -> bool:
    return minutes_west % _OFFSET_STEP == 0 and minutes_west <= _FURTHEST_WEST


def _ends_follow_starts(starts: Ints, ends: Ints) -> bool:
    """Return whether the ends move with the starts, as slots' do. An offset stays put.

    Args:
        starts: Minutes of the day, in rising order, shape (distinct pairs,).
        ends: The end that goes with each.
    """
    lengths = (ends - starts) % _MINUTES_A_DAY
    distinct_ends = len(set(ends))
    if distinct_ends == 1:
        return len(starts) == 1 and 0 < lengths[0] <= _LONGEST_LONE_SLOT
    if len(set(lengths)) == 1:
        return True

    all_forwards = (ends > starts).all()
    if all_forwards and (ends[:-1] <= starts[1:]).all():  # one after another
        return True
    if distinct_ends == 2:  # as the offsets of summer and winter are
        return False
    all_short = all_forwards and lengths.max() <= _LONGEST_SLOT
    # Shifts may be long and cross midnight, but most of them end as another begins.
    are_shifts = distinct_ends == len(starts) and np.isin(ends, starts).mean() > 1 / 2
    return bool(all_short or are_shifts)


def _date_order(
    cells: Cells, settings: list[Setting], first_rows: list[int], given: str | None, alone: bool
) -> str:
    """Return the order of day, month and year that fits every row. Ask if several differ."""
    orders = [given] if given else list(DATE_ORDERS)
    for setting, row in zip(settings, first_rows, strict=True):
        fitting = [order for order in orders if order in setting.days]
        if not fitting:
            source = "`date_order` gives" if given else "the rows above it have"
            raise cells.error(row, f"is no date in the order that {source}, {' or '.join(orders)}")
        orders = fitting

    # Year first is rare with two digits, and within one day it changes no wait.
    one_day = alone and len({setting.days[orders[0]] for setting in settings}) == 1
    if one_day and len(orders) > 1 and "ymd" in orders:
        orders.remove("ymd")
    for setting, row in zip(settings, first_rows, strict=True):
        if len({setting.days[order] for order in orders}) > 1:
            choices = " or ".join(f"`date_order={order!r}`" for order in orders)
            raise cells.error(row, f"does not show the order of day and month; give {choices}")
    return orders[0]
