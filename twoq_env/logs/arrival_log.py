"""The way in: `read_log` checks its arguments, and only then loads the reader.

Released pickles look for both `read_log` and `ArrivalLog` in this module, so it keeps its name.
"""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

from twoq_env.checks import whole_number
from twoq_env.errors import InputError
from twoq_env.logs.arrivals import ArrivalLog
from twoq_env.logs.options import LogFormat, Request, parse_period


def read_log(
    paths: str | Path | Sequence[str | Path] | Any,
    period: str,
    *,
    queues: Sequence[str] = (),
    top: int | None = None,
    form: LogFormat | None = None,
    since: str | date | None = None,
    until: str | date | None = None,
) -> ArrivalLog:
    """Read one file with a time and a queue column, or one file for each queue.

    Args:
        paths: The file or files. Or a data frame (pandas, Polars or PyArrow), or a dict from
            each queue's name to an array of its arrival times.
        period: The time of one service, such as "10min".
        queues: Use only these, in this order. Otherwise the files' order holds, or for a queue
            column the quietest queue comes first.
        top: Use only this many of the busiest queues.
        form: Settles what a file leaves ambiguous, and filters its rows.
        since: Use only arrivals from this time on. Without an offset, it is on the log's clock.
        until: Use only arrivals before this time.

    Returns:
        The arrivals. Period 0 starts at the first one, and the last period holds the last one.

    Raises:
        InputError: If the log is ambiguous, damaged or too large. The message names the line, or
            the argument that settles it.
        OSError: If a file cannot be opened.

    Example:
        >>> times = {"code": [0.2, 2.5], "chat": [0.4, 0.9, 1.3]}
        >>> log = read_log(times, "1s", form=LogFormat(time_unit="s"))
        >>> log.counts.tolist()
        [[1, 2], [0, 1], [1, 0]]
    """
    from twoq_env.logs.reading import read  # loads PyArrow, which is slow

    period_ns = parse_period(period)
    if top is not None:
        top = whole_number("`top`", top, least=2)
        if queues:
            raise InputError("`queues` and `top` both choose the queues; give one of them")
    return read(paths, Request(period_ns, form or LogFormat(), queues, top, since, until))
