"""A model's rules: what an action does to the server, what a service leaves, and what arrives.

Solving, scoring, simulating and replaying ask `Dynamics`, and not the model's optional fields.
`Dynamics.period` is the one statement of a period. It and its parts are pure, and take the arrays
of any library that follows the array API, such as JAX.

Four places repeat it for speed, and tests/test_one_period.py holds them to it: `QueueEnv.step`,
`EnvironmentBatch.step`, the solver's `Layout.after_action` and the replay loop.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoq_env.types import Flags, Floats

NOBODY = -1
"""The queue served in a period of set-up, or in the later periods of a service."""

_SQUARINGS = 36  # 2**36 periods stand for the long run
_NEGLIGIBLE = 1e-100  # smaller chances would soon be subnormal, which is slow to multiply


class State(NamedTuple):
    """One state of the system, or a batch of them.

    Attributes:
        counts: Queue lengths, or ages, with the queues on the last axis.
        position: The queue at which the server stands, or for which it is setting up.
        busy: The periods until the server is free.
        phase: The phase of the arrivals just seen.
    """

    counts: NDArray[Any]
    position: Any = 0
    busy: Any = 0
    phase: Any = 0

    def rows(self, which: Any) -> "State":
        """Return some states of a batch that has an array for every field."""
        return State(*(field[which] for field in self))


class Dynamics:
    """A model's rules, with every default filled in. Get it as `model.dynamics`.

    Attributes:
        holding_costs: The cost of one customer waiting one period, by queue.
        setups: The periods of set-up, by queue.
        services: The periods of a service, by queue.
        timed: Whether the server's position and busy periods are part of the state.
        capacity: The most customers that one service takes, which may be infinite.
        n_phases: The number of phases. A model with steady rates has one.
        rates: Mean arrivals, of shape (phases, queues).
        transitions: The chances of each move, of shape (phases, next phases).
        initial: The chance of each phase at an episode's start.
        first_phases: The phases in which an episode can begin.
        arrival_costs: By phase, the expected wait of the coming period's arrivals.
        peak_cost: The expected wait of one period's arrivals in the busiest phase.
    """

    def __init__(
        self,
        rates: Floats,
        transitions: Floats,
        initial: tuple[float, ...] | None,
        holding_costs: Floats,
        capacity: int | None,
        setup_times: tuple[int, ...] | None,
        service_times: tuple[int, ...] | None,
    ) -> None:
        self.n_phases, n_queues = rates.shape
        self.rates = rates
        self.holding_costs = holding_costs
        self.transitions: Floats = transitions / transitions.sum(axis=1, keepdims=True)
        chances = np.array(initial) if initial else np.eye(1, self.n_phases)[0]
        self.initial: Floats = chances / chances.sum()
        self.first_phases = np.flatnonzero(chances)
        self.capacity: float = capacity or np.inf

        self.timed = setup_times is not None or service_times is not None
        self.setups = np.array(setup_times or (0,) * n_queues, dtype=np.int64)
        self.services = np.array(service_times or (1,) * n_queues, dtype=np.int64)

        # An arrival waits half a period, on average, until the period ends.
        waits_by_phase = (rates * holding_costs).sum(axis=1) / 2
        self.arrival_costs: Floats = self.transitions @ waits_by_phase
        self.peak_cost = float(waits_by_phase.max())

    @property
    def empties(self) -> bool:
        """Whether a service takes all that a queue holds, which allows short cuts."""
        return self.capacity == np.inf

    @cached_property
    def immediate(self) -> bool:
        """Whether every action is carried out within its period."""
        return not self.setups.any() and bool((self.services == 1).all())

    @property
    def plain(self) -> bool:
        """Whether the rules are the paper's: steady rates, and one emptied queue a period."""
        return self.empties and self.immediate and self.n_phases == 1 and bool(self.rates.all())

    @cached_property
    def deterministic_phases(self) -> bool:
        """Whether the phases go round in fixed cycles, so that each decides the next."""
        return bool((self.transitions.max(axis=0) == 1).all())

    @cached_property
    def phases_never_change(self) -> bool:
        """Whether an episode stays in its first phase."""
        return bool((self.transitions.diagonal() == 1).all())

    @property
    def phases_are_certain(self) -> bool:
        """Whether a clock tells the phase: they are deterministic, and so is the first."""
        return self.deterministic_phases and len(self.first_phases) == 1

    @cached_property
    def mean_rates(self) -> Floats:
        """Each queue's rate in the long run, on average over the episodes."""
        if self.phases_never_change:
            return np.asarray(self.initial @ self.rates)
        # The lazy chain stands still half of the time. It has the same long-run shares, and its
        # powers converge even where the phases form a cycle.
        power = (np.eye(self.n_phases) + self.transitions) / 2
        for _ in range(_SQUARINGS):
            power = power @ power
            power /= power.sum(axis=1, keepdims=True)
            power[power < _NEGLIGIBLE] = 0
        return np.asarray(self.initial @ power @ self.rates)

    @property
    def load(self) -> float:
        """The share of its time that the server needs for services, if all are full."""
        # Rounding lets a load of exactly 1 be seen as such.
        return round(float(self.mean_rates @ self.services / self.capacity), 12)

    def period(
        self, state: State, action: Any, arrivals: Any, next_phase: Any = 0
    ) -> tuple[State, Any]:
        """Run one period: the service, its cost, and then the arrivals.

        Args:
            state: One state or a batch, whose counts are lengths.
            action: The queue to serve, in each state.
            arrivals: The period's arrivals, in the shape of the lengths.
            next_phase: The phase at whose rates they were drawn.

        Returns:
            The next state, and the period's cost.
        """
        xp = _namespace(state.counts, action)
        after, _ = self.serve(state, action)
        waiting_cost = after.counts @ xp.asarray(self.holding_costs)
        cost = waiting_cost + xp.asarray(self.arrival_costs)[state.phase]
        return after._replace(counts=after.counts + arrivals, phase=next_phase), cost

    def serve(self, state: State, action: Any) -> tuple[State, Any]:
        """Return the state before the period's arrivals, and the queue served, or `NOBODY`."""
        xp = _namespace(state.counts, action)
        position, busy, served = self.advance_server(state.position, state.busy, action)
        left = xp.where(self.is_served(served), self.left(state.counts), state.counts)
        return State(left, position, busy, state.phase), served

    def next_ages(self, ages: Any, served: Any) -> Any:
        """Return the ages one period later. That of the queue served is 1 again."""
        return _namespace(ages, served).where(self.is_served(served), 1, ages + 1)

    def is_served(self, served: Any) -> Any:
        """Turn the queue served into a flag for each queue, on a new last axis."""
        xp = _namespace(served)
        return xp.asarray(served)[..., None] == xp.arange(len(self.setups))

    def left(self, lengths: Any) -> Any:
        """Return what a service leaves of queues of these lengths."""
        if self.empties:
            return lengths * 0
        return _namespace(lengths).maximum(lengths - self.capacity, 0)

    def advance_server(self, position: Any, busy: Any, action: Any) -> tuple[Any, Any, Any]:
        """Run the server for one period. The arguments are numbers, or arrays of them.

        A free server takes the action: first the set-up, if it must move, and then the service.
        A busy one ignores it. Customers leave in the first period of the service.

        Returns:
            The next position, the next busy periods, and the queue whose customers leave in this
            period, or `NOBODY`.
        """
        if not self.timed:
            return action, busy, action
        xp = _namespace(position, busy, action)
        is_free = busy == 0
        target = xp.where(is_free, action, position)
        setup = xp.where(target == position, 0, xp.asarray(self.setups)[target])
        service = xp.asarray(self.services)[target]
        remaining = xp.where(is_free, setup + service, busy)  # with this period
        served = xp.where(remaining == service, target, NOBODY)
        return target, remaining - 1, served

    def action_masks(self, position: Any, busy: Any) -> Flags:
        """Return which actions have an effect, with the queues on the last axis.

        A free server allows every action, and a busy one only the queue that it is at.
        """
        is_free = _namespace(busy).asarray(busy)[..., None] == 0
        masks: Flags = is_free | self.is_served(position)
        return masks


def _namespace(*arrays: Any) -> Any:
    """Return the library of these arrays. Any other goes before NumPy, whose arrays it can read."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic) and hasattr(array, "__array_namespace__"):
            return array.__array_namespace__()
    return np
