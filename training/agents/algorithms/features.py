"""What the shared network is told of each queue. It comes from the model, and from no solver."""

import numpy as np

from twoq_env.model import Floats, QueueModel
from twoq_env.scales import service_intervals, usual_rates
from twoq_env.view import View


def feature_map(view: View) -> Floats:
    """An array of shape (features, queues, columns + 1), to apply to an observation and a 1.

    Features are affine in the observation, so they fold into a network's first layer.
    """
    model, n_queues = view.model, view.model.n_queues
    centres, scales = view.scaling()
    raw = np.eye(view.width + 1)
    one = raw[-1]
    scaled = (raw[:-1] - np.outer(centres, one)) / scales[:, None]

    own = [scaled[:n_queues]]
    shared = [scales[:n_queues] @ scaled[:n_queues] / np.linalg.norm(scales[:n_queues])]
    if view.busy_column is not None:
        own.append(2 * raw[view.position_columns] - one)
        shared.append(scaled[view.busy_column])
    if len(phases := raw[view.phase_columns]):
        for factors in _outlooks(model):
            own.append(factors.T @ phases)
            shared.append(own[-1].mean(axis=0))
    traits = [np.outer(trait, one) for trait in (*_traits(model), np.ones(n_queues))]
    return np.stack([*own, *(np.tile(each, (n_queues, 1)) for each in shared), *traits])


def _traits(model: QueueModel) -> list[Floats]:
    """The logarithms of what sets one queue apart from another."""
    dynamics = model.dynamics
    traits = (usual_rates(model), model.unit_costs, dynamics.setups + 1, dynamics.services)
    logs = [np.log(trait, dtype=np.float64) for trait in traits if np.ptp(trait)]
    return [(each - each.mean()) / max(1, each.std()) for each in logs]


def _outlooks(model: QueueModel) -> list[Floats]:
    """By phase and queue, the factor on the rate: as just seen, next, and over a few services."""
    factors, moves = model.dynamics.rates / usual_rates(model), model.dynamics.transitions
    factors = (factors - factors.mean(axis=0)) / (factors.std(axis=0).max() + 1e-6)
    fade = 1 - 1 / (2 * service_intervals(model).max())
    later = (1 - fade) * np.linalg.solve(np.eye(len(moves)) - fade * moves, moves @ factors)
    return [factors, moves @ factors, later]
