"""A benchmark's results: by run, by setting and over the suite."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, groupby
from typing import Any, ClassVar, NamedTuple

import numpy as np

from baselines.policies.timetable import same_cycle
from baselines.scoring.simulation import Interval
from baselines.scoring.yardstick import BEST_TIMETABLES, HEURISTICS, Row
from training.benchmarking import statistics
from training.benchmarking.caveats import caveats
from training.benchmarking.folder import Baselines
from training.benchmarking.suites import Setting
from training.runs.run import Run
from twoq_env.model import Floats
from twoq_env.view import View

TARGETS = {"1pct": 0.01, "0_1pct": 0.001}
"""The gaps that measure sample efficiency, by their names in columns."""


class Failure(NamedTuple):
    """A run. Without a `seed` it is the part of the output that `algo` names."""

    setting: str
    algo: str
    seed: int | None
    reason: str

    def describe(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"{self.setting}, {self.algo}{seed} failed: {self.reason}"


@dataclass(frozen=True)
class Efficiency:
    """How many counted runs came to stay under a gap, and the steps by which most of them had."""

    gap: float
    runs: int
    reached: int
    median_steps: int | None


@dataclass(frozen=True)
class Comparison:
    """The chance that a run of `algo` beats one of `other`, on a setting that both ran."""

    algo: str
    other: str
    settings: int
    probability: float
    interval: Interval


@dataclass(frozen=True)
class SeedSummary:
    """One algorithm's gaps on one setting. `steps_used` is the most that a run took."""

    setting: str
    algo: str
    runs: int
    mean: float
    median: float
    worst: float
    exact: bool
    budget: int | None = None
    steps_used: int | None = None
    efficiency: tuple[Efficiency, ...] = ()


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
    def timetable(self) -> Row | None:
        return self._best(BEST_TIMETABLES)

    @property
    def heuristic(self) -> Row | None:
        return self._best(HEURISTICS)

    @property
    def has_true_gaps(self) -> bool:
        """Whether the reference is as good as a run can be. Seeing a random phase, a blind agent
        can beat every timetable."""
        view = View(self.setting.model, self.setting.blind)
        reacts = view.blind and view.shows_phase and not view.model.dynamics.clockwork
        return self.baselines.reference not in HEURISTICS and not reacts

    def runs_of(self, algo: str) -> list[Run]:
        return [run for run in self.runs if run.algo == algo]

    @property
    def first_runs(self) -> list[Run]:
        """The run that stands for each algorithm is its first seed's, whatever its score."""
        return [next(runs) for _, runs in groupby(self.runs, key=lambda run: run.algo)]

    def gaps(self, algo: str) -> list[float]:
        return [run.score.gap for run in self.runs_of(algo)]

    def summary(self, algo: str) -> SeedSummary | None:
        if not (runs := self.runs_of(algo)):
            return None
        gaps, counted = self.gaps(algo), [run for run in runs if run.steps_used is not None]
        efficiency = []
        for gap in TARGETS.values() if counted else ():
            steps = [statistics.steps_to_stay_under(run.curve, gap) for run in counted]
            reached = len(steps) - steps.count(None)
            efficiency.append(Efficiency(gap, len(steps), reached, statistics.median_steps(steps)))
        return SeedSummary(
            self.setting.name,
            algo,
            len(runs),
            mean=float(np.mean(gaps)),
            median=float(np.median(gaps)),
            worst=max(gaps),
            exact=all(run.score.gap_interval is None for run in runs),
            budget=max((run.budget or 0 for run in counted), default=None),
            steps_used=max((run.steps_used or 0 for run in counted), default=None),
            efficiency=tuple(efficiency),
        )

    def found_best_cycle(self, run: Run) -> bool | None:
        if not self.setting.blind or self.timetable is None:
            return None
        learned, best = run.score.timetable, self.timetable.timetable
        return learned is not None and best is not None and same_cycle(learned, best)

    def _best(self, names: Collection[str]) -> Row | None:
        """None if the baselines could not be scored."""
        rows = [row for row in self.baselines.rows if row.name in names]
        return min(rows, key=lambda row: row.gap, default=None)


