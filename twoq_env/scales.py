"""Rough sizes of a model's queues, from its rates alone. They set grids, pictures and inputs."""

import numpy as np

from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints

_SILENT_SHARE = 1e-3  # a queue without arrivals is sized as if it had this share of a real rate
_LEAST_SPARE_TIME = 0.1  # keeps the intervals finite when the server is overloaded
_SHOWN_DEVIATIONS = 3.5  # a normal law passes this about once in 4000 periods
_SPARE_LENGTHS = 2  # one for the length 0, and one so that a quiet queue shows more than 0 and 1


def usual_rates(model: QueueModel) -> Floats:
    """Return the mean rates, kept above 0 for a queue that the phases silence."""
    peaks = model.dynamics.rates.max(axis=0)
    real_rates = np.where(peaks > 0, peaks, peaks[peaks > 0].min())
    return np.asarray(np.maximum(model.dynamics.mean_rates, _SILENT_SHARE * real_rates))


def service_intervals(model: QueueModel) -> Floats:
    """Return the periods between two visits to each queue, by the square-root rule.

    The rule gives a queue a share of the server's time in proportion to √(h · λ · visit's length).
    """
    visits = visit_lengths(model)
    shares = np.sqrt(model.unit_costs * usual_rates(model) * visits)
    return np.asarray(visits * shares.sum() / shares)


def visit_lengths(model: QueueModel) -> Floats:
    """Return roughly the periods that a visit to each queue takes."""
    dynamics = model.dynamics
    # A loaded server must stay longer at a queue for each set-up that it affords.
    spare_time = max(1 - dynamics.load, _LEAST_SPARE_TIME)
    return np.asarray(dynamics.services + dynamics.setups / spare_time)


def usual_ages(model: QueueModel) -> tuple[Floats, Floats]:
    """Return the mean and the variance of each queue's age, if it is served at those intervals."""
    intervals = service_intervals(model)
    return (intervals + 1) / 2, (intervals**2 - 1) / 12  # of a uniform law on 1, ..., interval


def usual_lengths(model: QueueModel) -> tuple[Floats, Floats]:
    """Return each queue's mean and standard deviation, if it is emptied at those intervals."""
    rates = usual_rates(model)
    mean_ages, age_variances = usual_ages(model)
    means = rates * mean_ages
    return means, np.sqrt(means + rates**2 * age_variances)  # the law of total variance


def length_ranges(model: QueueModel) -> Ints:
    """Return how many lengths, from 0, a table or a picture of each queue should cover."""
    means, deviations = usual_lengths(model)
    peak_factors = np.maximum(1, model.dynamics.rates.max(axis=0) / usual_rates(model))
    # A queue is served sooner in its busiest phase, so its length grows only as the square root.
    longest = peak_factors**0.5 * (means + _SHOWN_DEVIATIONS * deviations)
    return np.asarray(np.ceil(longest) + _SPARE_LENGTHS, dtype=np.int64)
