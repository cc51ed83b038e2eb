"""A whole column of dates.

Cells that differ only in their digits have the clock in the same place, so clocks are read in
bulk. A log has few distinct rests, and each is read once.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from twoq_env.logs.cells import Cells, grouped
from twoq_env.logs.options import DATE_ORDERS, DAY, NANOSECONDS, SECOND, LogFormat
from twoq_env.logs.times.spelling import Rest, find_clock, rest_of
from twoq_env.logs.times.zones import Stamps, in_zone
from twoq_env.model import Ints

_UNREADABLE = "is not a date and time that can be read; fix or remove the line"
_WITHOUT_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)
_MINUTE, _HALF_DAY = NANOSECONDS["min"], DAY // 2


def read_dates(
    cells: Cells, form: LogFormat, alone: bool, notes: list[str], joined: bool = False
) -> Stamps:
    """`alone` says that no other time will be compared with these, and `joined` that the clocks
    had a column of their own."""
    clocks, kinds, rows = _split(cells)
    rests = []
    for row in rows:
        if (rest := rest_of(cells.text(row))) is None:
            raise cells.error(row, _UNREADABLE)
        rests.append(rest)
    cells.refuse(clocks < 0, _UNREADABLE)
    bare = [row for row in rows if not find_clock(cells.text(row))]
    if bare and clocks.any():
        notes.append(str(cells.error(bare[0], "has no time of day; such rows count as midnight")))
    if any(rest.half_day or rest.end_half_day for rest in rests):
        _add_half_days(cells, clocks, rests, kinds)
    if slots := _slots(clocks, rests, kinds):
        notes.append(str(cells.error(rows[slots[0]], "is a slot; arrivals count at its start")))
        for kind in filter(lambda kind: _may_be_offset(rests[kind]), slots):
            rests[kind] = rests[kind]._replace(zone="")

    order = _date_order(cells, rests, rows, form.date_order, alone)
    if (late := clocks > DAY).any():
        if late.sum() == 1 and not joined:  # more likely a slip than a habit
            cells.refuse(late, _UNREADABLE)
        notes.append(str(cells.error(int(late.argmax()), "is past 24:00, so on the next day")))
    clocks += np.array([rest.days[order] * DAY for rest in rests])[kinds]
    return in_zone(cells, clocks, [rest.zone for rest in rests], kinds, form.timezone, notes)


def _split(cells: Cells) -> tuple[Ints, NDArray[np.int32], list[int]]:
    """Each row's clock (negative if it is none) and kind of rest, and each kind's first row."""
    clocks, firsts = np.zeros(len(cells), np.int64), np.zeros(len(cells), np.int32)
    first_rows: dict[bytes, int] = {}
    for rows, characters in _alike(cells):
        text = cells.text(rows[0])
        if rest_of(text) is None:
            raise cells.error(rows[0], _UNREADABLE)
        if clock := find_clock(text):
            hour, minute, second, fraction = (
                _take_digits(characters, *(len(text[: max(i, 0)].encode()) for i in clock.span(n)))
                for n in range(1, 5)
            )
            time = (3600 * hour + 60 * minute + second) * np.int64(SECOND)
            time += fraction * 10 ** max(9 - len(clock[4] or ""), 0)
            # Timetables run past 24:00, and leap seconds do occur.
            time[(hour >= 48) | (minute >= 60) | (second > 60)] = -1
            clocks[rows] = time
        kind = pa.binary(characters.shape[1])
        rests = pa.Array.from_buffers(kind, len(rows), [None, pa.py_buffer(characters)])
        for rest, some in grouped(rests):
            firsts[rows[some]] = first_rows.setdefault(rest, rows[some[0]])
    ordered = sorted(first_rows.values())
    numbering = np.zeros(ordered[-1] + 1, np.int32)
    numbering[ordered] = range(len(ordered))
    return clocks, numbering[firsts], ordered


def _take_digits(characters: NDArray[np.uint8], left: int, right: int) -> NDArray[np.int32]:
    """The number in the first nine of these columns, all of which become zeros."""
    number = np.zeros(len(characters), np.int32)
    for place, digits in enumerate(characters.T[left:right]):
        if place < 9:
            number *= 10
            number += digits - ord("0")
        digits[:] = ord("0")
    return number


def _alike(cells: Cells) -> Iterator[tuple[Ints, NDArray[np.uint8]]]:
    """Rows that differ only in their digits, and a matrix of their bytes."""
    for start, texts in cells.batches():
        _, ends, data = texts.buffers()
        blanked = pa.py_buffer(data.to_pybytes().translate(_WITHOUT_DIGITS))
        for shape, rows in grouped(
            pa.Array.from_buffers(pa.binary(), len(texts), [None, ends, blanked])
        ):
            own = texts if len(rows) == len(texts) else texts.take(rows)
            characters = np.frombuffer(own.buffers()[2], np.uint8, len(rows) * len(shape))
            yield start + rows, characters.reshape(len(rows), -1).copy()


def _add_half_days(cells: Cells, clocks: Ints, rests: list[Rest], kinds: NDArray[np.int32]) -> None:
    half = np.array([rest.half_day for rest in rests])[kinds]
    end_half = np.array([rest.end_half_day for rest in rests])[kinds]
    hours = clocks // NANOSECONDS["h"]
    cells.refuse((half != "") & ((hours < 1) | (hours > 12)), _UNREADABLE)
    clocks[half != ""] %= _HALF_DAY
    clocks[half == "p"] += _HALF_DAY
    # In 11:50-12:00 PM, the start is the last 11:50 before the end.
    ends = np.array([(rest.end or 0) * _MINUTE for rest in rests])[kinds] % _HALF_DAY
    ends += _HALF_DAY * (end_half == "p")
    borrowed = (half == "") & (end_half != "")
    clocks[borrowed] = ((ends - (ends - clocks) % _HALF_DAY) % DAY)[borrowed]


def _may_be_offset(rest: Rest) -> bool:
    return rest.end is not None and rest.zone == -rest.end


def _slots(clocks: Ints, rests: list[Rest], kinds: NDArray[np.int32]) -> list[int]:
    """The kinds that are slots. An offset stays put, while a slot's end moves with its start."""
    slots = [kind for kind, rest in enumerate(rests) if rest.end is not None]
    if not slots or not all(_may_be_offset(rests[kind]) for kind in slots):
        return slots
    ends = np.array([-1 if rest.end is None else rest.end for rest in rests])[kinds]
    starts, ends = np.divmod(np.unique((clocks // _MINUTE * 10_000 + ends)[ends >= 0]), 10_000)
    lengths, distinct = (ends - starts) % 1440, len(set(ends))
    no_offsets = (ends % 15).any() or ends.max() > 12 * 60
    in_step = len(set(lengths)) == 1 and (distinct > 1 or 0 < lengths[0] <= 120)
    in_turn = (ends > starts).all() and (distinct > 2 or (distinct > 1 and ends[0] <= starts[1]))
    chained = 2 < distinct == len(starts) and np.isin(ends, starts).mean() > 0.5
    return slots if no_offsets or in_step or in_turn or chained else []


def _date_order(
    cells: Cells, rests: list[Rest], rows: list[int], given: str | None, alone: bool
) -> str:
    orders = [given] if given else list(DATE_ORDERS)
    for rest, row in zip(rests, rows, strict=True):
        if not (fitting := [order for order in orders if order in rest.days]):
            source = "--date-order gives" if given else "the rows above it have"
            raise cells.error(row, f"is no date in the order that {source}, {' or '.join(orders)}")
        orders = fitting
    # Year first is rare with two digits, and within one day it changes no wait.
    one_day = alone and len({rest.days[orders[0]] for rest in rests}) == 1
    if one_day and len(orders) > 1 and "ymd" in orders:
        orders.remove("ymd")
    for rest, row in zip(rests, rows, strict=True):
        if len({rest.days[order] for order in orders}) > 1:
            choices = " or ".join(f"--date-order {order}" for order in orders)
            raise cells.error(row, f"does not show the order of day and month; give {choices}")
    return orders[0]
