"""The learners that docs/results.md runs on the `frontier` suite, beside the built-in ones."""

from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecNormalize


def default_ppo(model, seed, budget):
    return _spend(PPO("MlpPolicy", budget.env(), gamma=model.gamma, seed=seed), budget)


def default_dqn(model, seed, budget):
    return _spend(DQN("MlpPolicy", budget.env(), gamma=model.gamma, seed=seed), budget)


def recurrent_ppo(model, seed, budget):
    """A small LSTM on normalised observations and rewards. This needs sb3-contrib."""
    from sb3_contrib import RecurrentPPO

    agent = RecurrentPPO(
        "MlpLstmPolicy",
        VecNormalize(budget.sb3_env(32, max_episode_steps=200), gamma=model.gamma),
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


def _spend(agent, budget):
    with budget:
        agent.learn(budget.steps)
    return agent
