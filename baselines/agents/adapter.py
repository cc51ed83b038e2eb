"""Makes an agent take raw observations and return queue numbers, as every policy must."""

import inspect
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from baselines.agents import evidence, frames, statistics
from baselines.agents.evidence import Array
from baselines.agents.networks import Network, is_network
from baselines.agents.notes import BY_HAND, say_once
from baselines.agents.wrappers.check import WrapperEffects
from baselines.agents.wrappers.environment import TrainingEnvironment
from baselines.agents.wrappers.layers import normalised, normalisers_in
from twoq_env.errors import InputError
from twoq_env.types import Observations
from twoq_env.view import View

_KEYWORDS = ("state", "episode_start", "deterministic")  # of Stable-Baselines3's `predict`


def adapted(policy: Any, view: View) -> Any:
    """Return the policy as a function, or as an object with Stable-Baselines3's `predict`.

    Either takes the view's raw observations, and returns the queues to serve. That `predict` takes
    `state`, `episode_start` and `deterministic`, even if the policy's own lacks some.

    Raises:
        InputError: If it is an agent or a network that cannot be scored on this view.
    """
    if not hasattr(policy, "predict"):
        return Network(policy, view) if is_network(policy) else policy
    if hasattr(policy, "observation_space") and hasattr(policy, "action_space"):
        return Adapter(policy, view)
    if _takes_only_observations(policy.predict):
        return lambda observations: _predict_plainly(policy, observations)
    return SimpleNamespace(predict=_with_all_keywords(policy.predict))


def takes_episode_start(policy: Any) -> bool:
    """Return whether the policy has a `predict` that can be told to forget its memory."""
    predict = getattr(policy, "predict", None)
    return predict is not None and (_takes(predict, "episode_start") or _takes(predict, "state"))


