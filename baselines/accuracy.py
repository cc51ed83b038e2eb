"""What "exact" promises, and how much effort may go into keeping that promise."""

import math
from dataclasses import dataclass

import numpy as np

from twoq_env.model import Floats, QueueModel
from twoq_env.poisson import poisson_law


class TooLargeError(ValueError):
    """An exact answer is out of reach here, and `simulate` gives an estimate instead."""


def too_large(cause: str) -> TooLargeError:
    return TooLargeError(f"{cause}; use simulate for an estimate with an interval")


@dataclass(frozen=True)
class Evaluation:
    """A discounted cost. The true value lies within `error_bound` of `cost`."""

    cost: float
    error_bound: float


@dataclass(frozen=True)
class Effort:
    """The relative error allowed, and the limits on memory and time."""

    tolerance: float = 1e-6
    max_entries: float = 6e7  # states times queues: about 1.5 GB at the limit
    max_work: float = 2e10  # entries visited by the iterations: about a minute

    def check_work(self, work: float) -> None:
        if work > self.max_work:
            raise too_large("the queues drift too far for an exact answer in about a minute")


FULL_EFFORT = Effort()


@dataclass(frozen=True)
class Window:
    """One period's arrivals to a queue, without the two tails, whose mass is `dropped`."""

    lowest: int
    probabilities: Floats
    dropped: float

    @property
    def highest(self) -> int:
        return self.lowest + len(self.probabilities) - 1


def poisson_window(rate: float, tail: float) -> Window:
    """The shortest window that drops at most `tail` at each end."""
    lowest, law = poisson_law(rate)
    first = int(law.cumsum().searchsorted(tail))
    stop = len(law) - int(law[::-1].cumsum().searchsorted(tail))
    return Window(lowest + first, law[first:stop], float(law[:first].sum() + law[stop:].sum()))


def negligible_mass(model: QueueModel, tolerance: float) -> float:
    """A probability that each queue may lose, at both ends and every period, for a tenth of
    the tolerance, though what is lost is charged at `cost_ceiling`."""
    horizon = 1 / (1 - model.gamma)
    burst = model.unit_costs @ (3 * np.array(model.rates) + 40) / model.arrival_cost
    return float(tolerance / (20 * model.n_queues * horizon * (2 * horizon + 1 + burst)))


def cost_floor(model: QueueModel) -> float:
    """No policy costs less: nobody is ever left waiting."""
    return model.arrival_cost / (1 - model.gamma)


def cost_ceiling(model: QueueModel, held: float | Floats) -> Floats:
    """No policy costs more from a state with h · lengths = `held`: nobody is ever served."""
    growth = 2 * model.arrival_cost * model.gamma / (1 - model.gamma)
    return np.asarray((model.arrival_cost + held + growth) / (1 - model.gamma))


def mean_start(model: QueueModel) -> Floats:
    return np.array(model.start or model.rates, dtype=np.float64)


def unserved_tail(model: QueueModel, period: int) -> float:
    """The most that any policy can cost from this period on, discounted to period 0."""
    held = model.unit_costs @ mean_start(model) + period * 2 * model.arrival_cost
    return float(model.gamma**period * cost_ceiling(model, held))


def horizon(model: QueueModel, tolerance: float) -> int:
    """A number of periods after which the rest is below the tolerance, whatever the policy."""
    allowed = tolerance * cost_floor(model)
    periods = 1
    while (rest := unserved_tail(model, periods)) > allowed:
        periods += math.ceil(math.log(allowed / rest) / math.log(model.gamma))
    return periods
