"""The built-in algorithms, with one record for each. To add one, add its record.

The numbers were tuned on seeds that no result reports. `recipes.py` scales them to a model and a
budget. Classes and functions are named as "module:name", so that reading a record loads no PyTorch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from training import extras
from training.agents.tuning import Exploration, Ramp, Tuning

PPO_MINIBATCHES = 4
_PPO_LSTM_EPOCHS = 2
_DQN_GRADIENT_STEPS = 4  # after each rollout


@dataclass(frozen=True)
class Algorithm:
    """All that sets one built-in algorithm apart.

    Attributes:
        library_class: The library's algorithm, which runs unchanged.
        policy_class: Our policy, with which it learns.
        callbacks: Those that steer it. Each is made from the `TrainingRun`.
        export: The function that turns the trained policy into one of the library's own.
        busy_buffer_class: Its rollout buffer where the server can be busy, if it has one.
        log_interval: How often the library logs: in rollouts, but for DQN in episodes.
        steps: The default budget of a plain model, divided by its queues squared.
        least_rollout: The periods of a rollout, unless services take longer.
        batch_factor: A rollout holds this many times √steps samples. So a larger budget is
            shared between larger rollouts and more of them.
        learning_rate: Adam's highest rate.
        options: From the environments, the rollout's periods and the passes over each sample, to
            further arguments of the library's class.
        later_options: The saved agent's arguments, for a later `learn` on any environments.
        gae_lambda: It falls as the critic comes to deserve more trust.
        exploration: The bonus of a policy-gradient method.
        least_episode: The periods of the first episodes, unless the model calls for more.
        memory_units: The units of its LSTM, for each queue, if it has one.
        tuning: The numbers that depend on neither the model nor the budget.
    """

    library_class: str
    policy_class: str
    callbacks: tuple[str, ...]
    export: str
    busy_buffer_class: str | None
    log_interval: int
    steps: int
    least_rollout: int
    batch_factor: float
    learning_rate: float
    options: Callable[[int, int, int], dict[str, Any]]
    later_options: dict[str, Any]
    gae_lambda: Ramp | None = None
    exploration: Exploration | None = None
    least_episode: int = 40
    memory_units: int = 0
    tuning: Tuning = field(default_factory=Tuning)

    def require(self) -> None:
        """Raise `MissingExtraError` unless its library is installed."""
        extras.require("train")
        if self.library_class.startswith("sb3_contrib"):  # older installs of that extra lack it
            extras.require("sb3-contrib")


def _ppo_options(n_envs: int, rollout: int, passes: int) -> dict[str, Any]:
    batch_size = n_envs * rollout // PPO_MINIBATCHES
    return {"n_steps": rollout, "batch_size": batch_size, "n_epochs": passes}


def _ppo_lstm_options(n_envs: int, rollout: int, passes: int) -> dict[str, Any]:
    return _ppo_options(n_envs, rollout, _PPO_LSTM_EPOCHS)


def _a2c_options(n_envs: int, rollout: int, passes: int) -> dict[str, Any]:
    return {"n_steps": rollout, "normalize_advantage": True}


def _dqn_options(n_envs: int, rollout: int, passes: int) -> dict[str, Any]:
    return {
        "train_freq": rollout,
        "gradient_steps": passes * _DQN_GRADIENT_STEPS,
        "target_update_interval": n_envs * rollout,  # once a rollout
        "batch_size": 512,
        "buffer_size": 100_000,  # older rewards have the control variate of a worse critic
        "learning_starts": 0,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.2,  # the value of the worse action needs samples to the end
    }


_PPO = Algorithm(
    library_class="stable_baselines3:PPO",
    policy_class="training.agents.policies:SharedActorCriticPolicy",
    callbacks=("training.agents.callbacks:ActorCriticSchedules",),
    export="training.agents.export:export_actor_critic",
    busy_buffer_class="training.agents.rollout_buffer:BusyAwareRolloutBuffer",
    log_interval=1,
    steps=100_000,
    least_rollout=6,
    batch_factor=3.5,
    learning_rate=0.012,
    options=_ppo_options,
    later_options={"n_steps": 256, "batch_size": 256, "n_epochs": 2, "gae_lambda": 0.5},
    gae_lambda=Ramp(0.9, 0.7),
    exploration=Exploration(entropy=0.15, barrier=0.25),
)
_DQN = Algorithm(
    library_class="stable_baselines3:DQN",
    policy_class="training.agents.policies:SharedDQNPolicy",
    callbacks=("training.agents.callbacks:Schedules", "training.agents.callbacks:AnchoredValues"),
    export="training.agents.export:export_q_network",
    busy_buffer_class=None,
    log_interval=4,
    steps=125_000,
    least_rollout=2,
    batch_factor=1.5,
    learning_rate=0.02,
    options=_dqn_options,
    later_options={
        "buffer_size": 100_000,
        "learning_starts": 1000,
        "batch_size": 256,
        "train_freq": 16,
        "exploration_initial_eps": 0.1,
        "exploration_final_eps": 0.1,
    },
)
_A2C = Algorithm(
    library_class="stable_baselines3:A2C",
    policy_class="training.agents.policies:SharedActorCriticPolicy",
    # Unlike PPO, it has no limit on each update, and so can lose a queue in one.
    callbacks=(
        "training.agents.callbacks:ActorCriticSchedules",
        "training.agents.callbacks:BalancedGradients",
    ),
    export="training.agents.export:export_actor_critic",
    busy_buffer_class="training.agents.rollout_buffer:BusyAwareRolloutBuffer",
    log_interval=1,
    steps=100_000,
    least_rollout=4,
    batch_factor=1.5,
    learning_rate=0.012,  # a higher one is more precise, but now and then loses a queue
    options=_a2c_options,
    later_options={
        "n_steps": 128,
        "gae_lambda": 0.5,
        "normalize_advantage": True,
        "use_rms_prop": False,
    },
    gae_lambda=Ramp(0.9, 0.6),
    exploration=Exploration(entropy=0.15, barrier=1),
)
_PPO_LSTM = Algorithm(
    library_class="sb3_contrib:RecurrentPPO",
    policy_class="training.agents.recurrent:SharedRecurrentPolicy",
    callbacks=(
        "training.agents.callbacks:ActorCriticSchedules",
        "training.agents.callbacks:BusyAwareRecurrentAdvantages",
    ),
    export="training.agents.export:export_recurrent",
    busy_buffer_class=None,
    log_interval=1,
    steps=100_000,
    least_rollout=32,  # also how far back its gradients reach
    batch_factor=3,
    learning_rate=0.02,
    options=_ppo_lstm_options,
    later_options={"n_steps": 256, "batch_size": 256, "n_epochs": 2, "gae_lambda": 0.5},
    gae_lambda=Ramp(0.8, 0.5),
    exploration=Exploration(entropy=0.05, barrier=0.25),
    least_episode=150,
    memory_units=16,
)

ALGORITHMS = {"ppo": _PPO, "dqn": _DQN, "a2c": _A2C, "ppo_lstm": _PPO_LSTM}
WITHOUT_MEMORY = tuple(name for name, each in ALGORITHMS.items() if not each.memory_units)
