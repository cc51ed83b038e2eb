"""How one date and time may be written.

General parsers guess the order of day and month row by row, and fill in what is missing. Here a
text is split into its clock and its *setting*, which is all the rest:

    "3/13/24 4:05 PM EST"  has the clock 4:05, and the setting 3/13/24, PM, EST.

The date is read strictly in every order of day, month and year. `times.py` then lets the whole
column decide between them.

`find_clock` decides what a clock is. `times.py` reads its digits from the places of its groups, so
it follows any change there. A new way to write a clock has these further effects:

- `is_clock` and `is_data` accept it, so a column of such clocks is joined to a date unasked, and is
  no longer a candidate for the queues. A duration may be written in the same way.
- `MIDNIGHT`, `_SLOT_END` and `_WORDED_DATE` here, and `_SPACED_CELLS` in `delimited.py`, each have
  their own pattern for a clock. So does `_TWELVE_HOUR_CLOCK` in `time_columns.py`.

Looser forms, such as 8am or 08h00, are read only from a column of their own that the user names.
`_MAYBE_A_CLOCK` in `time_columns.py` notices them, and `_with_colons` in `times.py` rewrites them.
"""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from twoq_env.logs.numbers import epoch_unit, is_number
from twoq_env.logs.options import DATE_ORDERS, DAY, NANOSECONDS

# How databases end a bare date: " 00:00", "T00:00:00.000Z", " 00:00:00+00" or " 12:00 AM".
_ANY_ZONE = r" ?(Z|UTC|[+-]\d\d(:?\d\d)?)"
MIDNIGHT = rf"(?i)[\sT]+(0?0:00(:00([.:]0+)?({_ANY_ZONE})?)?|12:00(:00)? ?AM({_ANY_ZONE})?)$"
CLOCK_FIELDS = ("hour", "minute", "second", "fraction")  # the groups of a match of `find_clock`

_LONGEST_DATE = 100  # characters
_YEARS = range(1900, 2100)
_LARGEST_OFFSET = 18 * 60  # minutes, as ISO 8601 allows
_cached = lru_cache(maxsize=4096)  # a log repeats the same few dates

# 8:05, 08:05:30 or 08:05:30.25
_CLOCK = re.compile(
    r"""(?:^|[\sTt_:])
    (?P<hour>[0-9][0-9]?) : (?P<minute>[0-9]{2})
    (?: : (?P<second>[0-9]{2}) (?:[.,](?P<fraction>[0-9]+))? )?
    (?![\d:])""",
    re.VERBOSE,
)
# 8:05:30:250, where no field need be padded, so that 8:5:3:7 is 08:05:03.007
_CLOCK_WITH_MILLISECONDS = re.compile(
    r"""(?:^|[\sTt_-])
    (?P<hour>[0-9][0-9]?) : (?P<minute>[0-9][0-9]?) : (?P<second>[0-9][0-9]?)
    : (?P<fraction>[0-9]{1,3}) (?![\d:.])""",
    re.VERBOSE,
)
# A clock without colons, which is known by the date before it.
_COMPACT_CLOCK = re.compile(
    r"""(?: \d{8}[T _-] | \d{6}[T _-]     # 20240513T or 240513T
          | (?:19|20)\d{6}                # 20240513, with the clock straight after it
          | \d{6}(?=\d{6})                # 240513, likewise
          | \d{4}-\d\d-\d\d[T _] )        # 2024-05-13T
    (?P<hour>\d\d) (?P<minute>\d\d) (?: (?P<second>\d\d) (?:[.,](?P<fraction>\d+))? )?
    (?= (?:Z|[+-][\d:]+)? $)              # only an offset may follow""",
    re.VERBOSE | re.ASCII,
)
_DATE_AS_NUMBER = re.compile(r"(19|20)\d{6}(\d{4}(\d\d([.,]\d+)?)?)?")  # 20240513, 202405130805

# What may follow a clock, in this order. It is in lower case by then.
_AM_OR_PM = r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?"  # matches nothing too
_TO = r"\s*(?:[-\u2010-\u2015\u2212~\u301c\uff5e/]|to|bis|tot|till?|[aà])\s*"
_SLOT_END = re.compile(  # "-08:10", " to 1:10 pm" or "/2024-05-13t08:10"
    rf"{_TO}(?P<date>\d+[-./]\d+[-./]\d+[t ])?"
    rf"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?P<second>:\d\d)?{_AM_OR_PM}"
)
_OFFSET = re.compile(  # "+02:00", "-0700 (pdt)" or "utc+2[europe/paris]"
    r"(?:utc|gmt)?\s*(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?\b"
    r"(?:\s*\(?[a-z][a-z ]*\)?|\[.*\])?"
)
_ZONE_NAME = re.compile(r"\b(z|utc|gmt|[a-z]{1,3}[sde]t)\b")  # such as cet, est or pdt

