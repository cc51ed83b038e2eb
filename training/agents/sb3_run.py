"""One training run, from a recipe to an agent that takes raw observations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from baselines.scoring.yardstick import yardstick_for
from training.agents.recipes import Recipe
from training.agents.scaling import Scaled
from training.agents.vec_env import QueueVecEnv
from twoq_env.model import Observations, QueueModel
from twoq_env.view import View


class Watcher(BaseCallback):
    """Reports progress and records the learning curve."""

    def __init__(
        self,
        model: QueueModel,
        blind: bool,
        points: int,
        progress: Callable[[int, int], None] | None,
    ) -> None:
        super().__init__()
        self._system, self._blind, self._points, self._progress = model, blind, points, progress
        self.curve: list[dict[str, Any]] = []

    def _on_step(self) -> bool:
        done, total = self.num_timesteps, self.locals["total_timesteps"]
        if self._progress is not None:
            self._progress(min(done, total), total)
        # The last point waits for the last update.
        if done < total and done * self._points >= (len(self.curve) + 1) * total:
            self._record()
        return True

    def _on_training_end(self) -> None:
        if self._points:
            self._record()

    def _record(self) -> None:
        def policy(observations: Observations) -> np.ndarray:
            assert isinstance(self.training_env, Scaled)
            return self.model.predict(self.training_env.scale(observations), deterministic=True)[0]

        row = yardstick_for(View(self._system, self._blind)).score("agent", policy, quick=True)
        point = {"steps": self.num_timesteps, "gap": row.gap, "gap_interval": row.gap_interval}
        self.curve.append(point)
        self.logger.record("eval/exact_gap" if row.gap_interval is None else "eval/gap", row.gap)
        self.logger.dump(self.num_timesteps)


class _Schedules(BaseCallback):
    """Moves what the recipe changes over a run.

    Episodes begin short because early policies starve queues. The huge observations of a long
    episode would saturate the network, which then never tries the other action again.
    """

    def __init__(self, venv: QueueVecEnv, recipe: Recipe) -> None:
        super().__init__()
        self._venv, self._recipe = venv, recipe

    def _on_step(self) -> bool:
        recipe = self._recipe
        done = min(1, self.num_timesteps / recipe.steps)

        def between(first: float, last: float) -> float:
            return first + (last - first) * done

        self._venv.limit_episodes(round(between(*recipe.episodes)))
        if isinstance(self.model, OnPolicyAlgorithm):
            self.model.ent_coef = recipe.options["ent_coef"] * (1 - done)
            if recipe.last_gae_lambda is not None:
                gae_lambda = between(recipe.options["gae_lambda"], recipe.last_gae_lambda)
                self.model.rollout_buffer.gae_lambda = gae_lambda
        return True


class _BatchedBootstrap(BaseCallback):
    """Adds the value of the last state to each truncated lane's reward, in one forward pass.

    PPO and A2C would make one pass a lane. They skip the lanes that are no longer flagged.
    """

    def _on_step(self) -> bool:
        ended = np.flatnonzero(self.locals["dones"])
        if isinstance(self.model, OnPolicyAlgorithm) and len(ended):
            infos = [self.locals["infos"][lane] for lane in ended]
            last = torch.as_tensor(np.stack([info["terminal_observation"] for info in infos]))
            with torch.no_grad():
                values = self.model.policy.predict_values(last).numpy().ravel()
            self.locals["rewards"][ended] += self.model.gamma * values
            for info in infos:
                info["TimeLimit.truncated"] = False
        return True


def learn(
    venv: VecEnv,
    model: QueueModel,
    blind: bool,
    recipe: Recipe,
    seed: int,
    watcher: Watcher,
    tensorboard: str | Path | None,
) -> BaseAlgorithm:
    assert isinstance(venv, QueueVecEnv)
    scaled = Scaled(venv, model, blind, recipe.centring)
    with _fast_small_networks():
        agent: BaseAlgorithm = getattr(stable_baselines3, recipe.algo.upper())(
            "MlpPolicy",
            scaled,
            gamma=model.gamma,
            learning_rate=LinearSchedule(recipe.learning_rate, 0.0, 1.0),
            policy_kwargs={
                "net_arch": list(recipe.layers),
                "activation_fn": torch.nn.ReLU,
                "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            },
            seed=seed,
            device="cpu",
            tensorboard_log=None if tensorboard is None else str(tensorboard),
            **recipe.options,
        )
        if tensorboard is None:
            agent.set_logger(Logger(None, []))  # the default leaves a folder behind each time
        agent.learn(recipe.steps, callback=[_Schedules(venv, recipe), _BatchedBootstrap(), watcher])
    agent.logger.close()
    _switch_to_raw(agent, scaled, venv)
    agent.learning_curve = watcher.curve  # type: ignore[attr-defined]
    return agent


def _switch_to_raw(agent: BaseAlgorithm, scaled: Scaled, raw: VecEnv) -> None:
    """Folds the scaling into the networks, and drops all that was stored in scaled units."""
    scaled.fold_into(agent.policy)
    for holder in (agent, *agent.policy.modules()):
        if hasattr(holder, "observation_space"):
            holder.observation_space = raw.observation_space
    agent.set_env(raw)
    agent._last_original_obs = None
    agent.tensorboard_log = None
    agent.policy.optimizer.state.clear()
    if isinstance(agent, OffPolicyAlgorithm) and agent.replay_buffer is not None:
        agent.replay_buffer.reset()


@contextmanager
def _fast_small_networks() -> Iterator[None]:
    """Threads and argument checks cost more than these networks do. One thread also makes the
    result the same on any number of cores."""
    distribution = torch.distributions.Distribution
    threads, validates = torch.get_num_threads(), distribution._validate_args
    torch.set_num_threads(1)
    distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        distribution.set_default_validate_args(validates)
