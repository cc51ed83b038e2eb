"""The best timetable where that can be proven, and the best that a search finds elsewhere.

1. In the paper's model, its theorems give the answer.
2. Otherwise the problem on ages gives the best timetable without a capacity, and a cost that no
   timetable can go below. If the timetable attains that cost in the real model, it is proven.
3. Otherwise a local search improves the best of some hundreds of seeds.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from baselines.accuracy import Effort, TooLargeError
from baselines.policies.timetable import Timetable, round_robin, shortest_form
from baselines.timetables import cyclic
from baselines.timetables.age_problem import AgeOptimum, best_on_ages
from baselines.timetables.cost import timetable_cost
from baselines.timetables.cycles import evenly_spread, in_runs, most_overdue_first
from baselines.timetables.local_search import improved, rotations, short_orders
from baselines.timetables.screening import ApproximateCosts, OutOfWorkError
from twoq_env.model import QueueModel, checked_model
from twoq_env.scales import service_intervals
from twoq_env.types import Floats

_SEARCH_WORK = 7e5  # under a second
_PROVEN_WITHIN = 1e-6  # of the cost, which is the accuracy of every exact score
_WORTH_A_PROOF = 1.01  # a quick cost this near to the bound may turn out to attain it
_PROOF_EFFORT = Effort(tolerance=_PROVEN_WITHIN / 4, max_work=1e9)
_FINAL_EFFORT = Effort(tolerance=1e-5, max_work=1e8)

_SHORT_CYCLES = 256  # every cycle is a seed, up to the length that gives this many
_LENGTHS_TRIED = 40  # of cycles built from shares of the services
_SHORTEST_RANGE = 12  # those lengths go at least this far
_MAX_SPREAD_CYCLE = 400
_MAX_CYCLE_IN_RUNS = 20_000  # a long cycle is quick to score, and to read, if it has few runs


@dataclass(frozen=True, init=False, eq=False, repr=False)
class BestTimetable(Timetable):
    """A timetable that `best_timetable` found, and what is known of it.

    Attributes:
        proven: Whether no timetable costs less from the model's start, to one part in a million.
            If not, this is only the best found.
        lower_bound: No timetable costs less than this a period in the long run.
    """

    proven: bool
    lower_bound: float

    def __init__(self, timetable: Timetable, proven: bool, lower_bound: float) -> None:
        self.__dict__.update(vars(timetable), proven=proven, lower_bound=lower_bound)


@lru_cache(maxsize=32)
def best_timetable(model: QueueModel) -> BestTimetable:
    """Find the best policy that sees neither the queues nor the phase.

    The result is proven best for up to about five queues, unless a capacity is often reached or
    the phases are random. Otherwise it is the best that about a second's search finds.

    Args:
        model: The system.

    Returns:
        A `Timetable`, whose field `proven` says which of the two it is.

    Raises:
        InputError: If, in the paper's model, the cycle would have over 100,000 services.

    Example:
        >>> from twoq_env import QueueModel
        >>> best = best_timetable(QueueModel(rates=(1, 9)))
        >>> best.cycle, best.proven
        ((1, 1, 1, 0), True)
    """
    if checked_model(model).members and model.dynamics.empties:
        return best_timetable(_at_mean_rates(model))
    lower_bound = _long_run_bound(model)
    if cyclic.has_closed_form(model) and model.start is None:
        papers = cyclic.cyclic_timetable(model, cyclic.k_star(model))
        return BestTimetable(papers, True, lower_bound)

    on_ages = best_on_ages(model)
    screen = ApproximateCosts(model, _SEARCH_WORK)
    if on_ages is not None and _attains_its_bound(model, on_ages, screen):
        return BestTimetable(on_ages.timetable, True, lower_bound)

    finalists = improved(_seeds(model, on_ages), screen, model.n_queues)
    if on_ages is not None and model.phases is not None:
        finalists.append(on_ages.timetable)  # the screen may have left out the phases
    if model.members:  # at the mean rates, a cycle may suit the capacity that starves a member
        finalists.append(cheapest_rotation(model, round_robin(model)))
    return BestTimetable(_cheapest(model, finalists or [round_robin(model)]), False, lower_bound)


def cheapest_rotation(model: QueueModel, timetable: Timetable) -> Timetable:
    """The timetable's cycle, begun at the service that suits the model's start best."""
    if model.members and model.dynamics.empties:
        model = _at_mean_rates(model)
    screen = ApproximateCosts(model, _SEARCH_WORK)
    try:
        return min(map(Timetable, rotations(timetable.cycle)), key=screen.cost)
    except OutOfWorkError:
        return Timetable(timetable.cycle)


def _at_mean_rates(family: QueueModel) -> QueueModel:
    """Without a capacity a timetable's cost is linear in the rates, and so the same here."""
    return replace(family, rates=family.dynamics.mean_rates.tolist(), phases=None)


