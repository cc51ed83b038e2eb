"""The single environment. It uses plain lists, which beat NumPy on so few numbers."""

import operator
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from twoq_env import interface, rendering
from twoq_env.arrivals import arrival_source
from twoq_env.model import Observations

_ONLY_LANE = np.zeros(1, dtype=np.int64)


class QueueEnv(gymnasium.Env[Observations, Any]):
    """One server faces several queues and serves one of them each period.

    Action: `Discrete(queues)`, the queue to serve. It loses everyone, or `capacity` customers.

    Observation: a float32 vector of queue lengths. If `blind`, it holds ages instead: the
    periods since each queue was served, 1 just after a service and 1 at the start.

    Reward: minus `Σ h · (left waiting) + Σ h · λ / 2`, not discounted and not scaled. Arrivals
    follow the service. `info["discounted_cost"]` is the episode's objective so far.

    Start: one period of arrivals in each queue, or the model's `start`.

    End: nothing terminates an episode. `gym.make` truncates it after `max_episode_steps`
    periods, 1000 by default. A recording also truncates it, after one pass.

    Args:
        model: The system, whole. Keywords such as `rates=` set single `QueueModel` fields.
        blind: Observe ages in place of lengths.
        arrivals: Recorded counts of shape (periods, queues), in place of Poisson draws.
        random_offset: Begin each episode at a random row of the recording, and wrap around.
        render_mode: None, "ansi" or "rgb_array".
    """

    metadata = rendering.METADATA

    def __init__(
        self,
        model: interface.ModelArgument = None,
        *,
        blind: bool = False,
        arrivals: ArrayLike | None = None,
        random_offset: bool = False,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        self.model = interface.model_from(model, fields, arrivals)
        self.blind = blind
        self.render_mode = rendering.checked_mode(render_mode)
        self.observation_space = interface.observation_space(self.model, blind)
        self.action_space = gymnasium.spaces.Discrete(self.model.n_queues)
        self._source = arrival_source(self.model, 1, arrivals, random_offset)
        self._unit_costs: list[float] = self.model.unit_costs.tolist()
        self._arrival_cost = self.model.arrival_cost
        self._queues = range(self.model.n_queues)
        self._lengths: list[float] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        super().reset(seed=seed)
        self._source.use(self.np_random)
        first = self._source.begin(_ONLY_LANE)[:, 0]
        self._lengths = [float(length) for length in self.model.start or first]
        self._ages = [1] * len(first)
        self._drawn_ahead: Iterator[tuple[int, ...]] = iter(())
        self._served: int | None = None
        self._period = 0
        self._discount = 1.0
        self._discounted_cost = 0.0
        observation = np.array(self._ages if self.blind else self._lengths, dtype=np.float32)
        return observation, {"discounted_cost": 0.0}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        lengths, model = self._lengths, self.model
        if not lengths:
            raise interface.reset_needed()
        try:
            served = operator.index(action)
        except TypeError:
            served = -1
        if not 0 <= served < len(lengths):
            raise interface.bad_action(action, len(lengths))

        capacity = model.capacity
        lengths[served] = 0.0 if capacity is None else max(0.0, lengths[served] - capacity)
        arrivals = next(self._drawn_ahead, None) or self._draw_ahead()
        cost, unit_costs = self._arrival_cost, self._unit_costs
        for queue in self._queues:
            cost += unit_costs[queue] * lengths[queue]
            lengths[queue] += arrivals[queue]

        self._discounted_cost += self._discount * cost
        self._discount *= model.gamma
        self._period += 1
        self._served = served
        if self.blind:
            self._ages = [age + 1 for age in self._ages]
            self._ages[served] = 1
        observation = np.array(self._ages if self.blind else lengths, np.float32)
        truncated = self._period == self._source.periods
        return observation, -cost, False, truncated, {"discounted_cost": self._discounted_cost}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if not self._lengths:
            raise interface.reset_needed()
        scene = rendering.Scene(self.model, self._lengths, self._served, self._period)
        return rendering.render(scene, self.render_mode)

    def _draw_ahead(self) -> tuple[int, ...]:
        self._drawn_ahead = zip(*self._source.next_block().tolist(), strict=True)
        return next(self._drawn_ahead)
