"""What "exact" promises, the effort that may go into it, and bounds that hold for any policy."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.sampling.poisson import poisson_law
from twoq_env.types import Floats

_TIGHTEST_TOLERANCE = 1e-6
_LOOSEST_TOLERANCE = 0.1
_TAILS_SHARE = 0.1  # of the tolerance, for the Poisson tails that are dropped
_LARGEST_COUNT = 10**15  # that a message spells out; 32 queues have more states than a float holds


class TooLargeError(InputError):
    """An exact answer is out of reach here, and `simulate` gives an estimate instead."""

    _reason: str | None = None

    @property
    def reason(self) -> str:
        """What is too large, without the advice on what to do instead."""
        return self._reason or str(self)


def too_large(
    reason: str, advice: str = "use simulate for an estimate with an interval"
) -> TooLargeError:
    """The error for this reason, whose message goes on to the advice."""
    error = TooLargeError(f"{reason}; {advice}")
    error._reason = reason
    return error


@dataclass(frozen=True)
class Evaluation:
    """A policy's exact cost.

    Attributes:
        cost: The expected discounted cost from the model's start.
        error_bound: The true cost lies within this distance of `cost`.
    """

    cost: float
    error_bound: float


def over_members(family: QueueModel, by_member: Sequence[Evaluation]) -> Evaluation:
    """A family's cost and error bound. Members never mix, so each is the mean of theirs."""
    pairs = [(each.cost, each.error_bound) for each in by_member]
    return Evaluation(*(family.dynamics.initial @ pairs).tolist())


@dataclass(frozen=True)
class Effort:
    """The accuracy that is asked for, and the limits on memory and time.

    Time is counted as work and not by a clock, so every machine refuses the same models.

    Attributes:
        tolerance: The relative error allowed.
        max_entries: The most states times queues. The default takes about 1.5 GB.
        max_work: The most array entries that the iterations may visit. The default takes about
            half a minute.
    """

    tolerance: float = _TIGHTEST_TOLERANCE
    max_entries: float = 6e7
    max_work: float = 2e10

    def check_entries(self, entries: float) -> None:
        """Raises `TooLargeError` if so many entries would take too much memory."""
        if entries > self.max_entries:
            raise too_large(
                f"an exact answer needs at least {roughly(entries)} table entries here, and the "
                f"limit is {roughly(self.max_entries)}"
            )

    def check_work(self, work: float, cause: str = "there are too many states") -> None:
        """Raises `TooLargeError`, which names the cause, if so much work would take too long."""
        if work > self.max_work:
            raise too_large(f"an exact answer would take too long, as {cause}")


FULL_EFFORT = Effort()


def effort_for(tolerance: float) -> Effort:
    """The full effort, at a tolerance that a user gave."""
    if not (
        isinstance(tolerance, float) and _TIGHTEST_TOLERANCE <= tolerance <= _LOOSEST_TOLERANCE
    ):
        raise InputError(f"`tolerance` is a relative error, from 1e-6 to 0.1; got {tolerance!r}")
    return Effort(tolerance)


