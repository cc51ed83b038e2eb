"""Runs a policy on a log's real arrivals, and measures each customer's wait."""

from dataclasses import dataclass, field, replace

import numpy as np

from baselines.dispatch.loop import ALWAYS, ONCE, REMEMBERED_STATES, Answer, Schedule, Simulator
from baselines.dispatch.wait_groups import WaitGroups, WaitsByQueue
from baselines.policies.checked import CheckedPolicy, Policy
from baselines.policies.decisions import as_actions
from baselines.policies.timetable import Timetable
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.logs import ArrivalLog
from twoq_env.logs.arrivals import Rows, listed_on_use
from twoq_env.logs.options import SECOND
from twoq_env.model import QueueModel, checked_model
from twoq_env.types import Floats, Ints
from twoq_env.view import View


@listed_on_use("by_queue")
@dataclass(frozen=True)
class Waits:
    """How long the customers of a log waited, in seconds. `replay` returns it.

    Attributes:
        mean_wait: The mean over all customers.
        p95_wait: The wait that 95% of them stayed within.
        max_wait: The longest wait.
        weighted_wait: The mean, with each customer weighted by their queue's holding cost.
        by_queue: For each queue, an array of every customer's wait, in order of arrival. For a log
            of counts it is built on first use, for up to 50 million customers.
        unserved: How many were still waiting when the log ended. They count with their wait so
            far.
    """

    mean_wait: float
    p95_wait: float
    max_wait: float
    weighted_wait: float
    by_queue: list[Floats] = field(repr=False, compare=False)
    unserved: int = 0


def groups_of(waits: Waits) -> list[WaitGroups]:
    """Return each queue's waits as `measure` found them, without listing every customer."""
    by_queue: WaitsByQueue = vars(waits)["by_queue"]
    return by_queue.groups


def replay(
    model: QueueModel, log: ArrivalLog, policy: Policy, seed: int = 0, blind: bool = False
) -> Waits:
    """Run a policy on the real arrivals of a log, and measure the waits.

    The server starts free at queue 0. At the end of each period in which it is free, the policy
    picks a queue. That queue's oldest customers leave after any set-up.

    Args:
        model: Gives the capacity, the holding costs, and the set-up and service times, with the
            queues in the order of `log.names`.
        log: The arrivals, from `twoq_env.logs.read_log`.
        policy: A timetable, a heuristic, an agent, or a function of a batch of observations.
        seed: Draws the actions of a policy that returns probabilities.
        blind: Whether the policy sees the periods since each service, in place of the lengths.

    Returns:
        The waits, in seconds.

    Raises:
        InputError: If the model and the log differ in their number of queues, if the policy
            would need to see a phase, or if it keeps a memory or samples its own actions.

    Example:
        >>> from baselines import Timetable, replay
        >>> from twoq_env import QueueModel
        >>> from twoq_env.logs import LogFormat, read_log
        >>> seconds = {"code": [0, 14], "chat": [2, 5, 19]}
        >>> log = read_log(seconds, period="10s", form=LogFormat(time_unit="s"))
        >>> waits = replay(QueueModel(log.rates), log, Timetable([0, 1]))
        >>> waits.by_queue[1].tolist()
        [18.0, 15.0, 1.0]
        >>> waits.mean_wait, waits.unserved
        (10.0, 1)
    """
    if checked_model(model).n_queues != len(log.names):
        raise InputError(f"the log has {len(log.names)} queues and the model {model.n_queues}")
    if isinstance(policy, Timetable):
        schedule = Simulator(model, log, empty_services=True).follow_timetables([policy], [ALWAYS])
    else:
        schedule = _follow_policy(View(model, blind), log, policy, np.random.default_rng(seed))
    return measure(model, log, schedule)


