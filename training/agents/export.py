"""Writes a trained network out as an ordinary Stable-Baselines3 agent, with no class of ours."""

from typing import Any

import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from training.agents.algorithms.network import Layer
from twoq_env.view import View

# These serve only a later `learn`, which may be on one environment or on many.
_FURTHER_LEARNING: dict[str, dict[str, Any]] = {
    "ppo": {"n_steps": 256, "batch_size": 256, "n_epochs": 2, "gae_lambda": 0.5},
    "a2c": {"n_steps": 128, "gae_lambda": 0.5, "normalize_advantage": True, "use_rms_prop": False},
    "dqn": {
        "buffer_size": 100_000,
        "learning_starts": 1000,
        "batch_size": 256,
        "train_freq": 16,
        "exploration_initial_eps": 0.1,
        "exploration_final_eps": 0.1,
    },
}
_GENTLE_STEP = 1e-4


def as_sb3_agent(
    algo: str, networks: list[list[Layer]], view: View, venv: VecEnv, seed: int
) -> BaseAlgorithm:
    """`networks` holds the actor and the critic, or the Q-network."""
    centres, scales = view.scaling()
    agent: BaseAlgorithm = getattr(stable_baselines3, algo.upper())(
        "MlpPolicy",
        venv,
        gamma=view.model.gamma,
        # Adam moves each weight by about this much, and raw observations multiply the effect.
        learning_rate=_GENTLE_STEP / float((centres + scales).sum()),
        policy_kwargs={
            "net_arch": [len(bias) for _, bias in networks[0][:-1]],
            "activation_fn": torch.nn.ReLU,
            **({} if algo == "dqn" else {"ortho_init": False}),
        },
        seed=seed,
        device="cpu",
        **_FURTHER_LEARNING[algo],
    )
    policy: Any = agent.policy
    if algo == "dqn":
        _fill([*policy.q_net.q_net], networks[0])
        _fill([*policy.q_net_target.q_net], networks[0])
    else:
        _fill([*policy.mlp_extractor.policy_net, policy.action_net], networks[0])
        _fill([*policy.mlp_extractor.value_net, policy.value_net], networks[1])
    agent.set_logger(Logger(None, []))  # the default leaves a folder behind at each `learn`
    agent._setup_learn(0)  # a zip keeps the last observations, which show that they were raw
    return agent


def _fill(modules: list[torch.nn.Module], layers: list[Layer]) -> None:
    linears = [module for module in modules if isinstance(module, torch.nn.Linear)]
    for linear, (weight, bias) in zip(linears, layers, strict=True):
        linear.load_state_dict({"weight": weight, "bias": bias})
