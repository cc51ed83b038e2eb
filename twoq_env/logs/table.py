"""Any source as named columns of text, in which each row knows the line that it came from."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from twoq_env.errors import InputError
from twoq_env.logs.options import MAX_BYTES, is_zone, name_key, quoted, tidy
from twoq_env.types import Ints

Mask = NDArray[np.bool_]
CellTest = Callable[[str], object]

SAMPLE_ROWS = 500  # what a column holds is judged from this many rows
# How programs write "no value": nothing, dashes, NA, NULL, \N and so on.
MISSING = "(?i)^(|[-\u2013\u2014]+|na|n/a|#n/a|nan|nat|null|none|\\\\N)$"

_BATCH_ROWS = 2**15  # few enough that work in progress stays in the processor's cache
_LONGEST_MISSING = 9  # bytes, as in three long dashes; a column of longer cells is not searched
_LONGEST_QUOTED = 60  # characters of a cell in a message
# A float or decimal 1.234 is written as 1.2340, so that its point is not taken to mark thousands.
_THREE_DECIMALS = r"^(\d{1,3}\.\d{3})$"


@dataclass(frozen=True)
class Cells:
    """One column of a table, which can name the line of any cell in a message.

    Attributes:
        place: What comes before a line's number, such as "log.csv, line".
        lines: Each cell's line, shape (rows,).
        texts: The cells.
        notes: The table's notes.
        as_written: What messages show, if `texts` has been rewritten beyond recognition.
    """

    place: str
    lines: NDArray[np.integer]
    texts: pa.ChunkedArray
    notes: list[str]
    as_written: pa.ChunkedArray | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def text(self, row: int) -> str:
        """Return one cell."""
        return str(self.texts[int(row)].as_py())

    def error(self, row: int, problem: str) -> InputError:
        """Return an error such as "log.csv, line 7: 'soon' is not a date"."""
        return InputError(self._about(row, problem))

    def note(self, row: int, remark: str) -> None:
        """Add a note in the form of `error`."""
        self.notes.append(self._about(row, remark))

    def _about(self, row: int, words: str) -> str:
        text = self.text(row) if self.as_written is None else self.as_written[int(row)].as_py()
        if len(text) > _LONGEST_QUOTED:
            text = f"{text[:_LONGEST_QUOTED]}..."
        return f"{self.place} {self.lines[row]}: {text!r} {words}"

    def refuse(self, bad: Mask, problem: str) -> None:
        """Raise an error about the first bad cell, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), problem)

    def match(self, pattern: str) -> Mask:
        """Return which cells contain the pattern."""
        return np.asarray(pc.match_substring_regex(self.texts, pattern))

    def missing(self) -> Mask:
        """Return which cells hold no value."""
        short = np.asarray(pc.binary_length(self.texts)) <= _LONGEST_MISSING
        return self.match(MISSING) if short.any() else short

    def without(self, rows: Mask) -> "Cells":
        """Return the other cells."""
        if not rows.any():
            return self
        return replace(
            self, lines=self.lines[~rows], texts=self.texts.filter(~rows), as_written=None
        )

    def batches(self) -> Iterator[tuple[int, pa.StringArray]]:
        """Yield the cells a batch at a time, each with its first row."""
        for start in range(0, len(self), _BATCH_ROWS):
            yield start, pa.concat_arrays(self.texts.slice(start, _BATCH_ROWS).chunks)


