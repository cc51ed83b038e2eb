"""What the algorithms have in common."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from training.agents.algorithms.experience import Rollout
from training.agents.algorithms.network import Layer
from training.agents.recipes import Recipe
from twoq_env.model import Floats, Ints
from twoq_env.scales import service_intervals
from twoq_env.view import View

_CENTRING = 0.1  # how far the mean reward moves towards that of each rollout
_WARM_UP = 20  # rollouts; a policy that moves before its values mean anything lets queues explode
_WHOLE_HORIZON_AT = 0.5  # of a run
_LONGEST_HORIZON = 1e4  # a larger constant would drown a float32 value's differences


class Algorithm(ABC):
    """Learns from rewards that are scaled, and centred on their running mean.

    Nothing ever terminates, so a shift changes no policy's rank, and it spares the values a
    constant of size 1 / (1 − γ).
    """

    def __init__(self, view: View, recipe: Recipe, rng: np.random.Generator) -> None:
        model = view.model
        self._gamma, self._recipe, self._rng = model.gamma, recipe, rng
        spreads = model.unit_costs * View(model).scaling()[1][: model.n_queues]
        waits = np.minimum(service_intervals(model), 1 / (1 - model.gamma))
        self._unit = float(np.sqrt(np.mean((spreads * waits) ** 2)))
        self._warm_up = min(_WARM_UP, recipe.steps / (4 * recipe.lanes * recipe.rollout))
        self._centre, self._rollouts = 0.0, 0

    @abstractmethod
    def scores(self, observations: Tensor) -> Tensor:
        """By (action, sample). The agent takes the highest."""

    @abstractmethod
    def explore(self, observations: Tensor) -> Ints:
        """The actions of the next period of a rollout."""

    @abstractmethod
    def dense(self) -> list[list[Layer]]:
        """Each network as ordinary layers, with values in the units of raw rewards."""

    @abstractmethod
    def _improve(self, rollout: Rollout, done: float, learning_rate: float) -> None: ...

    def learn(self, rollout: Rollout, done: float) -> None:
        """`done` is the share of the run that came before this rollout."""
        self._rollouts += 1
        weight = max(_CENTRING, 1 / self._rollouts)
        self._centre += weight * (float(rollout.rewards.mean()) - self._centre)
        pace = min(1, self._rollouts / self._warm_up) * (1 - done)
        self._improve(rollout, done, pace * self._recipe.learning_rate)

    def _discount(self, done: float) -> float:
        """The horizon begins within an episode. Values of a longer one would rest on lengths that
        no episode reaches, and can diverge while a queue starves."""
        first = min(self._gamma, 1 - 2 / self._recipe.episodes[0])
        return float(np.interp(done, (0, _WHOLE_HORIZON_AT), (first, self._gamma)))

    def _scaled(self, rewards: Floats, periods: Floats | float = 1.0) -> Floats:
        return (rewards - periods * self._centre) / self._unit

    def _in_raw_units(self, weight: Tensor, bias: Tensor) -> Layer:
        horizon = min(1 / (1 - self._gamma), _LONGEST_HORIZON)
        return weight * self._unit, bias * self._unit + self._centre * horizon
