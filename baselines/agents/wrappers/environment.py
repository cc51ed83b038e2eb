"""An agent's training environment, as the user's process sees it. No wrapper is run here."""

import os
import pickle
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

from baselines.agents.frames import FrameStack, Step
from baselines.agents.notes import WITH_A_STATE, say_once
from baselines.agents.statistics import coverages_in
from baselines.agents.wrappers import child, layers
from baselines.agents.wrappers.check import CheckRequest, NeedsEpisodesError, WrapperEffects
from baselines.agents.wrappers.copying import pickled
from twoq_env.env import QueueEnv
from twoq_env.errors import InputError
from twoq_env.view import View

_ANSWER = "twoq_description"  # the attribute in which a worker leaves its answer


class Description:
    """The layers of a VecEnv or a sub-environment, in a form that can be sent between processes.

    Attributes:
        view: What the base environment shows, or None if it is not one of this project's.
        coverages: Those of the running statistics in the layers, except VecNormalize's.
        to_check: The names of the layers that need the check.
        only_maps: Whether those are all plain ObservationWrappers and ActionWrappers.
        steps: What `layers.known_step` gives of each layer, from the inside out.
        unknown: The names of the layers that need the check, and are no such step.
        copy: The pickled environment, if it lives in a worker of a SubprocVecEnv.
    """

    def __init__(self, env: Any, uses_masks: bool) -> None:
        stack = layers.layers_of(env)
        base_env = stack[-1]
        self.view: View | None = base_env.view if layers.our_class(base_env) else None
        self.observation_space = base_env.observation_space
        self.action_space = base_env.action_space
        others = [layer for layer in stack if not layers.is_vec_normalize(layer)]
        self.coverages = coverages_in(others)
        self.to_check: list[str] = []
        self.only_maps = True
        self.steps: list[Step] = []
        self.unknown: list[str] = []
        for layer in stack:
            suspects = layers.stepping_classes(layer, uses_masks) - layers.HARMLESS
            if suspects:
                self.to_check.append(type(layer).__name__)
                self.only_maps &= suspects <= layers.MAPS
            step = layers.known_step(layer)
            if step is not None:
                self.steps.insert(0, step)
            elif suspects:
                self.unknown.append(type(layer).__name__)
        self.copy = b""


