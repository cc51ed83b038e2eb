"""The baselines of a model, and the scoring of any other policy beside them.

Every gap is taken to one baseline, the reference, which is the best that is known:

- the optimum;
- the floor, where the phase is hidden and the optimum is out of reach;
- the best heuristic, where both are;
- the best timetable, for blind policies.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

from baselines.accuracy import FULL_EFFORT, Effort, TooLargeError
from baselines.mdp.belief import Belief
from baselines.mdp.limits import MAX_GAMMA
from baselines.mdp.optimum import OptimalOnFamily, Solution, solve_within
from baselines.policies.checked import CheckedPolicy, NeedsSimulationError, Policy
from baselines.policies.heuristics import RULES
from baselines.policies.hidden_memory import count_use
from baselines.policies.timetable import Timetable, round_robin
from baselines.pomdp.optimum import solve_pomdp
from baselines.scoring.evaluation import evaluate_members, evaluate_within
from baselines.scoring.explanation import Explanation, explain_within
from baselines.scoring.losses import Loss, costliest
from baselines.scoring.reference import FLOOR, OPTIMAL, Reference
from baselines.scoring.rows import Row, best_of, ranked
from baselines.scoring.simulation import Estimate, paired_gap, simulate
from baselines.timetables import cyclic
from baselines.timetables.blind import induced_timetable
from baselines.timetables.cost import timetable_cost
from baselines.timetables.search import BestTimetable, best_timetable, cheapest_rotation
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.view import View

# An estimate has all of these episodes up to this gamma and size, and fewer beyond them.
_MOST_EPISODES = 4096
_USUAL_GAMMA = 0.99
_USUAL_SIZE = 16  # queues, plus phases after the first
_LEAST_EPISODES = 128  # with fewer, a period would take hardly less time

# A quick score, such as a point of a learning curve, is exact if that takes a few seconds.
_QUICK_EFFORT = Effort(tolerance=1e-4, max_entries=4e6, max_work=1e9)
_QUICK_EPISODES = 256
_QUICK_SOLVE = Effort(max_work=1e9)  # a few seconds
# The tolerances of the optimum with hidden phases.
_TWO_PHASES = 1e-4
_MORE_PHASES = 1e-3
# `belief` and the narrow estimate read each member's Q-values in every period, which is slow.
_MOST_MEMBERS_LOOKED_UP = 32
_EXPLANATION_SHARE = 0.25  # of the work allowed for a score, since an explanation is an extra
_TIED_COSTS = 1e-9  # relative: two timetables that differ only by rounding


class Scorer:
    """Scores policies against the best that is known for a model.

    Args:
        view: The model, and what its policies see.
        effort: The limits on the exact computations.

    Attributes:
        why_no_optimum: The reason, if the model is too large to solve.
        why_only_floor: The reason, if its floor is known and its optimum is not.
        episodes: The episodes behind an estimate.
    """

    def __init__(self, view: View, effort: Effort = FULL_EFFORT) -> None:
        self.view = view
        self.model = view.model
        self.why_no_optimum: str | None = None
        self.why_only_floor: str | None = None
        self.episodes = _episodes_for(self.model)
        self._effort = effort
        self._estimates: dict[tuple[str, int], Estimate] = {}
        self._scored: dict[str, Reference] = {}  # the other baselines that gaps were taken to
        self._mdp: Solution | None = None  # the solution with every phase shown
        self._solved: dict[str, Reference] = {}  # the best to take gaps to comes first
        if not view.blind:
            self._solve()

    def _solve(self) -> None:
        try:
            self._mdp = solve_within(self.model, self._effort)
        except TooLargeError as error:
            self.why_no_optimum = error.reason
            return
        if not self.view.hides_phase:
            self._solved[OPTIMAL] = Reference.solved(OPTIMAL, self._mdp)
            return
        tolerance = _TWO_PHASES if self.model.dynamics.n_phases <= 2 else _MORE_PHASES
        try:
            optimum = solve_pomdp(self.model, tolerance=tolerance)
            self._solved[OPTIMAL] = Reference.solved(OPTIMAL, optimum)
        except TooLargeError as error:
            self.why_only_floor = error.reason
        self._solved[FLOOR] = Reference.solved(FLOOR, self._mdp)

    @property
    def optimum_by_state(self) -> Solution | None:
        """The optimum, if it is known and an observation alone says which action is best."""
        return None if self.view.hides_phase else self._mdp

    @cached_property
    def policies(self) -> dict[str, Policy]:
        """Every baseline that can be run, by name. Blind agents meet only blind baselines."""
        solved = {name: each.policy for name, each in self._solved.items() if each.policy}
        return {**solved, **self._timetables, **self._heuristics}

    @cached_property
    def round_robin(self) -> Timetable:
        """Each queue in turn, begun where that is cheapest."""
        return cheapest_rotation(self.model, round_robin(self.model))

    @cached_property
    def reference(self) -> Reference:
        """The best baseline that is known, to which gaps are taken unless another is named."""
        if self._solved:
            return next(iter(self._solved.values()))
        if self.view.blind:
            name = "best-timetable" if "best-timetable" in self._timetables else "cyclic-k*"
            return self.reference_named(name)
        costs = {name: self._estimate(name, self.episodes).cost for name in self._heuristics}
        return self.reference_named(min(costs, key=costs.__getitem__))

    def reference_named(self, name: str | None) -> Reference:
        """The baseline that stored results name as their reference. None gives the best.

        Raises:
            InputError: The model has no such baseline, or it is out of reach.
        """
        if name is None:
            return self.reference
        if name in self._solved:
            return self._solved[name]
        if name not in self._scored:
            if name not in self.policies:
                raise InputError(
                    f"the stored gaps are to {name!r}, which cannot be worked out for this model; "
                    "use another folder"
                )
            policy = self.policies[name]
            row = self._exact_row(name, policy, self._effort)
            if row is None:
                estimate = self._estimate(name, self.episodes)
                row = Row(name, estimate.cost, 0.0, interval=estimate.interval)
            self._scored[name] = Reference(self._with_timetable(row, policy, self._effort), policy)
        return self._scored[name]

    @cached_property
    def rows(self) -> list[Row]:
        """The scores of all baselines, best first."""
        return self.rows_against(self.reference)

    def rows_against(self, reference: Reference) -> list[Row]:
        """The scores of all baselines, best first, with their gaps to this one."""
        others = [name for name in {**self._solved, **self.policies} if name != reference.name]
        return ranked([reference.row, *(self.baseline_row(name, reference) for name in others)])

    def baseline_row(self, name: str, reference: Reference, quick: bool = False) -> Row:
        """The score of the baseline with this name."""
        if name in self._solved:
            return _with_gap(self._solved[name].row, reference.row)
        return self.score(name, self.policies[name], quick, reference)

    def best_row(self, names: Collection[str]) -> Row:
        """The best of the baselines with these names, such as `HEURISTICS`."""
        row = best_of(self.rows, names)
        if row is None:
            raise KeyError(f"no baseline is named any of {names}")
        return row

    def score(
        self, name: str, policy: Policy, quick: bool = False, reference: Reference | None = None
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
            row = _with_gap(row, reference.row)
        return self._with_timetable(row, policy, effort)

    def explanation(self, policy: Policy) -> Explanation | None:
        """Where the policy loses. None without an optimum, or an exact score by state."""
        if self._mdp is None or isinstance(policy, Timetable):
            return None
        effort = replace(self._effort, max_work=_EXPLANATION_SHARE * self._effort.max_work)
        try:
            return explain_within(CheckedPolicy(policy, self.view), self._mdp.policy, effort)
        except (TooLargeError, NeedsSimulationError):
            return None

    def member_gaps(self, policy: Policy) -> list[float]:
        """The gap on each member of a family, to that member's own optimum.

        There are none for any other model, or without the optima and an exact score.
        """
        optimum = self._mdp and self._mdp.policy
        if not isinstance(optimum, OptimalOnFamily):
            return []
        try:
            costs = evaluate_members(self.view, policy, self._effort)
        except (TooLargeError, NeedsSimulationError):
            return []
        return [own.cost / best.cost - 1 for own, best in zip(costs, optimum.members, strict=True)]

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
        if FLOOR in self._solved and not self._has_many_members:
            found["belief"] = Belief(model, self._mdp)
        return found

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

    def _estimated_row(self, name: str, policy: Policy, episodes: int, reference: Reference) -> Row:
        """The simulated cost, with its gap to the optimum or to the reference's same episodes."""
        if reference.solution is not None:
            optimum = reference.solution.cost
            error = reference.solution.error_bound
            if self._has_many_members:
                estimate = self._estimate_beside_caw(policy, episodes)
            else:
                estimate = simulate(self.model, policy, episodes, optimum=reference.solution)
            low, high = estimate.interval
            gap = estimate.cost / optimum - 1
            gap_interval = (low / (optimum + error) - 1, high / (optimum - error) - 1)
        else:
            if policy is self.policies.get(name):
                estimate = self._estimate(name, episodes)
            else:
                estimate = self._simulate(policy, episodes)
            gap, gap_interval = paired_gap(estimate, self._estimate(reference.name, episodes))
        return Row(name, estimate.cost, gap, interval=estimate.interval, gap_interval=gap_interval)

    @property
    def _has_many_members(self) -> bool:
        return len(self.model.members) > _MOST_MEMBERS_LOOKED_UP

    def _estimate_beside_caw(self, policy: Policy, episodes: int) -> Estimate:
        """CAW's known cost, times the ratio of the two on the same members and arrivals."""
        own = self._simulate(policy, episodes)
        gap, (low, high) = paired_gap(own, self._estimate("caw", episodes))
        known = self.reference_named("caw").row
        least, most = known.interval or (known.cost, known.cost)
        return Estimate(known.cost * (1 + gap), (least * (1 + low), most * (1 + high)), own.samples)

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
