"""Stable-Baselines3 as a competent user would set it up, to run beside the built-in agents.

These use the library's own networks under `VecNormalize`, and know only the model's discount. Most
settings suit the `frontier` suite's 50,000 steps: short episodes, small rollouts, and a learning
rate that falls to 0.
"""

from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from torch import nn


def normalised_ppo(model, seed, budget):
    agent = PPO(
        "MlpPolicy",
        _normalised(model, budget, n_envs=32),
        learning_rate=lambda left: 3e-3 * left,
        n_steps=16,
        batch_size=128,
        n_epochs=4,
        gamma=model.gamma,
        gae_lambda=0.8,
        ent_coef=0.02,
        policy_kwargs={"activation_fn": nn.ReLU},
        seed=seed,
    )
    return _spend(agent, budget)


def normalised_dqn(model, seed, budget):
    agent = DQN(
        "MlpPolicy",
        _normalised(model, budget, n_envs=16),
        learning_rate=lambda left: 2e-3 * left,
        buffer_size=budget.steps,
        learning_starts=1000,
        batch_size=128,
        gamma=model.gamma,
        train_freq=1,
        target_update_interval=250,
        exploration_fraction=0.3,
        exploration_final_eps=0.1,
        seed=seed,
    )
    return _spend(agent, budget)


def recurrent_ppo(model, seed, budget):
    """A small LSTM, for hidden phases. This needs sb3-contrib."""
    from sb3_contrib import RecurrentPPO

    agent = RecurrentPPO(
        "MlpLstmPolicy",
        _normalised(model, budget, n_envs=32),
        learning_rate=lambda left: 5e-3 * left,
        n_steps=32,
        batch_size=256,
        n_epochs=4,
        gamma=model.gamma,
        gae_lambda=0.8,
        ent_coef=0.01,
        policy_kwargs={"lstm_hidden_size": 32, "net_arch": [32]},
        seed=seed,
    )
    return _spend(agent, budget)


def stacked_ppo(model, seed, budget):
    """The last four observations in place of a memory. It suits the `memory` suite's budget."""
    return _long_run(VecFrameStack(_normalised(model, budget, n_envs=256), 4), model, seed, budget)


def plain_ppo(model, seed, budget):
    """The same without a stack. It suits the `transfer` suite's budget."""
    return _long_run(_normalised(model, budget, n_envs=256), model, seed, budget)


def _long_run(envs, model, seed, budget):
    agent = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda left: 3e-3 * left,
        n_steps=16,
        batch_size=1024,
        n_epochs=4,
        gamma=model.gamma,
        gae_lambda=0.7,
        ent_coef=0.01,
        policy_kwargs={"activation_fn": nn.ReLU},
        seed=seed,
    )
    return _spend(agent, budget)


def _normalised(model, budget, n_envs):
    return VecNormalize(budget.sb3_env(n_envs, max_episode_steps=200), gamma=model.gamma)


def _spend(agent, budget):
    with budget:
        agent.learn(budget.steps)
    return agent
