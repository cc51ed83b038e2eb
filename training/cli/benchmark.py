"""`twoq benchmark`."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from itertools import product
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from training.benchmarking import runner
from training.benchmarking.folder import LONGEST_NAME, traceback_path
from training.benchmarking.results import Failure
from training.benchmarking.suite_file import find_suite
from training.benchmarking.suites import SUITES, only
from training.cli import display, options
from training.cli.benchmark_tables import print_result
from training.learners.user_code import UserCode
from twoq_env.errors import InputError
from twoq_env.types import Progress

# Matches fast=mine.py:learn. An equals sign in a path or among the arguments gives no name.
_NAMED_AGENT = re.compile(r"(?P<name>[^=:/\\]*)=(?P<function>.*)", re.DOTALL)


def benchmark(
    suite: Annotated[
        str, Argument(metavar="SUITE", help=f"One of {', '.join(SUITES)}, or your own TOML file.")
    ],
    out: Annotated[
        Path, Option(metavar="FOLDER", help="Where the runs, results.csv and report.html go.")
    ],
    algo: options.Algos = None,
    seeds: Annotated[
        int | None,
        Option(
            metavar="N", help="Runs of each algorithm on each setting. The suite has a default."
        ),
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The first seed.")] = 0,
    steps: Annotated[
        int | None,
        Option(
            metavar="N",
            help="The budget: periods that each run learns from. The default is the suite's, or "
            "else suits the setting.",
        ),
    ] = None,
    setting: Annotated[
        list[str] | None, Option(metavar="NAME", help="Run only this setting. Repeat for several.")
    ] = None,
    jobs: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Runs at once. The default is one a core. 0 runs them in this process, for a "
            "debugger, and stops at the first error.",
        ),
    ] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
    ] = None,
    json: options.Json = False,
    agent: Annotated[
        list[str] | None,
        Option(
            metavar="MODULE:FUNCTION",
            help="Your own learner, such as my_learner.py:learn, to run beside ours. Put NAME= "
            "before it to name it, and literal arguments after it: "
            "'fast=mine.py:learn(lr=0.01)'. Repeat for several.",
        ),
    ] = None,
) -> None:
    """Run many settings, algorithms and seeds. Run it again to resume, or to add seeds."""
    chosen = find_suite(suite)
    if setting:
        chosen = only(chosen, setting)
    algos = _with_agents(options.algo_names(algo) or list(chosen.algos), agent or [])
    task = f"Running the suite {chosen.name}"
    try:
        with _debugging(task, json) if jobs == 0 else display.working(task) as progress:
            result = runner.benchmark(
                chosen,
                out,
                algos,
                seeds,
                seed=seed,
                steps=steps,
                jobs=jobs,
                cluster=cluster,
                progress=progress,
            )
    except KeyboardInterrupt:
        display.note("Stopped. Finished runs are kept, and the same command does the rest.")
        raise

    print_result(result, as_json=json)
    for failure in result.failures:
        display.warn(_described(failure, out))
    failed = {failure.algo for failure in result.failures}
    outputs = ("results.csv", "report.html", "figures/")
    saved = [name for name in outputs if (out / name).exists() and name not in failed]
    if saved:
        display.note(f"Saved {', '.join(saved)} in {out}.")

    # Failures stay on record, but the exit code speaks only of what this command asked for.
    setting_names = [each.name for each in chosen.settings]
    seed_range = range(seed, seed + (seeds or chosen.seeds))
    asked_for = set(product(setting_names, algos, seed_range))
    for failure in result.failures:
        is_of_the_outputs = failure.seed is None
        if is_of_the_outputs or (failure.setting, failure.algo, failure.seed) in asked_for:
            raise Exit(1)


def _described(failure: Failure, out: Path) -> str:
    """Describe a failure, with a path to its traceback that can be opened from here."""
    if failure.seed is None:
        return failure.describe()
    in_the_folder = traceback_path(failure.setting, failure.algo, failure.seed)
    return failure.describe().replace(in_the_folder, str(out / in_the_folder))


def _with_agents(built_in: list[str], specs: list[str]) -> dict[str, UserCode | None]:
    """Return all the algorithms by name, with None for a built-in one."""
    algos: dict[str, UserCode | None] = dict.fromkeys(built_in)
    for spec in dict.fromkeys(specs):
        named = _NAMED_AGENT.fullmatch(spec)
        code = UserCode.find(named["function"] if named else spec)
        name = named["name"] if named else _default_name(code)
        if name.casefold() in map(str.casefold, algos):
            raise InputError(f"two algorithms are named {name}; use --agent NAME=MODULE:FUNCTION")
        algos[name] = code
    return algos


def _default_name(code: UserCode) -> str:
    """Name mine.py:learn as mine.learn, in a form that a folder can have."""
    name = f"{code.module.rpartition('.')[2]}.{code.function}"
    return re.sub(r"[^\w.-]", "_", name)[-LONGEST_NAME:].lstrip(".-")


@contextmanager
def _debugging(task: str, as_json: bool) -> Iterator[Progress]:
    """Show the progress of runs in this process as lines. A bar would hide a debugger's prompt."""
    runs_have_begun = False

    def progress(done: int, total: int) -> None:
        nonlocal runs_have_begun
        runs_have_begun = True
        display.note(f"{task}: {done:,} of {total:,}")

    try:
        with redirect_stdout(sys.stderr) if as_json else nullcontext():
            yield progress
    except (InputError, OSError, SystemExit) as error:
        if not runs_have_begun:
            raise
        # These would end the command without a traceback, which a learner's author needs.
        raise RuntimeError("a run failed with the error above") from error
