"""Files whose rows are counts of arrivals: how to tell, and how to read them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from twoq_env.logs.cells import Cells
from twoq_env.logs.columns import DURATION_NAME, LABEL_NAME
from twoq_env.logs.files.table import Table, most
from twoq_env.logs.options import NANOSECONDS
from twoq_env.logs.times.numbers import TOO_LARGE, is_number, read_numbers
from twoq_env.logs.times.spelling import is_clock, is_date
from twoq_env.model import Ints

_MISSING = r"(?i)^(|-+|na|n/a|#n/a|nan|null|none)$"
_WHOLE = re.compile(r"\d{1,9}([.,]0+)?|\d{1,3}([.,'\s]\d{3})+")
_SURELY_COUNTS = re.compile(
    r"(?i)(^|\.)(n|cnt|counts?(\(.*\))?|freq(uency)?|total|anzahl|nombre|aantal|cantidad|"
    r"((n|num|number|no|count|total)[ _.]*(of)?[ _]*)?(arrival|trip|ride|call|request|event)"
    r"(s|s?[ _]?count))$"
)
_PERHAPS_COUNTS = re.compile(
    r"(?i)count(?!r|y|er)|total|volume|quantity|qty|\bnum|passengers|people|persons|customers|"
    r"visit|entries|boardings|riders|vehicles|orders|hits"
)
_INDEX = re.compile(r"(?i)^(|#|unnamed: 0|index|row|id)$")
_SURELY_A_LABEL = re.compile(r"(?i)^queue$|(\b|_)(id|no|code)$|.[ _]number$")
_ONLY_A_LABEL = re.compile(rf"(?i)^({LABEL_NAME.pattern[4:]})$|{_SURELY_A_LABEL.pattern[4:]}")
_MEASURE = re.compile(
    r"(?i)(^|[\W_])(year|month|day|weekday|hour|minute|ms|size|bytes|status|temp(erature)?|price)$|"
    rf"tokens$|{DURATION_NAME.pattern[4:]}"
)


def _number_columns(table: Table, taken: Sequence[int]) -> list[int]:
    found = []
    for column in table.columns:
        cells = [cell for cell in table.sample[column] if not re.match(_MISSING, cell)]
        whole = sum(bool(_WHOLE.fullmatch(cell)) for cell in cells)
        if column not in taken and whole and whole >= 0.8 * len(cells):
            found.append(column)
    return found


def _numbers_rows(table: Table, column: int) -> bool:
    cells = table.sample[column]
    steps = {
        int(b) - int(a) for a, b in pairwise(cells) if is_number(a + b) and (a + b).isdecimal()
    }
    return steps == {1}


def wide_columns(
    table: Table, taken: list[int], queues: Sequence[str], times: Callable[[], Ints]
) -> list[int]:
    """The columns that each hold one queue's counts, if the table is of that kind."""
    indexes = [c for c in table.named(_INDEX, table.columns) if _numbers_rows(table, c)]
    others = [column for column in table.columns if column not in taken + indexes]
    numbers = _number_columns(table, taken + indexes)
    blank = [c for c in others if all(re.match(_MISSING, cell) for cell in table.sample[c])]
    late = [c for c in blank if table.heads[c]]  # a counter may begin only after the sample
    numeric = sorted({*numbers, *table.mostly(is_number)} & set(others))
    asked = [table.matching(name) for name in queues]
    if asked and all(len(found) == 1 and found[0] in numeric + late for found in asked):
        return list(dict.fromkeys(found[0] for found in asked))

    known = numbers + blank + table.mostly(lambda text: is_date(text) or is_clock(text))
    rest = [column for column in others if column not in known]
    labels = table.named(LABEL_NAME, rest) + table.named(_ONLY_A_LABEL, numbers)
    measures = table.named(_MEASURE, numbers)
    free = set(numbers) - {*labels, *measures, *table.named(_SURELY_COUNTS, numbers)}
    if labels and (rest or not free or table.named(_SURELY_A_LABEL, numbers)):
        return []
    if len(numbers) < 2 and (rest or not numbers or not late):
        return []
    steps = np.diff(np.sort(times())).astype(np.int64)
    even = _evenly_spaced(steps)
    if even and not (rest or labels or measures) and all(table.heads[c] for c in numbers):
        return sorted(numbers + late)
    if even or (not rest and len(steps) and steps.all() and _coarse(steps)):
        raise ValueError(
            f"{table.source} may have a column of counts for each queue; name each with --queue, "
            f"from {table.listed(numeric)}, or else give --queue-column"
        )
    return []


