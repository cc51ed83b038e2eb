"""Files whose rows are counts of arrivals: how to tell, and how to read them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from twoq_env.logs.cells import Cells
from twoq_env.logs.columns import DURATION_NAME, LABEL_NAME
from twoq_env.logs.files.grid import is_data
from twoq_env.logs.files.table import Table, most
from twoq_env.logs.options import NANOSECONDS
from twoq_env.logs.times.numbers import TOO_LARGE, read_numbers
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
_ONLY_A_LABEL = re.compile(rf"(?i)^({LABEL_NAME.pattern[4:]})$|(\b|_)(id|no|number|code)$")
_MEASURE = re.compile(
    r"(?i)(^|[\W_])(year|month|day|weekday|hour|minute|ms|size|bytes|status|temp(erature)?|price)$|"
    rf"tokens$|{DURATION_NAME.pattern[4:]}"
)


def number_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """Columns of whole numbers that do more than number the rows."""
    found = []
    for column in table.columns:
        cells = [cell for cell in table.sample[column] if not re.match(_MISSING, cell)]
        whole = [cell for cell in cells if _WHOLE.fullmatch(cell)]
        steps = np.diff([int(cell) for cell in whole if cell.isdecimal()])
        serial = (len(steps) > 4 or not table.heads[column]) and len(steps) and (steps == 1).all()
        if column not in taken and whole and len(whole) >= 0.8 * len(cells) and not serial:
            found.append(column)
    return found


def wide_columns(
    table: Table, taken: list[int], queues: Sequence[str], times: Callable[[], Ints]
) -> list[int]:
    """The columns that each hold one queue's counts, if the table is of that kind."""
    numbers = number_columns(table, taken)
    others = [column for column in table.columns if column not in taken]
    # A counter may begin to report only after the sample.
    late = [
        c for c in others if table.heads[c] and all(re.match(_MISSING, x) for x in table.sample[c])
    ]
    asked = [table.matching(name) for name in queues]
    if asked and all(len(found) == 1 and found[0] in numbers + late for found in asked):
        return list(dict.fromkeys(found[0] for found in asked))
    words = [c for c in others if c not in late and not most(table.sample[c], is_data)]
    labels = table.named(LABEL_NAME, words) + table.named(_ONLY_A_LABEL, numbers)
    if not numbers or len(numbers + late) < 2 or labels or not _evenly_spaced(times()):
        return []
    words = [column for column in words if table.sample[column]]
    if words and len(numbers) < 2:
        return []
    if words or table.named(_MEASURE, numbers) or not all(table.heads[c] for c in numbers):
        raise ValueError(
            f"{table.source} may have a column of counts for each queue; name each with --queue, "
            f"from {table.listed(numbers)}, or else give --queue-column"
        )
    return sorted(numbers + late)


def refuse_counts(
    table: Table, taken: list[int], by_queue: Sequence[Ints], notes: list[str]
) -> None:
    """Rows are not taken for single arrivals if a heading or their times suggest counts."""
    numbers = number_columns(table, taken)
    numbers = [
        c for c in numbers if not table.named(_ONLY_A_LABEL, [c]) and {*table.sample[c]} != {"1"}
    ]
    suspects = table.named(_SURELY_COUNTS, numbers)
    plain = [column for column in numbers if not table.named(_MEASURE, [column])]
    if not suspects and plain and _tabulated(by_queue):
        suspects = plain
    if suspects:
        raise ValueError(
            f"the rows of {table.source} look like counts; choose with --count-column from "
            f"{table.listed(suspects)}, or give --count-column none if each row is one arrival"
        )
    if perhaps := table.named(_PERHAPS_COUNTS, plain):
        notes.append(
            f"{table.source}: each row is one arrival; if {table.listed(perhaps[:1])} says how "
            "many arrived, give --count-column"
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


def _evenly_spaced(times: Ints) -> bool:
    steps = np.diff(np.sort(times))
    return bool(len(steps) and (steps > 0).mean() >= 0.9 and _commonest_share(steps) >= 0.5)


def _tabulated(by_queue: Sequence[Ints]) -> bool:
    """Counts come at times that the queues share, and equally often at each."""
    distinct, repeats = zip(
        *(np.unique(t[:5000], return_counts=True) for t in by_queue), strict=True
    )
    moments, pairs = np.unique(np.concatenate(distinct)), sum(map(len, distinct))
    if len(moments) < 2 or _commonest_share(np.concatenate(repeats)) < 0.9:
        return False
    if len(by_queue) == 1:
        return len(moments) > 2 and _evenly_spaced(moments)
    coarse = np.gcd.reduce(np.diff(moments)) >= 5 * NANOSECONDS["min"]
    return bool(pairs >= len(moments) * (1.2 if coarse else 0.7 * len(by_queue)))


def _commonest_share(values: NDArray[Any]) -> float:
    return float(np.unique(values, return_counts=True)[1].max() / len(values))
