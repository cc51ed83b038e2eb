"""Centres and scales what an agent sees while it trains, then folds that into its network."""

import gymnasium
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper

from twoq_env.model import Observations, QueueModel
from twoq_env.scales import service_intervals, usual_lengths


class Scaled(VecEnvWrapper):
    """The scales come from the model's rates and holding costs, and from no solver.

    Rewards are centred on their running mean. Nothing ever terminates, so a shift changes no
    policy's rank, and it spares the critic from learning a constant of size 1 / (1 − γ).
    """

    def __init__(self, venv: VecEnv, model: QueueModel, blind: bool, centring: float) -> None:
        unbounded = gymnasium.spaces.Box(-np.inf, np.inf, (model.n_queues,), np.float32)
        super().__init__(venv, unbounded)
        backlog = 1 if model.capacity is None else 2  # a full server leaves queues longer
        self._centres, self._scales = (backlog * each for each in usual_lengths(model))
        typical_cost = np.sqrt(np.mean((model.unit_costs * self._scales) ** 2))
        if blind:
            intervals = service_intervals(model)
            self._centres, self._scales = (intervals + 1) / 2, np.sqrt((intervals**2 + 2) / 12)
        self._reward_unit = float(3 * typical_cost)
        self._centring = centring
        self._mean_reward = 0.0
        self._steps = 0

    def scale(self, observations: np.ndarray) -> Observations:
        return np.asarray((observations - self._centres) / self._scales, dtype=np.float32)

    def reset(self) -> Observations:
        return self.scale(np.asarray(self.venv.reset()))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for lane in np.flatnonzero(dones):
            infos[lane]["terminal_observation"] = self.scale(infos[lane]["terminal_observation"])
        self._steps += 1
        weight = max(self._centring, 1 / self._steps)
        self._mean_reward += weight * (float(rewards.mean()) - self._mean_reward)
        scaled_rewards = (rewards - self._mean_reward) / self._reward_unit
        return self.scale(np.asarray(observations)), scaled_rewards, dones, infos

    def fold_into(self, policy: BasePolicy) -> None:
        """Makes the networks take raw observations, with no class of ours in the saved zip."""
        scales = torch.as_tensor(self._scales, dtype=torch.float32)
        centres = torch.as_tensor(self._centres, dtype=torch.float32)
        for network in policy.modules():
            if isinstance(network, torch.nn.Sequential):
                first = network[0]
                assert isinstance(first, torch.nn.Linear)
                first.weight.data /= scales
                first.bias.data -= first.weight.data @ centres
