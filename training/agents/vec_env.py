"""A Stable-Baselines3 VecEnv that steps all its environments at once, as arrays."""

import time
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from twoq_env import interface, rendering
from twoq_env.batch import BatchOwner, EnvironmentBatch, Start
from twoq_env.errors import InputError
from twoq_env.types import Flags, Ints, Observations
from twoq_env.view import View

# This keeps the arrivals apart from those of a Gymnasium environment that is given the same seed.
_SPAWN_KEY = (1 << 31,)


class QueueVecEnv(BatchOwner, VecEnv):
    """Resets an environment in the step that ends its episode, as every VecEnv does.

    That step's info has `"episode"`, as under a `Monitor`: the undiscounted return `"r"`, the
    length `"l"`, and the seconds `"t"` since the VecEnv was made.
    """

    _next_seed: int | None

    def __init__(
        self,
        model: interface.ModelArgument,
        n_envs: int,
        *,
        blind: bool,
        max_episode_steps: int | None,
        arrivals: ArrayLike | None,
        render_mode: str | None,
        max_length: int | None = None,
    ) -> None:
        view = View(interface.model_from(model, {}, arrivals), blind, max_length)
        self.render_mode = rendering.checked_mode(render_mode)
        self._batch = EnvironmentBatch(
            view, n_envs, max_episode_steps, arrivals, random_offset=arrivals is not None
        )
        self._batch.streams.use(np.random.default_rng())
        self.num_envs = self._batch.n_envs  # the base class asks for attributes as it starts
        actions = gymnasium.spaces.Discrete(self.model.n_queues)
        super().__init__(self.num_envs, view.space, actions)
        self.metadata = dict(rendering.METADATA)
        self._start_records()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what the pickles of earlier releases lack."""
        self.num_envs = state["num_envs"]
        self._start_records()
        self._next_seed = state.get("_seeds", [None])[0]
        super().__setstate__(state)

    def _start_records(self) -> None:
        self._made_at = time.time()
        self._returns = np.zeros(self.num_envs)
        self._truncating: Ints | None = None
        self._next_seed = None
        self._next_options: list[dict[str, Any]] = []

    @property
    def np_random(self) -> np.random.Generator:
        """The generator of the arrivals. One that is assigned holds from the next step."""
        return self._batch.streams.rng

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._batch.streams.use(rng)
        self._next_seed = None  # the later choice wins

    def action_masks(self) -> Flags:
        """Return which actions have an effect, with the shape (environments, queues)."""
        return self._batch.action_masks()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset.

        All environments share one stream. With the usual `seed + index` for each, runs with
        neighbouring seeds would share arrivals.
        """
        seeds = super().seed(seed)
        self._next_seed = seeds[0]
        return seeds

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Give the next reset its options: one dict for all environments, or one for each."""
        if isinstance(options, dict):
            options = [options] * self.num_envs
        self._next_options = deepcopy(options or [])

    def reset(self) -> Observations:
        """Begin an episode in every environment."""
        starts, phases = self._take_options()
        if self._next_seed is not None:
            stream = np.random.SeedSequence(self._next_seed, spawn_key=_SPAWN_KEY)
            self._batch.streams.use(np.random.default_rng(stream))
            self._next_seed = None
        self._begin(None, starts, phases)
        return self._batch.observe()

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def truncate_after_step(self, indices: Ints) -> None:
        """Make the next `step_wait` end these environments' episodes, as a time limit would."""
        self._truncating = indices

    def step_wait(self) -> VecEnvStepReturn:
        """Run one period, and restart the episodes that it ends."""
        batch = self._batch
        rewards = batch.step(self._actions)
        self._returns += rewards
        infos: list[dict[str, Any]] = [
            {"discounted_cost": cost, "TimeLimit.truncated": False}
            for cost in batch.discounted_costs.tolist()
        ]
        for key, values in batch.infos().items():
            if key != "discounted_cost":  # which is quicker to write above
                for info, value in zip(infos, _by_environment(values), strict=True):
                    info[key] = value

        dones = batch.out_of_time()
        if self._truncating is not None:
            dones[self._truncating] = True
            self._truncating = None
        if dones.any():
            ended = np.flatnonzero(dones)
            self._report_endings(ended, infos)
            self._begin(ended)
        return batch.observe(), rewards.astype(np.float32), dones, infos

    def get_images(self) -> Sequence[np.ndarray | None]:
        """Return a picture of each environment."""
        return self._batch.render("rgb_array")

    def close(self) -> None:
        """Do nothing, since nothing is held open."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the attribute once for each environment. They all share it."""
        return [getattr(self, attr_name) for _ in self._listed(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set `model` or `np_random`, which all environments share. Nothing else can be set."""
        is_for_all = set(self._listed(indices)) == set(range(self.num_envs))
        if attr_name not in ("model", "np_random") or not is_for_all:
            raise NotImplementedError(
                "only model and np_random can be set, and only for all environments together"
            )
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call `action_masks` or `render` for each environment. There are no other methods."""
        if args or kwargs:
            raise TypeError(f"{method_name} takes no arguments here; for a reset, use set_options")
        if method_name == "action_masks":
            return list(self.action_masks()[self._listed(indices)])
        if method_name != "render" or self.render_mode is None:
            raise AttributeError(
                f"these environments are columns of one array, and have no method {method_name!r}"
            )
        frames = self._batch.render(self.render_mode)
        return [frames[index] for index in self._listed(indices)]

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        """Answer yes for `Monitor` alone. The library asks before it reads `info["episode"]`."""
        return [wrapper_class is Monitor for _ in self._listed(indices)]

    def _listed(self, indices: VecEnvIndices) -> list[int]:
        if indices is None:
            return list(range(self.num_envs))
        return [indices] if isinstance(indices, int) else list(indices)

    def _take_options(self) -> tuple[list[Start] | None, Ints | None]:
        """Return the starts and phases that the options ask for. They serve one reset only."""
        options = self._next_options
        self._next_options = []
        if not any(options):
            return None, None
        if len(options) != self.num_envs:
            raise InputError(f"options needs one dict, or {self.num_envs}; got {len(options)}")
        given = [interface.checked_options(each, "start", "phase") for each in options]
        starts = [interface.checked_start(self.model, each.get("start")) for each in given]
        return starts, interface.checked_phases(self.model, [each.get("phase") for each in given])

    def _report_endings(self, ended: Ints, infos: list[dict[str, Any]]) -> None:
        last_observations = self._batch.observe()
        lengths = self._batch.periods
        seconds = time.time() - self._made_at
        for index in ended.tolist():
            episode = {"r": float(self._returns[index]), "l": int(lengths[index]), "t": seconds}
            infos[index]["episode"] = episode
            infos[index]["TimeLimit.truncated"] = True
            infos[index]["terminal_observation"] = last_observations[index]

    def _begin(
        self, indices: Ints | None, starts: list[Start] | None = None, phases: Ints | None = None
    ) -> None:
        """Begin new episodes in these environments, or in all."""
        self._batch.reset(indices, starts, phases)
        infos = self._batch.infos()
        for index in self._listed(indices):
            self._returns[index] = 0
            self.reset_infos[index] = {key: values[index] for key, values in infos.items()}


def _by_environment(values: np.ndarray) -> Any:
    """Return single numbers as Python's own, and rows as arrays."""
    return values.tolist() if values.ndim == 1 else values
