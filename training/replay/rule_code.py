"""`rule.py`: a saved rule as a program that needs only the standard library.

Its code is the source of the very functions that the replay ran. Users' text, such as the names
of queues, enters it only as literals.
"""

import inspect
import textwrap
import unicodedata
from collections.abc import Callable, Mapping
from pprint import pformat
from typing import Any

from baselines.dispatch.kinds.base import StoredPart
from baselines.dispatch.kinds.indices import staying_when_idle
from baselines.dispatch.loop import Choose, Clock
from training.replay.saved_rule import SavedRule
from twoq_env.logs.options import SECOND

RULE_CODE = "rule.py"

_PROGRAM = '''\
"""A dispatch rule from twoq replay. It needs only the standard library.

Call it at the end of each period in which the server is free, and serve the queue that it names:

    queue = decide(lengths, oldest_waits, server, clock)

lengths:      a dict from each name in QUEUES to the number who are waiting there.
oldest_waits: a dict from each name to the seconds that its first customer has waited.
server:       the name of the queue that the server is at, or None at a cold start.
clock:        {about_clock}

{about_empty_services}

Names may be spelled as in the log: letter case and stray spaces do not matter. The answer is
spelled as in `lengths`.

A timetable moves on with each call. For a second server, or to begin again, use new_rule().
"""

from __future__ import annotations

import base64
import bisect
import math
import operator
import unicodedata
import zlib
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

# Inside the rule, queues are numbered by their place in QUEUES.
Lengths = Seconds = Sequence  # a value for each queue
Clock = Any  # seconds after midnight, or None
Choose = Callable  # from the lengths, the oldest waits, the server and the clock, to a queue

{constants}

{definitions}

def new_rule() -> Callable[..., str]:
    """Return the function `decide`, with any timetable at its beginning."""
    decide = by_name({choose}, QUEUES, BUSIEST)
    decide.timezone = TIMEZONE  # so that twoq replay --rule rule.py:decide gives it that clock
    return decide


{data}
decide = new_rule()
'''
_EMPTY_SERVICES = {
    True: "After any set-up, run the service even if that queue is empty.",
    False: "If that queue is empty after any set-up, skip the service, and call a period later.",
}
_CLOCK_UNUSED = "not used by this rule, and may be left out."
_CLOCK_IN_ZONE = """the seconds since midnight in TIMEZONE, which need not be this machine's zone.
              For a rule in another zone, run twoq replay again with --timezone."""
_CLOCK_OF_LOG = "the seconds since midnight by the clock that wrote the log, which named no zone."


def rule_code(saved: SavedRule) -> str:
    """Return the text of `rule.py`."""
    definitions = [_as_class("Policy", saved.policy, saved.policy.start)]
    data = {"POLICY": saved.policy.constants()}
    choose = "Policy(**POLICY).start()"
    if saved.stays_when_idle:
        definitions.append(inspect.getsource(staying_when_idle))
        choose = f"staying_when_idle({choose})"
    if saved.guard is not None:
        definitions.append(_as_class("Guard", saved.guard, saved.guard.around))
        data = {"GUARD": saved.guard.constants(), **data}
        choose = f"Guard(**GUARD).around({choose})"
    definitions += [inspect.getsource(name_key), inspect.getsource(by_name)]

    about_clock = _CLOCK_UNUSED
    if saved.policy.reads_clock:
        about_clock = _CLOCK_OF_LOG if saved.timezone is None else _CLOCK_IN_ZONE
    constants = {
        "NAME": saved.name,
        "QUEUES": list(saved.queues),
        "BUSIEST": saved.queues[saved.model.rates.index(max(saved.model.rates))],
        "PERIOD_SECONDS": saved.period_ns / SECOND,
        "TIMEZONE": saved.timezone,
    }
    return _PROGRAM.format(
        about_clock=about_clock,
        about_empty_services=_EMPTY_SERVICES[saved.empty_services],
        constants=_assignments(constants),
        definitions="\n\n".join(definitions),
        choose=choose,
        data=_assignments(data),
    )


def _as_class(name: str, part: StoredPart, method: Callable[..., Any]) -> str:
    """Return a class with the part's docstring and one method. Its keywords become attributes."""
    summary = inspect.getdoc(part) or ""
    docstring = f'"""{summary}\n"""' if "\n" in summary else f'"""{summary}"""'
    body = textwrap.indent(docstring, "    ") + "\n\n" + inspect.getsource(method)
    return f"class {name}(SimpleNamespace):\n{body}"


def _assignments(values: Mapping[str, Any]) -> str:
    return "".join(
        f"{name} = {pformat(value, width=90, compact=True, sort_dicts=False)}\n"
        for name, value in values.items()
    )


# The two functions below are copied into `rule.py`. A test holds the first to the reader's own.


def name_key(name: Any) -> str:
    """Return what all spellings of a name share."""
    invisible = dict.fromkeys(map(ord, "\0\ufeff\u200b"))
    words = unicodedata.normalize("NFC", str(name)).translate(invisible).split()
    return " ".join(words).casefold()


def by_name(choose: Choose, queues: list[str], busiest: str) -> Callable[..., Any]:
    """Turn a rule that numbers its queues into one that takes and gives their names."""
    numbers = {name_key(name): queue for queue, name in enumerate(queues)}

    def number_of(name: str) -> int:
        key = name_key(name)
        if key not in numbers:
            raise ValueError(f"this rule has no queue {name!r}; its queues are {queues}")
        return numbers[key]

    def decide(
        lengths: Mapping[str, int],
        oldest_waits: Mapping[str, float],
        server: str | None = None,
        clock: Clock = None,
    ) -> str:
        spellings = list(queues)
        if server is not None:
            spellings[number_of(server)] = server

        # A queue may come under several spellings. The one with the most customers is kept.
        counts = [0] * len(queues)
        for name in sorted(lengths, key=lengths.__getitem__):
            queue = number_of(name)
            counts[queue] += lengths[name]
            spellings[queue] = name

        longest: dict[int, float] = {}
        for name, wait in oldest_waits.items():
            queue = number_of(name)
            if counts[queue]:
                longest[queue] = max(longest.get(queue, 0.0), wait or 0.0)
        for queue, count in enumerate(counts):
            if count and queue not in longest:
                raise KeyError(f"oldest_waits lacks {spellings[queue]!r}, where someone waits")
        waits = [longest.get(queue, 0.0) for queue in range(len(queues))]

        if server is None:  # a cold start: as if it stood at the oldest customer, if there is one
            server = queues[max(longest, key=waits.__getitem__)] if longest else busiest
        return spellings[choose(counts, waits, number_of(server), clock)]

    return decide
