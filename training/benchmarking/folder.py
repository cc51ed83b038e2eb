"""A benchmark's folder. Only the process that holds its lock writes there.

benchmark.json                  the suite, its settings and the step budget
baselines/SETTING.json          each baseline's score
runs/SETTING/ALGO/seed-N/       one run, as `twoq train` saves it; or why it failed
results.csv, report.html        made anew from the files above
figures/                        the report's figures, likewise
"""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import combinations
from pathlib import Path

from baselines.scoring.rows import Row
from training.benchmarking.failures import (
    FAILURE_FILE,
    TRACEBACK_FILE,
    Failed,
    FailureRecord,
    forget_failure,
)
from training.benchmarking.suites import Setting, Suite
from training.runs.folders import holder_of, locked
from training.runs.job import Finished, Job
from training.runs.run import AGENT_FILE, RUN_FILE, Run, load_run
from training.runs.storage import Record, remove_leftovers
from twoq_env.errors import InputError

LONGEST_NAME = 64  # two such names still leave room in a Windows path of 260 characters
_MANIFEST = "benchmark.json"
_LOCK = ".lock"
# Windows keeps these names for devices, whatever follows a dot.
_DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[1-9¹²³]) *(\..*)?", re.IGNORECASE)
# Every file that a benchmark writes, as glob patterns for its folder and its name.
_OUR_FILES = {
    ".": (_MANIFEST, "results.csv", "report.html"),
    "baselines": ("*.json",),
    "figures": ("*.svg",),
    "runs/*/*/seed-*": (RUN_FILE, AGENT_FILE, FAILURE_FILE, TRACEBACK_FILE),
}


class Manifest(Record):
    """The content of `benchmark.json`. `steps` is None if each algorithm has its own default."""

    FORMAT = "twoq-benchmark"
    VERSION = 3

    suite: str
    steps: int | None
    settings: list[Setting]


class Baselines(Record):
    """The scores of one setting's baselines.

    Attributes:
        reference: The name of the baseline that all the setting's gaps are taken to.
        rows: Each baseline's score, best first.
    """

    FORMAT = "twoq-baselines"
    VERSION = 3

    reference: str
    rows: list[Row]


