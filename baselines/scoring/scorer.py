"""The baselines of a model, and the scoring of any other policy beside them.

Every gap is taken to one baseline, the reference, which is the best that is known:

- the optimum, or its floor if the phase is hidden;
- the best heuristic, where the optimum is out of reach;
- the best timetable, for blind policies.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from baselines.accuracy import FULL_EFFORT, Effort, TooLargeError
from baselines.mdp.belief import Belief
from baselines.mdp.limits import MAX_GAMMA
from baselines.mdp.optimum import Solution, solve_within
from baselines.policies.checked import CheckedPolicy, NeedsSimulationError, Policy
from baselines.policies.heuristics import RULES
from baselines.policies.hidden_memory import count_use
from baselines.policies.timetable import Timetable, round_robin
from baselines.scoring.evaluation import evaluate_within
from baselines.scoring.explanation import Explanation, explain_within
from baselines.scoring.losses import Loss, costliest
from baselines.scoring.simulation import Estimate, Interval, paired_gap, simulate
from baselines.timetables import cyclic
from baselines.timetables.blind import induced_timetable
from baselines.timetables.cost import timetable_cost
from baselines.timetables.search import BestTimetable, best_timetable, cheapest_rotation
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.view import View

HEURISTICS = ("round-robin", *RULES, "belief")
"""The names of the rows that are simple rules."""
BEST_TIMETABLES = ("cyclic-k*", "best-timetable")
"""The names of the rows that can hold the best timetable found."""

# An estimate has all of these episodes up to this gamma and size, and fewer beyond them.
_MOST_EPISODES = 4096
_USUAL_GAMMA = 0.99
_USUAL_SIZE = 16  # queues, plus phases after the first
_LEAST_EPISODES = 128  # with fewer, a period would take hardly less time

# A quick score, such as a point of a learning curve, is exact if that takes a few seconds.
_QUICK_EFFORT = Effort(tolerance=1e-4, max_entries=4e6, max_work=1e9)
_QUICK_EPISODES = 256
_QUICK_SOLVE = Effort(max_work=1e9)  # a few seconds
_EXPLANATION_SHARE = 0.25  # of the work allowed for a score, since an explanation is an extra
_TIED_COSTS = 1e-9  # relative: two timetables that differ only by rounding
_GAP_DECIMALS = 6  # an exact gap is no more accurate than this


@dataclass(frozen=True)
class Row:
    """One policy's score.

    Attributes:
        name: The policy's name.
        cost: Its expected discounted cost, exact or estimated.
        gap: `cost / reference − 1`.
        error_bound: How far off an exact cost can be. None for an estimate.
        interval: An estimate's 95% interval. None for an exact cost.
        gap_interval: The gap's 95% interval, if this cost or the reference's is an estimate.
        timetable: The timetable that the policy is, or that a blind agent settles into.
        proven: Whether this is the model's best timetable, and no other can cost less.
    """

    name: str
    cost: float
    gap: float
    error_bound: float | None = None
    interval: Interval | None = None
    gap_interval: Interval | None = None
    timetable: Timetable | None = None
    proven: bool = False

    @property
    def exact(self) -> bool:
        """Whether the cost was computed with an error bound, and not simulated."""
        return self.error_bound is not None

    @property
    def gap_range(self) -> Interval:
        """The gap's interval, or the gap itself at both ends if it is exact."""
        return self.gap_interval or (self.gap, self.gap)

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
        """Whether this policy is cheaper by more than the error bounds, or the 95% intervals."""
        if self.error_bound is not None and other.error_bound is not None:
            return self.cost + self.error_bound < other.cost - other.error_bound
        return self.gap_range[1] < other.gap_range[0]