# Words that add nothing to a date: weekdays, the "th" of 13th, and East Asian unit signs.
_FILLER = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(at|uhr)\b|[年月日년월일]"
)
# The English names, and their cognates such as Januar and marzo. The first three letters alone
# would mislead: the Finnish marraskuu is November.
_MONTH_NAMES = (
    r"jan(u\w*|v\w*|eiro|n?ar)?",
    r"feb(b?r\w*)?",
    r"mar(s|et|[cçtz]\w*)?",
    r"apr([iíī]l\w*)?",
    r"may(o|\u0131s)?",
    r"jun(e|y|ho|i\w*)?",
    r"jul(y|ho|ai|i\w*)?",
    r"aug(us\w*)?",
    r"sep(t\w*)?",
    r"oct(ob\w*|om\w*|ub\w*)?",
    r"nov(i?em\w*)?",
    r"dec(em\w*)?",
)
# A date with any word for its month. A weekday may come first, and a clock after it.
_WORDED_DATE = re.compile(
    r"""(?:[^\W\d]+[.,]*\s)?
    (?: \d\d?\W{1,2} (?:de\s)? ([^\W\d]{3,}) \W{1,2} (?:de\s)? (?:\d{4}|\d\d)  # 13. Mai 2024
      | ([^\W\d]{3,}) \W{1,2} \d\d?\W{1,2} \d{4}                               # Mai 13, 2024
      | \d{4}\W{1,2} ([^\W\d]{3,}) \W{1,2} \d\d?                               # 2024. május 13
    ) (?: \D{1,8} \d\d?:\d\d .* | \W* ) $""",
    re.VERBOSE,
)
# Formats for `strptime`, of a date's three words with single spaces between them. So the marks
# between day, month and year never matter. "M%m" is a month that was written as a name.
# A date with a month's name, or with a full year first, can be read in only one order.
_FORMATS_WITH_A_NAME = ("%d M%m %Y", "M%m %d %Y", "%Y M%m %d", "%d M%m %y", "M%m %d %y")
_FORMATS_WITH_YEAR_FIRST = ("%Y %m %d",)
# Any other date may be read in several.
_FORMATS_BY_ORDER = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}


class Setting(NamedTuple):
    """All that a date and time says, but for the digits of its clock.

    In "08:00-09:00", the second half may end a slot or be an offset from UTC. Then both `slot_end`
    and `zone` are set, and the whole column decides.

    Attributes:
        days: The days since 1970, by each order ("dmy" and so on) that gives a date.
        half_day: "a" for AM, "p" for PM, or "".
        zone: Minutes east of UTC, a name such as "cet", or "".
        slot_end: The minute of the day at which a slot ends.
        slot_end_half_day: As `half_day`, for that end.
        is_iso: Whether a T stands before the clock, as in ISO 8601.
    """

    days: dict[str, int]
    half_day: str
    zone: int | str
    slot_end: int | None
    slot_end_half_day: str
    is_iso: bool


@_cached
def is_date(text: str) -> bool:
    """Return whether the text is a date, with or without a clock."""
    if not is_number(text):
        return setting_of(text) is not None
    # Other digits, such as 240513, are a date only if the user says so.
    setting = setting_of(text) if _DATE_AS_NUMBER.fullmatch(text) else None
    return setting is not None and "ymd" in setting.days


@_cached
def is_clock(text: str) -> bool:
    """Return whether the text is a time of day without a date."""
    if not _find_clock_with_colons(text[:_LONGEST_DATE]):
        return False
    return not is_date(text) and is_date(f"2000-01-01 {text}")


def is_am_or_pm(text: str) -> bool:
    """Return whether the text is just AM or PM."""
    return text.lower().replace(".", "") in ("am", "pm")


def is_time(text: str) -> bool:
    """Return whether the text is a date or an epoch time."""
    return is_date(text) or epoch_unit(text) is not None


@_cached
def is_data(text: str) -> bool:
    """Return whether the text is a number, a date or a clock, and so no heading or name."""
    return is_number(text) or is_date(text) or is_clock(text) or bool(unknown_month(text))


def has_clock(text: str) -> bool:
    """Return whether a date has a time of day, other than midnight."""
    return find_clock(re.sub(MIDNIGHT, "", text[:_LONGEST_DATE])) is not None


def is_epoch_day(text: str) -> bool:
    """Return whether the text is an epoch time at midnight, as pandas writes a date in JSON."""
    unit = epoch_unit(text) if text.isdecimal() else None
    return unit is not None and int(text) * NANOSECONDS[unit] % DAY == 0


def find_clock(text: str) -> re.Match[str] | None:
    """Find the clock in a date and time. Its groups are `CLOCK_FIELDS`."""
    return _find_clock_with_colons(text) or _COMPACT_CLOCK.match(text)


def _find_clock_with_colons(text: str) -> re.Match[str] | None:
    clock = _CLOCK.search(text)
    with_milliseconds = _CLOCK_WITH_MILLISECONDS.search(text)
    # In 13OCT24:08:05:30, the first of the four fields is the year.
    if with_milliseconds is None or (clock and _days_by_order(text[: clock.start()].lower())):
        return clock
    return with_milliseconds


