"""Turns a benchmark's result into the report's figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from baselines.scoring.rows import Row
from training import wording
from training.benchmarking import statistics
from training.benchmarking.caveats import older_runs
from training.benchmarking.ranking import Ranking, gap_samples
from training.benchmarking.report.suite_tables import timetables_of
from training.benchmarking.result_table import count_of, reference_of
from training.benchmarking.results import BenchmarkResult, SettingResult, SuiteSummary
from training.plots import algorithm_colours
from training.plots.agents import decisions_figure
from training.plots.curves import curves_figure
from training.plots.gap_axis import HEURISTIC_LINE, TIMETABLE_LINE
from training.plots.members import members_figure
from training.plots.suite import Series, ranking_figure


def suite_figure(result: BenchmarkResult, tall: bool = False) -> Figure | None:
    """Draw the headline as a picture, or return None if nothing is ranked.

    Args:
        result: The benchmark's result.
        tall: Whether to put one panel above the other, for a narrow screen.
    """
    ranking = result.ranking
    if not ranking.shared:
        return None
    colours = algorithm_colours(result.algos)
    algorithms = [_algorithm(ranking, each, colours[each.algo]) for each in ranking.summaries]

    baselines = []
    if all(each.baselines.rows for each in ranking.scored):
        timetables = timetables_of(ranking.scored)
        heuristics = [each.heuristic for each in ranking.scored if each.heuristic is not None]
        baselines = [
            _baseline(
                wording.best_timetables(timetables), TIMETABLE_LINE, timetables, ranking.trim
            ),
            _baseline("best heuristic", HEURISTIC_LINE, heuristics, ranking.trim),
        ]

    references = {reference_of(each) for each in ranking.scored}
    reference = references.pop() if len(references) == 1 else "each setting's reference"
    return ranking_figure(algorithms, baselines, f"gap to {reference}", _scope(result), tall)


def setting_curves(result: BenchmarkResult, setting: SettingResult) -> Figure | None:
    """Draw one setting's learning curves, or return None if it has none."""
    if not setting.baselines.rows:
        return None
    runs = [run for algo in setting.algos for run in setting.runs_of(algo)]
    failed = {algo: setting.failed(algo) for algo in setting.algos}
    return curves_figure(runs, setting.baselines.rows, algorithm_colours(result.algos), failed)


def setting_decisions(result: BenchmarkResult, setting: SettingResult) -> Figure | None:
    """Draw what each algorithm's first seed does on one setting, or return None if unknown."""
    if not setting.baselines.rows:
        return None
    return decisions_figure(
        setting.first_runs, setting.baselines.rows, algorithm_colours(result.algos)
    )


def setting_members(result: BenchmarkResult, setting: SettingResult) -> Figure | None:
    """Draw each member's gap, or return None unless the setting is a family with exact scores."""
    gaps = setting.member_gaps
    if not gaps:
        return None
    family = setting.setting.model
    trained_on = setting.setting.train_on or family
    return members_figure(family, trained_on, gaps, algorithm_colours(result.algos))


def _algorithm(ranking: Ranking, summary: SuiteSummary, colour: str) -> Series:
    samples = gap_samples(summary.algo, ranking.scored)
    failed = sum(each.failed(summary.algo) for each in ranking.scored)
    runs = sum(map(len, samples))
    label = wording.with_failures(summary.algo, failed, runs)
    # The figure may be shown without the report's notes, so it names an older recipe itself.
    older = older_runs(summary.algo, ranking.scored)
    if older:
        label += f"\n({older} of {runs} by an older recipe)"
    gaps, shares = statistics.performance_profile(samples)
    return Series(label, colour, "solid", summary.iqm, summary.interval, gaps, shares)


def _baseline(label: str, line: str, rows: Sequence[Row], trim: float) -> Series:
    """Treat the best baseline of each setting as an algorithm with one run there."""
    samples = [np.array([row.gap]) for row in rows]
    gaps, shares = statistics.performance_profile(samples)
    typical = statistics.interquartile_mean(samples, trim)
    return Series(label, "black", line, typical, None, gaps, shares)


def _scope(result: BenchmarkResult) -> str:
    """Return words such as "6 of 7 settings, 3 to 5 seeds each"."""
    scored = result.ranking.scored
    settings = count_of(len(result.settings), "setting")
    if len(scored) < len(result.settings):
        settings = f"{len(scored)} of {settings}"
    counts = [len(each.gaps(algo)) for each in scored for algo in result.algos]
    seeds = count_of(max(counts), "seed")
    if min(counts) < max(counts):
        seeds = f"{min(counts)} to {seeds}"
    return f"{settings}, {seeds} each"
