"""Rows of cells as people lay them out: finds the header under any titles."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from twoq_env.logs.files.table import Line
from twoq_env.logs.times.numbers import epoch_unit, is_number
from twoq_env.logs.times.spelling import is_clock, is_date

TIME_NAME = re.compile(r"time|date|stamp|epoch|arriv|start|creat|\bts\b|_at\b|^t$", re.IGNORECASE)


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
        self.heads = (self.header or [""] * self.width)[: self.width]

    @property
    def fit(self) -> tuple[bool, bool, int]:
        """Higher for the separator that makes the text most like a table with times in it."""
        regular = sum(used(row) <= self.width and any(map(is_data, row)) for _, row in self.rows)
        return 2 * regular > len(self.rows), self.header is not None, self.width

    @property
    def sample(self) -> list[list[str]]:
        rows = [row for _, row in self.rows if row != self.header]
        return [[row[i] for row in rows if i < len(row)] for i in range(self.width)]

    def notes(self, source: str, unit: str) -> Iterator[str]:
        if self.titles:
            yield f"{source}: took {unit} {', '.join(str(n) for n, _ in self.titles)} as a title"
        if self.header is None:
            yield f"{source} has no header, so its columns are numbered from 'column 1'"

    def cells(self, place: str, rows: Iterable[Line], columns: Sequence[int]) -> Iterator[Line]:
        """Every row that is not empty is returned or refused."""
        width, needed = self.width, max(columns) + 1
        for line, row in rows:
            if len(row) != width or not row[columns[0]].strip():
                if not used(row):
                    continue
                if len(row) < needed or used(row) > width:
                    raise ValueError(
                        f"{place} {line} has {used(row)} of {width} columns; complete it, quote "
                        "any separator inside a name, or remove the line"
                    )
            yield line, [row[column] for column in columns]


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
    named = [i for i in candidates if any(TIME_NAME.search(cell) for cell in rows[i][1])]
    if named:
        return named[-1]
    plain = next((i for i in candidates if i == end - 1 or not any(sure_data[:i])), None)
    return _numbered_header(rows, full) if plain is None else plain


def _numbered_header(rows: list[Line], full: list[bool]) -> int | None:
    """Such as "time,101,102", where numbers name the queues."""
    for place, ((_, above), (_, below)) in enumerate(pairwise(rows[:20])):
        times = [i for i, cell in enumerate(below[: len(above)]) if _is_time(cell.strip())]
        heads_them = times and TIME_NAME.search(above[times[0]])
        if full[place] and heads_them and not any(map(_is_time, map(str.strip, above))):
            return place
    return None


def _is_time(text: str) -> bool:
    return is_date(text) or epoch_unit(text) is not None


def is_data(cell: str) -> bool:
    text = cell.strip()
    return is_number(text) or is_date(text) or is_clock(text)


def used(row: list[str]) -> int:
    """The row's width without the empty cells that a spreadsheet leaves at its end."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def _commonest(values: Iterable[int]) -> int:
    return next((value for value, _ in Counter(values).most_common(1)), 1)
