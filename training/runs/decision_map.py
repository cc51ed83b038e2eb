"""What a policy does over the usual lengths of two queues, in a form that can be stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from baselines.policies.asking import Asker, Policy, as_probabilities
from twoq_env.dynamics import State
from twoq_env.model import Observations
from twoq_env.scales import length_ranges, usual_lengths
from twoq_env.view import View

_MOST_POINTS = 48
_MOST_POSITIONS = 4


@dataclass(frozen=True)
class DecisionMap:
    """`actions[j][i]` is served when the two `queues` hold `xs[i]` and `ys[j]`, and any others
    hold what `others` says. For a random policy it is the likeliest action.

    The server is free at `position`, in `phase`; each is None if it is not observed. `further`
    holds the maps for other positions and phases.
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
        counts = np.tile(np.array(self.others, dtype=np.float64), (len(self.ys), len(self.xs), 1))
        counts[..., self.queues[0]], counts[..., self.queues[1]] = np.meshgrid(self.xs, self.ys)
        return view.observe(State(counts, self.position or 0, 0, self.phase or 0))


def blank_maps(view: View) -> list[DecisionMap]:
    """The slowest queue against the fastest, for each position and some phases."""
    model, dynamics = view.model, view.model.dynamics
    order = np.argsort(model.cost_rates, kind="stable")
    queues, means = (int(order[0]), int(order[-1])), usual_lengths(model)[0]
    spread = np.unique(np.linspace(0, len(order) - 1, _MOST_POSITIONS).round().astype(int))
    positions: Sequence[int | None] = sorted(order[spread].tolist()) if dynamics.timed else [None]
    phases: Sequence[int | None] = view.sample_phases() if view.shows_phase else [None]
    maps = []
    for position, phase in product(positions, phases):
        reach, others = length_ranges(model), means.copy()
        if position is not None and dynamics.empties:  # a free server has just emptied its queue
            others[position] = dynamics.rates[:, position].max() * dynamics.services[position]
            reach[position] = others[position] + 4 * others[position] ** 0.5 + 3
        xs, ys = (list(range(0, reach[q], -(-reach[q] // _MOST_POINTS))) for q in queues)
        lengths = others.round().astype(int).tolist()
        maps.append(DecisionMap(queues, xs, ys, lengths, [], position, phase))
    return maps


def map_decisions(view: View, policy: Policy) -> DecisionMap:
    asker, maps = Asker(policy, view), []
    for blank in blank_maps(view):
        decisions = asker.at(blank.states(view).reshape(-1, view.width))
        actions = as_probabilities(decisions, view.model.n_queues).argmax(axis=1)
        maps.append(replace(blank, actions=actions.reshape(len(blank.ys), -1).tolist()))
    return replace(maps[0], further=tuple(maps[1:]))