def counts_milliseconds(clock: re.Match[str] | None) -> bool:
    """Return whether a clock ends in a number of milliseconds, as opposed to decimals."""
    return clock is not None and clock.re is _CLOCK_WITH_MILLISECONDS


def unknown_month(text: str) -> str | None:
    """Return the word for the month, if the text is laid out as a date but that word is unknown."""
    worded = _WORDED_DATE.match(text[:_LONGEST_DATE])
    if worded is None:
        return None
    word = next(filter(None, worded.groups()))
    return None if _month_number(word.lower()) else word


def setting_of(text: str) -> Setting | None:
    """Return the setting of a date and time, or None if the text is no date."""
    if len(text) >= _LONGEST_DATE:
        return None
    clock = find_clock(text)
    if clock is None:
        return _setting(text, "", has_seconds=False)
    after = text[clock.end() :].lower()
    if clock.re is _COMPACT_CLOCK:  # so that 0800-0810 can be a slot
        after = re.sub(r"^(-\d\d)(\d\d)$", r"\1:\2", after)
    before = text[: clock.start("hour")]
    is_iso = re.search(r"\d[Tt]$", before) is not None
    before = re.sub(r"[\sTt_:]$", "", before)  # the character that joins the date to the clock
    return _setting(before, after, bool(clock["second"]), is_iso)


@_cached
def _setting(before: str, after: str, has_seconds: bool, is_iso: bool = False) -> Setting | None:
    """Read the texts before and after a clock. Each part that is found is taken off `remaining`."""
    am_or_pm = re.match(_AM_OR_PM, after)
    assert am_or_pm is not None
    remaining = after[am_or_pm.end() :]

    zone: int | str = ""
    slot_end = None
    slot_end_half_day = ""
    slot = _SLOT_END.match(remaining)
    # A slot's end is written like its start, so 08:00:00-09:00 has an offset.
    if slot and (slot["date"] or has_seconds == bool(slot["second"])):
        slot_end = 60 * int(slot["hour"]) + int(slot["minute"])
        slot_end_half_day = slot["half"] or ""
        remaining = remaining[slot.end() :]
        if re.fullmatch(r"\s*-\d\d?:\d\d", after):  # may equally be an offset west of UTC
            zone = -slot_end

    offset = _OFFSET.match(remaining)
    name = _ZONE_NAME.match(remaining)
    if offset:
        minutes = 60 * int(offset["hours"]) + int(offset["minutes"] or 0)
        if minutes > _LARGEST_OFFSET:
            return None
        zone = -minutes if offset["sign"] == "-" else minutes
        remaining = remaining[offset.end() :]
    elif name:
        zone = 0 if name[1] in ("z", "utc", "gmt") else name[1]
        remaining = remaining[name.end() :]

    days = _days_by_order(f"{before} {remaining}".lower())  # the year may follow the clock
    if not days:
        return None
    return Setting(days, am_or_pm["half"] or "", zone, slot_end, slot_end_half_day, is_iso)


@_cached
def _days_by_order(text: str) -> dict[str, int]:
    """Return the days since 1970, in each order that gives a date."""
    words = re.findall(r"[^\W\d_]+|\d+", _FILLER.sub(" ", text))  # runs of letters or of digits
    if len(words) == 1 and re.fullmatch(r"\d{6}|\d{8}", words[0]):
        return _days_of_digits(words[0])
    if len(words) != 3:
        return {}

    # "may" becomes "M5", since strptime's own names of months follow the user's locale.
    spelled = " ".join(f"M{_month_number(word)}" if word.isalpha() else word for word in words)
    has_name = any(word.isalpha() for word in words)
    certain = _parse_day(spelled, _FORMATS_WITH_A_NAME if has_name else _FORMATS_WITH_YEAR_FIRST)
    if certain is not None:
        return dict.fromkeys(DATE_ORDERS, certain)
    days = {order: _parse_day(spelled, _FORMATS_BY_ORDER[order]) for order in DATE_ORDERS}
    return {order: day for order, day in days.items() if day is not None}


def _days_of_digits(digits: str) -> dict[str, int]:
    """Read 20240513 with its year first if it can be, and otherwise as 13 05 2024 or 13 05 24."""
    if len(digits) == 8:
        year_first = _days_by_order(f"{digits[:4]} {digits[4:6]} {digits[6:]}")
        if year_first:
            return year_first
    return _days_by_order(f"{digits[:2]} {digits[2:4]} {digits[4:]}")


def _month_number(word: str) -> int | None:
    months = enumerate(_MONTH_NAMES, start=1)
    return next((number for number, name in months if re.fullmatch(name, word)), None)


def _parse_day(spelled: str, formats: tuple[str, ...]) -> int | None:
    for pattern in formats:
        with suppress(ValueError):
            day = datetime.strptime(spelled, pattern).date()
            if day.year in _YEARS:
                return (day - date(1970, 1, 1)).days
    return None
