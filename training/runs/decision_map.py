"""What a policy does over the usual lengths of two queues, in a form that can be stored."""

from dataclasses import dataclass, replace

import numpy as np

from baselines.policies.asking import Asker, Policy, as_probabilities
from twoq_env.model import Floats, QueueModel
from twoq_env.scales import length_ranges, usual_lengths
from twoq_env.view import View

_MOST_POINTS = 48


@dataclass(frozen=True)
class DecisionMap:
    """`actions[j][i]` is served when the two `queues` hold `xs[i]` and `ys[j]`, and any others
    hold what `others` says. For a random policy it is the likeliest action."""

    queues: tuple[int, int]
    xs: list[int]
    ys: list[int]
    others: list[int]
    actions: list[list[int]]

    def states(self) -> Floats:
        states = np.tile(np.array(self.others, dtype=np.float64), (len(self.ys), len(self.xs), 1))
        states[..., self.queues[0]], states[..., self.queues[1]] = np.meshgrid(self.xs, self.ys)
        return states


def map_decisions(model: QueueModel, policy: Policy) -> DecisionMap:
    """Maps the slowest queue against the fastest."""
    order = np.argsort(model.cost_rates, kind="stable")
    queues = (int(order[0]), int(order[-1]))
    means, reach = usual_lengths(model)[0], length_ranges(model)
    xs, ys = (list(range(0, reach[q], -(-reach[q] // _MOST_POINTS))) for q in queues)
    blank = DecisionMap(queues, xs, ys, means.round().astype(int).tolist(), [])
    states = blank.states().reshape(-1, model.n_queues).astype(np.float32)
    chances = as_probabilities(Asker(policy, View(model)).at(states), model.n_queues)
    return replace(blank, actions=chances.argmax(axis=1).reshape(len(ys), -1).tolist())
