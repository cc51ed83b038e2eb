"""How numbers and models are written for people, in the terminal and the report alike."""

import unicodedata
from collections.abc import Iterable

from baselines.scoring.simulation import Interval
from baselines.scoring.yardstick import Row
from twoq_env.model import QueueModel

_LONGEST_TIMETABLE = 60


def percent(fraction: float, digits: int = 3) -> str:
    return f"{fraction:z.{digits}%}"


def percent_range(interval: Interval, digits: int = 3) -> str:
    return f"{percent(interval[0], digits)} to {percent(interval[1], digits)}"


def cost(value: float) -> str:
    return f"{value:.3f}" if value >= 1 else f"{value:.4g}"


def gap(row: Row) -> str:
    spread = "" if row.gap_interval is None else f" ({percent_range(row.gap_interval)})"
    return percent(row.gap) + spread


def certainty(row: Row) -> str:
    if row.interval is None:
        return "exact"
    return f"estimate ±{(row.interval[1] - row.interval[0]) / 2:.3g}"


def timetable(row: Row) -> str:
    text = "" if row.timetable is None else row.timetable.describe()
    if row.timetable is not None and len(text) > _LONGEST_TIMETABLE:
        return f"a cycle of {len(row.timetable.cycle)} periods"
    return text


def describe_model(model: QueueModel, blind: bool = False) -> str:
    parts = [f"rates {_numbers(model.rates)}", f"gamma {model.gamma}"]
    if model.holding_costs is not None:
        parts.append(f"holding costs {_numbers(model.holding_costs)}")
    if model.capacity is not None:
        parts.append(f"capacity {model.capacity}")
    if model.start is not None:
        parts.append(f"start {_numbers(model.start)}")
    return ", ".join(parts + ["blind"] * blind)


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit that suits this length of time, and its size in seconds."""
    units = (("days", 86_400, 3), ("h", 3600, 3), ("min", 60, 2), ("s", 1, 0.1))
    return next(
        ((unit, size) for unit, size, least in units if seconds >= least * size), ("ms", 1e-3)
    )


def duration(seconds: float) -> str:
    unit, size = time_unit(seconds)
    return f"{seconds / size:.3f} {unit}"


def printable(text: str) -> str:
    """Control characters in users' text must not steer the terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def _numbers(values: Iterable[float]) -> str:
    return ",".join(f"{value:g}" for value in values)
