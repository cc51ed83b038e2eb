"""Lists the layers of an environment, and tells from their classes which need the check."""

from typing import Any

import gymnasium
import numpy as np

from baselines.agents.frames import FrameStack, Standardise, Step, flatten

# A name in the sets below counts only for a class of these packages, and not for a user's own.
KNOWN_PACKAGES = ("gymnasium", "stable_baselines3", "sb3_contrib", "twoq_env", "training")
# These write a video or open a window, so they are left out of the copy for the child.
RENDERERS = {"RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection"}
MAPS = {"ObservationWrapper", "ActionWrapper"}  # these only call `observation` or `action`
# These leave actions and observations alone, except VecNormalize, which `normalised` applies.
# A wrapper that inherits `step` and `reset` from one, as ClipReward does, needs no entry.
HARMLESS = RENDERERS | {
    *("Wrapper", "RewardWrapper", "NormalizeReward", "Monitor", "RecordEpisodeStatistics"),
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "QueueEnv", "CountedEnv", "VecMonitor"),
    *("VecCheckNan", "VecNormalize", "DummyVecEnv", "SubprocVecEnv", "QueueVecEnv"),
    "CountedVecEnv",
}


def layers_of(env: Any) -> list[Any]:
    """Return the layers of a Gymnasium environment, or of a VecEnv alone, outermost first."""
    layers = [env]
    while not our_class(layers[-1]):
        # This reads `vars`, since a VecEnvWrapper looks up any missing attribute further in.
        attributes = vars(layers[-1])
        if isinstance(env, gymnasium.Env):
            # A user's environment may hold another under any name, without being a Wrapper.
            held = [each for each in attributes.values() if isinstance(each, gymnasium.Env)]
            inner = held[0] if len(held) == 1 else attributes.get("env")
        else:
            inner = attributes.get("venv")
        if not hasattr(type(inner), "step") or inner in layers:
            break
        layers.append(inner)
    return layers


def sub_environments(venv: Any) -> list[Any]:
    """Return the Gymnasium environments that a VecEnv holds in this process, if any."""
    envs = vars(layers_of(venv)[-1]).get("envs")
    return envs if isinstance(envs, list) else []


def stepping_classes(layer: Any, uses_masks: bool = False) -> set[str | None]:
    """Return the names of the classes that define the layer's `step` and `reset`.

    None stands for the user's own code. If `uses_masks`, `action_masks` counts too.
    """
    methods = {"reset", "step", "step_async", "step_wait"}
    if uses_masks:
        methods.add("action_masks")
    if methods & vars(layer).keys():  # a method was replaced on this one object
        return {None}
    if not isinstance(layer, gymnasium.Env):  # a VecEnv has too many hooks to go by its methods
        return {known_name(type(layer))}
    # By method, the class whose version of it runs: a subclass comes later, and so wins.
    definers = {name: kind for kind in reversed(type(layer).__mro__) for name in vars(kind)}
    return {known_name(definers[name]) for name in methods & definers.keys()}


def only_renders(layer: Any) -> bool:
    """Return whether this is a renderer, or a subclass that steps just as the renderer does."""
    ancestors = {known_name(kind) for kind in type(layer).__mro__}
    return bool(ancestors & RENDERERS) and stepping_classes(layer) <= HARMLESS


def known_name(kind: type) -> str | None:
    """Return the class's name, or None if the class is the user's own."""
    return kind.__name__ if kind.__module__.partition(".")[0] in KNOWN_PACKAGES else None


def our_class(base_env: object) -> Any:
    """Return this project's environment class that it is or inherits from, or None."""
    ours = (
        kind for kind in type(base_env).__mro__ if known_name(kind) in ("QueueEnv", "QueueVecEnv")
    )
    return next(ours, None)


def is_vec_normalize(layer: Any) -> bool:
    """Return whether the layer is a VecNormalize, without importing Stable-Baselines3."""
    return "norm_obs" in vars(layer)


def known_step(layer: Any) -> Step | None:
    """Return what the layer does to observations, if it is a stack or is usual beside one."""
    if is_vec_normalize(layer) and stepping_classes(layer) <= HARMLESS:
        step: Step = layer.normalize_obs
        return step
    name = None if None in stepping_classes(layer) else known_name(type(layer))
    if name == "VecFrameStack" and len(layer.venv.observation_space.shape) == 1:
        (width,) = layer.venv.observation_space.shape
        return FrameStack(layer.observation_space.shape[0] // width, True, (0.0,) * width)
    if name == "FrameStackObservation":
        padding = None if layer.padding_type == "reset" else tuple(layer.padding_value.tolist())
        return FrameStack(layer.stack_size, False, padding)
    if name == "NormalizeObservation":
        deviations = np.sqrt(layer.obs_rms.var + layer.epsilon)
        return Standardise(tuple(layer.obs_rms.mean.flat), tuple(deviations.flat))
    return flatten if name == "FlattenObservation" else None


def normalisers_in(venv: Any) -> list[Any]:
    """Return the VecNormalize layers, in the order that observations pass them."""
    return [layer for layer in reversed(layers_of(venv)) if is_vec_normalize(layer)]


def normalised(observations: Any, normalisers: list[Any]) -> Any:
    """Return the observations after these VecNormalize layers, whose statistics do not change."""
    for normaliser in normalisers:
        if normaliser.norm_obs:
            observations = normaliser.normalize_obs(observations)
    return observations
