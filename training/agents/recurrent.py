"""The policy of `ppo_lstm`: one small LSTM that all queues share, before the shared network.

Each queue has a memory of its own, which reads that queue's features. It has two layers, since
arrivals must be worked out from the lengths before they can be added up. The actor and the critic
read the same memory, so the critic's plentiful errors teach it what is worth remembering. They also
read the present observation, which then need not pass through the memory.
"""

import math
from typing import Any

import torch
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.common.recurrent.type_aliases import RNNStates
from stable_baselines3.common.distributions import Distribution
from torch import Tensor, nn

from training.agents.features import feature_map, input_scaling, with_memory
from training.agents.network import Layer
from training.agents.policies import ActorAndCritic
from training.agents.recipes import Recipe
from twoq_env.view import View

LSTMState = tuple[Tensor, ...]
"""The hidden and the cell state, each of shape (layers, sequences, queues × units)."""

_LAYERS = 2
_GATES = 4  # in PyTorch's order: input, forget, candidate, output
_CANDIDATE = 2
_OPEN = 30.0  # a gate's bias at which its sigmoid is 1 in single precision
# The library's policy has no path around its LSTM. So the saved agent has further units that pass
# the observation on, shrunk to where each layer's two tanh are nearly straight.
_SHRINK = 0.05


