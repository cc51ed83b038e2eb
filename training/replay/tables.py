"""The two tables of a replay, as text. A column has one unit and one number of decimals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from training import wording
from training.replay.outcome import Outcome
from twoq_env.logs.options import NANOSECONDS

Columns = dict[str, list[str]]
"""From each heading to the cells below it."""

_SIGNIFICANT_DIGITS = 3  # of the smallest value in a column


@dataclass(frozen=True)
class TimeUnit:
    """The unit in which one replay's waits are all written, so that they can be compared."""

    name: str
    seconds: float

    @classmethod
    def of(cls, outcome: Outcome) -> "TimeUnit":
        """Return the unit that suits the least mean wait."""
        least = min(waits.mean_wait for waits in outcome.comparison.shown.waits.values())
        return cls(*wording.time_unit(least))

    def column(self, times: Sequence[float | None]) -> list[str]:
        """Write times that are given in seconds. None leaves a cell blank."""
        cells = number_column([None if time is None else time / self.seconds for time in times])
        return [f"{cell} {self.name}" if cell else "" for cell in cells]

    def write(self, time: float) -> str:
        """Write one time that is given in seconds."""
        return self.column([time])[0]


def number_column(values: Sequence[float | None]) -> list[str]:
    """Write numbers with the same decimals, and never with an exponent."""
    smallest = min((value for value in values if value), default=1)
    digits_before_point = math.floor(math.log10(smallest)) + 1
    decimals = max(0, _SIGNIFICANT_DIGITS - digits_before_point)
    return ["" if value is None else f"{value:,.{decimals}f}" for value in values]


def rule_table(outcome: Outcome) -> Columns:
    """Return each rule's waits, the least first."""
    model = outcome.study.model
    unit = TimeUnit.of(outcome)
    rows = outcome.policy_rows()

    def times(key: str) -> list[str]:
        return unit.column([row[key] for row in rows])

    columns = {"rule": [row["name"] for row in rows], "mean wait": times("mean_wait")}
    if model.holding_costs is not None:
        columns["by cost"] = times("weighted_wait")
    gaps = [row["weighted_wait"] / outcome.hindsight.weighted_wait - 1 for row in rows]
    columns["gap"] = [wording.percent(gap, 1) for gap in gaps]
    if outcome.comparison.held_out is not outcome.comparison.shown:
        columns["held out"] = times("held_out_wait")
    columns["95% within"] = times("p95_wait")
    columns["longest"] = times("max_wait")
    columns["changes"] = [f"{row['changes']:,}" for row in rows]
    if not model.dynamics.empties:
        columns["unserved"] = [f"{row['unserved']:,}" for row in rows]
    return columns


def queue_table(outcome: Outcome) -> Columns:
    """Return each queue's settings, its fit, and its waits under the recommended rule."""
    model = outcome.study.model
    unit = TimeUnit.of(outcome)
    rows = outcome.queue_rows()

    def values(key: str) -> list[float | None]:
        return [row[key] for row in rows]

    columns = {"queue": [row["name"] for row in rows]}
    if model.setup_times is not None:
        columns["set-up"] = _setting_column(model.setup_times, outcome.log.period_ns)
    if model.service_times is not None:
        columns["service"] = _setting_column(model.service_times, outcome.log.period_ns)
    if model.holding_costs is not None:
        columns["holding cost"] = [
            np.format_float_positional(cost, trim="-") for cost in model.holding_costs
        ]
    return columns | {
        "arrivals": [f"{row['arrivals']:,}" for row in rows],
        "a period": number_column(values("rate")),
        "var / mean": [f"{row['variance_to_mean']:,.2f}" for row in rows],
        "mean wait": unit.column(values("mean_wait")),
        "95% within": unit.column(values("p95_wait")),
        "longest": unit.column(values("max_wait")),
    }


def _setting_column(periods: Sequence[int], period_ns: int) -> list[str]:
    """Write times exactly, in the largest unit of which each is a whole number."""
    times = [count * period_ns for count in periods]
    common = math.gcd(*times) or period_ns
    unit = next(unit for unit in reversed(NANOSECONDS) if common % NANOSECONDS[unit] == 0)
    return [f"{time // NANOSECONDS[unit]:,} {unit}" for time in times]
