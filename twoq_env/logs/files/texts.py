"""Values of any type, written as text. A number never looks as if it had thousands, as 1.250."""

import re
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_THREE_DECIMALS = r"^(\d{1,3}\.\d{3})$"


def written(value: Any) -> str:
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date) and not isinstance(value, datetime):
        return f"{value} 00:00:00"
    text = str(value)
    if isinstance(value, float | Decimal | bool):
        text = text.lower().removesuffix(".0") + "0" * bool(re.match(_THREE_DECIMALS, text))
    return "" if text in ("None", "nan", "NaT", "<NA>") or isinstance(value, list) else text


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pa.chunked_array(map(_chunk_as_text, column.chunks), "string")


def _chunk_as_text(values: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        return _chunk_as_text(values.dictionary).take(values.indices).fill_null("")
    if pa.types.is_timestamp(values.type) and values.type.tz:  # several times faster than a cast
        local = pc.local_timestamp(values)
        east = pc.minutes_between(values.cast(pa.timestamp(values.type.unit)), local)
        minutes = east.unique().drop_null()
        marks = [f"{'+-'[m < 0]}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes.to_pylist()]
        offsets = pa.array(marks, "string").take(pc.index_in(east, minutes))
        values = pc.binary_join_element_wise(local.cast("string"), offsets, "")
    elif pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
        numbers = pc.if_else(pc.is_nan(values), None, values).cast("string")
        values = pc.replace_substring_regex(numbers, _THREE_DECIMALS, r"\10")
    elif pa.types.is_duration(values.type):
        values = pa.array(map(written, values.to_pylist()), "string")
    try:
        values = values.cast("string").fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists and raw bytes name nothing
        return pa.repeat("", len(values))
    trimmed = pc.utf8_trim_whitespace(values)
    return values if trimmed.nbytes == values.nbytes else trimmed  # so that it is not held twice
