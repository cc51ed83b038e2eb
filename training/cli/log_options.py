"""The options that say how to read a log."""

import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from twoq_env.errors import InputError
from twoq_env.logs import ArrivalLog, LogFormat, read_log

_ARROW_ALLOCATOR = "ARROW_DEFAULT_MEMORY_POOL"


def _choosing(kind: Any, metavar: str, text: str, *flags: str) -> Any:
    panel = "Which arrivals"
    return Annotated[kind | None, Option(*flags, metavar=metavar, help=text, rich_help_panel=panel)]


def _settling(kind: Any, metavar: str | None, text: str, *flags: str) -> Any:
    panel = "If a file is ambiguous"
    return Annotated[kind | None, Option(*flags, metavar=metavar, help=text, rich_help_panel=panel)]


# Each key is an argument of `read_log` or a field of `LogFormat`.
_OPTIONS = {
    "queues": _choosing(list[str], "NAME", "Use this queue. Repeat for several.", "--queue"),
    "top": _choosing(int, "N", "Use this many of the busiest queues."),
    "since": _choosing(str, "TIME", "Use arrivals from this time on, such as 2024-05-13."),
    "until": _choosing(str, "TIME", "Use arrivals before this time."),
    "where": _choosing(
        list[str],
        "COLUMN=VALUE",
        "Use only the rows that match. If repeated, values of one column are alternatives, and "
        "different columns must all match.",
    ),
    "time_column": _settling(str, "NAME", "The column of times, or several, as in DATE+TIME."),
    "queue_column": _settling(str, "NAME", "The column of queue names."),
    "count_column": _settling(str, "NAME", "The column of arrivals a row, or none."),
    "id_column": _settling(
        str, "NAME", "Rows with one id are one arrival, or with running totals one counter."
    ),
    "running_totals": _settling(
        bool, None, "Whether the counts are cumulative.", "--running-totals/--no-running-totals"
    ),
    "date_order": _settling(str, "ORDER", "dmy, mdy or ymd."),
    "time_unit": _settling(str, "UNIT", "For numbers: ns, us, ms, s, min, h, d."),
    "decimal": _settling(str, "MARK", "The decimal mark, '.' or ','."),
    "timezone": _settling(str, "ZONE", "The log's zone, such as Europe/Paris."),
    "encoding": _settling(str, "NAME", "The code page, such as cp1250."),
    "sheet": _settling(str, "NAME", "The sheet of a workbook."),
    "member": _settling(str, "NAME", "The file in an archive, or the list in JSON."),
}


@dataclass(frozen=True)
class Reading:
    """How the user asked for a log to be read."""

    queues: Sequence[str]
    top: int | None
    since: str | None
    until: str | None
    form: LogFormat

    def read(self, paths: Sequence[Path], period: str) -> ArrivalLog:
        """Read the files in that way."""
        with _sparing_allocator():
            return read_log(
                paths,
                period,
                queues=self.queues,
                top=self.top,
                since=self.since,
                until=self.until,
                form=self.form,
            )


@contextmanager
def _sparing_allocator() -> Iterator[None]:
    """Under `ulimit -v`, as on many clusters, have PyArrow start with the system's allocator.

    Its own reserves 1 GB of addresses at once, and SciPy's BLAS then waits for memory for ever.
    Only this variable prevents that, so it falls to the command: the library sets none.
    """
    if _ARROW_ALLOCATOR in os.environ or not _addresses_are_limited():
        yield
        return
    os.environ[_ARROW_ALLOCATOR] = "system"
    try:
        yield
    finally:
        del os.environ[_ARROW_ALLOCATOR]


def _addresses_are_limited() -> bool:
    if sys.platform != "linux":
        return False
    import resource  # Windows has no such module

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return limit != resource.RLIM_INFINITY


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give the command every option for reading a log, and hand them to it as `reading`."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        command(reading=_reading(**given), **arguments)

    # Typer learns a command's options from its signature.
    own = [
        each for each in inspect.signature(command).parameters.values() if each.name != "reading"
    ]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for name, option in _OPTIONS.items()
    ]
    run.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in own + added}
    return run


def _reading(
    queues: list[str] | None,
    top: int | None,
    since: str | None,
    until: str | None,
    where: list[str] | None,
    **fields: Any,
) -> Reading:
    form = LogFormat(where=_by_column(where) if where else None, **fields)
    return Reading(queues or (), top, since, until, form)


def _by_column(conditions: list[str]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for condition in conditions:
        column, equals, value = condition.partition("=")
        if not (equals and column.strip()):
            raise InputError(f"--where takes COLUMN=VALUE, such as event=opened; got {condition!r}")
        values.setdefault(column, []).append(value)
    return values
