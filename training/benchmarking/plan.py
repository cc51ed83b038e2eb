"""Which runs a folder lacks, on what budget, and whether they may join those that it holds."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from training.agents.recipes import recipe_for
from training.benchmarking.folder import BenchmarkFolder, check_name
from training.benchmarking.suites import Setting
from training.learners.learner import Learner, LearnerFunction
from training.learners.user_code import UserCode
from training.runs.job import Job
from training.runs.run import LearnerRecord, Run
from twoq_env.errors import InputError
from twoq_env.view import View

Algos = Sequence[str] | Mapping[str, LearnerFunction | UserCode | None] | LearnerFunction | str
Algorithms = dict[str, Learner | None]
"""The algorithms by name, with None for a built-in one."""


def algorithms_of(algos: Algos) -> Algorithms:
    """Check and inspect the `algos` that `benchmark` was given, in any of their forms."""
    given: Mapping[str, LearnerFunction | UserCode | None]
    if isinstance(algos, Mapping):
        given = algos
    elif callable(algos):
        given = {getattr(algos, "__name__", "agent").strip("<>"): algos}
    else:
        given = dict.fromkeys([algos] if isinstance(algos, str) else algos)
    for name, code in given.items():
        if not isinstance(name, str) or not (callable(code) or isinstance(code, UserCode | None)):
            raise TypeError("give learners as a dict from names to functions of (model, seed)")
        check_name("the algorithm", name)
    if not given:
        raise InputError("the suite lists no algorithm; name one of ours, or a learner of your own")
    return {name: None if code is None else Learner.of(code) for name, code in given.items()}


@dataclass
class Plan:
    """The runs that one call of `benchmark` has to make.

    Attributes:
        folder: The benchmark's folder.
        algorithms: The algorithms that were asked for.
        seeds: The seeds that were asked for.
        steps: The budget that was asked for, if any.
        missing: The runs to make, as `add_missing_runs` finds them.
        notes: What the user should know about the stored runs that are reused.
    """

    folder: BenchmarkFolder
    algorithms: Algorithms
    seeds: range
    steps: int | None
    missing: list[tuple[Setting, Job]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def check_learners(self, stored: list[Run]) -> None:
        """Check that each name still means the learner that made its stored runs."""
        for name, learner in self.algorithms.items():
            records = [run.learner for run in stored if run.algo == name and run.learner]
            if learner is None or not records:
                continue
            if any(learner.record.differs_from(record) for record in records):
                self._refuse_changed(name, learner)
                continue
            doubt = _doubt(learner.record, records)
            if doubt is not None:
                self._note(
                    f"The stored runs of {name} are reused unchecked, because {doubt}. If {name} "
                    "has changed since, give it a new name."
                )

    def add_missing_runs(self, setting: Setting, stored: list[Run]) -> None:
        """Plan each run that the setting lacks. One that failed is lacking, and is tried again."""
        view = View(setting.model, setting.blind)
        reference = self.folder.reference(setting, stored)
        for name, learner in self.algorithms.items():
            own_runs = [run for run in stored if run.algo == name]
            is_built_in = learner is None
            if any((run.recipe is not None) != is_built_in for run in own_runs):
                raise InputError(
                    f"the {name} runs in {self.folder.path} were made by another learner of that "
                    "name; use another name or folder"
                )
            # New seeds keep the budget of the stored ones, though the default may have changed.
            steps = self.steps or _budget_of(own_runs) or self._shared_budget(setting, stored)
            for seed in sorted(set(self.seeds) - {run.seed for run in own_runs}):
                job = Job(view, name, seed, steps, learner, reference, setting.train_on)
                self.missing.append((setting, job))

    def _refuse_changed(self, name: str, learner: Learner) -> None:
        change = (
            f"the code of {name} has changed, or its arguments have, since its runs in "
            f"{self.folder.path} were made"
        )
        is_from_file = isinstance(learner.code, UserCode)
        if not (learner.takes_budget or is_from_file):
            # Programs may rely on mending a (model, seed) function to retry the runs that failed.
            self._note(f"The old runs are kept, although {change}.")
            return
        how = " (`agent=NAME=FILE.py:FUNCTION`)" if is_from_file else ""
        raise InputError(
            f"{change}; to compare the two, give this one a new name{how}; or delete "
            f"{self.folder.path / 'runs' / '*' / name}, or use another folder"
        )

    def _note(self, note: str) -> None:
        self.notes.append(note)
        logging.getLogger(__name__).warning(note)

    def _shared_budget(self, setting: Setting, stored: list[Run]) -> int | None:
        """Return one budget for all, once a learner that takes a budget has entered.

        It is that of the stored runs, users' learners first and then PPO; or else PPO's default.
        None leaves each built-in algorithm to its own.
        """
        users_budget = _budget_of([run for run in stored if run.recipe is None])
        if users_budget is not None:
            return users_budget
        if not any(learner and learner.takes_budget for learner in self.algorithms.values()):
            return None
        ppo_first = sorted(stored, key=lambda run: run.algo != "ppo")
        return _budget_of(ppo_first) or recipe_for(setting.train_on or setting.model, "ppo").steps


def _doubt(today: LearnerRecord, stored: list[LearnerRecord]) -> str | None:
    """Say why a learner cannot be shown to be the one that made the stored runs, if it cannot."""
    unread = sorted({part for record in (today, *stored) for part in record.unread})
    if unread:
        return f"{' and '.join(unread)} could not be compared"
    if any(record.method != today.method for record in stored):
        return "their learner was recorded in another way, which cannot be compared"
    return None


def _budget_of(runs: list[Run]) -> int | None:
    """Return the budget of the first run that had one."""
    return next((run.budget for run in runs if run.budget), None)
