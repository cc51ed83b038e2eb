"""The sentences that go with a replay's tables. The recommendation itself is in `headline`."""

from collections.abc import Iterator

from baselines.dispatch.kinds.timetables import ClockBands
from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.study import CLOCK_BANDS, EXHAUSTIVE, OLDEST_FIRST
from baselines.dispatch.trial import WORTH_IT, Saving
from baselines.scoring.reference import OPTIMAL
from baselines.scoring.rows import BEST_TIMETABLES
from training import wording
from training.replay.given_rule import OWN, SAVED
from training.replay.outcome import Outcome, band_hours
from training.replay.tables import TimeUnit
from twoq_env.logs.options import spell_duration
from twoq_env.phrases import listed

_RUSH_HOURS = "The mix of arrivals follows the time of day"
_MEANINGS = {
    OLDEST_FIRST: "serve whoever has waited longest",
    EXHAUSTIVE: "empty the present queue, then serve whoever has waited longest",
    CLOCK_BANDS: "a timetable by the time of day",
    SAVED: "the saved rule from `rule`",
    OWN: "your function from `rule`",
}


def meaning(outcome: Outcome, name: str) -> str:
    """Return a few words on what a rule does."""
    rule = outcome.comparison.shown.rules[name]
    assumed = "Poisson arrivals"
    if outcome.study.simulator.differs_from_model:
        assumed += " and empty services"
    if name in BEST_TIMETABLES:
        return f"{wording.best_timetable(outcome.is_proven_best(rule.timetables[0]))} for {assumed}"
    meanings = {**_MEANINGS, OPTIMAL: f"optimal for {assumed}"}
    does = meanings.get(name) or wording.meaning(name) or "an agent trained on the first part"
    return f"{does}; may move early, while nobody waits" if rule.moves_when_idle else does


def compared(saving: Saving, other: str) -> str:
    """Say how a rule did against another, as in "it ... ". Only a clear saving gets a figure."""
    if saving.interval is None or not saving.beyond_chance:
        return f"ties with {other}, as chance could explain the difference"
    if abs(saving.share) < WORTH_IT:
        return f"ties with {other}, as they differ by under {WORTH_IT:.0%}"
    low, high = sorted(abs(end) for end in saving.interval)
    amount = f"{wording.percent(abs(saving.share), 1)} {'less' if saving.share > 0 else 'more'}"
    interval = wording.percent_range((low, high), 1)
    return f"gives {amount} waiting (95% interval {interval}) than {other}"


def bands_in_full(outcome: Outcome, rule: DispatchRule) -> Iterator[str]:
    """Give a line for each band of a timetable by the clock, and one on its zone."""
    if not isinstance(rule.policy, ClockBands):
        return
    for hours, timetable in zip(band_hours(rule.policy), rule.timetables, strict=True):
        yield f"  {hours}  {wording.full_order(timetable, rule.queues)}"
    if rule.zone is None:
        yield "These hours are by the log's own clock. It names no zone, and `timezone` gives one."
    elif rule.zone == outcome.log.zone:
        yield f"These hours are in {rule.zone}. For the server's own zone, give `timezone`."
    else:
        yield f"These hours are in {rule.zone}, the zone that the rule was made for."


def about_the_rules(outcome: Outcome) -> Iterator[str]:
    """Explain the table of rules."""
    comparison = outcome.comparison
    study = outcome.study
    mean_wait = "mean wait" if study.model.holding_costs is None else "mean wait by holding cost"

    least = f"a {mean_wait} of {TimeUnit.of(outcome).write(outcome.hindsight.weighted_wait)}"
    if outcome.hindsight.exact:
        yield f"The gap is to hindsight: knowing every arrival, the best dispatcher has {least}."
    else:
        yield (
            f"The gap is to a proven lower bound, {least}, so the true gaps may be smaller. "
            "This log is too large for the exact hindsight optimum."
        )
    if not study.model.dynamics.empties:
        yield "The unserved were still waiting at the end, and count with their wait so far."

    last_part = (
        f"the last {comparison.held_out.log.periods:,} of {outcome.log.periods:,} periods of "
        f"{spell_duration(outcome.log.period_ns)}"
    )
    if comparison.held_out is not comparison.shown:
        yield f"Held out is the {mean_wait} in {last_part}, with rules fitted on the rest."
    elif study.is_split:
        yield f"All waits are for {last_part}. Rules were fitted on the rest."

    ineligible = [name for name in comparison.in_both if name not in comparison.eligible]
    if study.limit_ns is not None:
        yield "Every rule that looks at the queues has the guard."
        if ineligible:
            yield f"These do not keep the limit: {listed(ineligible)}."
    elif ineligible:
        yield f"These leave out a queue for good, and cannot be recommended: {listed(ineligible)}."

    agents = comparison.shown.rules.keys() - comparison.baselines - {SAVED, OWN}
    if agents:
        yield wording.BUILT_IN_AGENTS


def about_timetables(outcome: Outcome) -> Iterator[str]:
    """Say what to run without a live view of the queues, and whether the clock would help."""
    comparison = outcome.comparison
    rules = comparison.shown.rules
    eligible = [name for name in outcome.fixed_timetables if name in comparison.eligible]
    short = [name for name in eligible if rules[name].is_short]
    if short and short[0] != outcome.choice.name:
        name = short[0]
        among = "fixed timetables" if name == eligible[0] else "short fixed timetables"
        order = wording.full_order(rules[name].timetables[0], outcome.log.names)
        yield f"Without a live view, {name} did best of the {among} tried: {order}."
    if eligible and not rules[eligible[0]].is_short and eligible[0] != outcome.choice.name:
        yield f"The order of {eligible[0]} is too long to print here; `json` has it."

    if CLOCK_BANDS in comparison.eligible:
        sentence = f"{_RUSH_HOURS}."
        if eligible:
            saving = comparison.held_out.saving(CLOCK_BANDS, eligible[0])
            sentence += f" On held-out data {CLOCK_BANDS} {compared(saving, eligible[0])}."
        yield sentence
        if outcome.choice.name != CLOCK_BANDS:  # or else the headline has them
            yield from bands_in_full(outcome, rules[CLOCK_BANDS])
    elif outcome.rush_hours and not comparison.held_out.can_tell:
        yield f"{_RUSH_HOURS}, but a timetable by the clock cannot be tested on this log."
    elif outcome.rush_hours:
        yield f"{_RUSH_HOURS}, but no timetable by the clock was found that beats those above."


def warnings(outcome: Outcome) -> Iterator[str]:
    """Give what could make the advice wrong."""
    study = outcome.study
    poor_fits = study.poor_fits()
    if poor_fits:
        yield f"Poisson is a poor fit for {listed(poor_fits)}, whose variance is far from the mean"
    yield from outcome.model_warnings()
    if study.limit_ns is not None and not study.model.dynamics.empties:
        yield "with a capacity the limit held on this log, but a larger burst can break it"
