"""Which rule to recommend, and why each other one is passed over.

The eligible rules go through a few rounds, each of which may object to some. The simplest rule
that is left is recommended. The objections are kept, so that the output can give the real reason.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Enum, auto

from baselines.dispatch.comparison import Comparison
from baselines.dispatch.study import CLOCK_BANDS, OLDEST_FIRST

# A rule that waits this much less is not passed up, even if the cause is a single burst.
TOO_LARGE_FOR_A_TIE = 0.25


class Reason(Enum):
    """Why a rule is passed over."""

    TOO_LONG = auto()  # a timetable that nobody could follow by hand
    LESSER_TIMETABLE = auto()  # another timetable did better in the shown trial
    BEATEN = auto()  # clearly, on held-out data
    BEATEN_AS_SHOWN = auto()  # clearly, in the shown trial
    FAR_BEHIND_AS_SHOWN = auto()  # by too much for a tie, though it may be chance
    UNSTEADY_TIMETABLE = auto()  # another timetable did better on held-out data


@dataclass(frozen=True)
class Objection:
    """A reason for passing over a rule, and the rule that it lost to, if any."""

    reason: Reason
    rival: str | None = None


@dataclass(frozen=True)
class Choice:
    """A recommendation.

    Attributes:
        name: The rule.
        finalists: The rules that it was picked from, itself among them.
        objections: By name, why other eligible rules were passed over.
    """

    name: str
    finalists: list[str]
    objections: dict[str, Objection]


_Round = Callable[[Comparison, str, list[str]], Objection | None]
"""From the evidence, a rule and all that are still in, to an objection to that rule."""


def recommend(comparison: Comparison, without: Collection[str] = ()) -> Choice:
    """Choose among the eligible rules, leaving out those in `without`."""
    rounds: list[_Round] = [_too_long, _lesser_timetable]
    if comparison.held_out.can_tell:
        rounds += [_beaten, _behind_as_shown, _unsteady_timetable]

    remaining = [name for name in comparison.eligible if name not in without]
    objections: dict[str, Objection] = {}
    for object_to in rounds:
        verdicts = {name: object_to(comparison, name, remaining) for name in remaining}
        survivors = [name for name, verdict in verdicts.items() if verdict is None]
        if survivors:  # a round that objects to everyone settles nothing
            objections |= {name: verdict for name, verdict in verdicts.items() if verdict}
            remaining = survivors

    if comparison.held_out.can_tell:
        return Choice(remaining[0], remaining, objections)

    # With no test on new data, a fitted rule's lead may be luck. So keep to the usual ones.
    usual = [name for name in remaining if name == OLDEST_FIRST or name in comparison.timetables]
    finalists = usual or remaining
    least_wait = min(finalists, key=lambda name: comparison.shown.waits[name].weighted_wait)
    return Choice(least_wait, finalists, objections)


def _too_long(comparison: Comparison, name: str, remaining: list[str]) -> Objection | None:
    return None if comparison.shown.rules[name].is_short else Objection(Reason.TOO_LONG)


def _lesser_timetable(comparison: Comparison, name: str, remaining: list[str]) -> Objection | None:
    timetables = [each for each in comparison.timetables if each in remaining]
    if name in timetables[1:]:
        return Objection(Reason.LESSER_TIMETABLE, timetables[0])
    return None


def _beaten(comparison: Comparison, name: str, remaining: list[str]) -> Objection | None:
    for rival in remaining:
        if comparison.held_out.saving(rival, name).clear:
            return Objection(Reason.BEATEN, rival)
    return None


def _behind_as_shown(comparison: Comparison, name: str, remaining: list[str]) -> Objection | None:
    """A quiet held-out part may hide a weakness that the whole log shows.

    The rivals have seen that log, so only those count that learn nothing from it but its rates.
    """
    rivals = [each for each in remaining if each in comparison.baselines and each != CLOCK_BANDS]
    for rival in rivals:
        saving = comparison.shown.saving(rival, name)
        if saving.clear:
            return Objection(Reason.BEATEN_AS_SHOWN, rival)
        if saving.share >= TOO_LARGE_FOR_A_TIE:
            return Objection(Reason.FAR_BEHIND_AS_SHOWN, rival)
    return None


def _unsteady_timetable(
    comparison: Comparison, name: str, remaining: list[str]
) -> Objection | None:
    """Where the two trials disagree on the timetable, a live rule is the safer choice."""
    if name not in comparison.timetables:
        return None
    waits = comparison.held_out.waits
    for rival in comparison.timetables:
        is_better = waits[rival].weighted_wait < waits[name].weighted_wait
        if is_better and comparison.shown.rules[rival].is_short:
            return Objection(Reason.UNSTEADY_TIMETABLE, rival)
    return None
