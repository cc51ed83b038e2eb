"""A run that failed: what a worker sends back, and what the folder keeps until it is rerun."""

import errno
import os
import traceback
from dataclasses import dataclass
from pathlib import Path

from training.learners.tracebacks import one_line, users_line
from training.runs.storage import Record, write_atomically

FAILURE_FILE = "failure.json"
TRACEBACK_FILE = "traceback.txt"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # on the disk, in a quota, or in one file


class FailureRecord(Record):
    """The content of `failure.json`, which lies where the run's `run.json` would."""

    FORMAT = "twoq-failure"
    VERSION = 1

    algo: str
    seed: int
    reason: str


@dataclass(frozen=True)
class Failed:
    """Why a run failed, in one line, and the whole traceback if there is one."""

    reason: str
    traceback: str = ""

    @classmethod
    def of(cls, error: BaseException, reason: str | None = None) -> "Failed":
        """Describe an error. The default reason is its message, and where the user's code was."""
        whole = "".join(traceback.format_exception(error))
        return cls(reason or one_line(error) + users_line(error), whole)

    def save(self, folder: Path, algo: str, seed: int) -> None:
        """Put the failure on record in the run's folder, in place of any earlier one."""
        if self.traceback:
            text = self.traceback.encode(errors="backslashreplace")
            write_atomically(folder / TRACEBACK_FILE, text)
        else:
            (folder / TRACEBACK_FILE).unlink(missing_ok=True)
        FailureRecord(algo=algo, seed=seed, reason=self.reason).save(folder / FAILURE_FILE)


@dataclass(frozen=True)
class NotMade:
    """Why a machine could not make a run. It is not stored, and counts against no algorithm."""

    reason: str

    @classmethod
    def of_disk(cls, number: int, where: object) -> "NotMade":
        """Describe an error of the disk, from its number and the file or folder, if known."""
        place = "" if where is None else f" to {where}"
        return cls(f"it could not write{place} ({os.strerror(number)}); make room, and rerun")


def outcome_of(error: BaseException, reason: str | None = None) -> Failed | NotMade:
    """Describe the error that ended a run. A full disk is not the learner's fault."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, OSError) and cause.errno in _NO_ROOM:
            return NotMade.of_disk(cause.errno, cause.filename)
        cause = cause.__cause__ or cause.__context__
    return Failed.of(error, reason)


def forget_failure(folder: Path) -> None:
    """Take a failure off the record, once its run has succeeded."""
    if (folder / FAILURE_FILE).exists():
        (folder / TRACEBACK_FILE).unlink(missing_ok=True)
        (folder / FAILURE_FILE).unlink()
