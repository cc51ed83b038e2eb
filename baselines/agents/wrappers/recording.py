"""Runs a copy of the agent's VecEnv in the child process, and records what passes through it."""

import pickle
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from baselines.agents.evidence import Array
from baselines.agents.wrappers import layers
from twoq_env.dynamics import State
from twoq_env.view import View

_SAMPLES = 3000  # enough to meet one odd step in a thousand
_LONGEST_QUEUE = 10**7  # beyond any that scoring reaches, so that a wrapper's clipping shows
_OLDEST_AGE = 1000  # the length of a usual episode
_FEWEST_PERIODS = 1000  # a whole usual episode, since a wrapper may act only near its end
_MOST_PERIODS = 10_000  # since an episode may never end


class Transitions(NamedTuple):
    """What passed through the wrappers, with a row for each environment in each step."""

    env_index: Any  # which sub-environment this was
    chosen: Any  # the action that the agent gave
    served: Any  # the action that reached the base environment
    is_one_step: Any  # whether the agent's step was exactly one step of the base environment
    raw: Any  # the observation that left the base environment
    shown: Any  # what the agent got for it
    masks: Any  # the actions that it was then allowed

    @staticmethod
    def joined(records: list["Transitions"]) -> "Transitions":
        """Return the records end to end."""
        return Transitions(*(np.concatenate(column) for column in zip(*records, strict=True)))


def sample_observations(view: View) -> Array:
    """Return raw observations of every order of magnitude, with a free server."""
    rng = np.random.default_rng(0)
    exponents = rng.random((_SAMPLES, view.model.n_queues)) ** 2  # squared to favour small counts
    counts = _OLDEST_AGE**exponents if view.blind else _LONGEST_QUEUE**exponents - 1
    positions = rng.integers(view.model.n_queues, size=_SAMPLES)
    phases = rng.integers(view.model.dynamics.n_phases, size=_SAMPLES)
    return view.observe(State(np.floor(counts), position=positions, busy=0, phase=phases))


class Maps:
    """Calls the wrappers' `observation` and `action` directly, which needs no episode."""

    def __init__(self, venv: Any) -> None:
        self._normalisers = layers.normalisers_in(venv)
        self._dtype = layers.layers_of(venv)[-1].observation_space.dtype
        self._stacks = [layers.layers_of(env) for env in layers.sub_environments(venv)]

    def show(self, observations: Array, index: int = 0) -> Array:
        """Return what one sub-environment's maps, and then VecNormalize, make of raw rows."""
        rows = list(observations.copy())
        for layer in reversed(self._stacks[index]):
            if hasattr(type(layer), "observation"):
                rows = [layer.observation(row) for row in rows]
        return np.asarray(layers.normalised(np.array(rows, self._dtype), self._normalisers))

    def record(self, samples: Array, actions: Array) -> Transitions:
        """Record what the maps make of the samples and of random actions.

        This spoils the copy. Every other layer loses its attributes, so that a map that reads
        its environment raises AttributeError.
        """
        for layer in chain(*self._stacks):
            if not layers.stepping_classes(layer) & layers.MAPS:
                vars(layer).clear()
        records = []
        for row, chosen in enumerate(np.random.default_rng(0).choice(actions, len(samples))):
            index = row % len(self._stacks)
            served = chosen
            for layer in self._stacks[index]:
                if "ActionWrapper" in layers.stepping_classes(layer):
                    served = layer.action(served)
            raw = samples[[row]]
            shown = self.show(raw, index)
            records.append(
                Transitions([index], [chosen], [served], [True], raw, shown, masks=[True])
            )
        return Transitions.joined(records)


