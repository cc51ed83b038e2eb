"""The native Gymnasium vector environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from twoq_env import interface, rendering
from twoq_env.batch import BatchOwner, EnvironmentBatch, Start
from twoq_env.errors import InputError
from twoq_env.types import Flags, Floats, Ints, Observations
from twoq_env.view import View


class QueueVectorEnv(BatchOwner, VectorEnv[Observations, Any, Any]):
    """Many copies of `QueueEnv`, stepped at once as arrays. `gym.make_vec` builds it.

    Episodes end and restart as in `SyncVectorEnv`, in each `autoreset_mode` and with
    `options={"reset_mask": ...}`. All copies draw from one generator, so two seeds share no
    stream, and a copy's arrivals differ from those of a single environment with that seed.

    Args:
        model: The whole system, as a `QueueModel` or a dict of its fields.
        num_envs: The number of copies.
        blind: Observe ages in place of lengths.
        arrivals: Recorded counts of shape (periods, queues), in place of Poisson draws.
        random_offset: Begin each episode at a random row of the recording, and wrap around.
        render_mode: None, "ansi" or "rgb_array".
        max_episode_steps: The time limit. None means 1000 periods, and -1 means no limit.
        autoreset_mode: When a copy whose episode has ended is reset, as in Gymnasium.
        max_length: Clips the lengths or ages that are observed, and bounds the space by it.
        **fields: Single fields of `QueueModel`, which override those of `model`.

    Raises:
        InputError: An argument is out of range, or does not fit the others.

    Example:
        One copy leaves seven customers waiting, and the other two. Arrivals cost (1 + 9) / 2.

        >>> import gymnasium as gym
        >>> envs = gym.make_vec("twoq_env:TwoQueue-v0", num_envs=2, rates=(1, 9), start=(2, 7))
        >>> observations, info = envs.reset(seed=0)
        >>> observations, rewards, terminated, truncated, info = envs.step([0, 1])
        >>> rewards.tolist()
        [-12.0, -7.0]
    """

    metadata = {**rendering.METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        model: interface.ModelArgument = None,
        num_envs: int = 1,
        *,
        blind: bool = False,
        arrivals: ArrayLike | None = None,
        random_offset: bool = False,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_length: int | None = None,
        **fields: Any,
    ) -> None:
        view = View(interface.model_from(model, fields, arrivals), blind, max_length)
        self._batch = EnvironmentBatch(view, num_envs, max_episode_steps, arrivals, random_offset)
        self.num_envs = self._batch.n_envs
        self.render_mode = rendering.checked_mode(render_mode)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = self.view.space
        self.single_action_space = spaces.Discrete(self.model.n_queues)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._everyone = np.ones(self.num_envs, dtype=np.bool_)
        self._ended = np.zeros(0, dtype=np.int64)  # the indices of copies that await a reset

    @property
    def np_random(self) -> np.random.Generator:
        """The generator of the arrivals. One that is assigned holds from the next step."""
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        VectorEnv.np_random.fset(self, rng)  # type: ignore[attr-defined]
        self._batch.streams.use(rng)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observations, dict[str, Any]]:
        """Begin new episodes.

        Args:
            seed: Seeds the arrivals. A list, with an entry for each copy, is mixed into one seed.
            options: "start" is one set of queue lengths for all copies, or one for each.
                "phase" is likewise the first phase. "reset_mask" has a boolean for each copy, and
                only the true ones are reset.

        Returns:
            The observations, of shape (copies, columns), and the info.

        Raises:
            InputError: An option is unknown, or does not fit the number of copies.
        """
        given = interface.checked_options(options, "start", "phase", "reset_mask")
        mask = self._reset_mask(given)
        starts = self._starts(given.get("start"))
        phases = self._phases(given.get("phase"))
        one_seed = self._one_seed(seed)
        if mask.all():
            super().reset(seed=one_seed)
            self._batch.streams.use(self.np_random)
            self._batch.reset(None, starts, phases)
        else:
            indices = np.flatnonzero(mask)
            self._batch.streams.set_apart(indices, one_seed)
            self._batch.reset(indices, starts, phases)
        self._ended = self._ended[~mask[self._ended]]
        return self._batch.observe(), self._info(mask)

    def step(self, actions: ArrayLike) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        """Run one period in every copy.

        Args:
            actions: For each copy, the queue to serve.

        Returns:
            The observations, the rewards, all False, which episodes have ended, and the info.

        Raises:
            InputError: The actions are not one queue's number for each copy.
        """
        batch = self._batch
        if self._ended.size and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded("an episode has ended: reset it with options={'reset_mask': ...}")
        rewards = batch.step(actions)
        if self._ended.size:
            # The filler step of next-step autoreset: it is no period and costs nothing.
            batch.reset(self._ended)
            rewards[self._ended] = 0

        truncated = batch.out_of_time()
        (self._ended,) = truncated.nonzero()
        final = {}
        if self._ended.size and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = self._final_info(truncated)
            batch.reset(self._ended)
            self._ended = self._ended[:0]
        terminated = np.zeros(self.num_envs, dtype=np.bool_)
        return batch.observe(), rewards, terminated, truncated, self._info(self._everyone) | final

    def render(self) -> tuple[Any, ...] | None:
        """Return text or a picture for each copy, as `render_mode` says."""
        return None if self.render_mode is None else tuple(self._batch.render(self.render_mode))

    def action_masks(self) -> Flags:
        """Return which actions have an effect, with one row for each copy."""
        return self._batch.action_masks()

    def _info(self, mask: Flags) -> dict[str, Any]:
        """Return the info of these copies. As in Gymnasium, "_key" says which copies have "key"."""
        info = {}
        for key, values in self._batch.infos().items():
            if mask is not self._everyone:
                values[~mask] = 0
            info[key] = values
            info[f"_{key}"] = mask.copy()
        return info

    def _final_info(self, ended: Flags) -> dict[str, Any]:
        """Return what same-step autoreset reports of the episodes that have just ended."""
        observations = self._batch.observe()
        final_obs = np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(ended):
            final_obs[index] = observations[index]
        return {
            "final_obs": final_obs,
            "_final_obs": ended.copy(),
            "final_info": self._info(ended),
            "_final_info": ended.copy(),
        }

    def _reset_mask(self, options: Mapping[str, Any]) -> Flags:
        mask = np.asarray(options.get("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_ or not mask.any():
            raise InputError(
                f"reset_mask must be {self.num_envs} booleans, at least one true; got {mask!r}"
            )
        if not (self._batch.begun or mask.all()):
            raise ResetNeeded("the first reset must cover every environment: drop reset_mask")
        return mask

    def _starts(self, start: Any) -> list[Start] | None:
        """Return the start of each copy, from one set of lengths or from a row for each."""
        if start is None:
            return None
        has_rows = np.iterable(start) and any(np.iterable(row) for row in start)
        if not has_rows:
            return [interface.checked_start(self.model, start)] * self.num_envs
        starts = [interface.checked_start(self.model, row) for row in start]
        if len(starts) != self.num_envs:
            raise InputError(f"start needs one row, or {self.num_envs}; got {len(starts)}")
        return starts

    def _phases(self, phase: Any) -> Ints | None:
        """Return the first phase of each copy, from one for all or from one for each."""
        if phase is None:
            return None
        phases = list(phase) if np.iterable(phase) else [phase] * self.num_envs
        if len(phases) != self.num_envs:
            raise InputError(f"phase needs one number, or {self.num_envs}; got {len(phases)}")
        return interface.checked_phases(self.model, phases)

    def _one_seed(self, seed: Any) -> int | None:
        """Return the seed of the one generator that all copies share."""
        if not np.iterable(seed):
            return int(seed) if isinstance(seed, np.integer) else seed
        seed = list(seed)
        if len(seed) != self.num_envs:
            raise InputError(f"a list of seeds needs {self.num_envs} entries; got {len(seed)}")
        given = [each for each in seed if each is not None]
        if not given:
            return None
        (mixed,) = np.random.SeedSequence(given).generate_state(1, np.uint64)
        return int(mixed)
