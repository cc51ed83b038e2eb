"""Rows that share an id: one arrival that was written several times, or one of several counters."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.logs.columns.headings import ID_HEADING
from twoq_env.logs.dates import is_clock, is_date
from twoq_env.logs.numbers import is_fraction
from twoq_env.logs.table import MISSING, Mask, TextTable, most
from twoq_env.types import Ints

BLANK_ID = -1

_JUDGED_ROWS = 5000
_MOST_ROWS_AN_ID = 20  # on average; with more, a column holds kinds of rows
_FEWEST_IDS = 13  # likewise with fewer, unless the heading says that they are ids
# Of the rows that repeat an id, this share must repeat its time too.
_SAME_TIME_SHARE = 0.5
_SAME_TIME_SHARE_IF_HEADED = 0.1


def numbered(parts: Sequence[pa.Array]) -> Ints:
    """Join these columns of ids, and give each id a number from 0, or `BLANK_ID`."""
    coded = pa.chunked_array(parts, pa.string()).combine_chunks().dictionary_encode()
    is_blank = np.asarray(pc.match_substring_regex(coded.dictionary, MISSING))
    numbers = np.asarray(coded.indices, np.int64)
    return np.where(is_blank[numbers], BLANK_ID, numbers)


def repeats(*keys: Ints, order: Sequence[Ints] = ()) -> Mask:
    """Return the rows whose keys another row has too, which comes before them by `order`."""
    rows = np.lexsort([*reversed(order), *keys])
    is_repeat = np.zeros(len(rows), bool)
    is_repeat[rows[1:]] = np.all([np.diff(key[rows]) == 0 for key in keys], axis=0)
    return is_repeat


def note_repeated_ids(table: TextTable, unused: list[int], times: Ints) -> None:
    """Name the column, if there is one, whose ids come back with the same time."""
    candidates = sorted(_id_columns(table, unused, times[:_JUDGED_ROWS]))
    if candidates:
        name = table.names[candidates[-1][-1]]
        table.notes.append(
            f"{table.source}: some rows repeat both a time and a value of {name!r}; if rows with "
            f"one such value are one arrival, give `id_column={name!r}`"
        )


def _id_columns(table: TextTable, unused: list[int], times: Ints) -> Iterator[tuple[int, ...]]:
    """Yield the evidence for each possible column, and then its index. The largest is likeliest."""
    if not repeats(times).any():
        return
    for column in unused:
        if most(table.sample[column], lambda x: is_date(x) or is_clock(x) or is_fraction(x)):
            continue
        ids = numbered(table.texts(column)[: len(times)].chunks)
        known = ids != BLANK_ID
        again = int(repeats(ids[known]).sum())
        again_at_once = int(repeats(ids[known], times[known]).sum())
        distinct = int(known.sum()) - again

        is_headed = bool(table.headed(ID_HEADING, [column]))
        fewest = max(len(times) / _MOST_ROWS_AN_ID, 0 if is_headed else _FEWEST_IDS)
        share = _SAME_TIME_SHARE_IF_HEADED if is_headed else _SAME_TIME_SHARE
        if distinct >= fewest and again_at_once >= max(1, share * again):
            yield is_headed, distinct, column
