"""Between the local clock and one line of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from twoq_env.logs.cells import Cells
from twoq_env.logs.options import DAY, NANOSECONDS
from twoq_env.model import Ints

ZONE_REMEDY = "give --timezone if all times without an offset share a zone, or write the offsets"
_MINUTE, _HOUR = NANOSECONDS["min"], NANOSECONDS["h"]

ClockChanges = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Stamps:
    """Nanoseconds since 1970 in `zone`: "utc", another name, or "" for none.

    Adding `offsets` gives the local clock. They are None if the times count from an unknown start.
    """

    times: Ints
    zone: str
    offsets: Ints | None


def in_zone(
    cells: Cells,
    written: Ints,
    marks: list[int | str],
    kinds: NDArray[np.int32],
    timezone: str | None,
    notes: list[str],
) -> Stamps:
    """Row i is marked with `marks[kinds[i]]`: minutes east of UTC, a zone's name, or ""."""
    zones = [mark if isinstance(mark, str) else "utc" for mark in marks]
    summer = {} if timezone is None else _seasons(timezone)
    fitting = {zones[0]} if timezone is None else {"", "utc", *summer}
    if not fitting.issuperset(zones):
        where = timezone or f"the zone of line {cells.lines[0]}"
        foreign = ~np.isin(zones, list(fitting))[kinds]
        cells.refuse(foreign, f"is not marked as a time in {where}; {ZONE_REMEDY}")
    east = np.array([mark * _MINUTE if isinstance(mark, int) else 0 for mark in marks])
    offsets = east[kinds] if np.ptp(east) else np.broadcast_to(east[0], len(kinds))
    written -= offsets
    if timezone is None:
        if zones[0] != "utc":
            _note_repeated_hour(cells, written, notes)
        return Stamps(written, zones[0], offsets)
    local = np.array([zone != "utc" for zone in zones])[kinds]
    named = np.array([summer.get(zone, -1) for zone in zones], dtype=np.int8)[kinds]
    written[local] = _to_utc(cells.without(~local), written[local], named[local], timezone)
    return Stamps(written, "utc", offsets_in(timezone, written))


def offsets_in(timezone: str | None, times: Ints) -> Ints:
    if timezone is None:
        return np.broadcast_to(np.int64(0), len(times))
    import pandas as pd

    local = pd.DatetimeIndex(times.view("datetime64[ns]"), tz="UTC").tz_convert(timezone)
    return np.asarray(local.tz_localize(None), "datetime64[ns]").view(np.int64) - times


def local_clock(
    stamps: Sequence[Stamps], timezone: str | None, first: int, end: int
) -> tuple[int | None, ClockChanges]:
    """The clock at `first`, and each later change of it: how long after, and how far."""
    known = [each.offsets for each in stamps if each.offsets is not None]
    if len(known) < len(stamps):
        return None, ()
    if timezone is not None:
        times = np.arange(first - first % (_HOUR // 4), end + 1, _HOUR // 4)
        offsets = offsets_in(timezone, times)
    elif min(map(np.min, known)) == max(map(np.max, known)):
        return first + int(known[0][0]), ()
    else:
        times, offsets = np.concatenate([each.times for each in stamps]), np.concatenate(known)
        order = np.flatnonzero((first <= times) & (times <= end))
        order = order[times[order].argsort(kind="stable")]
        times, offsets = times[order], offsets[order]
    changes = np.flatnonzero(np.diff(offsets))
    when, steps = times[changes + 1] - first, np.diff(offsets)[changes]
    if timezone is None and ((abs(steps) > _HOUR).any() or (np.diff(when) < 20 * DAY).any()):
        return first + int(offsets[0]), ()  # writers in several zones, so keep to the first
    return first + int(offsets[0]), tuple(zip(when.tolist(), steps.tolist(), strict=True))


def _seasons(zone: str) -> dict[str, int]:
    """The zone's names, with 1 for the one that is further ahead."""
    seasons = [datetime(2020, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7)]
    seasons.sort(key=lambda season: season.utcoffset() or 0)
    return {str(season.tzname()).lower(): ahead for ahead, season in enumerate(seasons)}


def _to_utc(cells: Cells, times: Ints, summer: NDArray[np.int8], zone: str) -> Ints:
    """A repeated time is settled by its zone's name in `summer`, or else by the rows' order."""
    import pandas as pd

    local = pd.DatetimeIndex(times.view("datetime64[ns]"))
    readings = [local.tz_localize(zone, np.full(len(times), dst), "NaT") for dst in (True, False)]
    skipped = f"is skipped when the clocks change in {zone}; check --timezone, or write its offset"
    cells.refuse(np.asarray(readings[0].isna()), skipped)
    both = [np.asarray(each.tz_convert(None), "datetime64[ns]").view(np.int64) for each in readings]
    early, late = np.minimum(*both), np.maximum(*both)
    doubtful = np.flatnonzero((early != late) & (summer < 0))
    second = summer == 0
    steps = np.diff(times)
    forwards = (steps > 0).sum() >= (steps < 0).sum()
    steps = steps if forwards else -steps
    elsewhere = np.delete(steps, doubtful[doubtful < len(steps)])
    # Rows a little out of order are common, and are not the clocks going back.
    slack = _MINUTE * (5 if (elsewhere < 0).any() else 1)
    for run in filter(len, np.split(doubtful, np.flatnonzero(np.diff(doubtful) > 1) + 1)):
        inner = steps[run[:-1]]
        hourly = len(run) == 2 and elsewhere.all()  # each time is written once, but for this one
        back = np.flatnonzero((inner < -slack) | (hourly & (inner == 0)))
        if len(back) != 1 or (elsewhere < -slack).sum() > len(steps) / 10:
            raise cells.error(
                run[0],
                f"comes twice when the clocks change in {zone}, and the order of the rows does not "
                "say which it is; write its offset, or leave out --timezone to take it as written",
            )
        second[run[back[0] + 1 :] if forwards else run[: back[0] + 1]] = True
    return np.where(second, late, early)


def _note_repeated_hour(cells: Cells, times: Ints, notes: list[str]) -> None:
    """Clocks go back by an hour, in the first hours of a Sunday."""
    back = np.flatnonzero(times[1:] < times[:-1]) + 1
    night = (times[back] - 3 * DAY) % (7 * DAY) < 4 * _HOUR
    likely = back[night & (times[back - 1] - times[back] <= _HOUR)]
    if len(likely) and len(back) <= 1 + len(times) / 10:
        problem = "goes back in time and is taken as written; if clocks changed, give --timezone"
        notes.append(str(cells.error(likely[0], problem)))
