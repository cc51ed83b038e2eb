"""The one description of a system, shared by environments, solvers and trainers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Observations = NDArray[np.float32]
Progress = Callable[[int, int], None]
"""Is told how much is done, and of how much."""

MAX_QUEUES = 32
MAX_RATE = 1e6
MAX_COUNT = 10**12


@dataclass(frozen=True, init=False)
class QueueModel:
    """One server that serves one of several Poisson queues each period.

    Args:
        rates: Mean arrivals a period, for each of 2 to 32 queues.
        gamma: The discount a period, strictly between 0 and 1.
        holding_costs: The cost of one customer waiting one period, by queue. None means 1.
        capacity: The most customers that one service takes. None means everyone.
        start: The queue lengths at period 0. None means one period of random arrivals.
    """

    rates: tuple[float, ...]
    gamma: float
    holding_costs: tuple[float, ...] | None
    capacity: int | None
    start: tuple[int, ...] | None

    def __init__(
        self,
        rates: Iterable[float] = (1, 9),
        gamma: float = 0.99,
        holding_costs: Iterable[float] | None = None,
        capacity: int | None = None,
        start: Iterable[int] | None = None,
    ) -> None:
        rates = _positive_numbers("rates", rates, MAX_RATE)
        if not 2 <= len(rates) <= MAX_QUEUES:
            raise ValueError(f"rates needs 2 to {MAX_QUEUES} values, one a queue; got {len(rates)}")
        if not (_is_number(gamma) and 0 < gamma < 1):
            raise ValueError(f"gamma must be strictly between 0 and 1, such as 0.99; got {gamma!r}")
        if holding_costs is not None:
            holding_costs = _positive_numbers("holding_costs", holding_costs, MAX_COUNT)
        if capacity is not None:
            capacity = whole_number("capacity", capacity, least=1)
        if start is not None:
            start = tuple(whole_number("start", x, least=0) for x in _listed("start", start))
        for name, values in (("holding_costs", holding_costs), ("start", start)):
            if values is not None and len(values) != len(rates):
                raise ValueError(
                    f"{name} needs {len(rates)} values, one a queue; got {len(values)}"
                )
        self.__dict__.update(
            rates=rates,
            gamma=float(gamma),
            holding_costs=holding_costs,
            capacity=capacity,
            start=start,
        )

    @property
    def n_queues(self) -> int:
        return len(self.rates)

    @property
    def unit_costs(self) -> Floats:
        """The holding costs h, with the default filled in."""
        return np.array(self.holding_costs or (1.0,) * self.n_queues)

    @property
    def cost_rates(self) -> Floats:
        """h · λ: how much dearer each queue gets with each period that it waits."""
        return np.multiply(self.unit_costs, self.rates)

    @property
    def arrival_cost(self) -> float:
        """The expected wait of one period's arrivals, which no decision changes."""
        return float(self.cost_rates.sum() / 2)

    @property
    def overloaded(self) -> bool:
        """Whether customers come at least as fast as the server can take them."""
        return self.capacity is not None and sum(self.rates) >= self.capacity


def checked_model(model: object) -> QueueModel:
    if not isinstance(model, QueueModel):
        raise TypeError(f"the first argument must be a QueueModel(rates=...); got {model!r}")
    return model


def service_intervals(model: QueueModel) -> Floats:
    """Periods between two services of each queue, if shares of service go by √(h · λ)."""
    roots = np.sqrt(model.cost_rates)
    return np.asarray(roots.sum() / roots)


def usual_lengths(model: QueueModel) -> tuple[Floats, Floats]:
    """Each queue's mean and standard deviation, if it is emptied at those intervals."""
    rates, intervals = np.array(model.rates), service_intervals(model)
    means = rates * (intervals + 1) / 2
    return means, np.sqrt(means + rates**2 * (intervals**2 - 1) / 12)


def length_ranges(model: QueueModel) -> Ints:
    """How many lengths, from 0, a table or a picture of each queue should cover."""
    means, deviations = usual_lengths(model)
    return np.asarray(np.ceil(means + 3.5 * deviations), dtype=np.int64) + 2


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, or an error that names the argument."""
    if not (_is_number(value) and least <= value <= MAX_COUNT and value == int(value)):
        raise ValueError(
            f"{name} must be a whole number from {least} to {MAX_COUNT:.0e}; got {value!r}"
        )
    return int(value)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes) or not np.iterable(values):
        raise ValueError(f"{name} needs one number a queue, such as (1, 9); got {values!r}")
    return list(values)


def _positive_numbers(name: str, values: Any, most: float) -> tuple[float, ...]:
    listed = _listed(name, values)
    for value in listed:
        if not (_is_number(value) and 0 < value <= most):
            raise ValueError(f"{name} must be positive numbers up to {most:.0e}; got {value!r}")
    return tuple(float(value) for value in listed)
