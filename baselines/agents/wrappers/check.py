"""Tests a copy of the agent's VecEnv in the child process, and then applies its wrappers.

The agent can be scored if each of its steps is one step of the base environment, each action always
means the same, and what it is shown follows from the present observation. These are tests and not
proofs: they can miss what a wrapper does once in thousands of steps.

A wrapper that changes observations inside its `step` is stepped once for each state that is scored.
So on a large model a map, or a function, is much quicker.
"""

import pickle
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from baselines.agents.evidence import Array
from baselines.agents.notes import BY_HAND, WITH_A_STATE
from baselines.agents.wrappers.layers import normalised, normalisers_in
from baselines.agents.wrappers.recording import HookedVecEnv, Maps, Transitions, sample_observations
from twoq_env.errors import InputError
from twoq_env.view import View

_MOST_REMEMBERED = 200_000  # observations whose result is cached, in about 50 MB
_INJECTED_SAMPLES = 600  # few, since each costs a step, and the episodes cover the usual states
_NOT_A_FUNCTION = (
    "shows what does not follow from the present observation alone, as with delays, "
    "noise, clocks or running statistics"
)


class CheckRequest(NamedTuple):
    """All that the child is sent for a check."""

    copy: bytes  # the pickled VecEnv
    names: list[str]  # the class names of its layers that need the check
    only_maps: bool  # whether those are all plain ObservationWrappers and ActionWrappers
    view: View  # what its base environments show
    uses_masks: bool  # whether the agent asks for action masks
    folder: Path  # the user's working directory
    environ: dict[str, str]  # the user's `os.environ`


class NeedsEpisodesError(InputError):
    """A map reads its environment, so calling it alone does not show what it does."""


class WrapperEffects(NamedTuple):
    """What the wrappers do. The default is nothing."""

    queues: tuple[int, ...] | None = None  # the queue for each action, or None if they are equal
    changes_observations: bool = False  # whether anything but VecNormalize does
    has_own_masks: bool = False  # whether a wrapper forbids actions to a free server


class WrapperCheck:
    """A tested copy of the wrappers. Making one raises InputError if they fail a test."""

    def __init__(self, request: CheckRequest) -> None:
        self._names = " or ".join(request.names)
        self._hooked = HookedVecEnv(request.copy, request.uses_masks)
        self._remembered: dict[bytes, Array] = {}
        record = self._record(request)
        self._effects = WrapperEffects(
            queues=self._queues(record),
            changes_observations=self._find_transform(record),
            has_own_masks=self._has_own_masks(record, request.view),
        )

    def effects(self) -> WrapperEffects:
        """Return what the wrappers do."""
        return self._effects

    def show(self, observations: Array) -> Array:
        """Return what the agent would be shown for these raw observations."""
        if len(self._remembered) > _MOST_REMEMBERED:
            self._remembered.clear()
        keys = [row.tobytes() for row in observations.astype(self._hooked.dtype)]
        # Sorting changes the recorded order, which exposes a wrapper with a memory or a clock.
        new = sorted(set(keys) - self._remembered.keys())
        # One recorded row is asked again, to expose a wrapper that has changed, like a curriculum.
        rows = [np.frombuffer(key, self._hooked.dtype) for key in new] + [self._known_raw]
        *shown, known_shown = self._transform(np.array(rows))
        if not np.array_equal(known_shown, self._known_shown):
            raise self._refusal(_NOT_A_FUNCTION)
        self._remembered.update(zip(new, shown, strict=True))
        return np.array([self._remembered[key] for key in keys])

    def masks(self, observations: Array) -> Array:
        """Return the actions that the wrappers allow, of shape (n, actions)."""
        distinct, places = np.unique(observations, axis=0, return_inverse=True)
        return np.asarray(self._hooked.inject(distinct).masks[places.ravel()])

    def _record(self, request: CheckRequest) -> Transitions:
        samples = sample_observations(request.view).astype(self._hooked.dtype)
        if not request.only_maps:
            return Transitions.joined(
                [self._hooked.play(), self._hooked.inject(samples[:_INJECTED_SAMPLES])]
            )
        try:
            return Maps(pickle.loads(request.copy)).record(samples, self._hooked.actions)
        except AttributeError:
            raise NeedsEpisodesError from None

    def _queues(self, record: Transitions) -> tuple[int, ...] | None:
        if not record.is_one_step.all():
            raise self._refusal("repeats or skips steps, so it does not decide once a period")
        tables = []  # for each sub-environment, the queue that each action serves
        for index in range(self._hooked.venv.num_envs):
            is_here = record.env_index == index
            pairs = np.unique([record.chosen[is_here], record.served[is_here]], axis=1)
            actions, queues = pairs.tolist()
            if len(set(actions)) < len(actions):
                raise self._refusal("changes actions by chance, or by the state or the past")
            tables.append(dict(zip(actions, queues, strict=True)))

        merged = {action: queue for table in reversed(tables) for action, queue in table.items()}
        for index, table in enumerate(tables):
            if not table.items() <= merged.items():
                raise self._differing("actions", index)
        if len(merged) < len(self._hooked.actions):
            raise InputError(f"the agent has too many actions to try them all; {BY_HAND}")
        if all(action == queue for action, queue in merged.items()):
            return None
        return tuple(merged[action] for action in sorted(merged))

    def _find_transform(self, record: Transitions) -> bool:
        """Return whether the wrappers change observations. If so, set `_transform` to match."""
        if np.array_equal(normalised(record.raw, normalisers_in(self._hooked.venv)), record.shown):
            return False
        self._known_raw = record.raw[-1]
        self._known_shown = record.shown[-1]
        for way in (Maps(self._hooked.venv).show, self._hooked.show):  # the quicker first
            self._transform = way
            self._remembered.clear()
            with suppress(Exception):  # this way does not suit these wrappers
                if np.array_equal(self.show(record.raw), record.shown):
                    return True
        raise self._observations_refusal()

    def _observations_refusal(self) -> InputError:
        """Blame the sub-environments if they show one row differently, and do so repeatably."""
        alike = np.tile(self._known_raw, (self._hooked.venv.num_envs, 1))
        with suppress(Exception):  # wrappers that fail here get the general refusal
            self._hooked.venv.reset()
            shown = self._hooked.show(alike)
            differing = [i for i, row in enumerate(shown) if not np.array_equal(row, shown[0])]
            if differing and np.array_equal(self._hooked.show(alike), shown):
                return self._differing("observations", differing[0])
        return self._refusal(_NOT_A_FUNCTION)

    def _has_own_masks(self, record: Transitions, view: View) -> bool:
        # A busy server ignores the action, so its masks do not matter.
        is_free = view.read(record.raw).busy == 0
        if record.masks[is_free].all():
            return False
        if not np.array_equal(self.masks(record.raw[is_free]), record.masks[is_free]):
            raise self._refusal("gives action masks that do not follow from the queue lengths")
        return True

    def _differing(self, what: str, index: int) -> InputError:
        return InputError(
            f"the agent's sub-environments 0 and {index} treat {what} differently, through the "
            f"wrapper {self._names}, so there is no one way to score it; choose one, and {BY_HAND}"
        )

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the agent's wrapper {self._names} {cause}; {WITH_A_STATE}")


def failure(cause: str) -> InputError:
    """Return the error for a copy that could not be run."""
    return InputError(f"a copy of the agent's wrappers failed in its check ({cause}); {BY_HAND}")
