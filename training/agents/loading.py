"""Opens a Stable-Baselines3 zip. That unpickles it, so it must come from someone trusted."""

import json
import pickle
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.policies.agents import needs_statistics
from training.extras import require

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

# Acting needs no schedule, and these may be functions that only their author can import.
_UNUSED = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0, "clip_range_vf": None}


def load_agent(path: Path, statistics: Path | None = None) -> "BaseAlgorithm":
    """`statistics` is the agent's VecNormalize file, if it is not found beside the zip."""
    class_name = _algorithm_of(path)
    require("train")
    import stable_baselines3

    try:
        agent: BaseAlgorithm = getattr(stable_baselines3, class_name).load(
            path, device="cpu", custom_objects=_UNUSED
        )
    except Exception as error:  # unpickling can raise anything
        raise _unreadable(path, f"{type(error).__name__}: {error}") from error
    if statistics is not None:
        agent._vec_normalize_env = _load_statistics(statistics, agent)
    elif needs_statistics(agent):
        agent._vec_normalize_env = _own_statistics(path, agent)
    return agent


def _algorithm_of(path: Path) -> str:
    """A zip does not name its algorithm, but each has settings that the others lack."""
    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
        policy_module = settings["policy_class"]["__module__"]
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise _unreadable(path, "it is not a whole Stable-Baselines3 zip") from error
    if policy_module.startswith("sb3_contrib"):
        raise ValueError(f"{path} is an sb3-contrib agent; load it in Python and call evaluate")
    if "exploration_fraction" in settings:
        return "DQN"
    return "PPO" if "clip_range" in settings else "A2C"


def _own_statistics(path: Path, agent: "BaseAlgorithm") -> Any:
    """Only statistics that reproduce the agent's last observation are surely its own."""
    # RL Baselines3 Zoo keeps them in a folder named like the zip.
    for candidate in (
        path.with_suffix("") / "vecnormalize.pkl",
        path.with_name("vecnormalize.pkl"),
    ):
        if candidate.is_file():
            statistics = _load_statistics(candidate, agent)
            if np.array_equal(statistics.normalize_obs(statistics.old_obs), agent._last_obs):  # type: ignore[arg-type]
                return statistics
    raise ValueError(
        f"{path} was trained on normalised observations, and no vecnormalize.pkl beside it was "
        "saved at the same moment; name its statistics with --vec-normalize FILE"
    )


def _load_statistics(path: Path, agent: "BaseAlgorithm") -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    content = path.read_bytes()
    try:
        statistics = pickle.loads(content)
    except Exception as error:
        raise _unreadable(path, "it is not a VecNormalize file") from error
    if not isinstance(statistics, VecNormalize):
        raise _unreadable(path, "it is not a VecNormalize file")
    if statistics.observation_space.shape != agent.observation_space.shape:
        raise ValueError(f"{path} is for another number of queues; give this agent's statistics")
    if statistics.norm_obs != needs_statistics(agent):
        seen = "raw" if statistics.norm_obs else "normalised"
        raise ValueError(
            f"{path} does not fit this agent, which was trained on {seen} observations"
        )
    return statistics


def _unreadable(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged or of another kind ({cause}); restore it or train again")
