"""A benchmark's results: by run, by setting and over the suite."""

import json
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

from training import tables
from training.benchmarking import statistics
from training.benchmarking.caveats import caveats
from training.benchmarking.headline import headline
from training.benchmarking.ranking import Ranking
from training.benchmarking.result_table import count_of
from training.benchmarking.setting_result import TARGETS, SettingResult
from training.benchmarking.summaries import (
    Comparison,
    Efficiency,
    Failure,
    SeedSummary,
    SuiteSummary,
)
from training.runs.run import Run
from twoq_env.phrases import listed

# Released pickles look for all of these in this module.
__all__ = [
    "BenchmarkResult",
    "Comparison",
    "Efficiency",
    "Failure",
    "SeedSummary",
    "SettingResult",
    "SuiteSummary",
]


@dataclass(frozen=True, repr=False)
class BenchmarkResult:
    """Everything in a benchmark's folder, as `benchmark` returns it. A notebook shows its ranking.

    Attributes:
        suite: The suite's name.
        settings: A `SettingResult` for each setting.
        failures: A `Failure` for each run that failed and has not been rerun, and for each part
            of the output that could not be made.
        remarks: What was noticed while running. `notes` includes them.
    """

    COLUMNS: ClassVar[tuple[str, ...]] = (
        "setting",
        "algo",
        "seed",
        "cost",
        "gap",
        "reference",
        "exact",
        "error_bound",
        "cost_low",
        "cost_high",
        "gap_low",
        "gap_high",
        "timetable",
        "beats_timetable",
        "beats_heuristic",
        "found_best_cycle",
        "steps",
        "steps_used",
        *(f"{what}_{target}" for target in TARGETS for what in ("reached", "steps_to")),
        "curve",
        "hyperparameters",
        "seconds",
    )

    suite: str
    settings: list[SettingResult]
    failures: list[Failure]
    remarks: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Hand each setting its failed runs, so that no figure rests on the survivors alone."""
        failed_runs = [failure for failure in self.failures if failure.seed is not None]
        settings = []
        for each in self.settings:
            own = (failure for failure in failed_runs if failure.setting == each.setting.name)
            settings.append(replace(each, failures=tuple(own)))
        object.__setattr__(self, "settings", settings)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields, and none of the cached figures."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Drop any cached figures, which an older release worked out by other rules."""
        names = {field.name for field in fields(self)}
        vars(self).update({name: value for name, value in state.items() if name in names})
        self.__post_init__()

    def __repr__(self) -> str:
        best_first = listed(summary.algo for summary in self.ranking.summaries)
        return f"<BenchmarkResult {self._summary()}; algorithms: {best_first or 'none'}>"

    def _repr_html_(self) -> str:
        table = headline(self.ranking)
        notes = [table.note, *self.notes]
        title = f"Benchmark {self._summary()}"
        return tables.as_html(title, table.heads, table.rows, table.text_columns, notes)

    def _summary(self) -> str:
        runs = count_of(len(self.rows), "run")
        failures = f", {count_of(len(self.failures), 'failure')}" if self.failures else ""
        return f"{self.suite!r}: {runs} on {count_of(len(self.settings), 'setting')}{failures}"

    @property
    def algos(self) -> list[str]:
        """The names of the algorithms that have a finished run, in alphabetical order."""
        return sorted({run.algo for each in self.settings for run in each.runs})

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each finished run, with the columns of `results.csv`."""
        return [_row(each, run) for each in self.settings for run in each.runs]

    @cached_property
    def by_setting(self) -> list[SeedSummary]:
        """A `SeedSummary` for each setting, and each algorithm that has a finished run anywhere."""
        found = (each.summary(algo) for each in self.settings for algo in self.algos)
        return [summary for summary in found if summary is not None]

    @cached_property
    def summaries(self) -> list[SuiteSummary]:
        """A `SuiteSummary` for each of `algos`, in that order. Its `rank` is the order of merit."""
        return sorted(self.ranking.summaries, key=lambda summary: summary.algo)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """A `Comparison` for each pair of algorithms that share a setting."""
        return self.ranking.comparisons()

    @cached_property
    def notes(self) -> list[str]:
        """Sentences on whatever makes the runs less comparable than they look."""
        return [*self.remarks, *caveats(self.settings, self.ranking)]

    @cached_property
    def ranking(self) -> Ranking:  # noqa: D102 (for the report, and not in the manual)
        return Ranking(self.settings)


def _row(result: SettingResult, run: Run) -> dict[str, Any]:
    return {
        "setting": result.setting.name,
        "algo": run.algo,
        "seed": run.seed,
        "cost": run.score.cost,
        "gap": run.score.gap,
        "reference": run.reference,
        **run.score.details(),
        "beats_timetable": result.beats_timetable(run),
        "beats_heuristic": result.beats_heuristic(run),
        "found_best_cycle": result.found_best_cycle(run),
        "steps": run.budget,
        "steps_used": run.steps_used,
        **_efficiency_columns(run),
        "curve": json.dumps([[point.steps, point.gap] for point in run.curve]),
        "hyperparameters": json.dumps(run.hyperparameters),
        "seconds": round(run.seconds, 3),
    }


def _efficiency_columns(run: Run) -> dict[str, int | None]:
    """Return whether and when the run reached each target. None stands for an empty cell."""
    is_counted = run.steps_used is not None
    columns: dict[str, int | None] = {}
    for target, gap in TARGETS.items():
        steps = statistics.steps_to_stay_under(run.curve, gap) if is_counted else None
        columns[f"reached_{target}"] = (steps is not None) if is_counted else None
        columns[f"steps_to_{target}"] = steps
    return columns