def roughly(count: float) -> str:
    """A count in words, rounded down, such as "60 million" or "2.1 trillion".

    It stops at "1,000 trillion", so a message should say "at least" before it.
    """
    count = min(count, _LARGEST_COUNT)
    for word, unit in (("trillion", 10**12), ("billion", 10**9), ("million", 10**6)):
        if count >= unit:
            tenths = int(10 * count // unit)
            return f"{tenths / 10:,g} {word}"
    return f"{int(count):,}"


@dataclass(frozen=True)
class Window:
    """The law of the arrivals to one queue, without its two far tails.

    Attributes:
        lowest: The smallest count that is kept.
        probabilities: (phases, counts), from `lowest` on.
        dropped: The most probability that any phase loses with the tails.
    """

    lowest: int
    probabilities: Floats
    dropped: float

    @property
    def highest(self) -> int:
        """The largest count that is kept."""
        return self.lowest + int(self.probabilities.shape[1]) - 1


def poisson_window(rate: float, tail: float) -> Window:
    """The shortest window that drops at most `tail` at each end."""
    lowest, law = poisson_law(rate)
    first = int(law.cumsum().searchsorted(tail))
    stop = len(law) - int(law[::-1].cumsum().searchsorted(tail))
    dropped = float(law[:first].sum() + law[stop:].sum())
    return Window(lowest + first, law[None, first:stop], dropped)


def poisson_windows(rates: Iterable[float], tail: float) -> Window:
    """One window that is wide enough for each phase's rate."""
    windows = [poisson_window(rate, tail) for rate in rates]
    if len(windows) == 1:
        return windows[0]
    lowest = min(window.lowest for window in windows)
    highest = max(window.highest for window in windows)
    probabilities = np.zeros((len(windows), highest + 1 - lowest))
    for row, window in zip(probabilities, windows, strict=True):
        row[window.lowest - lowest : window.highest + 1 - lowest] = window.probabilities
    return Window(lowest, probabilities, max(window.dropped for window in windows))


def negligible_mass(model: QueueModel, tolerance: float) -> float:
    """The probability that a window may drop at each end.

    Each queue drops two tails in every period, and all that is dropped is charged at the ceiling.
    """
    charge_per_mass = ceiling_after_tail(model) / (1 - model.gamma)
    allowed = _TAILS_SHARE * tolerance * unavoidable_cost(model)
    return allowed / (2 * model.n_queues * charge_per_mass)


def ceiling_after_tail(model: QueueModel) -> float:
    """The ceiling of empty queues that have just received arrivals from a dropped tail."""
    # The mean of a dropped tail lies about 8 standard deviations out, and 8 √λ < 2 λ + 40.
    arrivals = 3 * model.dynamics.rates.max(axis=0) + 40
    return float(cost_ceiling(model, model.unit_costs @ arrivals))


@lru_cache(maxsize=32)
def unavoidable_cost(model: QueueModel) -> float:
    """What the model would cost if nobody were ever left waiting. No policy costs less."""
    dynamics = model.dynamics
    system = np.eye(dynamics.n_phases) - model.gamma * dynamics.transitions
    return float(dynamics.initial @ np.linalg.solve(system, dynamics.arrival_costs))


def cost_ceiling(model: QueueModel, holding: float | Floats) -> Floats:
    """The cost to go if nobody were ever served again, at peak rates. No policy costs more.

    Args:
        model: The system.
        holding: h · lengths, for one state or an array of them.
    """
    # A period's arrivals wait half of that period, which costs `peak`, and all of each later one.
    peak = model.dynamics.peak_cost
    later_waits = 2 * peak * model.gamma / (1 - model.gamma)
    return np.asarray((peak + holding + later_waits) / (1 - model.gamma))


def mean_start(model: QueueModel) -> Floats:
    """The expected queue lengths at period 0."""
    dynamics = model.dynamics
    return np.array(model.start or dynamics.initial @ dynamics.rates, dtype=np.float64)


def unserved_tail(model: QueueModel, period: int) -> float:
    """The most that any policy can cost from this period on, discounted to period 0."""
    holding = model.unit_costs @ mean_start(model) + period * 2 * model.dynamics.peak_cost
    return float(model.gamma**period * cost_ceiling(model, holding))


def horizon(model: QueueModel, tolerance: float) -> int:
    """A number of periods after which the rest is below the tolerance, whatever the policy."""
    allowed = tolerance * unavoidable_cost(model)
    periods = 1
    rest = unserved_tail(model, periods)
    while rest > allowed:
        # Enough to discount this rest away. The queues grow meanwhile, so check again.
        periods += math.ceil(math.log(allowed / rest) / math.log(model.gamma))
        rest = unserved_tail(model, periods)
    return periods
