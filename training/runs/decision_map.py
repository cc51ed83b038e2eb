"""What a policy does over the usual lengths of two queues, in a form that can be stored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from baselines.policies.checked import CheckedPolicy, Policy
from baselines.policies.decisions import as_probabilities
from twoq_env.dynamics import State
from twoq_env.scales import length_ranges, usual_lengths
from twoq_env.types import Observations
from twoq_env.view import View

_MOST_POINTS = 48  # along each axis: enough for a picture, and small enough to store with each run
_MOST_POSITIONS = 4  # as many panels as fit side by side


@dataclass(frozen=True)
class DecisionMap:
    """A policy's choices on a grid of two queues' lengths, while the server is free.

    Attributes:
        queues: The two queues whose lengths vary.
        xs: The lengths of the first.
        ys: The lengths of the second.
        others: One length for each queue, at which all but those two are held.
        actions: `actions[j][i]` is the queue served at `xs[i]` and `ys[j]`. For a random policy
            it is the likeliest action.
        position: Where the server is, or None if that is not observed.
        phase: The phase, or None if that is not observed.
        further: The maps for other positions and phases.
    """

    queues: tuple[int, int]
    xs: list[int]
    ys: list[int]
    others: list[int]
    actions: list[list[int]]
    position: int | None = None
    phase: int | None = None
    further: tuple["DecisionMap", ...] = ()

    def states(self, view: View) -> Observations:
        """Return the observation at each point of the grid, with shape (ys, xs, columns)."""
        x_queue, y_queue = self.queues
        lengths = np.empty((len(self.ys), len(self.xs), len(self.others)))
        lengths[:] = self.others
        lengths[..., x_queue], lengths[..., y_queue] = np.meshgrid(self.xs, self.ys)
        return view.observe(State(lengths, self.position or 0, 0, self.phase or 0))


def map_decisions(view: View, policy: Policy) -> DecisionMap:
    """Ask the policy at every point of `blank_maps`. The first map holds the rest as `further`."""
    checked = CheckedPolicy(policy, view)
    maps = []
    for blank in blank_maps(view):
        decisions = checked.at(blank.states(view).reshape(-1, view.width))
        actions = as_probabilities(decisions, view.model.n_queues).argmax(axis=1)
        maps.append(replace(blank, actions=actions.reshape(len(blank.ys), -1).tolist()))
    return replace(maps[0], further=tuple(maps[1:]))


def blank_maps(view: View) -> list[DecisionMap]:
    """Return maps without actions, for some of the server's positions and some phases.

    Each sets the queue whose cost grows slowest against the one whose cost grows fastest.
    """
    model = view.model
    slowest_first: list[int] = np.argsort(model.cost_rates, kind="stable").tolist()
    queues = (slowest_first[0], slowest_first[-1])

    positions: Sequence[int | None] = [None]
    if model.dynamics.timed:
        ranks = np.linspace(0, model.n_queues - 1, _MOST_POSITIONS).round().astype(int)
        positions = sorted({slowest_first[rank] for rank in ranks})
    phases: Sequence[int | None] = view.sample_phases() if view.shows_phase else [None]
    return [_blank_map(view, queues, *each) for each in product(positions, phases)]


def _blank_map(
    view: View, queues: tuple[int, int], position: int | None, phase: int | None
) -> DecisionMap:
    model = view.model.members[phase or 0] if view.shows_member else view.model
    dynamics = model.dynamics
    usual = usual_lengths(model)[0].copy()
    ends = length_ranges(model)
    if position is not None and dynamics.empties:
        # A free server has just emptied its queue, which holds only one service's arrivals.
        arrivals = dynamics.rates[:, position].max() * dynamics.services[position]
        usual[position] = arrivals
        # Four standard deviations above their mean, and three more so that a quiet queue shows.
        ends[position] = arrivals + 4 * math.sqrt(arrivals) + 3

    xs, ys = (_axis(ends[queue]) for queue in queues)
    return DecisionMap(queues, xs, ys, usual.round().astype(int).tolist(), [], position, phase)


def _axis(end: int) -> list[int]:
    return list(range(0, end, math.ceil(end / _MOST_POINTS)))
