"""Compares algorithms over a suite, like with like.

Three rules keep the comparison fair. It covers only the settings that all algorithms have run.
Every setting weighs the same, whatever its number of seeds. A failed run counts as the worst.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from training.benchmarking import statistics
from training.benchmarking.setting_result import SettingResult
from training.benchmarking.summaries import Comparison, SuiteSummary
from training.runs.run import Run
from twoq_env.types import Floats


class Ranking:
    """The algorithms in order of merit, and the settings that the order rests on.

    Attributes:
        settings: All that it was given.
        algos: The algorithms with a finished run, by name. One that has only failed is not ranked,
            and does not narrow the comparison of the others.
        shared: The settings that all of them have run.
        scored: The shared settings whose gaps are averaged.
        trim: The share of runs that their interquartile means cut from each end.
        summaries: One for each algorithm, best first.
    """

    def __init__(self, settings: list[SettingResult]) -> None:
        """Rank the algorithms of these settings."""
        self.settings = settings
        self.algos = sorted({run.algo for each in settings for run in each.runs})
        self.shared = self._run_by(*self.algos) if self.algos else []
        self.scored = _with_comparable_gaps(self.shared)
        if self.shared:
            # One cut for all, or the same policies would rank by their number of seeds.
            samples = [gap_samples(algo, self.scored) for algo in self.algos]
            self.trim = max(map(statistics.share_to_trim, samples))
            unranked = [_summary(algo, self.shared, self.trim) for algo in self.algos]
            self.summaries = _ranked(unranked)
        else:
            self.trim = 0.0
            self.summaries = [self._summary_alone(algo) for algo in self.algos]

    def settings_of(self, algo: str) -> list[SettingResult]:
        """Return the settings that the algorithm's summary covers."""
        return self.shared or self._run_by(algo)

    def scored_settings_of(self, algo: str) -> list[SettingResult]:
        """Return the settings that the algorithm's typical gap covers."""
        return _with_comparable_gaps(self.settings_of(algo))

    def comparisons(self) -> list[Comparison]:
        """Compare each pair of algorithms on the settings that both ran, if there are any."""
        found = []
        for algo, other in combinations(self.algos, 2):
            wins = [_win_table(each, algo, other) for each in self._run_by(algo, other)]
            if not wins:
                continue
            if np.mean([table.mean() for table in wins]) < 0.5:
                algo, other = other, algo
                wins = [1 - table for table in wins]
            probability, interval = statistics.probability_of_improvement(wins)
            found.append(Comparison(algo, other, len(wins), probability, interval))
        return found

    def _run_by(self, *algos: str) -> list[SettingResult]:
        return [each for each in self.settings if all(each.gaps(algo) for algo in algos)]

    def _summary_alone(self, algo: str) -> SuiteSummary:
        trim = statistics.share_to_trim(gap_samples(algo, self.scored_settings_of(algo)))
        return _summary(algo, self.settings_of(algo), trim)


def gap_samples(algo: str, settings: list[SettingResult]) -> list[Floats]:
    """Return the algorithm's gaps on each setting, in the form that `statistics` takes."""
    return [np.array(each.gaps(algo)) for each in settings]


def share_passing(
    test: Callable[[SettingResult, Run], bool | None], algo: str, settings: list[SettingResult]
) -> float:
    """Return the share of the algorithm's runs that pass a test, or 0 if there are no settings.

    Every setting weighs the same, and a failed run does not pass.
    """
    shares = []
    for each in settings:
        passed = sum(bool(test(each, run)) for run in each.runs_of(algo))
        shares.append(passed / len(each.gaps(algo)))
    return float(np.mean(shares)) if shares else 0.0


def with_baselines(settings: list[SettingResult]) -> list[SettingResult]:
    """Leave out the settings whose baselines could not be scored."""
    return [each for each in settings if each.baselines.rows]


def _with_comparable_gaps(settings: list[SettingResult]) -> list[SettingResult]:
    """Leave out the gaps to a rule that can be beaten, unless there are no others."""
    return [each for each in settings if each.has_true_gaps] or settings


def _summary(algo: str, settings: list[SettingResult], trim: float) -> SuiteSummary:
    samples = gap_samples(algo, _with_comparable_gaps(settings))
    judged = with_baselines(settings)
    blind = [each for each in judged if each.setting.blind]
    found = [bool(each.found_best_cycle(run)) for each in blind for run in each.runs_of(algo)]
    return SuiteSummary(
        algo=algo,
        runs=sum(len(each.runs_of(algo)) for each in settings),
        iqm=statistics.interquartile_mean(samples, trim),
        interval=statistics.interquartile_mean_interval(samples, trim),
        worst=float(np.concatenate(samples).max()),
        beats_timetable=share_passing(SettingResult.beats_timetable, algo, judged),
        beats_heuristic=share_passing(SettingResult.beats_heuristic, algo, judged),
        found_best_cycle=sum(found) if blind else None,
        failed=sum(each.failed(algo) for each in settings),
        settings=tuple(each.setting.name for each in settings),
    )


def _ranked(summaries: list[SuiteSummary]) -> list[SuiteSummary]:
    """Give each summary its rank, and sort by it."""
    typical_gaps = sorted(statistics.as_ranked(each.iqm) for each in summaries)
    with_ranks = [
        replace(each, rank=1 + typical_gaps.index(statistics.as_ranked(each.iqm)))
        for each in summaries
    ]
    return sorted(with_ranks, key=_merit)


def _merit(summary: SuiteSummary) -> tuple[float, float, float]:
    """Order by the typical gap. Ties go by the share of runs that failed, then the worst gap."""
    share_failed = summary.failed / (summary.runs + summary.failed)
    return statistics.as_ranked(summary.iqm), share_failed, statistics.as_ranked(summary.worst)


def _win_table(result: SettingResult, algo: str, other: str) -> Floats:
    """Return 1, ½ or 0 for each pair of runs, as the run of `algo` wins, ties or loses.

    The shape is (seeds of `algo`, seeds of `other`), with the failed runs last.
    """
    ours = result.runs_of(algo)
    theirs = result.runs_of(other)
    table = np.full((len(result.gaps(algo)), len(result.gaps(other))), 0.5)
    table[: len(ours), len(theirs) :] = 1  # only theirs failed
    table[len(ours) :, : len(theirs)] = 0  # only ours failed
    for row, our_run in enumerate(ours):
        for column, their_run in enumerate(theirs):
            if our_run.score.beats(their_run.score):
                table[row, column] = 1
            elif their_run.score.beats(our_run.score):
                table[row, column] = 0
    return table
