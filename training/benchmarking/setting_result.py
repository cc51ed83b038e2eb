"""What happened on one setting of a benchmark."""

from dataclasses import dataclass
from math import inf

import numpy as np

from baselines.policies.timetable import same_cycle
from baselines.scoring.reference import kind_of
from baselines.scoring.rows import BEST_TIMETABLES, HEURISTICS, Row, best_of
from training.benchmarking import statistics
from training.benchmarking.folder import Baselines
from training.benchmarking.suites import Setting
from training.benchmarking.summaries import Efficiency, Failure, SeedSummary
from training.runs.run import Run
from twoq_env.view import View

TARGETS = {"1pct": 0.01, "0_1pct": 0.001}
"""The gaps that measure sample efficiency, by their names in the columns of results.csv."""


@dataclass(frozen=True, repr=False)
class SettingResult:
    """The baselines and runs of one setting.

    Attributes:
        setting: The `Setting`.
        baselines: The baselines' scores as `rows`, which is empty if they could not be scored, and
            as `reference` the name of the one that gaps are taken to.
        runs: The finished runs, by algorithm and then by seed.
        failures: A `Failure` for each run that failed.
    """

    setting: Setting
    baselines: Baselines
    runs: list[Run]
    failures: tuple[Failure, ...] = ()

    def __repr__(self) -> str:
        return f"<SettingResult {self.setting.name!r}: runs={len(self.runs)}, algos={self.algos}>"

    @property
    def timetable(self) -> Row | None:
        """The score of the best timetable found, or None if the baselines have no scores."""
        return best_of(self.baselines.rows, BEST_TIMETABLES)

    @property
    def heuristic(self) -> Row | None:
        """The score of the best heuristic, or None if the baselines have no scores."""
        return best_of(self.baselines.rows, HEURISTICS)

    @property
    def has_true_gaps(self) -> bool:
        """Whether the reference stands for the best that a run can do.

        A heuristic does not. Nor does a timetable if a blind agent sees a random phase, because
        the agent can react to it.
        """
        view = View(self.setting.model, self.setting.blind)
        can_react = view.blind and view.shows_phase and not view.model.dynamics.phases_are_certain
        return kind_of(self.baselines.reference).is_target and not can_react

    @property
    def algos(self) -> list[str]:
        """The algorithms that ran here, even if they failed, from the least mean gap up."""
        names = {run.algo for run in self.runs} | {failure.algo for failure in self.failures}

        def merit(algo: str) -> tuple[float, float, str]:
            gaps = self.gaps(algo)
            return statistics.as_ranked(np.mean(gaps)), statistics.as_ranked(np.median(gaps)), algo

        return sorted(names, key=merit)

    @property
    def first_runs(self) -> list[Run]:
        """The run that stands for each algorithm: its first finished seed, whatever the score."""
        return [self.runs_of(algo)[0] for algo in self.algos if self.runs_of(algo)]

    @property
    def member_gaps(self) -> dict[str, list[float]]:
        """By algorithm, the median over its finished runs of the gap on each member of a family.

        A gap is to the member's own optimum. Runs without an exact score are left out.
        """
        medians = {}
        for algo in self.algos:
            by_run = [run.member_gaps for run in self.runs_of(algo) if run.member_gaps]
            if by_run:
                medians[algo] = np.median(by_run, axis=0).tolist()
        return medians

    def runs_of(self, algo: str) -> list[Run]:
        """Return the algorithm's finished runs."""
        return [run for run in self.runs if run.algo == algo]

    def failed(self, algo: str) -> int:
        """Return how many of the algorithm's runs failed."""
        return sum(failure.algo == algo for failure in self.failures)

    def gaps(self, algo: str) -> list[float]:
        """Return the gaps of the algorithm's finished runs, then infinity for each failed one."""
        return [run.score.gap for run in self.runs_of(algo)] + [inf] * self.failed(algo)

    def summary(self, algo: str) -> SeedSummary | None:
        """Return the algorithm's summary over its seeds, or None if it did not run here."""
        gaps = self.gaps(algo)
        if not gaps:
            return None
        runs = self.runs_of(algo)
        counted = [run for run in runs if run.steps_used is not None]
        efficiency = [_efficiency(counted, self.failed(algo), gap) for gap in TARGETS.values()]
        return SeedSummary(
            setting=self.setting.name,
            algo=algo,
            runs=len(runs),
            mean=float(np.mean(gaps)),
            median=float(np.median(gaps)),
            worst=max(gaps),
            exact=all(run.score.gap_interval is None for run in runs),
            budget=max((run.budget or 0 for run in counted), default=None),
            steps_used=max((run.steps_used or 0 for run in counted), default=None),
            efficiency=tuple(efficiency) if counted else (),
            failed=self.failed(algo),
        )

    def beats_timetable(self, run: Run) -> bool | None:
        """Return whether the run is cheaper than `timetable`, or None if there is none."""
        return None if self.timetable is None else run.score.beats(self.timetable)

    def beats_heuristic(self, run: Run) -> bool | None:
        """Return whether the run is cheaper than `heuristic`, or None if there is none."""
        return None if self.heuristic is None else run.score.beats(self.heuristic)

    def found_best_cycle(self, run: Run) -> bool | None:
        """Return whether a blind run repeats the cycle of `timetable`, or None for other runs."""
        if not self.setting.blind or self.timetable is None:
            return None
        learned = run.score.timetable
        best = self.timetable.timetable
        return learned is not None and best is not None and same_cycle(learned, best)


def _efficiency(counted: list[Run], failed: int, gap: float) -> Efficiency:
    steps = [statistics.steps_to_stay_under(run.curve, gap) for run in counted]
    steps += [None] * failed
    reached = len(steps) - steps.count(None)
    return Efficiency(gap, len(steps), reached, statistics.median_steps(steps))
