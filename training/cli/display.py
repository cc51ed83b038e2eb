"""Results go to standard output, and progress and warnings to standard error."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import progress
from rich.console import Console

from training import tables
from training.cli.spelling import as_options
from twoq_env.phrases import printable
from twoq_env.types import Progress

_LOG_SECONDS = 5  # between lines of progress, so that a long run does not flood a log


def say(*lines: str) -> None:
    """Print lines of the result."""
    console = _console()
    for line in lines:
        # A terminal breaks lines between words. A pipe gets each whole.
        console.print(printable(as_options(line)), soft_wrap=not console.is_terminal)


def note(message: str) -> None:
    """Print a remark that is no part of the result."""
    _console(stderr=True).print(printable(as_options(message)), soft_wrap=True)


def warn(message: str) -> None:
    """Print a warning."""
    note(f"warning: {message}")


def print_json(content: dict[str, Any]) -> None:
    """Print the result as strict JSON, which has no NaN and no infinity."""
    print(json.dumps(content, indent=2, allow_nan=False))


def print_table(heads: Sequence[str], rows: Iterable[Sequence[str]], text: Iterable[int]) -> None:
    """Print a table. The arguments are those of `tables.as_text`."""
    print(tables.as_text(heads, list(rows), set(text), _console()))


@contextmanager
def working(task: str) -> Iterator[Progress]:
    """Show a task's progress: a bar in a terminal, and elsewhere a line now and then.

    Yields:
        The function to call with how much is done, and the total.
    """
    console = _console(stderr=True)
    task = printable(task)
    if console.is_terminal:
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
        )
        with progress.Progress(*columns, console=console, transient=True) as bars:
            bar = bars.add_task(task, total=None)
            yield lambda done, total: bars.update(bar, completed=done, total=total)
        return

    console.print(f"{task} ...", soft_wrap=True)
    last_line = time.monotonic()

    def log(done: int, total: int) -> None:
        nonlocal last_line
        if time.monotonic() - last_line > _LOG_SECONDS:
            last_line = time.monotonic()
            console.print(f"{task}: {done:,} of {total:,}", soft_wrap=True)

    yield log


def _console(stderr: bool = False) -> Console:
    """Return a console that prints text as it is, since some of it comes from users' files."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = tables.PLAIN_WIDTH
    return console
