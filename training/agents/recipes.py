"""An algorithm's hyperparameters, scaled to the model and to the budget.

docs/background/training.md gives the reasons for the recipe as a whole.
"""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from baselines.accuracy import mean_start
from training.agents.algorithms import ALGORITHMS, PPO_MINIBATCHES, Algorithm
from training.agents.checkpoints import FIRST_SHARE
from training.agents.tuning import Exploration, Ramp, Tuning
from twoq_env.checks import whole_number
from twoq_env.errors import InputError
from twoq_env.model import QueueModel, checked_model
from twoq_env.scales import service_intervals, usual_rates
from twoq_env.view import View


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a training run, but for the model and the seed.

    Attributes:
        algo: The algorithm's name.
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
        memory_units: The units of the LSTM, for each queue. 0 for an agent without a memory.
        tuning: The numbers that depend on neither the model nor the budget.
        later_options: The saved agent's arguments, for a later `learn`.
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
    memory_units: int
    tuning: Tuning
    later_options: dict[str, Any]

    @property
    def algorithm(self) -> Algorithm:
        """The record of its algorithm."""
        return ALGORITHMS[self.algo]

    def is_recorded_as(self, stored: dict[str, Any]) -> bool:
        """Return whether a stored run, perhaps of an earlier release, was trained in this way."""
        unrecorded = {"start": None, "memory_units": 0, "tuning": asdict(Tuning())}
        after_training = {"later_options": None}
        todays = asdict(self) | after_training
        return bool(_as_json(todays) == _as_json(unrecorded | stored | after_training))

    def learning_rate_at(self, progress: float) -> float:
        """Return the rate when this share of the run is done. It rises, then falls to 0."""
        one_rollout = self.n_envs * self.rollout / self.steps
        warm_up = min(self.tuning.warm_up_rollouts * one_rollout, self.tuning.longest_warm_up)
        rising = min(1, progress / warm_up)
        falling = max(0, 1 - progress + one_rollout)  # the last rollout still teaches something
        return self.learning_rate * rising * falling


# The budget, and how it is cut into rollouts.
_MOST_DEFAULT_STEPS = 4_000_000  # a few minutes, even with 32 queues
_EXTRA_BUDGET_FOR_A_FEATURE = 2  # each adds a dimension to the state or to the rule
_MOST_PASSES = 4  # over the same samples; more would fit their noise
_ENVS_RANGE = (8, 1024)
_SERVICES_IN_A_ROLLOUT = 2  # so that a choice's outcome falls within its own rollout
_LONGEST_ROLLOUT = 128

# Episodes. Short ones keep a neglected queue from growing beyond anything that the network knows.
_LONGEST_EPISODE = 2000
_VISITS_IN_AN_EPISODE = 3  # to the queue that is served most rarely
_EPISODE_GROWTH = 3  # from the first episodes to the last
_HORIZONS_IN_AN_EPISODE = 2  # at first; a discount γ has the horizon 1 / (1 − γ)
_WHOLE_HORIZON_AT = 0.5  # the share of the run after which the discount is the model's

# The network's width, for each queue. More queues need more units, until time allows fewer.
_LEAST_WIDTH = 16
_LEAST_WIDTH_WITH_RATES = 32  # which are further inputs; with 16, some member often does poorly
_WIDTH_PER_QUEUE = 8
_MOST_UNITS = 128  # over all queues

# Nearly every gradient is clipped to this one length. Otherwise the huge early ones would linger
# in Adam's averages, and shrink the later steps.
_MAX_GRAD_NORM = 1e-3


