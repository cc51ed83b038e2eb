"""Runs a policy on a log's real arrivals, and measures each customer's wait."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from baselines.policies.asking import Asker, Policy, as_actions
from baselines.policies.timetable import Timetable, check_fits
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import SECOND
from twoq_env.model import Floats, Ints, QueueModel, checked_model
from twoq_env.view import View

_REMEMBERED_STATES = 200_000
_CHUNK = 10_000


@dataclass(frozen=True)
class Waits:
    """In seconds. `weighted_wait` is the mean with each customer counted by their holding cost,
    and `by_queue` holds every customer's wait, in order of arrival. `unserved` counts those who
    were still waiting when the log ended."""

    mean_wait: float
    p95_wait: float
    max_wait: float
    weighted_wait: float
    by_queue: list[Floats] = field(repr=False, compare=False)
    unserved: int = 0


def replay(
    model: QueueModel, log: ArrivalLog, policy: Policy, seed: int = 0, blind: bool = False
) -> Waits:
    """The policy picks a queue at the end of each period, and its oldest customers leave.

    Whoever is left after the last decision counts with the wait so far. The model gives the
    capacity and the holding costs, and `seed` is for a policy that returns probabilities.
    """
    if checked_model(model).n_queues != len(log.names):
        raise ValueError(f"the log has {len(log.names)} queues and the model {model.n_queues}")
    if isinstance(policy, Timetable):
        check_fits(policy, model)
        actions = policy.actions(np.arange(log.periods))
    else:
        # Ages move as the lengths of queues that gain one a period and are served whole.
        gains, capacity = (
            (np.ones_like(log.counts), None) if blind else (log.counts, model.capacity)
        )
        decisions = _decisions(Asker(policy, View(model, blind)), gains, capacity, seed)
        actions = np.array(list(decisions), dtype=np.int64)

    by_queue, unserved = [], 0
    for queue, times in enumerate(log.times):
        services = np.flatnonzero(actions == queue)
        gone = _gone_by(log.counts[:, queue].cumsum()[services], model.capacity)
        unserved += len(times) - int(gone.max(initial=0))
        leaves_after = np.append(services, log.periods - 1)
        periods = leaves_after[gone.searchsorted(np.arange(len(times)), side="right")]
        by_queue.append(((periods + 1) * log.period_ns - times) / SECOND)
    waits = np.concatenate(by_queue)
    weights = np.repeat(model.unit_costs, [len(times) for times in log.times])
    return Waits(
        mean_wait=float(waits.mean()),
        p95_wait=float(np.percentile(waits, 95)),
        max_wait=float(waits.max()),
        weighted_wait=float(np.average(waits, weights=weights)),
        by_queue=by_queue,
        unserved=unserved,
    )


def _gone_by(arrived: Ints, capacity: int | None) -> Ints:
    """How many have left after each service: gone[n] = min(arrived[n], gone[n − 1] + capacity)."""
    if capacity is None or not len(arrived):
        return arrived
    places = min(capacity, int(arrived[-1])) * np.arange(1, len(arrived) + 1)
    return np.asarray(places + np.minimum(0, np.minimum.accumulate(arrived - places)))


def _decisions(asker: Asker, gains: Ints, capacity: int | None, seed: int) -> Iterator[int]:
    """States come back often, and asking is slow, so certain answers are remembered."""
    rng, lengths = np.random.default_rng(seed), [0] * gains.shape[1]
    known: dict[tuple[int, ...], int] = {}
    for first in range(0, len(gains), _CHUNK):
        for arrivals in gains[first : first + _CHUNK].tolist():
            state = tuple(map(operator.add, lengths, arrivals))
            action = known.get(state)
            if action is None:
                decision = asker.at(np.array([state], dtype=np.float32))
                action = int(as_actions(decision, rng)[0])
                if decision.ndim == 1 and len(known) < _REMEMBERED_STATES:
                    known[state] = action
            lengths = list(state)
            lengths[action] -= min(state[action], capacity or state[action])
            yield action
    if known:
        asker.refuse_sampling(np.array(list(known), dtype=np.float32))
