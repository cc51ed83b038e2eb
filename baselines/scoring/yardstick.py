"""The baselines of a model, and the scoring of any other policy beside them."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

from baselines.accuracy import FULL_EFFORT, Effort, Evaluation, TooLargeError
from baselines.mdp.optimum import Solution, solve
from baselines.policies.asking import Asker, Policy
from baselines.policies.heuristics import CAW, LongestQueue
from baselines.policies.timetable import Timetable, round_robin
from baselines.scoring.evaluation import evaluate_within
from baselines.scoring.simulation import Estimate, Interval, paired_gap, simulate
from baselines.timetables import cyclic
from baselines.timetables.blind import followed_timetable
from baselines.timetables.search import best_timetable, cheapest_rotation
from twoq_env.model import QueueModel
from twoq_env.view import View

EPISODES = 4096
HEURISTICS = ("round-robin", "longest-queue", "caw")
BEST_TIMETABLES = ("cyclic-k*", "best-timetable")

_QUICK_EFFORT = Effort(tolerance=1e-4, max_entries=4e6, max_work=3e8)
_QUICK_EPISODES = 256


@dataclass(frozen=True)
class Row:
    """One policy's score. An exact cost has an `error_bound`, and an estimate an `interval`.

    `gap` is `cost / reference − 1`. It has a 95% `gap_interval` if either cost is an estimate.
    """

    name: str
    cost: float
    gap: float
    error_bound: float | None = None
    interval: Interval | None = None
    gap_interval: Interval | None = None
    timetable: Timetable | None = None

    @property
    def exact(self) -> bool:
        return self.error_bound is not None

    def details(self) -> dict[str, object]:
        """How sure the score is, and the timetable, as flat columns for a table."""
        cost_low, cost_high = self.interval or (None, None)
        gap_low, gap_high = self.gap_interval or (None, None)
        return {
            "exact": self.exact,
            "error_bound": self.error_bound,
            "cost_low": cost_low,
            "cost_high": cost_high,
            "gap_low": gap_low,
            "gap_high": gap_high,
            "timetable": self.timetable and self.timetable.describe(),
        }

    def beats(self, other: "Row") -> bool:
        """Cheaper by more than the error bounds, or than the 95% intervals."""
        if self.error_bound is not None and other.error_bound is not None:
            return self.cost + self.error_bound < other.cost - other.error_bound
        return max(self.gap_interval or [self.gap]) < min(other.gap_interval or [other.gap])


class Yardstick:
    """Scores policies against the best that is known: the optimum; for blind policies the best
    timetable; and where the optimum is out of reach, the best heuristic."""

    def __init__(self, model: QueueModel, blind: bool) -> None:
        self.model, self.blind = model, blind
        self.solution: Solution | None = None
        self.why_no_optimum: str | None = None
        self._estimates: dict[tuple[str, int], Estimate] = {}
        if not blind:
            try:
                self.solution = solve(model)
            except TooLargeError as error:
                self.why_no_optimum = str(error).partition("; use simulate")[0]

    @cached_property
    def policies(self) -> dict[str, Policy]:
        """Every baseline by name. Blind agents meet only the baselines that are blind too."""
        optimal = {} if self.solution is None else {"optimal": self.solution.policy}
        return {**optimal, **self._timetables, **self._heuristics}

    @cached_property
    def reference(self) -> str:
        """The name of the baseline that gaps are taken to."""
        if self.blind:
            return next(name for name in reversed(BEST_TIMETABLES) if name in self._timetables)
        if self.solution is not None:
            return "optimal"
        return min(self._heuristics, key=lambda name: self._estimate(name, EPISODES).cost)

    @cached_property
    def rows(self) -> list[Row]:
        return ranked(
            [
                self._reference_row if name == self.reference else self.score(name, policy)
                for name, policy in self.policies.items()
            ]
        )

    def score(self, name: str, policy: Policy, quick: bool = False) -> Row:
        """Exact where it can be. `quick` settles for 1e-4, or for a short simulation."""
        effort, episodes = (_QUICK_EFFORT, _QUICK_EPISODES) if quick else (FULL_EFFORT, EPISODES)
        timetable = self._timetable_of(policy, effort)
        if self.why_no_optimum is None or isinstance(policy, Timetable):
            with suppress(TooLargeError):
                result = evaluate_within(self.model, policy, self.blind, effort)
                return self._exact_row(name, result, timetable)
        estimate = simulate(self.model, policy, episodes, blind=self.blind)
        gap, gap_interval = paired_gap(estimate, self._estimate(self.reference, episodes))
        return Row(name, estimate.cost, gap, None, estimate.interval, gap_interval, timetable)

    @cached_property
    def _timetables(self) -> dict[str, Timetable]:
        model, best = self.model, best_timetable(self.model)
        if not cyclic.has_closed_form(model):
            return {"best-timetable": best}
        timetables = {"cyclic-k*": cyclic.cyclic_timetable(model, cyclic.k_star(model))}
        costs = [
            evaluate_within(model, each, False, FULL_EFFORT).cost
            for each in (best, timetables["cyclic-k*"])
        ]
        if costs[0] < costs[1] * (1 - 1e-9):  # a fixed start can call for a lead-in
            timetables["best-timetable"] = best
        if (r := round(cyclic.rate_ratio(model))) <= cyclic.MAX_K:
            timetables["cyclic-r"] = cyclic.cyclic_timetable(model, r)
        return timetables

    @cached_property
    def _heuristics(self) -> dict[str, Policy]:
        model = self.model
        in_turn = cheapest_rotation(model, round_robin(model))
        if self.blind:
            return {"round-robin": in_turn}
        return dict(zip(HEURISTICS, (in_turn, LongestQueue(model), CAW(model)), strict=True))

    @cached_property
    def _reference_row(self) -> Row:
        name = self.reference
        if self.solution is not None:
            return Row(name, self.solution.cost, 0.0, self.solution.error_bound)
        policy = self.policies[name]
        timetable = self._timetable_of(policy, FULL_EFFORT)
        if self.blind:
            with suppress(TooLargeError):
                result = evaluate_within(self.model, policy, True, FULL_EFFORT)
                return Row(name, result.cost, 0.0, result.error_bound, timetable=timetable)
        estimate = self._estimate(name, EPISODES)
        return Row(name, estimate.cost, 0.0, interval=estimate.interval, timetable=timetable)

    def _exact_row(self, name: str, result: Evaluation, timetable: Timetable | None) -> Row:
        reference, gap_interval = self._reference_row, None
        if reference.interval is not None:
            low, high = reference.interval
            gap_interval = (result.cost / high - 1, result.cost / low - 1)
        gap = result.cost / reference.cost - 1
        return Row(name, result.cost, gap, result.error_bound, None, gap_interval, timetable)

    def _estimate(self, name: str, episodes: int) -> Estimate:
        if (name, episodes) not in self._estimates:
            policy = self._heuristics.get(name) or self.policies[name]
            self._estimates[name, episodes] = simulate(self.model, policy, episodes)
        return self._estimates[name, episodes]

    def _timetable_of(self, policy: Policy, effort: Effort) -> Timetable | None:
        if isinstance(policy, Timetable):
            return Timetable(policy.cycle, policy.lead_in)
        if self.blind:
            with suppress(TooLargeError):
                followed = followed_timetable(
                    self.model, Asker(policy, View(self.model, True)), effort
                )
                if followed is not None and followed.repeats:
                    return followed.timetable
        return None


@lru_cache(maxsize=16)
def yardstick_for(view: View) -> Yardstick:
    return Yardstick(view.model, view.blind)


def best_of(rows: list[Row], names: tuple[str, ...]) -> Row:
    return min((row for row in rows if row.name in names), key=lambda row: row.gap)


def ranked(rows: list[Row]) -> list[Row]:
    """Best first. Gaps within the error bounds are ties, which keep their order."""
    return sorted(rows, key=lambda row: round(row.gap, 6))