def recipe_for(model: QueueModel, algo: str, steps: int | None = None) -> Recipe:
    """Return the algorithm's recipe for this model, with `steps` or the default budget."""
    if algo not in ALGORITHMS:
        raise InputError(f"`algo` must be one of {', '.join(ALGORITHMS)}; got {algo!r}")
    algorithm = ALGORITHMS[algo]
    default_steps = _default_steps(checked_model(model), algorithm)
    steps = default_steps if steps is None else whole_number("steps", steps, least=1)

    # With a small budget, each sample is learned from several times.
    passes = int(np.clip(default_steps // steps, 1, _MOST_PASSES))
    rollout = _rollout_periods(model, algorithm)
    n_envs = _n_envs(algorithm, steps, rollout)
    episode = _first_episode_periods(model, algorithm)
    # Values that look beyond the end of an episode can diverge while a queue starves.
    first_gamma = min(model.gamma, 1 - _HORIZONS_IN_AN_EPISODE / episode)
    return Recipe(
        algo=algo,
        steps=steps,
        n_envs=n_envs,
        rollout=rollout,
        width=_width(model),
        learning_rate=algorithm.learning_rate,
        episode_periods=Ramp(episode, _EPISODE_GROWTH * episode),
        gamma=Ramp(first_gamma, model.gamma, until=_WHOLE_HORIZON_AT),
        gae_lambda=algorithm.gae_lambda,
        exploration=algorithm.exploration,
        options={"max_grad_norm": _MAX_GRAD_NORM, **algorithm.options(n_envs, rollout, passes)},
        start=_exploring_start(model, episode),
        memory_units=algorithm.memory_units,
        tuning=algorithm.tuning,
        later_options=algorithm.later_options,
    )


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value))  # tuples become lists


def _default_steps(model: QueueModel, algorithm: Algorithm) -> int:
    """Return a budget that grows with the queues squared, and with each feature of the model."""
    dynamics = model.dynamics
    features = [not dynamics.empties, not dynamics.immediate, dynamics.n_phases > 1]
    steps = algorithm.steps * model.n_queues**2 * (1 + _EXTRA_BUDGET_FOR_A_FEATURE * sum(features))
    return min(steps, _MOST_DEFAULT_STEPS)


def _n_envs(algorithm: Algorithm, steps: int, rollout: int) -> int:
    wanted = algorithm.batch_factor * steps**0.5 / rollout
    first_checkpoint = FIRST_SHARE * steps  # one step of all environments should not pass it
    n_envs = int(np.clip(min(wanted, first_checkpoint), *_ENVS_RANGE))
    return n_envs - n_envs % PPO_MINIBATCHES  # so that minibatches are of equal size


def _rollout_periods(model: QueueModel, algorithm: Algorithm) -> int:
    longest_service = (model.dynamics.setups + model.dynamics.services).max()
    periods = _SERVICES_IN_A_ROLLOUT * longest_service
    return int(np.clip(periods, algorithm.least_rollout, _LONGEST_ROLLOUT))


def _first_episode_periods(model: QueueModel, algorithm: Algorithm) -> int:
    """Return a length that shows what starving a queue costs, and that reaches every phase."""
    several_visits = _VISITS_IN_AN_EPISODE * service_intervals(model).max()
    stay_chances = np.diag(model.dynamics.transitions)
    round_of_phases = (1 / (1 - stay_chances[stay_chances < 1])).sum()
    return int(
        np.clip(max(several_visits, round_of_phases), algorithm.least_episode, _LONGEST_EPISODE)
    )


def _exploring_start(model: QueueModel, episode_periods: int) -> tuple[int, ...] | None:
    """Return a start with a customer in each queue that most episodes would otherwise find empty.

    An agent cannot learn to serve customers whom it hardly ever meets. The start changes which
    states are visited, and not which action is best in any of them.
    """
    is_quiet = usual_rates(model) * episode_periods < 1
    if not is_quiet.any():
        return None
    return tuple(np.maximum(mean_start(model).round(), is_quiet).astype(int).tolist())


def _width(model: QueueModel) -> int:
    wanted = _WIDTH_PER_QUEUE * model.n_queues
    affordable = _MOST_UNITS // model.n_queues
    least = _LEAST_WIDTH_WITH_RATES if View(model).shows_rates else _LEAST_WIDTH
    return max(least, min(wanted, affordable))
