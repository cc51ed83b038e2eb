"""Many environments stepped at once, as arrays: the core of both vector environments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from twoq_env import interface, rendering
from twoq_env.checks import whole_number
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.older_pickles import ReadsOlderPickles
from twoq_env.sampling.arrivals import Arrivals, arrival_source
from twoq_env.sampling.streams import Streams
from twoq_env.server_states import ServerStates
from twoq_env.types import Flags, Floats, Ints, Observations
from twoq_env.view import View

EPISODE_PERIODS = 1000

Start = tuple[int, ...] | None
"""The queue lengths at which an episode begins. None leaves that to the model."""


class EnvironmentBatch(ReadsOlderPickles):
    """Environments that follow one model's `Dynamics`. It never resets them by itself.

    Lengths and ages have the shape (queues, environments), so that each queue's row is contiguous.

    Args:
        view: The model, and what is observed of it.
        n_envs: The number of environments.
        max_episode_steps: The time limit. As in `gym.make`, None means the default and -1 none.
        arrivals: Recorded counts of shape (periods, queues), in place of Poisson draws.
        random_offset: Whether each episode begins at a random row of the recording.

    Attributes:
        streams: The arrivals. Give it a generator, with `use`, before the first reset.
        begun: Whether all environments have been reset once.
        discounted_costs: Each episode's objective so far.
    """

    _assigned: tuple[View, Arrivals] | None = None  # a model that awaits the next reset

    def __init__(
        self,
        view: View,
        n_envs: int,
        max_episode_steps: int | None = -1,
        arrivals: ArrayLike | None = None,
        random_offset: bool = False,
    ) -> None:
        model = view.model
        n_envs = whole_number("the number of environments", n_envs, least=1)
        source = arrival_source(model, n_envs, arrivals, random_offset)
        self._adopt(view)
        self.n_envs = n_envs
        self.begun = False
        self.streams = Streams(source, n_envs)
        self._limit = float(source.periods or np.inf)
        if max_episode_steps != -1:
            periods = EPISODE_PERIODS if max_episode_steps is None else max_episode_steps
            self._limit = min(self._limit, whole_number("max_episode_steps", periods, least=1))

        self._queues = np.arange(model.n_queues, dtype=np.int8)[:, None]
        self._lengths = np.zeros((model.n_queues, n_envs))
        self._arrivals: NDArray[Any] = np.zeros((model.n_queues, n_envs), dtype=np.int64)
        self._ages = np.ones((model.n_queues, n_envs))
        self._servers: NDArray[Any] = np.zeros(n_envs, dtype=np.int64)  # numbers of those states
        self._discounts = np.ones(n_envs)
        self.discounted_costs = np.zeros(n_envs)
        # One clock serves all environments, so that a step need not touch a counter in each.
        self._clock = 0
        self._began_at = np.zeros(n_envs, dtype=np.int64)
        self._earliest_begin = 0

    def _adopt(self, view: View) -> None:
        """Set up all that depends on the model, but for the arrivals."""
        self.view = view
        self.model = view.model
        self._dynamics = view.model.dynamics
        self._unit_rewards = -view.model.unit_costs
        self._server_states = ServerStates(view)
        self._assigned = None

    @property
    def next_model(self) -> QueueModel:
        """The model of the next episodes. One that is assigned must keep the spaces."""
        return self._assigned[0].model if self._assigned else self.model

    @next_model.setter
    def next_model(self, model: interface.ModelArgument) -> None:
        view = interface.with_model(self.view, model)
        self._assigned = view, self.streams.for_model(view.model)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what the pickles of earlier releases lack."""
        if "view" not in state:
            fresh = EnvironmentBatch(View(state["model"], state["_blind"]), state["n_lanes"])
            self.__dict__.update(vars(fresh))
            self.streams = Streams(state["_source"], self.n_envs)
        super().__setstate__(state)
        vars(self).setdefault("_arrivals", np.zeros(self._lengths.shape, dtype=np.int64))
        assigned = self._assigned
        self._adopt(self.view)  # what follows from the model is worked out afresh
        self._assigned = assigned
        if "_servers" not in state:
            position = vars(self).pop("_position", np.zeros(self.n_envs, dtype=np.int64))
            self._servers = self._server_states.number(position, vars(self).pop("_busy", 0))

    def reset(
        self,
        indices: Ints | None = None,
        starts: Sequence[Start] | None = None,
        phases: Ints | None = None,
    ) -> None:
        """Begin new episodes in these environments, or in all.

        Args:
            indices: The environments to reset.
            starts: An entry for every environment, whether it is reset or not.
            phases: Likewise, as `interface.checked_phases` gives them.
        """
        if indices is None:
            indices = np.arange(self.n_envs)
            self.begun = True
        if self._assigned is not None:
            if len(indices) < self.n_envs:
                raise InputError(
                    "a model was assigned, and all environments share it; call reset() to begin "
                    "new episodes in all of them"
                )
            view, source = self._assigned
            self._adopt(view)
            self.streams.replace_source(source)
        self._lengths[:, indices] = self.streams.begin(indices, phases)
        is_fixed = np.full(self.n_envs, self.model.start is not None)
        if self.model.start is not None:
            self._lengths[:, indices] = np.array(self.model.start)[:, None]
        if starts is not None:
            for index in indices:
                if starts[index] is not None:
                    self._lengths[:, index] = starts[index]
                    is_fixed[index] = True
        if self.view.hides_phase:  # a random start is one period's arrivals
            self._arrivals[:, indices] = self._lengths[:, indices] * ~is_fixed[indices]
        self._ages[:, indices] = 1
        self._servers[indices] = 0
        self._discounts[indices] = 1
        self.discounted_costs[indices] = 0
        self._began_at[indices] = self._clock
        self._earliest_begin = int(self._began_at.min())

    def step(self, actions: ArrayLike) -> Floats:
        """Run one period in every environment, and return the rewards.

        This repeats `Dynamics.period` in place and with a row for each queue, which is quicker.
        """
        if not self.begun:
            raise interface.reset_needed()
        dynamics = self._dynamics
        actions = self._checked(actions)

        # Service
        self._servers, served = self._server_states.step(self._servers, actions)
        not_served = served != self._queues  # (queues, environments)
        if dynamics.empties:
            self._lengths *= not_served
        else:
            taken = self._lengths - dynamics.left(self._lengths)
            self._lengths -= taken * ~not_served
        if self.view.blind:
            self._ages *= not_served
            self._ages += 1

        # Cost
        rewards: Floats = np.dot(self._unit_rewards, self._lengths)
        rewards -= dynamics.arrival_costs.take(self.streams.phases)
        self.discounted_costs -= self._discounts * rewards
        self._discounts *= self.model.gamma

        # Arrivals
        self._arrivals = self.streams.next_period()
        self._lengths += self._arrivals
        self._clock += 1
        return rewards

    @property
    def periods(self) -> Ints:
        """How many periods each environment's episode has lasted."""
        return self._clock - self._began_at

    def out_of_time(self) -> Flags:
        """Return which episodes have reached the time limit."""
        if self._clock - self._earliest_begin < self._limit:
            return np.zeros(self.n_envs, dtype=np.bool_)
        return self.periods >= self._limit

    @property
    def state(self) -> State:
        """The true state, whatever the view shows. The next step changes its arrays."""
        return self._server_states.state(self._lengths.T, self._servers, self.streams.phases)

    def observe(self) -> Observations:
        """Return new observations, of shape (environments, columns)."""
        counts = self._ages if self.view.blind else self._lengths
        return self._server_states.observe(counts.T, self._servers, self.streams.phases)

    def action_masks(self) -> Flags:
        """Return which actions have an effect, with the shape (environments, queues)."""
        return self._server_states.action_masks.take(self._servers, axis=0)

    def infos(self) -> dict[str, NDArray[Any]]:
        """Return each key of the info, with a new array of its values by environment."""
        infos: dict[str, NDArray[Any]] = {"discounted_cost": self.discounted_costs.copy()}
        if self._dynamics.timed:
            infos["action_mask"] = self.action_masks().view(np.int8)
        if self.view.hides_phase:
            infos["phase"] = self.streams.phases.copy()
            infos["arrivals"] = self._arrivals.T.astype(np.int64)
        return infos

    def render(self, mode: str) -> list[Any]:
        """Return a frame for each environment."""
        if not self.begun:
            raise interface.reset_needed()
        lengths, position, busy, phases = self.state
        phases = np.broadcast_to(phases, self.n_envs)
        frames = []
        for i, period in enumerate(self.periods.tolist()):
            state = State(lengths[i], position[i], busy[i], phases[i])
            cost = self.discounted_costs[i]
            frames.append(rendering.render(self.model, state, period, cost, mode))
        return frames

    def _checked(self, actions: ArrayLike) -> Ints:
        given = np.asarray(actions)
        n_queues = len(self._queues)
        if given.shape != (self.n_envs,):
            raise InputError(
                f"actions must have the shape ({self.n_envs},), one for each environment; "
                f"got {given.shape}"
            )
        if given.dtype.kind not in "iub":
            raise interface.bad_action(given[0], n_queues)
        checked = given.astype(np.int64, copy=False)
        # Read as unsigned, a negative action is huge, so one pass checks both ends.
        unsigned = checked.view(np.uint64)
        worst = unsigned.argmax()
        if unsigned.item(worst) >= n_queues:
            raise interface.bad_action(given.item(worst), n_queues)
        return checked


Lanes = EnvironmentBatch  # its name in the pickles of earlier releases


class BatchOwner(ReadsOlderPickles):
    """What both vector environments show of their batch."""

    _batch: EnvironmentBatch

    @property
    def view(self) -> View:
        """The model of the present episodes, and what is observed of it."""
        return self._batch.view

    @property
    def model(self) -> QueueModel:
        """The system. One that is assigned holds from the next reset, and must keep the spaces."""
        return self._batch.next_model

    @model.setter
    def model(self, model: interface.ModelArgument) -> None:
        self._batch.next_model = model

    @property
    def blind(self) -> bool:
        """Whether ages are observed in place of lengths."""
        return self.view.blind
