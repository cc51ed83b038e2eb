"""From files to each queue's arrival times."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from twoq_env.logs.cells import Cells, is_number, read_numbers
from twoq_env.logs.columns import queue_column, time_columns
from twoq_env.logs.dates import ZONE_REMEDY, is_clock, is_date, read_dates, without_midnight
from twoq_env.logs.options import LogFormat
from twoq_env.logs.table import Table, tidy
from twoq_env.model import Ints


def read_queues(paths: Sequence[Path], form: LogFormat, notes: list[str]) -> dict[str, Ints]:
    """Several files are one queue each, named after the file, unless a queue column is given."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("the same file is given twice; give each once")
    by_spelling: dict[str, list[Ints]] = defaultdict(list)
    zones: dict[str, Path] = {}
    for path, file_name in zip(paths, _file_names(paths), strict=True):
        table = Table(path, form.encoding, notes)
        columns = time_columns(table, form)
        read = f"times from {'+'.join(repr(table.names[column]) for column in columns)}"
        if len(paths) > 1 and form.queue_column is None:
            times, zone = _times(table.read(columns), form, False, notes)
            by_spelling[file_name].append(times)
        else:
            column = queue_column(table, form, columns)
            *time_cells, names = table.read([*columns, column])
            times, zone = _times(time_cells, form, len(paths) == 1, notes)
            for name, rows in _rows_by_name(names).items():
                by_spelling[name].append(times[rows])
            read += f" and queues from {table.names[column]!r}"
        notes.append(f"{path}: read {len(times):,} arrivals, with {read}")
        zones[zone] = path
    if len(zones) > 1:
        one, other, *_ = zones.values()
        raise ValueError(f"the times in {one} and {other} are not in one zone; {ZONE_REMEDY}")
    return _merge_spellings({name: np.concatenate(x) for name, x in by_spelling.items()}, notes)


def _file_names(paths: Sequence[Path]) -> list[str]:
    stems = [tidy(path.stem) for path in paths]
    distinct = len({stem.casefold() for stem in stems}) == len(stems)
    return stems if distinct else [str(path) for path in paths]


def _times(parts: list[Cells], form: LogFormat, alone: bool, notes: list[str]) -> tuple[Ints, str]:
    for part in parts:
        if "" in part.texts:
            raise part.error(part.texts.index(""), "is empty, not a time; fix or remove the line")
    cells = parts[0]
    if len(parts) > 1:
        pieces = zip(map(without_midnight, cells.texts), *(p.texts for p in parts[1:]), strict=True)
        cells = replace(cells, texts=list(map(" ".join, pieces)))
    sample = cells.texts[:100]
    if all(map(is_clock, sample)):
        raise cells.error(0, "has no date; join a column of dates with --time-column DATE+TIME")
    # Digits such as 20240501 are a date, unless a unit is given.
    numbers = sum(is_number(text) and bool(form.time_unit or not is_date(text)) for text in sample)
    if 2 * numbers > len(sample):
        return read_numbers(cells, form), "utc"
    return read_dates(cells, form, alone, notes)


def _rows_by_name(names: Cells) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = defaultdict(list)
    for index, text in enumerate(names.texts):
        rows[text].append(index)
    tidied: dict[str, list[int]] = defaultdict(list)
    for text, indices in rows.items():
        if not tidy(text):
            raise names.error(indices[0], "is empty, not a queue's name; fix or remove the line")
        tidied[tidy(text)] += indices
    return tidied


def _merge_spellings(times: dict[str, Ints], notes: list[str]) -> dict[str, Ints]:
    """Names that differ only in letter case are one queue, shown by its commonest spelling."""
    groups: dict[str, Counter[str]] = defaultdict(Counter)
    for name in times:
        groups[name.casefold()][name] = len(times[name])
    if varied := [list(group) for group in groups.values() if len(group) > 1]:
        notes.append(f"names that differ only in case are one queue, such as {varied[0]}")
    return {
        group.most_common(1)[0][0]: np.sort(np.concatenate([times[name] for name in group]))
        for group in groups.values()
    }