def _follow_policy(
    view: View, log: ArrivalLog, policy: Policy, rng: np.random.Generator
) -> Schedule:
    shows_phases = view.width > view.phase_columns.start
    if shows_phases:
        raise InputError("a log has no phases to show a policy; replay it on a model without them")
    checked = CheckedPolicy(policy, view)
    remembered: list[list[int]] = []  # each is the server's queue, and then the counts

    def ask(counts: list[int], server: int, now: int) -> Answer:
        decision = checked.at(view.observe(State(np.array([counts]), server)))
        is_action = decision.ndim == 1  # and not probabilities, which are drawn from each time
        if is_action and len(remembered) < REMEMBERED_STATES:
            remembered.append([server, *counts])
        return (int(as_actions(decision, rng)[0]),), ALWAYS if is_action else ONCE

    model = view.model
    if view.blind:
        # Ages move like the lengths of queues that gain one a period and are served whole.
        model = replace(model, capacity=None)
        log = replace(log, times=(np.arange(log.periods) * log.period_ns,) * model.n_queues)
    schedule = Simulator(model, log, empty_services=True).run(ask)

    # The loop took each action to hold for good, which is wrong for a policy that samples.
    if remembered:
        states = np.array(remembered)
        checked.refuse_sampling(view.observe(State(states[:, 1:], states[:, 0])))
    return schedule


def measure(model: QueueModel, log: ArrivalLog, schedule: Schedule) -> Waits:
    """Return the waits under a schedule of services."""
    by_queue = []
    unserved = 0
    for queue, rows in enumerate(log.rows):
        leaving_times = (np.flatnonzero(schedule.served == queue) + 1) * log.period_ns
        gone = gone_by(rows.before(leaving_times), model.dynamics.capacity)
        unserved += rows.arrivals - int(gone.max(initial=0))

        # Those who are left count as if one more service took them all, when the log ends.
        gone = np.append(gone, rows.arrivals)
        leaving_times = np.append(leaving_times, log.periods * log.period_ns)
        by_queue.append(_wait_groups(rows, gone, leaving_times))

    everyone = WaitGroups.joined(by_queue)
    weighted_wait = everyone.mean()
    if model.holding_costs is not None:
        waiting = model.unit_costs @ [groups.waiting().sum() for groups in by_queue]
        weighted_wait = float(waiting / (model.unit_costs @ [each.customers for each in by_queue]))
    return Waits(
        mean_wait=everyone.mean(),
        p95_wait=float(everyone.quantiles(0.95)),
        max_wait=float(everyone.waits.max()),
        weighted_wait=weighted_wait,
        by_queue=WaitsByQueue(by_queue),  # type: ignore[arg-type]  # see `listed_on_use`
        unserved=unserved,
    )


def _wait_groups(rows: Rows, gone: Ints, leaving_times: Ints) -> WaitGroups:
    """Match one queue's rows with its services, first come first served.

    Args:
        rows: The arrivals.
        gone: How many have left after each service, shape (services,). The last takes everyone.
        leaving_times: The time of each service in nanoseconds, shape (services,).
    """
    if rows.arrivals == len(rows.times):  # one customer a row
        leaves_at = leaving_times.repeat(np.diff(gone, prepend=0))
        return WaitGroups(rows.times, (leaves_at - rows.times) / SECOND, sizes=None)

    # Line the customers up in order of arrival. A group ends where a row or a service ends.
    row_ends = rows.counts.cumsum()
    ends = np.sort(np.concatenate([row_ends, gone]), kind="stable")  # merges two sorted runs
    sizes = np.diff(ends, prepend=0)
    ends = ends[sizes > 0]
    arrives_at = rows.times[row_ends.searchsorted(ends)]
    leaves_at = leaving_times[gone.searchsorted(ends)]
    return WaitGroups(arrives_at, (leaves_at - arrives_at) / SECOND, sizes[sizes > 0])


def gone_by(arrived: Ints, batch: float) -> Ints:
    """Return how many have left after each service, given how many have arrived by then.

    That is gone[n] = min(arrived[n], gone[n − 1] + batch), without a loop.
    """
    if len(arrived) == 0 or batch >= arrived[-1]:
        return arrived
    # All the places offered so far, less those that went unused when the queue last ran empty.
    places = int(batch) * np.arange(1, len(arrived) + 1)
    unused = np.maximum(0, np.maximum.accumulate(places - arrived))
    return np.asarray(places - unused)
