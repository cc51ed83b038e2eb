"""One run: train, score and describe an agent, and keep that as `run.json` and `model.zip`."""

import hashlib
import io
import platform
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from baselines.policies.asking import Policy
from baselines.policies.timetable import Timetable
from baselines.scoring.simulation import Interval
from baselines.scoring.yardstick import Row, yardstick_for
from training.agents.recipes import recipe_for
from training.agents.trainer import checked_seed, train
from training.runs.decision_map import DecisionMap, map_decisions
from training.runs.storage import Record, StoredModel, write_atomically
from twoq_env.model import Progress, QueueModel
from twoq_env.view import View

RUN_FILE, AGENT_FILE = "run.json", "model.zip"

Learner = Callable[[QueueModel, int], Policy]
"""Takes a model and a seed, and returns a trained policy."""

_PACKAGES = ("twoq-env", "gymnasium", "numpy", "scipy", "stable-baselines3", "torch")
# Stable-Baselines3 seeds global generators, so two runs in one process would disturb each other.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class CurvePoint:
    steps: int
    gap: float
    gap_interval: Interval | None


class Run(Record):
    """`recipe` and `agent_sha256` are None for a learner of the user's own."""

    FORMAT = "twoq-run"

    algo: str
    seed: int
    model: StoredModel
    blind: bool
    recipe: dict[str, Any] | None
    reference: str
    score: Row
    curve: list[CurvePoint]
    decisions: DecisionMap | None
    seconds: float
    versions: dict[str, str]
    agent_sha256: str | None


@dataclass(frozen=True)
class Job:
    model: QueueModel
    blind: bool
    algo: str
    seed: int
    steps: int | None = None
    learner: Learner | None = None

    def __post_init__(self) -> None:
        """Refuses a bad seed, algorithm or budget before any work begins."""
        checked_seed(self.seed)
        self.recipe()

    def recipe(self) -> dict[str, Any] | None:
        if self.learner is not None:
            return None
        return asdict(recipe_for(self.model, self.algo, self.steps))


@dataclass(frozen=True)
class Finished:
    run: Run
    agent_zip: bytes | None

    def save(self, folder: Path) -> None:
        """`run.json` comes last: a folder that has it is complete."""
        if self.agent_zip is not None:
            write_atomically(folder / AGENT_FILE, self.agent_zip)
        self.run.save(folder / RUN_FILE)


def execute(
    job: Job, progress: Progress | None = None, tensorboard: Path | None = None
) -> Finished:
    # One thread, so that sums round the same way however many runs share the machine.
    with _ONE_AT_A_TIME, threadpool_limits(1):
        began = time.perf_counter()
        policy, agent_zip = _learn(job, progress, tensorboard)
        seconds = time.perf_counter() - began
        yardstick = yardstick_for(View(job.model, job.blind))
        has_map = not (job.blind or isinstance(policy, Timetable))
        run = Run(
            algo=job.algo,
            seed=job.seed,
            model=job.model,
            blind=job.blind,
            recipe=job.recipe(),
            reference=yardstick.reference,
            score=yardstick.score(job.algo, policy),
            curve=getattr(policy, "learning_curve", []),
            decisions=map_decisions(job.model, policy) if has_map else None,
            seconds=seconds,
            versions=package_versions(),
            agent_sha256=None if agent_zip is None else hashlib.sha256(agent_zip).hexdigest(),
        )
    return Finished(run, agent_zip)


def load_run(folder: Path) -> Run:
    """Reads a run folder's record, and checks that its agent is the one recorded."""
    if not (folder / RUN_FILE).is_file():
        raise ValueError(
            f"{folder} has no {RUN_FILE}; give a folder made by twoq train, or an agent's zip"
        )
    run, agent = Run.load(folder / RUN_FILE), folder / AGENT_FILE
    if run.agent_sha256 is not None:
        found = hashlib.sha256(agent.read_bytes()).hexdigest() if agent.is_file() else None
        if found != run.agent_sha256:
            state = "missing" if found is None else f"damaged, or not the agent in {RUN_FILE}"
            raise ValueError(f"{agent} is {state}; restore it, or delete {folder} and rerun")
    return run


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        for found in metadata.distributions(name=package):
            versions.setdefault(package, found.version)
    return versions


def _learn(
    job: Job, progress: Progress | None, tensorboard: Path | None
) -> tuple[Policy, bytes | None]:
    if job.learner is not None:
        return job.learner(job.model, job.seed), None
    agent = train(
        job.model,
        job.algo,
        job.seed,
        steps=job.steps,
        blind=job.blind,
        tensorboard=tensorboard,
        progress=progress,
    )
    archive = io.BytesIO()
    agent.save(archive)
    return agent, archive.getvalue()
