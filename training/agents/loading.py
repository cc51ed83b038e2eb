"""Opens a Stable-Baselines3 zip. That unpickles it, so it must come from someone trusted."""

import base64
import json
import pickle
import re
import zipfile
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from baselines.agents.adapter import Adapter
from baselines.agents.evidence import check_shapes, is_from_train, shows_ages
from baselines.agents.frames import stack_behind
from baselines.agents.statistics import needs_statistics, saved_together, shows_scaling
from training.agents.algorithms import ALGORITHMS
from training.extras import require
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.view import View

# Acting needs no schedule, and these may be functions that only their author can import.
_SCHEDULES = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0, "clip_range_vf": None}
# A zip does not name its algorithm, but each has a setting that the later ones here lack.
_ALGORITHM_BY_SETTING = {
    "n_delta": "sb3_contrib.ARS",
    "cg_max_steps": "sb3_contrib.TRPO",
    "n_quantiles": "sb3_contrib.QRDQN",
    "exploration_fraction": "stable_baselines3.DQN",
    "clip_range": "stable_baselines3.PPO",
    "vf_coef": "stable_baselines3.A2C",
}
# These have PPO's settings, so only the policy's class tells them apart.
_ALGORITHM_BY_POLICY = {
    "MaskableActorCriticPolicy": "sb3_contrib.MaskablePPO",
    "RecurrentActorCriticPolicy": "sb3_contrib.RecurrentPPO",
}
_STATISTICS_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")
# How CheckpointCallback names a zip, such as rl_model_5000_steps.zip.
_CHECKPOINT = re.compile(r"(?P<prefix>.*)_(?P<steps>\d+)_steps")


@dataclass(frozen=True)
class OpenedAgent:
    """A saved agent that is ready to be scored.

    Attributes:
        policy: The agent, behind raw observations.
        view: What it sees of the model.
        name: Its algorithm, in lower case.
        statistics: The VecNormalize file that is applied to its observations, if any.
        is_from_train: Whether this project's `train` made it.
    """

    policy: Adapter
    view: View
    name: str
    statistics: Path | None
    is_from_train: bool


def open_agent(
    path: Path,
    model: QueueModel,
    blind: bool = False,
    vec_normalize: Path | None = None,
    frame_stack: int | None = None,
) -> OpenedAgent:
    """Load an agent, and check that it fits the model before any long work.

    Args:
        path: The zip.
        model: The system to score it on.
        blind: It observes ages. This is only needed if the zip does not show it.
        vec_normalize: Its VecNormalize file, if that is not found beside the zip.
        frame_stack: How many frames it is shown, if they are stacked.

    Raises:
        InputError: If a file is damaged, or the agent cannot be scored as it was trained.
    """
    agent = _load(path, _algorithm_of(path))
    view = View(model, blind)
    space = agent.observation_space
    if frame_stack is None:
        check_shapes(agent, view)
    else:
        _, space = stack_behind(space, frame_stack, view)
    if vec_normalize is None:
        vec_normalize = _find_statistics(path, agent, space)
    normaliser = None if vec_normalize is None else _load_statistics(vec_normalize, agent, space)
    if shows_ages(space, None, view):
        view = View(model, blind=True)
    return OpenedAgent(
        policy=Adapter(agent, view, normaliser, frame_stack),
        view=view,
        name=_name_of(agent),
        statistics=vec_normalize if normaliser is not None and normaliser.norm_obs else None,
        is_from_train=is_from_train(agent),
    )


def _name_of(agent: Any) -> str:
    """Return the built-in algorithm that made the agent, or else its class in lower case."""
    kind = type(agent).__name__
    for name, algorithm in ALGORITHMS.items():
        if is_from_train(agent) and algorithm.library_class.endswith(f":{kind}"):
            return name
    return kind.lower()


def _load(path: Path, algorithm: str) -> Any:
    package, name = algorithm.split(".")
    if package == "sb3_contrib":
        require("sb3-contrib")
    kind = getattr(import_module(package), name)
    try:
        return kind.load(path, device="cpu", custom_objects=_SCHEDULES)
    except Exception as error:  # unpickling can raise anything
        raise _unloadable(path, error) from error


