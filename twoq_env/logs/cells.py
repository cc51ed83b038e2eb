"""A column's cells with their lines, and times that are written as plain numbers."""

import re
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np

from twoq_env.logs.options import LONGEST_TIME, NANOSECONDS, SECOND, LogFormat
from twoq_env.model import Ints

_NUMBER = re.compile(r"[+-]?(\d+([.,'\s]\d{3})*([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,3})?")
_ONE_GROUP = re.compile(r"[1-9]\d{0,2}[.,]\d{3}|\d{1,3}")
_EPOCH_SECONDS = (6.3e8, 4.1e9)  # the years 1990 to 2099


@dataclass(frozen=True)
class Cells:
    path: Path
    lines: list[int]
    texts: list[str]

    def error(self, index: int, problem: str) -> ValueError:
        text = self.texts[index]
        shown = text if len(text) <= 60 else f"{text[:60]}..."
        return ValueError(f"{self.path}, line {self.lines[index]}: {shown!r} {problem}")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def epoch_unit(text: str) -> str | None:
    """The one unit, if any, in which this number is a time since 1970 in our era."""
    if not is_number(text):
        return None
    value = abs(float(_plain(text, _evident_mark(text) or ".")))
    low, high = _EPOCH_SECONDS
    units = ("s", "ms", "us", "ns")
    return next((unit for unit in units if low <= value * NANOSECONDS[unit] / SECOND <= high), None)


def read_numbers(cells: Cells, form: LogFormat) -> Ints:
    """Nanoseconds, by decimal arithmetic: a float would move times across period boundaries."""
    texts = cells.texts
    unit = form.time_unit or next(filter(None, map(epoch_unit, texts[:100])), None)
    if unit is None:
        raise cells.error(0, "is not a date or an epoch time; give its unit with --time-unit")
    scale, mark = NANOSECONDS[unit], form.decimal or _decimal_mark(cells)
    low, high = (-LONGEST_TIME, LONGEST_TIME)
    if form.time_unit is None:
        low, high = (int(limit * SECOND) for limit in _EPOCH_SECONDS)
    times = []
    for index, text in enumerate(texts):
        time = int(text) * scale if text.isdecimal() else _fractional(cells, index, mark, scale)
        if not low <= time <= high:
            raise cells.error(index, f"is out of range in the unit {unit}; see --time-unit")
        times.append(time)
    return np.array(times, dtype=np.int64)


def _fractional(cells: Cells, index: int, mark: str, scale: int) -> int:
    text = cells.texts[index]
    if not is_number(text):
        raise cells.error(index, "is not a number, as the other times are; fix or remove the line")
    other = "," if mark == "." else "."
    if other in text and _evident_mark(text) == other:
        raise cells.error(index, f"does not use {mark!r} as its decimal mark; see --decimal")
    try:
        value = Decimal(_plain(text, mark))
    except InvalidOperation:
        raise cells.error(index, f"is no number if {mark!r} is the decimal mark") from None
    if (
        "E" in text
        and int(value.as_tuple().exponent) > 2
        and value * scale > _EPOCH_SECONDS[0] * SECOND
    ):
        raise cells.error(index, "has lost digits to a spreadsheet; export it as a full number")
    return round(value * scale)


def _decimal_mark(cells: Cells) -> str:
    doubtful = None
    for index, text in enumerate(cells.texts):
        if not text.isdecimal() and is_number(text):
            if mark := _evident_mark(text):
                return mark
            if doubtful is None and _ONE_GROUP.fullmatch(text):
                doubtful = index
    if doubtful is not None:
        raise cells.error(doubtful, "may have thousands or decimals; give the mark with --decimal")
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
