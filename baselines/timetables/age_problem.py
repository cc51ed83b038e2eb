"""The best timetable where a service empties its queue, by dynamic programming on ages.

A queue's age is the periods since its last service. On average the queue holds what arrived in
that time, and a timetable's cost depends on those averages alone. So the best timetable is the
cheapest path through a graph with no chance in it. A state of that graph is a moment when the
server is free: the ages, the server's position, and the calendar's clock.

To keep the graph finite, each age stops growing at a cap. That forgets customers, so it can only
lower the cost, and the cheapest path's cost is a lower bound for every timetable. If that path
never passes a cap, it attains the bound. Otherwise the caps are raised.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from baselines import accuracy
from baselines.numerics import annuity
from baselines.policies.timetable import Timetable, order_times, shortest_form
from baselines.timetables.calendar import Calendar, calendar_of
from baselines.timetables.cost import ROUNDING, timetable_cost
from baselines.timetables.cycles import longest_gaps
from twoq_env.model import QueueModel
from twoq_env.scales import service_intervals
from twoq_env.types import Floats, Ints

MAX_STATES = 300_000
_ROOMY_QUEUES = 8  # with more, a state's successors take so much memory that fewer states fit
_MAX_CODE = 2**62  # a state is coded as one int64
# Building the graph takes one pass for each service of the longest wait. With set-up or service
# times, each service covers several periods.
_MAX_CAP = 2_000
_MAX_TIMED_CAP = 20_000
_CAP_GROWTH = 1.5
_CLEAR_GAIN = 1e-13  # relative; a smaller gain may be rounding, on which the iteration could cycle
_FADED = 1e-18  # a discount that is below the rounding


class AgeOptimum(NamedTuple):
    """The cheapest path's services, and a cost that no timetable can go below.

    The bound also holds with a capacity, which can only leave more customers waiting. It is 0,
    and says nothing, if the calendar is not exact.
    """

    timetable: Timetable
    cost_bound: float


class _Graph(NamedTuple):
    """Each array is by (state, action). State 0 is the start."""

    successors: Ints
    costs: Floats
    discounts: Floats


def best_on_ages(model: QueueModel) -> AgeOptimum | None:
    """Solve the model as if it had no capacity. None if the graph is too large from the first."""
    model = replace(model, capacity=None)
    calendar = calendar_of(model)
    endless = accuracy.horizon(model, ROUNDING) + 2  # an age this high comes too late to matter
    caps = np.minimum(np.ceil(_CAP_GROWTH * service_intervals(model)) + 1, endless)
    # The age of a queue without arrivals does not matter. One whose arrivals end is soon left
    # out of the path, and only an exact calendar can tell whether that was too soon.
    caps[~calendar.rates.any(axis=0)] = 1
    matters = calendar.rates[0 if calendar.exact else calendar.lap_start :].any(axis=0)

    optimum = None
    while True:
        graph = _age_graph(model, calendar, caps.astype(np.int64))
        if graph is None:
            return optimum
        timetable, path_cost = _cheapest_path(graph)
        bound = accuracy.unavoidable_cost(model) + path_cost if calendar.exact else 0.0
        optimum = AgeOptimum(timetable, bound)

        too_low = matters & (longest_gaps(model, timetable) > caps) & (caps < endless)
        if not too_low.any() or timetable_cost(model, timetable).cost <= bound * (1 + ROUNDING):
            return optimum
        caps = np.where(too_low, np.ceil(_CAP_GROWTH * caps), caps)


def _age_graph(model: QueueModel, calendar: Calendar, caps: Ints) -> _Graph | None:
    """All states that can be reached, found breadth first. None if there are too many."""
    if caps.max() > (_MAX_CAP if model.dynamics.immediate else _MAX_TIMED_CAP):
        return None
    calendar = calendar.remembering(int(caps.max()))
    # How many values each column of a state can take.
    sizes = [*(2 * caps + 1).tolist(), model.n_queues, len(calendar.rates)]
    if math.prod(sizes) >= _MAX_CODE:
        return None
    most_states = MAX_STATES / max(1, model.n_queues / _ROOMY_QUEUES) ** 2

    def codes_of(states: Ints) -> Ints:
        """One number for each state, whose digits are its columns, counted from their lowest."""
        return np.asarray((states - lowest) @ place_values)

    lowest = np.append(-caps, [0, 0])
    place_values = np.cumprod([1, *sizes[:-1]])
    orders = _Orders(model, calendar, caps)
    frontier = orders.start[None]
    codes = [codes_of(frontier)]
    known = set(codes[0].tolist())
    levels = []
    while len(frontier):
        children, costs, discounts = orders.from_states(frontier)
        child_codes = codes_of(children)
        levels.append((child_codes, costs, discounts))

        distinct, first_places = np.unique(child_codes, return_index=True)
        is_new = np.array([code not in known for code in distinct.tolist()])
        known.update(distinct[is_new].tolist())
        if len(known) > most_states:
            return None
        codes.append(distinct[is_new])
        frontier = children.reshape(-1, len(sizes))[first_places[is_new]]

    # Number the states in the order in which they were found.
    child_codes, costs, discounts = map(np.concatenate, zip(*levels, strict=True))
    all_codes = np.concatenate(codes)
    by_code = all_codes.argsort()
    return _Graph(by_code[all_codes[by_code].searchsorted(child_codes)], costs, discounts)


class _Orders:
    """What each order costs and where it leads.

    A state is a row: an age for each queue, then the position, then the clock. A queue that still
    holds the model's fixed start has a negative age, which counts down from −1.
    """

    def __init__(self, model: QueueModel, calendar: Calendar, caps: Ints) -> None:
        self._model = model
        self._calendar = calendar
        self._caps = caps
        self._oldest = int(caps.max())
        self._totals = calendar.totals(-self._oldest, len(calendar.rates))
        self._newcomers = _newcomers_waiting(model, calendar)
        first_age = 1 if model.start is None else -1
        self.start = np.array([first_age] * model.n_queues + [0, 0])

    def from_states(self, states: Ints) -> tuple[Ints, Floats, Floats]:
        """The next states by (state, action, column), then the costs and the discounts."""
        model = self._model
        n = model.n_queues
        ages = states[:, :n]
        position = states[:, n]
        clock = states[:, n + 1]
        setups, durations = (table[position] for table in order_times(model))

        # Those in the ordered queue wait for the set-up, and all others until the order ends.
        held = self._mean_lengths(ages, clock) * model.unit_costs
        others = held.sum(axis=1, keepdims=True) - held
        costs = others * annuity(model.gamma, durations)
        costs += held * annuity(model.gamma, setups) + self._newcomers[position, clock]

        # By (state, action, queue): the served queue's age restarts, and the others grow.
        older = ages[:, None] + np.sign(ages)[:, None] * durations[..., None]
        next_ages = np.where(np.eye(n, dtype=np.bool_), model.dynamics.services, older)
        children = np.empty((len(states), n, n + 2), dtype=np.int64)
        children[..., :n] = np.clip(next_ages, -self._caps, self._caps)
        children[..., n] = np.arange(n) if model.dynamics.setups.any() else 0
        children[..., n + 1] = self._calendar.clock(clock[:, None] + durations)
        return children, costs, np.asarray(model.gamma**durations)

    def _mean_lengths(self, ages: Ints, clock: Ints) -> Floats:
        """By (state, queue), the arrivals since the last service, and any start that is left."""
        holds_start = ages < 0
        periods = np.abs(ages) - holds_start  # a fixed start stands for the first period's arrivals
        now = clock[:, None] + self._oldest
        queues = np.arange(self._model.n_queues)
        arrived = self._totals[now, queues] - self._totals[now - periods, queues]
        return np.asarray(arrived + holds_start * accuracy.mean_start(self._model))


def _newcomers_waiting(model: QueueModel, calendar: Calendar) -> Floats:
    """By (position, clock, action), the cost of those who arrive while the order is carried out."""
    gamma = model.gamma
    setups, durations = order_times(model)
    clocks = np.arange(len(calendar.rates))
    costs = np.empty((model.n_queues, len(clocks), model.n_queues))
    for action in range(model.n_queues):
        times = zip(setups[:, action].tolist(), durations[:, action].tolist(), strict=True)
        for setup, duration in set(times):
            waiting = calendar.waiting(duration, gamma)
            # The ordered queue is emptied after the set-up, and fills again during the service.
            before = calendar.waiting(setup, gamma)
            after = calendar.waiting(duration - setup, gamma)[calendar.clock(clocks + setup)]
            waiting[:, action] = (before + gamma**setup * after)[:, action]
            costs[setups[:, action] == setup, :, action] = waiting @ model.unit_costs
    return costs


def _cheapest_path(graph: _Graph) -> tuple[Timetable, float]:
    """The services and the cost of the cheapest path from the start, by policy iteration."""
    successors, costs, discounts = graph
    states = np.arange(len(costs))
    actions = (costs / (1 - discounts)).argmin(axis=1)
    while True:
        # Policy evaluation
        chosen = (states, actions)
        values = _path_costs(successors[chosen], costs[chosen], discounts[chosen])
        # Policy improvement
        q_values = costs + discounts * values[successors]
        greedy = q_values.argmin(axis=1)
        improves = (q_values.min(axis=1) < values * (1 - _CLEAR_GAIN)) & (greedy != actions)
        if not improves.any():
            break
        actions = np.where(improves, greedy, actions)

    # Follow the actions until a state comes round again.
    step_at: dict[int, int] = {}
    services: list[int] = []
    state = 0
    while state not in step_at:
        step_at[state] = len(services)
        services.append(int(actions[state]))
        state = int(successors[state, actions[state]])
    cycle_start = step_at[state]
    return shortest_form(services[:cycle_start], services[cycle_start:]), float(values[0])


def _path_costs(following: Ints, costs: Floats, discounts: Floats) -> Floats:
    """The discounted cost of the endless path from each state.

    The arrays begin as one step. Each round joins two such stretches, doubling their length.
    """
    while discounts.max() > _FADED:
        costs = costs + discounts * costs[following]
        discounts = discounts * discounts[following]
        following = following[following]
    return costs
