"""Dispatch rules that look at the queues and need no solving.

To add one, write its class and list it in `RULES`. Every command then ranks it.

In the formulas x is a queue's length, h its holding cost and λ its arrival rate. A rule reads
these from the system's dynamics, and never asks which fields the model was written with. So it
acts alike however one system is written. In a family, λ is that of the member that is shown.
"""

from functools import cached_property

import numpy as np

from baselines.policies.rule import Rule
from baselines.policies.whittle_prices import PriceTable
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.scales import usual_rates
from twoq_env.types import Floats
from twoq_env.view import View

# `SetupIndex`'s two constants, fitted to optimal policies. Saved rules carry a copy.
FULL_ENOUGH = 0.6
"""With a capacity, the server stays while its next service would be at least this full."""
REFILL_DIVISOR = 3
"""Those who arrive at a queue during D periods away count as λ · D over this many customers."""

# Rates of 0.3 and 3 × 0.1 differ in the last digit. Priorities this close, relatively, are ties.
TIE = 1e-12
# A queue that is silent in this phase may not be in the next, so it keeps a share of its mean rate.
_LEAST_RATE_SHARE = 0.1


class LongestQueue(Rule):
    """Serves the queue with the most customers.

    Args:
        model: The system.

    Example:
        >>> from twoq_env import QueueModel
        >>> LongestQueue(QueueModel()).predict([[3, 8]])[0].tolist()
        [1]
    """

    meaning = "serve the longest queue"

    def priorities(self, lengths: Floats) -> Floats:
        """Each queue's length, of shape (..., queues)."""
        return self.view.read_without_phase(lengths).counts


class CAW(Rule):
    """The cost- and arrival-weighted index: serves the largest h · x² / λ.

    Here x is the queue's length, h its holding cost and λ its rate. With phases, λ is the rate's
    long-run mean, and in a family the shown member's own.

    Args:
        model: The system.

    Example:
        >>> from twoq_env import QueueModel
        >>> CAW(QueueModel(rates=(1, 9))).predict([[3, 8]])[0].tolist()
        [0]
    """

    meaning = "serve the largest cost × length² / rate"

    def __init__(self, model: QueueModel) -> None:
        super().__init__(model)
        self._weights = _earlier_queues_first(model.unit_costs / usual_rates(model))

    def priorities(self, lengths: Floats) -> Floats:
        """Each queue's index, of shape (..., queues)."""
        weights = self._weights
        if self.view.shows_member:
            rates = self.view.steady_rates(lengths)
            weights = _earlier_queues_first(self.view.model.unit_costs / rates)
        return np.asarray(weights * self.view.read_without_phase(lengths).counts ** 2)


class Whittle(Rule):
    """The Whittle index: serves the queue that would pay most for a service now.

    Imagine each queue alone, with a server for hire. Its index is the price at which it is
    indifferent: h · Σ γ^t · E max(x − arrivals in t periods, 0), summed over t from 0.

    Args:
        model: A system with steady rates, or a family whose rates are shown. A service must take
            one period and everyone.

    Raises:
        InputError: If the model is of another kind.
    """

    meaning = "serve the queue that would pay most for a service now"

    def __init__(self, model: QueueModel) -> None:
        super().__init__(model)
        if not self.applies(model):
            raise InputError(
                "the Whittle index needs a model without a capacity, set-up times, service times "
                "or phases that change the rates; use CAW, or SetupIndex for set-up times"
            )

    @staticmethod
    def applies(model: QueueModel) -> bool:
        """Whether the rates are steady and known, and a service takes one period and everyone."""
        dynamics = model.dynamics
        steady = (dynamics.rates == dynamics.rates[0]).all() or View(model).shows_member
        return bool(steady and dynamics.rates.all() and dynamics.empties and dynamics.immediate)

    def priorities(self, lengths: Floats) -> Floats:
        """Each queue's price, of shape (..., queues)."""
        counts = np.maximum(self.view.read_without_phase(lengths).counts, 0).astype(np.int64)
        prices = self._prices.at(self.view.steady_rates(lengths), counts)
        return _earlier_queues_first(self.view.model.unit_costs * prices)

    @cached_property
    def _prices(self) -> PriceTable:
        return PriceTable(self.view.model.gamma)


class SetupIndex(Rule):
    """Stays at its queue until a trip to another is worth the time away.

    A trip to a queue that will hold x on arrival is worth h · x · (x + λ · service) / 2λ, about
    the waiting that those customers have run up. Being away for D periods, there and back, costs
    the present queue h · D · (x + x² / (λ · service) + λD / 3), a form fitted to optimal policies.
    Of the trips that pay, it takes the one worth most a period. With a capacity it also stays
    while a service would be 60% full, unless the trip would clear more cost a period.

    Args:
        model: The system, usually one with set-up or service times.
    """

    meaning = "stay until another queue is worth the trip there and back"

    @staticmethod
    def applies(model: QueueModel) -> bool:
        """Whether some order takes more than one period."""
        return not model.dynamics.immediate

    def priorities(self, lengths: Floats) -> Floats:
        """The worth a period of each trip that pays, 0 for staying, and -1 for other trips."""
        dynamics = self.view.model.dynamics
        costs = self.view.model.unit_costs
        state = self.view.read_without_phase(lengths)
        rates = np.broadcast_to(self._rates(lengths), state.counts.shape)

        # These are by (..., queue).
        found = state.counts + rates * dynamics.setups
        worth = costs * found * (found + rates * dynamics.services) / (2 * rates)
        if dynamics.immediate:  # a trip takes no time, so there is nothing to stay for
            return _earlier_queues_first(worth)

        # These describe the server's own queue, and have the shape (..., 1).
        here = np.expand_dims(state.position, -1)
        own_length = np.minimum(np.take_along_axis(state.counts, here, axis=-1), dynamics.capacity)
        own_rate = np.take_along_axis(rates, here, axis=-1)
        own_service = dynamics.services[here]

        trip = dynamics.setups + dynamics.services
        away = trip + dynamics.setups[here]
        crowding = 1 + own_length / (own_rate * own_service)
        loss = costs[here] * away * (own_length * crowding + own_rate * away / REFILL_DIVISOR)

        # The cost that each would clear a period: staying, or a service there and the way back.
        cleared_here = costs[here] * own_length / own_service
        cleared_there = costs * np.minimum(found, dynamics.capacity) / away
        may_leave = own_length < FULL_ENOUGH * dynamics.capacity
        may_leave = may_leave | (cleared_there > cleared_here * (1 + TIE))
        pays = may_leave & (worth > loss * (1 + TIE))

        trips = np.where(pays, _earlier_queues_first(worth / trip), -1)
        return np.where(here == np.arange(self.n_queues), 0, trips)

    def _rates(self, observations: Floats) -> Floats:
        """The rates to plan with: those of the phase if it is seen, and otherwise the means."""
        means = self.view.steady_rates(observations)
        if self.view.shows_member or not self.view.shows_phase:
            return means
        rates = self.view.model.dynamics.rates[self.view.read(observations).phase]
        return np.asarray(np.maximum(rates, _LEAST_RATE_SHARE * means))


RULES: dict[str, type[Rule]] = {
    "longest-queue": LongestQueue,
    "caw": CAW,
    "whittle": Whittle,
    "setup-index": SetupIndex,
}


def _earlier_queues_first(priorities: Floats) -> Floats:
    """Shave a little off each later queue's priority, so that rounding cannot break a tie."""
    return np.asarray(priorities * (1 - TIE * np.arange(priorities.shape[-1])))