class Scorer:
    """Scores policies against the best that is known for a model.

    Args:
        view: The model, and what its policies see.
        effort: The limits on the exact computations.

    Attributes:
        solution: The optimum, or the floor. None if the view is blind or the model too large.
        why_no_optimum: The reason, if the model is too large.
        episodes: The episodes behind an estimate.
    """

    def __init__(self, view: View, effort: Effort = FULL_EFFORT) -> None:
        self.view = view
        self.model = view.model
        self.solution: Solution | None = None
        self.why_no_optimum: str | None = None
        self.episodes = _episodes_for(self.model)
        self._effort = effort
        self._estimates: dict[tuple[str, int], Estimate] = {}
        self._reference_rows: dict[str, Row] = {}
        if not view.blind:
            try:
                self.solution = solve_within(self.model, effort)
            except TooLargeError as error:
                self.why_no_optimum = error.reason

    @cached_property
    def policies(self) -> dict[str, Policy]:
        """Every baseline that can be run, by name. Blind agents meet only blind baselines."""
        if self.solution is None or self.view.hides_phase:
            return {**self._timetables, **self._heuristics}
        return {"optimal": self.solution.policy, **self._timetables, **self._heuristics}

    @cached_property
    def round_robin(self) -> Timetable:
        """Each queue in turn, begun where that is cheapest."""
        return cheapest_rotation(self.model, round_robin(self.model))

    @cached_property
    def reference(self) -> str:
        """The name of the baseline that gaps are taken to."""
        if self.view.blind:
            return "best-timetable" if "best-timetable" in self._timetables else "cyclic-k*"
        if self.solution is not None:
            return "floor" if self.view.hides_phase else "optimal"
        return min(self._heuristics, key=lambda name: self._estimate(name, self.episodes).cost)

    @cached_property
    def rows(self) -> list[Row]:
        """The scores of all baselines, best first."""
        others = [
            self.score(name, policy)
            for name, policy in self.policies.items()
            if name != self.reference
        ]
        return ranked([self._reference_row(self.reference), *others])

    def best_row(self, names: Collection[str]) -> Row:
        """The best of the baselines with these names, such as `HEURISTICS`."""
        row = best_of(self.rows, names)
        if row is None:
            raise KeyError(f"no baseline is named any of {names}")
        return row

    def score(
        self, name: str, policy: Policy, quick: bool = False, reference: str | None = None
    ) -> Row:
        """Score a policy: exactly where that is possible, and otherwise by simulation.

        Args:
            name: The name of its row.
            policy: The policy.
            quick: Settle for a relative error of 1e-4, or for a short simulation.
            reference: The baseline to take the gap to, if not the scorer's own.
        """
        count_use(policy)  # its learner may have played it, so any memory is not fresh
        reference = reference or self.reference
        effort = _QUICK_EFFORT if quick else self._effort
        episodes = min(_QUICK_EPISODES, self.episodes) if quick else self.episodes
        row = self._exact_row(name, policy, effort)
        if row is None:
            row = self._estimated_row(name, policy, episodes, reference)
        else:
            row = _with_gap(row, self._reference_row(reference))
        return self._with_timetable(row, policy, effort)

    def explanation(self, policy: Policy) -> Explanation | None:
        """Where the policy loses. None without an optimum, or an exact score by state."""
        if self.solution is None or isinstance(policy, Timetable):
            return None
        effort = replace(self._effort, max_work=_EXPLANATION_SHARE * self._effort.max_work)
        try:
            return explain_within(CheckedPolicy(policy, self.view), self.solution.policy, effort)
        except (TooLargeError, NeedsSimulationError):
            return None

    def losses(self, policy: Policy) -> list[Loss]:
        """The few states that cost the policy most, where they can be found."""
        explanation = self.explanation(policy)
        return [] if explanation is None else costliest(explanation)

    @cached_property
    def _timetables(self) -> dict[str, Timetable]:
        model = self.model
        best = best_timetable(model)
        if not cyclic.has_closed_form(model):
            return {"best-timetable": best}

        papers = cyclic.cyclic_timetable(model, cyclic.k_star(model))
        papers_cost = timetable_cost(model, papers).cost
        timetables: dict[str, Timetable]
        if timetable_cost(model, best).cost < papers_cost * (1 - _TIED_COSTS):
            # A fixed start can call for a lead-in.
            timetables = {"cyclic-k*": papers, "best-timetable": best}
        else:
            timetables = {"cyclic-k*": BestTimetable(papers, best.proven, best.lower_bound)}

        ratio = round(cyclic.rate_ratio(model))
        if ratio <= cyclic.MAX_K:
            timetables["cyclic-r"] = cyclic.cyclic_timetable(model, ratio)
        return timetables

    @cached_property
    def _heuristics(self) -> dict[str, Policy]:
        model = self.model
        found: dict[str, Policy] = {"round-robin": self.round_robin}
        if not self.view.blind:
            found |= {name: rule(model) for name, rule in RULES.items() if rule.applies(model)}
        if self.solution is not None and self.view.hides_phase:
            found["belief"] = Belief(model, self.solution)
        return found

    def _reference_row(self, name: str) -> Row:
        """A baseline's score, with the gap to itself."""
        if self.solution is not None and name == self.reference:
            return Row(name, self.solution.cost, 0.0, self.solution.error_bound)
        if name not in self._reference_rows:
            policy = self.policies[name]
            row = self._exact_row(name, policy, self._effort)
            if row is None:
                estimate = self._estimate(name, self.episodes)
                row = Row(name, estimate.cost, 0.0, interval=estimate.interval)
            self._reference_rows[name] = self._with_timetable(row, policy, self._effort)
        return self._reference_rows[name]

    def _exact_row(self, name: str, policy: Policy, effort: Effort) -> Row | None:
        """The exact cost, as yet with no gap, or None if it is out of reach."""
        # What is too large to solve is too large to score, but a timetable needs no grid.
        if self.why_no_optimum is not None and not isinstance(policy, Timetable):
            return None
        try:
            result = evaluate_within(self.view, policy, effort)
        except (TooLargeError, NeedsSimulationError):
            return None
        return Row(name, result.cost, 0.0, result.error_bound)

    def _estimated_row(self, name: str, policy: Policy, episodes: int, reference: str) -> Row:
        """The simulated cost, with its gap to the optimum or to the reference's same episodes."""
        if self.solution is not None and reference == self.reference:
            optimum = self.solution.cost
            estimate = simulate(self.model, policy, episodes, optimum=self.solution)
            low, high = estimate.interval
            gap = estimate.cost / optimum - 1
            gap_interval = (low / optimum - 1, high / optimum - 1)
        else:
            if policy is self.policies.get(name):
                estimate = self._estimate(name, episodes)
            else:
                estimate = self._simulate(policy, episodes)
            gap, gap_interval = paired_gap(estimate, self._estimate(reference, episodes))
        return Row(name, estimate.cost, gap, interval=estimate.interval, gap_interval=gap_interval)

    def _estimate(self, name: str, episodes: int) -> Estimate:
        """A baseline's simulated episodes, which are kept so that others can pair with them."""
        if (name, episodes) not in self._estimates:
            # Trying the heuristics first spares the search for a timetable.
            policy = self._heuristics.get(name) or self.policies[name]
            self._estimates[name, episodes] = self._simulate(policy, episodes)
        return self._estimates[name, episodes]

    def _simulate(self, policy: Policy, episodes: int) -> Estimate:
        if self.model.gamma > MAX_GAMMA:
            raise InputError(
                f"ranking policies here needs a `gamma` of at most {MAX_GAMMA}, as their episodes "
                "would be too long to simulate; in Python, best_timetable(model) has no such limit"
            )
        return simulate(self.model, policy, episodes, blind=self.view.blind)

    def _with_timetable(self, row: Row, policy: Policy, effort: Effort) -> Row:
        """Add the timetable that the policy is, or that it settles into if it is blind."""
        if isinstance(policy, Timetable):
            is_proven = isinstance(policy, BestTimetable) and policy.proven
            proven = is_proven and policy is self.policies.get(row.name)  # for this very model
            return replace(row, timetable=Timetable(policy.cycle, policy.lead_in), proven=proven)
        if self.view.blind:
            with suppress(TooLargeError, NeedsSimulationError):
                followed = induced_timetable(CheckedPolicy(policy, self.view), effort)
                if followed is not None and followed.repeats:
                    return replace(row, timetable=followed.timetable)
        return row