class BenchmarkFolder:
    """Knows where each file of a benchmark lies."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder, or refuse it if it is in use or is no benchmark's."""
        self._refuse_foreign()
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path / _LOCK, "benchmark"):
            self._remove_leftovers()
            yield

    def check_own_folders(self, stored: Mapping[Setting, list[Run]], algos: Sequence[str]) -> None:
        """Refuse two names that lead to one folder, as "mine" and "MINE" do on many disks.

        Args:
            stored: The finished runs of every setting, old or new.
            algos: The algorithms that are about to run.
        """
        _check_apart("settings", self.path / "runs", [setting.name for setting in stored])
        for setting, runs in stored.items():
            finished = [run.algo for run in runs]
            failed = [algo for algo, _, _ in self.failures(setting)]
            parent = self.path / "runs" / setting.name
            _check_apart("algorithms", parent, [*finished, *failed, *algos])

    def merged_manifest(self, suite: Suite, steps: int | None) -> Manifest:
        """Return the stored manifest with the suite's new settings added. Refuse any conflict."""
        if not (self.path / _MANIFEST).exists():
            return Manifest(suite=suite.name, steps=steps, settings=list(suite.settings))
        stored = Manifest.load(self.path / _MANIFEST)
        self._require_same("the suite", stored.suite, suite.name)
        self._require_same("steps", stored.steps or "default", steps or "default")
        settings = {setting.name: setting for setting in stored.settings}
        for setting in suite.settings:
            settings.setdefault(setting.name, setting)
            self._require_same("a setting", settings[setting.name], setting)
        return Manifest(suite=suite.name, steps=steps, settings=list(settings.values()))

    def save_manifest(self, manifest: Manifest) -> None:
        """Write the manifest, unless the stored one says the same."""
        path = self.path / _MANIFEST
        if not path.exists() or Manifest.load(path) != manifest:
            manifest.save(path)

    def baselines_path(self, setting: Setting) -> Path:
        """Return the file that holds a setting's `Baselines`."""
        return self.path / "baselines" / f"{setting.name}.json"

    def reference(self, setting: Setting, runs: list[Run]) -> str | None:
        """Return the baseline that the setting's stored gaps are to. A better may exist by now."""
        path = self.baselines_path(setting)
        if path.exists():
            return Baselines.load(path).reference
        return runs[0].reference if runs else None

    def run_path(self, setting: Setting, algo: str, seed: int) -> Path:
        """Return the folder of one run."""
        return self.path / "runs" / setting.name / algo / f"seed-{seed}"

    def store(self, setting: Setting, job: Job, outcome: Finished | Failed) -> None:
        """Store a run, or put its failure on record."""
        path = self.run_path(setting, job.algo, job.seed)
        if isinstance(outcome, Failed):
            outcome.save(path, job.algo, job.seed)
        else:
            outcome.save(path)
            forget_failure(path)

    def runs(self, setting: Setting) -> list[Run]:
        """Return the setting's finished runs, by algorithm and seed."""
        runs = [load_run(path.parent) for path in self._in_each_run(setting, RUN_FILE)]
        return sorted(runs, key=lambda run: (run.algo, run.seed))

    def failures(self, setting: Setting) -> Iterator[tuple[str, int, str]]:
        """Yield the algorithm, the seed and the reason of each failure that is on record."""
        for path in self._in_each_run(setting, FAILURE_FILE):
            if path.with_name(RUN_FILE).exists():  # it was rerun, and we were stopped just then
                continue
            record = FailureRecord.load(path)
            reason = record.reason
            traceback = traceback_path(setting.name, record.algo, record.seed)
            if (self.path / traceback).exists():
                reason += f"; the traceback is in {traceback}"
            yield record.algo, record.seed, reason

    def _in_each_run(self, setting: Setting, name: str) -> Iterator[Path]:
        yield from (self.path / "runs" / setting.name).glob(f"*/*/{name}")

    def _require_same(self, what: str, stored: object, given: object) -> None:
        if stored != given:
            if str(stored) == str(given):  # a family shows only its first members
                given = "one with other members"
            raise InputError(
                f"{self.path} was run with {what} = {stored}, not {given}; repeat that, or use "
                "another folder"
            )

    def _remove_leftovers(self) -> None:
        for place, names in _OUR_FILES.items():
            for folder in [self.path] if place == "." else self.path.glob(place):
                for name in names:
                    remove_leftovers(folder, name)

    def _refuse_foreign(self) -> None:
        """Refuse a folder that is no benchmark's, if it holds something that we would replace."""
        if not self.path.exists() or (self.path / _MANIFEST).exists():
            return
        if not self.path.is_dir():
            raise InputError(f"{self.path} is a file; a benchmark needs a folder")
        names = ["results.csv", "report.html", "runs", "baselines"]
        lock = self.path / _LOCK
        # Ours is empty or names its holder. Locking could empty any other.
        if lock.exists() and lock.stat().st_size > 0 and holder_of(lock) is None:
            names.append(_LOCK)
        for name in names:
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} already has {name} but no {_MANIFEST}; use another folder"
                )


def traceback_path(setting: str, algo: str, seed: int) -> str:
    """Return where a failed run's traceback lies, from the benchmark's folder."""
    return f"runs/{setting}/{algo}/seed-{seed}/{TRACEBACK_FILE}"


def check_name(kind: str, name: str) -> None:
    """Refuse the name of a setting or an algorithm, unless any system can give it to a folder."""
    # Windows drops a dot or a space from the end of a name.
    is_safe = re.fullmatch(r"\w[\w .+-]*", name) and not name.endswith((".", " "))
    if not is_safe or len(name) > LONGEST_NAME:
        raise InputError(
            f"{kind} name {name!r} cannot name a folder; use up to {LONGEST_NAME} letters, digits, "
            "dots and hyphens, beginning with a letter or a digit"
        )
    if sys.platform == "win32" and _DEVICE.fullmatch(name):
        raise InputError(f"{kind} name {name!r} is that of a device on Windows; use another")


def _check_apart(kind: str, parent: Path, names: Sequence[str]) -> None:
    """Only the disk knows which names it tells apart. So any missing folders are made briefly."""
    folders = [parent / name for name in dict.fromkeys(names)]
    with ExitStack() as undo:
        for folder in (parent.parent, parent, *folders):
            if not folder.exists():
                folder.mkdir()
                undo.callback(folder.rmdir)
        for one, other in combinations(folders, 2):
            if one.samefile(other):
                raise InputError(
                    f"the {kind} {one.name} and {other.name} would share the folder {one} on this "
                    f"disk; give {other.name} another name"
                )
