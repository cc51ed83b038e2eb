"""The hyperparameters of each algorithm, scaled to the model and to the budget.

The numbers were tuned on seeds that no result reports. docs/background/training.md gives the
reasons for the recipe as a whole.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.accuracy import mean_start
from training.agents.checkpoints import FIRST_SHARE
from twoq_env.checks import whole_number
from twoq_env.errors import InputError
from twoq_env.model import QueueModel, checked_model
from twoq_env.scales import service_intervals, usual_rates


@dataclass(frozen=True)
class Ramp:
    """A value that moves in a straight line from `first` to `last`, and then stays there.

    Attributes:
        until: The share of the run after which it has reached `last`.
    """

    first: float
    last: float
    until: float = 1.0

    def at(self, progress: float) -> float:
        """Return the value when this share of the run is done."""
        return float(np.interp(progress, (0, self.until), (self.first, self.last)))


@dataclass(frozen=True)
class Exploration:
    """What PPO and A2C add to their objective, so that every action is still tried.

    Attributes:
        entropy: The weight of the entropy at first. It fades to 0.
        barrier: The weight of the log barrier, as a share of the entropy's.
    """

    entropy: float
    barrier: float

    def entropy_at(self, progress: float) -> float:
        """Return the entropy's weight when this share of the run is done."""
        return self.entropy * (1 - progress) ** 2


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a training run, but for the model and the seed.

    Attributes:
        algo: "ppo", "dqn" or "a2c".
        steps: The periods to learn from.
        n_envs: The environments that are stepped at once.
        rollout: The periods that each environment plays between two rounds of learning.
        width: The units of each hidden layer, for each queue.
        learning_rate: Adam's highest rate.
        episode_periods: How long an episode lasts.
        gamma: The discount that the algorithm uses.
        gae_lambda: The λ of generalised advantage estimation. None for DQN.
        exploration: None for DQN, which takes random actions instead.
        options: Further arguments of the Stable-Baselines3 algorithm, under their names there.
        start: The lengths at which a sighted agent's episodes begin, if not the model's.
    """

    algo: str
    steps: int
    n_envs: int
    rollout: int
    width: int
    learning_rate: float
    episode_periods: Ramp
    gamma: Ramp
    gae_lambda: Ramp | None
    exploration: Exploration | None
    options: dict[str, Any]
    start: tuple[int, ...] | None

    def learning_rate_at(self, progress: float) -> float:
        """Return the rate when this share of the run is done. It rises, then falls to 0."""
        one_rollout = self.n_envs * self.rollout / self.steps
        warm_up = min(_WARM_UP_ROLLOUTS * one_rollout, _LONGEST_WARM_UP)
        rising = min(1, progress / warm_up)
        falling = max(0, 1 - progress + one_rollout)  # the last rollout still teaches something
        return self.learning_rate * rising * falling


@dataclass(frozen=True)
class _Tuned:
    """The numbers that differ between the algorithms.

    Attributes:
        steps: The default budget of a plain model, divided by its queues squared.
        least_rollout: The periods of a rollout, unless services take longer.
        batch_factor: A rollout holds this many times √steps samples. So a larger budget is
            shared between larger rollouts and more of them.
        learning_rate: Adam's highest rate, with few queues.
        gae_lambda: It falls as the critic comes to deserve more trust.
        exploration: The bonus of PPO and A2C.
    """

    steps: int
    least_rollout: int
    batch_factor: float
    learning_rate: float
    gae_lambda: Ramp | None = None
    exploration: Exploration | None = None


_TUNED = {
    "ppo": _Tuned(
        steps=100_000,
        least_rollout=6,
        batch_factor=3.5,
        learning_rate=0.012,
        gae_lambda=Ramp(0.9, 0.7),
        exploration=Exploration(entropy=0.15, barrier=0.25),
    ),
    "dqn": _Tuned(steps=125_000, least_rollout=2, batch_factor=1.5, learning_rate=0.02),
    "a2c": _Tuned(
        steps=100_000,
        least_rollout=4,
        batch_factor=1.5,
        learning_rate=0.012,  # a higher one is more precise, but now and then loses a queue
        gae_lambda=Ramp(0.9, 0.6),
        exploration=Exploration(entropy=0.15, barrier=1),  # it lacks PPO's limit on each update
    ),
}
ALGORITHMS = tuple(_TUNED)

# The budget, and how it is cut into rollouts.
_MOST_DEFAULT_STEPS = 4_000_000  # a few minutes, even with 32 queues
_EXTRA_BUDGET_FOR_A_FEATURE = 2  # each adds a dimension to the state or to the rule
_MOST_PASSES = 4  # over the same samples; more would fit their noise
_ENVS_RANGE = (8, 1024)
_SERVICES_IN_A_ROLLOUT = 2  # so that a choice's outcome falls within its own rollout
_LONGEST_ROLLOUT = 128

# Episodes. Short ones keep a neglected queue from growing beyond anything that the network knows.
_EPISODE_RANGE = (40, 2000)
_VISITS_IN_AN_EPISODE = 3  # to the queue that is served most rarely
_EPISODE_GROWTH = 3  # from the first episodes to the last
_HORIZONS_IN_AN_EPISODE = 2  # at first; a discount γ has the horizon 1 / (1 − γ)
_WHOLE_HORIZON_AT = 0.5  # the share of the run after which the discount is the model's

# The network's width, for each queue. More queues need more units, until time allows fewer.
_LEAST_WIDTH = 16
_WIDTH_PER_QUEUE = 8
_MOST_UNITS = 128  # over all queues

# The optimiser. The rate warms up while the critic's first errors are still large.
_WARM_UP_ROLLOUTS = 20
_LONGEST_WARM_UP = 0.25  # as a share of the run
# Nearly every gradient is clipped to this one length. Otherwise the huge early ones would linger
# in Adam's averages, and shrink the later steps.
_MAX_GRAD_NORM = 1e-3

_PPO_MINIBATCHES = 4
_DQN_GRADIENT_STEPS = 4  # after each rollout
_DQN_OPTIONS = {
    "batch_size": 512,
    "buffer_size": 100_000,  # older rewards were corrected for luck by a worse critic
    "learning_starts": 0,
    "exploration_fraction": 0.3,
    "exploration_final_eps": 0.2,  # the value of the worse action needs samples to the end
}


def recipe_for(model: QueueModel, algo: str, steps: int | None = None) -> Recipe:
    """Return the algorithm's recipe for this model, with `steps` or the default budget."""
    if algo not in ALGORITHMS:
        raise InputError(f"`algo` must be one of {', '.join(ALGORITHMS)}; got {algo!r}")
    tuned = _TUNED[algo]
    default_steps = _default_steps(checked_model(model), tuned)
    steps = default_steps if steps is None else whole_number("steps", steps, least=1)

    # With a small budget, each sample is learned from several times.
    passes = int(np.clip(default_steps // steps, 1, _MOST_PASSES))
    rollout = _rollout_periods(model, tuned)
    n_envs = _n_envs(tuned, steps, rollout)
    episode = _first_episode_periods(model)
    # Values that look beyond the end of an episode can diverge while a queue starves.
    first_gamma = min(model.gamma, 1 - _HORIZONS_IN_AN_EPISODE / episode)
    return Recipe(
        algo=algo,
        steps=steps,
        n_envs=n_envs,
        rollout=rollout,
        width=_width(model.n_queues),
        learning_rate=tuned.learning_rate,
        episode_periods=Ramp(episode, _EPISODE_GROWTH * episode),
        gamma=Ramp(first_gamma, model.gamma, until=_WHOLE_HORIZON_AT),
        gae_lambda=tuned.gae_lambda,
        exploration=tuned.exploration,
        options={"max_grad_norm": _MAX_GRAD_NORM, **_options(algo, n_envs, rollout, passes)},
        start=_exploring_start(model, episode),
    )


def _options(algo: str, n_envs: int, rollout: int, passes: int) -> dict[str, Any]:
    samples = n_envs * rollout
    if algo == "ppo":
        return {"n_steps": rollout, "batch_size": samples // _PPO_MINIBATCHES, "n_epochs": passes}
    if algo == "a2c":
        return {"n_steps": rollout, "normalize_advantage": True}
    return {
        "train_freq": rollout,
        "gradient_steps": passes * _DQN_GRADIENT_STEPS,
        "target_update_interval": samples,  # once a rollout
        **_DQN_OPTIONS,
    }


def _default_steps(model: QueueModel, tuned: _Tuned) -> int:
    """Return a budget that grows with the queues squared, and with each feature of the model."""
    dynamics = model.dynamics
    features = [not dynamics.empties, not dynamics.immediate, dynamics.n_phases > 1]
    steps = tuned.steps * model.n_queues**2 * (1 + _EXTRA_BUDGET_FOR_A_FEATURE * sum(features))
    return min(steps, _MOST_DEFAULT_STEPS)


def _n_envs(tuned: _Tuned, steps: int, rollout: int) -> int:
    wanted = tuned.batch_factor * steps**0.5 / rollout
    first_checkpoint = FIRST_SHARE * steps  # one step of all environments should not pass it
    n_envs = int(np.clip(min(wanted, first_checkpoint), *_ENVS_RANGE))
    return n_envs - n_envs % _PPO_MINIBATCHES  # so that minibatches are of equal size


def _rollout_periods(model: QueueModel, tuned: _Tuned) -> int:
    longest_service = (model.dynamics.setups + model.dynamics.services).max()
    periods = _SERVICES_IN_A_ROLLOUT * longest_service
    return int(np.clip(periods, tuned.least_rollout, _LONGEST_ROLLOUT))


def _first_episode_periods(model: QueueModel) -> int:
    """Return a length that shows what starving a queue costs, and that reaches every phase."""
    several_visits = _VISITS_IN_AN_EPISODE * service_intervals(model).max()
    stay_chances = np.diag(model.dynamics.transitions)
    round_of_phases = (1 / (1 - stay_chances[stay_chances < 1])).sum()
    return int(np.clip(max(several_visits, round_of_phases), *_EPISODE_RANGE))


def _exploring_start(model: QueueModel, episode_periods: int) -> tuple[int, ...] | None:
    """Return a start with a customer in each queue that most episodes would otherwise find empty.

    An agent cannot learn to serve customers whom it hardly ever meets. The start changes which
    states are visited, and not which action is best in any of them.
    """
    is_quiet = usual_rates(model) * episode_periods < 1
    if not is_quiet.any():
        return None
    return tuple(np.maximum(mean_start(model).round(), is_quiet).astype(int).tolist())


def _width(n_queues: int) -> int:
    wanted = _WIDTH_PER_QUEUE * n_queues
    affordable = _MOST_UNITS // n_queues
    return max(_LEAST_WIDTH, min(wanted, affordable))
