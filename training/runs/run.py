"""What is kept of one run: `run.json`, beside the agent in `model.zip`."""

import hashlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from baselines.scoring.losses import Loss
from baselines.scoring.rows import Row
from baselines.scoring.simulation import Interval
from training.runs.decision_map import DecisionMap
from training.runs.storage import Record, StoredModel
from twoq_env.errors import InputError
from twoq_env.view import View

RUN_FILE = "run.json"
AGENT_FILE = "model.zip"


@dataclass(frozen=True)
class CurvePoint:
    """One point of a learning curve.

    Attributes:
        steps: The periods learned from so far.
        gap: The policy's cost over the reference's, minus 1.
        gap_interval: The gap's 95% interval, or None if the gap is exact.
    """

    steps: int
    gap: float
    gap_interval: Interval | None


@dataclass(frozen=True)
class LearnerRecord:
    """Which user's learner made a run.

    Attributes:
        function: Its name in the user's code.
        fingerprint: A digest of its source and its arguments.
        settings: The values of its parameters, and whatever it gave to `Budget.record`.
        method: What the digest was taken from: whole "files", one "function" with all that it
            uses, or, before version 3 of the format, a function's "bytecode".
        unread: The parts of the learner that the digest could not cover, in words.
    """

    function: str
    fingerprint: str
    settings: dict[str, Any]
    method: Literal["files", "function", "bytecode"] = "files"
    unread: tuple[str, ...] = ()

    def differs_from(self, other: "LearnerRecord") -> bool:
        """Tell whether the two are known to differ. Digests of unlike parts show nothing."""
        is_comparable = self.method == other.method and self.unread == other.unread
        return is_comparable and self.fingerprint != other.fingerprint


class Run(Record):
    """One algorithm's result on one model with one seed.

    Attributes:
        algo: The algorithm's name.
        seed: The seed.
        model: The system.
        blind: Whether the agent saw ages in place of lengths.
        recipe: A built-in algorithm's hyperparameters. None for a user's learner.
        reference: The baseline that gaps are taken to.
        score: The final policy's cost and gap.
        curve: The gap during learning.
        decisions: What the policy does at the usual lengths, if it depends on the state alone.
        seconds: The wall time of the learning, its checkpoints included.
        versions: The versions of Python and of the main packages.
        agent_sha256: The digest of `model.zip`. None for a user's learner, which saves no agent.
        budget: The steps allowed. None if no steps were counted.
        steps_used: The steps taken. None if no steps were counted.
        self_counted: Whether the learner reported some of those steps itself.
        learner: Which user's learner it was. None for a built-in algorithm.
        losses: The states that cost the policy most, if its score is exact.
        never_served: The queues, from 0, that the policy all but never serves in the long run.
        train_on: The model that it learned on, if that is not `model`.
        member_gaps: In a family, the exact gap on each member, to that member's own optimum.
    """

    FORMAT = "twoq-run"
    VERSION = 4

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
    budget: int | None = None
    steps_used: int | None = None
    self_counted: bool = False
    learner: LearnerRecord | None = None
    losses: list[Loss] = Field(default_factory=list)
    never_served: list[int] = Field(default_factory=list)
    train_on: StoredModel | None = None
    member_gaps: list[float] = Field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Run of {self.algo!r}, seed {self.seed}: gap {self.score.gap:.3%}>"

    __str__ = __repr__

    @property
    def view(self) -> View:
        """The model, with what the agent saw of it."""
        return View(self.model, self.blind)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """A built-in algorithm's recipe, or a user's learner's settings."""
        return self.recipe or (self.learner.settings if self.learner else {})

    @classmethod
    def upgraded(cls, content: dict[str, Any], version: int) -> dict[str, Any]:
        """Convert the content of an older `run.json` to today's."""
        content = dict(content)
        if version == 1 and content["recipe"] is not None:
            content["budget"] = content["recipe"]["steps"]
            # The curve's last point was scored when training ended.
            content["steps_used"] = content["curve"][-1]["steps"] if content["curve"] else None
        if version == 2 and content.get("learner"):
            # A learner from a file was named MODULE:FUNCTION, and is still digested as it was.
            is_from_file = ":" in content["learner"]["function"]
            method = "files" if is_from_file else "bytecode"
            content["learner"] = {**content["learner"], "method": method}
        return content

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Complete a pickle from an older version, which is known by the fields that it lacks."""
        fields = dict(state["__dict__"])
        if "never_served" not in fields:
            fields["curve"] = [asdict(point) for point in fields["curve"]]
            if fields.get("learner"):
                fields["learner"] = asdict(fields["learner"])
            version = 2 if "budget" in fields else 1
            state = Run.model_validate(self.upgraded(fields, version)).__getstate__()
        elif "train_on" not in fields:
            state = Run.model_validate(fields).__getstate__()
        super().__setstate__(state)


def load_run(folder: Path) -> Run:
    """Read a run folder's record, and check that its agent is the one recorded."""
    if not (folder / RUN_FILE).is_file():
        raise InputError(
            f"{folder} has no {RUN_FILE}; give a folder made by twoq train, or an agent's zip"
        )
    run = Run.load(folder / RUN_FILE)
    if run.agent_sha256 is None:
        return run

    agent = folder / AGENT_FILE
    remedy = f"restore it, or delete {folder} and rerun"
    if not agent.is_file():
        raise InputError(f"{agent} is missing; {remedy}")
    if hashlib.sha256(agent.read_bytes()).hexdigest() != run.agent_sha256:
        raise InputError(f"{agent} is damaged, or not the agent in {RUN_FILE}; {remedy}")
    return run
