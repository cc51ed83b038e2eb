"""The practitioner's answers: which timetable to run, and what watching the queues would save."""

from dataclasses import dataclass

import numpy as np

from baselines.mdp.optimum import Solution
from baselines.scoring.simulation import Interval
from baselines.scoring.yardstick import BEST_TIMETABLES, Yardstick, best_of
from baselines.timetables import cyclic
from baselines.timetables.cost import long_run_cost
from baselines.timetables.search import BestTimetable, best_timetable
from twoq_env.model import QueueModel
from twoq_env.scales import length_ranges

_RULE_ROWS = 16


@dataclass(frozen=True)
class SwitchingRule:
    """For each (x, y): when `slow` holds x, serve it if `fast` holds fewer than y."""

    slow: int
    fast: int
    thresholds: list[tuple[int, int]]


@dataclass(frozen=True)
class Advice:
    """`saving` is the share of the timetable's cost that the policy `live_policy` saves."""

    timetable: BestTimetable
    long_run_cost: float | None
    k_star: int | None
    live_policy: str
    saving: float
    saving_interval: Interval | None
    rule: SwitchingRule | None


def advise(yardstick: Yardstick) -> Advice:
    model, timetable = yardstick.model, best_timetable(yardstick.model)
    row = best_of(yardstick.rows, BEST_TIMETABLES)
    interval = None
    if row.gap_interval is not None:
        low, high = (gap / (1 + gap) for gap in row.gap_interval)
        interval = (low, high)
    return Advice(
        timetable=timetable,
        long_run_cost=long_run_cost(model, timetable) if model.capacity is None else None,
        k_star=cyclic.k_star(model) if cyclic.has_closed_form(model) else None,
        live_policy=yardstick.reference,
        saving=row.gap / (1 + row.gap),
        saving_interval=interval,
        rule=_switching_rule(model, yardstick.solution),
    )


def _switching_rule(model: QueueModel, best: Solution | None) -> SwitchingRule | None:
    """None unless the optimal policy is a threshold over the usual lengths."""
    if best is None or model.n_queues > 2:
        return None
    slow = int(model.cost_rates.argmin())
    fast = 1 - slow
    reach = length_ranges(model)
    lengths = np.arange(0, reach[slow], -(-reach[slow] // _RULE_ROWS))
    states = np.zeros((len(lengths), 2 * reach[fast], 2))
    states[..., slow], states[..., fast] = lengths[:, None], np.arange(2 * reach[fast])
    serves_slow = best.policy.predict(states)[0] == slow
    counts = serves_slow.sum(axis=1)
    within = (counts > 0) & (counts < 2 * reach[fast])
    if not (within.any() and np.array_equal(serves_slow, states[..., fast] < counts[:, None])):
        return None
    thresholds = zip(lengths[within].tolist(), counts[within].tolist(), strict=True)
    return SwitchingRule(slow, fast, list(thresholds))
