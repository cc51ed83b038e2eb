"""From a log to its candidate rules: fit a model, build rules from it, and replay them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from baselines.dispatch.bands import clock_bands, follows_the_clock
from baselines.dispatch.kinds.indices import Exhaustive, OldestFirst, WeightedLength, WhittleIndex
from baselines.dispatch.loop import Simulator
from baselines.dispatch.rules import DispatchRule, rule_of
from baselines.dispatch.trial import Trial, absent_queues, round_trip
from baselines.dispatch.waits import measure
from baselines.policies.timetable import round_robin
from baselines.scoring.reference import OPTIMAL
from baselines.scoring.scorer import Scorer, scorer_for
from twoq_env.checks import MAX_RATE
from twoq_env.errors import InputError
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import spell_duration
from twoq_env.model import QueueModel
from twoq_env.view import View

# The names of rules that are treated apart from the others.
ROUND_ROBIN = "round-robin"
CLOCK_BANDS = "clock-bands"
OLDEST_FIRST = "oldest-first"
EXHAUSTIVE = "exhaustive"

TRAIN_SHARE = 0.7
"""The share of a log that rules are fitted on, before they are tested on the rest."""

_HEAVY_LOAD = 0.6  # from this share of the capacity on, backlogs make solving slow
_POOR_FIT = 1.25  # a variance-to-mean ratio past this, or its inverse, matters in practice
_BEYOND_CHANCE = 3  # standard errors


@dataclass(frozen=True)
class Study:
    """A log, and the Poisson model that was fitted to it.

    Attributes:
        fitted: The arrivals that the model and the rules are built from.
        simulator: Replays the rules. Its model has the rates of `fitted`.
        limit_ns: The longest wait allowed, if there is a limit.
    """

    fitted: ArrivalLog
    simulator: Simulator
    limit_ns: int | None = None

    @property
    def model(self) -> QueueModel:
        """The server, with the fitted rates."""
        return self.simulator.model

    @property
    def scored(self) -> ArrivalLog:
        """The arrivals that the rules are replayed on: `fitted`, unless the study is split."""
        return self.simulator.log

    @property
    def is_split(self) -> bool:
        """Whether the rules are scored on arrivals that they were not fitted on."""
        return self.scored is not self.fitted

    @property
    def scorer(self) -> Scorer:
        """The model's baselines. Where solving could take minutes, it gets only a few seconds."""
        dynamics = self.model.dynamics
        may_be_slow = dynamics.load >= _HEAVY_LOAD or not dynamics.immediate
        return scorer_for(View(self.model), quick=may_be_slow)

    def baselines(self) -> dict[str, DispatchRule]:
        """Return the rules that need no training, by name, simplest first."""
        log = self.fitted
        # The scorer begins round robin at its cheapest queue. On a log it begins at queue 0.
        policies = {**self.scorer.policies, ROUND_ROBIN: round_robin(self.model)}
        built = {name: rule_of(policy, self.model, log) for name, policy in policies.items()}
        for name, rule in built.items():
            if self._should_stay_when_idle(rule):
                built[name] = replace(rule, stays_when_idle=True)

        rules = {ROUND_ROBIN: built[ROUND_ROBIN]}
        rules |= {name: rule for name, rule in built.items() if rule.timetables}
        if follows_the_clock(log):
            bands = clock_bands(self.model, log, self.limit_ns)
            if bands is not None:
                rules[CLOCK_BANDS] = bands
        rules[OLDEST_FIRST] = DispatchRule(log.names, OldestFirst())
        rules[EXHAUSTIVE] = DispatchRule(log.names, Exhaustive())
        rules |= {name: rule for name, rule in built.items() if name != OPTIMAL}  # the heuristics
        if OPTIMAL in built:
            rules[OPTIMAL] = built[OPTIMAL]
        return rules

    def _should_stay_when_idle(self, rule: DispatchRule) -> bool:
        """Whether a move while nobody waits would only come from a tie among the empty queues."""
        if isinstance(rule.policy, WeightedLength | WhittleIndex):
            return True
        place_matters = self.model.dynamics.setups.any() or len(set(self.simulator.idle_times)) > 1
        return not (rule.timetables or place_matters)

    def trial(
        self, rules: Mapping[str, DispatchRule], on_replayed: Callable[[], None] = lambda: None
    ) -> Trial:
        """Replay these rules on the scored arrivals, each live one under the limit's guard."""
        ready = {}
        waits = {}
        changes = {}
        for name, rule in rules.items():
            guarded = rule.within(self.limit_ns, self.simulator)
            ready[name] = guarded.with_exceptions_for(self.simulator)
            schedule = ready[name].run(self.simulator)
            waits[name] = measure(self.model, self.scored, schedule)
            changes[name] = schedule.changes
            on_replayed()
        ranked = dict(sorted(waits.items(), key=lambda item: item[1].weighted_wait))
        return Trial(self.model, self.scored, ready, ranked, changes, unseen=self.is_split)

    def split(self) -> "Study":
        """Return a study that is fitted on the first part of the log, and scored on the rest.

        It is this one, if it is split already or has only one period.
        """
        if self.is_split or self.fitted.periods == 1:
            return self
        fitted, scored = self.fitted.split(TRAIN_SHARE)
        # A queue may begin late, and a model needs a rate. Such a queue gets half an arrival.
        rates = np.clip(fitted.rates, 0.5 / fitted.periods, MAX_RATE)
        model = replace(self.model, rates=tuple(rates))
        return Study(fitted, replace(self.simulator, model=model, log=scored), self.limit_ns)

    def poor_fits(self) -> dict[str, float]:
        """Return the variance-to-mean ratios that are too far from Poisson's 1, by queue."""
        log = self.fitted
        standard_error = math.sqrt(2 / log.periods)  # of that ratio, for Poisson counts
        poor = {}
        for name, ratio in zip(log.names, log.variance_to_mean.tolist(), strict=True):
            matters = not 1 / _POOR_FIT <= ratio <= _POOR_FIT
            if matters and abs(ratio - 1) > _BEYOND_CHANCE * standard_error:
                poor[name] = ratio
        return poor


