"""Sources whose cells have types: workbooks, Parquet, data frames and arrays.

Their cells are written out as text, so that one set of rules reads every source.
"""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.logs.cells import BATCH
from twoq_env.logs.files.grid import Grid, used
from twoq_env.logs.files.table import SAMPLE_ROWS, Batch, Line, Table, batched, check_size, picked
from twoq_env.logs.options import MAX_ARRIVALS


def workbook_table(source: str, content: bytes, sheet: str | None, notes: list[str]) -> Table:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
    name = picked(source, filled, sheet, "--sheet")
    values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    source += f", sheet {name!r}" * (len(filled) > 1)

    def rows(first: int) -> Iterator[Line]:
        return ((n, list(map(_written, x))) for n, x in enumerate(values, start=1) if n >= first)

    def fetch(columns: Sequence[int]) -> Iterator[Batch]:
        return batched(grid.cells(f"{source}, row", rows(grid.rows[0][0]), columns))

    grid = Grid(list(islice((row for row in rows(1) if used(row[1])), SAMPLE_ROWS)))
    notes.extend(grid.notes(source, "row"))
    return Table(source, grid.heads, grid.sample, fetch, "row", ".")


def parquet_table(source: str, content: bytes) -> Table:
    from pyarrow.parquet import ParquetFile

    about = ParquetFile(pa.BufferReader(content)).metadata
    if about.num_rows > MAX_ARRIVALS:
        raise ValueError(f"{source} is over the limit of {MAX_ARRIVALS:,} rows; cut it shorter")
    check_size(source, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    # Repeated texts stay packed until their size is known.
    packed = [about.schema.column(i).path for i in range(about.num_columns)]
    file = ParquetFile(pa.BufferReader(content), read_dictionary=packed, pre_buffer=False)

    def batches(names: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        try:
            yield from file.iter_batches(rows, columns=names, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{source} is damaged ({error}); save it again") from None

    return _arrow_table(source, batches)


def frame_table(source: str, frame: Any) -> Table:
    if hasattr(frame, "iloc"):  # pandas, where times may be the index and a column may mix types
        if frame.index.dtype.kind == "M" or any(frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        table = pa.table([_array(x) for _, x in frame.items()], list(map(str, frame.columns)))
    else:
        table = pa.table(frame)
    return _arrow_table(source, lambda _, rows: table.to_batches(rows))


def array_table(source: str, times: Any) -> Table:
    if isinstance(times, str) or np.ndim(times) != 1:
        raise ValueError(f"{source} must be an array of times; got {type(times).__name__}")
    return frame_table(source, pa.table({"time": _array(times)}))


def _array(values: Any) -> pa.Array:
    """Python objects are written one by one, since each may have its own type or zone."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        values = values.astype("datetime64[ns]")
    if isinstance(values, list | tuple) or str(getattr(values, "dtype", "")) == "object":
        return pa.array(list(map(_written, values)), "string")
    return pa.chunked_array(values) if hasattr(values, "to_arrow") else pa.array(values)


def _arrow_table(
    source: str, batches: Callable[[list[str] | None, int], Iterable[pa.RecordBatch]]
) -> Table:
    def flat(names: list[str] | None, rows: int) -> Iterator[pa.Table]:
        for batch in batches(names, rows):
            table = pa.table(batch)
            while any(map(pa.types.is_struct, table.schema.types)):
                table = table.flatten()
            yield table

    def fetch(columns: Sequence[int]) -> Iterator[Batch]:
        names, row = [head.column_names[column] for column in columns], 1
        for table in flat(names, BATCH):
            keys = columns if table.column_names == head.column_names else names
            yield row + np.arange(len(table)), [_texts(source, table[key]) for key in keys]
            row += len(table)

    head = pa.concat_tables([*islice(flat(None, SAMPLE_ROWS), 10)] or [pa.table({})])
    sample = [_texts(source, column).to_pylist() for column in head.columns]
    return Table(source, head.column_names, sample, fetch, "row", ".")


def _texts(source: str, column: pa.ChunkedArray) -> pa.Array:
    values, kind = column.combine_chunks(), column.type
    if pa.types.is_dictionary(kind):
        words = _texts(source, pa.chunked_array([values.dictionary]))
        check_size(source, pc.sum(pc.binary_length(words).take(values.indices)).as_py() or 0)
        values = words.take(values.indices)
    elif pa.types.is_timestamp(kind) and kind.tz:
        local = pc.local_timestamp(values)
        east = pc.minutes_between(values.cast(pa.timestamp(kind.unit)), local).dictionary_encode()
        signs = [(m < 0, *divmod(abs(m), 60)) for m in east.dictionary.to_pylist()]
        marks = pa.array([f"{'+-'[west]}{h:02}:{m:02}" for west, h, m in signs], "string")
        values = pc.binary_join_element_wise(local.cast("string"), marks.take(east.indices), "")
    elif pa.types.is_floating(kind):
        values = pc.if_else(pc.is_nan(values), None, values.cast("float64"))
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**63))
        integers = pc.if_else(whole, values, 0).cast("int64", safe=False)
        large = (pc.max(values).as_py() or 0) >= 1e10 and not pc.all(whole).as_py()
        values = pc.if_else(whole, integers.cast("string"), values.cast("string"))
        for n in range(10, 16) if large else ():  # exponents would be read one by one
            values = pc.replace_substring_regex(
                values, rf"^(\d)\.(\d{{{n}}})(\d+)e\+{n}$", r"\1\2.\3"
            )
    elif pa.types.is_duration(kind):
        values = pa.array(list(map(_written, values.to_pylist())), "string")
    try:
        return values.cast("string").fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists and raw bytes name nothing
        return pa.repeat("", len(values))


def _written(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date) and not isinstance(value, datetime):
        return f"{value} 00:00:00"
    text = str(value)
    return "" if text in ("None", "nan", "NaT", "<NA>") else text
