"""The `twoq` command: the only layer that parses, prints and exits."""

import io
import os
import sys
from collections.abc import Collection, Sequence
from importlib import import_module, metadata
from typing import Annotated

import typer

from training.cli.help import PlainCommand, PlainGroup
from training.extras import MissingExtraError
from twoq_env.errors import InputError
from twoq_env.phrases import printable

_BAD_INPUT = 2  # the exit code that shells and argument parsers use
_CLOSED_PIPE = 1  # as in Typer and Rich, which catch it themselves

# Each command is the function of its name in the module of its name. Its line in `twoq --help` is
# here, so that the list needs none of those modules.
COMMANDS = {
    "compare": "Train agents and rank them with every baseline.",
    "solve": "Rank the baselines, and say which rule to run.",
    "train": "Train one agent and save it.",
    "evaluate": "Score a saved agent, and show where it loses.",
    "paper": "Recompute the table and figure of the paper behind the model.",
    "benchmark": "Run many settings, algorithms and seeds, and write a report.",
    "replay": "Replay dispatch rules on a real arrival log, and recommend one.",
}


def make_app(needed: Collection[str] = COMMANDS) -> typer.Typer:
    """Return the application. Imports are slow, so it only lists the commands not in `needed`."""
    app = typer.Typer(
        cls=PlainGroup,
        callback=_options,
        help="One server, several queues: train agents, and score them against the exact optimum.",
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name, summary in COMMANDS.items():
        register = app.command(name, cls=PlainCommand, short_help=summary)
        if name in needed:
            register(getattr(import_module(f"training.cli.{name}"), name))
        else:
            register(lambda: None)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"twoq-env {metadata.version('twoq-env')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Declare the options that come before any command."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input is reported in one line, and any other exception is raised.

    Args:
        arguments: The words after `twoq`. None means that this process is the command itself.

    Returns:
        The exit code: 0, or 1 if runs failed, 2 for bad input and 130 after Ctrl-C.
    """
    if arguments is None:
        arguments = sys.argv[1:]
        # PyArrow's own allocator holds on to freed memory, which raises the peak on a large log.
        # It reads this variable when it loads.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the code page
    app = make_app(needed=arguments)
    try:
        exit_code = app(list(arguments) or ["--help"], "twoq", standalone_mode=False)
        sys.stdout.flush()  # now, while a closed pipe can still be caught
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        _discard_output()
        return _CLOSED_PIPE
    except typer.TyperException as error:
        return _refuse(error.format_message())
    except (InputError, MissingExtraError) as error:
        return _refuse(str(error))
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    return int(exit_code or 0)


def _discard_output() -> None:
    """Let what is still buffered go nowhere. Otherwise Python reports it at exit."""
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        for stream in (sys.stdout, sys.stderr):
            os.dup2(nowhere.fileno(), stream.fileno())


def _refuse(cause: str) -> int:
    one_line = " ".join(cause.splitlines())
    print(f"error: {printable(one_line)}", file=sys.stderr)
    return _BAD_INPUT
