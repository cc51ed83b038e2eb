"""Keeps the rows that `where` asks for, and points out columns that may need such a filter."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.logs import dates
from twoq_env.logs.columns.headings import column_called
from twoq_env.logs.options import name_key, quoted
from twoq_env.logs.table import TextTable, most, value_as_text

_EVENT_HEADING = r"event|action|status|state"
_FEW_VALUES = 12  # a column with no more than these may tell kinds of rows apart
_SHOWN_VALUES = 8  # in a message


def keep_matching_rows(table: TextTable, where: Mapping[str, Any]) -> list[str]:
    """Leave out the rows that fail `where`, and return a remark on each value that no row has."""
    wanted: dict[int, list[str]] = {}
    for name, values in where.items():
        is_one = isinstance(values, str) or not isinstance(values, Iterable)
        alternatives = wanted.setdefault(column_called(table, str(name), "where"), [])
        alternatives += map(value_as_text, [values] if is_one else values)

    kept = np.ones(len(table), bool)
    remarks = []
    for column, values in wanted.items():
        texts = table.read(column).texts
        present = texts.unique().to_pylist()
        keys = set(map(name_key, values))
        matching = [text for text in present if name_key(text) in keys]
        kept &= np.asarray(pc.is_in(texts, pa.array(matching, "string")))
        table.filtered.add(column)
        if len(keys) == 1:
            table.pinned.add(column)
        found = set(map(name_key, matching))
        remarks += [
            f"no row of {table.source} has {value!r} in {table.names[column]!r}, which holds "
            f"{quoted(present, _SHOWN_VALUES)}"
            for value in values
            if name_key(value) not in found
        ]
    table.leave_out(~kept, "that fail `where`")
    return remarks


def note_possible_filters(table: TextTable, unused: Iterable[int]) -> None:
    """Name the unused columns with a few values, since not every kind of row may be an arrival."""
    values_by_column = {}
    for column in unused:
        sample = table.sample[column]
        if len(set(sample)) > _FEW_VALUES or most(sample, dates.is_date):
            continue
        values = table.texts(column).unique()
        if 2 <= len(values) <= min(_FEW_VALUES, len(table) / 2):  # and so they repeat
            values_by_column[column] = values.to_pylist()
    if not values_by_column:
        return

    found = list(values_by_column)
    example = (table.headed(_EVENT_HEADING, found) or found)[0]
    values = values_by_column[example]
    condition = {table.names[example]: next(filter(None, values))}
    table.notes.append(
        f"{table.source}: rows count alike, whatever they have in {table.listed(found)}; to keep "
        f"only some, give `where={condition!r}`, for example "
        f"({table.names[example]!r} holds {quoted(values, _SHOWN_VALUES)})"
    )
