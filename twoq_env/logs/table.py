"""From text to columns: finds the separator and the header, and keeps each row's line."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from twoq_env.logs.cells import Cells, is_number
from twoq_env.logs.dates import is_clock, is_date
from twoq_env.logs.decoding import open_text

TIME_NAME = re.compile(r"time|date|stamp|epoch|arriv|start|creat|\bts\b|_at\b|^t$", re.IGNORECASE)

_SEPARATORS = "\t;|,"  # in a tie the comma loses, as it may be a decimal mark
_SAMPLE_LINES = 500
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b"))

Line = tuple[int, list[str]]


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).translate(_INVISIBLE).split())


@dataclass(frozen=True)
class _Shape:
    separator: str
    header: Line | None
    rows: list[Line]
    skipped: list[int]

    @property
    def width(self) -> int:
        if self.header is not None:
            return max(_used(self.header[1]), 1)
        return _commonest(_used(row) for _, row in self.rows)

    @property
    def fit(self) -> tuple[bool, bool, int]:
        """Higher for the separator that makes the text most like a table with times in it."""
        regular = sum(_used(row) <= self.width and any(map(_is_data, row)) for _, row in self.rows)
        return 2 * regular > len(self.rows), self.header is not None, self.width


class Table:
    """`names` and a `sample` of each column are known at once; `read` takes the whole file."""

    def __init__(self, path: Path, encoding: str | None, notes: list[str]) -> None:
        self.path, self._notes = path, notes
        self._text = open_text(path, encoding, notes)
        lines = list(
            islice(filter(lambda each: _has_content(each[1]), self._lines()), _SAMPLE_LINES)
        )
        shape = max((_shape(lines, each) for each in _SEPARATORS), key=lambda each: each.fit)
        if not shape.rows:
            raise ValueError(f"{path} has no rows of arrivals")
        self._shape = shape
        heads = shape.header[1] if shape.header else [""] * shape.width
        self.names = [
            tidy(head) or f"column {i + 1}" for i, head in enumerate(heads[: shape.width])
        ]
        self.sample = [
            [row[i].strip() for _, row in shape.rows if i < len(row) and row[i].strip()]
            for i in range(shape.width)
        ]
        if shape.skipped:
            notes.append(f"{path}: took line {', '.join(map(str, shape.skipped))} as a title")
        if shape.header is None:
            notes.append(f"{path} has no header, so its columns are numbered from 'column 1'")

    def read(self, columns: Sequence[int]) -> list[Cells]:
        """Every row below the header is returned or refused, but for empty ones and repeats
        of the header."""
        shape, width, needed = self._shape, len(self.names), max(columns) + 1
        header = shape.header[1] if shape.header else None
        lines: list[int] = []
        texts: list[list[str]] = [[] for _ in columns]
        pairs = list(zip(columns, texts, strict=True))
        for line, row in self._rows(first_line=shape.rows[0][0]):
            if len(row) != width or not row[columns[0]].strip():
                if not _used(row):
                    continue
                if len(row) < needed or _used(row) > width:
                    raise ValueError(
                        f"{self.path}, line {line} has {_used(row)} of {width} columns; complete "
                        "it, quote any separator inside a name, or remove the line"
                    )
            if row == header:
                self._notes.append(f"{self.path}: skipped line {line}, which repeats the header")
                continue
            lines.append(line)
            for column, cells in pairs:
                cells.append(row[column].strip())
        return [Cells(self.path, lines, cells) for cells in texts]

    def _lines(self) -> Iterator[tuple[int, str]]:
        self._text.seek(0)
        return enumerate(self._text, start=1)

    def _rows(self, first_line: int) -> Iterator[Line]:
        self._text.seek(0)
        lines = islice(self._text, first_line - 1, None)
        reader = csv.reader(lines, delimiter=self._shape.separator, skipinitialspace=True)
        line = first_line
        try:
            for row in reader:
                following = first_line + reader.line_num
                if following > line + 1:
                    self._refuse_swallowed_rows(line, row)
                yield line, row
                line = following
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {line}: {error}; check its quotes") from error

    def _refuse_swallowed_rows(self, line: int, row: list[str]) -> None:
        """A cell may span lines, but a stray quote turns the rows after it into one cell."""
        for inner in (part for cell in row for part in cell.splitlines()[1:]):
            cells = inner.split(self._shape.separator)
            if len(cells) >= len(self.names) and any(map(_is_data, cells)):
                raise ValueError(f"{self.path}, line {line} opens a quote that it does not close")


def _shape(lines: list[tuple[int, str]], separator: str) -> _Shape:
    rows = [
        (line, next(csv.reader([text[:100_000]], delimiter=separator, skipinitialspace=True)))
        for line, text in lines
    ]
    header = _header_place(rows)
    if header is not None:
        return _Shape(separator, rows[header], rows[header + 1 :], [n for n, _ in rows[:header]])
    first = next((i for i, (_, row) in enumerate(rows) if any(map(_is_data, row))), 0)
    return _Shape(separator, None, rows[first:], [n for n, _ in rows[:first]])


def _header_place(rows: list[Line]) -> int | None:
    """Among the full rows of words above the data: the last that names a time, else the first.

    The first is the safe choice, as every row after it must then be an arrival.
    """
    is_data = [any(map(_is_data, row)) for _, row in rows]
    width = _commonest(_used(row) for (_, row), data in zip(rows, is_data, strict=True) if data)
    full = [_used(row) >= width for _, row in rows]
    column = _commonest(i for _, row in rows for i, cell in enumerate(row) if _is_data(cell))
    sure_data = [
        whole and any(map(_is_data, row[column : column + 1]))
        for (_, row), whole in zip(rows, full, strict=True)
    ]
    # One row alone may be a title such as "Exported, 2024-05-01".
    end = next((i for i in range(len(rows)) if all(sure_data[i : i + 2])), len(rows))
    candidates = [i for i in range(end) if full[i] and not is_data[i]]
    named = [i for i in candidates if any(TIME_NAME.search(cell) for cell in rows[i][1])]
    if named:
        return named[-1]
    return next((i for i in candidates if i == end - 1 or not any(sure_data[:i])), None)


def _is_data(cell: str) -> bool:
    text = cell.strip()
    return is_number(text) or is_date(text) or is_clock(text)


def _has_content(line: str) -> bool:
    return bool(line.strip().strip(_SEPARATORS + ' "'))


def _used(row: list[str]) -> int:
    """The row's width without the empty cells that a spreadsheet leaves at its end."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def _commonest(values: Iterable[int]) -> int:
    return next((value for value, _ in Counter(values).most_common(1)), 1)
