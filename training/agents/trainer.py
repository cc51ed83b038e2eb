"""The public ways to train. PyTorch loads on the first call, not on import."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from baselines.scoring.scorer import scorer_for
from training import wording
from training.agents.recipes import Recipe, recipe_for
from training.extras import require
from twoq_env.checks import whole_number
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.types import Progress
from twoq_env.view import View

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecEnv

_CURVE_POINTS = 10
_ENVS_AFTERWARDS = 16  # in the VecEnv that the returned agent holds


def make_vec_env(
    model: QueueModel,
    n_envs: int = 128,
    seed: int | None = None,
    *,
    blind: bool = False,
    max_episode_steps: int | None = None,
    arrivals: ArrayLike | None = None,
    render_mode: str | None = None,
    max_length: int | None = None,
) -> "VecEnv":
    """Make a Stable-Baselines3 VecEnv that steps all its environments at once, as arrays.

    Observations and rewards are raw. Like the library's function of this name, it reports each
    finished episode in `info["episode"]`.

    Args:
        model: The system.
        n_envs: The number of environments.
        seed: Seeds the first reset. Neighbouring seeds share no arrivals.
        blind: Observe ages in place of lengths.
        max_episode_steps: The time limit. None means 1000 periods, and -1 means no limit.
        arrivals: Recorded counts of shape (periods, queues), in place of Poisson draws. Each
            episode begins at a random row.
        render_mode: "rgb_array", "ansi" or None.
        max_length: Clips the lengths that are observed.

    Returns:
        The VecEnv, which has not been reset.

    Raises:
        InputError: If an argument cannot be used.
        ImportError: If the `train` extra is not installed.

    Example:
        >>> venv = make_vec_env(QueueModel((1, 9)), n_envs=4, seed=0)
        >>> venv.reset().shape
        (4, 2)
    """
    require("train")
    from training.agents.vec_env import QueueVecEnv

    venv = QueueVecEnv(
        model,
        n_envs,
        blind=blind,
        max_episode_steps=max_episode_steps,
        arrivals=arrivals,
        render_mode=render_mode,
        max_length=max_length,
    )
    if seed is not None:
        venv.seed(checked_seed(seed))
    return venv


def train(
    model: QueueModel,
    algo: str = "ppo",
    seed: int = 0,
    *,
    steps: int | None = None,
    blind: bool = False,
    arrivals: ArrayLike | None = None,
    curve_points: int = _CURVE_POINTS,
    tensorboard: str | Path | None = None,
    progress: Progress | None = None,
) -> "BaseAlgorithm":
    """Train one of Stable-Baselines3's algorithms from rewards alone, and return its final policy.

    The network and the scaling are ours, and know the model's rates. While it runs, NumPy's and
    PyTorch's global generators are reseeded, as the library draws on them. They are then put back.
    If the curve ends behind round robin, a warning is logged.

    Args:
        model: The system, which also sets the discount.
        algo: "ppo", "dqn", "a2c", or "ppo_lstm", which is RecurrentPPO and has a memory.
        seed: The same seed gives the same agent on the same machine and packages.
        steps: Periods to learn from, rounded up to whole rollouts. The default suits the model.
        blind: The agent observes ages in place of lengths.
        arrivals: Recorded counts of shape (periods, queues), in place of Poisson draws.
        curve_points: How many times to score the agent on the way, most often early on. The
            scores steer nothing.
        tensorboard: A folder for TensorBoard logs: the library's usual values, and the gap.
        progress: Called with the steps done and the total.

    Returns:
        An ordinary Stable-Baselines3 agent, which takes raw observations and loads without this
        project. Only one that observes rates, as in a family, needs this package to load. Its
        `learning_curve` lists dicts of "steps", "gap" and "gap_interval". The interval is None
        where the gap is exact.

    Raises:
        InputError: If an argument cannot be used.
        ImportError: If the `train` extra is not installed.

    Example:
        >>> agent = train(QueueModel((1, 5), gamma=0.8), steps=20_000, curve_points=2)
        >>> agent.learning_curve[-1]["gap"] < 0.05
        True
    """
    recipe = recipe_for(model, algo, steps)
    view = View(model, blind)
    return train_by_recipe(view, recipe, seed, view, arrivals, curve_points, tensorboard, progress)


def train_by_recipe(
    view: View,
    recipe: Recipe,
    seed: int,
    scored_on: View,
    arrivals: ArrayLike | None = None,
    curve_points: int = _CURVE_POINTS,
    tensorboard: str | Path | None = None,
    progress: Progress | None = None,
) -> "BaseAlgorithm":
    """Do what `train` does, with the learning curve of a model that may be another."""
    recipe.algorithm.require()
    seed = checked_seed(seed)
    curve_points = whole_number("curve_points", curve_points, least=0)
    venv = make_vec_env(view.model, _ENVS_AFTERWARDS, seed, blind=view.blind, arrivals=arrivals)
    if tensorboard is not None:
        require("tensorboard")
    from training.agents.callbacks import LearningCurve, ProgressReports
    from training.agents.export import as_ordinary_agent
    from training.agents.isolation import isolated
    from training.agents.learning import learn

    curve = LearningCurve(scored_on, recipe.steps, curve_points)
    callbacks = [curve] if progress is None else [curve, ProgressReports(progress, recipe.steps)]
    with isolated(seed), closing(_open_logger(tensorboard, recipe.algo)) as logger:
        trained = learn(view, recipe, seed, arrivals, logger, callbacks)
        agent = as_ordinary_agent(trained, view, venv)

    curve.warn_if_poor(recipe.algo)

    # Given to the constructor, a seed would also reseed the generators of the caller's GPUs.
    agent.seed = seed
    agent.action_space.seed(seed)
    # A zip keeps both of these. Spaces alone cannot tell a server's columns from a phase's.
    vars(agent).update(learning_curve=curve.points, further_columns=view.extra_column_counts)
    if curve.points:
        vars(agent)["gap_to"] = wording.reference(scorer_for(scored_on).reference.name, [])
    return agent


def checked_seed(seed: int) -> int:
    """Return the seed, if NumPy's global generator can take it."""
    if whole_number("seed", seed, least=0) >= 2**32:
        raise InputError(f"`seed` must be below 2**32; got {seed}")
    return int(seed)


def _open_logger(tensorboard: str | Path | None, algo: str) -> "Logger":
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.utils import configure_logger

    if tensorboard is None:
        return Logger(None, [])  # the library's default would make a temporary folder
    return configure_logger(0, str(tensorboard), algo.upper())
