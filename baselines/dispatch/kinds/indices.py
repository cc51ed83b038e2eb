"""The kinds of rule that give each queue a score, and serve the highest."""

import bisect
import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from baselines.dispatch.kinds.base import Kind
from baselines.dispatch.loop import Choose, Clock, Lengths, Seconds
from baselines.policies.heuristics import (
    CAW,
    FULL_ENOUGH,
    REFILL_DIVISOR,
    TIE,
    LongestQueue,
    SetupIndex,
    Whittle,
)
from twoq_env.dynamics import State
from twoq_env.logs import ArrivalLog
from twoq_env.logs.arrivals import sparse_counts
from twoq_env.model import QueueModel
from twoq_env.scales import length_ranges, usual_rates
from twoq_env.types import Floats, Ints
from twoq_env.view import View

# A price list has every length up to here, and then lengths that grow by this factor. Prices are
# smooth enough there for straight lines, and a list up to a million has under 500 entries.
_EVERY_PRICE_UP_TO = 200
_PRICE_STEP = 1.03


def staying_when_idle(rule: Choose) -> Choose:
    """Return a rule that stays where it is while nobody waits, and otherwise follows this one."""

    def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
        return rule(lengths, waits, server, clock) if any(lengths) else server

    return choose


class OldestFirst(Kind):
    """Serves the queue whose first customer has waited longest, and stays if all are empty."""

    kind: Literal["oldest_first"] = "oldest_first"

    def start(self) -> Choose:
        """Return the function that picks a queue."""

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            longest = max(waits)
            if longest > 0:
                return waits.index(longest)
            for queue, length in enumerate(lengths):
                if length:  # someone came this very moment
                    return queue
            return server

        return choose


class Exhaustive(Kind):
    """Serves its own queue while anyone waits there, and then whoever has waited longest."""

    kind: Literal["exhaustive"] = "exhaustive"

    def start(self) -> Choose:
        """Return the function that picks a queue."""

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            if lengths[server]:
                return server
            occupied = [queue for queue, length in enumerate(lengths) if length]
            return max(occupied, key=waits.__getitem__, default=server)

        return choose


class WeightedLength(Kind):
    """Serves the queue with the largest weight * length ** power."""

    stands_for = (LongestQueue, CAW)
    reads_only_lengths = True

    kind: Literal["weighted_length"] = "weighted_length"
    weights: list[float]
    power: Literal[1, 2]

    def start(self) -> Choose:
        """Return the function that picks a queue."""
        weights = list(enumerate(self.weights))
        power = self.power

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            scores = [weight * lengths[queue] ** power for queue, weight in weights]
            return scores.index(max(scores))

        return choose

    @classmethod
    def from_baseline(cls, policy: LongestQueue | CAW, model: QueueModel, log: ArrivalLog) -> Self:
        """Read the weights off the policy: they are its priorities at length 1."""
        weights = _priorities(policy, model, np.array([1]))[:, 0]
        return cls(weights=weights.tolist(), power=2 if isinstance(policy, CAW) else 1)


class WhittleIndex(Kind):
    """Serves the queue that would pay the highest price for a service.

    Attributes:
        knots: The lengths at which prices are listed.
        prices: By queue and knot. Between and beyond the knots they follow straight lines.
    """

    stands_for = (Whittle,)
    reads_only_lengths = True

    kind: Literal["price_list"] = "price_list"
    knots: Annotated[list[NonNegativeInt], Field(min_length=2)]
    prices: list[list[float]]

    def start(self) -> Choose:
        """Return the function that picks a queue."""
        knots = self.knots

        def price(listed: list[float], length: int) -> float:
            right = min(bisect.bisect_right(knots, length), len(knots) - 1)
            left = right - 1
            slope = (listed[right] - listed[left]) / (knots[right] - knots[left])
            return listed[left] + slope * (length - knots[left])

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            scores = list(map(price, self.prices, lengths))
            return scores.index(max(scores))

        return choose

    @classmethod
    def from_baseline(cls, policy: Whittle, model: QueueModel, log: ArrivalLog) -> Self:
        """List the policy's prices, to well beyond the usual lengths and the largest burst."""
        _, counts = sparse_counts(log)
        top = 2 * int(max(length_ranges(model).max(), 2 * counts.max(initial=0)))
        dense = np.arange(min(top, _EVERY_PRICE_UP_TO) + 1)
        steps = math.ceil(math.log(max(1, top / _EVERY_PRICE_UP_TO), _PRICE_STEP))
        sparse = _EVERY_PRICE_UP_TO * _PRICE_STEP ** np.arange(1, steps + 1)
        knots = np.append(dense, sparse).astype(np.int64)
        return cls(knots=knots.tolist(), prices=_priorities(policy, model, knots).tolist())

    def fits(self, n_queues: int) -> bool:
        """Return whether the knots rise from 0, and each queue has a price at each."""
        knots_rise = self.knots == sorted({0, *self.knots})
        return knots_rise and [len(row) for row in self.prices] == [len(self.knots)] * n_queues


