"""What a user can say about a log: its format, lengths of time, and names.

Every step of the reader uses this module, so the units of time and the limits of size are here too.
"""

import codecs
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from twoq_env.errors import InputError
from twoq_env.phrases import listed

# Times are whole nanoseconds, because real logs put arrivals exactly on a period's boundary.
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY}
DATE_ORDERS = ("dmy", "mdy", "ymd")

LONGEST_TIME = 2**62  # nanoseconds either side of 1970, so that a difference fits 64 bits
MAX_BYTES = 10**9  # of one file, unpacked
MAX_PERIODS = 5_000_000
MAX_ARRIVALS = 10**15  # so that any sum of counts is exact as a float

_UNIT_WORDS = {
    "millisecond": "ms",
    "sec": "s",
    "second": "s",
    "m": "min",
    "minute": "min",
    "hr": "h",
    "hour": "h",
    "day": "d",
}
# For `str.translate`: deletes the null, the byte-order mark and the zero-width space.
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b"))


@dataclass(frozen=True)
class LogFormat:
    """Settles what a file leaves open. A field that is None is found out from the file.

    Each field is the `twoq replay` option of the same name.

    Attributes:
        time_column: The column of arrival times. Several are joined with plus signs, as in
            "date+time" or "year+month+day+time".
        queue_column: The column of queue names.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d", for times that are plain numbers.
        decimal: "." or ",", for numbers such as 1,234.
        timezone: Such as "Europe/Paris". Times without a zone are taken to be in it, and the log's
            clock shows it.
        encoding: Such as "cp1250", for a file in neither UTF-8 nor UTF-16.
        count_column: The column that says how many arrivals a row stands for, or "none".
        sheet: The sheet of a workbook.
        member: The file in an archive, or the list in a JSON object.
        running_totals: Whether counts are cumulative. If so, each rise is placed at the earlier
            row's time, and a fall is a restart from zero.
        where: Keeps only the rows that match. Each column has a value, or a list of alternatives,
            and all columns must match. Letter case and stray spaces are ignored.
        id_column: Rows with the same id in this column are one arrival, the earliest of them.
            With `running_totals`, each id in a queue is a counter of its own.

    Raises:
        InputError: If a field has a value that it cannot take.

    Example:
        >>> form = LogFormat(date_order="dmy", where={"event": ["opened", "reopened"]})
        >>> form.date_order
        'dmy'
    """

    time_column: str | None = None
    queue_column: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    count_column: str | None = None
    sheet: str | None = None
    member: str | None = None
    running_totals: bool | None = None
    where: Mapping[str, str | Sequence[str]] | None = field(default=None, hash=False)
    id_column: str | None = None

    def __post_init__(self) -> None:
        _check_choice("date_order", self.date_order, DATE_ORDERS)
        _check_choice("time_unit", self.time_unit, tuple(NANOSECONDS))
        _check_choice("decimal", self.decimal, (".", ","))
        _check_choice("running_totals", self.running_totals, (True, False))
        if self.encoding:
            _check_encoding(self.encoding)
        if self.timezone is not None:
            named_zone(self.timezone)
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InputError(
                f"`where` must be a dict such as {{'event': 'opened'}}; got {self.where!r}"
            )


@dataclass(frozen=True)
class Request:
    """The arguments of `read_log`, other than the files."""

    period_ns: int
    form: LogFormat
    queues: Sequence[str]
    top: int | None
    since: str | date | None
    until: str | date | None

    @property
    def has_window(self) -> bool:
        """Whether only a part of the log's time is wanted."""
        return self.since is not None or self.until is not None


def _check_choice(argument: str, value: object, choices: Sequence[object]) -> None:
    if value is not None and value not in choices:
        allowed = " ".join(map(str, choices))
        raise InputError(f"`{argument}` must be one of {allowed}; got {value!r}")


def _check_encoding(name: str) -> None:
    try:
        "".encode(codecs.lookup(name).name)  # also refuses codecs that are not for text
    except (LookupError, ValueError):
        raise InputError(f"`encoding` {name!r} is unknown; try cp1252") from None


def named_zone(name: str) -> ZoneInfo:
    """Look up a zone such as "Europe/Paris", or raise `InputError`."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"`timezone` {name!r} is unknown; try UTC or Europe/Paris") from None


def is_zone(name: str) -> bool:
    """Return whether `named_zone` knows the name."""
    try:
        named_zone(name)
    except InputError:
        return False
    return True


def parse_period(text: str) -> int:
    """Return a length such as "10min" in nanoseconds.

    Raises:
        InputError: If it is no positive length. A bare number is refused, as its unit would be a
            guess.
    """
    match = re.fullmatch(r"(?P<number>\d+\.?\d*|\.\d+)\s*(?P<unit>[a-z]+)", text.strip().lower())
    if match:
        unit = match["unit"]
        if unit not in NANOSECONDS:
            singular = unit.removesuffix("s")
            unit = _UNIT_WORDS.get(singular, singular)
        length = Decimal(match["number"]) * NANOSECONDS.get(unit, 0)
        if 0 < length < LONGEST_TIME and length == int(length):
            return int(length)
    raise InputError(
        f"`period` must be a positive length with a unit, such as 500ms, 1s, 10min or 2h; "
        f"got {text!r}"
    )


def spell_duration(nanoseconds: int) -> str:
    """Write a length exactly, as `parse_period` takes it: 90s, 30min."""
    unit = next(unit for unit in reversed(NANOSECONDS) if nanoseconds % NANOSECONDS[unit] == 0)
    return f"{nanoseconds // NANOSECONDS[unit]}{unit}"


def tidy(name: str) -> str:
    """Return a name as it is shown: on one line, without stray spaces or invisible characters."""
    return " ".join(unicodedata.normalize("NFC", name).translate(_INVISIBLE).split())


def name_key(name: str) -> str:
    """Return what all spellings of a name share. Two names match if their keys are equal."""
    return tidy(name).casefold()


def quoted(names: Sequence[str], at_most: int = 40) -> str:
    """List names from a log for a message."""
    return listed(names, at_most, quoted=True)
