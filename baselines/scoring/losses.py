"""What is wrong with a policy, in a form that can be shown and stored.

`never_served` finds the gravest fault, which should be said first. `costliest` lists the states in
which the policy loses most.
"""

from dataclasses import dataclass

import numpy as np

from baselines.policies.checked import Policy
from baselines.policies.timetable import Timetable
from baselines.scoring.episodes import Episodes
from baselines.scoring.explanation import Explanation
from twoq_env.model import QueueModel
from twoq_env.scales import service_intervals, usual_rates
from twoq_env.types import Floats
from twoq_env.view import View

_STATES_SHOWN = 5
_TIE = 1e-7  # a loss below this share of the cost is within the error of the optimum

_EPISODES = 32
_STARVED_SHARE = 0.9  # of the episodes; "all but never" leaves room for a stray random action
_FAIR_WAITS = 10  # a queue is watched for this many times as long as a sensible policy leaves it
_SHORTEST_WATCH = 500  # periods; long enough for a poor policy that does serve it in the end
_LONGEST_WATCH = 10_000  # periods; a few seconds of asking a network


@dataclass(frozen=True)
class Loss:
    """One state in which a policy does not act optimally.

    Attributes:
        state: The observation. Only a rate can be other than a whole number.
        action: The queue that the policy serves there.
        best: The queue that the optimal policy serves there.
        visits: The discounted number of periods that the policy spends there.
        loss: The part of the policy's excess cost that arises there, over all those visits.
    """

    state: tuple[int | float, ...]
    action: int
    best: int
    visits: float
    loss: float


def costliest(why: Explanation) -> list[Loss]:
    """The few states that cost the policy most, dearest first."""
    losing = np.flatnonzero(why.losses > _TIE * why.cost)
    dearest_first = losing[np.argsort(-why.losses[losing], kind="stable")]
    return [
        Loss(
            state=tuple(int(x) if x.is_integer() else x for x in why.states[row].tolist()),
            action=int(why.actions[row]),
            best=int(why.best_actions[row]),
            visits=float(why.visits[row]),
            loss=float(why.losses[row]),
        )
        for row in dearest_first[:_STATES_SHOWN]
    ]


def never_served(view: View, policy: Policy) -> list[int]:
    """The queues that hold customers and that the policy all but never serves in the long run.

    It is found by a short seeded simulation, so it needs no optimum and takes any policy. After a
    warm-up, in which services do not count, the policy is watched for as long again. A queue is
    listed if, in nine of ten episodes, it has customers and gets no service in all that time.
    A queue so quiet that a sensible policy would also leave it that long is never listed.
    """
    model = view.model
    if isinstance(policy, Timetable) and len(set(policy.cycle)) == model.n_queues:
        return []
    needed = _FAIR_WAITS * _fair_waits(model)
    can_tell = needed <= _LONGEST_WATCH
    periods = int(needed[can_tell].max(initial=_SHORTEST_WATCH))

    episodes = Episodes(view, policy, _EPISODES, np.random.SeedSequence(0))
    for _ in range(periods):
        episodes.step(episodes.choose())
    waiting = episodes.state.counts > 0  # (episodes, queues), as is `served`
    served = np.zeros_like(waiting)
    for _ in range(periods):
        actions = episodes.choose()
        free = np.flatnonzero(episodes.state.busy == 0)
        served[free, actions[free]] = True
        if served.all():
            return []
        episodes.step(actions)

    # An episode in which a queue was empty and left alone says nothing either way.
    telling = (waiting | served).sum(axis=0)
    starved = (waiting & ~served).sum(axis=0)
    listed = can_tell & (starved > 0) & (starved >= _STARVED_SHARE * telling)
    if isinstance(policy, Timetable):  # its cycle may be longer than the watch
        listed[list(policy.cycle)] = False
    return np.flatnonzero(listed).tolist()


def _fair_waits(model: QueueModel) -> Floats:
    """By queue, roughly the most periods for which a sensible policy leaves it unserved."""
    # Under a heavy discount, a service pays only once the queue's cost for ever, which is
    # growth · periods / (1 − γ), passes the cost of holding up the others for one trip.
    growth = model.unit_costs * usual_rates(model)
    trips = model.dynamics.setups.astype(np.float64) + model.dynamics.services
    worth_a_trip = (1 - model.gamma) * trips * growth.sum() / growth
    # Those who wait in a queue without arrivals will never be joined by more.
    silent = model.dynamics.mean_rates == 0
    waits = np.maximum(service_intervals(model), worth_a_trip)
    return np.asarray(np.where(silent, trips.sum(), waits))