def _long_run_bound(model: QueueModel) -> float:
    """(Σ √(h · λ · service time))² / 2, with each queue's lowest rate if the rates vary."""
    dynamics = model.dynamics
    weights = model.unit_costs * dynamics.rates.min(axis=0) * dynamics.services
    return max(float(np.sqrt(weights).sum() ** 2 / 2), model.arrival_cost)


def _attains_its_bound(model: QueueModel, on_ages: AgeOptimum, screen: ApproximateCosts) -> bool:
    timetable, bound = on_ages
    with suppress(OutOfWorkError, TooLargeError):
        # With a capacity the exact cost takes a while, so the quick one is asked first.
        if model.dynamics.empties or screen.cost(timetable) <= bound * _WORTH_A_PROOF:
            result = timetable_cost(model, timetable, _PROOF_EFFORT)
            return result.cost + result.error_bound <= bound * (1 + _PROVEN_WITHIN)
    return False


def _cheapest(model: QueueModel, finalists: Sequence[Timetable]) -> Timetable:
    """The cheapest by exact cost, or the first if that would take long."""
    if len(set(finalists)) > 1:
        with suppress(TooLargeError):
            return min(finalists, key=lambda each: timetable_cost(model, each, _FINAL_EFFORT).cost)
    return finalists[0]


def _seeds(model: QueueModel, on_ages: AgeOptimum | None) -> Iterator[Timetable]:
    """Timetables to begin the search from. The likeliest come first, in case work runs out."""
    if on_ages is not None:
        yield on_ages.timetable
    if cyclic.has_closed_form(model):
        yield cyclic.cyclic_timetable(model, cyclic.k_star(model))
    yield round_robin(model)
    for shares in _service_shares(model):
        yield from _cycles_with(model, shares)
    for cycle in short_orders(model.n_queues, _SHORT_CYCLES):
        yield shortest_form((), cycle)


def _service_shares(model: QueueModel) -> Iterator[Floats]:
    """Ways to share the services among the queues. A queue without arrivals gets none."""
    dynamics = model.dynamics
    # By the square-root rule, which is best in the long run without a capacity.
    frequencies = (dynamics.mean_rates > 0) / service_intervals(model)
    if not dynamics.empties:
        # What each queue's load needs, plus a part of the time that is left.
        needed = dynamics.mean_rates / dynamics.capacity
        yield needed + max(0, 1 - dynamics.load) * frequencies
    yield frequencies


def _cycles_with(model: QueueModel, shares: Floats) -> Iterator[Timetable]:
    """Cycles of many lengths that share the services about so."""
    if not shares.any():  # the arrivals come to an end
        return
    shares = shares / shares.sum()
    setups = int(model.dynamics.setups.sum())
    # Long enough to serve the rarest queue a few times, and to make the set-ups a small part.
    longest = max(_SHORTEST_RANGE, 4 / shares[shares > 0].min(), 10 * setups)
    longest = min(longest, _MAX_CYCLE_IN_RUNS if setups else _MAX_SPREAD_CYCLE)
    lengths = np.unique(np.geomspace(model.n_queues, longest, _LENGTHS_TRIED).round().astype(int))
    by_urgency = most_overdue_first(shares, min(lengths[-1], _MAX_SPREAD_CYCLE))
    for length in lengths:
        counts = np.maximum(shares > 0, np.round(shares * length)).astype(np.int64)
        if setups:
            yield in_runs(counts)
        if length <= _MAX_SPREAD_CYCLE:
            yield evenly_spread(counts)
            yield shortest_form((), by_urgency[:length])
