"""How one date and time is written.

General parsers guess the order of day and month row by row, and fill in what is missing. Here
a text is split into a clock and the rest, and the rest is read strictly in every order.
"""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from twoq_env.logs.options import DATE_ORDERS
from twoq_env.logs.times.numbers import is_number

MIDNIGHT = r"(?i)[\sT]+(0?0:00(:00)?(\.0+)?|12:00(:00)? ?AM)$"  # how databases write a bare date

# Each has the groups hour, minute, second and fraction.
_CLOCK = re.compile(
    r"(?:^|[\sTt_:])([0-9][0-9]?):([0-9]{2})(?::([0-9]{2})(?:[.,]([0-9]+))?)?(?![\d:])"
)
_COMPACT = re.compile(
    r"(?:\d{8}[T _-]|\d{6}[T _-]|(?:19|20)\d{6}|\d{6}(?=\d{6})|\d{4}-\d\d-\d\d[T _])"
    r"(\d\d)(\d\d)(?:(\d\d)(?:[.,](\d+))?)?(?=(?:Z|[+-][\d:]+)?$)",
    re.ASCII,
)
_HALF = r"\s*(?:([ap])\.?\s?m\b\.?)?"
_TO = r"\s*(?:[-\u2010-\u2015\u2212~\u301c\uff5e/]|to|bis|tot|till?|[aà])\s*"
_SLOT_END = re.compile(rf"{_TO}(\d+[-./]\d+[-./]\d+[t ])?(\d\d?):([0-5]\d)(:\d\d)?{_HALF}")
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])(\d\d?):?([0-5]\d)?\b(?:\s*\(?[a-z][a-z ]*\)?|\[.*\])?")
_ZONE_NAME = re.compile(r"\b(z|utc|gmt|[a-z]{1,3}[sde]t)\b")
_FILLER = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(at|uhr)\b|[年月日년월일]"
)
_WITH_NAMES = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_BY_ORDER = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y"), "ymd": ("%y %m %d",)}


class Rest(NamedTuple):
    """All but the clock. `zone` is minutes east of UTC, a name such as "cet", or "".

    `end` is the minute at which a slot ends. In 08:00-09:00 it may be an offset instead, so
    there `zone` is set as well, and the whole column decides.
    """

    days: dict[str, int]
    half_day: str
    zone: int | str
    end: int | None
    end_half_day: str


@lru_cache(maxsize=4096)
def is_date(text: str) -> bool:
    if is_number(text) and not re.fullmatch(r"(19|20)\d{6}(\d{4}(\d\d([.,]\d+)?)?)?", text):
        return False  # other digits are a date only if the user says so
    rest = rest_of(text)
    return rest is not None and (not is_number(text) or "ymd" in rest.days)


@lru_cache(maxsize=4096)
def is_clock(text: str) -> bool:
    """A time of day without a date."""
    return bool(_CLOCK.search(text[:80])) and not is_date(text) and is_date(f"2000-01-01 {text}")


def has_clock(text: str) -> bool:
    return find_clock(re.sub(MIDNIGHT, "", text[:80])) is not None


def find_clock(text: str) -> re.Match[str] | None:
    return _CLOCK.search(text) or _COMPACT.match(text)


def rest_of(text: str) -> Rest | None:
    if len(text) >= 100:
        return None
    if (clock := find_clock(text)) is None:
        return _rest(text, "", False)
    before = re.sub(r"[\sTt_:]$", "", text[: clock.start(1)])
    after = text[clock.end() :].lower()
    if clock.re is _COMPACT:  # 0800-0810 may be a slot
        after = re.sub(r"^(-\d\d)(\d\d)$", r"\1:\2", after)
    return _rest(before, after, clock[3] is not None)


@lru_cache(maxsize=4096)
def _rest(before: str, after: str, seconds: bool) -> Rest | None:
    zone: int | str = ""
    half = re.match(_HALF, after)
    assert half is not None
    remaining, end, end_half = after[half.end() :], None, ""
    if (slot := _SLOT_END.match(remaining)) and (slot[1] or seconds == bool(slot[4])):
        end, end_half = 60 * int(slot[2]) + int(slot[3]), slot[5] or ""
        remaining = remaining[slot.end() :]
        if re.fullmatch(r"\s*-\d\d?:\d\d", after):
            zone = -end
    if match := _OFFSET.match(remaining):
        zone = int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3] or 0))
        if abs(zone) > 18 * 60:
            return None
    elif match := _ZONE_NAME.match(remaining):
        zone = 0 if match[1] in ("z", "utc", "gmt") else match[1]
    days = _days(f"{before} {remaining[match.end() if match else 0 :]}".lower())
    return Rest(days, half[1] or "", zone, end, end_half) if days else None


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, int]:
    """Days since 1970, in each order that gives a date."""
    words = re.findall(r"[^\W\d_]+|\d+", _FILLER.sub(" ", text))
    if len(words) == 1 and re.fullmatch(r"\d{6}|\d{8}", digits := words[0]):
        year_first = _days(f"{digits[:4]} {digits[4:6]} {digits[6:]}") if len(digits) == 8 else {}
        return year_first or _days(f"{digits[:2]} {digits[2:4]} {digits[4:]}")
    if len(words) != 3:
        return {}
    spelled = " ".join(word[:3] if word.isalpha() else word for word in words)
    certain = _WITH_NAMES if any(map(str.isalpha, words)) else ("%Y %m %d",)
    if (day := _day(spelled, certain)) is not None:
        return dict.fromkeys(DATE_ORDERS, day)
    days = {order: _day(spelled, _BY_ORDER[order]) for order in DATE_ORDERS}
    return {order: day for order, day in days.items() if day is not None}


def _day(spelled: str, patterns: tuple[str, ...]) -> int | None:
    for pattern in patterns:
        with suppress(ValueError):
            day = datetime.strptime(spelled, pattern).date()
            if 1900 <= day.year < 2100:
                return (day - date(1970, 1, 1)).days
    return None
