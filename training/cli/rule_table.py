"""Prints the optimal rule for `twoq solve`. Its tests read the text back and score it."""

from collections import defaultdict
from itertools import groupby
from typing import NamedTuple

import numpy as np

from baselines.scoring.rule_table import SwitchingRule
from training import wording
from training.cli import display
from twoq_env.model import QueueModel

_MOST_LINES = 40  # for one rule; a longer one is shown in part


class _Line(NamedTuple):
    """Neighbouring lengths of a rule's `slow` queue that share their advice."""

    lengths: str
    threshold: int | None
    below: int  # the queue to serve below the threshold
    exceptions: str


def print_rules(model: QueueModel, rules: list[SwitchingRule], left_out: list[str]) -> None:
    """Print a table for each phase, and then which states the tables leave out."""
    if not rules:
        display.say(
            "The optimal rule fits no short table here. In Python it is solve(model).policy."
        )
        return

    for phase, in_phase in groupby(rules, key=lambda rule: rule.phase):
        heading = "The optimal rule"
        if phase is not None:
            heading += f" {'for' if model.members else 'in'} {wording.phase_name(model, phase)}"
        if model.dynamics.timed:
            _print_when_to_leave(heading, list(in_phase), model.n_queues)
        else:
            _print_thresholds(heading, next(in_phase))

    if any(len(_lines(rule)) > _MOST_LINES for rule in rules):
        left_out = ["lengths between the rows, which --json lists", *left_out]
    display.say(f"Left out: {'; '.join(left_out)}. In Python, solve(model).policy has every state.")


def _print_thresholds(heading: str, rule: SwitchingRule) -> None:
    """The table for a server that has no position."""
    slow = f"queue {rule.slow}"
    fast = f"queue {rule.fast}"

    def when(threshold: int | None) -> str:
        if threshold is None:
            return "always"
        return f"{fast} holds fewer than {threshold}" if threshold else "never"

    display.say("", f"{heading}, while {_range(rule)}:")
    display.print_table(
        (f"if {slow} holds", f"serve {slow}, and otherwise {fast}, when", "but"),
        [(line.lengths, when(line.threshold), line.exceptions) for line in _shown_lines(rule)],
        text=(1, 2),
    )


def _print_when_to_leave(heading: str, rules: list[SwitchingRule], n_queues: int) -> None:
    """The table for a server that has a position."""

    def what_to_do(rule: SwitchingRule, line: _Line) -> str:
        if line.threshold == 0:
            return f"leave for queue {rule.fast} at once"
        stays = line.below == rule.slow
        if line.threshold is None:
            return "stay" if stays else f"go to queue {line.below}"
        reached = f"queue {rule.fast} holds {line.threshold}"
        if stays:
            return f"stay until {reached}, then leave for it"
        return f"go to queue {line.below}, but to queue {rule.fast} once {reached}"

    others = ", with the queues that a row does not name empty" if n_queues > 2 else ""
    display.say("", f"{heading}, for a free server{others}:")
    display.print_table(
        ("server is at", "which holds", "while", "what to do", "but"),
        [
            (
                f"queue {rule.slow}",
                line.lengths,
                _fast_range(rule),
                what_to_do(rule, line),
                line.exceptions,
            )
            for rule in rules
            for line in _shown_lines(rule)
        ],
        text=(0, 2, 3, 4),
    )


def _range(rule: SwitchingRule) -> str:
    slow_range = f"queue {rule.slow} holds up to {rule.thresholds[-1][0]}"
    return slow_range if rule.fast_up_to is None else f"{slow_range} and {_fast_range(rule)}"


def _fast_range(rule: SwitchingRule) -> str:
    return "" if rule.fast_up_to is None else f"queue {rule.fast} holds up to {rule.fast_up_to}"


def _shown_lines(rule: SwitchingRule) -> list[_Line]:
    """All of the rule's lines, or evenly spaced ones if there are too many."""
    lines = _lines(rule)
    places = np.linspace(0, len(lines) - 1, min(len(lines), _MOST_LINES)).round()
    return [lines[int(place)] for place in places]


def _lines(rule: SwitchingRule) -> list[_Line]:
    exceptions = defaultdict(list)
    for length, first, last, queue in rule.exceptions:
        exceptions[length].append((first, last, queue))

    def advice(row: tuple[int, int | None]) -> tuple[int | None, int, str]:
        length, threshold = row
        last_below = rule.fast_up_to if threshold is None else threshold - 1
        below = rule.slow
        buts = []
        for first, last, queue in exceptions[length]:
            if (first, last) == (0, last_below):  # a third queue takes the place of staying
                below = queue
            else:
                buts.append(f"serve queue {queue} if queue {rule.fast} holds {_span(first, last)}")
        return threshold, below, "; ".join(buts)

    lines = []
    for shared, rows in groupby(rule.thresholds, key=advice):
        lengths = [length for length, _ in rows]
        lines.append(_Line(_span(lengths[0], lengths[-1]), *shared))
    return lines


def _span(first: int, last: int) -> str:
    return str(first) if first == last else f"{first} to {last}"