class SetupIndexRule(Kind):
    """Stays until a trip to another queue saves more waiting than the time away costs.

    This is the baseline SetupIndex. Lists are by queue.

    Attributes:
        rates: Arrivals a period.
        costs: The cost of one customer's wait of one period.
        setups: Periods lost in changing to the queue.
        services: Periods that a service takes.
        batch: The most customers that one service takes, or None.
        full_enough: While a service here would be this full, only a richer queue draws it away.
        refill_divisor: Scales down the waiting of those who come while the server is away.
        tie: Values within this share of each other are equal. Then it stays, or takes the first.
    """

    stands_for = (SetupIndex,)
    reads_only_lengths = True

    kind: Literal["setup_index"] = "setup_index"
    rates: list[PositiveFloat]
    costs: list[float]
    setups: list[NonNegativeInt]
    services: list[PositiveInt]
    batch: int | None
    full_enough: float
    refill_divisor: PositiveFloat
    tie: float

    def start(self) -> Choose:
        """Return the function that picks a queue."""
        rates = self.rates
        costs = self.costs
        setups = self.setups
        services = self.services
        room = self.batch or math.inf
        margin = 1 + self.tie

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            here = min(lengths[server], room)
            crowding = 1 + here / (rates[server] * services[server])
            cleared_here = costs[server] * here / services[server]  # cost a period
            is_full = here >= self.full_enough * room

            best = server
            best_score = 0.0
            for queue, rate in enumerate(rates):
                if queue == server:
                    continue
                trip = setups[queue] + services[queue]
                away = trip + setups[server]  # there and back
                found = lengths[queue] + rate * setups[queue]  # the length on arrival
                # About the waiting that those customers have run up, and what is lost here.
                worth = costs[queue] * found * (found + rate * services[queue]) / (2 * rate)
                newcomers = rates[server] * away / self.refill_divisor
                loss = costs[server] * away * (here * crowding + newcomers)
                cleared_there = costs[queue] * min(found, room) / away
                may_leave = not is_full or cleared_there > cleared_here * margin
                score = worth / trip * (1 - self.tie * queue)
                if may_leave and worth > loss * margin and score > best_score:
                    best = queue
                    best_score = score
            return best

        return choose

    @classmethod
    def from_baseline(cls, policy: SetupIndex, model: QueueModel, log: ArrivalLog) -> Self:
        """Store all that the formula needs, so that a saved rule never changes its mind."""
        return cls(
            rates=usual_rates(model).tolist(),
            costs=model.unit_costs.tolist(),
            setups=model.dynamics.setups.tolist(),
            services=model.dynamics.services.tolist(),
            batch=model.capacity,
            full_enough=FULL_ENOUGH,
            refill_divisor=REFILL_DIVISOR,
            tie=TIE,
        )


def _priorities(policy: LongestQueue | CAW | Whittle, model: QueueModel, lengths: Ints) -> Floats:
    """Return the priority of each queue at each of these lengths, shape (queues, lengths)."""
    states = State(lengths[:, None].repeat(model.n_queues, axis=1))
    return policy.priorities(View(model).observe(states).astype(np.float64)).T
