"""Stable-Baselines3 policy classes on the network that all queues share.

A busy server ignores its action. In such a state these policies give every action the same logit
or Q-value, so that the choice there gets no gradient.
"""

from typing import Any

from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

from training.agents.features import feature_map
from training.agents.network import Layer, SharedNetwork
from training.agents.recipes import Recipe
from twoq_env.types import Floats
from twoq_env.view import View


class SharedActorCriticPolicy(ActorCriticPolicy):
    """The policy of PPO and A2C.

    Entropy stops pulling once an action is all but ruled out, so a rarely served queue can drop
    out for good. A log barrier, the mean of the log-probabilities, keeps pulling. It is added to
    the entropy that the algorithm rewards.

    Args:
        view: What the agent observes.
        recipe: Gives the size of the network, and the weight of the barrier.
    """

    def __init__(self, *args: Any, view: View, recipe: Recipe, **kwargs: Any) -> None:
        self.view = view
        self.recipe = recipe
        kwargs["ortho_init"] = False  # the shared network sets its own first weights
        super().__init__(*args, **kwargs)
        # The shared networks give logits and values themselves, so the usual heads are not used.
        self.action_net = nn.Identity()
        self.value_net = nn.Identity()  # type: ignore[assignment]

    def _build_mlp_extractor(self) -> None:
        """Build the networks, in the hook that Stable-Baselines3 documents for custom ones."""
        self.networks = ActorAndCritic(self.view, self.recipe, feature_map(self.view))
        self.mlp_extractor = self.networks  # type: ignore[assignment]

    def evaluate_actions(self, obs: PyTorchObs, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the values, the actions' log-probabilities, and the entropy with the barrier."""
        return self.networks.evaluate(self.features_extractor(obs), actions)

    def balance_gradients(self) -> None:
        """Give the actor's gradient and the critic's the length 1, each on its own.

        The library clips them together. So when a queue runs away, the critic's huge errors shrink
        the actor's gradient to nothing, and the actor cannot mend the cause.
        """
        for network in (self.networks.actor, self.networks.critic):
            gradients = [each.grad for each in network.parameters() if each.grad is not None]
            length = nn.utils.get_total_norm(gradients)
            if length > 0:
                for gradient in gradients:
                    gradient /= length

    def state_values(self, observations: Tensor) -> Tensor:
        """Return the critic's value of each observation, in scaled rewards."""
        return self.networks.forward_critic(self.features_extractor(observations))[:, 0]


class ActorAndCritic(nn.Module):
    """The actor gives each queue its logit, and the critic sums a value over the queues."""

    def __init__(self, view: View, recipe: Recipe, features: Floats) -> None:
        super().__init__()
        assert recipe.exploration is not None
        self.view = view
        self.barrier = recipe.exploration.barrier
        gains = recipe.tuning.gains
        self.actor = SharedNetwork(features, recipe.width, 1, gains.logits, gains)
        self.critic = SharedNetwork(features, recipe.width, 1, gains.values, gains)
        # Stable-Baselines3 reads the sizes of the two outputs from these names.
        self.latent_dim_pi = view.model.n_queues
        self.latent_dim_vf = 1

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logits and the values."""
        return self.forward_actor(observations), self.forward_critic(observations)

    def forward_actor(self, observations: Tensor) -> Tensor:
        """Return logits of shape (samples, queues)."""
        logits = self.actor(observations)[0]
        return _zero_where_busy(logits, observations, self.view).T

    def forward_critic(self, observations: Tensor) -> Tensor:
        """Return values of shape (samples, 1)."""
        values: Tensor = self.critic(observations).sum(dim=(0, 1))
        return values[:, None]

    def evaluate(self, observations: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the values, the actions' log-probabilities, and the entropy with the barrier."""
        logits, values = self(observations)
        log_probs = logits.T.log_softmax(dim=0)  # (queues, samples)
        entropy = -(log_probs.exp() * log_probs).sum(dim=0)
        bonus = entropy + self.barrier * log_probs.mean(dim=0)
        return values, log_probs.gather(0, actions[None])[0], bonus

    def ordinary_networks(self) -> tuple[list[Layer], list[Layer]]:
        """Return the actor and the critic as dense layers."""
        *hidden, last = self.critic.ordinary_layers()
        total = Layer(last.weight.sum(0, keepdim=True), last.bias.sum(0, keepdim=True))
        return self.actor.ordinary_layers(), [*hidden, total]


class SharedDQNPolicy(DQNPolicy):
    """The policy of DQN.

    Args:
        view: What the agent observes.
        recipe: Gives the size of the network.
    """

    q_net: "DuelingQNetwork"

    def __init__(self, *args: Any, view: View, recipe: Recipe, **kwargs: Any) -> None:
        self.view = view
        self.recipe = recipe
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        """Return a new network. DQN makes two, one of which is its target network."""
        extractor = self.make_features_extractor()
        return DuelingQNetwork(self.view, self.recipe, self.action_space, extractor)

    def state_values(self, observations: Tensor) -> Tensor:
        """Return the largest Q-value of each observation, in scaled rewards."""
        q_values: Tensor = self.q_net.forward(observations)
        return q_values.T.amax(dim=0)


class DuelingQNetwork(QNetwork):
    """Each queue gives the advantage of serving it, and its share of the state's value."""

    def __init__(
        self, view: View, recipe: Recipe, action_space: Any, extractor: BaseFeaturesExtractor
    ) -> None:
        super().__init__(view.space, action_space, extractor, view.width, net_arch=[])
        del self.q_net  # the library's dense layers
        self.view = view
        gains = recipe.tuning.gains
        self.shared = SharedNetwork(feature_map(view), recipe.width, 2, gains.values, gains)

    def forward(self, obs: PyTorchObs) -> Tensor:
        """Return Q-values of shape (samples, queues)."""
        assert isinstance(obs, Tensor)
        inputs = self.features_extractor(obs)
        advantages, value_shares = self.shared.forward(inputs)  # each (queues, samples)
        values: Tensor = value_shares.sum(dim=0)
        return (_zero_where_busy(advantages, obs, self.view) + values).T

    def ordinary_layers(self) -> list[Layer]:
        """Return this network as dense layers. They agree with it wherever the server is free."""
        *hidden, last = self.shared.ordinary_layers()

        def combined(rows: Tensor) -> Tensor:
            advantages, value_shares = rows.chunk(2)
            return advantages + value_shares.sum(dim=0)

        return [*hidden, Layer(combined(last.weight), combined(last.bias))]


def _zero_where_busy(by_queue: Tensor, observations: Tensor, view: View) -> Tensor:
    """Zero the columns of a (queues, samples) array in whose observations the server is busy."""
    if view.busy_column is None:
        return by_queue
    is_free = (
        observations[:, view.busy_column] < 1 / 2
    )  # a memory passes it on only nearly as it is
    return by_queue * is_free
