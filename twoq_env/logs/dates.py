"""Times that are written as dates.

General parsers guess the order of day and month row by row, and fill in what is missing. Here
each text is split into a clock and the rest. A log has few distinct rests, so each is read
strictly in every order, and only an order that fits the whole file is used.
"""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from twoq_env.logs.cells import Cells
from twoq_env.logs.options import DATE_ORDERS, NANOSECONDS, SECOND, LogFormat
from twoq_env.model import Ints

_CLOCK = re.compile(r"(?:^|[\sTt_:])(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?![\d:])")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _-]?(\d\d)(\d\d)(\d\d)?((?:[.,]\d+)?(?:Z|[+-][\d:]+)?)")
_MIDNIGHT = re.compile(r"[\sT]+(0?0:00(:00)?(\.0+)?|12:00(:00)? ?AM)$", re.IGNORECASE)
_HALF_DAY = re.compile(r"^\s*([ap])\.?\s?m\b\.?")
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])(\d\d?):?([0-5]\d)?\b(?:\s*\(?[a-z][a-z ]*\)?|\[.*\])?")
_ZONE_NAME = re.compile(r"\b(z|utc|gmt|[a-z]{1,3}[sde]t)\b")
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bat\b")
_CERTAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_BY_ORDER = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y"), "ymd": ("%y %m %d",)}
ZONE_REMEDY = "give --timezone if all times without an offset share a zone, or write the offsets"
_UNREADABLE = "is not a date and time that can be read; fix or remove the line"


class _Rest(NamedTuple):
    """All but the clock. `zone` is minutes east of UTC, a name such as "cet", or ""."""

    days: dict[str, int]
    half_day: str
    zone: int | str


def is_date(text: str) -> bool:
    return len(text) < 80 and _rest(*_split(text)[0]) is not None


def is_clock(text: str) -> bool:
    """A time of day without a date."""
    return has_clock(text) and not is_date(text) and is_date(f"2000-01-01 {text}")


def has_clock(text: str) -> bool:
    return _split(text)[1] is not None


def without_midnight(text: str) -> str:
    """Spreadsheets and databases often write a bare date as its midnight."""
    return _MIDNIGHT.sub("", text)


def read_dates(cells: Cells, form: LogFormat, alone: bool, notes: list[str]) -> tuple[Ints, str]:
    """Nanoseconds since 1970, and their zone: "utc", another name, or "" for none.

    `alone` says that no other file's times will be compared with these.
    """
    numbering: dict[tuple[str, str], int] = {}
    rests: list[_Rest] = []
    first_rows, rest_numbers, clocks = [], [], []
    for index, text in enumerate(cells.texts):
        around, clock = _split(text)
        number = numbering.get(around)
        if number is None:
            if (rest := _rest(*around)) is None:
                raise cells.error(index, _UNREADABLE)
            number = numbering[around] = len(rests)
            rests.append(rest)
            first_rows.append(index)
        time_of_day = 0 if clock is None else _time_of_day(clock, rests[number].half_day)
        if time_of_day is None:
            raise cells.error(index, _UNREADABLE)
        rest_numbers.append(number)
        clocks.append(time_of_day)

    bare = [row for row in first_rows if not has_clock(cells.texts[row])]
    if bare and any(clocks):
        notes.append(str(cells.error(bare[0], "has no time of day; such rows count as midnight")))
    order = _date_order(cells, rests, first_rows, form.date_order, alone)
    numbers = np.array(rest_numbers)
    days = np.array([rest.days[order] for rest in rests])
    offsets = np.array([rest.zone if isinstance(rest.zone, int) else 0 for rest in rests])
    times = (days * NANOSECONDS["d"] - offsets * NANOSECONDS["min"])[numbers] + np.array(clocks)
    zones = [rest.zone if isinstance(rest.zone, str) else "utc" for rest in rests]
    fitting = {zones[0]} if form.timezone is None else {"", "utc", *_names_of(form.timezone)}
    for zone, row in zip(zones, first_rows, strict=True):
        if zone not in fitting:
            where = form.timezone or f"the zone of line {cells.lines[0]}"
            raise cells.error(row, f"is not marked as a time in {where}; {ZONE_REMEDY}")
    if form.timezone is None:
        return times, zones[0]
    local = (np.array(zones) != "utc")[numbers]
    times[local] = _to_utc(cells, times, np.flatnonzero(local), form.timezone)
    return times, "utc"


