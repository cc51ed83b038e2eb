"""One set of hyperparameters for each algorithm, scaled to the model."""

from dataclasses import dataclass
from typing import Any

from twoq_env.model import QueueModel, whole_number

ALGORITHMS = ("ppo", "dqn", "a2c")


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a training run, but for the model and the seed.

    Attributes:
        steps: Periods to learn from.
        lanes: Environments stepped at once.
        episode: Periods before a lane returns to the start. Values are bootstrapped there.
        layers: The widths of each network's hidden layers, which use ReLU.
        learning_rate: Adam's, at the start. It falls linearly to 0.
        centring: How fast the running mean that centres the rewards moves, each step.
        options: Passed to the Stable-Baselines3 class as they are.
    """

    algo: str
    steps: int
    lanes: int
    episode: int
    layers: list[int]
    learning_rate: float
    centring: float
    options: dict[str, Any]


def recipe_for(model: QueueModel, algo: str, blind: bool, steps: int | None = None) -> Recipe:
    if algo not in ALGORITHMS:
        raise ValueError(f"algo must be one of {', '.join(ALGORITHMS)}; got {algo!r}")
    steps = 500_000 if steps is None else whole_number("steps", steps, least=1)
    lanes = 256
    options: dict[str, Any] = {
        "ppo": dict(n_steps=16, batch_size=1024, n_epochs=4, gae_lambda=0.4, ent_coef=0.02),
        "a2c": dict(
            n_steps=4, gae_lambda=0.4, ent_coef=0.02, use_rms_prop=False, normalize_advantage=True
        ),
        "dqn": dict(
            buffer_size=500000,
            batch_size=512,
            train_freq=1,
            learning_starts=2000,
            target_update_interval=256 * 20,
            exploration_fraction=0.3,
            exploration_final_eps=0.2,
        ),
    }[algo]
    return Recipe(algo, steps, lanes, 100, [64, 64], 3e-3, 0.001, options)