class Adapter:
    """An agent that sees and acts as it did in its own environment.

    Args:
        agent: Anything with `predict`, `observation_space` and `action_space`.
        view: What it is to be scored on.
        normaliser: The VecNormalize of an agent that has no environment.
        frame_stack: How many frames such an agent is shown, if they are stacked.

    Raises:
        InputError: If that cannot be arranged. The message names the cause.
    """

    def __init__(
        self, agent: Any, view: View, normaliser: Any = None, frame_stack: int | None = None
    ) -> None:
        self._agent = agent
        self._view = view
        self._is_predict_plain = _takes_only_observations(agent.predict)
        self._predict = _with_all_keywords(agent.predict)
        self._uses_masks = "action_masks" in inspect.signature(agent.predict).parameters
        self._environment: TrainingEnvironment | None = None
        self._normalisers = [] if normaliser is None else [normaliser]
        self._effects = WrapperEffects()
        self._max_lengths: Array | int | None = None  # where lengths were clipped in training
        self._stacking: list[frames.Step] | None = None  # all its wrappers, if they stack frames
        self._assumptions: list[str] = []

        venv = agent.get_env() if evidence.is_algorithm(agent) else None
        if venv is None:
            self._read_agent_alone(frame_stack)
        else:
            self._read_environment(venv)

        is_unwrapped = self._effects == WrapperEffects() and not self._normalisers
        is_known_raw = is_unwrapped and evidence.is_from_train(agent)
        if self._assumptions and not is_known_raw:
            assumptions = ", and that ".join(dict.fromkeys(self._assumptions))
            say_once(agent, f"assumed of this agent that {assumptions}")

    @property
    def stacks_frames(self) -> bool:
        """Whether the agent is shown its last few observations."""
        return self._stacking is not None

    def predict(self, observations: Observations, **keywords: Any) -> tuple[Any, Any]:
        """Return the queues to serve for these raw observations, and the agent's memory."""
        clipped = self._clipped(observations)
        if self._stacking is None:
            return self._act(observations, self._as_seen(clipped), keywords)
        stacked, keywords["state"] = keywords.get("state") or (None, None)
        begins = keywords.get("episode_start", False)
        seen, stacked = frames.apply(self._stacking, clipped, stacked, begins)
        actions, memory = self._act(observations, seen, keywords)
        return actions, (stacked, memory)

    def _act(
        self, observations: Observations, seen: Any, keywords: dict[str, Any]
    ) -> tuple[Any, Any]:
        queues = self._effects.queues
        if self._environment is not None and self._effects.has_own_masks:
            keywords["action_masks"] = self._environment.ask("masks", observations)
        elif self._uses_masks and queues is None:
            state = self._view.read_without_phase(observations)
            dynamics = self._view.model.dynamics
            keywords["action_masks"] = dynamics.action_masks(state.position, state.busy)

        answer: tuple[Any, Any]
        if self._is_predict_plain:
            answer = (_predict_plainly(self._agent, seen, keywords.get("action_masks")), None)
        else:
            answer = self._predict(seen, **keywords)
        if queues is None:
            return answer
        actions, memory = answer
        return np.take(queues, actions - self._agent.action_space.start), memory

    def _clipped(self, observations: Observations) -> Observations:
        if self._max_lengths is not None:
            observations = observations.copy()
            counts = observations[:, : self._view.model.n_queues]
            np.minimum(counts, self._max_lengths, out=counts)
        return observations

    def _as_seen(self, observations: Observations) -> Any:
        if self._environment is not None and self._effects.changes_observations:
            return self._environment.ask("show", observations)
        return normalised(observations, self._normalisers)

    def _read_agent_alone(self, frame_stack: int | None) -> None:
        agent = self._agent
        if not self._normalisers and hasattr(agent, "get_vec_normalize_env"):
            own = agent.get_vec_normalize_env()
            self._normalisers = [] if own is None else [own]
        space = agent.observation_space
        if frame_stack is not None:
            stack, space = frames.stack_behind(space, frame_stack, self._view)
            self._assume_stack(stack, space)
        one_frame = SimpleNamespace(observation_space=space, action_space=agent.action_space)
        evidence.check_shapes(one_frame, self._view)
        evidence.check_columns(agent, self._view)
        self._check_statistics(trained_on=None)
        self._assume_raw(space)

    def _assume_stack(self, stack: frames.FrameStack, frame_space: Any) -> None:
        """The shape of a normaliser's statistics tells on which side of the stack it was."""
        self._stacking = [stack]
        for normaliser in self._normalisers:
            is_inside = normaliser.observation_space.shape == frame_space.shape
            self._stacking.insert(0 if is_inside else 1, normaliser.normalize_obs)
        padding = "zeros, as in VecFrameStack and not in FrameStackObservation"
        if stack.padding is None:
            padding = "its first observation, as in FrameStackObservation"
        self._assumptions.append(f"an episode's stack of frames began with {padding}")

    def _read_environment(self, venv: Any) -> None:
        agent = self._agent
        if not hasattr(agent.action_space, "n") or agent.observation_space.shape is None:
            raise InputError(
                f"through a wrapper, this agent observes a {type(agent.observation_space).__name__}"
                f" and acts in {agent.action_space}, not an array and one of several actions; "
                + BY_HAND
            )
        environment = self._environment = TrainingEnvironment(venv, self._uses_masks)
        trained_on = self._common_view(environment)
        self._stacking = environment.stacking_steps()
        if self._stacking is None:
            self._effects = environment.check_wrappers(trained_on or self._view)
        else:
            self._effects = WrapperEffects(changes_observations=True)
        self._normalisers = normalisers_in(venv)

        if evidence.has_changed_environment(agent):
            self._assumptions.append(
                "it was trained under the wrappers that it has now, and no others"
            )
        for coverage in environment.coverages:
            self._assumptions += statistics.check_coverage(agent, coverage)
        self._check_statistics(trained_on)
        if trained_on is None:
            self._assume_raw(environment.innermost[0].observation_space)
        else:
            self._max_lengths = trained_on.max_length
            evidence.check_raw(self._last_raw_observations(), trained_on)

    def _common_view(self, environment: TrainingEnvironment) -> View | None:
        """Return the view that it trained on, or None if any environment is not this project's."""
        views = [each.view for each in environment.innermost if each.view is not None]
        if len(views) < len(environment.innermost):
            evidence.check_shapes(environment.innermost[0], self._view)
            return None
        for view in views:
            evidence.check_view(view, self._view)
        if len({view.max_length for view in views}) > 1:
            raise InputError(
                f"the agent's sub-environments differ in max_length; choose one, and {BY_HAND}"
            )
        return views[0]

    def _check_statistics(self, trained_on: View | None) -> None:
        for normaliser in self._normalisers:
            self._assumptions += statistics.check_normaliser(self._agent, normaliser)
        # In an off-policy agent, any wrapper that changes observations looks like VecNormalize.
        is_off_policy = hasattr(self._agent, "replay_buffer")
        has_lookalike = is_off_policy and self._effects.changes_observations
        if not self._normalisers and not has_lookalike:
            statistics.check_unnormalised(self._agent, trained_on)

    def _last_raw_observations(self) -> Array | None:
        """Return those of the agent's last observations that no wrapper should have changed."""
        if self._effects.changes_observations or len(self._normalisers) > 1:
            return None
        kept = [evidence.last_unnormalised(self._agent)]
        if not any(normaliser.norm_obs for normaliser in self._normalisers):
            kept.append(evidence.last_seen(self._agent))
        shape = (self._view.width,)
        arrays = [evidence.newest_frame(each, shape) for each in kept if each is not None]
        return np.concatenate(arrays) if arrays else None

    def _assume_raw(self, space: Any) -> None:
        """Assume that the space held raw observations, unless the evidence is against it."""
        seen = self._last_raw_observations()
        evidence.check_raw_space(space, seen, self._view)
        self._max_lengths = evidence.max_lengths_of(space, seen, self._view)
        shown = self._view.describe()
        if self._max_lengths is not None:
            limits = dict.fromkeys(f"{limit:.0f}" for limit in self._max_lengths)
            shown += f", clipped at {', '.join(limits)}"
        self._assumptions.append(
            f"its environment showed raw observations ({shown}) and neither changed nor masked its "
            "actions; to have that checked, load it in Python with that environment"
        )


