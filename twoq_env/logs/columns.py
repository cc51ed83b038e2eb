"""Which column holds the times, and which the queues."""

import re
from collections.abc import Callable

from twoq_env.logs.cells import epoch_unit, is_number
from twoq_env.logs.dates import has_clock, is_clock, is_date, without_midnight
from twoq_env.logs.options import LogFormat
from twoq_env.logs.table import TIME_NAME, Table, tidy

_QUEUE_NAME = re.compile(r"queue([ _]?(name|id))?", re.IGNORECASE)
_LABEL_NAME = re.compile(
    r"queue|stop|station|service|model|line|route|site|zone|class|type|(\b|_)(id|no)\b",
    re.IGNORECASE,
)
_TWELVE_HOUR = re.compile(r"(^|\s)(0?[1-9]|1[0-2]):[\d:.,]+$")


def time_columns(table: Table, form: LogFormat) -> list[int]:
    """One column, or a date's and a clock's; then any that says AM or PM."""
    columns = _date_and_clock(table, form)
    halves = _mostly(table, lambda text: text.lower().replace(".", "") in ("am", "pm"))
    # A clock past 12 needs no such column, which is then something else, such as a shift.
    if len(halves) == 1 and all(map(_TWELVE_HOUR.search, table.sample[columns[-1]])):
        return columns + halves
    return columns


def _date_and_clock(table: Table, form: LogFormat) -> list[int]:
    if form.time_column is not None:
        whole = _matching(table, form.time_column)
        names = [form.time_column] if whole else form.time_column.split("+", 1)
        return [_named(table, name, "--time-column") for name in names]
    dates = _mostly(table, is_date)
    clocks = _mostly(table, is_clock)
    timed = _mostly(table, lambda text: has_clock(without_midnight(text)))
    if len(dates) == len(clocks) == 1 and dates[0] not in timed:
        return dates + clocks
    numbers = _mostly(table, is_number if form.time_unit else lambda text: bool(epoch_unit(text)))
    if form.time_unit:
        numbers = [column for column in numbers if TIME_NAME.search(table.names[column])] or numbers
    candidates = sorted({*dates, *numbers})
    if len(candidates) == 1:
        return candidates
    if not candidates:
        raise ValueError(
            f"no column of {table.path} holds dates or epoch times; name one of "
            f"{_listed(table)} with --time-column, and for plain numbers give --time-unit"
        )
    raise _ambiguous(table, "arrival times", "--time-column", candidates)


def queue_column(table: Table, form: LogFormat, times: list[int]) -> int:
    if form.queue_column is not None:
        column = _named(table, form.queue_column, "--queue-column")
        if column in times:
            raise ValueError(
                f"{table.names[column]!r} holds the times; give another --queue-column"
            )
        return column
    others = [column for column, cells in enumerate(table.sample) if cells and column not in times]
    if not others:
        raise ValueError(
            f"{table.path} has no column of queue names; add one, or give one file for each queue"
        )
    named = [column for column in others if _QUEUE_NAME.fullmatch(table.names[column])]
    not_names = _mostly(table, lambda text: is_number(text) or is_date(text) or is_clock(text))
    # Numbers are measurements, unless their heading makes them labels.
    words = [c for c in others if c not in not_names or _LABEL_NAME.search(table.names[c])]
    # A column whose words never repeat identifies rows, not queues.
    repeating = [c for c in words if len(set(table.sample[c])) < len(table.sample[c])]
    for candidates in (others, named, repeating or words):
        if len(candidates) == 1:
            return candidates[0]
    raise _ambiguous(table, "queue names", "--queue-column", repeating or others)


def _mostly(table: Table, test: Callable[[str], bool]) -> list[int]:
    """A few bad cells do not hide a column: reading it then names their lines."""
    return [
        column
        for column, cells in enumerate(table.sample)
        if cells and 2 * sum(map(test, cells)) >= len(cells)
    ]


def _matching(table: Table, name: str) -> list[int]:
    wanted = tidy(name).casefold()
    return [column for column, head in enumerate(table.names) if head.casefold() == wanted]


def _named(table: Table, name: str, option: str) -> int:
    found = _matching(table, name)
    if len(found) != 1:
        raise ValueError(
            f"{option} {name!r} matches {len(found)} columns of {table.path}, which has "
            f"{_listed(table)}"
        )
    return found[0]


def _ambiguous(table: Table, what: str, option: str, candidates: list[int]) -> ValueError:
    return ValueError(
        f"several columns of {table.path} could hold the {what}; choose with {option} from "
        f"{_listed(table, candidates)}"
    )


def _listed(table: Table, columns: list[int] | None = None) -> str:
    return ", ".join(repr(table.names[i][:40]) for i in columns or range(len(table.names)))