class HookedVecEnv:
    """Steps the pickled VecEnv, with hooks on its base environments that note what goes in and out.

    The hooks can also inject observations of our choosing. They replace the methods of the class,
    so they also serve a subclass, and a wrapper that makes a new base environment at a reset.
    """

    def __init__(self, copy: bytes, uses_masks: bool) -> None:
        patch.stopall()  # removes the last one's hooks
        self.venv = pickle.loads(copy)
        self.actions = self.venv.action_space.start + np.arange(self.venv.action_space.n)
        self._n_envs: int = self.venv.num_envs
        self._find_base_envs()
        self.dtype = self._base_envs[0].observation_space.dtype
        self._uses_masks = uses_masks and self.venv.has_attr("action_masks")
        self._rng = np.random.default_rng(0)
        self._served: list[int] = []
        self._injected: Array | None = None
        for kind in {layers.our_class(base_env) or type(base_env) for base_env in self._base_envs}:
            self._hook(kind)

    def play(self) -> Transitions:
        """Play episodes by each script, which is a function that returns the next actions."""
        scripts: list[Callable[[], Any]] = [
            self._random_actions,
            lambda: self.actions[0],
            lambda: self.actions[-1],
        ]
        # With enough sub-environments, all the scripts are played side by side in one turn.
        turns = 1 if self._n_envs >= len(scripts) else len(scripts)
        records = []
        for turn in range(turns):
            script_of_env = (np.arange(self._n_envs) + turn) % len(scripts)
            self.venv.reset()
            have_ended = np.zeros(self._n_envs, dtype=np.bool_)
            for period in range(1, _MOST_PERIODS + 1):
                chosen = np.choose(script_of_env, [script() for script in scripts])
                record, dones = self._step(chosen)
                records.append(record)
                have_ended |= dones
                if have_ended.all() and period >= _FEWEST_PERIODS:
                    break
        return Transitions.joined(records)

    def inject(self, observations: Array) -> Transitions:
        """Inject these raw observations. The last step is filled up with repeats."""
        records = []
        for first in range(0, len(observations), self._n_envs):
            rows = range(first, first + self._n_envs)
            self._injected = observations.take(rows, axis=0, mode="wrap").astype(self.dtype)
            record, _ = self._step(self._random_actions())
            records.append(record)
        return Transitions.joined(records)

    def show(self, observations: Array) -> Array:
        """Return what the wrappers make of these raw observations."""
        return np.asarray(self.inject(observations).shown[: len(observations)])

    def _random_actions(self) -> Array:
        return np.asarray(self.actions[self._rng.integers(len(self.actions), size=self._n_envs)])

    def _step(self, chosen: Array) -> tuple[Transitions, Array]:
        n_envs = self._n_envs
        self._served = []
        shown, _, dones, _ = self.venv.step(chosen.copy())
        raw = np.vstack([base_env.raw_observation for base_env in self._base_envs])
        is_one_step = [len(self._served) == n_envs] * n_envs
        masks = self.venv.env_method("action_masks") if self._uses_masks else np.ones(n_envs)
        allowed = np.reshape(masks, (n_envs, -1)) != 0
        indices = np.arange(n_envs)
        return Transitions(
            indices, chosen, self._served, is_one_step, raw, np.array(shown), allowed
        ), dones

    def _find_base_envs(self) -> None:
        envs = layers.sub_environments(self.venv) or [self.venv]
        self._base_envs = [layers.layers_of(env)[-1] for env in envs]

    def _is_base_env(self, env: Any) -> bool:
        """Return whether the agent acts in this one, which a wrapper's own simulator is not."""
        if env not in self._base_envs:  # a wrapper may have made a new base environment
            self._find_base_envs()
        return env in self._base_envs

    def _hook(self, kind: Any) -> None:
        """Replace the methods by which actions enter this class, and observations leave."""
        is_vec = hasattr(kind, "step_wait")
        real_reset = kind.reset

        def noting_actions(method: Any) -> Any:
            def hooked(base_env: Any, action: Any) -> Any:
                if self._is_base_env(base_env):
                    self._served += np.ravel(action).tolist()
                return method(base_env, action)

            return hooked

        def noting_observations(method: Any) -> Any:
            def hooked(base_env: Any, *arguments: Any, **keywords: Any) -> Any:
                result = method(base_env, *arguments, **keywords)
                observation, *rest = result if isinstance(result, tuple) else [result]
                if self._is_base_env(base_env) and self._injected is not None:
                    observation = (
                        self._injected
                        if is_vec
                        else self._injected[self._base_envs.index(base_env)]
                    )
                    _put_in_state(base_env, observation, real_reset)
                base_env.raw_observation = np.array(observation)  # a wrapper may write into it
                return (np.array(observation), *rest) if rest else np.array(observation)

            return hooked

        entry = "step_async" if is_vec else "step"
        patch.object(kind, entry, noting_actions(getattr(kind, entry))).start()
        for name in ("reset", "step_wait" if is_vec else "step"):
            patch.object(kind, name, noting_observations(getattr(kind, name))).start()


def _put_in_state(base_env: Any, injected: Array, reset: Any) -> None:
    """Put an environment of ours in the injected state, since a wrapper may read that."""
    if not layers.our_class(base_env):
        return
    state = base_env.view.read(injected)
    if injected.ndim == 2:  # a vector environment
        starts = np.minimum(state.counts, _LONGEST_QUEUE).astype(int).tolist()
        base_env.set_options([{"start": lengths} for lengths in starts])
        reset(base_env)
        return
    # A reset for each row would take several times as long as the step itself.
    setattr(base_env, "_ages" if base_env.view.blind else "_lengths", state.counts.tolist())
    if base_env.view.busy_column is not None:
        base_env._position = int(state.position)
        base_env._busy = int(state.busy)
    if base_env.view.shows_phase:
        base_env._phase = int(state.phase)
