"""Exact scoring of policies that observe only the queues' ages."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from baselines import accuracy
from baselines.accuracy import Effort, Evaluation, too_large
from baselines.policies.asking import Asker, as_probabilities
from baselines.policies.timetable import Timetable, shortest_form
from baselines.timetables.cost import ROUNDING, timetable_cost
from twoq_env.model import Ints, Observations, QueueModel

_ASK_WORK = 50_000  # what one question to a network costs, counted as entries
_BRANCH_WORK = 300  # and one branch of a random policy


class Followed(NamedTuple):
    timetable: Timetable
    repeats: bool


def blind_cost(model: QueueModel, asker: Asker, effort: Effort) -> Evaluation:
    followed = followed_timetable(model, asker, effort)
    if followed is None:
        return _random_cost(model, asker, effort)
    timetable, repeats = followed
    result = timetable_cost(model, timetable, effort)
    if repeats:
        return result
    unknown = accuracy.unserved_tail(model, accuracy.horizon(model, effort.tolerance / 10))
    return replace(result, error_bound=result.error_bound + unknown)


def followed_timetable(model: QueueModel, asker: Asker, effort: Effort) -> Followed | None:
    """What a blind policy does, and whether it is known to repeat; None if it is random.

    If a queue starves the ages never come back. Then the timetable holds until the discount
    has made the rest negligible.
    """
    ages = np.ones((1, model.n_queues), dtype=np.float32)
    first_seen: dict[bytes, int] = {}
    actions: list[int] = []
    for period in range(accuracy.horizon(model, effort.tolerance / 10)):
        if (lap_start := first_seen.setdefault(ages.tobytes(), period)) < period:
            break
        effort.check_work(period * _ASK_WORK)
        chances = as_probabilities(asker.at(ages.copy()), model.n_queues)[0]
        if chances.max() < 1:
            return None
        actions.append(int(chances.argmax()))
        ages += 1
        ages[0, actions[-1]] = 1
    asker.refuse_sampling(np.array([np.frombuffer(seen, np.float32) for seen in first_seen]))
    return Followed(shortest_form(actions[:lap_start], actions[lap_start:]), lap_start < period)


def _random_cost(model: QueueModel, asker: Asker, effort: Effort) -> Evaluation:
    """Follows the distribution of the ages, with the mean lengths that go with each."""
    if model.capacity is not None:
        raise too_large("a random blind policy has no exact score when there is a capacity")
    periods = accuracy.horizon(model, effort.tolerance / 10)
    rates = np.array(model.rates)
    ages = np.ones((1, model.n_queues), dtype=np.float32)
    mass, lengths = np.ones(1), accuracy.mean_start(model)[None]
    cost, error, work = 0.0, accuracy.unserved_tail(model, periods), 0.0
    allowed = effort.tolerance * accuracy.cost_floor(model) / (2 * periods)
    for period in range(periods):
        branches = mass[:, None] * as_probabilities(asker.at(ages), model.n_queues)
        at_stake = accuracy.unserved_tail(model, period)
        kept = branches * at_stake > allowed / branches.size
        error += branches[~kept].sum() * at_stake
        parents, actions = kept.nonzero()
        if not len(parents):
            break
        work += _ASK_WORK + _BRANCH_WORK * len(parents)
        # The work still to come is at least this period's, for as long as the discount lasts.
        effort.check_work(work + _BRANCH_WORK * len(parents) * (periods - period) / 4)

        weights, waiting = branches[kept], actions[:, None] != np.arange(model.n_queues)
        left = lengths[parents] * waiting
        cost += model.gamma**period * weights @ (model.arrival_cost + left @ model.unit_costs)
        ages, children = _distinct_rows(ages[parents] * waiting + 1)
        mass = np.bincount(children, weights).astype(np.float64)
        totals = [np.bincount(children, weights * column) for column in left.T]
        lengths = np.stack(totals, axis=1) / mass[:, None] + rates
    return Evaluation(float(cost), float(error + ROUNDING * cost))


def _distinct_rows(rows: Observations) -> tuple[Observations, Ints]:
    """As `np.unique(axis=0, return_inverse=True)`, which is many times slower."""
    order = np.lexsort(rows.T)
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    inverse = np.empty(len(rows), dtype=np.int64)
    inverse[order] = is_new.cumsum() - 1
    return rows[order[is_new]], inverse
