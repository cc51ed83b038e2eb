"""Times and counts that are written as plain numbers."""

import re
from decimal import Decimal, InvalidOperation

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.logs.cells import Cells
from twoq_env.logs.options import LONGEST_TIME, NANOSECONDS, SECOND
from twoq_env.model import Ints

TOO_LARGE = LONGEST_TIME + 1
EPOCH_SECONDS = (6.3e8, 4.1e9)  # the years 1990 to 2099

_NUMBER = re.compile(r"[+-]?(\d+([.,'\s]\d{3})*([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,3})?")
_ONE_GROUP = re.compile(r"[1-9]\d{0,2}[.,]\d{3}|\d{1,3}")


def is_number(text: str) -> bool:
    return len(text) < 400 and _NUMBER.fullmatch(text) is not None


def epoch_unit(text: str) -> str | None:
    """The one unit, if any, in which this number is a time since 1970 in our era."""
    if not is_number(text):
        return None
    value = abs(float(_plain(text, _evident_mark(text) or ".")))
    low, high = EPOCH_SECONDS
    units = ("s", "ms", "us", "ns")
    return next((unit for unit in units if low <= value * NANOSECONDS[unit] / SECOND <= high), None)


def read_numbers(cells: Cells, scale: int, decimal: str | None) -> Ints:
    """Each number times `scale`, with `TOO_LARGE` for any beyond it.

    The whole part is never a float, which would move times across period boundaries.
    """
    mark = decimal or cells.decimal or _decimal_mark(cells)
    plain = cells.match(rf"^\d{{1,19}}(\{mark}\d*)?$")
    values = np.zeros(len(cells), dtype=np.int64)
    for start, texts in cells.batches():
        texts = pc.if_else(plain[start : start + len(texts)], texts, "0")
        parts = pc.split_pattern(pc.binary_join_element_wise(texts, "", mark), mark)
        whole = np.asarray(pc.list_element(parts, 0).cast(pa.uint64()))
        fraction = pc.binary_join_element_wise("0", pc.list_element(parts, 1), ".").cast("float64")
        exact = np.minimum(whole, TOO_LARGE // scale + 1).astype(np.int64) * scale
        exact += np.rint(np.asarray(fraction) * scale).astype(np.int64)
        values[start : start + len(texts)] = np.minimum(exact, TOO_LARGE)
    for row in np.flatnonzero(~plain).tolist():
        values[row] = max(-TOO_LARGE, min(_unusual(cells, row, mark, scale), TOO_LARGE))
    return values


def _unusual(cells: Cells, row: int, mark: str, scale: int) -> int:
    text = cells.text(row)
    if not is_number(text):
        raise cells.error(row, "is not a number, as the others are; fix or remove the line")
    other = "," if mark == "." else "."
    if other in text and _evident_mark(text) == other:
        raise cells.error(row, f"does not use {mark!r} as its decimal mark; see --decimal")
    try:
        value = Decimal(_plain(text, mark))
    except InvalidOperation:
        raise cells.error(row, f"is no number if {mark!r} is the decimal mark") from None
    if (
        "E" in text
        and int(value.as_tuple().exponent) > 2
        and value * scale > EPOCH_SECONDS[0] * SECOND
    ):
        raise cells.error(row, "has lost digits to a spreadsheet; export it as a full number")
    return round(value * scale)


def _decimal_mark(cells: Cells) -> str:
    doubtful = cells.match(r"^[1-9]\d{0,2}[.,]\d{3}$")
    for row in np.flatnonzero(cells.match("[.,]") & ~doubtful).tolist():
        if is_number(text := cells.text(row)) and (mark := _evident_mark(text)):
            return mark
    cells.refuse(doubtful, "may have thousands or decimals; give the mark with --decimal")
    return "."


def _evident_mark(text: str) -> str | None:
    """The decimal mark, where this one number shows which it is."""
    marks = [character for character in text if character in ".,"]
    if not marks or _ONE_GROUP.fullmatch(text):
        return None
    if marks.count(marks[-1]) > 1:
        return "," if marks[-1] == "." else "."
    return marks[-1]


def _plain(text: str, mark: str) -> str:
    without_groups = text.replace("," if mark == "." else ".", "").replace("'", "")
    return "".join(without_groups.split()).replace(mark, ".")