@lru_cache(maxsize=16)
def scorer_for(view: View, quick: bool = False) -> Scorer:
    """The view's scorer, which is made once and then shared.

    Args:
        view: The model, and whether its policies are blind. Any `max_length` is ignored.
        quick: Give the optimum a few seconds, and leave it out if it needs more.
    """
    return Scorer(View(view.model, view.blind), _QUICK_SOLVE if quick else FULL_EFFORT)


def best_of(rows: Iterable[Row], names: Collection[str]) -> Row | None:
    """The row with the least gap among those with these names, or None if there is none."""
    return min((row for row in rows if row.name in names), key=lambda row: row.gap, default=None)


def ranked(rows: Iterable[Row]) -> list[Row]:
    """The rows, best first. Gaps within the error bounds are ties, which keep their order."""
    return sorted(rows, key=lambda row: round(row.gap, _GAP_DECIMALS))


def _episodes_for(model: QueueModel) -> int:
    """The episodes that keep an estimate's time about the same, at any gamma and size.

    An episode's length grows as 1 / (1 − γ), and the relative variance of its cost falls likewise.
    A period's work grows with the queues, and with the phases that are shown or inferred.
    """
    relative_length = (1 - _USUAL_GAMMA) / (1 - model.gamma)
    relative_size = max(1, (model.n_queues + model.dynamics.n_phases - 1) / _USUAL_SIZE)
    episodes = round(_MOST_EPISODES / (relative_length * relative_size))
    return min(max(episodes, _LEAST_EPISODES), _MOST_EPISODES)


def _with_gap(exact: Row, reference: Row) -> Row:
    """An exact row, with its gap to a reference that may be an estimate."""
    gap_interval = None
    if reference.interval is not None:
        low, high = reference.interval
        gap_interval = (exact.cost / high - 1, exact.cost / low - 1)
    return replace(exact, gap=exact.cost / reference.cost - 1, gap_interval=gap_interval)