class TextTable:
    """Named columns, which become text when they are read. A column is known by its index.

    Attributes:
        source: What messages call the table, such as its file's path.
        unit: What messages call a row: "line", "row" or "record".
        lines: The number of each remaining row in the source, shape (rows,).
        headings: Each column's heading, which may be empty or repeated.
        names: A distinct name for each column, such as "stop (2)" or "column 3".
        columns: The indexes of the columns, without any that repeats the name and cells of another.
        notes: What was assumed or left out in reading this table.
        faults: By column, why it cannot be read. That matters only if it is needed.
        zones: By column, the zone that a data frame or Parquet file stores with its timestamps.
        inner_lists: The JSON fields that hold lists, and so have no column.
        member: The path of the JSON list that gave the rows, if any.
        filtered: The columns that `where` names.
        pinned: Those of them that `where` holds to one value, and the column of ids. They are
            unlikely to be the queues or the counts.
    """

    def __init__(
        self, source: str, data: pa.Table, lines: Ints | None = None, unit: str = "row"
    ) -> None:
        self.source = source
        self.unit = unit
        self.lines = np.arange(1, len(data) + 1) if lines is None else lines
        self.headings = [tidy(heading) for heading in data.column_names]
        self.names = [heading or f"column {i + 1}" for i, heading in enumerate(self.headings)]
        self.columns = list(range(len(self.names)))
        self.notes: list[str] = []
        self.faults: dict[int, str] = {}
        self.zones: dict[int, str] = {
            column: kind.tz
            for column, kind in enumerate(data.schema.types)
            if _is_zoned(kind) and is_zone(kind.tz)
        }
        self.inner_lists: list[str] = []
        self.member: str | None = None
        self.filtered: set[int] = set()
        self.pinned: set[int] = set()

        self._data = data.columns
        self._converted: set[int] = set()
        self._kept = np.ones(len(data), bool)  # of the source's rows
        self._sample: list[list[str]] | None = None
        self._tell_namesakes_apart()

    def _tell_namesakes_apart(self) -> None:
        namesakes: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            namesakes.setdefault(name.casefold(), []).append(column)
        for first, *others in namesakes.values():
            if all(self._data[first].equals(self._data[other]) for other in others):
                for other in others:  # a database join often writes one column twice
                    self.columns.remove(other)
            else:
                for number, column in enumerate([first, *others], start=1):
                    self.names[column] += f" ({number})"

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def sample(self) -> list[list[str]]:
        """For each column, the cells in the first `SAMPLE_ROWS` remaining rows that are not empty.

        So the lists may differ in length. Cells such as "NA" are kept, and `filled` drops them.
        """
        if self._sample is None:
            end = np.flatnonzero(self._kept)[:SAMPLE_ROWS].max(initial=-1) + 1
            tops = (_as_text(column[:end].filter(self._kept[:end])) for column in self._data)
            self._sample = [[cell for cell in top.to_pylist() if cell] for top in tops]
        return self._sample

    def read(self, column: int) -> Cells:
        """Return a column whose values will be relied on, or raise its fault."""
        if column in self.faults:
            raise InputError(self.faults[column])
        return Cells(f"{self.source}, {self.unit}", self.lines, self.texts(column), self.notes)

    def texts(self, column: int) -> pa.ChunkedArray:
        """Return a column's remaining cells, to look at. Faults are ignored."""
        if column not in self._converted:
            self._data[column] = _as_text(self._data[column])
            self._converted.add(column)
        return self._data[column] if self._kept.all() else self._data[column].filter(self._kept)

    def is_empty(self, column: int) -> bool:
        """Return whether no remaining row has anything in the column."""
        return not (self.sample[column] or pc.any(pc.not_equal(self.texts(column), "")).as_py())

    def leave_out(self, rows: Mask, why: str | None) -> None:
        """Drop these of the remaining rows. A note counts them, unless `why` is None."""
        if not rows.any():
            return
        if why is not None:
            self.notes.append(
                f"{self.source}: left out {amount(int(rows.sum()), 'row')} {why}, from "
                f"{self.unit} {self.lines[rows.argmax()]}"
            )
        self._kept[np.flatnonzero(self._kept)[rows]] = False
        self.lines = self.lines[~rows]
        self._sample = None

    def called(self, name: str) -> list[int]:
        """Return the columns that a user may mean by this name.

        It tries the distinct names, the headings, their last parts, and the headings without a
        comment mark. The first of these to match anything gives the answer.
        """
        last_parts = [heading.rpartition(".")[2] for heading in self.headings]  # request.model
        uncommented = [heading.lstrip("#%/ ") for heading in self.headings]
        wanted = name_key(name)
        for names in (self.names, self.headings, last_parts, uncommented):
            found = [column for column in self.columns if names[column].casefold() == wanted]
            if found:
                return found
        return []

    def mostly(self, test: CellTest) -> list[int]:
        """Return the columns in whose sample at least half of the cells pass the test."""
        return [column for column in self.columns if most(self.sample[column], test)]

    def headed(self, pattern: str, columns: Iterable[int]) -> list[int]:
        """Return those of the columns whose heading contains the pattern, in any letter case."""
        return [c for c in columns if re.search(pattern, self.headings[c], re.IGNORECASE)]

    def listed(self, columns: Sequence[int] = ()) -> str:
        """Quote the names of these columns, or of all, for a message."""
        return quoted([self.names[column] for column in columns or self.columns])


