"""Brute force for two queues, written straight from the rules in docs/background/model.md."""

import numpy as np
import pytest
from scipy import stats

from twoq_env import Phases, QueueModel


class BruteForce:
    """Value iteration, one period a step, on every (position, busy, phase, x, y)."""

    def __init__(self, model, size=60):
        self.model, self.size = model, size
        self.setups, self.services = model.setup_times or (0, 0), model.service_times or (1, 1)
        phases = model.phases or Phases([(1, 1)], [(1,)])
        self.moves, self.rates = (
            np.array(phases.transitions),
            np.multiply(phases.factors, model.rates),
        )
        self.servers = [(p, b) for p in (0, 1) for b in range(self.setups[p] + self.services[p])]
        steps = np.arange(size) - np.arange(size)[:, None]
        self.arrive = np.array([[stats.poisson.pmf(steps, r) for r in row] for row in self.rates])
        self.arrive[..., -1] += 1 - self.arrive.sum(axis=-1)

    def observations(self, with_phase):
        server, phase, x, y = np.indices((len(self.servers), len(self.moves), self.size, self.size))
        position, busy = np.moveaxis(np.array(self.servers)[server], -1, 0)
        columns = [x, y]
        if self.model.setup_times or self.model.service_times:
            columns += [position == 0, position == 1, busy]
        if self.model.phases and with_phase:
            columns += [phase == z for z in range(len(self.moves))]
        return np.stack(columns, axis=-1).astype(np.float32)

    def q_values(self, policy=None):
        """By (server, phase, x, y, action): the optimum's, or those of a function to chances."""
        model, lengths = self.model, np.arange(self.size)
        h, left = model.holding_costs or (1, 1), np.maximum(lengths - (model.capacity or 999), 0)
        costs = np.add.outer(
            self.moves @ self.rates @ h / 2, np.add.outer(h[0] * lengths, h[1] * lengths)
        )
        seen = self.observations(not (model.phases and model.phases.hidden))
        # The action is the first axis until the end, since NumPy is slow along a short last one.
        q = np.zeros((2, *seen.shape[:-1]))
        chances = policy and policy(seen.reshape(-1, seen.shape[-1])).T.reshape(q.shape).copy()
        for _ in range(int(np.log(1e-11) / np.log(model.gamma))):
            values = q.min(axis=0) if policy is None else (q * chances).sum(axis=0)
            arrived = self.arrive[:, 0] @ values @ self.arrive[:, 1].mT
            after = costs + model.gamma * np.einsum("zw,swxy->szxy", self.moves, arrived)
            for server, (position, busy) in enumerate(self.servers):
                for action in (0, 1):
                    at = position if busy else action
                    remaining = busy or self.services[at] + self.setups[at] * (at != position)
                    table = after[self.servers.index((at, remaining - 1))]
                    if remaining == self.services[at]:
                        table = table.take(left, axis=1 + at)
                    q[action, server] = table
        return np.stack(q, axis=-1)

    def from_start(self, values):
        if self.model.start is not None:
            return values[(0, 0, *self.model.start)]
        return self.arrive[0, 0, 0] @ values[0, 0] @ self.arrive[0, 1, 0]

    def rows(self, table, observations):
        """The table's entries at these observations, which must show the phase."""
        seen = observations.astype(int)
        server, phase = 0, 0
        if self.model.setup_times or self.model.service_times:
            server = [self.servers.index(each) for each in map(tuple, seen[:, 3:5].tolist())]
        if self.model.phases:
            phase = seen[:, -len(self.moves) :].argmax(axis=1)
        return table[server, phase, seen[:, 0], seen[:, 1]]


@pytest.fixture
def brute_force():
    return BruteForce


RANDOM = Phases([(2, 0), (0.5, 1.5)], [(0.7, 0.3), (0.4, 0.6)])
CYCLE = Phases([(2, 0.5), (0, 1), (1, 2)], np.roll(np.eye(3), 1, axis=1))
MIXED_MODELS = {
    "plain": {},
    "set-ups": {"setup_times": (1, 2), "holding_costs": (2, 1)},
    "services": {"service_times": (3, 2), "start": (4, 7)},
    "capacity": {"setup_times": (0, 2), "service_times": (2, 1), "capacity": 4, "start": (6, 9)},
    "random phases": {"phases": RANDOM, "capacity": 3},
    "random phases and times": {"phases": RANDOM, "setup_times": (2, 1), "service_times": (1, 3)},
    "everything": {"phases": RANDOM, "setup_times": (2, 1), "service_times": (2, 1), "capacity": 5},
    "cycle": {"phases": CYCLE, "setup_times": (2, 0), "service_times": (2, 4), "start": (0, 5)},
    "cycle and capacity": {"phases": CYCLE, "setup_times": (1, 1), "capacity": 4},
}


@pytest.fixture(params=MIXED_MODELS)
def mixed_model(request):
    """Each way in which the features change the solver's tables."""
    return QueueModel((0.6, 1), 0.6, **MIXED_MODELS[request.param])


@pytest.fixture
def wavering():
    """A random policy that depends on every column of the observation."""

    def policy(seen):
        lean = seen[:, 0] - seen[:, 1] + 2 * np.sin(seen[:, 2:] @ np.arange(1, seen.shape[1] - 1))
        first = 0.5 + 0.45 * np.tanh(lean / 2)
        return np.column_stack([first, 1 - first])

    return policy
