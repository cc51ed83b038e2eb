"""Rows of cells as people lay them out: finds the header under any titles."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from twoq_env.logs.times.numbers import epoch_unit, is_number
from twoq_env.logs.times.spelling import is_clock, is_date

TIME_NAME = r"(?i)time|dat[eu]|zeit|fecha|stamp|epoch|arriv|start|creat|\bts\b|_at\b|^t$"

Line = tuple[int, list[str]]


class Grid:
    """The layout that the first rows show."""

    def __init__(self, rows: list[Line]) -> None:
        place = _header_place(rows)
        self.header = None if place is None else rows[place][1]
        if place is None:
            place = next((i for i, (_, row) in enumerate(rows) if any(map(is_data, row))), 0)
        self.titles, self.rows = rows[:place], rows[place + (self.header is not None) :]
        self.width = (
            max(used(self.header), 1) if self.header else _commonest(used(x) for _, x in self.rows)
        )

    @property
    def fit(self) -> tuple[bool, bool, int]:
        """Higher for the separator that makes the text most like a table with times in it."""
        regular = sum(used(row) <= self.width and any(map(is_data, row)) for _, row in self.rows)
        return 2 * regular > len(self.rows), self.header is not None, self.width


def _header_place(rows: list[Line]) -> int | None:
    """Among the full rows of words above the data: the last that names a time, else the first.

    The first is the safe choice, as every row after it must then be an arrival.
    """
    has_data = [any(map(is_data, row)) for _, row in rows]
    width = _commonest(used(row) for (_, row), data in zip(rows, has_data, strict=True) if data)
    full = [used(row) >= width for _, row in rows]
    column = _commonest(i for _, row in rows for i, cell in enumerate(row) if is_data(cell))
    sure_data = [
        whole and any(map(is_data, row[column : column + 1]))
        for (_, row), whole in zip(rows, full, strict=True)
    ]
    # One row alone may be a title such as "Exported, 2024-05-01".
    end = next((i for i in range(len(rows)) if all(sure_data[i : i + 2])), len(rows))
    candidates = [i for i in range(end) if full[i] and not has_data[i]]
    named = [i for i in candidates if any(re.search(TIME_NAME, cell) for cell in rows[i][1])]
    if named:
        return named[-1]
    plain = next((i for i in candidates if i == end - 1 or not any(sure_data[:i])), None)
    return _numbered_header(rows, full) if plain is None else plain


def _numbered_header(rows: list[Line], full: list[bool]) -> int | None:
    """Such as "time,101,102", where numbers name the queues."""
    for place, ((_, above), (_, below)) in enumerate(pairwise(rows[:20])):
        heads = [head for head, cell in zip(above, below, strict=False) if is_time(cell)]
        named = heads and re.search(TIME_NAME, heads[0]) and any(map(is_data, above))
        if full[place] and named and not any(map(is_time, above)):
            return place
    return None


def is_time(cell: str) -> bool:
    return is_date(cell.strip()) or epoch_unit(cell.strip()) is not None


def is_data(cell: str) -> bool:
    text = cell.strip()
    return is_number(text) or is_date(text) or is_clock(text)


def used(row: list[str]) -> int:
    """The row's width without the empty cells that a spreadsheet leaves at its end."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def _commonest(values: Iterable[int]) -> int:
    return next((value for value, _ in Counter(values).most_common(1)), 1)
