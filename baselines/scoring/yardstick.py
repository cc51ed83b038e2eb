"""The baselines of a model, and the scoring of any other policy beside them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from baselines.accuracy import FULL_EFFORT, Effort, Evaluation, TooLargeError
from baselines.mdp.belief import Belief
from baselines.mdp.optimum import Solution, solve_within
from baselines.policies.asking import Asker, NeedsSimulationError, Policy
from baselines.policies.heuristics import RULES
from baselines.policies.timetable import Timetable, round_robin
from baselines.scoring.evaluation import evaluate_within
from baselines.scoring.explanation import Explanation, explain_within
from baselines.scoring.losses import Loss, costliest
from baselines.scoring.simulation import Estimate, Interval, paired_gap, simulate
from baselines.timetables import cyclic
from baselines.timetables.blind import followed_timetable
from baselines.timetables.cost import timetable_cost
from baselines.timetables.search import best_timetable, cheapest_rotation
from twoq_env.view import View

EPISODES = 4096
HEURISTICS = ("round-robin", *RULES, "belief")
BEST_TIMETABLES = ("cyclic-k*", "best-timetable")

_QUICK_EFFORT = Effort(tolerance=1e-4, max_entries=4e6, max_work=3e8)
_QUICK_EPISODES = 256
_QUICK_SOLVE = Effort(max_work=1e9)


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
    """Scores policies against the best that is known: the optimum, or its floor if the phase is
    hidden; for blind policies the best timetable; and otherwise the best heuristic."""

    def __init__(self, view: View, effort: Effort = FULL_EFFORT) -> None:
        self.view, self.model, self._effort = view, view.model, effort
        self.solution: Solution | None = None
        self.why_no_optimum: str | None = None
        self._estimates: dict[tuple[str, int], Estimate] = {}
        self._own_rows: dict[str, Row] = {}
        if not view.blind:
            try:
                self.solution = solve_within(self.model, effort)
            except TooLargeError as error:
                self.why_no_optimum = str(error).partition("; use simulate")[0]

    @cached_property
    def policies(self) -> dict[str, Policy]:
        """Every baseline that can be run, by name. Blind agents meet only blind baselines."""
        if self.solution is None or self.view.hides_phase:
            return {**self._timetables, **self._heuristics}
        return {"optimal": self.solution.policy, **self._timetables, **self._heuristics}

    @cached_property
    def reference(self) -> str:
        """The name of the baseline that gaps are taken to."""
        if self.view.blind:
            return next(name for name in reversed(BEST_TIMETABLES) if name in self._timetables)
        if self.solution is not None:
            return "floor" if self.view.hides_phase else "optimal"
        return min(self._heuristics, key=lambda name: self._estimate(name, EPISODES).cost)

    @cached_property
    def rows(self) -> list[Row]:
        others = (self.score(*each) for each in self.policies.items() if each[0] != self.reference)
        return ranked([self._own_row(self.reference), *others])

    def score(
        self, name: str, policy: Policy, quick: bool = False, reference: str | None = None
    ) -> Row:
        """Exact where it can be. `quick` settles for 1e-4, or for a short simulation.
        `reference` names another baseline to take the gap to."""
        effort, episodes = (_QUICK_EFFORT, _QUICK_EPISODES) if quick else (self._effort, EPISODES)
        reference = reference or self.reference
        timetable = self._timetable_of(policy, effort)
        if self.why_no_optimum is None or isinstance(policy, Timetable):
            with suppress(TooLargeError, NeedsSimulationError):
                result = evaluate_within(self.view, policy, effort)
                return self._exact_row(name, result, timetable, reference)
        if self.solution is not None and reference == self.reference:
            estimate = simulate(self.model, policy, episodes, optimum=self.solution)
            gap, low, high = (
                c / self.solution.cost - 1 for c in (estimate.cost, *estimate.interval)
            )
            gap_interval = (low, high)
        else:
            known = name in self.policies and policy is self.policies[name]
            estimate = self._estimate(name, episodes) if known else self._simulate(policy, episodes)
            gap, gap_interval = paired_gap(estimate, self._estimate(reference, episodes))
        return Row(name, estimate.cost, gap, None, estimate.interval, gap_interval, timetable)

    def explanation(self, policy: Policy) -> Explanation | None:
        """None where there is no optimum, or the policy has no exact score by state."""
        if self.solution is not None and not isinstance(policy, Timetable):
            effort = replace(self._effort, max_work=self._effort.max_work / 4)
            with suppress(TooLargeError, NeedsSimulationError):
                return explain_within(Asker(policy, self.view), self.solution.policy.values, effort)
        return None

    def losses(self, policy: Policy) -> list[Loss]:
        why = self.explanation(policy)
        return [] if why is None else costliest(why)

    @cached_property
    def _timetables(self) -> dict[str, Timetable]:
        model, best = self.model, best_timetable(self.model)
        if not cyclic.has_closed_form(model):
            return {"best-timetable": best}
        timetables = {"cyclic-k*": cyclic.cyclic_timetable(model, cyclic.k_star(model))}
        costs = [timetable_cost(model, each).cost for each in (best, timetables["cyclic-k*"])]
        if costs[0] < costs[1] * (1 - 1e-9):  # a fixed start can call for a lead-in
            timetables["best-timetable"] = best
        if (r := round(cyclic.rate_ratio(model))) <= cyclic.MAX_K:
            timetables["cyclic-r"] = cyclic.cyclic_timetable(model, r)
        return timetables

    @cached_property
    def _heuristics(self) -> dict[str, Policy]:
        model = self.model
        found: dict[str, Policy] = {"round-robin": cheapest_rotation(model, round_robin(model))}
        if not self.view.blind:
            found |= {name: rule(model) for name, rule in RULES.items() if rule.applies(model)}
        if self.solution is not None and self.view.hides_phase:
            found["belief"] = Belief(model, self.solution)
        return found

    def _own_row(self, name: str) -> Row:
        """A reference's score, with no gap."""
        if name not in self._own_rows:
            self._own_rows[name] = self._scored_alone(name)
        return self._own_rows[name]

    def _scored_alone(self, name: str) -> Row:
        if self.solution is not None and name == self.reference:
            return Row(name, self.solution.cost, 0.0, self.solution.error_bound)
        policy = self.policies[name]
        timetable = self._timetable_of(policy, self._effort)
        if self.why_no_optimum is None:
            with suppress(TooLargeError):
                result = evaluate_within(self.view, policy, self._effort)
                return Row(name, result.cost, 0.0, result.error_bound, timetable=timetable)
        estimate = self._estimate(name, EPISODES)
        return Row(name, estimate.cost, 0.0, interval=estimate.interval, timetable=timetable)

    def _exact_row(
        self, name: str, result: Evaluation, timetable: Timetable | None, reference: str
    ) -> Row:
        other, gap_interval = self._own_row(reference), None
        if other.interval is not None:
            low, high = other.interval
            gap_interval = (result.cost / high - 1, result.cost / low - 1)
        gap = result.cost / other.cost - 1
        return Row(name, result.cost, gap, result.error_bound, None, gap_interval, timetable)

    def _estimate(self, name: str, episodes: int) -> Estimate:
        if (name, episodes) not in self._estimates:
            policy = self._heuristics.get(name) or self.policies[name]
            self._estimates[name, episodes] = self._simulate(policy, episodes)
        return self._estimates[name, episodes]

    def _simulate(self, policy: Policy, episodes: int) -> Estimate:
        return simulate(self.model, policy, episodes, blind=self.view.blind)

    def _timetable_of(self, policy: Policy, effort: Effort) -> Timetable | None:
        if isinstance(policy, Timetable):
            return Timetable(policy.cycle, policy.lead_in)
        if self.view.blind:
            with suppress(TooLargeError, NeedsSimulationError):
                followed = followed_timetable(Asker(policy, self.view), effort)
                if followed is not None and followed.repeats:
                    return followed.timetable
        return None


@lru_cache(maxsize=16)
def yardstick_for(view: View, quick: bool = False) -> Yardstick:
    """`quick` gives the optimum a few seconds, and otherwise leaves it out."""
    return Yardstick(View(view.model, view.blind), _QUICK_SOLVE if quick else FULL_EFFORT)


def best_of(rows: list[Row], names: tuple[str, ...]) -> Row:
    return min((row for row in rows if row.name in names), key=lambda row: row.gap)


def ranked(rows: list[Row]) -> list[Row]:
    """Best first. Gaps within the error bounds are ties, which keep their order."""
    return sorted(rows, key=lambda row: round(row.gap, 6))
