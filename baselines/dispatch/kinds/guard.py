"""The guard, which makes any live rule keep a limit on waits. It too is copied into `rule.py`."""

import math
from typing import Any

from pydantic import NonNegativeInt, PositiveInt

from baselines.dispatch.kinds.base import StoredPart
from baselines.dispatch.loop import Choose, Clock, Lengths, Seconds
from baselines.policies.timetable import order_times
from twoq_env.model import QueueModel


class Guard(StoredPart):
    """Follows a rule, unless some queue could then not be served within the limit.

    An empty queue counts as if someone came just now. After any one service, the other queues are
    best taken by their deadlines, and that round can be repeated for ever. So a choice is safe
    exactly if that round is on time. A capacity can defeat any guard: it plans to clear each
    queue by its first customer's deadline, and where it cannot, it serves the most urgent.

    Attributes:
        limit_ns: The longest wait allowed, in nanoseconds.
        period_ns: The length of a period.
        setups: By queue, the periods lost in changing to it.
        services: By queue, the periods that a service takes.
        capacity: The most customers that one service takes, or None.
        empty_services: Whether a service that finds its queue empty takes its full time. If not,
            the server is free one period later.
    """

    limit_ns: PositiveInt
    period_ns: PositiveInt
    setups: list[NonNegativeInt]
    services: list[PositiveInt]
    capacity: PositiveInt | None
    empty_services: bool

    def around(self, rule: Choose) -> Choose:
        """Return the function that picks a queue, asking `rule` first."""
        services = self.services
        capacity = self.capacity
        delays = self.delays  # periods before a service begins, by [from queue][to queue]
        queues = range(len(services))
        # While all waits are under this many seconds, there is time for any round of the queues.
        round_trip = sum(self.setups) + sum(services)
        calm = (self.limit_ns - round_trip * self.period_ns) / 1e9

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            wanted = rule(lengths, waits, server, clock)
            if max(waits) < calm and (capacity is None or max(lengths) <= capacity):
                return wanted

            # In periods: how long each queue takes to clear, and by when from now that must end.
            # Customers leave as a service begins, so the last service may run past their limit.
            work = services
            if capacity is not None:
                work = [services[q] * max(1, math.ceil(lengths[q] / capacity)) for q in queues]
            spare_ns = [self.limit_ns - round(wait * 1e9) for wait in waits]
            due = [spare_ns[q] // self.period_ns + services[q] for q in queues]
            by_deadline = sorted(queues, key=due.__getitem__)

            def is_safe(first: int) -> bool:
                time = delays[server][first] + work[first]
                if not (self.empty_services or lengths[first] or delays[server][first]):
                    time = 1  # without a set-up, nobody can come in time to be served
                if time > due[first]:
                    return False
                position = first
                for queue in by_deadline:
                    if queue != first:
                        time += delays[position][queue] + work[queue]
                        position = queue
                        if time > due[queue]:
                            return False
                return True

            if is_safe(wanted):
                return wanted
            empty_last = sorted(by_deadline, key=lambda queue: lengths[queue] == 0)
            for queue in empty_last:
                if is_safe(queue):
                    return queue

            # Too late for someone. A set-up after each full batch would only add to the backlog.
            most_urgent = empty_last[0]
            is_full = capacity is not None and lengths[server] >= capacity
            return server if is_full and delays[server][most_urgent] else most_urgent

        return choose

    @property
    def delays(self) -> list[list[int]]:
        """The periods from an order to its service, as the model's `Dynamics` has them."""
        any_rates = [1] * len(self.setups)
        model = QueueModel(any_rates, setup_times=self.setups, service_times=self.services)
        delays, _ = order_times(model)
        return [row.tolist() for row in delays]

    def constants(self) -> dict[str, Any]:
        """Add the delays, since `rule.py` has no `Dynamics` to ask."""
        return {**super().constants(), "delays": self.delays}
