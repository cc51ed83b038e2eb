"""A process that makes runs, so that whatever a run does to its process harms no other.

It is a plain subprocess, which may have children, and leads a process group that ends with it.
Jobs and outcomes pass through files: a pipe can be held open by any child that a learner forks.
The worker's standard input only says that a job is ready, or, by closing, that the parent is gone.
"""

import faulthandler
import json
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Generator
from contextlib import chdir, suppress
from dataclasses import replace
from pathlib import Path

import cloudpickle

from baselines.threads import ONE_THREAD_ENVIRONMENT
from training.benchmarking.failures import Failed, NotMade, outcome_of
from training.learners.learner import Learner
from training.learners.tracebacks import one_line
from training.runs.job import Finished, Job, execute

Outcome = Finished | Failed | NotMade
Outcomes = Generator[tuple[int, Outcome], None, None]
"""Each job's index with its outcome, as it ends."""

POLL_SECONDS = 0.02  # short beside any run, and long enough that waiting costs no CPU

# The files in a worker's own folder.
_JOB = "job"
_OUTCOME = "outcome"
_CRASH = "crash"
_DISK_ERROR = "disk-error"  # with the error's number as its suffix

# File descriptors.
_STDIN = 0
_STDOUT = 1
_STDERR = 2

# The worker takes its parent's import path before it imports anything of ours.
_PROGRAM = (
    "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); "
    f"from {__name__} import serve; serve(sys.argv.pop())"
)


def packed(job: Job) -> bytes | Failed:
    """Return the job as bytes, or why it cannot be sent."""
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:  # pickling runs the code of the user's objects
        return Failed.of(
            error,
            f"the learner cannot be sent to a worker ({one_line(error)}); create that object "
            "inside the function",
        )


class Worker:
    """The parent's handle on a worker process, which makes one run at a time."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="twoq-"))
        import_path = json.dumps([os.fspath(entry) for entry in sys.path])
        self._process = subprocess.Popen(
            # -P keeps the working folder's modules from hiding those that start the worker.
            [sys.executable, "-P", "-c", _PROGRAM, self._folder, import_path],
            stdin=subprocess.PIPE,
            bufsize=0,
            env=os.environ | ONE_THREAD_ENVIRONMENT,
            start_new_session=True,  # which also leaves Ctrl-C to the parent
        )

    @property
    def alive(self) -> bool:
        """Whether the process is still there."""
        return self._process.poll() is None

    def begin(self, job: bytes) -> None:
        """Start a job that `packed` made."""
        try:
            (self._folder / _JOB).write_bytes(job)
        except OSError as error:  # a failed write does not say which disk is full
            raise OSError(error.errno, error.strerror, str(self._folder)) from error
        assert self._process.stdin is not None
        with suppress(OSError):  # it has died, as `outcome` will say
            self._process.stdin.write(b"\n")

    def outcome(self) -> Outcome | None:
        """Return how the job ended, or None while it goes on."""
        exit_code = self._process.poll()  # first: a worker may write its outcome and then die
        path = self._folder / _OUTCOME
        if path.exists():
            outcome: Outcome = pickle.loads(path.read_bytes())
            path.unlink()
            return outcome
        for marker in self._folder.glob(f"{_DISK_ERROR}.*"):
            return NotMade.of_disk(int(marker.suffix[1:]), self._folder.parent)
        if exit_code is None:
            return None
        crash = self._folder / _CRASH
        traceback = crash.read_text(errors="replace") if crash.exists() else ""
        return Failed(_how_it_died(exit_code), traceback)

    def close(self) -> None:
        """End the process and all its children."""
        _end_group(self._process.pid)
        self._process.kill()
        self._process.communicate()
        shutil.rmtree(self._folder, ignore_errors=True)


def serve(folder_name: str) -> None:
    """Make the runs that the parent announces, for as long as it lives. This is the worker."""
    folder = Path(folder_name)
    own_id = os.getpid()
    announcements = _listen_to_parent(folder)
    # A learner's input() must not wait for ever, and its prints must not spoil the command's JSON.
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)
    with suppress(OSError):
        os.dup2(_STDERR, _STDOUT)
        sys.stdout = sys.stderr
    # A crash in compiled code raises nothing, but can still leave a traceback.
    with suppress(OSError):  # the disk is full, as the first run will say
        faulthandler.enable(os.open(folder / _CRASH, os.O_WRONLY | os.O_CREAT))

    while True:
        announcements.get()
        outcome = _attempt(folder)
        if os.getpid() != own_id:  # a learner forked, and its child came back too
            os._exit(0)
        with suppress(OSError, ValueError, AttributeError):  # a learner closed or replaced it
            sys.stderr.flush()
        unfinished = folder / f"{_OUTCOME}.partial"
        try:
            unfinished.write_bytes(pickle.dumps(outcome))
            unfinished.replace(folder / _OUTCOME)
        except OSError as error:  # renaming a file that is there already needs no room
            (folder / _JOB).replace(folder / f"{_DISK_ERROR}.{error.errno}")


def _listen_to_parent(folder: Path) -> queue.SimpleQueue[None]:
    """Return a queue with an entry for each job. End this process group when the parent ends."""
    from_parent = os.dup(_STDIN)
    announcements: queue.SimpleQueue[None] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(OSError):
            while os.read(from_parent, 1):
                announcements.put(None)
        shutil.rmtree(folder, ignore_errors=True)
        _end_group(os.getpid())
        os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    return announcements


def _attempt(folder: Path) -> Outcome:
    """Make the run. Whatever the user's code raises, `sys.exit` included, goes to the parent."""
    try:
        job: Job = pickle.loads((folder / _JOB).read_bytes())
    except BaseException as error:
        return Failed.of(
            error,
            f"the worker cannot load the learner ({one_line(error)}); install what it imports "
            "there",
        )
    try:
        if isinstance(job.learner, Learner):
            job = replace(job, learner=job.learner.restored(folder / "code"))
        with chdir(Path.cwd()):  # the next run starts here again
            return execute(job)
    except BaseException as error:
        return outcome_of(error)


def _how_it_died(exit_code: int) -> str:
    if exit_code >= 0:
        return f"its process ended with exit code {exit_code}"
    number = -exit_code
    hint = ", as happens when memory runs out" if number == signal.SIGKILL else ""
    return f"its process was ended by signal {number} ({signal.strsignal(number)}){hint}"


def _end_group(leader: int) -> None:
    if os.name == "posix":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)