def refuse_counts(
    table: Table, taken: list[int], by_queue: Sequence[Ints], notes: list[str]
) -> None:
    """Rows are not taken for single arrivals if a heading or their times suggest counts."""
    numbers = [c for c in _number_columns(table, taken) if set(table.sample[c]) != {"1"}]
    suspects = table.named(_SURELY_COUNTS, numbers)
    perhaps = table.named(_PERHAPS_COUNTS, numbers)
    unlikely = table.named(_MEASURE, numbers) + table.named(_ONLY_A_LABEL, numbers)
    unlikely += [c for c in numbers if len(table.sample[c]) > 9 and _numbers_rows(table, c)]
    possible = [column for column in numbers if column in perhaps or column not in unlikely]
    if not suspects and possible and _tabulated(by_queue):
        suspects = possible
    if suspects:
        raise ValueError(
            f"the rows of {table.source} look like counts; choose with --count-column from "
            f"{table.listed(suspects)}, or give --count-column none if each row is one arrival"
        )
    if possible and (perhaps or _coarse(np.diff(np.concatenate([t[:500] for t in by_queue])))):
        notes.append(
            f"{table.source}: each row is taken as one arrival; if a column such as "
            f"{table.listed((perhaps or possible)[:1])} says how many arrived, give --count-column"
        )


def refuse_as_queue(table: Table, column: int) -> None:
    heading = table.heads[column]
    if _SURELY_COUNTS.search(heading) and most(table.sample[column], _WHOLE.fullmatch):
        raise ValueError(
            f"{table.source} has counts but no queue names; give one file for each queue, with "
            f"--count-column {heading!r}"
        )


def read_counts(cells: Cells, decimal: str | None) -> tuple[Ints, int]:
    """The counts, and how many were blank and so taken as 0."""
    missing = cells.match(_MISSING)
    filled = replace(cells, texts=pc.if_else(missing, "0", cells.texts))
    counts, fraction = np.divmod(values := read_numbers(filled, 10**6, decimal), 10**6)
    cells.refuse(abs(values) == TOO_LARGE, "is too large a count; fix or remove the line")
    cells.refuse((counts < 0) | (fraction != 0), "is not a count; fix or remove the line")
    return counts, int(missing.sum())


def _evenly_spaced(steps: Ints) -> bool:
    return bool(len(steps) and (steps > 0).mean() >= 0.9 and _commonest_share(steps) >= 0.5)


def _coarse(steps: Ints) -> bool:
    return bool(np.gcd.reduce(steps) >= 5 * NANOSECONDS["min"])


def _tabulated(by_queue: Sequence[Ints]) -> bool:
    """Counts come at times that the queues share, and equally often at each."""
    distinct, repeats = zip(
        *(np.unique(t[:5000], return_counts=True) for t in by_queue), strict=True
    )
    moments, pairs = np.unique(np.concatenate(distinct)), sum(map(len, distinct))
    if len(moments) < 2 or _commonest_share(np.concatenate(repeats)) < 0.9:
        return False
    if len(by_queue) == 1:
        return len(moments) > 2 and _evenly_spaced(np.diff(moments))
    coarse = _coarse(np.diff(moments))
    return bool(pairs >= len(moments) * (1.2 if coarse else 0.7 * len(by_queue)))


def _commonest_share(values: NDArray[Any]) -> float:
    return float(np.unique(values, return_counts=True)[1].max() / len(values))
