"""CSV and its kin. PyArrow reads regular files, and the csv module those with ragged rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from twoq_env.logs.files.grid import Grid, is_data, used
from twoq_env.logs.files.table import SAMPLE_ROWS, Batch, Line, Table, batched
from twoq_env.logs.times.numbers import is_number

_SEPARATORS = "\t;|,"  # in a tie the comma loses, as it may be a decimal mark
_LONGEST_LINE = 100_000


def delimited_table(source: str, content: bytes, notes: list[str], separators: str = "") -> Table:
    head = [line[:_LONGEST_LINE] for line in islice(_lines(content[: 2**22]), 20 * SAMPLE_ROWS)]
    text = "".join(head)
    # The tab stands for all that are absent, which leave a single column.
    present = separators or [each for each in _SEPARATORS if each in text or each == "\t"]
    grids = {each: Grid(_first_rows(head, each)) for each in present}
    separator = max(grids, key=lambda each: grids[each].fit)
    grid = grids[separator]
    notes.extend(grid.notes(source, "line"))

    def fetch(columns: Sequence[int]) -> Iterable[Batch]:
        first = grid.rows[0][0]
        start = len("".join(islice(_lines(content), first - 1)).encode())
        try:
            return _regular(content, start, separator, grid, columns)
        except pa.ArrowInvalid:
            rows = _rows(source, content, first, separator, grid.width, columns, notes)
            return batched(grid.cells(f"{source}, line", rows, columns))

    return Table(source, grid.heads, grid.sample, fetch)


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", "ignore", newline="")


def _first_rows(lines: list[str], separator: str) -> list[Line]:
    """A row that has a stray quote stays on its own line."""
    rows: list[Line] = []
    place = cells = 0
    while place < len(lines) and len(rows) < (SAMPLE_ROWS if cells < 200 * SAMPLE_ROWS else 5):
        whole = _closed_row(lines[place : place + 1000], separator)
        row, span = whole or (next(_reader([lines[place]], separator)), 1)
        if lines[place].strip().strip(_SEPARATORS + ' "'):
            rows.append((place + 1, row))
        place, cells = place + span, cells + len(row)
    return rows


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _closed_row(lines: list[str], separator: str) -> tuple[list[str], int] | None:
    """The first row and its number of lines, if its quotes close properly."""
    reader = _reader(lines, separator, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return None


def _regular(
    content: bytes, start: int, separator: str, grid: Grid, columns: Sequence[int]
) -> Iterator[Batch]:
    """Raises ArrowInvalid unless each line is empty, or is one row as wide as the first."""
    first_line, first_row = grid.rows[0]
    quoted = content.find(b'"', start) >= 0
    if len(first_row) < grid.width or (quoted and content.find(f'{separator} "'.encode()) >= 0):
        raise pa.ArrowInvalid
    names = [str(column) for column in range(len(first_row))]
    wanted = [names[column] for column in columns]
    table = arrow_csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)[start:]),
        arrow_csv.ReadOptions(column_names=names, use_threads=False),
        arrow_csv.ParseOptions(
            delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=list(dict.fromkeys(wanted + names[grid.width :])),
        ),
    )
    lengths = [pc.binary_length(table[name]) for name in [wanted[0], *names[grid.width :]]]
    empty = np.asarray(pc.equal(lengths[0], 0))
    blank_line = rb"\n[%b]*\r?(?=\n)" % re.escape(separator.encode())
    if (
        any(pc.max(each).as_py() for each in lengths[1:])
        or (quoted and not _one_line_each(content, start, table, wanted))
        or (empty.any() and empty.sum() != len(re.compile(blank_line).findall(content, start)))
    ):
        raise pa.ArrowInvalid
    return _handed_over(table.select(wanted).to_batches(), first_line, empty)


def _one_line_each(content: bytes, start: int, table: pa.Table, wanted: list[str]) -> bool:
    lines = content.count(b"\n", start) + (not content.endswith(b"\n"))
    stray = any(pc.any(pc.match_substring_regex(table[x], r'^\s+"')).as_py() for x in wanted)
    return lines == len(table) and not stray


def _handed_over(batches: list[pa.RecordBatch], line: int, empty: np.ndarray) -> Iterator[Batch]:
    """Lets go of each batch, so that the file is not held twice."""
    row = 0
    while batches:
        batch = batches.pop(0)
        kept = np.flatnonzero(~empty[row : row + len(batch)])
        yield line + row + kept, (batch if len(kept) == len(batch) else batch.take(kept)).columns
        row += len(batch)


def _rows(
    source: str,
    content: bytes,
    first: int,
    separator: str,
    width: int,
    columns: Sequence[int],
    notes: list[str],
) -> Iterator[Line]:
    """A cell may span lines, but a stray quote turns the rows after it into one cell."""

    def looks_like_rows(cell: str) -> bool:
        inner = [line.split(separator) for line in cell.splitlines()[1:]]
        times = [row[columns[0]] for row in inner if used(row) >= width > columns[0]]
        return any(is_data(time) and (len(time) > 8 or not is_number(time)) for time in times)

    reader = _reader(islice(_lines(content), first - 1, None), separator)
    again, passed, line, noted = _lines(content), 1, first, False
    try:
        for row in reader:
            following = first + reader.line_num
            if following > line + 1:
                lines, passed = list(islice(again, line - passed, following - passed)), following
                doubtful = [i for i, cell in enumerate(row) if looks_like_rows(cell)]
                if not _closed_row(lines, separator) or set(doubtful) & set(columns):
                    raise ValueError(f"{source}, line {line} opens a quote that it does not close")
                if doubtful and not noted:
                    noted = True
                    notes.append(
                        f"{source}: lines {line} to {following - 1} are one row, with a quoted "
                        "cell that looks like more rows; check its quotes"
                    )
            yield line, row
            line = following
    except csv.Error as error:
        raise ValueError(f"{source}, line {line}: {error}; check its quotes") from error
