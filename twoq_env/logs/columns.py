"""Which column holds the times, and which the queues."""

import re
from collections.abc import Callable

from twoq_env.logs.files.grid import TIME_NAME, is_data
from twoq_env.logs.files.table import Table, most
from twoq_env.logs.options import LogFormat
from twoq_env.logs.times.numbers import epoch_unit, is_number
from twoq_env.logs.times.spelling import find_clock, has_clock, is_clock, is_date

LABEL_NAME = re.compile(
    r"(?i)queue|stop|station|service|model|line|route|site|zone|class|type|(\b|_)(id|no)\b"
)
DURATION_NAME = re.compile(
    r"(?i)dura|dauer|durée|elapsed|length|wait|delay|latency|spent|taken|talk|hold|handl|ttl|"
    r"(service|travel|run|response|processing|ring|dwell)[ _]?time"
)
_QUEUE_NAME = re.compile(r"(?i)(^|\.)queue([ _]?(name|id))?$")
_CLOCK_NAME = re.compile(r"(?i)^(time|t|at)$|clock|arriv|start|slot")
_TWELVE_HOUR = re.compile(r"(^|\s)(0?[1-9]|1[0-2]):[\d:.,]+$")


def time_columns(table: Table, form: LogFormat) -> list[int]:
    """One column, or a date's and a clock's; then any that says AM or PM."""
    columns = _date_and_clock(table, form)
    halves = table.mostly(lambda text: text.lower().replace(".", "") in ("am", "pm"))
    # A clock past 12 needs no such column, which is then something else, such as a shift.
    if len(halves) == 1 and all(map(_TWELVE_HOUR.search, table.sample[columns[-1]])):
        return columns + halves
    return columns


def _date_and_clock(table: Table, form: LogFormat) -> list[int]:
    if (given := form.time_column) is not None:
        first, *second = [given] if table.matching(given) else given.split("+", 1)
        day = named(table, first, "--time-column", lambda text: is_date(text) or epoch_unit(text))
        return [day, *(named(table, name, "--time-column", is_clock) for name in second)]
    if len(table.columns) == 1 and table.unit == "row":
        return [0]
    dates, clocks = table.mostly(is_date), table.mostly(is_clock)
    clocks = [column for column in clocks if column not in table.named(DURATION_NAME, clocks)]
    if len(dates) == 1 and clocks and not most(table.sample[dates[0]], has_clock):
        if len(clocks) == 1 and not _may_be_duration(table, clocks[0]):
            return dates + clocks
        choices = [f"{table.names[dates[0]]}+{table.names[clock]}" for clock in clocks]
        raise ValueError(
            f"it is unclear which column of {table.source}, if any, holds the time of day; choose "
            f"with --time-column from {', '.join(map(repr, choices))}, {table.listed(dates)}"
        )
    numbers = table.mostly(is_number if form.time_unit else epoch_unit)
    if form.time_unit:
        numbers = table.named(TIME_NAME, numbers) or numbers
    candidates = sorted({*dates, *numbers})
    if len(candidates) == 1:
        return candidates
    if not candidates:
        raise ValueError(
            f"no column of {table.source} holds dates or epoch times; name one of "
            f"{table.listed()} with --time-column (or two, as DATE+TIME), and give --time-unit "
            "for plain numbers or --date-order for dates such as 240513"
        )
    raise _ambiguous(table, "arrival times", "--time-column", candidates)


def _may_be_duration(table: Table, column: int) -> bool:
    """Hours that all lie just after midnight, or minutes and seconds such as 45:10."""
    hours = sorted(int(clock[1]) for clock in map(find_clock, table.sample[column]) if clock)
    marked = any("m" in text.lower() for text in table.sample[column])
    odd = hours[len(hours) * 9 // 10] < 3 or hours[-1] > 30
    return odd and not marked and not _CLOCK_NAME.search(table.heads[column])


def queue_column(table: Table, form: LogFormat, taken: list[int]) -> int:
    if form.queue_column is not None:
        column = named(table, form.queue_column, "--queue-column", lambda text: not is_data(text))
        if column in taken:
            raise ValueError(
                f"{table.names[column]!r} holds the times or counts; give another --queue-column"
            )
        return column
    taken = taken + table.mostly(is_clock)
    others = [column for column in table.columns if table.sample[column] and column not in taken]
    if not others:
        raise ValueError(
            f"{table.source} has no column of queue names; add one, or give one file for each queue"
        )
    # Numbers are measurements, unless their heading makes them labels.
    words = [
        c for c in others if not most(table.sample[c], is_data) or table.named(LABEL_NAME, [c])
    ]
    # A column whose words never repeat identifies rows, not queues.
    repeating = [c for c in words if len(set(table.sample[c])) < len(table.sample[c])]
    for candidates in (others, table.named(_QUEUE_NAME, others), repeating or words):
        if len(candidates) == 1:
            return candidates[0]
    error = _ambiguous(table, "queue names", "--queue-column", repeating or others)
    if set(others) <= set(table.mostly(is_number)):
        raise ValueError(f"{error}; or if each holds a queue's counts, name each with --queue")
    raise error


def named(table: Table, name: str, option: str, fits: Callable[[str], object]) -> int:
    """Of several columns with this name, the one whose cells fit."""
    found = table.matching(name)
    if len(found) > 1:
        found = [column for column in found if most(table.sample[column], fits)] or found
    if len(found) != 1:
        raise ValueError(
            f"{option} {name!r} matches {len(found)} columns of {table.source}, which has "
            f"{table.listed()}"
        )
    return found[0]


def _ambiguous(table: Table, what: str, option: str, candidates: list[int]) -> ValueError:
    return ValueError(
        f"several columns of {table.source} could hold the {what}; choose with {option} from "
        f"{table.listed(candidates)}"
    )
