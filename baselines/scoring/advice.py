"""The practitioner's answers: which timetable to run, and what watching the queues would save."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baselines import accuracy
from baselines.policies.heuristics import RULES, SetupIndex
from baselines.policies.recurrent import Memory, RecurrentPolicy
from baselines.policies.rule import Rule
from baselines.scoring.rows import BEST_TIMETABLES, HEURISTICS, Row
from baselines.scoring.rule_table import SwitchingRule, left_out, switching_rules
from baselines.scoring.scorer import Scorer
from baselines.scoring.simulation import Interval, paired_gap, simulate
from baselines.timetables import cyclic
from baselines.timetables.calendar import possible_phases
from baselines.timetables.cost import long_run_cost
from baselines.timetables.search import BestTimetable, best_timetable
from twoq_env.types import Floats, Ints
from twoq_env.view import View

# The worth of seeing the phase is simulated, which must not hold up the answer for long.
_PHASE_EPISODES = 512
_MAX_PHASE_PERIODS = 10_000  # an episode has this many at a gamma of about 0.998


@dataclass(frozen=True)
class Advice:
    """What `twoq solve` says below its ranking. The fields are keys of its JSON.

    Attributes:
        timetable: The best timetable, or the best found.
        long_run_cost: Its mean cost a period, where that has a closed form.
        k_star: The paper's k*, in the paper's model.
        live_policy: The name of the best baseline that sees the queues.
        saving: The share of the cost that this policy saves, over the best that was found without
            a view of the queues. That is the timetable, unless `phase_saving` is above 0.
        saving_interval: Its 95% interval, if any of the costs is an estimate.
        phase_saving: The estimated share of the timetable's cost that a rule saves by seeing a
            random phase, but no queue. None if no such phase is shown, or it was not estimated.
        saving_includes_phase: Whether a random phase is shown, but its worth was not estimated.
        rule: The optimal rule, if that is one table without exceptions, a phase or a position.
        rules: Otherwise, its tables.
        rule_leaves_out: Each kind of state that `rule` or `rules` does not cover.
    """

    timetable: BestTimetable
    long_run_cost: float | None
    k_star: int | None
    live_policy: str
    saving: float
    saving_interval: Interval | None
    phase_saving: float | None
    saving_includes_phase: bool
    rule: SwitchingRule | None
    rules: list[SwitchingRule]
    rule_leaves_out: list[str]


class _RelativeCost(NamedTuple):
    """A cost as a multiple of the reference's, and the ends of its interval."""

    middle: float
    low: float
    high: float

    @classmethod
    def of(cls, row: Row) -> "_RelativeCost":
        low, high = row.gap_range
        return cls(1 + row.gap, 1 + low, 1 + high)


def advise(scorer: Scorer) -> Advice:
    """Work out the advice, from a scorer whose policies see the queues."""
    model = scorer.model
    view = scorer.view
    timetable = best_timetable(model)
    reference = scorer.reference
    live_row = reference.row if reference.kind.is_attainable else scorer.best_row(HEURISTICS)
    live = _RelativeCost.of(live_row)

    # A blind agent sees the phase too, so what that is worth is not due to a view of the queues.
    blind = _RelativeCost.of(scorer.best_row(BEST_TIMETABLES))
    phase_saving = None
    if _shows_random_phase(view) and accuracy.horizon(model, 1e-6) <= _MAX_PHASE_PERIODS:
        by_phase = _cost_by_phase(scorer)
        phase_saving = 0.0
        if by_phase.high < blind.low:
            phase_saving = 1 - by_phase.middle / blind.middle
            blind = by_phase
    saving_interval = None
    if live.low < live.high or blind.low < blind.high:
        saving_interval = (1 - live.high / blind.low, 1 - live.low / blind.high)

    optimum = scorer.optimum_by_state
    rules = [] if optimum is None else switching_rules(optimum.policy)
    is_one_table = len(rules) == 1 and rules[0].whole and view.width == model.n_queues
    return Advice(
        timetable=timetable,
        long_run_cost=long_run_cost(model, timetable),
        k_star=cyclic.k_star(model) if cyclic.has_closed_form(model) else None,
        live_policy=live_row.name,
        saving=1 - live.middle / blind.middle,
        saving_interval=saving_interval,
        phase_saving=phase_saving,
        saving_includes_phase=_shows_random_phase(view) and phase_saving is None,
        rule=rules[0] if is_one_table else None,
        rules=[] if is_one_table else rules,
        rule_leaves_out=left_out(model, rules),
    )


class ByPhase(RecurrentPolicy):
    """Follows a rule without seeing the queues, from the lengths that the phases let it expect."""

    def __init__(self, rule: Rule) -> None:
        self.view = rule.view
        self._rule = rule

    def reset(self, observations: Floats) -> Memory:
        """Return the memory: the lengths that it expects."""
        model = self.view.model
        rates = model.dynamics.rates[self.view.read(observations).phase]
        return (rates if model.start is None else np.broadcast_to(model.start, rates.shape),)

    def update(self, memory: Memory, observations: Floats) -> Memory:
        """Add the mean arrivals of the phase that is shown."""
        (left,) = memory
        return (left + self.view.model.dynamics.rates[self.view.read(observations).phase],)

    def act(self, memory: Memory, observations: Floats) -> tuple[Ints, Memory]:
        """Ask the rule about the lengths that it expects."""
        (expected,) = memory
        supposed = self.view.read(observations)._replace(counts=expected)
        actions, _ = self._rule.predict(self.view.observe(supposed))
        after, _ = self.view.model.dynamics.serve(supposed, actions)
        return actions, (after.counts,)


def _shows_random_phase(view: View) -> bool:
    """Whether the phase tells something about the arrivals that a clock would not."""
    rates = view.model.dynamics.rates
    return view.shows_phase and any(
        (rates[list(phases)] != rates[phases[0]]).any() for phases in possible_phases(view.model)[0]
    )


def _cost_by_phase(scorer: Scorer) -> _RelativeCost:
    """The cost of going by the phase alone, with the one heuristic that uses its rates."""
    model = scorer.model
    by_phase = simulate(model, ByPhase(SetupIndex(model)), _PHASE_EPISODES)
    # A heuristic whose cost is known meets the same arrivals, which takes out most of the noise.
    row = scorer.best_row(RULES)
    paired = simulate(model, scorer.policies[row.name], _PHASE_EPISODES)
    gap, (low, high) = paired_gap(by_phase, paired)
    known = _RelativeCost.of(row)
    return _RelativeCost(known.middle * (1 + gap), known.low * (1 + low), known.high * (1 + high))
