"""Each kind of dispatch rule, as one class: its stored data, its checks, and how it decides.

To add a kind, write a subclass of `Kind` and list it in `AnyKind`. It can then be replayed, saved
as `rule.json` and deployed as `rule.py`. `base.py` has the rules that such a class must follow.
"""

from typing import get_args

from baselines.dispatch.kinds.indices import (
    Exhaustive,
    OldestFirst,
    SetupIndexRule,
    WeightedLength,
    WhittleIndex,
)
from baselines.dispatch.kinds.network import Network
from baselines.dispatch.kinds.table import DecisionTable
from baselines.dispatch.kinds.timetables import ClockBands, FixedTimetable

AnyKind = (
    FixedTimetable
    | ClockBands
    | OldestFirst
    | Exhaustive
    | WeightedLength
    | WhittleIndex
    | SetupIndexRule
    | DecisionTable
    | Network
)
KINDS = get_args(AnyKind)
