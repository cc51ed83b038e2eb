"""A table of results, in the form that both the terminal and the page can show."""

from dataclasses import dataclass
from math import isinf

from training import tables, wording
from training.benchmarking.setting_result import SettingResult


@dataclass(frozen=True)
class ResultTable:
    """A table whose cells are already words.

    Attributes:
        title: Its heading.
        heads: The columns' headings.
        rows: The cells. A column that is empty in every row is not shown.
        text_columns: The columns that hold text and align left. The others hold numbers.
        note: What a reader needs in order to understand it.
    """

    title: str
    heads: tuple[str, ...]
    rows: list[list[str]]
    text_columns: tuple[int, ...]
    note: str = ""

    @property
    def filled_columns(self) -> list[int]:
        """The columns that have something in them."""
        return tables.filled_columns(self.heads, self.rows)


def gap_cell(gap: float, digits: int = 4) -> str:
    """Return a gap as a percentage. Four digits are as many as an exact score has right."""
    return "∞" if isinf(gap) else wording.percent(gap, digits)


def reference_of(result: SettingResult) -> str:
    """Return what the setting's gaps are taken to, such as "the optimum"."""
    return wording.reference(result.baselines.reference, result.baselines.rows)


def count_of(number: int, thing: str) -> str:
    """Return words such as "1 run" or "12 settings"."""
    return f"{number:,} {thing}{'' if number == 1 else 's'}"
