"""Any source, as named columns of text."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twoq_env.logs.cells import BATCH, Cells, tidy
from twoq_env.logs.options import MAX_BYTES
from twoq_env.model import Ints

SAMPLE_ROWS = 500

Line = tuple[int, list[str]]
Batch = tuple[Ints, list[pa.Array]]  # some rows' lines, and their cells by column


class Table:
    """`names` and a `sample` of each column are known at once; `read` takes the whole source.

    Args:
        fetch: Gives all rows of some columns.
        unit: What the numbers of the rows count.
        decimal: The decimal mark, if the format fixes it.
    """

    def __init__(
        self,
        source: str,
        heads: Sequence[str],
        sample: Iterable[Sequence[str]],
        fetch: Callable[[Sequence[int]], Iterable[Batch]],
        unit: str = "line",
        decimal: str | None = None,
    ) -> None:
        self.source, self.unit, self._fetch, self._decimal = source, unit, fetch, decimal
        self.heads = [tidy(head) for head in heads]
        self.names = [head or f"column {i + 1}" for i, head in enumerate(self.heads)]
        self.sample = [list(filter(None, map(str.strip, cells)))[:SAMPLE_ROWS] for cells in sample]
        if not any(self.sample):
            raise ValueError(f"{source} has no rows of arrivals")
        self.columns = list(range(len(heads)))
        namesakes: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            namesakes.setdefault(name.casefold(), []).append(column)
        for columns in namesakes.values():
            if len(columns) > 1:
                self._tell_apart(columns)

    def read(self, columns: Sequence[int]) -> list[Cells]:
        lines, size = [np.zeros(0, np.int32)], 0
        chunks: list[list[pa.Array]] = [[] for _ in columns]
        for numbers, arrays in self._fetch(columns):
            lines.append(numbers.astype(np.int32))
            for column, array in zip(chunks, arrays, strict=True):
                column.append(pc.utf8_trim_whitespace(array))
                check_size(self.source, size := size + array.nbytes - 4 * len(array))
        place, joined = f"{self.source}, {self.unit}", np.concatenate(lines)
        return [Cells(place, joined, pa.chunked_array(x, "string"), self._decimal) for x in chunks]

    def close(self) -> None:
        """Lets go of the source's bytes, which no further `read` will need."""
        del self._fetch

    def matching(self, name: str) -> list[int]:
        """By the whole name, or else by a repeated heading or the last part of a nested one."""
        wanted = tidy(name).casefold()
        for names in (self.names, self.heads, [head.rpartition(".")[2] for head in self.heads]):
            if found := [c for c in self.columns if names[c].casefold() == wanted]:
                return found
        return []

    def mostly(self, test: Callable[[str], object]) -> list[int]:
        """A few bad cells do not hide a column: reading it then names their lines."""
        return [c for c in self.columns if most(self.sample[c], test)]

    def named(self, pattern: re.Pattern[str], columns: Iterable[int]) -> list[int]:
        return [column for column in columns if pattern.search(self.heads[column])]

    def listed(self, columns: Sequence[int] = ()) -> str:
        return listed([self.names[column] for column in columns or self.columns], 40)

    def _tell_apart(self, columns: list[int]) -> None:
        """A join often writes one column twice. Other namesakes are numbered."""
        if all(self.sample[column] == self.sample[columns[0]] for column in columns):
            first, *others = self.read(columns)
            if all(first.texts.equals(other.texts) for other in others):
                self.columns = [column for column in self.columns if column not in columns[1:]]
                return
        for number, column in enumerate(columns, start=1):
            self.names[column] += f" ({number})"


def most(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def listed(names: Sequence[str], at_most: int) -> str:
    return ", ".join(repr(name[:80]) for name in names[:at_most]) + ", ..." * (len(names) > at_most)


def check_size(source: str, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{source} is over the limit of 1 GB, unpacked; cut it to a shorter time")


def picked(source: str, parts: Sequence[str], given: str | None, option: str) -> str:
    """The one sheet or member that there is, or that was asked for."""
    if not parts:
        raise ValueError(f"{source} has no rows of arrivals")
    found = [part for part in parts if given in (None, part)]
    if given is not None and not found:
        wanted = tidy(given).casefold()
        found = [p for p in parts if wanted in (x := tidy(p).casefold(), x.rpartition("/")[2])]
    if len(found) == 1:
        return found[0]
    problem = "holds several parts" if given is None else f"has no single part {given!r}"
    raise ValueError(f"{source} {problem}; choose with {option} from {listed(parts, 40)}")


def batched(rows: Iterable[Line]) -> Iterator[Batch]:
    rows = iter(rows)
    while True:
        lines, cells = [], []  # flat, since a list for each row keeps the garbage collector busy
        for line, row in islice(rows, BATCH):
            lines.append(line)
            cells += row
        if not lines:
            return
        width = len(cells) // len(lines)
        yield np.array(lines), [pa.array(cells[i::width], "string") for i in range(width)]