def _algorithm_of(path: Path) -> str:
    """Return the class that can load the zip, as "package.Name"."""
    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
        policy_module = settings["policy_class"]["__module__"]
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise _unreadable(path, "it is not a whole Stable-Baselines3 zip") from error
    if policy_module.partition(".")[0] == "sbx":
        raise InputError(
            f"{path} is an agent of SBX, which this command cannot open; in Python, load it with "
            "its environment and call evaluate(model, agent)"
        )
    require("train")
    if policy_module.startswith("sb3_contrib"):
        require("sb3-contrib")

    algorithms = [name for setting, name in _ALGORITHM_BY_SETTING.items() if setting in settings]
    has_continuous_actions = "target_entropy" in settings  # SAC, and TQC with its n_quantiles
    if not algorithms or has_continuous_actions:
        raise InputError(
            f"{path} is not of an algorithm that chooses among queues, such as PPO or DQN; in "
            "Python, score a function that turns its actions into queues"
        )
    try:
        policy_class = pickle.loads(base64.b64decode(settings["policy_class"][":serialized:"]))
        ancestors = policy_class.__mro__
    except Exception as error:  # unpickling can raise anything
        raise _unloadable(path, error) from error
    for ancestor in ancestors:
        if ancestor.__name__ in _ALGORITHM_BY_POLICY:
            return _ALGORITHM_BY_POLICY[ancestor.__name__]
    return algorithms[0]


def _find_statistics(path: Path, agent: Any, frame_space: Any) -> Path | None:
    """Return the VecNormalize file that was saved with the zip. A file's name is not proof."""
    is_scaled = shows_scaling(agent)
    if is_scaled is False:
        return None
    candidates = _statistics_beside(path)
    for candidate in candidates:
        if is_scaled and saved_together(agent, _load_statistics(candidate, agent, frame_space)):
            return candidate
        if is_scaled is None:
            raise InputError(
                f"{path} was loaded and saved again, so it no longer shows whether it was trained "
                f"under the statistics in {candidate}; if so, give `vec_normalize=FILE` with that "
                "file, and if not, move the file away"
            )
    if needs_statistics(agent):
        raise InputError(
            f"{path} was trained under VecNormalize, and no file of a usual name beside it was "
            "saved at the same moment; name its statistics with `vec_normalize=FILE`"
        )
    return None


def _statistics_beside(path: Path) -> list[Path]:
    """Return the files that have the usual names for this zip's statistics."""
    folders = (path.with_suffix(""), path.parent)  # RL Baselines3 Zoo uses the first
    candidates = [folder / name for folder in folders for name in _STATISTICS_NAMES]
    checkpoint = _CHECKPOINT.fullmatch(path.stem)
    if checkpoint:
        name = f"{checkpoint['prefix']}_vecnormalize_{checkpoint['steps']}_steps.pkl"
        candidates.insert(0, path.with_name(name))
    return [candidate for candidate in candidates if candidate.is_file()]


def _load_statistics(path: Path, agent: Any, frame_space: Any) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    content = path.read_bytes()
    try:
        normaliser = pickle.loads(content)
    except Exception as error:  # unpickling can raise anything
        raise _unreadable(path, "it is not a VecNormalize file") from error
    if not isinstance(normaliser, VecNormalize):
        raise _unreadable(path, "it is not a VecNormalize file")
    if normaliser.observation_space.shape not in (agent.observation_space.shape, frame_space.shape):
        raise InputError(f"{path} is for another number of queues; give this agent's statistics")
    if shows_scaling(agent) not in (None, normaliser.norm_obs):
        seen = "raw" if normaliser.norm_obs else "normalised"
        raise InputError(
            f"{path} does not fit this agent, which was trained on {seen} observations"
        )
    return normaliser


def _unloadable(path: Path, error: Exception) -> InputError:
    if isinstance(error, ModuleNotFoundError):
        return InputError(
            f"{path} needs the module {error.name}, which cannot be imported here; install it, or "
            "load the agent in Python and call evaluate(model, agent)"
        )
    return _unreadable(path, f"{type(error).__name__}: {error}")


def _unreadable(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged or of another kind ({cause}); restore it or train again")
