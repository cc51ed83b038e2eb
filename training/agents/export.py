"""Writes a trained agent out with one of the library's own policies, so it loads without us.

The shared network is a special case of a dense one, and its features are affine. So the ordinary
agent computes the same function, on raw observations. Its values are in raw rewards.

An agent that observes rates keeps `RateScaling`, and so needs this package. In a family, its values
stay in the rewards of `EqualisedMembers`.
"""

from collections.abc import Iterable, Sequence
from pkgutil import resolve_name
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from training.agents.features import extractor_options, input_scaling
from training.agents.learning import Trained
from training.agents.network import Layer
from training.agents.wrappers import ScaledRewards
from twoq_env.view import View


def as_ordinary_agent(trained: Trained, view: View, venv: VecEnv) -> BaseAlgorithm:
    """Return the same algorithm and policy, with no policy class of ours in it."""
    agent: BaseAlgorithm = resolve_name(trained.recipe.algorithm.export)(trained, view, venv)
    agent.set_logger(Logger(None, []))  # the default leaves a folder behind at each `learn`
    # This only resets the environment. A zip keeps those observations, which show they were raw.
    agent.learn(0)
    agent.num_timesteps = trained.algorithm.num_timesteps
    return agent


def export_q_network(trained: Trained, view: View, venv: VecEnv) -> Any:
    """Return an agent whose two dense Q-networks equal the trained one."""
    shared: Any = trained.algorithm.policy
    *hidden, last = shared.q_net.ordinary_layers()
    q_values = _in_raw_rewards(_with_tie_break(last, trained), trained.rewards)
    agent = _untrained(trained, view, venv, "MlpPolicy", _dense(hidden))
    _fill(agent.q_net.q_net, [*hidden, q_values])
    _fill(agent.q_net_target.q_net, [*hidden, q_values])
    return agent


def export_actor_critic(trained: Trained, view: View, venv: VecEnv) -> Any:
    """Return an agent whose dense actor and critic equal the trained ones."""
    shared: Any = trained.algorithm.policy
    return _actor_critic(trained, view, venv, shared.networks.ordinary_networks(), "MlpPolicy")


def export_recurrent(trained: Trained, view: View, venv: VecEnv) -> Any:
    """Return an agent whose actor and critic each have a dense LSTM that equals the trained one."""
    shared: Any = trained.algorithm.policy
    weights, to_inputs = shared.memory.ordinary_lstm()
    networks = [
        [Layer(first.weight @ to_inputs.weight, first.weight @ to_inputs.bias + first.bias), *rest]
        for first, *rest in shared.networks.ordinary_networks()
    ]
    sizes = {"lstm_hidden_size": len(to_inputs.bias), "n_lstm_layers": shared.lstm_actor.num_layers}
    agent = _actor_critic(trained, view, venv, networks, "MlpLstmPolicy", **sizes)
    agent.policy.lstm_actor.load_state_dict(weights)
    agent.policy.lstm_critic.load_state_dict(weights)
    return agent


def _actor_critic(
    trained: Trained,
    view: View,
    venv: VecEnv,
    networks: Sequence[list[Layer]],
    policy: str,
    **policy_options: Any,
) -> Any:
    (*actor, logits), (*critic, value) = networks
    # Orthogonal weights are slow to draw for wide layers, and would be overwritten anyway.
    policy_options |= {**_dense(actor), "ortho_init": False}
    agent = _untrained(trained, view, venv, policy, policy_options)
    _fill(agent.policy.mlp_extractor.policy_net, actor)
    _fill(agent.policy.mlp_extractor.value_net, critic)
    _fill([agent.policy.action_net], [_with_tie_break(logits, trained)])
    _fill([agent.policy.value_net], [_in_raw_rewards(value, trained.rewards)])
    return agent


def _dense(hidden: list[Layer]) -> dict[str, Any]:
    return {"net_arch": [len(layer.bias) for layer in hidden], "activation_fn": torch.nn.ReLU}


def _untrained(
    trained: Trained, view: View, venv: VecEnv, policy: str, policy_options: dict[str, Any]
) -> Any:
    centres, scales = input_scaling(view)
    return resolve_name(trained.recipe.algorithm.library_class)(
        policy,
        venv,
        gamma=view.model.gamma,
        # Adam moves each weight by about its rate, and raw observations multiply the effect.
        learning_rate=trained.recipe.tuning.later_step / float((np.abs(centres) + scales).sum()),
        policy_kwargs=policy_options | extractor_options(view),
        device="cpu",
        **trained.recipe.later_options,
    )


def _with_tie_break(by_queue: Layer, trained: Trained) -> Layer:
    n_queues = len(by_queue.bias)
    handicaps = trained.recipe.tuning.tie_break * torch.arange(n_queues) / n_queues
    return Layer(by_queue.weight, by_queue.bias - handicaps)


def _in_raw_rewards(values: Layer, rewards: ScaledRewards) -> Layer:
    return Layer(values.weight * rewards.unit, values.bias * rewards.unit + rewards.value_offset)


def _fill(modules: Iterable[torch.nn.Module], layers: list[Layer]) -> None:
    linears = [module for module in modules if isinstance(module, torch.nn.Linear)]
    for linear, layer in zip(linears, layers, strict=True):
        linear.load_state_dict({"weight": layer.weight, "bias": layer.bias})
