"""Reads one table: finds its columns, and turns its rows into times and counts by queue."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.errors import InputError
from twoq_env.logs import counts, ids, zones
from twoq_env.logs.columns import filters
from twoq_env.logs.columns.headings import COUNT_HEADING, NoColumnError, column_called
from twoq_env.logs.columns.queue_column import queue_column
from twoq_env.logs.columns.time_columns import (
    TimeColumns,
    refuse_numbered_times,
    refuse_unread_hours,
    time_columns,
    with_headed_date_order,
)
from twoq_env.logs.numbers import is_number
from twoq_env.logs.options import DAY, LogFormat, Request, quoted, tidy
from twoq_env.logs.queues import Series
from twoq_env.logs.table import Cells, Mask, TextTable, amount, grouped, no_rows
from twoq_env.logs.times import read_times
from twoq_env.logs.zones import Stamps
from twoq_env.types import Ints

# A few rows with a blank time are left out. Many suggest that a blank means "as above".
_FEW_BLANK_ROWS = 3
_FEW_BLANK_SHARE = 0.25
_LISTS_OF_DETAILS = ("attributes", "tags", "labels")  # in a trace, these hold no arrivals
_SHOWN_LISTS = 4  # in a message


class TableResult(NamedTuple):
    """What was read from one table.

    Attributes:
        series: Its rows, by queue.
        stamps: The times of all its rows, also of those outside the window.
        columns_used: Words for a note, such as "times from 't' and queues from 'stop'".
    """

    series: list[Series]
    stamps: Stamps
    columns_used: str


def apply_where(table: TextTable, form: LogFormat) -> bool:
    """Apply `where`, and return whether any rows are left."""
    remarks = filters.keep_matching_rows(table, form.where) if form.where else []
    if len(table):
        table.notes += [f"Warning: {remark}" for remark in remarks]
        return True
    table.notes += remarks or [f"no row of {table.source} meets all conditions at once"]
    return False


class TableReader:
    """Finds one table's columns, and reads them."""

    def __init__(self, table: TextTable, request: Request, one_of_several: bool) -> None:
        self._table = table
        self._request = request
        self._form = request.form
        # Whether its times are compared with those of another table, or with the window.
        self._is_compared = one_of_several or request.has_window
        self._id_columns = []  # one or none
        if self._form.id_column is not None:
            self._id_columns = [column_called(table, self._form.id_column, "id_column")]
            table.pinned.update(self._id_columns)

    def read(self, sole_queue: str | None) -> TableResult:
        """Read the table. `sole_queue` names the queue of all its rows, if they have just one."""
        table = self._table
        if self._form.time_column is None and not self._request.queues:
            refuse_numbered_times(table)
        try:
            when = time_columns(table, self._form)
            whole_columns = counts.whole_number_columns(table, when)
            counts.leave_out_total_rows(table, when, whole_columns, self._form.decimal)
            wide = self._wide_columns(when, whole_columns, sole_queue)
            if wide:
                found = self._read_wide(when, wide)
            else:
                found = self._read_long(when, whole_columns, sole_queue)
        except NoColumnError as error:
            if not table.inner_lists:
                raise
            raise InputError(f"{self._about_inner_lists()}; as it stands, {error}") from None
        if not all(name.endswith(_LISTS_OF_DETAILS) for name in table.inner_lists):
            table.notes.append(self._about_inner_lists())
        times = "+".join(repr(table.names[column]) for column in when.all)
        with_ids = f" and ids from {table.listed(self._id_columns)}" if self._id_columns else ""
        return found._replace(columns_used=f"times from {times}{found.columns_used}{with_ids}")

    def _about_inner_lists(self) -> str:
        table = self._table
        likely = [name for name in table.inner_lists if not name.endswith(_LISTS_OF_DETAILS)]
        example = (likely or table.inner_lists)[0]
        path = ".".join(filter(None, [table.member, example]))
        return (
            f"the records of {table.source} have nested lists, which are not read; if the arrivals "
            f"are in {quoted(table.inner_lists, _SHOWN_LISTS)}, give that list's path, as in "
            f"`member={path!r}`"
        )

    def _wide_columns(
        self, when: TimeColumns, whole_columns: list[int], sole_queue: str | None
    ) -> list[int]:
        """Return the column of counts of each queue, or an empty list if the table is long."""
        if self._form.queue_column is not None or self._form.count_column is not None:
            return []
        named = counts.named_wide_columns(self._table, when, whole_columns, self._request.queues)
        if named or sole_queue is not None:
            return named
        return counts.evident_wide_columns(self._table, when, whole_columns, self._form)

    def _read_wide(self, when: TimeColumns, wide: list[int]) -> TableResult:
        """Read a table with a column of counts for each queue."""
        table = self._table
        stamps, times, in_window = self._read_times(when)
        series = [
            self._series(table.names[column], times, tallies, in_window)
            for column, tallies in zip(wide, self._read_counts(wide), strict=True)
        ]
        unused = [
            column for column in table.columns if column not in when.all + wide + self._id_columns
        ]
        self._refuse_unread_hours(when, unused)
        numeric = table.mostly(is_number)  # probably the counts of queues that were not chosen
        filters.note_possible_filters(table, [c for c in unused if c not in numeric])
        return TableResult(series, stamps, f" and each queue's counts from {table.listed(wide)}")

    def _read_long(
        self, when: TimeColumns, whole_columns: list[int], sole_queue: str | None
    ) -> TableResult:
        """Read a table in which each row belongs to one queue."""
        table = self._table
        # Each of these two lists has one column or none.
        count_columns = self._count_columns(when)
        queue_columns = []
        taken = when.all + count_columns + self._id_columns
        if sole_queue is None:
            queue_columns = [self._queue_column(taken, whole_columns)]
        stamps, times, in_window = self._read_times(when)
        tallies = self._read_counts(count_columns)

        whole = self._series(sole_queue or "", times, tallies[0] if tallies else None, in_window)
        series = [whole]
        if queue_columns:
            by_name = grouped(table.texts(queue_columns[0]).combine_chunks())
            series = [whole.only(rows)._replace(name=tidy(name)) for name, rows in by_name]

        unused = [column for column in table.columns if column not in taken + queue_columns]
        self._refuse_unread_hours(when, unused)
        rows_may_be_counts = self._form.running_totals or not self._id_columns
        if self._form.count_column is None and rows_may_be_counts and len(times):
            counts.refuse_unread_counts(
                table, unused, whole_columns, [each.times for each in series]
            )
        if self._form.running_totals and not count_columns:
            raise InputError(
                f"`running_totals=True` needs counts, and {table.source} is read as single "
                "arrivals; name the column with `count_column`"
            )
        if not count_columns and not self._id_columns:
            ids.note_repeated_ids(table, unused, times)
        filters.note_possible_filters(table, [c for c in unused if c not in table.filtered])
        columns_used = ""
        if count_columns:
            columns_used += f" and counts from {table.listed(count_columns)}"
        if queue_columns:
            columns_used += f" and queues from {table.listed(queue_columns)}"
        return TableResult(series, stamps, columns_used)

    def _series(
        self, name: str, times: Ints, tallies: Ints | None, in_window: Mask | None
    ) -> Series:
        """Return all remaining rows as one queue's, with any ids."""
        table = self._table
        series = Series(name, table.source, times, tallies, in_window)
        if not self._id_columns:
            return series
        if tallies is not None and not self._form.running_totals:
            raise InputError(
                f"`id_column` makes the rows of an id one arrival, but {table.source} is read as "
                "counts; give `running_totals=True` if each id is a counter, or leave it out"
            )
        cells = table.read(self._id_columns[0])
        return series._replace(ids=cells.texts.combine_chunks(), lines=table.lines)

    def _refuse_unread_hours(self, when: TimeColumns, unused: list[int]) -> None:
        hours_matter = self._request.period_ns < DAY
        if hours_matter and self._form.time_column is None:
            refuse_unread_hours(self._table, when, unused)

    def _count_columns(self, when: TimeColumns) -> list[int]:
        """Return a list of the column that `count_column` names, or an empty one."""
        name = self._form.count_column
        if name is None or name.casefold() == "none":
            return []
        column = column_called(self._table, name, "count_column", is_number)
        if column in when.all:
            raise InputError(f"{name!r} holds the times; see `count_column`")
        return [column]

    def _queue_column(self, taken: list[int], whole_columns: list[int]) -> int:
        """Find the column of queue names, and leave out the rows that have nothing in it."""
        table = self._table
        column = queue_column(table, self._form, taken)
        has_counts = column in whole_columns and table.headed(COUNT_HEADING, [column])
        if has_counts and self._form.queue_column is None:
            raise InputError(
                f"{table.source} has counts but no queue names; give one file for each queue, "
                f"with `count_column={table.names[column]!r}`"
            )
        names = table.read(column).texts
        blank_names = [name for name in names.unique().to_pylist() if not tidy(name)]
        is_blank = np.asarray(pc.is_in(names, pa.array(blank_names, "string")))
        table.leave_out(is_blank, "without a queue")
        return column

    def _read_counts(self, count_columns: list[int]) -> list[Ints]:
        table = self._table
        tallies = [counts.read_counts(table.read(c), self._form.decimal) for c in count_columns]
        blanks = sum(int((each == counts.BLANK).sum()) for each in tallies)
        if blanks and self._form.running_totals:
            table.notes.append(f"{table.source}: passed over {amount(blanks, 'blank total')}")
        elif blanks:
            table.notes.append(f"{table.source}: took {amount(blanks, 'blank count')} as 0")
        return tallies

    def _read_times(self, when: TimeColumns) -> tuple[Stamps, Ints, Mask | None]:
        """Read the times, and leave out the rows that have none or lie outside the window.

        Running totals and rows with ids stay for now, as they bear on the rows in the window.

        Returns:
            The stamps of all rows that have a time.
            The times of the rows that remain in the table.
            Which of those are in the window, or None if all are.
        """
        table = self._table
        self._leave_out_blank_times(when)
        date_cells = [table.read(column) for column in when.date]
        clock_cells = [table.read(column) for column in when.clock]
        zone = self._form.timezone or table.zones.get(when.all[0])
        form = replace(self._form, timezone=zone)
        form = with_headed_date_order(form, table, when)
        stamps = read_times(date_cells, clock_cells, form, alone=not self._is_compared)
        outside = self._outside_window(stamps)
        zones.refuse_placeholders((date_cells or clock_cells)[0], stamps, outside)
        if not outside.any():
            return stamps, stamps.times, None
        if self._form.running_totals or self._id_columns:
            return stamps, stamps.times, ~outside
        table.leave_out(outside, "outside `since` and `until`")
        return stamps, stamps.times[~outside], None

    def _leave_out_blank_times(self, when: TimeColumns) -> None:
        table = self._table
        if not len(table):
            raise no_rows(table.source)
        blank = np.any([table.read(column).missing() for column in when.all], axis=0)
        if blank.all() or blank.sum() > max(_FEW_BLANK_ROWS, _FEW_BLANK_SHARE * len(table)):
            raise InputError(
                f"{table.source} has a blank time in {blank.sum():,} of {len(table):,} rows, "
                f"from {table.unit} {table.lines[blank.argmax()]}, which is too many to leave out; "
                "fill them in, remove them, or choose other rows or times with `where` or "
                "`time_column`"
            )
        table.leave_out(blank, "with a blank time")

    def _outside_window(self, stamps: Stamps) -> Mask:
        """Return the rows before `since`, and those from `until` on."""
        outside = np.zeros(len(stamps.times), bool)
        if self._request.since is not None:
            outside |= self._before(stamps, "since", str(self._request.since))
        if self._request.until is not None:
            outside |= ~self._before(stamps, "until", str(self._request.until))
        return outside

    def _before(self, stamps: Stamps, argument: str, text: str) -> Mask:
        """Return which rows lie before `text`, the value of the `argument` "since" or "until"."""
        # As a column of one cell, the bound is read by the same rules as the log's times.
        cell = Cells(argument, np.ones(1, np.int64), pa.chunked_array([[text.strip()]]), notes=[])
        problem = InputError(f"`{argument}` must be a time, such as {stamps.example}; got {text!r}")
        try:
            bound = read_times([cell], [], replace(self._form, timezone=None), alone=False)
        except InputError:
            raise problem from None
        if bound.example != stamps.example:  # one is a date, say, and the other a number
            raise problem
        times = stamps.times
        if bound.basis == zones.UNMARKED and stamps.offsets is not None:
            times = times + stamps.offsets  # on the log's own clock
        elif bound.basis != stamps.basis:
            raise InputError(f"`{argument}` is not in the log's zone; write it without a zone")
        return np.asarray(times < bound.times[0])
