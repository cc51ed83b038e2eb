"""The one description of a system, shared by environments, solvers and trainers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from twoq_env.checks import (
    MAX_COUNT,
    MAX_RATE,
    as_list,
    flag,
    is_number,
    plain,
    positive_number,
    whole_number,
    wrong_value,
)
from twoq_env.dynamics import Dynamics
from twoq_env.errors import InputError
from twoq_env.phases import MAX_PHASES, checked_phases
from twoq_env.phases import Phases as Phases  # released pickles look for it here
from twoq_env.phrases import listed
from twoq_env.types import Floats

MAX_QUEUES = 32
MAX_TIME = 10_000

_MEMBERS_IN_A_REPR = 3


@dataclass(frozen=True, init=False, repr=False)
class QueueModel:
    """One server that serves one of several Poisson queues at a time.

    A model cannot be changed. Its arguments become fields of the same names, with a tuple for
    whatever is given by queue.

    Args:
        rates: Mean arrivals a period, for each of 2 to 32 queues.
        gamma: The discount a period, strictly between 0 and 1.
        holding_costs: The cost of one customer waiting one period, by queue. None means 1.
        capacity: The most customers that one service takes. None means everyone.
        start: The queue lengths at period 0. None means one period of random arrivals.
        setup_times: The periods lost in changing to a queue: one number for all queues, or one
            for each. None means 0.
        service_times: The periods that a service takes, given in the same way. None means 1.
        phases: `Phases`, or a dict of its arguments, to make the rates vary.

    Raises:
        InputError: A value is out of range, or a list does not have one value for each queue.

    Example:
        >>> model = QueueModel(rates=(1, 3), gamma=0.9, setup_times=2)
        >>> model.n_queues, model.setup_times
        (2, (2, 2))
    """

    rates: tuple[float, ...]
    gamma: float
    holding_costs: tuple[float, ...] | None
    capacity: int | None
    start: tuple[int, ...] | None
    # These defaults also complete the pickles and records that lack the fields.
    setup_times: tuple[int, ...] | None = None
    service_times: tuple[int, ...] | None = None
    phases: Phases | None = None

    def __init__(
        self,
        rates: Iterable[float] = (1, 9),
        gamma: float = 0.99,
        holding_costs: Iterable[float] | None = None,
        capacity: int | None = None,
        start: Iterable[int] | None = None,
        setup_times: int | Iterable[int] | None = None,
        service_times: int | Iterable[int] | None = None,
        phases: Phases | Mapping[str, Any] | None = None,
    ) -> None:
        rates = as_list("rates", rates)
        if any(isinstance(rate, list | tuple) for rate in rates):
            raise InputError("`rates` needs one number a queue; for a list of rates, use `family`")
        rates = _positive_numbers("rates", rates, MAX_RATE)
        n_queues = len(rates)
        if not 2 <= n_queues <= MAX_QUEUES:
            raise InputError(f"`rates` needs 2 to {MAX_QUEUES} values, one a queue; got {n_queues}")
        gamma = plain(gamma)
        if not (is_number(gamma) and 0 < gamma < 1):
            raise wrong_value("`gamma` must be strictly between 0 and 1, such as 0.99", gamma)
        if holding_costs is not None:
            holding_costs = _positive_numbers("holding_costs", holding_costs, MAX_COUNT)
        by_queue = {
            "holding_costs": holding_costs,
            "start": _whole_numbers("start", start, least=0, most=MAX_COUNT),
            "setup_times": _times("setup_times", setup_times, n_queues, least=0),
            "service_times": _times("service_times", service_times, n_queues, least=1),
        }
        for name, values in by_queue.items():
            if values is not None and len(values) != n_queues:
                raise InputError(
                    f"`{name}` needs {n_queues} values, one a queue; got {len(values)}"
                )
        # A frozen dataclass allows no assignment.
        self.__dict__.update(
            by_queue,
            rates=rates,
            gamma=float(gamma),
            capacity=None if capacity is None else whole_number("capacity", capacity, least=1),
            phases=None if phases is None else checked_phases(phases, rates),
        )

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields, and nothing that is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        arguments = self.__getstate__()
        if self.phases is None or not self.members:
            return f"QueueModel({_as_keywords(arguments)})"
        del arguments["rates"], arguments["phases"]
        rates = listed((str(member.rates) for member in self.members), _MEMBERS_IN_A_REPR)
        return f"family([{rates}], hidden={self.phases.hidden}, {_as_keywords(arguments)})"

    @cached_property
    def members(self) -> tuple["QueueModel", ...]:
        """A family's members, each as a model with steady rates. Any other model has none."""
        if self.phases is None or not self.phases.are_drawn_once or not self.dynamics.rates.all():
            return ()
        return tuple(replace(self, rates=rates, phases=None) for rates in self.dynamics.rates)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The rules of this system, with every default filled in."""
        return Dynamics(
            rates=np.multiply(self.phases.factors if self.phases else [[1.0]], self.rates),
            transitions=np.array(self.phases.transitions if self.phases else [[1.0]]),
            initial=self.phases.initial if self.phases else None,
            holding_costs=self.unit_costs,
            capacity=self.capacity,
            setup_times=self.setup_times,
            service_times=self.service_times,
        )

    @property
    def n_queues(self) -> int:
        """The number of queues."""
        return len(self.rates)

    @property
    def unit_costs(self) -> Floats:
        """The holding costs h as an array, with the default filled in."""
        return np.array(self.holding_costs or (1.0,) * self.n_queues)

    @property
    def cost_rates(self) -> Floats:
        """By queue, h · λ: how much dearer it gets with each period that it waits, on average."""
        return self.unit_costs * self.dynamics.mean_rates

    @property
    def arrival_cost(self) -> float:
        """The expected wait of an average period's arrivals, which no decision changes."""
        return float(self.cost_rates.sum() / 2)

    @property
    def overloaded(self) -> bool:
        """Whether customers come at least as fast as the server can take them, in any member."""
        return any(each.dynamics.load >= 1 for each in self.members or [self])


