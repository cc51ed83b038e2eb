"""The single environment.

Its step repeats `Dynamics.period` on plain lists, which beat NumPy on so few numbers.
"""

import operator
from collections.abc import Iterator, Sequence
from string import digits
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from twoq_env import interface, rendering
from twoq_env.dynamics import NOBODY, State
from twoq_env.model import QueueModel
from twoq_env.sampling.arrivals import Arrivals, arrival_source
from twoq_env.types import Flags, Observations
from twoq_env.view import View

_MOST_TEMPLATES = 10_000  # bounds the memory of a model with long times and many phases
_ONLY_INDEX = np.zeros(1, dtype=np.int64)


class QueueEnv(gymnasium.Env[Observations, Any]):
    """One server faces several queues and serves one of them each period.

    Action: `Discrete(queues)`, the queue to serve. It loses everyone, or `capacity` customers.
    A busy server ignores the action, as `action_masks()` and `info["action_mask"]` show.

    Observation: a float32 vector of queue lengths. If `blind`, it holds ages instead: the
    periods since each queue was served, 1 just after a service and 1 at the start. With set-up
    or service times, the server's position (one-hot) and its busy periods follow. With phases
    that are not hidden, the phase comes last: one-hot, or as its rates in a `family`.

    Reward: minus `Σ h · (left waiting) + Σ h · λ / 2`, not discounted and not scaled. Arrivals
    follow the service. `info["discounted_cost"]` is the episode's objective so far.

    Start: one period of arrivals in each queue, or the model's `start`, or
    `reset(options={"start": ...})`. The server is free at queue 0. The phase is drawn from the
    phases' `initial`, or is 0, or is the option "phase".

    Where phases are hidden, `info` has the true "phase" and the period's "arrivals". They are for
    probes and privileged critics, and a policy that is scored gets neither.

    End: nothing terminates an episode. `gym.make` truncates it after `max_episode_steps`
    periods, 1000 by default. A recording also truncates it, after one pass.

    Args:
        model: The whole system, as a `QueueModel` or a dict of its fields.
        blind: Observe ages in place of lengths.
        arrivals: Recorded counts of shape (periods, queues), in place of Poisson draws.
        random_offset: Begin each episode at a random row of the recording, and wrap around.
        max_length: Clips the lengths or ages that are observed, and bounds the space by it.
        render_mode: None, "ansi" or "rgb_array".
        **fields: Single fields of `QueueModel`, which override those of `model`.

    Raises:
        InputError: An argument is out of range, or does not fit the others.

    Example:
        Serving queue 1 leaves two customers waiting, and the period's arrivals cost (1 + 9) / 2.

        >>> import gymnasium as gym
        >>> env = gym.make("twoq_env:TwoQueue-v0", rates=(1, 9), start=(2, 7))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> reward
        -7.0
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
        max_length: int | None = None,
        **fields: Any,
    ) -> None:
        view = View(interface.model_from(model, fields, arrivals), blind, max_length)
        self.render_mode = rendering.checked_mode(render_mode)
        self.observation_space = view.space
        self.action_space = gymnasium.spaces.Discrete(view.model.n_queues)
        self._adopt(view, arrival_source(view.model, 1, arrivals, random_offset))

        self._lengths: list[float] = []  # empty until the first reset
        self._position = 0
        self._busy = 0
        self._phase = 0
        self._phases_ahead: Iterator[int] = iter(())

    def _adopt(self, view: View, source: Arrivals) -> None:
        """Set up all that depends on the model."""
        model = view.model
        self.view = view
        self._source = source
        self._assigned: tuple[View, Arrivals] | None = None  # a model that awaits the next reset

        # The model's numbers, as plain Python ones.
        dynamics = model.dynamics
        self._unit_costs: list[float] = model.unit_costs.tolist()
        self._arrival_costs: list[float] = dynamics.arrival_costs.tolist()
        self._timed = dynamics.timed
        self._hides_phase = view.hides_phase
        self._times = list(zip(dynamics.setups.tolist(), dynamics.services.tolist(), strict=True))
        self._queues = range(model.n_queues)
        self._shows_only_lengths = not (
            view.blind or view.max_length is not None or self._timed or model.phases
        )
        # By (position, busy, phase): an observation without its counts, and the action mask.
        self._templates: dict[tuple[int, int, int], tuple[Observations, NDArray[np.int8]]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in whatever an older pickle lacks."""
        if "model" in state:
            fresh = QueueEnv(state.pop("model"), blind=state.pop("blind"))
            state = vars(fresh) | state
        self.__dict__.update(state)

    @property
    def model(self) -> QueueModel:
        """The system. One that is assigned holds from the next reset, and must keep the spaces."""
        return (self._assigned[0] if self._assigned else self.view).model

    @model.setter
    def model(self, model: interface.ModelArgument) -> None:
        view = interface.with_model(self.view, model)
        self._assigned = view, self._source.for_model(view.model, 1)

    @property
    def blind(self) -> bool:
        """Whether ages are observed in place of lengths."""
        return self.view.blind

    @property
    def np_random(self) -> np.random.Generator:
        """The generator of the arrivals. One that is assigned holds from the next step."""
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        gymnasium.Env.np_random.fset(self, rng)  # type: ignore[attr-defined]
        if self._lengths:
            self._source.rewind(len(list(self._drawn_ahead)), self._phase)
            self._source.use(rng)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Begin an episode.

        Args:
            seed: Seeds the arrivals of this episode and the later ones.
            options: "start" begins this one episode at those lengths, and "phase" in that phase.

        Returns:
            The first observation, and the info.
        """
        given = interface.checked_options(options, "start", "phase")
        start = interface.checked_start(self.model, given.get("start"))
        phases = interface.checked_phases(self.model, [given.get("phase")])
        super().reset(seed=seed)
        if self._assigned is not None:
            self._adopt(*self._assigned)
        self._source.use(self.np_random)
        drawn = self._source.draw_starts(self.np_random, 1, phases)
        first_arrivals = self._source.begin(_ONLY_INDEX, drawn)[:, 0]
        self._lengths = [float(length) for length in start or first_arrivals]
        self._ages = [1] * self.model.n_queues
        self._drawn_ahead: Iterator[tuple[int, ...]] = iter(())
        self._position = 0
        self._busy = 0
        self._phase = int(np.ravel(self._source.phases)[0])
        self._period = 0
        self._discount = 1.0
        self._discounted_cost = 0.0
        return self._observe(first_arrivals * (start is None))

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        """Run one period: the service, its cost, and then the arrivals.

        Args:
            action: The queue to serve, counted from 0.

        Returns:
            The observation, the reward, False, whether a recording has ended, and the info.

        Raises:
            InputError: The action is no queue's number.
        """
        lengths = self._lengths
        view = self.view
        model = view.model
        if not lengths:
            raise interface.reset_needed()
        try:
            served = operator.index(action)
        except TypeError:
            raise interface.bad_action(action, len(lengths)) from None
        if not 0 <= served < len(lengths):
            raise interface.bad_action(action, len(lengths))

        if view.blind:
            self._ages = [age + 1 for age in self._ages]
        if self._timed:
            served = self._advance_server(served)
        else:
            self._position = served
        if served != NOBODY:
            capacity = model.capacity
            lengths[served] = 0.0 if capacity is None else max(0.0, lengths[served] - capacity)
            self._ages[served] = 1

        arrivals = next(self._drawn_ahead, None) or self._draw_ahead()
        cost = self._arrival_costs[self._phase]
        unit_costs = self._unit_costs
        for queue in self._queues:
            cost += unit_costs[queue] * lengths[queue]
            lengths[queue] += arrivals[queue]

        self._discounted_cost += self._discount * cost
        self._discount *= model.gamma
        self._period += 1
        if self._shows_only_lengths:
            observation = np.array(lengths, np.float32)
            info = {"discounted_cost": self._discounted_cost}
        else:
            self._phase = next(self._phases_ahead, 0)
            observation, info = self._observe(arrivals)
        truncated = self._period == self._source.periods
        return observation, -cost, False, truncated, info

    def action_masks(self) -> Flags:
        """Return which actions have an effect: all while the server is free, else its own queue."""
        return self.view.model.dynamics.action_masks(self._position, self._busy)

    def render(self) -> Any:
        """Return text or a picture of the true state, as `render_mode` says."""
        if self.render_mode is None:
            return None
        if not self._lengths:
            raise interface.reset_needed()
        state = State(np.array(self._lengths), self._position, self._busy, self._phase)
        cost = self._discounted_cost
        return rendering.render(self.view.model, state, self._period, cost, self.render_mode)

    def get_keys_to_action(self) -> dict[tuple[int, ...], int]:
        """Return the keys for `gymnasium.utils.play`: each digit serves that queue."""
        return {(ord(digit),): queue for digit, queue in zip(digits, self._queues, strict=False)}

    def _advance_server(self, action: int) -> int:
        """Do what `Dynamics.advance_server` does for one server. Return the queue served."""
        if not self._busy:
            setup, service = self._times[action]
            self._busy = service if action == self._position else setup + service
            self._position = action
        _, service = self._times[self._position]
        service_begins = self._busy == service
        self._busy -= 1
        return self._position if service_begins else NOBODY

    def _observe(self, arrivals: ArrayLike) -> tuple[Observations, dict[str, Any]]:
        """Return what `View.observe` gives for this one state, and the info."""
        counts: Sequence[float] = self._ages if self.view.blind else self._lengths
        if self.view.max_length is not None:
            counts = [min(count, self.view.max_length) for count in counts]
        # Only the counts are new: the rest repeats, and copying it is quicker than building it.
        key = (self._position, self._busy, self._phase)
        if key not in self._templates:
            if len(self._templates) > _MOST_TEMPLATES:
                self._templates.clear()
            blank = self.view.observe(State(np.zeros(len(counts)), *key))
            self._templates[key] = blank, self.action_masks().astype(np.int8)
        blank, mask = self._templates[key]
        observation = blank.copy()
        for queue in self._queues:
            observation[queue] = counts[queue]
        info: dict[str, Any] = {"discounted_cost": self._discounted_cost}
        if self._timed:
            info["action_mask"] = mask.copy()
        if self._hides_phase:
            info["phase"] = self._phase
            info["arrivals"] = np.array(arrivals, np.int64)
        return observation, info

    def _draw_ahead(self) -> tuple[int, ...]:
        """Draw a block of arrivals, and return its first period."""
        counts, phases = self._source.next_block()
        self._drawn_ahead = zip(*counts.tolist(), strict=True)
        self._phases_ahead = iter(phases)
        return next(self._drawn_ahead)
