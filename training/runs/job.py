"""Making one run: train an agent, score it and describe it."""

import hashlib
import io
import logging
import platform
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, Protocol, TypeVar

from baselines.policies.checked import CheckedPolicy, NeedsSimulationError, Policy
from baselines.policies.timetable import Timetable
from baselines.scoring.losses import never_served
from baselines.scoring.rows import Row
from baselines.scoring.scorer import scorer_for
from baselines.threads import one_thread
from training.agents.recipes import recipe_for
from training.agents.trainer import checked_seed, train_by_recipe
from training.extras import require
from training.runs.decision_map import DecisionMap, map_decisions
from training.runs.run import AGENT_FILE, RUN_FILE, CurvePoint, LearnerRecord, Run
from training.runs.storage import write_atomically
from twoq_env.model import QueueModel
from twoq_env.types import Progress
from twoq_env.view import View

_PACKAGES = ("twoq-env", "gymnasium", "numpy", "scipy", "stable-baselines3", "sb3-contrib", "torch")
# Stable-Baselines3 seeds global generators, so two runs in one process would disturb each other.
_ONE_AT_A_TIME = threading.RLock()

_Detail = TypeVar("_Detail")


@dataclass(frozen=True)
class Learned:
    """What learning leaves behind. Apart from the policy, the fields are stored in the `Run`."""

    policy: Policy
    curve: list[CurvePoint] = field(default_factory=list)
    budget: int | None = None
    steps_used: int | None = None
    self_counted: bool = False
    learner: LearnerRecord | None = None
    agent_zip: bytes | None = None


Learn = Callable[["Job"], Learned]


class OwnLearner(Protocol):
    """All that a run needs of a user's learner."""

    def loaded(self) -> AbstractContextManager[Learn]:
        """Give the function that learns. The user's code stays importable until the block ends."""


@dataclass(frozen=True)
class Job:
    """A run that is still to be made.

    Attributes:
        view: The model, and what the agent sees of it.
        algo: A built-in algorithm, or the name that `learner` has in the results.
        seed: The run's seed.
        steps: The budget. None leaves a built-in algorithm to its default.
        learner: A user's learner, or None for a built-in algorithm.
        reference: The baseline that gaps are taken to. None means the best that is known.
        train_on: The model to learn on, if it is not the one that is scored.
    """

    view: View
    algo: str
    seed: int
    steps: int | None = None
    learner: OwnLearner | None = None
    reference: str | None = None
    train_on: QueueModel | None = None

    def __post_init__(self) -> None:
        """Refuse a bad seed, algorithm or budget before any work begins."""
        checked_seed(self.seed)
        self.recipe()

    @property
    def training_view(self) -> View:
        """The model that is learned on, and what the agent sees of it."""
        return replace(self.view, model=self.train_on or self.view.model)

    def recipe(self) -> dict[str, Any] | None:
        """Return a built-in algorithm's hyperparameters, or None for a user's learner."""
        if self.learner is not None:
            return None
        return asdict(recipe_for(self.training_view.model, self.algo, self.steps))

    def score(self, policy: Policy, quick: bool = False) -> Row:
        """Score a policy against this job's reference. `quick` is enough for a learning curve."""
        scorer = scorer_for(self.view)
        return scorer.score(self.algo, policy, quick, scorer.reference_named(self.reference))


@dataclass(frozen=True)
class Finished:
    """A run, with the saved agent if it is a built-in one."""

    run: Run
    agent_zip: bytes | None

    def save(self, folder: Path) -> None:
        """Write the run's folder. `run.json` comes last, so a folder that has it is complete."""
        if self.agent_zip is not None:
            write_atomically(folder / AGENT_FILE, self.agent_zip)
        self.run.save(folder / RUN_FILE)


def execute(
    job: Job, progress: Progress | None = None, tensorboard: Path | None = None
) -> Finished:
    """Make a run in this process. `progress` and `tensorboard` are for built-in algorithms."""
    loaded = _built_in(progress, tensorboard) if job.learner is None else job.learner.loaded()
    with _ONE_AT_A_TIME, loaded as learn, one_thread():
        # Imports and the optimum come before the clock starts: only a first run pays for them.
        scorer_for(job.view)
        began = time.perf_counter()
        learned = learn(job)
        seconds = time.perf_counter() - began
        return Finished(_described(job, learned, seconds), learned.agent_zip)


