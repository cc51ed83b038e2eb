"""The few states that cost a policy most, in a form that can be shown and stored."""

from dataclasses import dataclass

import numpy as np

from baselines.scoring.explanation import Explanation

_SHOWN = 5
_NEGLIGIBLE = 1e-7  # of the cost: a tie, within the error of the optimum


@dataclass(frozen=True)
class Loss:
    """At this observation the policy takes `action` where `best` is optimal. `loss` is the part
    of its excess cost that this accounts for, over all its discounted `visits`."""

    state: tuple[int, ...]
    action: int
    best: int
    visits: float
    loss: float


def costliest(why: Explanation) -> list[Loss]:
    rows = np.flatnonzero(why.losses > _NEGLIGIBLE * why.cost)
    return [
        Loss(
            tuple(why.states[row].astype(int).tolist()),
            int(why.actions[row]),
            int(why.best_actions[row]),
            float(why.visits[row]),
            float(why.losses[row]),
        )
        for row in rows[np.argsort(-why.losses[rows], kind="stable")[:_SHOWN]]
    ]