def most(cells: Sequence[str], test: CellTest) -> bool:
    """Return whether there are cells, and at least half of them pass."""
    return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def filled(cells: Sequence[str]) -> list[str]:
    """Return the cells that hold a value."""
    return [cell for cell in cells if not re.match(MISSING, cell)]


def grouped(values: pa.Array) -> Iterator[tuple[Any, Ints]]:
    """Yield each distinct value with its rows, in order of first appearance."""
    if len(values) and values[1:].equals(values[:-1]):  # all are the same
        return iter([(values[0].as_py(), np.arange(len(values)))])
    coded = values.dictionary_encode()
    # Small integers sort much faster.
    codes = np.asarray(coded.indices).astype(np.min_scalar_type(len(coded.dictionary)))
    rows = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
    return zip(coded.dictionary.to_pylist(), rows, strict=False)


def amount(number: int, thing: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"1 {thing}" if number == 1 else f"{number:,} {thing}s"


def no_rows(source: str) -> InputError:
    """Return the error for a source with nothing in it."""
    return InputError(f"{source} has no rows of arrivals")


def check_size(source: str, size: int) -> None:
    """Refuse a source that would take more than the limit of bytes."""
    if size > MAX_BYTES:
        raise InputError(f"{source} is over the limit of 1 GB, unpacked; cut it to a shorter time")


def pick_part(source: str, parts: Sequence[str], given: str | None, argument: str) -> str:
    """Return the sheet or member that was asked for, or else the only one."""
    if not parts:
        raise no_rows(source)
    found = [part for part in parts if given in (None, part)]
    if given is not None and not found:  # try any letter case, and a file without its folder
        keys = {part: (name_key(part), name_key(part.rpartition("/")[2])) for part in parts}
        found = [part for part in parts if name_key(given) in keys[part]]
    if len(found) == 1:
        return found[0]
    problem = "holds several parts" if given is None else f"has no single part {given!r}"
    raise InputError(f"{source} {problem}; choose with `{argument}` from {quoted(parts)}")


def value_as_text(value: Any) -> str:
    """Write one Python value as a cell."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if isinstance(value, list):
        return ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date) and not isinstance(value, datetime):
        return f"{value} 00:00:00"  # a workbook gives midnight as a bare date
    text = str(value)
    if isinstance(value, float | Decimal | bool):
        text = re.sub(_THREE_DECIMALS, r"\g<1>0", text.lower().removesuffix(".0"))
    return "" if text in ("None", "nan", "NaT", "<NA>") else text


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pa.chunked_array(map(_chunk_as_text, column.chunks), "string")


def _chunk_as_text(values: pa.Array) -> pa.Array:
    kind = values.type
    if pa.types.is_dictionary(kind):
        return _chunk_as_text(values.dictionary).take(values.indices).fill_null("")
    if _is_zoned(kind):
        values = _with_offsets(values)
    elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        numbers = pc.if_else(pc.is_nan(values), None, values).cast("string")
        values = pc.replace_substring_regex(numbers, _THREE_DECIMALS, r"\10")  # group 1, then 0
    elif pa.types.is_duration(kind):
        values = pa.array(map(value_as_text, values.to_pylist()), "string")
    try:
        values = values.cast("string").fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists and raw bytes name nothing
        return pa.repeat("", len(values))
    trimmed = pc.utf8_trim_whitespace(values)
    return values if trimmed.nbytes == values.nbytes else trimmed  # so that it is not held twice


def _is_zoned(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) and kind.tz)


def _with_offsets(times: pa.Array) -> pa.Array:
    """Write zoned times as "2024-05-13 08:00:00+02:00", several times faster than a cast does."""
    local = pc.local_timestamp(times)
    minutes_east = pc.minutes_between(times.cast(pa.timestamp(times.type.unit)), local)
    distinct = minutes_east.unique().drop_null()
    spelled = pa.array(map(spell_offset, distinct.to_pylist()), "string")
    offsets = spelled.take(pc.index_in(minutes_east, distinct))
    return pc.binary_join_element_wise(local.cast("string"), offsets, "")


def spell_offset(minutes_east: int) -> str:
    """Write an offset from UTC as "+02:00"."""
    hours, minutes = divmod(abs(minutes_east), 60)
    return f"{'-' if minutes_east < 0 else '+'}{hours:02}:{minutes:02}"
