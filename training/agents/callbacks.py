"""Callbacks that follow the recipe's schedules, record the learning curve and show progress."""

import logging
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback

from baselines.scoring.rows import Row
from baselines.scoring.scorer import scorer_for
from training.agents.checkpoints import checkpoint_steps
from training.agents.isolation import generators_kept
from training.agents.recipes import Recipe
from training.agents.rollout_buffer import judge_across_busy_periods
from training.agents.wrappers import ScaledRewards, StaggeredEpisodes
from twoq_env.types import Progress
from twoq_env.view import View


@dataclass(frozen=True)
class TrainingRun:
    """What an algorithm's callbacks steer: the recipe, and the wrappers of its environment."""

    recipe: Recipe
    episodes: StaggeredEpisodes
    rewards: ScaledRewards


class RunCallback(BaseCallback):
    """The base of the callbacks that an algorithm's record lists."""

    def __init__(self, run: TrainingRun) -> None:
        super().__init__()
        self.run = run

    def _on_step(self) -> bool:
        return True


class Schedules(RunCallback):
    """Before each rollout, sets the episodes' length and the discount."""

    @property
    def progress(self) -> float:
        """The share of the run that is done."""
        return self.model.num_timesteps / self.run.recipe.steps

    def _on_rollout_start(self) -> None:
        agent: Any = self.model
        self.run.episodes.episode_periods = self.run.recipe.episode_periods.at(self.progress)
        agent.gamma = self.run.recipe.gamma.at(self.progress)


class ActorCriticSchedules(Schedules):
    """Also sets the λ of the advantages, and the weight of the entropy."""

    def _on_rollout_start(self) -> None:
        super()._on_rollout_start()
        agent: Any = self.model
        recipe = self.run.recipe
        assert recipe.gae_lambda is not None
        assert recipe.exploration is not None
        agent.rollout_buffer.gamma = agent.gamma
        agent.rollout_buffer.gae_lambda = recipe.gae_lambda.at(self.progress)
        agent.ent_coef = recipe.exploration.entropy_at(self.progress)


class BalancedGradients(RunCallback):
    """Has the policy scale its actor's gradient apart from its critic's, before each update."""

    def _on_training_start(self) -> None:
        policy: Any = self.model.policy
        policy.optimizer.register_step_pre_hook(lambda *_: policy.balance_gradients())


class BusyAwareRecurrentAdvantages(RunCallback):
    """Does what `BusyAwareRolloutBuffer` does, for RecurrentPPO, which takes no buffer class."""

    def _on_rollout_end(self) -> None:
        agent: Any = self.model
        busy_column = agent.policy.view.busy_column
        if busy_column is None:
            return
        dones = self.locals["dones"]
        with torch.no_grad():
            last_values = agent.policy.predict_values(
                torch.from_numpy(self.locals["new_obs"]),
                self.locals["lstm_states"].vf,
                torch.from_numpy(dones).float(),
            )
        buffer = agent.rollout_buffer
        judge_across_busy_periods(buffer, last_values.numpy().ravel(), dones, busy_column)


class AnchoredValues(RunCallback):
    """Keeps the agent's values near 0, by taking a share of their mean out of every reward.

    DQN learns the values of a greedy policy, which earns more than the exploring one on whose
    rewards we centre. Summed over the horizon, that surplus is a large constant, and a network that
    chases it blurs the differences between actions. Relative value iteration has the same remedy
    (Abounadi, Bertsekas and Borkar, 2001).
    """

    def _on_rollout_end(self) -> None:
        agent: Any = self.model
        with torch.no_grad():
            values = agent.policy.state_values(torch.from_numpy(self.locals["new_obs"]))
        self.run.rewards.anchor = self.run.recipe.tuning.anchor_share * float(values.mean())


class LearningCurve(BaseCallback):
    """Scores the agent now and then. The scores are only recorded, and steer nothing.

    Attributes:
        points: For each score, a dict of "steps", "gap" and "gap_interval".
    """

    def __init__(self, view: View, total_steps: int, n_points: int) -> None:
        super().__init__()
        self.points: list[dict[str, Any]] = []
        self._view = view
        self._checkpoints = checkpoint_steps(total_steps, n_points)
        self._last_row: Row | None = None

    def warn_if_poor(self, algo: str) -> None:
        """Log a warning if the last point is worse than serving the queues in turn."""
        if self._last_row is None:
            return
        scorer = scorer_for(self._view)
        in_turn = scorer.score("round-robin", scorer.round_robin, quick=True)
        if in_turn.beats(self._last_row):
            logging.getLogger("training").warning(
                "The trained %s is worse than round robin: it costs %.4g against %.4g. Try more "
                "steps, or another seed or algorithm.",
                algo,
                self._last_row.cost,
                in_turn.cost,
            )

    def _on_step(self) -> bool:
        # The last checkpoint waits for the final policy.
        waiting = self._checkpoints[len(self.points) : -1]
        after_next_step = self.num_timesteps + self.training_env.num_envs
        if waiting and after_next_step > waiting[0] and after_next_step <= self._checkpoints[-1]:
            self._score()
        return True

    def _on_training_end(self) -> None:
        if self._checkpoints:
            self._score()

    def _score(self) -> None:
        # Its network takes raw observations, so the scorer need not look at its wrappers.
        agent = SimpleNamespace(predict=self.model.predict)
        row = scorer_for(self._view).score("agent", agent, quick=True)
        self._last_row = row
        steps = self.num_timesteps
        self.points.append({"steps": steps, "gap": row.gap, "gap_interval": row.gap_interval})
        self.logger.record("eval/exact_gap" if row.gap_interval is None else "eval/gap", row.gap)
        self.logger.dump(steps)


class ProgressReports(BaseCallback):
    """Tells a function the steps done and the total, after each rollout."""

    def __init__(self, progress: Progress, total_steps: int) -> None:
        super().__init__()
        self._progress = progress
        self._total_steps = total_steps

    def _on_rollout_end(self) -> None:
        with generators_kept():  # so that nothing the function draws changes the run
            self._progress(min(self.num_timesteps, self._total_steps), self._total_steps)

    def _on_step(self) -> bool:
        return True