def fit(
    log: ArrivalLog,
    train_share: float | None,
    model_for: Callable[[list[float]], QueueModel],
    limit_ns: int | None = None,
    empty_services: bool = False,
) -> Study:
    """Fit a model to a log.

    Args:
        log: The arrivals.
        train_share: If given, only this first share of the log is fitted, and the rest is scored.
        model_for: Builds the model from its rates.
        limit_ns: The longest wait allowed.
        empty_services: Whether a service that finds its queue empty takes its full time.

    Raises:
        InputError: If a queue has no rate that a model can take, or the limit cannot be promised.
    """
    fitted = scored = log
    if train_share is not None:
        fitted, scored = log.split(train_share)
    _check_rates(fitted)
    model = model_for(fitted.rates.tolist())
    if limit_ns is not None:
        _check_limit(limit_ns, model, log.period_ns)
    return Study(fitted, Simulator(model, scored, empty_services), limit_ns)


def _check_rates(log: ArrivalLog) -> None:
    absent = absent_queues(log)
    if absent:
        raise InputError(
            f"{absent[0]!r} has no arrivals in the part that is fitted; raise `train_share`, or "
            "leave that queue out"
        )
    busiest = int(log.rates.argmax())
    if log.rates[busiest] > MAX_RATE:
        raise InputError(
            f"{log.names[busiest]!r} has {log.rates[busiest]:,.0f} arrivals a period, and the "
            f"limit is {MAX_RATE:,.0f}; use a shorter `period`, or count in thousands"
        )


def _check_limit(limit_ns: int, model: QueueModel, period_ns: int) -> None:
    least_ns = round_trip(model) * period_ns
    if limit_ns >= least_ns:
        return
    message = (
        f"`max_wait` {spell_duration(limit_ns)} cannot be promised, as serving each queue once "
        f"takes longer; {spell_duration(least_ns)} is the smallest that can be promised"
    )
    if not model.dynamics.empties:
        message += " if everyone fits in; with a capacity, a burst can make any wait longer"
    raise InputError(message)
