"""Times and counts that are written as plain numbers."""

import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.logs.cells import Cells
from twoq_env.logs.options import LONGEST_TIME, NANOSECONDS, SECOND
from twoq_env.model import Ints

TOO_LARGE = LONGEST_TIME + 1
EPOCH_SECONDS = (6.3e8, 4.1e9)  # the years 1990 to 2099
GROUPING = "'\u2019 \u00a0\u2009\u202f"

_NUMBER = re.compile(rf"[+-]?(\d+([.,{GROUPING}]\d{{3}})*([.,]\d*)?|[.,]\d+)([eE][+-]?\d{{1,3}})?")
_ONE_GROUP = re.compile(r"[1-9]\d{0,2}[.,]\d{3}|\d{1,3}")


def is_number(text: str) -> bool:
    return len(text) < 400 and _NUMBER.fullmatch(text) is not None


def epoch_unit(text: str) -> str | None:
    """The one unit, if any, in which this number is a time since 1970 in our era."""
    if not is_number(text):
        return None
    mark = _evident_mark(text) or "."
    value = abs(float(re.sub(f"[{_other(mark)}{GROUPING}]", "", text).replace(mark, ".")))
    low, high = EPOCH_SECONDS
    units = ("s", "ms", "us", "ns")
    return next((unit for unit in units if low <= value * NANOSECONDS[unit] / SECOND <= high), None)


def read_numbers(cells: Cells, scale: int, decimal: str | None) -> Ints:
    """Each number times `scale`, with `TOO_LARGE` for any beyond it.

    They are read as decimals, since floats would move times across period boundaries.
    """
    if (odd := ~cells.match(r"^\d{1,20}$")).any():
        cells = replace(cells, texts=_plain(cells, decimal or _decimal_mark(cells.without(~odd))))
    values, factor = np.zeros(len(cells), np.int64), pa.scalar(Decimal(scale))
    for start, texts in cells.batches():
        size = abs(np.asarray(texts.cast("float64")))
        exact = pc.if_else((size > 1e-20) & (size < TOO_LARGE / scale), texts, "0")
        exact = pc.multiply(exact.cast(pa.decimal256(45, 24), safe=False), factor)
        rounded = pc.round(exact).cast("int64")
        values[start : start + len(texts)] = np.where(size < TOO_LARGE / scale, rounded, TOO_LARGE)
    return values


def _plain(cells: Cells, mark: str) -> pa.ChunkedArray:
    whole = rf"\d{{1,20}}([{GROUPING}]\d{{3}}){{0,6}}|[1-9]\d{{0,2}}(\{_other(mark)}\d{{3}}){{1,6}}"
    wrong = ~cells.match(
        rf"^[+-]?(({whole})(\{mark}\d{{0,40}})?|\{mark}\d{{1,40}})([eE][+-]?\d{{1,3}})?$"
    )
    if wrong.any() and is_number(cells.text(int(wrong.argmax()))):
        cells.refuse(wrong, f"does not use {mark!r} as its decimal mark; see --decimal")
    cells.refuse(wrong, "is not a number, as the others are; fix or remove the line")
    texts = pc.replace_substring_regex(cells.texts, f"[{_other(mark)}{GROUPING}]", "")
    return pc.replace_substring(texts, mark, ".")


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
    return _other(marks[-1]) if marks.count(marks[-1]) > 1 else marks[-1]


def _other(mark: str) -> str:
    return "," if mark == "." else "."