def family(rates: Iterable[Iterable[float]], hidden: bool = False, **fields: Any) -> QueueModel:
    """Return the model whose episodes each draw one row of `rates`, with equal chances.

    Its phases are the members, and never change. Their rates are observed in the last columns, so
    families with the same queues and server share one observation space.

    Args:
        rates: The rates of each of 1 to 512 members, by queue.
        hidden: Whether policies are kept from seeing the rates, as in domain randomisation.
        **fields: Other fields of `QueueModel`, which all members share.

    Raises:
        InputError: A member, named by its number from 0, has bad rates or repeats another's.

    Example:
        >>> model = family([(1, 9), (4, 0.5)], gamma=0.9)
        >>> model.members[1].rates
        (4.0, 0.5)
    """
    if "phases" in fields:
        raise InputError("a family's members are its phases, so it takes no others")
    expected = "one list of rates a member, such as [[1, 9], [2, 3]]"
    members = as_list("rates", rates, expected)
    if not 1 <= len(members) <= MAX_PHASES:
        raise InputError(f"a family needs 1 to {MAX_PHASES} members; got {len(members)}")
    for number, member in enumerate(members):
        try:
            members[number] = QueueModel(member).rates
        except InputError as error:
            raise InputError(f"member {number} of the family: {error}") from None
        if len(members[number]) != len(members[0]):
            raise InputError(
                f"member {number} of the family has {len(members[number])} rates, and member 0 "
                f"has {len(members[0])}"
            )
    hidden = flag("hidden", hidden)
    even = [1 / len(members)] * len(members)
    phases = Phases(members, None, hidden, even, show_rates=not hidden)
    return QueueModel([1] * len(members[0]), phases=phases, **fields)


def as_table(model: QueueModel) -> dict[str, Any]:
    """Return the model's arguments as plain data, in which a family's transitions are None."""
    table = model.__getstate__()
    if model.phases is not None:
        arguments = {each.name: getattr(model.phases, each.name) for each in fields(Phases)}
        table["phases"] = arguments | model.phases.__getstate__()
    return table


def checked_model(model: object) -> QueueModel:
    """Return the argument if it is a `QueueModel`, and otherwise raise a `TypeError`."""
    if not isinstance(model, QueueModel):
        raise TypeError(f"the first argument must be a QueueModel(rates=...); got {model!r}")
    return model


def _as_keywords(arguments: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


def _positive_numbers(name: str, values: Any, most: float) -> tuple[float, ...]:
    return tuple(positive_number(name, value, most) for value in as_list(name, values))


def _whole_numbers(name: str, values: Any, least: int, most: int) -> tuple[int, ...] | None:
    if values is None:
        return None
    return tuple(whole_number(name, value, least, most) for value in as_list(name, values))


def _times(name: str, values: Any, n_queues: int, least: int) -> tuple[int, ...] | None:
    """Return periods by queue. One number stands for all queues."""
    if is_number(plain(values)):
        values = [values] * n_queues
    return _whole_numbers(name, values, least, MAX_TIME)
