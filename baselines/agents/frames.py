"""Stacked frames: the one kind of memory in a wrapper that is applied, and not refused.

`VecFrameStack` and `FrameStackObservation` are known by their classes, and so are the normalisers
around them. They are done again here, on a batch of episodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from baselines.agents.evidence import Array
from twoq_env.checks import whole_number
from twoq_env.errors import InputError
from twoq_env.view import View


@dataclass(frozen=True)
class FrameStack:
    """Shows the last few observations, the newest last.

    Attributes:
        size: How many.
        joins: Whether they lie end to end. Otherwise they get an axis of their own.
        padding: The frame that stands for those before an episode. None repeats its first.
    """

    size: int
    joins: bool
    padding: tuple[float, ...] | None

    def pushed(self, frames: Array | None, newest: Array, begins: Any) -> Array:
        """Return the next frames, (episodes, size, columns). With None, every episode begins."""
        padding = newest if self.padding is None else np.broadcast_to(self.padding, newest.shape)
        older = padding[:, None].repeat(self.size - 1, axis=1).astype(newest.dtype)
        if frames is not None:
            goes_on = np.logical_not(np.broadcast_to(begins, len(newest)))
            older[goes_on] = frames[goes_on, 1:]
        return np.concatenate([older, newest[:, None]], axis=1)


@dataclass(frozen=True)
class Standardise:
    """Does what Gymnasium's `NormalizeObservation` does, with its statistics frozen."""

    means: tuple[float, ...]
    deviations: tuple[float, ...]

    def __call__(self, observations: Array) -> Array:
        """Return the batch, standardised."""
        flat = (flatten(observations) - self.means) / self.deviations
        return np.asarray(flat.reshape(observations.shape), np.float32)


def flatten(observations: Array) -> Array:
    """Do what `FlattenObservation` does, to a batch."""
    return observations.reshape(len(observations), -1)


Step = FrameStack | Callable[[Array], Array]
"""What one wrapper does to a batch of observations."""


def apply(
    steps: list[Step], observations: Array, frames: Array | None, begins: Any
) -> tuple[Array, Array | None]:
    """Take raw observations through the steps, of which one is a stack. Also return its frames."""
    for step in steps:
        if isinstance(step, FrameStack):
            frames = step.pushed(frames, observations, begins)
            observations = flatten(frames) if step.joins else frames
        else:
            observations = step(observations)
    return observations, frames


def stack_behind(space: Any, size: int, view: View) -> tuple[FrameStack, Box]:
    """Return the stack that gives a saved agent's space, and the space of one of its frames.

    A zip does not say how the stack was padded, so its wrapper's default is assumed. A flat stack
    whose columns all have the same bounds could be either wrapper's, and counts as VecFrameStack's.
    """
    size = whole_number("frame_stack", size, least=1)
    if space.shape not in ((size * view.width,), (size, view.width)):
        raise InputError(
            f"this agent observes the shape {space.shape}, which is not {size} frames of "
            f"{view.describe()}; check `frame_stack` and the model"
        )
    joins = len(space.shape) == 1
    # VecFrameStack repeats each bound in place, where Gymnasium repeats the whole frame.
    bounds = np.array([space.low, space.high])
    in_place = bounds.reshape(2, view.width, size)
    if joins and (in_place == in_place[..., :1]).all():
        return FrameStack(size, joins, (0.0,) * view.width), Box(*in_place[..., 0])
    return FrameStack(size, joins, padding=None), Box(*bounds.reshape(2, size, -1)[:, -1])