def _takes_only_observations(predict: Any) -> bool:
    """Return whether `predict` has none of Stable-Baselines3's keywords, as d3rlpy's has none."""
    return not any(_takes(predict, name) for name in _KEYWORDS)


def _takes(predict: Any, keyword: str) -> bool:
    """Return whether it takes the keyword besides the observations, which it may call `state`."""
    try:
        inspect.signature(predict).bind_partial(None, **{keyword: None})
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        pass
    return True


def _with_all_keywords(predict: Any) -> Any:
    """Return `predict`, made to ignore those of Stable-Baselines3's keywords that it lacks."""
    unknown = [name for name in _KEYWORDS if not _takes(predict, name)]
    first_state = None  # one with a default of its own, such as 0, begins from that
    with suppress(ValueError, KeyError):
        default = inspect.signature(predict).parameters["state"].default
        first_state = None if default is inspect.Parameter.empty else default

    def completed(observations: Any, **keywords: Any) -> Any:
        if keywords.get("state") is None:
            keywords["state"] = first_state
        for name in unknown:
            keywords.pop(name, None)
        return predict(observations, **keywords)

    return completed


def _predict_plainly(agent: Any, observations: Any, masks: Any = None) -> Any:
    keywords = {} if masks is None else {"action_masks": masks}
    answer = agent.predict(observations, **keywords)
    has_empty_state = isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None
    return answer[0] if has_empty_state else answer
