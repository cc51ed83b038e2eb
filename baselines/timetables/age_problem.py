"""The provably best timetable without a capacity: a deterministic problem on the queues' ages.

Ages stop growing at a cap, which can only lower the optimum. If the best path of that problem
never passes a cap, it is the best of the real one too.
"""

import math

import numpy as np

from baselines.accuracy import mean_start
from baselines.policies.timetable import Timetable, shortest_form
from twoq_env.model import Floats, Ints, QueueModel
from twoq_env.scales import service_intervals

MAX_STATES = 300_000
_MAX_CAP = 2_000  # the search takes one pass for each period of the longest wait


def proven_timetable(model: QueueModel) -> Timetable | None:
    """None if the problem on ages is too large."""
    caps = np.ceil(1.5 * service_intervals(model)) + 1
    while caps.max() <= _MAX_CAP and math.prod(2 * caps + 1) < 2**62:
        graph = _age_graph(model, caps.astype(np.int64))
        if graph is None:
            break
        timetable = _best_path(*graph, model.gamma)
        too_low = _longest_ages(timetable, model.n_queues) > caps
        if not too_low.any():
            return timetable
        caps = np.where(too_low, np.ceil(1.5 * caps), caps)
    return None


def _age_graph(model: QueueModel, caps: Ints) -> tuple[Ints, Floats] | None:
    """Each reachable state's successors and costs, by action. State 0 is the start.

    A queue that still holds its fixed start has a negative age, counting down.
    """
    n, rates = model.n_queues, np.array(model.rates)
    places = np.concatenate([[1], np.cumprod(2 * caps + 1)[:-1]])
    served = np.eye(n, dtype=np.bool_)
    frontier = np.full((1, n), 1 if model.start is None else -1)
    known = [(frontier + caps) @ places]
    seen = set(known[0].tolist())
    successors, costs = [], []
    while len(frontier):
        means = rates * np.abs(frontier) + (frontier < 0) * (mean_start(model) - rates)
        held = means * model.unit_costs
        costs.append(held.sum(axis=1, keepdims=True) - held)
        older = np.clip(frontier + np.sign(frontier), -caps, caps)
        children = np.where(served, 1, older[:, None, :])
        successors.append((children + caps) @ places)
        codes, where = np.unique(successors[-1], return_index=True)
        new = np.array([code not in seen for code in codes.tolist()])
        seen.update(codes[new].tolist())
        if len(seen) * max(1, n / 8) ** 2 > MAX_STATES:
            return None
        known.append(codes[new])
        frontier = children.reshape(-1, n)[where[new]]
    codes = np.concatenate(known)
    order = codes.argsort()
    indices = order[codes[order].searchsorted(np.concatenate(successors))]
    return indices, np.concatenate(costs)


def _best_path(successors: Ints, costs: Floats, gamma: float) -> Timetable:
    """Policy iteration. An action changes only for a clear gain, so ties cannot cycle."""
    states = np.arange(len(costs))
    actions = costs.argmin(axis=1)
    while True:
        values = _path_costs(successors[states, actions], costs[states, actions], gamma)
        q_values = costs + gamma * values[successors]
        improves = q_values.min(axis=1) < values * (1 - 1e-13)
        if not improves.any():
            break
        actions = np.where(improves, q_values.argmin(axis=1), actions)

    state, reached = 0, {}
    while state not in reached:
        reached[state] = int(actions[state])
        state = int(successors[state, actions[state]])
    path, lap_start = list(reached.values()), list(reached).index(state)
    return shortest_form(path[:lap_start], path[lap_start:])


def _path_costs(following: Ints, costs: Floats, gamma: float) -> Floats:
    """The discounted cost of the path from each state, doubling the look-ahead each round."""
    while gamma > 1e-18:
        costs = costs + gamma * costs[following]
        following, gamma = following[following], gamma * gamma
    return costs


def _longest_ages(timetable: Timetable, n_queues: int) -> Floats:
    actions = np.array(timetable.lead_in + 2 * timetable.cycle)
    return np.array(
        [
            np.diff(np.flatnonzero(actions == queue), prepend=-1).max()
            if queue in timetable.cycle
            else np.inf
            for queue in range(n_queues)
        ]
    )
