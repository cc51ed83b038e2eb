"""From files, a data frame or arrays to each queue's arrival times."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.logs import counts
from twoq_env.logs.cells import Cells, Mask, grouped, tidy
from twoq_env.logs.columns import named, queue_column, time_columns
from twoq_env.logs.files.opening import open_table
from twoq_env.logs.files.table import Table
from twoq_env.logs.files.typed import array_table, frame_table
from twoq_env.logs.options import LogFormat
from twoq_env.logs.queues import TOTAL, Rows, chosen_times
from twoq_env.logs.times.numbers import is_number
from twoq_env.logs.times.reading import outside, read_times, refuse_placeholders
from twoq_env.logs.times.zones import ZONE_REMEDY, ClockChanges, Stamps, local_clock
from twoq_env.model import Ints


@dataclass
class Reading:
    """What was asked of one log, and what was noticed on the way."""

    form: LogFormat
    queues: Sequence[str]
    top: int | None
    since: str | date | None
    until: str | date | None
    notes: list[str] = field(default_factory=list)
    _stamps: dict[str, Stamps] = field(default_factory=dict)
    _several: bool = False

    def read(self, given: Any) -> dict[str, Ints]:
        rows = [each for name, table in self._tables(given) for each in self._rows(table, name)]
        zones = {stamps.zone: source for source, stamps in self._stamps.items()}
        if len(zones) > 1:
            one, other, *_ = zones.values()
            raise ValueError(f"the times in {one} and {other} are not in one zone; {ZONE_REMEDY}")
        if self._windowed and not any(len(each.times) for each in rows):
            ends = [f(s.times) for s in self._stamps.values() for f in (np.min, np.max)]
            span = " to ".join(
                np.array([min(ends), max(ends)], "M8[ns]").astype("M8[s]").astype(str)
            )
            raise ValueError(f"--since and --until leave no arrivals; the log runs from {span}")
        if any(each.counts is not None for each in rows):
            self.notes.append(
                "counted arrivals are all placed at their row's time, taken as the start of its "
                "interval; the waits rest on that"
            )
        keep_order = self._several and self.form.queue_column is None
        found = chosen_times(rows, self.queues, self.top, keep_order, self.notes)
        self.notes = list(dict.fromkeys(self.notes))
        return found

    def clock(self, first: int, end: int) -> tuple[int | None, ClockChanges]:
        return local_clock(list(self._stamps.values()), self.form.timezone, first, end)

    @property
    def _windowed(self) -> bool:
        return self.since is not None or self.until is not None

    def _tables(self, given: Any) -> Iterator[tuple[str | None, Table]]:
        """Each table, with the name of its queue if it holds just one."""
        if isinstance(given, Mapping):
            self._several = True
            for name, times in given.items():
                yield tidy(str(name)), array_table(f"queue {name!r}", times)
            return
        if hasattr(given, "columns"):
            yield None, frame_table("the data frame", given)
            return
        items = [given] if isinstance(given, str | os.PathLike) else list(given)
        if not all(isinstance(item, str | os.PathLike) for item in items):
            yield from self._tables({f"queue {i}": times for i, times in enumerate(items)})
            return
        paths, self._several = list(map(Path, items)), len(items) > 1
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError("the same file is given twice; give each once")
        stems = [tidy(Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)).stem) for path in paths]
        if len({stem.casefold() for stem in stems}) < len(stems):
            stems = list(map(str, paths))
        for path, stem in zip(paths, stems, strict=True):
            one_queue = self._several and self.form.queue_column is None
            yield stem if one_queue else None, open_table(path, self.form, self.notes)

    def _rows(self, table: Table, own_name: str | None) -> list[Rows]:
        form, when = self.form, time_columns(table, self.form)
        if wide := self._wide_columns(table, when, own_name):
            times, _, tallies = self._read(table, when, None, wide)
            rows = [Rows(table.names[c], times, x) for c, x in zip(wide, tallies, strict=True)]
            return self._noted(
                table, when, rows, [f"each queue's counts from {table.listed(wide)}"]
            )

        counted, queue, used = [], None, []
        if form.count_column is not None and form.count_column.casefold() != "none":
            counted = [named(table, form.count_column, "--count-column", is_number)]
            if counted[0] in when:
                raise ValueError(f"{form.count_column!r} holds the times; see --count-column")
            used = [f"counts from {table.listed(counted)}"]
        if own_name is None:
            queue = queue_column(table, form, when + counted)
            used.append(f"queues from {table.listed([queue])}")
            if form.queue_column is None:
                counts.refuse_as_queue(table, queue)
        times, names, tallies = self._read(table, when, queue, counted)
        groups = (
            [(own_name, slice(None))] if names is None else grouped(names.texts.combine_chunks())
        )
        rows = [Rows(tidy(str(x)), times[some], *(t[some] for t in tallies)) for x, some in groups]
        if form.count_column is None and len(times):
            taken = when if queue is None else [*when, queue]
            counts.refuse_counts(table, taken, [each.times for each in rows], self.notes)
        return self._noted(table, when, rows, used)

    def _wide_columns(self, table: Table, when: list[int], own_name: str | None) -> list[int]:
        def times() -> Ints:
            if own_name is not None:  # several files are pooled only when --queue names columns
                return np.zeros(0, np.int64)
            cells = _without(columns := table.read(when), columns[0].match(TOTAL))
            cells = _without(cells, cells[0].equal(table.heads[when[0]]))
            return read_times(cells, self.form, True, []).times

        if self.form.queue_column is not None or self.form.count_column is not None:
            return []
        return counts.wide_columns(table, when, self.queues, times)

    def _read(
        self, table: Table, when: list[int], queue: int | None, counted: list[int]
    ) -> tuple[Ints, Cells | None, list[Ints]]:
        """The times, queue names and counts of the rows that are kept."""
        columns = [*when, *counted] if queue is None else [*when, *counted, queue]
        cells = table.read(columns)
        table.close()
        if table.heads[when[0]]:
            repeats = cells[0].equal(table.heads[when[0]]) & cells[-1].equal(
                table.heads[columns[-1]]
            )
            cells = self._leave_out(table, cells, repeats, "repeating the header")
        if counted:
            cells = self._leave_out(table, cells, cells[0].match(TOTAL), "of totals")
        if queue is not None:
            blank = [name for name in cells[-1].texts.unique().to_pylist() if not tidy(name)]
            if blank:
                unnamed = np.asarray(pc.is_in(cells[-1].texts, pa.array(blank)))
                cells = self._leave_out(table, cells, unnamed, "without a queue")
        if not len(cells[0]):
            raise ValueError(f"{table.source} has no rows of arrivals")

        alone = not (self._several or self._windowed)
        stamps = read_times(cells[: len(when)], self.form, alone, self.notes)
        self._stamps[table.source] = stamps
        ignored = outside(stamps, self.since, self.until, self.form)
        refuse_placeholders(cells[0], stamps, ignored)
        cells = self._leave_out(table, cells, ignored, "outside --since and --until")
        read = [
            counts.read_counts(x, self.form.decimal) for x in cells[len(when) :][: len(counted)]
        ]
        if blanks := sum(missing for _, missing in read):
            self.notes.append(f"{table.source}: took {_amount(blanks, 'blank count')} as 0")
        times = stamps.times[~ignored] if ignored.any() else stamps.times
        return times, None if queue is None else cells[-1], [tally for tally, _ in read]

    def _leave_out(self, table: Table, cells: list[Cells], rows: Mask, why: str) -> list[Cells]:
        if rows.any():
            self.notes.append(
                f"{table.source}: left out {_amount(int(rows.sum()), 'row')} {why}, from "
                f"{table.unit} {cells[0].lines[rows.argmax()]}"
            )
        return _without(cells, rows)

    def _noted(
        self, table: Table, when: list[int], rows: list[Rows], used: list[str]
    ) -> list[Rows]:
        used = [f"times from {'+'.join(repr(table.names[column]) for column in when)}", *used]
        arrivals = _amount(sum(each.size for each in rows), "arrival")
        self.notes.append(f"{table.source}: read {arrivals}, with {' and '.join(used)}")
        return rows


def _without(cells: list[Cells], rows: Mask) -> list[Cells]:
    return [each.without(rows) for each in cells]


def _amount(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"