class TrainingEnvironment:
    """The VecEnv that an agent holds. If `uses_masks`, the agent asks it for action masks.

    Attributes:
        innermost: A description of each sub-environment, or of the VecEnv if it shows none.
        coverages: Those of the running statistics in its wrappers, except VecNormalize's.
    """

    def __init__(self, venv: Any, uses_masks: bool) -> None:
        self._venv = venv
        self._uses_masks = uses_masks
        self._base_env = layers.layers_of(venv)[-1]
        self._has_workers = "remotes" in vars(self._base_env)
        if self._has_workers:
            self._subs = _ask_workers(self._base_env, uses_masks)
        else:
            self._subs = [Description(env, uses_masks) for env in layers.sub_environments(venv)]
        self._all = [Description(venv, uses_masks), *self._subs]
        self.innermost = self._subs or self._all
        self.coverages = [coverage for each in self._all for coverage in each.coverages]

    def stacking_steps(self) -> list[Step] | None:
        """Return all that the wrappers do to observations, if they stack frames.

        Raises:
            InputError: They also do what only a check could find out, and that takes no memory.
        """
        of_vec_env = self._all[0].steps
        of_each = [each.steps for each in self._subs] or [[]]
        n_stacks = max(_count_stacks([*steps, *of_vec_env]) for steps in of_each)
        if n_stacks == 0:
            return None
        unknown = dict.fromkeys(name for each in self._all for name in each.unknown)
        if unknown:
            cause = f"beside the wrapper {' and '.join(unknown)}"
        elif n_stacks > 1:
            cause = "twice"
        elif any(steps != of_each[0] for steps in of_each):
            cause = "with wrappers or statistics that differ between its sub-environments"
        else:
            return [*of_each[0], *of_vec_env]
        raise InputError(f"this agent stacks frames {cause}; {WITH_A_STATE}")

    def check_wrappers(self, view: View) -> WrapperEffects:
        """Return what the wrappers do, or raise InputError if they fail their check."""
        names = list(dict.fromkeys(name for each in self._all for name in each.to_check))
        if not names:
            return WrapperEffects()
        make_base_env = None
        if self._has_workers:
            copies = [each.copy for each in self._subs]
            if not copies:  # the workers could not be asked, so assume plain environments
                copies = [pickled(QueueEnv(view.model, blind=view.blind))] * self._base_env.num_envs
            make_base_env = partial(_dummy_vec_env, copies)
        copy = pickled(self._venv, make_base_env)
        only_maps = all(each.only_maps for each in self._all)
        environ = dict(os.environ)
        self._request = CheckRequest(
            copy, names, only_maps, view, self._uses_masks, Path.cwd(), environ
        )

        if only_maps:
            with suppress(NeedsEpisodesError):
                return cast(WrapperEffects, self.ask("effects"))
        say_once(
            self._venv,
            f"running a copy of the wrapper {' and '.join(names)} in a separate process, to see "
            "what it does; its ordinary writes to files are discarded, but a call to a server is "
            "real, and so is a write to an absolute path by compiled code, such as h5py's",
        )
        self._request = self._request._replace(only_maps=False)
        return cast(WrapperEffects, self.ask("effects"))

    def ask(self, method: str, *arguments: object) -> Any:
        """Call a method of the child's `WrapperCheck`, once `check_wrappers` has begun."""
        return child.ask(self._request, method, *arguments)


@dataclass(frozen=True)
class _Describer:
    """Makes a SubprocVecEnv's worker describe its environment, and leave that on it.

    `get_attr` cannot name a worker's outermost wrapper, and kills a worker whose answer cannot be
    pickled. Only `env_is_wrapped(x)` hands that wrapper to an object of ours, through `isinstance`.
    """

    uses_masks: bool

    def __instancecheck__(self, env: Any) -> bool:
        setattr(env, _ANSWER, self.describe(env))
        return True

    def describe(self, env: Any) -> Description | str:
        """Return the description with its copy, or else the error in words."""
        try:
            description = Description(env, self.uses_masks)
            description.copy = pickled(env)
        except Exception as error:  # it would end the user's worker
            return f"{type(error).__name__}: {error}"
        return description


def _count_stacks(steps: list[Step]) -> int:
    return sum(isinstance(step, FrameStack) for step in steps)


def _ask_workers(venv: Any, uses_masks: bool) -> list[Description]:
    """Describe each worker's environment. The list is empty if they cannot all be asked."""
    if venv.closed or venv.waiting or not all(worker.is_alive() for worker in venv.processes):
        return []
    describer = _Describer(uses_masks)
    answers: list[Any] = []
    for index, is_wrapped in enumerate(venv.env_is_wrapped(describer)):
        if is_wrapped:
            answers += venv.get_attr(_ANSWER, index)
            venv.env_method("__delattr__", _ANSWER, indices=index)
        elif venv.get_attr("__module__", index) == [QueueEnv.__module__]:
            (bare,) = venv.get_attr("unwrapped", index)
            answers.append(describer.describe(bare))
    for answer in answers:
        if isinstance(answer, str):
            raise InputError(
                f"the wrappers in this agent's subprocesses cannot be copied to be checked "
                f"({answer}); load the agent with the same wrappers in a DummyVecEnv"
            )
    return answers if len(answers) == venv.num_envs else []


def _dummy_vec_env(copies: list[bytes]) -> Any:
    """Return the DummyVecEnv that replaces a SubprocVecEnv. This runs in the child."""
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv([partial(pickle.loads, copy) for copy in copies])
