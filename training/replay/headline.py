"""The first lines of a replay's output: which rule to run, what to expect of it, and why."""

from collections import defaultdict
from collections.abc import Iterator

from baselines.dispatch.choice import TOO_LARGE_FOR_A_TIE, Objection, Reason
from baselines.dispatch.comparison import Comparison
from baselines.dispatch.kinds.timetables import FixedTimetable
from baselines.dispatch.study import EXHAUSTIVE, OLDEST_FIRST
from baselines.dispatch.trial import round_trip
from training import wording
from training.replay import words
from training.replay.outcome import Outcome
from training.replay.tables import TimeUnit
from twoq_env.logs.options import SECOND, spell_duration
from twoq_env.phrases import listed

# Each follows "passed over, as".
_GROUNDS = {
    Reason.TOO_LONG: "the order of services is too long to follow by hand",
    Reason.LESSER_TIMETABLE: "the timetable {rival} does as well or better in the table below",
    Reason.BEATEN: "{rival} does clearly better on held-out data",
    Reason.BEATEN_AS_SHOWN: "{rival} does clearly better in the table below",
    Reason.FAR_BEHIND_AS_SHOWN: (
        f"{{rival}} is at least {TOO_LARGE_FOR_A_TIE:.0%} ahead in the table below, which may be "
        "chance but is too much to risk"
    ),
    Reason.UNSTEADY_TIMETABLE: "another timetable, {rival}, did better on held-out data",
}


def headline(outcome: Outcome) -> list[str]:
    """Return the recommendation, line by line."""
    has_evidence = outcome.comparison.held_out.can_tell
    reasons = _reasons(outcome) if has_evidence else _reasons_without_evidence(outcome)
    return [*_the_rule(outcome), _its_waits(outcome), *reasons]


def _the_rule(outcome: Outcome) -> Iterator[str]:
    name = outcome.choice.name
    rule = outcome.comparison.shown.rules[name]
    does = words.meaning(outcome, name)
    if isinstance(rule.policy, FixedTimetable):
        does = wording.full_order(rule.timetables[0], rule.queues)
    guard = ""
    if rule.guard is not None:
        guard = f", with a guard for waits of {wording.duration(rule.guard.limit_ns / SECOND)}"
    yield f"Recommended: {name} ({does}){guard}."
    yield from words.bands_in_full(outcome, rule)


def _its_waits(outcome: Outcome) -> str:
    shown = outcome.comparison.shown
    rule = shown.rules[outcome.choice.name]
    waits = shown.waits[outcome.choice.name]
    unit = TimeUnit.of(outcome)
    longest = unit.write(waits.max_wait)
    text = f"Its mean wait is {unit.write(waits.mean_wait)} and its longest {longest}"

    has_capacity = not shown.model.dynamics.empties
    if has_capacity and waits.unserved:
        arrivals = sum(rows.arrivals for rows in shown.log.rows)
        return f"{text}, and {waits.unserved:,} of {arrivals:,} are unserved at the end."
    least_limit_ns = round_trip(shown.model) * shown.log.period_ns
    could_take_a_guard = rule.guard is None and not rule.timetables
    if could_take_a_guard and waits.max_wait > least_limit_ns / SECOND:
        promise = "" if has_capacity else f", down to {spell_duration(least_limit_ns)}"
        return f"{text}; `max_wait` limits that{promise}."
    return f"{text}."


def _reasons(outcome: Outcome) -> Iterator[str]:
    """Say why this rule was chosen, and then how it does against the usual one."""
    comparison = outcome.comparison
    name = outcome.choice.name
    usual = outcome.compared_with
    against_usual = comparison.held_out.saving(name, usual)
    simpler = comparison.eligible[: comparison.eligible.index(name)]
    winners = _winners_over(comparison, name)

    rule = "rule" if comparison.limit_ns is None else "rule that keeps the limit"
    if winners:
        yield "It is the simplest of the rules that are not passed over."
        yield from _passed_over(outcome, winners, "Better on held-out data")
    else:
        yield f"No {rule} clearly beats it on held-out data, and a tie goes to the simpler rule."

    # A reader will ask about each simpler rule that nothing clearly beats, and about the usual one.
    in_question = [
        each
        for each in simpler
        if not _winners_over(comparison, each) or (each == usual and not against_usual.clear)
    ]
    yield from _passed_over(outcome, in_question, "Simpler")
    yield f"On held-out data it {words.compared(against_usual, usual)}."
    if name != EXHAUSTIVE and _exhaustive_beats_oldest_first(comparison):
        against_exhaustive = comparison.held_out.saving(name, EXHAUSTIVE)
        yield f"On the same data it {words.compared(against_exhaustive, EXHAUSTIVE)}."


def _exhaustive_beats_oldest_first(comparison: Comparison) -> bool:
    """Then part of any saving over oldest-first could be had with a rule just as plain."""
    trials = (comparison.shown, comparison.held_out)
    return any(trial.saving(EXHAUSTIVE, OLDEST_FIRST).share > 0 for trial in trials)


def _winners_over(comparison: Comparison, name: str) -> list[str]:
    """Return the eligible rules that clearly beat this one on held-out data."""
    return [each for each in comparison.eligible if comparison.held_out.saving(each, name).clear]


def _passed_over(outcome: Outcome, names: list[str], merit: str) -> Iterator[str]:
    """Give one sentence for each objection to these rules, which have this merit."""
    by_objection: dict[Objection, list[str]] = defaultdict(list)
    for name in names:
        by_objection[outcome.choice.objections[name]].append(name)
    for objection, rules in by_objection.items():
        reason = _GROUNDS[objection.reason].format(rival=objection.rival)
        yield f"{merit}, but passed over: {listed(rules)}, as {reason}."


def _reasons_without_evidence(outcome: Outcome) -> Iterator[str]:
    absent = outcome.comparison.absent
    if absent:
        yield (
            f"No saving is claimed, since the held-out last part of the log has no arrivals for "
            f"{listed(absent)}; `until` can end the log sooner."
        )
    else:
        yield "The log is too short to tell the rules apart, so no saving is claimed."

    others = [name for name in outcome.choice.finalists if name != outcome.choice.name]
    if others:
        yield f"A simple rule is preferred, and it does at least as well here as {listed(others)}."
    else:
        yield "A simple rule is preferred, and it is the only one that qualifies."
