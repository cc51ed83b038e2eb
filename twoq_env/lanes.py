"""Many copies of the system stepped at once: the core of both vector environments."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from twoq_env import interface, rendering
from twoq_env.arrivals import arrival_source
from twoq_env.model import Floats, Ints, Observations, QueueModel, whole_number

EPISODE_PERIODS = 1000


class Lanes:
    """Follows `QueueEnv`'s rules. State is (queues, lanes), so each row is contiguous."""

    def __init__(
        self,
        model: QueueModel,
        n_lanes: int,
        *,
        blind: bool,
        max_episode_steps: int | None,
        arrivals: ArrayLike | None,
        random_offset: bool,
    ) -> None:
        self.model = model
        self.n_lanes = whole_number("the number of environments", n_lanes, least=1)
        self.begun = False
        self._blind = blind
        self._source = arrival_source(model, self.n_lanes, arrivals, random_offset)
        self.limit_episodes(max_episode_steps)
        self._unit_rewards = -model.unit_costs
        self._arrival_cost = model.arrival_cost
        self._queues = np.arange(model.n_queues, dtype=np.int8)[:, None]
        self._lengths = np.zeros((model.n_queues, self.n_lanes))
        self._ages = np.ones((model.n_queues, self.n_lanes))
        self._served = np.zeros(self.n_lanes, dtype=np.int8)
        self._discounts = np.ones(self.n_lanes)
        self.discounted_costs = np.zeros(self.n_lanes)
        # One clock for all lanes, so that a step need not touch a counter in each.
        self._clock = 0
        self._began_at = np.zeros(self.n_lanes, dtype=np.int64)
        self._earliest_begin = 0

    def use(self, rng: np.random.Generator) -> None:
        self._source.use(rng)

    def limit_episodes(self, max_episode_steps: int | None) -> None:
        """As in `gym.make`, None means the default and -1 means no limit."""
        self._limit = float(self._source.periods or np.inf)
        if max_episode_steps != -1:
            periods = EPISODE_PERIODS if max_episode_steps is None else max_episode_steps
            self._limit = min(self._limit, whole_number("max_episode_steps", periods, least=1))

    def reset(self, lanes: Ints | None = None) -> None:
        """Begins new episodes in these lanes, or in all."""
        if lanes is None:
            lanes = np.arange(self.n_lanes)
            self.begun = True
        first = self._source.begin(lanes)
        start = self.model.start
        self._lengths[:, lanes] = first if start is None else np.array(start)[:, None]
        self._ages[:, lanes] = 1
        self._discounts[lanes] = 1
        self.discounted_costs[lanes] = 0
        self._began_at[lanes] = self._clock
        self._earliest_begin = int(self._began_at.min())

    def step(self, actions: ArrayLike) -> Floats:
        """Runs one period in every lane and returns the rewards."""
        if not self.begun:
            raise interface.reset_needed()
        self._served = self._checked(actions)
        passed_over = self._served != self._queues
        if self.model.capacity is None:
            self._lengths *= passed_over
        else:
            self._lengths -= np.minimum(self._lengths, self.model.capacity) * ~passed_over
        rewards: Floats = np.dot(self._unit_rewards, self._lengths)
        rewards -= self._arrival_cost
        self._lengths += self._source.next_period()

        self.discounted_costs -= self._discounts * rewards
        self._discounts *= self.model.gamma
        self._clock += 1
        if self._blind:
            self._ages *= passed_over
            self._ages += 1
        return rewards

    def out_of_time(self) -> NDArray[np.bool_]:
        if self._clock - self._earliest_begin < self._limit:
            return np.zeros(self.n_lanes, dtype=np.bool_)
        return self._clock - self._began_at >= self._limit

    def observe(self) -> Observations:
        observations = np.empty((self.n_lanes, self.model.n_queues), dtype=np.float32)
        # Row by row is several times as fast as one transposed copy.
        for queue, row in enumerate(self._ages if self._blind else self._lengths):
            observations[:, queue] = row
        return observations

    def render(self, mode: str) -> list[Any]:
        if not self.begun:
            raise interface.reset_needed()
        periods = (self._clock - self._began_at).tolist()
        scenes = (
            rendering.Scene(self.model, lengths, served if period else None, period)
            for lengths, served, period in zip(
                self._lengths.T.tolist(), self._served.tolist(), periods, strict=True
            )
        )
        return [rendering.render(scene, mode) for scene in scenes]

    def _checked(self, actions: ArrayLike) -> NDArray[np.int8]:
        given, n_queues = np.asarray(actions), self.model.n_queues
        if given.shape != (self.n_lanes,):
            raise ValueError(
                f"actions must have the shape ({self.n_lanes},), one for each environment; "
                f"got {given.shape}"
            )
        if given.dtype.kind not in "iub":
            raise interface.bad_action(given[0], n_queues)
        # Read as unsigned, a negative action is huge, so one pass checks both ends.
        unsigned = given.astype(np.int64, copy=False).view(np.uint64)
        if unsigned.max() >= n_queues:
            raise interface.bad_action(given[unsigned.argmax()].item(), n_queues)
        return given.astype(np.int8)
