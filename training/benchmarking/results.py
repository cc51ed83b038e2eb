"""A benchmark's results, and the statistics over seeds and settings."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from baselines.policies.timetable import same_cycle
from baselines.scoring.simulation import Interval
from baselines.scoring.yardstick import BEST_TIMETABLES, HEURISTICS, Row, best_of
from training.benchmarking.folder import Baselines
from training.benchmarking.suites import Setting
from training.runs.run import Run
from twoq_env.model import Floats

_RESAMPLES = 10_000


class Failure(NamedTuple):
    setting: str
    algo: str
    seed: int
    reason: str


@dataclass(frozen=True)
class SeedSummary:
    """One algorithm's gaps on one setting."""

    setting: str
    algo: str
    runs: int
    mean: float
    median: float
    worst: float
    exact: bool


@dataclass(frozen=True)
class SuiteSummary:
    """One algorithm over the suite.

    `iqm`, its 95% `interval` and `worst` leave out the settings whose gaps are to a heuristic,
    unless there are no others. The interval needs two seeds in each setting. The shares are
    over all runs, and `found_best_cycle` counts blind ones.
    """

    algo: str
    runs: int
    iqm: float
    interval: Interval | None
    worst: float
    beats_timetable: float
    beats_heuristic: float
    found_best_cycle: int | None


@dataclass(frozen=True)
class SettingResult:
    setting: Setting
    baselines: Baselines
    runs: list[Run]

    @property
    def timetable(self) -> Row:
        return best_of(self.baselines.rows, BEST_TIMETABLES)

    @property
    def heuristic(self) -> Row:
        return best_of(self.baselines.rows, HEURISTICS)

    def gaps(self, algo: str) -> list[float]:
        return [run.score.gap for run in self.runs if run.algo == algo]

    def summary(self, algo: str) -> SeedSummary | None:
        if not (gaps := self.gaps(algo)):
            return None
        exact = all(run.score.gap_interval is None for run in self.runs if run.algo == algo)
        mean, median = float(np.mean(gaps)), float(np.median(gaps))
        return SeedSummary(self.setting.name, algo, len(gaps), mean, median, max(gaps), exact)

    def found_best_cycle(self, run: Run) -> bool | None:
        if not self.setting.blind:
            return None
        learned, best = run.score.timetable, self.timetable.timetable
        return learned is not None and best is not None and same_cycle(learned, best)


@dataclass(frozen=True)
class BenchmarkResult:
    """`rows` is what `results.csv` holds, and `summaries` has one entry an algorithm."""

    COLUMNS: ClassVar[tuple[str, ...]] = (
        *("setting", "algo", "seed", "cost", "gap", "reference", "exact", "error_bound"),
        *("cost_low", "cost_high", "gap_low", "gap_high", "timetable", "beats_timetable"),
        *("beats_heuristic", "found_best_cycle", "steps"),
    )

    suite: str
    settings: list[SettingResult]
    failures: list[Failure]

    @property
    def algos(self) -> list[str]:
        return sorted({run.algo for each in self.settings for run in each.runs})

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        return [_row(each, run) for each in self.settings for run in each.runs]

    @cached_property
    def by_setting(self) -> list[SeedSummary]:
        found = (each.summary(algo) for each in self.settings for algo in self.algos)
        return [summary for summary in found if summary is not None]

    @cached_property
    def summaries(self) -> list[SuiteSummary]:
        return [self._summary(algo) for algo in self.algos]

    def _summary(self, algo: str) -> SuiteSummary:
        rows = [row for row in self.rows if row["algo"] == algo]
        ran = [each for each in self.settings if each.gaps(algo)]
        comparable = [each for each in ran if each.baselines.reference not in HEURISTICS] or ran
        strata = [np.array(each.gaps(algo)) for each in comparable]
        found = [row["found_best_cycle"] for row in rows if row["found_best_cycle"] is not None]
        return SuiteSummary(
            algo,
            len(rows),
            *interquartile_mean(strata),
            worst=float(np.concatenate(strata).max()),
            beats_timetable=float(np.mean([row["beats_timetable"] for row in rows])),
            beats_heuristic=float(np.mean([row["beats_heuristic"] for row in rows])),
            found_best_cycle=sum(found) if found else None,
        )


def interquartile_mean(strata: list[Floats]) -> tuple[float, Interval | None]:
    """The mean of the middle half of all runs, and a 95% interval from resampling the seeds
    within each setting (Agarwal et al., 2021)."""
    from scipy import stats

    def statistic(*samples: Floats, axis: int = -1) -> Any:
        return stats.trim_mean(np.concatenate(samples, axis=axis), 0.25, axis=axis)

    if min(len(stratum) for stratum in strata) < 2:
        return float(statistic(*strata)), None
    rng = np.random.default_rng(0)
    result = stats.bootstrap(
        strata, statistic, n_resamples=_RESAMPLES, method="percentile", rng=rng
    )
    low, high = result.confidence_interval
    return float(statistic(*strata)), (float(low), float(high))


def _row(result: SettingResult, run: Run) -> dict[str, Any]:
    score = run.score
    return {
        "setting": result.setting.name,
        "algo": run.algo,
        "seed": run.seed,
        "cost": score.cost,
        "gap": score.gap,
        "reference": run.reference,
        **score.details(),
        "beats_timetable": score.beats(result.timetable),
        "beats_heuristic": score.beats(result.heuristic),
        "found_best_cycle": result.found_best_cycle(run),
        "steps": run.recipe and run.recipe["steps"],
    }
