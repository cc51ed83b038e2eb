"""The environment in JAX, behind gymnax's interface. Nothing else in this project loads JAX."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twoq_env.batch import EPISODE_PERIODS
from twoq_env.dynamics import State
from twoq_env.model import QueueModel
from twoq_env.sampling.poisson import Law, poisson_law
from twoq_env.view import View

try:
    import jax
    import jax.numpy as jnp
    from flax import struct
    from gymnax.environments import environment, spaces
except ImportError as error:
    raise ImportError(
        f"twoq_env.gymnax needs the 'jax' extra ({error}); in a clone of twoq-env, run: "
        'pip install ".[jax]"'
    ) from error

__all__ = ["make"]

Array = Any
_LARGEST_INT32 = 2**31 - 1
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
_WORDS = 2**32  # the values of one random word, which makes one draw


def make(model: QueueModel, blind: bool = False) -> tuple["QueueEnvironment", "EnvParams"]:
    """Return a gymnax environment and its parameters, for use under `jit`, `vmap` and `scan`.

    Observations, rewards and the keys of the info are those of `QueueEnv`. Compiled code cannot
    raise, so an action that is no queue's number earns a reward of NaN.

    Args:
        model: The system. It is fixed in the environment, so use a `family` to vary the rates.
        blind: Observe ages in place of lengths.

    Returns:
        `(env, params)`. The one parameter is `max_steps_in_episode`, at which episodes are
        truncated. Nothing terminates one.
    """
    view = View(model, blind)
    if model.capacity is not None and model.capacity > _LARGEST_INT32:
        view = View(replace(model, capacity=_LARGEST_INT32), blind)  # far beyond exact lengths
    env = QueueEnvironment(view)
    return env, env.default_params


@struct.dataclass
class EnvParams(environment.EnvParams):
    """The time limit."""

    max_steps_in_episode: int = EPISODE_PERIODS


@struct.dataclass
class EnvState(environment.EnvState):
    """The true state, whatever is observed, and the episode's objective so far."""

    lengths: Array
    ages: Array
    position: Array
    busy: Array
    phase: Array
    discounted_cost: Array


class _Sampler:
    """Inverts distribution functions, in whole numbers. It is far quicker than JAX's Poisson."""

    def __init__(self, laws: Sequence[Law]) -> None:
        rows = []
        lowest_values = []
        for lowest, probabilities in laws:
            # A value is drawn if the word is below its step. Each chance is rounded to 1 / _WORDS.
            steps = np.round(probabilities.cumsum() * _WORDS)
            lowest_values.append(lowest + np.count_nonzero(steps == 0))
            rows.append(steps[(steps > 0) & (steps < _WORDS)] - 1)
        self._halvings = max(map(len, rows)).bit_length()
        # By (law, value), the last word that gives this value or a lower one.
        self._last_words = np.full((len(laws), 2**self._halvings), _WORDS - 1, np.uint32)
        for padded, row in zip(self._last_words, rows, strict=True):
            padded[: len(row)] = row
        self._lowest = np.array(lowest_values, np.int32)

    def draw(self, laws: Array, words: Array) -> Array:
        """Return a value from the law of each of these numbers, by binary search."""
        last_words = jnp.asarray(self._last_words)
        passed = jnp.zeros(jnp.shape(words), jnp.int32)
        for power in reversed(range(self._halvings)):
            further = passed + 2**power
            passed = jnp.where(words > last_words[laws, further - 1], further, passed)
        return jnp.asarray(self._lowest)[laws] + passed


