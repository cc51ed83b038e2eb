"""A policy's score as a row of a ranking."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from baselines.policies.heuristics import RULES
from baselines.policies.timetable import Timetable
from baselines.scoring.intervals import Interval

HEURISTICS = ("round-robin", *RULES, "belief")
"""The names of the rows that are simple rules."""
BEST_TIMETABLES = ("cyclic-k*", "best-timetable")
"""The names of the rows that can hold the best timetable found."""

_GAP_DECIMALS = 6  # an exact gap is no more accurate than this


@dataclass(frozen=True)
class Row:
    """One policy's score.

    Attributes:
        name: The policy's name.
        cost: Its expected discounted cost, exact or estimated.
        gap: `cost / reference − 1`.
        error_bound: How far off an exact cost can be. None for an estimate.
        interval: An estimate's 95% interval. None for an exact cost.
        gap_interval: The gap's 95% interval, if this cost or the reference's is an estimate.
        timetable: The timetable that the policy is, or that a blind agent settles into.
        proven: Whether this is the model's best timetable, and no other can cost less.
    """

    name: str
    cost: float
    gap: float
    error_bound: float | None = None
    interval: Interval | None = None
    gap_interval: Interval | None = None
    timetable: Timetable | None = None
    proven: bool = False

    @property
    def exact(self) -> bool:
        """Whether the cost was computed with an error bound, and not simulated."""
        return self.error_bound is not None

    @property
    def gap_range(self) -> Interval:
        """The gap's interval, or the gap itself at both ends if it is exact."""
        return self.gap_interval or (self.gap, self.gap)

    def details(self) -> dict[str, object]:
        """How sure the score is, and the timetable, as flat columns for a table."""
        cost_low, cost_high = self.interval or (None, None)
        gap_low, gap_high = self.gap_interval or (None, None)
        return {
            "exact": self.exact,
            "error_bound": self.error_bound,
            "cost_low": cost_low,
            "cost_high": cost_high,
            "gap_low": gap_low,
            "gap_high": gap_high,
            "timetable": self.timetable and self.timetable.describe(),
        }

    def beats(self, other: "Row") -> bool:
        """Whether this policy is cheaper by more than the error bounds, or the 95% intervals."""
        if self.error_bound is not None and other.error_bound is not None:
            return self.cost + self.error_bound < other.cost - other.error_bound
        return self.gap_range[1] < other.gap_range[0]


def best_of(rows: Iterable[Row], names: Collection[str]) -> Row | None:
    """The row with the least gap among those with these names, or None if there is none."""
    return min((row for row in rows if row.name in names), key=lambda row: row.gap, default=None)


def ranked(rows: Iterable[Row]) -> list[Row]:
    """The rows, best first. Gaps within the error bounds are ties, which keep their order."""
    return sorted(rows, key=lambda row: round(row.gap, _GAP_DECIMALS))