def curve_left_on(policy: Policy, job: Job) -> list[CurvePoint]:
    """Return the curve that `train` left on an agent, with its gaps to the job's reference."""
    try:
        curve = [CurvePoint(**point) for point in getattr(policy, "learning_curve", [])]
    except TypeError:  # the attribute is a user's own, with another meaning
        return []
    scorer = scorer_for(job.view)
    reference = scorer.reference_named(job.reference)
    if not curve or reference is scorer.reference:
        return curve
    usual_reference = scorer.baseline_row(scorer.reference.name, reference, quick=True)
    return [_rebased(point, usual_reference) for point in curve]


def _rebased(point: CurvePoint, usual_reference: Row) -> CurvePoint:
    """Turn a gap to the usual reference into a gap to the baseline that it was scored against."""

    def chained(first_gap: float, second_gap: float) -> float:
        return (1 + first_gap) * (1 + second_gap) - 1

    own_low, own_high = point.gap_interval or (point.gap, point.gap)
    other_low, other_high = usual_reference.gap_range
    low = chained(own_low, other_low)
    high = chained(own_high, other_high)
    gap = chained(point.gap, usual_reference.gap)
    return CurvePoint(point.steps, gap, (low, high) if low < high else None)


def _built_in(progress: Progress | None, tensorboard: Path | None) -> AbstractContextManager[Learn]:
    require("train")
    import_module("stable_baselines3")
    return nullcontext(partial(_train, progress=progress, tensorboard=tensorboard))


def _train(job: Job, progress: Progress | None, tensorboard: Path | None) -> Learned:
    recipe = recipe_for(job.training_view.model, job.algo, job.steps)
    agent = train_by_recipe(
        job.training_view, recipe, job.seed, job.view, tensorboard=tensorboard, progress=progress
    )
    archive = io.BytesIO()
    agent.save(archive)
    return Learned(
        policy=agent,
        curve=curve_left_on(agent, job),
        budget=recipe.steps,
        steps_used=agent.num_timesteps,
        agent_zip=archive.getvalue(),
    )


def _described(job: Job, learned: Learned, seconds: float) -> Run:
    """Score the final policy, and gather all that is stored of the run."""
    scorer = scorer_for(job.view)
    policy = learned.policy
    score = job.score(policy)

    curve = learned.curve
    if learned.steps_used is not None:  # the curve ends with the final policy's full score
        curve = [point for point in curve if point.steps < learned.steps_used]
        curve.append(CurvePoint(learned.steps_used, score.gap, score.gap_interval))

    decisions = _if_answered(job, "decision map", lambda: _decision_map(job.view, policy))
    starved = _if_answered(job, "check for unserved queues", lambda: never_served(job.view, policy))
    losses = None
    member_gaps = None
    if score.exact:
        member_gaps = _if_answered(job, "gaps by member", lambda: scorer.member_gaps(policy))
        losses = _if_answered(job, "costliest states", lambda: scorer.losses(policy))

    agent_zip = learned.agent_zip
    return Run(
        algo=job.algo,
        seed=job.seed,
        model=job.view.model,
        blind=job.view.blind,
        recipe=job.recipe(),
        reference=job.reference or scorer.reference.name,
        score=score,
        curve=curve,
        decisions=decisions,
        seconds=seconds,
        versions=_package_versions(),
        agent_sha256=None if agent_zip is None else hashlib.sha256(agent_zip).hexdigest(),
        budget=learned.budget,
        steps_used=learned.steps_used,
        self_counted=learned.self_counted,
        learner=learned.learner,
        losses=losses or [],
        never_served=starved or [],
        train_on=job.train_on,
        member_gaps=member_gaps or [],
    )


def _decision_map(view: View, policy: Policy) -> DecisionMap | None:
    """Return None for a policy whose choice is not a function of the queue lengths."""
    if view.blind or isinstance(policy, Timetable):
        return None
    try:
        return map_decisions(view, policy)
    except NeedsSimulationError:
        return None


def _if_answered(job: Job, detail: str, find: Callable[[], _Detail]) -> _Detail | None:
    """Find a detail of a run, or warn and return None if the policy fails when it is asked.

    The details ask about states that the score did not need, where a table may have no entry. The
    score stands without them. An error from anywhere else is a bug of ours, and is raised.
    """
    try:
        return find()
    except Exception as error:
        if not _arose_in_a_policy(error):
            raise
        logging.getLogger(__name__).warning(
            "%s, seed %d has no %s: its policy raised %r.", job.algo, job.seed, detail, error
        )
        return None


def _arose_in_a_policy(error: Exception) -> bool:
    """Every question to a policy goes through a `CheckedPolicy`, so look for one's frame."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(isinstance(frame.f_locals.get("self"), CheckedPolicy) for frame in frames)


def _package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        for installed in metadata.distributions(name=package):
            versions.setdefault(package, installed.version)
    return versions