def _names_of(zone: str) -> list[str]:
    seasons = (datetime(2020, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7))
    return [str(season.tzname()).lower() for season in seasons]


def _split(text: str) -> tuple[tuple[str, str], tuple[str, ...] | None]:
    match = _CLOCK.search(text)
    if match is None and (compact := _COMPACT.fullmatch(text)):
        day, hour, minute, second, after = compact.groups("00")
        return _split(f"{day} {hour}:{minute}:{second}{after}")
    if match is None:
        return (text, ""), None
    return (text[: match.start()], text[match.end() :]), match.groups("0")


def _time_of_day(clock: tuple[str, ...], half_day: str) -> int | None:
    hour, minute, second = int(clock[0]), int(clock[1]), int(clock[2])
    if half_day:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (half_day == "p")
    seconds = 3600 * hour + 60 * minute + second
    if seconds > 86_400 or minute > 59 or second > 60:  # 24:00 and leap seconds do occur
        return None
    return seconds * SECOND + int(clock[3].ljust(9, "0")[:9])


@lru_cache(maxsize=4096)
def _rest(before: str, after: str) -> _Rest | None:
    after, half_day = after.lower(), ""
    zone: int | str = ""
    if match := _HALF_DAY.match(after):
        half_day, after = match[1], after[match.end() :]
    if match := _OFFSET.match(after.lstrip()):
        zone = int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3] or 0))
        after = after.lstrip()[match.end() :]
        if abs(zone) > 18 * 60:
            return None
    elif match := _ZONE_NAME.match(after.lstrip()):
        zone = 0 if match[1] in ("z", "utc", "gmt") else match[1]
        after = after.lstrip()[match.end() :]
    days = _days(f"{before} {after}".lower())
    return _Rest(days, half_day, zone) if days else None


def _days(text: str) -> dict[str, int]:
    """Days since 1970, in each order that gives a date."""
    words = re.findall(r"[^\W\d_]+|\d+", _WEEKDAY.sub(" ", text))
    if len(words) == 1 and re.fullmatch(r"(19|20)\d{6}", words[0]):
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    if len(words) != 3:
        return {}
    spelled = " ".join(word[:3] if word.isalpha() else word for word in words)
    days = {}
    for order in DATE_ORDERS:
        for pattern in _CERTAIN + _BY_ORDER[order]:
            with suppress(ValueError):
                day = datetime.strptime(spelled, pattern).date()
                if 1900 <= day.year < 2100:
                    days[order] = (day - date(1970, 1, 1)).days
                    break
    return days


def _date_order(
    cells: Cells, rests: list[_Rest], rows: list[int], given: str | None, alone: bool
) -> str:
    orders = [given] if given else list(DATE_ORDERS)
    for rest, row in zip(rests, rows, strict=True):
        if not (fitting := [order for order in orders if order in rest.days]):
            source = "--date-order gives" if given else "the rows above it have"
            raise cells.error(row, f"is no date in the order that {source}, {' or '.join(orders)}")
        orders = fitting
    # Year first is rare with two digits, and within one day it changes no wait.
    one_day = alone and len({rest.days[orders[0]] for rest in rests}) == 1
    if one_day and len(orders) > 1 and "ymd" in orders:
        orders.remove("ymd")
    for rest, row in zip(rests, rows, strict=True):
        if len({rest.days[order] for order in orders}) > 1:
            choices = " or ".join(f"--date-order {order}" for order in orders)
            raise cells.error(row, f"does not show the order of day and month; give {choices}")
    return orders[0]


def _to_utc(cells: Cells, times: Ints, rows: Ints, zone: str) -> Ints:
    import pandas as pd

    local = pd.DatetimeIndex(times[rows].view("datetime64[ns]"))
    utc = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    if utc.hasnans:
        problem = f"is skipped or repeated when the clocks change in {zone}; write its offset"
        raise cells.error(int(rows[utc.isna().argmax()]), problem)
    return np.asarray(utc.as_unit("ns"), dtype="datetime64[ns]").view(np.int64)
