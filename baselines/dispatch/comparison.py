"""Replays every rule twice: on the whole log, and on a part that it was not fitted on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.study import CLOCK_BANDS, Study
from baselines.dispatch.trial import WORTH_IT, Trial, absent_queues, round_trip, ways_to_cut
from twoq_env.errors import InputError
from twoq_env.logs.options import spell_duration
from twoq_env.types import Progress


@dataclass(frozen=True)
class Comparison:
    """The evidence from which a rule is chosen.

    Attributes:
        shown: The study's own trial, which the table of results shows.
        held_out: The trial of rules that were fitted on an earlier part of the log. It is `shown`
            itself if the study was split already, or if no part could be held out.
        limit_ns: The longest wait allowed, if there is a limit.
        baselines: The names of the built-in rules, as opposed to agents and the user's.
        absent: The queues with no arrivals in the last part of the log, if that is why it can tell
            nothing.
    """

    shown: Trial
    held_out: Trial
    limit_ns: int | None
    baselines: frozenset[str]
    absent: list[str]

    @property
    def in_both(self) -> list[str]:
        """The rules that ran in both trials, simplest first."""
        return [name for name in self.shown.rules if name in self.held_out.rules]

    @cached_property
    def eligible(self) -> list[str]:
        """The rules that kept the limit in both trials, simplest first."""
        return [
            name
            for name in self.in_both
            if self.shown.keeps(name, self.limit_ns) and self.held_out.keeps(name, self.limit_ns)
        ]

    @cached_property
    def timetables(self) -> list[str]:
        """The eligible timetables, the least wait in the shown trial first."""
        return [name for name in self.shown.timetables(self.limit_ns) if name in self.eligible]


def compare(study: Study, others: Mapping[str, DispatchRule], progress: Progress) -> Comparison:
    """Replay the baselines and some other rules.

    Args:
        study: The log and its model.
        others: Trained agents and the user's rules, by name, simplest first.
        progress: Is told of each replay.

    Raises:
        InputError: If no rule keeps the limit on waits. The message names one that is kept.
    """
    early = study.split()
    long_enough = early.is_split and bool(ways_to_cut(early.model, early.scored))
    absent = absent_queues(early.scored) if long_enough else []
    if absent or not long_enough:
        early = study

    baselines = study.baselines()
    rules = {**baselines, **others}
    early_rules = rules if early is study else {**early.baselines(), **others}
    total = len(rules) if early is study else len(rules) + len(early_rules)
    done = count(1)

    def on_replayed() -> None:
        progress(next(done), total)

    held_out = early.trial(early_rules, on_replayed)
    if not _bands_earn_a_row(held_out, study.limit_ns):
        held_out = held_out.without(CLOCK_BANDS)
        rules.pop(CLOCK_BANDS, None)
    shown = held_out if early is study else study.trial(rules, on_replayed)

    comparison = Comparison(shown, held_out, study.limit_ns, frozenset(baselines), absent)
    if not comparison.eligible:
        least = spell_duration(_least_limit_kept(comparison, study))
        raise InputError(
            "no rule kept `max_wait` on this log, as bursts exceed the capacity; raise it to "
            f"{least}, which one rule keeps, or raise `capacity`"
        )
    return comparison


def _bands_earn_a_row(held_out: Trial, limit_ns: int | None) -> bool:
    """Bands are fitted closely to a log, so they must beat each fixed timetable on new data."""
    if CLOCK_BANDS not in held_out.rules or not held_out.can_tell:
        return False
    fixed = [name for name in held_out.timetables(limit_ns) if name != CLOCK_BANDS]
    return all(held_out.saving(CLOCK_BANDS, name).share >= WORTH_IT for name in fixed)


def _least_limit_kept(comparison: Comparison, study: Study) -> int:
    """Return a limit that some rule keeps: a whole number of periods, in nanoseconds.

    Another limit changes what a guard does. So the most promising rule is replayed under the limit
    that it seems to need, until some rule keeps the limit that it was given.
    """
    trials = (comparison.shown, comparison.held_out)
    period_ns = comparison.shown.log.period_ns
    fewest_periods = round_trip(comparison.shown.model)
    needs = {
        name: max(trial.least_limit_kept(name) for trial in trials)
        for name in comparison.in_both
        if name != CLOCK_BANDS  # under another limit there would be other bands
    }
    while True:
        name = min(needs, key=needs.__getitem__)
        limit_ns = max(math.ceil(needs[name] / period_ns), fewest_periods) * period_ns
        limited = replace(study, limit_ns=limit_ns)
        needs[name] = max(_kept_under(limited, trial, name) for trial in trials)
        if needs[name] <= limit_ns:
            return limit_ns


def _kept_under(study: Study, trial: Trial, name: str) -> float:
    """Return the least limit that the rule keeps, when its guard aims at the study's."""
    study = replace(study, simulator=replace(study.simulator, model=trial.model, log=trial.log))
    return study.trial({name: trial.rules[name]}).least_limit_kept(name)
