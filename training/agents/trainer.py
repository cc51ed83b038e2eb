"""Training with Stable-Baselines3. PyTorch loads on the first call, not on import."""

from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from training.agents.recipes import recipe_for
from training.extras import require
from twoq_env.model import Progress, QueueModel, whole_number

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv


def make_vec_env(
    model: QueueModel,
    n_envs: int = 128,
    seed: int | None = None,
    *,
    blind: bool = False,
    max_episode_steps: int | None = None,
    arrivals: ArrayLike | None = None,
    render_mode: str | None = None,
) -> "VecEnv":
    """A Stable-Baselines3 VecEnv on the native core, with raw observations and rewards.

    With `arrivals`, each episode begins at a random row of the recording.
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
    curve_points: int = 10,
    tensorboard: str | Path | None = None,
    progress: Progress | None = None,
) -> "BaseAlgorithm":
    """Trains an agent from rewards alone, and returns its final policy.

    The result is an ordinary Stable-Baselines3 model that takes raw observations. Its
    `learning_curve` lists dicts of "steps", "gap" and "gap_interval", which is None where the
    gap is exact. The curve is only recorded: it steers nothing.

    Args:
        model: The system, which also sets the discount.
        algo: "ppo", "dqn" or "a2c".
        seed: The same seed gives the same agent on the same machine and packages.
        steps: Periods to learn from, rounded up to whole rollouts. The default suits the model.
        blind: The agent observes ages in place of lengths.
        arrivals: Recorded counts of shape (periods, queues), in place of Poisson draws.
        curve_points: How many times to score the agent on the way.
        tensorboard: A folder for TensorBoard logs, which include the gap.
        progress: Called with the steps done and the total.
    """
    recipe = recipe_for(model, algo, steps)
    seed, curve_points = checked_seed(seed), whole_number("curve_points", curve_points, least=0)
    venv = make_vec_env(model, recipe.lanes, blind=blind, arrivals=arrivals)
    from training.agents.sb3_run import Watcher, learn

    watcher = Watcher(model, blind, curve_points, progress)
    return learn(venv, model, blind, recipe, seed, watcher, tensorboard)


def checked_seed(seed: int) -> int:
    if whole_number("seed", seed, least=0) >= 2**32:
        raise ValueError(f"seed must be below 2**32; got {seed}")
    return int(seed)