@dataclass(frozen=True)
class BenchmarkResult:
    """`rows` is what `results.csv` holds, and `summaries` has one entry an algorithm."""

    COLUMNS: ClassVar[tuple[str, ...]] = (
        *("setting", "algo", "seed", "cost", "gap", "reference", "exact", "error_bound"),
        *("cost_low", "cost_high", "gap_low", "gap_high", "timetable", "beats_timetable"),
        *("beats_heuristic", "found_best_cycle", "steps", "steps_used"),
        *(f"{what}_{target}" for target in TARGETS for what in ("reached", "steps_to")),
        *("curve", "hyperparameters"),
    )

    suite: str
    settings: list[SettingResult]
    failures: list[Failure]
    remarks: tuple[str, ...] = ()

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

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """One for each pair of algorithms, with the likelier winner first."""
        found = []
        for pair in combinations(self.algos, 2):
            runs = ([each.runs_of(algo) for algo in pair] for each in self.settings)
            if wins := [_wins(*both) for both in runs if all(both)]:
                if np.mean([table.mean() for table in wins]) < 0.5:
                    pair, wins = (pair[1], pair[0]), [1 - table for table in wins]
                chance = statistics.probability_of_improvement(wins)
                found.append(Comparison(*pair, len(wins), *chance))
        return found

    @cached_property
    def notes(self) -> list[str]:
        """Whatever makes the runs less comparable than they look."""
        return [*self.remarks, *caveats({each.setting.name: each.runs for each in self.settings})]

    def _summary(self, algo: str) -> SuiteSummary:
        rows = [row for row in self.rows if row["algo"] == algo]
        ran = [each for each in self.settings if each.gaps(algo)]
        comparable = [each for each in ran if each.has_true_gaps] or ran
        strata = [np.array(each.gaps(algo)) for each in comparable]
        found = [row["found_best_cycle"] for row in rows if row["found_best_cycle"] is not None]
        return SuiteSummary(
            algo,
            len(rows),
            *statistics.interquartile_mean(strata),
            worst=float(np.concatenate(strata).max()),
            beats_timetable=_share(rows, "beats_timetable"),
            beats_heuristic=_share(rows, "beats_heuristic"),
            found_best_cycle=sum(found) if found else None,
        )


def _share(rows: list[dict[str, Any]], column: str) -> float:
    return float(np.mean([row[column] for row in rows if row[column] is not None] or [0]))


def _wins(ours: list[Run], theirs: list[Run]) -> Floats:
    margins = [[int(a.score.beats(b.score)) - b.score.beats(a.score) for b in theirs] for a in ours]
    return (1 + np.array(margins, dtype=np.float64)) / 2


def _row(result: SettingResult, run: Run) -> dict[str, Any]:
    score, efficiency = run.score, dict[str, Any]()
    for target, gap in TARGETS.items():
        is_counted = run.steps_used is not None
        steps = statistics.steps_to_stay_under(run.curve, gap) if is_counted else None
        efficiency[f"reached_{target}"] = steps is not None if is_counted else None
        efficiency[f"steps_to_{target}"] = steps
    return {
        "setting": result.setting.name,
        "algo": run.algo,
        "seed": run.seed,
        "cost": score.cost,
        "gap": score.gap,
        "reference": run.reference,
        **score.details(),
        "beats_timetable": result.timetable and score.beats(result.timetable),
        "beats_heuristic": result.heuristic and score.beats(result.heuristic),
        "found_best_cycle": result.found_best_cycle(run),
        "steps": run.budget,
        "steps_used": run.steps_used,
        **efficiency,
        "curve": json.dumps([[point.steps, point.gap] for point in run.curve]),
        "hyperparameters": json.dumps(run.hyperparameters),
    }
