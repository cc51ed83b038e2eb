"""`twoq benchmark`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from training import wording
from training.benchmarking import runner
from training.benchmarking.results import BenchmarkResult, SuiteSummary
from training.benchmarking.suites import SUITES, only, suite_named
from training.cli import display, options


def benchmark(
    suite: Annotated[str, Argument(help=f"One of {', '.join(SUITES)}.")],
    out: Annotated[Path, Option(help="The folder for the runs, results.csv and report.html.")],
    algo: options.Algos = None,
    seeds: Annotated[int | None, Option(help="How many seeds.", show_default="the suite's")] = None,
    seed: Annotated[int, Option(help="The first seed.")] = 0,
    steps: options.Steps = None,
    setting: Annotated[
        list[str] | None, Option(help="Run only this setting. Repeat for several.")
    ] = None,
    jobs: Annotated[int | None, Option(help="Runs at once.", show_default="one a core")] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Run many settings, algorithms and seeds. Run it again to resume, or to add seeds."""
    chosen = only(suite_named(suite), setting) if setting else suite_named(suite)
    algos = options.algo_names(algo)
    try:
        with display.working(f"Running the {suite} suite") as progress:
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
    if json:
        display.print_json(
            {
                "suite": result.suite,
                "summaries": [asdict(summary) for summary in result.summaries],
                "settings": [asdict(summary) for summary in result.by_setting],
                "failures": [failure._asdict() for failure in result.failures],
            }
        )
    elif result.rows:
        _print_result(result)
    for name, failed_algo, failed_seed, reason in result.failures:
        display.warn(f"{name}, {failed_algo}, seed {failed_seed} failed: {reason}")
    display.note(f"Saved results.csv and report.html in {out}.")
    if result.failures:
        raise Exit(1)


def _print_result(result: BenchmarkResult) -> None:
    display.print_table(
        ("setting", "algo", "runs", "mean gap", "median", "worst", "score"),
        (
            [each.setting, each.algo, str(each.runs)]
            + [wording.percent(gap, 4) for gap in (each.mean, each.median, each.worst)]
            + ["exact" if each.exact else "estimate"]
            for each in result.by_setting
        ),
        text=(0, 1, 6),
    )
    heads = ("IQM gap", "95% interval", "worst", "beat timetable", "beat heuristic", "found cycle")
    display.print_table(("algo", "runs", *heads), map(_summary_cells, result.summaries), text=(0,))


def _summary_cells(summary: SuiteSummary) -> list[str]:
    return [
        summary.algo,
        str(summary.runs),
        wording.percent(summary.iqm, 4),
        wording.percent_range(summary.interval, 4) if summary.interval else "needs 2 seeds",
        wording.percent(summary.worst, 4),
        wording.percent(summary.beats_timetable, 0),
        wording.percent(summary.beats_heuristic, 0),
        "" if summary.found_best_cycle is None else str(summary.found_best_cycle),
    ]
