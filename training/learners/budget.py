"""What a user's learner is handed: environments that count its steps, and checkpoints."""

import os
import tempfile
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import gymnasium
from gymnasium.vector import AutoresetMode

from baselines.policies.checked import Policy, clipped
from baselines.scoring.rows import Row
from training.agents.checkpoints import checkpoint_steps
from training.extras import require
from training.learners.envs import CountedEnv, CountedVectorEnv, spec_of
from training.learners.step_counter import BudgetSpentError, StepCounter
from training.runs.job import Job, Learned
from training.runs.run import CurvePoint
from twoq_env import QueueVectorEnv
from twoq_env.batch import EPISODE_PERIODS
from twoq_env.checks import whole_number
from twoq_env.view import View

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

_WATCHED_POINTS = 10  # as many as the built-in algorithms get
_NO_TIME_LIMIT = -1  # Gymnasium's value of max_episode_steps for it


class Budget:
    """The third argument of a learner: `steps` periods, to spend in the environments made here.

    `benchmark` makes one for each run. Every period in its environments counts, in copies and
    subprocesses too. A step that does not fit is not taken, and raises `BudgetSpentError`.
    `with budget:` ends its block there, quietly. If the error leaves the learner, the policy last
    given to `checkpoint` or `watch` is the result.

    Args:
        view: The model, and what the learner sees of it.
        steps: The periods allowed.
        seed: The run's seed.
        score: Scores a policy at a checkpoint.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> from training import benchmark, Setting, Suite
        >>> from twoq_env import QueueModel
        >>> def learn(model, seed, budget):
        ...     env = budget.env()
        ...     env.reset(seed=seed)
        ...     while budget.left:
        ...         env.step(0)
        ...     return lambda lengths: lengths.argmax(axis=1)
        >>> suite = Suite("small", (Setting("even", QueueModel((1, 1), gamma=0.6)),))
        >>> with TemporaryDirectory() as out:
        ...     benchmark(suite, out, learn, seeds=1, steps=50, jobs=0).rows[0]["steps_used"]
        50
    """

    def __init__(self, view: View, steps: int, seed: int, score: Callable[[Policy], Row]) -> None:
        self._view = view
        self._steps = steps
        self._seed = seed
        self._score: Callable[[Policy], Row] | None = score
        self._learners_process = os.getpid()
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._counter = StepCounter.create(Path(self._scratch.name), steps)
        self._max_lengths: set[int | None] = set()  # of the environments made so far
        self._settings: dict[str, Any] = {}
        self._curve: list[CurvePoint] = []
        self._last_offered: Policy | None = None
        self._watched: Policy | None = None
        # The steps at which a watched policy is still to be scored. The run scores the last.
        self._checkpoints_ahead = deque(checkpoint_steps(steps, _WATCHED_POINTS)[:-1])

    @property
    def steps(self) -> int:
        """The periods allowed."""
        return self._steps

    @property
    def used(self) -> int:
        """The periods taken so far, in all the budget's environments."""
        return self._counter.used

    @property
    def left(self) -> int:
        """The periods that remain."""
        return self._steps - self._counter.used

    def env(
        self, *, max_episode_steps: int | None = None, max_length: int | None = None
    ) -> gymnasium.Env[Any, Any]:
        """Make a single environment, like one from `gym.make`. Seed it with `reset(seed=...)`.

        Args:
            max_episode_steps: The periods in an episode. None means 1000, and -1 no limit.
            max_length: Clips the lengths or ages that are observed. If all the environments have
                one, the policy is scored behind the largest.

        Returns:
            The environment, which is blind in a blind setting.
        """
        time_limit = _time_limit(max_episode_steps)
        env = CountedEnv(self._view.model, blind=self._view.blind, max_length=max_length)
        env.spec = spec_of(env.view, max_episode_steps=None)  # TimeLimit fills in its own
        self._count_steps_of(env)
        return env if time_limit is None else gymnasium.wrappers.TimeLimit(env, time_limit)

    def vector_env(
        self,
        num_envs: int,
        *,
        max_episode_steps: int | None = None,
        max_length: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> QueueVectorEnv:
        """Make a Gymnasium vector environment.

        Args:
            num_envs: How many environments. A step spends one period in each.
            max_episode_steps: As in `env`.
            max_length: As in `env`.
            autoreset_mode: Gymnasium's. The filler step of next-step autoreset is free.

        Returns:
            The vector environment.
        """
        envs = CountedVectorEnv(
            self._view.model,
            num_envs,
            blind=self._view.blind,
            max_episode_steps=max_episode_steps,
            max_length=max_length,
            autoreset_mode=autoreset_mode,
        )
        time_limit = _time_limit(max_episode_steps)
        envs.spec = spec_of(
            envs.view,
            time_limit,
            num_envs=envs.num_envs,
            autoreset_mode=envs.autoreset_mode.value,
        )
        envs.spec.kwargs["max_episode_steps"] = time_limit or _NO_TIME_LIMIT
        self._count_steps_of(envs)
        return envs

    def sb3_env(
        self, n_envs: int, *, max_episode_steps: int | None = None, max_length: int | None = None
    ) -> "VecEnv":
        """Make a Stable-Baselines3 VecEnv.

        Args:
            n_envs: How many environments. A step spends one period in each.
            max_episode_steps: As in `env`.
            max_length: As in `env`.

        Returns:
            The VecEnv, with raw observations and rewards.
        """
        require("train")
        from training.learners.sb3_env import CountedVecEnv

        venv = CountedVecEnv(
            self._view.model,
            n_envs,
            blind=self._view.blind,
            max_episode_steps=max_episode_steps,
            max_length=max_length,
            arrivals=None,
            render_mode=None,
        )
        venv.spec = spec_of(venv.view, _time_limit(max_episode_steps))
        self._count_steps_of(venv)
        return venv

    def charge(self, steps: int) -> None:
        """Count periods that you are about to take in an environment of your own, as in JAX.

        A watched policy is first scored, if a checkpoint is due. The report says that this count
        is the learner's own word.

        Args:
            steps: The periods, over all your environments.

        Raises:
            BudgetSpentError: They do not fit. None of them is counted.
        """
        steps = whole_number("steps", steps, least=0)
        if steps:
            self._spend(steps)
            self._counter.note_charged()

    def checkpoint(self, policy: Policy) -> None:
        """Score a policy now, for the learning curve. The learner is not told the score.

        Args:
            policy: Anything that `baselines.evaluate` takes.
        """
        self._require_learners_process("checkpoint")
        assert self._score is not None
        self._last_offered = policy
        used = self.used
        with self._counter.paused():
            row = self._score(self._as_trained(policy))
        self._curve = [point for point in self._curve if point.steps < used]
        self._curve.append(CurvePoint(used, row.gap, row.gap_interval))

    def watch(self, policy: Policy) -> None:
        """Take checkpoints of a policy as it learns, at the same steps as the built-in algorithms.

        There are ten, evenly spaced on a log axis from 1% of the budget to its end. Each is taken
        just before the step that would pass it, and no two are taken between the same steps.

        Args:
            policy: A policy that changes in place, such as a function over a network.
        """
        self._require_learners_process("watch")
        if self._watched is None:  # those that have passed cannot be made up for
            self._checkpoints_ahead = deque(at for at in self._checkpoints_ahead if at >= self.used)
        self._last_offered = policy
        self._watched = policy

    def record(self, **settings: Any) -> None:
        """Keep settings with the run, beside the values of the learner's parameters.

        Args:
            **settings: Any values. What JSON cannot hold is kept as text.
        """
        self._require_learners_process("record")
        self._settings.update(settings)

    def __enter__(self) -> Self:
        """Begin a block that ends quietly at the step that does not fit."""
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        # In a subprocess the error ends that process, and all that shows here is a broken pipe.
        may_be_the_end = isinstance(error, BudgetSpentError | EOFError | ConnectionError)
        return may_be_the_end and self._counter.has_refused

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what only the learner's process needs. A copy in another can only count."""
        stay_here = ("_score", "_scratch", "_last_offered", "_watched")
        return vars(self) | dict.fromkeys(stay_here, None)

    def _count_steps_of(self, env: Any) -> None:
        env.spend = self._spend
        self._max_lengths.add(env.view.max_length)

    def _spend(self, steps: int) -> None:
        """Count a step that is about to be taken, after any checkpoint that has fallen due."""
        if self._watched is not None and self._is_checkpoint_due(steps):
            self._checkpoints_ahead.popleft()
            self.checkpoint(self._watched)
        self._counter.spend(steps)

    def _is_checkpoint_due(self, next_steps: int) -> bool:
        used = self.used
        if not self._checkpoints_ahead or used + next_steps <= self._checkpoints_ahead[0]:
            return False
        last_scored = self._curve[-1].steps if self._curve else 0
        is_learning_here = self._counter.counting and os.getpid() == self._learners_process
        return is_learning_here and last_scored < used < self._steps

    def _as_trained(self, policy: Policy) -> Policy:
        """Return the policy, shown no longer a queue than any of its environments showed."""
        if not self._max_lengths or None in self._max_lengths:
            return policy
        longest = max(length for length in self._max_lengths if length is not None)
        return clipped(policy, replace(self._view, max_length=longest))

    def _require_learners_process(self, method: str) -> None:
        if self._score is None or os.getpid() != self._learners_process:
            raise RuntimeError(f"call budget.{method} in the learner's own process")

    def _final_policy(self, learner: Callable[..., Policy | None]) -> Policy:
        """Run the learner to its own end, or to the budget's."""
        policy = None
        try:
            with self:
                policy = learner(self._view.model, self._seed, self)
        finally:
            self._counter.close()
            if os.getpid() == self._learners_process:  # and not a fork of it on its way out
                self._scratch.cleanup()

        if policy is None:
            policy = self._last_offered
        if policy is not None:
            return self._as_trained(policy)
        if self._counter.has_refused:
            raise BudgetSpentError(
                f"the learner stepped past its budget of {self._steps:,} and returned no policy; "
                "train inside 'with budget:', and return the policy after that block"
            )
        raise TypeError("the learner returned None; it must return its policy")


def learn_on_budget(
    learner: Callable[..., Policy | None], job: Job
) -> tuple[Learned, dict[str, Any]]:
    """Call a learner with the job's budget. Return what it learned, and what it recorded."""
    assert job.steps is not None
    budget = Budget(job.training_view, job.steps, job.seed, partial(job.score, quick=True))
    policy = budget._final_policy(learner)
    if not budget.used:  # it learned somewhere else, or not at all, so nothing was counted
        return Learned(policy), budget._settings
    is_self_counted = budget._counter.was_charged
    learned = Learned(policy, budget._curve, budget.steps, budget.used, is_self_counted)
    return learned, budget._settings


def _time_limit(max_episode_steps: int | None) -> int | None:
    """Return the periods in an episode, or None if it never ends."""
    if max_episode_steps == _NO_TIME_LIMIT:
        return None
    if max_episode_steps is None:
        return EPISODE_PERIODS
    return whole_number("max_episode_steps", max_episode_steps, 1)
