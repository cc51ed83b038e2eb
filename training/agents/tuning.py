"""The parts of which a recipe is made."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ramp:
    """A value that moves in a straight line from `first` to `last`, and then stays there.

    Attributes:
        until: The share of the run after which it has reached `last`.
    """

    first: float
    last: float
    until: float = 1.0

    def at(self, progress: float) -> float:
        """Return the value when this share of the run is done."""
        return float(np.interp(progress, (0, self.until), (self.first, self.last)))


@dataclass(frozen=True)
class Exploration:
    """What PPO and A2C add to their objective, so that every action is still tried.

    Attributes:
        entropy: The weight of the entropy at first. It fades to 0.
        barrier: The weight of the log barrier, as a share of the entropy's.
    """

    entropy: float
    barrier: float

    def entropy_at(self, progress: float) -> float:
        """Return the entropy's weight when this share of the run is done."""
        return self.entropy * (1 - progress) ** 2


@dataclass(frozen=True)
class Gains:
    """The size of the shared network's first weights.

    Attributes:
        own: Of the second layer, on the queue's own units. He's √2 keeps a ReLU's input in size.
        mean: Of the second layer, on the mean over the queues, which begins as a small correction.
        logits: Of the actor's output. Tiny logits make the first policy uniform.
        values: Of the critic's output, or the Q-values.
        memory: Of an LSTM's first layer, over PyTorch's own. Its gates must tell lengths apart.
    """

    own: float = 1.4
    mean: float = 0.3
    logits: float = 0.01
    values: float = 0.1
    memory: float = 3.0


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers that depend on neither the model nor the budget.

    The defaults also complete the stored runs that did not record these numbers. So change a
    number in an algorithm's record, and not here.

    Attributes:
        adam_betas: A short memory, since a run has only about a thousand updates.
        adam_eps: Far below the clipped gradients.
        warm_up_rollouts: The rate rises for so long, while the critic's errors are still large.
        longest_warm_up: As a share of the run.
        gains: The size of the first weights.
        centring_periods: The running mean of the rewards remembers about this many.
        longest_horizon: Beyond it, the constant in a float32 value would drown the differences
            between actions.
        anchor_share: For `AnchoredValues`. It settles them in a few rollouts without overshooting.
        memory_periods: For each layer of an LSTM, how briefly and how long its units remember
            before any learning.
        tie_break: Like queues in like states tie exactly, and rounding would choose between them.
            This much in favour of the earlier queue settles it, and changes no other choice.
        later_step: How far one update of a later `learn` may move a hidden unit. More would undo
            the training.
    """

    adam_betas: tuple[float, float] = (0.9, 0.99)
    adam_eps: float = 1e-12
    warm_up_rollouts: int = 20
    longest_warm_up: float = 0.25
    gains: Gains = Gains()
    centring_periods: int = 80
    longest_horizon: float = 1e4
    anchor_share: float = 0.3
    memory_periods: tuple[tuple[float, float], ...] = ((0.05, 2.7), (1, 100))
    tie_break: float = 2e-4
    later_step: float = 1e-4
