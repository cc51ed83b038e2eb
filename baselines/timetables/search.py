"""The best timetable where it can be proven, and a good one everywhere else."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from baselines.accuracy import Effort
from baselines.policies.timetable import Timetable, round_robin
from baselines.timetables import cyclic
from baselines.timetables.age_problem import best_on_ages
from baselines.timetables.cost import timetable_cost
from twoq_env.model import Floats, QueueModel, checked_model
from twoq_env.scales import service_intervals

_MAX_CYCLE = 400
_LENGTHS_TRIED = 40
_ROTATIONS_TRIED = 32
_SWAP_ROUNDS = 4
_SWAP_WORK = 5e7
_SCREENING = Effort(tolerance=1e-3)


@dataclass(frozen=True, init=False, eq=False)
class BestTimetable(Timetable):
    """A timetable, and what is known of it.

    Attributes:
        proven: No timetable costs less from the model's start.
        lower_bound: No timetable costs less than this a period in the long run.
    """

    proven: bool
    lower_bound: float

    def __init__(self, timetable: Timetable, proven: bool, lower_bound: float) -> None:
        self.__dict__.update(vars(timetable), proven=proven, lower_bound=lower_bound)


@lru_cache(maxsize=32)
def best_timetable(model: QueueModel) -> BestTimetable:
    """The best policy that ignores the queues. Check `.proven`: with a capacity, random phases
    or many queues, it is only the best of those tried."""
    dynamics, proven = checked_model(model).dynamics, None
    if cyclic.has_closed_form(model) and model.start is None:
        proven = cyclic.cyclic_timetable(model, cyclic.k_star(model))
    elif dynamics.empties and dynamics.clockwork:
        proven = best_on_ages(model)
    # The square-root bound needs steady rates, so it is taken at the lowest.
    least = model.unit_costs * dynamics.rates.min(axis=0) * dynamics.services
    lower_bound = max(float(np.sqrt(least).sum() ** 2 / 2), model.arrival_cost)
    return BestTimetable(proven or _good_timetable(model), proven is not None, lower_bound)


def cheapest_rotation(model: QueueModel, timetable: Timetable) -> Timetable:
    """Tries every rotation of a cycle of up to 32 periods, and that many of a longer one."""
    cycle = timetable.cycle
    turns = np.linspace(0, len(cycle), _ROTATIONS_TRIED, endpoint=False).astype(int)
    return _cheapest(model, (Timetable(cycle[turn:] + cycle[:turn]) for turn in turns))


def _good_timetable(model: QueueModel) -> Timetable:
    best, dynamics = _cheapest(model, _cycles(model)), model.dynamics
    if dynamics.empties:  # where scoring is a closed form, and so cheap
        periods = (dynamics.setups + dynamics.services)[list(best.cycle)].sum()
        work = len(best.cycle) * periods * model.n_queues
        for _ in range(min(_SWAP_ROUNDS, int(_SWAP_WORK / work))):
            for place in range(len(best.cycle)):
                best = _cheapest(model, [best, _swapped(best, place)])
    best = cheapest_rotation(model, best)
    # Only the problem on ages can follow the phases. If it gave a proof, we would not be here.
    if model.phases is not None and not (dynamics.empties and dynamics.clockwork):
        best = _cheapest(model, [best, best_on_ages(model) or best])
    return best


def _cheapest(model: QueueModel, candidates: Iterable[Timetable]) -> Timetable:
    if not model.dynamics.empties:
        # Scoring takes as long as a backlog grows, so the search looks less far ahead.
        visit = np.mean(model.dynamics.setups + model.dynamics.services)
        gamma = (0.9 if model.overloaded else 0.99) ** (1 / visit)
        model = replace(model, gamma=min(model.gamma, gamma))
    unique = dict.fromkeys(candidates)
    return min(unique, key=lambda each: timetable_cost(model, each, _SCREENING).cost)


def _cycles(model: QueueModel) -> Iterator[Timetable]:
    yield round_robin(model)
    if cyclic.has_closed_form(model):
        yield cyclic.cyclic_timetable(model, cyclic.k_star(model))
    setups = model.dynamics.setups
    for shares in _share_rules(model):
        longest = min(_MAX_CYCLE, max(12, 4 / shares.min(), 4 * setups.sum()))
        for length in np.unique(np.geomspace(model.n_queues, longest, _LENGTHS_TRIED).round()):
            counts = np.maximum(1, np.round(shares * length)).astype(int)
            if setups.any():  # then it pays to finish a queue's services before moving on
                yield Timetable(np.arange(model.n_queues).repeat(counts).tolist())
            if model.dynamics.empties or not setups.any():
                yield _evenly_spread(counts // np.gcd.reduce(counts))


def _share_rules(model: QueueModel) -> Iterator[Floats]:
    """Each queue's share of the services: by the square-root rule, and with a capacity also
    what its load needs, plus a part of the slack."""
    dynamics, often = model.dynamics, 1 / service_intervals(model)
    yield often / often.sum()
    if not dynamics.empties:
        needed = dynamics.mean_rates / (dynamics.batch * max(1, dynamics.load))
        shares = needed + max(0, 1 - dynamics.load) * often
        yield np.maximum(shares, 1e-9) / shares.sum()


def _evenly_spread(counts: np.ndarray) -> Timetable:
    """Serves next the queue that is furthest behind its share."""
    credit, cycle = np.zeros(len(counts)), []
    for _ in range(counts.sum()):
        credit += counts
        cycle.append(int(credit.argmax()))
        credit[cycle[-1]] -= counts.sum()
    return Timetable(cycle)


def _swapped(timetable: Timetable, place: int) -> Timetable:
    cycle = list(timetable.cycle)
    cycle[place - 1], cycle[place] = cycle[place], cycle[place - 1]
    return Timetable(cycle)