class QueueEnvironment(environment.Environment):
    """The gymnax environment that `make` returns. Its period is `Dynamics.period`."""

    def __init__(self, view: View) -> None:
        self.view = view
        dynamics = view.model.dynamics
        self._first_phases = _Sampler([(0, dynamics.initial)])
        self._next_phases = _Sampler([(0, row) for row in dynamics.transitions])
        self._arrivals = _Sampler([poisson_law(rate) for rate in dynamics.rates.ravel()])
        self._shown_phases = view.phase_as_shown(np.arange(dynamics.n_phases))

    @property
    def default_params(self) -> EnvParams:
        """A time limit of 1000 periods."""
        return EnvParams()

    @property
    def num_actions(self) -> int:
        """The number of queues."""
        return self.view.model.n_queues

    def action_space(self, params: EnvParams | None = None) -> spaces.Discrete:
        """Return the queues to serve."""
        return spaces.Discrete(self.num_actions)

    def observation_space(self, params: EnvParams | None = None) -> spaces.Box:
        """Return the bounds of the Gymnasium environment's space."""
        space = self.view.space
        return spaces.Box(jnp.asarray(space.low), jnp.asarray(space.high), space.shape)

    def state_space(self, params: EnvParams | None = None) -> spaces.Dict:
        """Return the space of each field of the state."""
        dynamics = self.view.model.dynamics
        by_queue = (self.num_actions,)
        return spaces.Dict(
            {
                "time": spaces.Discrete((params or self.default_params).max_steps_in_episode),
                "lengths": spaces.Box(0, _LARGEST_FLOAT32, by_queue),
                "ages": spaces.Box(1, _LARGEST_FLOAT32, by_queue),
                "position": self.action_space(),
                "busy": spaces.Discrete(int((dynamics.setups + dynamics.services).max())),
                "phase": spaces.Discrete(dynamics.n_phases),
                "discounted_cost": spaces.Box(0, _LARGEST_FLOAT32, ()),
            }
        )

    def reset_env(self, key: Array, params: EnvParams) -> tuple[Array, EnvState]:
        """Begin an episode, and return its observation and state."""
        phase, arrivals = self._draw(key, self._first_phases, 0)
        start = self.view.model.start
        state = EnvState(
            time=jnp.int32(0),
            lengths=jnp.asarray(arrivals if start is None else start, jnp.float32),
            ages=jnp.ones(self.num_actions, jnp.float32),
            position=jnp.int32(0),
            busy=jnp.int32(0),
            phase=phase,
            discounted_cost=jnp.float32(0),
        )
        return self.get_obs(state), state

    def step_env(
        self, key: Array, state: EnvState, action: Array, params: EnvParams
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """Run one period. Return the observation, the state, the reward, False and the info."""
        return self.advance(state, action, *self._draw(key, self._next_phases, state.phase))

    def advance(
        self, state: EnvState, action: Array, phase: Array, arrivals: Array
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """Do what `step_env` does, with the next phase and its arrivals given."""
        model = self.view.model
        dynamics = model.dynamics
        is_queue = (action == jnp.arange(self.num_actions)).any()
        action = jnp.asarray(action, jnp.int32)
        before = State(state.lengths, state.position, state.busy, state.phase)
        _, served = dynamics.serve(before, action)
        after, cost = dynamics.period(before, action, arrivals, phase)
        cost = jnp.where(is_queue, cost, jnp.nan).astype(jnp.float32)
        state = EnvState(
            time=state.time + 1,
            lengths=after.counts.astype(jnp.float32),
            ages=dynamics.next_ages(state.ages, served),
            position=jnp.int32(after.position),
            busy=jnp.int32(after.busy),
            phase=jnp.int32(phase),
            discounted_cost=state.discounted_cost + jnp.float32(model.gamma**state.time) * cost,
        )

        info = {"discounted_cost": state.discounted_cost}
        if dynamics.timed:
            is_allowed = dynamics.action_masks(state.position, state.busy)
            info["action_mask"] = is_allowed.astype(jnp.int8)
        if self.view.hides_phase:
            info |= {"phase": state.phase, "arrivals": arrivals}
        return self.get_obs(state), state, -cost, self.is_terminated(state), info

    def get_obs(self, state: EnvState, params: EnvParams | None = None, key: Array = None) -> Array:
        """Return what `View.observe` gives for this state."""
        columns = [state.ages if self.view.blind else state.lengths]
        if self.view.busy_column is not None:
            columns += [jax.nn.one_hot(state.position, self.num_actions), state.busy]
        if self.view.shows_phase:
            columns.append(jnp.asarray(self._shown_phases)[state.phase])
        return jnp.hstack(columns).astype(jnp.float32)

    def is_terminated(self, state: EnvState, params: EnvParams | None = None) -> Array:
        """Return False, since only the time limit ends an episode."""
        return jnp.bool_(False)

    def _draw(self, key: Array, phases: _Sampler, law: Array) -> tuple[Array, Array]:
        """Draw a phase from this law of `phases`, and one period's arrivals at its rates."""
        n_queues = self.num_actions
        has_phases = self.view.model.dynamics.n_phases > 1
        words = jax.random.bits(key, (n_queues + has_phases,), jnp.uint32)
        phase = phases.draw(law, words[-1]) if has_phases else jnp.int32(0)
        return phase, self._arrivals.draw(phase * n_queues + jnp.arange(n_queues), words[:n_queues])
