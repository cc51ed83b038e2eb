"""What the shared network is told about each queue.

Every feature is an affine function of the observation, with coefficients from the model and from
no solver. Being affine, the features fold into the first layer of the saved agent. Where rates
are observed, the observation first passes through `RateScaling`, which the saved agent keeps.

In this module a feature is an array of shape (queues, columns + 1). Its row for a queue holds a
coefficient for each column of the observation, and last a constant.
"""

from typing import Any

import numpy as np

from training.agents.rate_scaling import RateScaling
from twoq_env.model import QueueModel
from twoq_env.scales import service_intervals, usual_rates, visit_lengths
from twoq_env.types import Floats
from twoq_env.view import View

# Of a count as a share of its usual size at a service.
_SHARE_CENTRE = 0.65
_SHARE_SCALE = 0.35
_LEAST_MEMBER_RATE = 1e-3  # of the lowest that is trained on
_LEAST_PHASE_RATE = 0.1  # of the mean, since a queue that is silent now may not be next
_LEAST_LOG_RATE_SCALE = 1.0


def extractor_options(view: View) -> dict[str, Any]:
    """Return the arguments of a policy class that put `RateScaling` first, if rates are shown."""
    if not view.shows_rates:
        return {}
    arguments = {
        "holding_costs": view.model.unit_costs.tolist(),
        "visit_lengths": visit_lengths(view.model).tolist(),
        "least_rates": _least_rates(view.model).tolist(),
        "blind": view.blind,
    }
    return {"features_extractor_class": RateScaling, "features_extractor_kwargs": arguments}


def input_scaling(view: View) -> tuple[Floats, Floats]:
    """Return a centre and a scale for each column, as it comes from the features extractor."""
    centres, scales = view.scaling()
    if view.shows_rates:
        n_queues = view.model.n_queues
        centres[:n_queues] = _SHARE_CENTRE
        scales[:n_queues] = _SHARE_SCALE
        log_rates = np.log(np.maximum(view.model.dynamics.rates, _least_rates(view.model)))
        centres[view.phase_columns] = log_rates.mean()
        scales[view.phase_columns] = max(_LEAST_LOG_RATE_SCALE, log_rates.std())
    return centres, scales


def _least_rates(model: QueueModel) -> Floats:
    if model.members:
        return np.asarray(_LEAST_MEMBER_RATE * model.dynamics.rates.min(axis=0))
    return _LEAST_PHASE_RATE * usual_rates(model)


def feature_map(view: View) -> Floats:
    """Return all features, with the shape (features, queues, columns + 1)."""
    n_queues = view.model.n_queues
    centres, scales = input_scaling(view)
    # Row c of `raw` picks column c of the observation, and the last row is the constant 1.
    raw = np.eye(view.width + 1)
    one = raw[-1]
    standardised = (raw[:-1] - np.outer(centres, one)) / scales[:, None]

    def for_all_queues(row: Floats) -> Floats:
        return np.tile(row, (n_queues, 1))

    lengths = standardised[:n_queues]
    total_length = scales[:n_queues] @ lengths / np.linalg.norm(scales[:n_queues])
    features = [lengths, for_all_queues(total_length)]

    if view.busy_column is not None:
        server_is_here = 2 * raw[view.position_columns] - one  # +1 or −1
        features += [server_is_here, for_all_queues(standardised[view.busy_column])]

    if view.shows_rates:
        log_rates = standardised[view.phase_columns]
        features += [log_rates, for_all_queues(log_rates.mean(axis=0))]
    elif view.shows_phase and view.model.dynamics.n_phases > 1:
        for outlook in _rate_outlooks(view.model):
            in_this_phase = outlook.T @ raw[view.phase_columns]
            features += [in_this_phase, for_all_queues(in_this_phase.mean(axis=0))]

    features += [np.outer(trait, one) for trait in _traits(view)]
    features.append(for_all_queues(one))  # the first layer's bias
    return np.stack(features)


def with_memory(features: Floats, units: int) -> Floats:
    """Add a memory's outputs as features. They follow the observation's columns, queue by queue."""
    _, n_queues, n_columns = features.shape
    n_outputs = n_queues * units
    of_observation = np.insert(features, [-1] * n_outputs, 0, axis=2)
    of_memory = np.eye(n_outputs, n_columns + n_outputs, k=n_columns - 1)
    return np.concatenate([of_observation, of_memory.reshape(n_queues, units, -1).swapaxes(0, 1)])


def _traits(view: View) -> list[Floats]:
    """Return the constants that tell queues apart, as standardised logarithms by queue."""
    model = view.model
    constants = [model.unit_costs, model.dynamics.setups + 1, model.dynamics.services]
    if not (view.shows_rates and view.shows_member):
        constants.insert(0, usual_rates(model))
    traits = []
    for values in constants:
        if values.min() < values.max():
            logs = np.log(values)
            traits.append((logs - logs.mean()) / max(1, logs.std()))
    return traits


def _rate_outlooks(model: QueueModel) -> list[Floats]:
    """Return how busy each queue is now, next period, and over the next few services.

    Each array has the shape (phases, queues).
    """
    transitions = model.dynamics.transitions
    factors = model.dynamics.rates / usual_rates(model)
    now = (factors - factors.mean(axis=0)) / (factors.std(axis=0).max() + 1e-6)
    next_period = transitions @ now

    # A discounted mean over later periods, whose horizon is two rounds of the queues.
    decay = 1 - 1 / (2 * service_intervals(model).max())
    later = np.linalg.solve(np.eye(len(transitions)) - decay * transitions, next_period)
    return [now, next_period, (1 - decay) * later]
