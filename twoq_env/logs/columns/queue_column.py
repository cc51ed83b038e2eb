"""Finds the column that names each row's queue."""

from twoq_env.errors import InputError
from twoq_env.logs import dates
from twoq_env.logs.columns.headings import (
    COUNT_HEADING,
    LABEL_HEADING,
    QUEUE_WORDS,
    RATE_HEADING,
    NoColumnError,
    column_called,
    is_word,
    several_could_serve,
)
from twoq_env.logs.numbers import is_fraction, is_number
from twoq_env.logs.options import LogFormat, name_key
from twoq_env.logs.table import TextTable, most
from twoq_env.model import MAX_QUEUES

_QUEUE_HEADING = r"(^|\.)queue([ _]?(name|id))?$"
_LIKELY_QUEUE_HEADING = r"(^|\.)(stop|station|service|model)([ _]?(name|id))?$"
_NAME_HEADING = r"name|gate|desk|version"
_REMARK_HEADING = r"note|comment|remark|descr|^unnamed"


def queue_column(table: TextTable, form: LogFormat, taken: list[int]) -> int:
    """Return the column of queue names. Those in `taken` hold the times, counts or ids."""
    if form.queue_column is not None:
        column = column_called(table, form.queue_column, "queue_column", is_word)
        if column in taken:
            name = table.names[column]
            raise InputError(f"{name!r} holds the times, counts or ids; see `queue_column`")
        if table.is_empty(column):
            raise _empty_column(table, column)
        return column

    taken = taken + table.mostly(dates.is_clock)
    free = [column for column in table.columns if column not in taken]
    with_cells = [column for column in free if table.sample[column]]
    constant = [column for column in with_cells if _has_one_value(table, column)]
    candidates = _likely_queue_columns(table, [c for c in with_cells if c not in constant])
    late = _column_blank_at_first(table, [c for c in free if c not in with_cells], candidates)
    if late is not None:
        return late
    one_value = f", as there is only one value in {table.listed(constant)}" if constant else ""
    if not candidates:
        raise NoColumnError(
            f"{table.source} has no column of queue names{one_value}; add one, or give one file "
            "for each queue"
        )

    _refuse_fractions(table, candidates)
    # Beside a column with one name, another may just describe the arrivals of that one queue.
    names = [c for c in constant if c not in table.pinned and is_word(table.sample[c][0])]
    is_rival = table.headed(_QUEUE_HEADING, constant)
    is_doubtful = is_rival or (names and _are_measurements(table, candidates))
    if len(candidates) == 1 and not is_doubtful:
        return candidates[0]
    problem = several_could_serve(table, "queue names", "queue_column", candidates)
    if len(candidates) == 1:
        problem = (
            f"{table.source} has no clear column of queue names{one_value}; if "
            f"{table.listed(candidates)} is it, give `queue_column={table.names[candidates[0]]!r}`"
        )
    if set(with_cells) <= set(table.mostly(is_number)):
        problem += "; or if each holds a queue's counts, name each with `queues`"
    raise InputError(problem)


def _has_one_value(table: TextTable, column: int) -> bool:
    if len(set(map(name_key, table.sample[column]))) > 1:
        return False
    values = table.texts(column).unique().to_pylist()  # a log may be sorted by queue
    return len(set(map(name_key, values)) - {""}) == 1


def _refuse_fractions(table: TextTable, candidates: list[int]) -> None:
    """Refuse columns of rates. A lone column with a few fractions may hold names, such as 3.5."""
    fractions = [column for column in candidates if any(map(is_fraction, table.sample[column]))]
    if not fractions or not _are_measurements(table, candidates):
        return
    has_few_values = len(set(table.sample[fractions[0]])) <= MAX_QUEUES
    is_called_a_rate = table.headed(f"{COUNT_HEADING}|{RATE_HEADING}", fractions)
    if len(candidates) > 1 or is_called_a_rate or not has_few_values:
        raise InputError(
            f"{table.source} has fractions in {table.listed(fractions)}, and counts must be whole "
            "numbers; give counts and not rates or averages, or choose columns of counts with "
            "`queues`, or one of names with `queue_column`"
        )


def _are_measurements(table: TextTable, columns: list[int]) -> bool:
    """Return whether all the columns hold numbers or times, and none is headed as a label."""
    all_data = all(most(table.sample[column], dates.is_data) for column in columns)
    return all_data and not table.headed(LABEL_HEADING, columns)


def _likely_queue_columns(table: TextTable, with_cells: list[int]) -> list[int]:
    """Narrow the filled columns down as far as can be done without a guess."""
    called_queue = table.headed(_QUEUE_HEADING, with_cells)
    labels = [c for c in with_cells if not _are_measurements(table, [c])]
    # A column whose words never repeat identifies rows, not queues.
    repeating = [c for c in labels if len(set(table.sample[c])) < len(table.sample[c])]
    for candidates in (called_queue, repeating):
        if len(candidates) == 1:
            return candidates
    numbered = [c for c in with_cells if c not in labels and _are_few_numbers(table.sample[c])]
    if len(labels) == 1 and not numbered:
        return labels
    return sorted(repeating + numbered) if repeating else with_cells


def _are_few_numbers(cells: list[str]) -> bool:
    """Return whether these may be the numbers of queues: whole, few, and often repeated."""
    values = set(cells)
    return all(map(str.isdecimal, values)) and len(values) <= min(MAX_QUEUES, len(cells) / 2)


def _column_blank_at_first(table: TextTable, blank: list[int], candidates: list[int]) -> int | None:
    """Look for the queue column among those that are blank throughout the sample.

    If it were overlooked, a column beside it, such as a weight, would be taken for the queues.

    Args:
        table: The table.
        blank: The columns with an empty sample.
        candidates: The filled columns that could hold the queue names.

    Returns:
        The column, if it is filled further down. None if no blank column is likely to be it.

    Raises:
        InputError: If the likely column is empty in every row, or if there are several.
    """
    blank = [column for column in blank if table.headings[column]]
    if table.headed(_QUEUE_HEADING, candidates):
        return None
    likely = table.headed(_QUEUE_HEADING, blank)
    if not likely and not table.headed(QUEUE_WORDS, candidates):
        likely = table.headed(_LIKELY_QUEUE_HEADING, blank)
    are_names = table.headed(_NAME_HEADING, candidates) or not _are_measurements(table, candidates)
    if not likely and not are_names:
        remarks = table.headed(_REMARK_HEADING, blank)
        likely = [c for c in blank if c not in remarks and (not candidates or table.is_empty(c))]
    if not likely:
        return None
    late = [column for column in likely if not table.is_empty(column)]
    if len(late) > 1:
        raise InputError(several_could_serve(table, "queue names", "queue_column", late))
    if not late:
        raise _empty_column(table, likely[0])
    return late[0]


def _empty_column(table: TextTable, column: int) -> InputError:
    return InputError(
        f"the column {table.names[column]!r} of {table.source} is empty, so no row names its "
        "queue; fill it in, or name another with `queue_column`"
    )