class SharedRecurrentPolicy(RecurrentActorCriticPolicy):
    """The policy of RecurrentPPO. The library's own LSTM only tells it the size of a state.

    Args:
        view: What the agent observes.
        recipe: Gives the size of the networks, and the weight of the barrier.
    """

    def __init__(self, *args: Any, view: View, recipe: Recipe, **kwargs: Any) -> None:
        self.view = view
        self.recipe = recipe
        kwargs["lstm_hidden_size"] = view.model.n_queues * recipe.memory_units
        kwargs["n_lstm_layers"] = _LAYERS
        kwargs |= {"ortho_init": False, "shared_lstm": True, "enable_critic_lstm": False}
        super().__init__(*args, **kwargs)

    def _build_mlp_extractor(self) -> None:
        """Build the networks, in the hook that Stable-Baselines3 documents for custom ones."""
        self.memory = SharedMemory(self.view, self.recipe)
        features = with_memory(feature_map(self.view), self.recipe.memory_units)
        self.networks = ActorAndCritic(self.view, self.recipe, features)
        self.mlp_extractor = self.networks  # type: ignore[assignment]

    def forward(  # type: ignore[override]
        self,
        obs: Tensor,
        lstm_states: RNNStates,
        episode_starts: Tensor,
        deterministic: bool = False,
    ) -> tuple[Tensor, Tensor, Tensor, RNNStates]:
        """Return actions, values, the actions' log-probabilities and the next states."""
        inputs, state = self.memory(self.features_extractor(obs), lstm_states.pi, episode_starts)
        logits, values = self.networks(inputs)
        distribution = self.action_dist.proba_distribution(logits)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions), RNNStates(state, state)

    def evaluate_actions(  # type: ignore[override]
        self, obs: Tensor, actions: Tensor, lstm_states: RNNStates, episode_starts: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the values, the actions' log-probabilities, and the entropy with the barrier."""
        inputs, _ = self.memory(self.features_extractor(obs), lstm_states.pi, episode_starts)
        return self.networks.evaluate(inputs, actions)

    def get_distribution(  # type: ignore[override]
        self, obs: Tensor, lstm_states: LSTMState, episode_starts: Tensor
    ) -> tuple[Distribution, LSTMState]:
        """Return the distribution of the actions, and the next state."""
        inputs, state = self.memory(self.features_extractor(obs), lstm_states, episode_starts)
        return self.action_dist.proba_distribution(self.networks.forward_actor(inputs)), state

    def predict_values(  # type: ignore[override]
        self, obs: Tensor, lstm_states: LSTMState, episode_starts: Tensor
    ) -> Tensor:
        """Return values of shape (samples, 1)."""
        inputs, _ = self.memory(self.features_extractor(obs), lstm_states, episode_starts)
        return self.networks.forward_critic(inputs)


class SharedMemory(nn.Module):
    """Runs one LSTM on each queue's features, and puts its outputs after the observation."""

    features: Tensor
    centres: Tensor
    scales: Tensor

    def __init__(self, view: View, recipe: Recipe) -> None:
        super().__init__()
        self.units = recipe.memory_units
        self.n_queues = view.model.n_queues
        centres, scales = input_scaling(view)
        arrays = {"features": feature_map(view), "centres": centres, "scales": scales}
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.float32))

        self.lstm = nn.LSTM(len(self.features), self.units, _LAYERS, batch_first=True)
        with torch.no_grad():
            self.lstm.get_parameter("weight_ih_l0").mul_(recipe.tuning.gains.memory)
            for layer, (shortest, longest) in enumerate(recipe.tuning.memory_periods):
                # A unit keeps what it holds for about exp(forget bias) periods, and the units
                # begin with many such times (Tallec and Ollivier, 2018).
                forget_biases = torch.linspace(math.log(shortest), math.log(longest), self.units)
                self.lstm.get_parameter(f"bias_hh_l{layer}").zero_()
                biases = self.lstm.get_parameter(f"bias_ih_l{layer}").view(_GATES, -1)
                biases[0] = -forget_biases
                biases[1] = forget_biases

    def forward(
        self, observations: Tensor, state: LSTMState, episode_starts: Tensor
    ) -> tuple[Tensor, LSTMState]:
        """Take in sequences of equal length that lie end to end, as RecurrentPPO gives them.

        It cuts them where an episode begins, so only a sequence's first step can be a start.

        Returns:
            The network's inputs, of shape (samples, columns + queues × units), and the next state.
        """
        n_sequences = state[0].shape[1]
        goes_on = 1 - episode_starts.view(n_sequences, -1)[:, :1]
        by_queue = tuple((goes_on * part).reshape(_LAYERS, -1, self.units) for part in state)

        sequences = observations.view(n_sequences, -1, observations.shape[-1])
        features = torch.einsum("stc,fqc->sqtf", sequences, self.features[..., :-1])
        features = features + self.features[..., -1].T[:, None]
        outputs, next_state = self.lstm(features.flatten(0, 1), by_queue)
        outputs = outputs.view(n_sequences, self.n_queues, -1, self.units).transpose(1, 2)

        shrunk = _SHRINK * (observations - self.centres) / self.scales
        for _ in range(_LAYERS):
            shrunk = shrunk.tanh().tanh()
        passed_on = shrunk * self.scales / _SHRINK + self.centres
        inputs = torch.hstack([passed_on, outputs.reshape(len(observations), -1)])
        return inputs, tuple(part.reshape(_LAYERS, n_sequences, -1) for part in next_state)

    @torch.no_grad()
    def ordinary_lstm(self) -> tuple[dict[str, Tensor], Layer]:
        """Return the same function as one dense LSTM on raw observations, and a layer after it.

        Its first units pass the observation on, and those of each queue follow.
        """
        width = len(self.centres)
        n_outputs = self.n_queues * self.units
        # A layer's two kinds of unit read affine maps of its input, with the constant last.
        shrinking = _SHRINK * torch.column_stack([torch.eye(width), -self.centres])
        first = self._dense_layer(
            0, shrinking / self.scales[:, None], self.features.transpose(0, 1)
        )
        copies = torch.eye(width + n_outputs, width + n_outputs + 1)
        by_queue = copies[width:].view(self.n_queues, self.units, -1)
        second = self._dense_layer(1, copies[:width], by_queue)

        stretch = torch.cat([self.scales / _SHRINK, torch.ones(n_outputs)])
        shift = torch.cat([self.centres, torch.zeros(n_outputs)])
        return first | second, Layer(torch.diag(stretch), shift)

    def _dense_layer(self, layer: int, passed_on: Tensor, by_queue: Tensor) -> dict[str, Tensor]:
        """Return one layer's parameters, under PyTorch's names.

        Args:
            layer: Its number.
            passed_on: (columns, inputs + 1), what its first units pass on.
            by_queue: (queues, features, inputs + 1), what each queue's units read.
        """

        def by_gate(name: str) -> Tensor:
            return torch.stack(self.lstm.get_parameter(f"{name}_l{layer}").chunk(_GATES))

        width, n_columns = passed_on.shape
        size = width + self.n_queues * self.units
        from_inputs = torch.zeros(_GATES, size, n_columns)
        from_memory = torch.zeros(_GATES, size, size)
        from_inputs[:, :width, -1] = _OPEN * torch.tensor([1, -1, 0, 1])[:, None]
        from_inputs[_CANDIDATE, :width] = passed_on
        for queue in range(self.n_queues):
            units = slice(width + queue * self.units, width + (queue + 1) * self.units)
            from_inputs[:, units] = by_gate("weight_ih") @ by_queue[queue]
            from_inputs[:, units, -1] += by_gate("bias_ih") + by_gate("bias_hh")
            from_memory[:, units, units] = by_gate("weight_hh")
        return {
            f"weight_ih_l{layer}": from_inputs[..., :-1].flatten(0, 1),
            f"weight_hh_l{layer}": from_memory.flatten(0, 1),
            f"bias_ih_l{layer}": from_inputs[..., -1].flatten(),
            f"bias_hh_l{layer}": torch.zeros(_GATES * size),
        }
