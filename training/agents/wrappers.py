"""Wrappers that make the environment easier to learn from. None changes which policy is best."""

from collections.abc import Callable

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from training.agents.tuning import Tuning
from training.agents.vec_env import QueueVecEnv
from twoq_env.model import QueueModel
from twoq_env.scales import service_intervals
from twoq_env.types import Floats, Observations
from twoq_env.view import View


class StaggeredEpisodes(VecEnvWrapper):
    """Restarts the environments in turn, so that each rollout holds every stage of an episode.

    Attributes:
        episode_periods: How long an episode lasts. A schedule raises it during training.
    """

    venv: QueueVecEnv

    def __init__(self, venv: QueueVecEnv, episode_periods: float, rollout_periods: int) -> None:
        super().__init__(venv)
        self.episode_periods = episode_periods
        self._rollout_periods = rollout_periods
        self._periods = 0
        self._restarts = 0.0  # so far, with the fraction of the next that is due

    def reset(self) -> VecEnvObs:
        """Begin an episode in every environment."""
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        """Run one period, and truncate the episodes whose turn it is."""
        self._periods += 1
        if self._periods % self._rollout_periods == 0:  # restarts are cheaper in bulk
            before = int(self._restarts)
            share_due = min(1, self._rollout_periods / self.episode_periods)
            self._restarts += share_due * self.num_envs
            self.venv.truncate_after_step(np.arange(before, int(self._restarts)) % self.num_envs)
        return self.venv.step_wait()


class EqualisedMembers(VecEnvWrapper):
    """Shifts and scales each member's rewards to a common size.

    Members differ far more in their costs than actions do, and the busiest would drown out the
    rest. An episode keeps its member, so no member's best policy changes.
    """

    def __init__(self, venv: VecEnv, view: View) -> None:
        super().__init__(venv)
        self._view = view
        members = view.model.members
        self._usual_costs = np.array([_usual_cost(member) for member in members])
        spreads = np.array([_typical_value_spread(member) for member in members])
        self._weights = _typical_value_spread(view.model) / spreads

    def reset(self) -> VecEnvObs:
        """Begin an episode in every environment."""
        observations = np.asarray(self.venv.reset())
        self._members = self._view.read(observations).phase
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        """Run one period, and rescale its rewards."""
        observations, rewards, dones, infos = self.venv.step_wait()
        rewards = self._weights[self._members] * (rewards + self._usual_costs[self._members])
        if dones.any():
            self._members = self._view.read(np.asarray(observations)).phase
        return observations, rewards, dones, infos


class ArrivalControlVariate(VecEnvWrapper):
    """Takes the luck of each period's arrivals out of its reward.

    More arrivals than usual make the next state worse, whatever the action was. With many queues
    that noise swamps the advantage. This wrapper subtracts its first-order effect,

        γ · ∇V(expected next state) · (arrivals − rates),

    where V is the agent's own critic. The term has mean zero for every state and action, so it is
    a control variate and changes no value. It needs the true rates and visible lengths.

    Attributes:
        discounted_value: Gives γ · V, in raw rewards. It must be set before the first step.
    """

    discounted_value: Callable[[torch.Tensor], torch.Tensor]

    def __init__(self, venv: VecEnv, view: View) -> None:
        super().__init__(venv)
        self._view = view

    def reset(self) -> VecEnvObs:
        """Begin an episode in every environment."""
        self._observations = np.asarray(self.venv.reset())
        return self._observations

    def step_async(self, actions: np.ndarray) -> None:
        """Note who will be left in the queues once these actions are carried out."""
        after, _ = self._view.model.dynamics.serve(self._view.read(self._observations), actions)
        self._left = after.counts
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        """Run one period, and correct its rewards."""
        observations, rewards, dones, infos = self.venv.step_wait()
        self._observations = np.asarray(observations)
        next_observations = self._observations.copy()
        for index in np.flatnonzero(dones):
            next_observations[index] = infos[index]["terminal_observation"]
        return observations, rewards - self._control_variate(next_observations), dones, infos

    def _control_variate(self, next_observations: Observations) -> Floats:
        model = self._view.model
        # The observed phase is that of the arrivals just seen.
        rates = model.dynamics.rates[self._view.read(next_observations).phase]
        expected = next_observations.copy()
        expected[:, : model.n_queues] = self._left + rates

        inputs = torch.from_numpy(expected).requires_grad_()
        (slopes,) = torch.autograd.grad(self.discounted_value(inputs).sum(), inputs)
        return np.asarray(np.einsum("ec,ec->e", slopes.numpy(), next_observations - expected))


class ScaledRewards(VecNormalize):
    """Centres rewards on their running mean, and divides them by a unit that suits the model.

    Nothing ever terminates, so a shift changes no policy's rank, and it spares the values a
    constant of size 1 / (1 − γ). This is a `VecNormalize` because DQN then stores raw rewards, and
    scales them afresh each time that it replays them.

    Attributes:
        unit: The raw reward that is scaled to 1.
        anchor: A further shift, in scaled rewards, which `AnchoredValues` sets.
    """

    def __init__(self, venv: VecEnv, model: QueueModel, tuning: Tuning) -> None:
        super().__init__(venv, training=False, norm_obs=False)
        self.anchor = 0.0
        self._mean_reward = 0.0
        self.unit = _typical_value_spread(model)
        self._horizon = min(1 / (1 - model.gamma), tuning.longest_horizon)
        self._centring_periods = tuning.centring_periods
        self._periods = 0

    def step_wait(self) -> VecEnvStepReturn:
        """Run one period, and move the centre towards its mean reward."""
        observations, _, dones, infos = super().step_wait()
        rewards = self.get_original_reward()
        self._periods += 1
        weight = 1 / min(self._periods, self._centring_periods)
        self._mean_reward += weight * (float(rewards.mean()) - self._mean_reward)
        return observations, self.normalize_reward(rewards), dones, infos

    def normalize_reward(self, reward: np.ndarray) -> np.ndarray:
        """Return the rewards, centred and scaled."""
        return np.asarray((reward - self.centre) / self.unit, np.float32)

    def unnormalize_reward(self, reward: np.ndarray) -> np.ndarray:
        """Return the raw rewards."""
        return np.asarray(reward * self.unit + self.centre)

    @property
    def centre(self) -> float:
        """The raw reward that is scaled to 0."""
        return self._mean_reward + self.anchor * self.unit

    @property
    def value_offset(self) -> float:
        """What centring takes out of every value, in raw rewards."""
        return self.centre * self._horizon


def _usual_cost(model: QueueModel) -> float:
    """Return roughly the cost of a period, if the queues are served by the square-root rule."""
    return float(model.cost_rates @ service_intervals(model) / 2)


def _typical_value_spread(model: QueueModel) -> float:
    """Return roughly how much one queue's length moves a state's value.

    That is the spread of its cost a period, times the periods for which its customers wait.
    """
    _, scales = View(model).scaling()
    cost_spreads = model.unit_costs * scales[: model.n_queues]
    waits = np.minimum(service_intervals(model), 1 / (1 - model.gamma))
    return float(np.sqrt(np.mean((cost_spreads * waits) ** 2)))
