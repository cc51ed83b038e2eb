"""Runs jobs on a Dask cluster. Workers return results, so they need no shared disk."""

import logging
import queue
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from training.benchmarking.failures import Failed, NotMade
from training.benchmarking.workers.process import POLL_SECONDS, Outcome, Outcomes, Worker, packed
from training.extras import require
from training.learners.learner import Learner
from training.learners.tracebacks import one_line
from training.learners.user_code import UserCode
from training.runs.job import Finished, Job
from twoq_env.errors import InputError

_CONNECT_SECONDS = 8  # a wrong address should be reported soon
_FIRST_WORKER_SECONDS = 300  # a batch system may take minutes to start one
_LOST_SECONDS = 60  # long enough for a dead worker to be restarted
_HEARTBEAT_SECONDS = 0.5  # how often the scheduler is asked for its workers

# On a Dask worker: idle processes that have made a built-in run, and so have PyTorch loaded.
_warm_workers: list[Worker] = []


def on_cluster(jobs: Sequence[Job], address: str) -> Outcomes:
    """Send the jobs to a scheduler, which gives a dead worker's job to another.

    If the scheduler or its last worker is lost, the jobs that remain are not made.

    Raises:
        InputError: No scheduler answers, or no worker joins it.
    """
    require("cluster")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}; start one with 'dask scheduler', and give "
            "the address that it prints"
        ) from error
    monitor = _Monitor(client, address)
    try:
        monitor.wait_for_a_worker()
        futures = {}
        for index, job in enumerate(jobs):
            sent = packed(job)
            if isinstance(sent, Failed):
                yield index, sent
                continue
            is_built_in = job.learner is None
            future = client.submit(_attempt, sent, is_built_in, _python_for(job), pure=False)
            futures[future] = index
        yield from monitor.outcomes(futures)
    finally:
        monitor.stop()
        with suppress(OSError):  # a timeout, if the scheduler is gone
            client.close(timeout=_CONNECT_SECONDS)


class _Monitor:
    """Waits on a cluster, and notices when it is lost.

    Any call to a lost cluster may block for ever. So background threads make the calls, and the
    caller's thread only looks at what they last heard.
    """

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._scheduler_lost = f"the scheduler at {address} was lost; start it again, and rerun"
        self._last_answer = time.monotonic()
        self._last_had_workers = self._last_answer
        self._has_had_workers = threading.Event()
        self._stopped = threading.Event()
        threading.Thread(target=self._send_heartbeats, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def wait_for_a_worker(self) -> None:
        if not self._has_had_workers.wait(2 * _HEARTBEAT_SECONDS):
            logging.getLogger(__name__).warning("Waiting for a worker to join %s.", self._address)
        while not self._has_had_workers.wait(_HEARTBEAT_SECONDS):
            trouble = self._trouble(patience=_FIRST_WORKER_SECONDS)
            if trouble is not None:
                raise InputError(trouble)

    def outcomes(self, futures: dict[Any, int]) -> Outcomes:
        """Yield each future's index and outcome as it ends, or a failure if the cluster is lost."""
        ended: queue.SimpleQueue[tuple[int, Outcome]] = queue.SimpleQueue()
        remaining = set(futures.values())
        threading.Thread(target=self._collect, args=(futures, ended), daemon=True).start()
        while remaining:
            try:
                index, outcome = ended.get(timeout=_HEARTBEAT_SECONDS)
            except queue.Empty:
                trouble = self._trouble(patience=_LOST_SECONDS)
                if trouble is not None:
                    yield from ((index, NotMade(trouble)) for index in sorted(remaining))
                    return
            else:
                remaining.remove(index)
                yield index, outcome

    def _trouble(self, patience: float) -> str | None:
        """Say what is wrong, if anything. `patience` is the seconds allowed without a worker."""
        silence = time.monotonic() - self._last_answer
        if self._client.status == "closed" or silence > _LOST_SECONDS:
            return self._scheduler_lost
        if self._last_answer - self._last_had_workers > patience:
            return f"{self._address} has no workers; start some with 'dask worker'"
        return None

    def _send_heartbeats(self) -> None:
        while not self._stopped.is_set():
            try:
                threads_by_worker = self._client.nthreads()
            except Exception:  # Dask has no one type for it; `_trouble` reports a long silence
                logging.getLogger(__name__).debug("The scheduler did not answer.", exc_info=True)
            else:
                self._last_answer = time.monotonic()
                if threads_by_worker:
                    self._last_had_workers = self._last_answer
                    self._has_had_workers.set()
            self._stopped.wait(_HEARTBEAT_SECONDS)

    def _collect(self, waiting: dict[Any, int], ended: queue.SimpleQueue[Any]) -> None:
        from distributed import KilledWorker

        while waiting and not self._stopped.wait(POLL_SECONDS):
            for future in [future for future in waiting if future.done()]:
                try:
                    outcome = future.result()
                except CancelledError:  # we cancel nothing, so the connection did
                    outcome = NotMade(self._scheduler_lost)
                except KilledWorker as error:  # again and again, so probably by this run
                    outcome = Failed.of(error)
                except BaseException as error:  # not the run's, which has a process of its own
                    outcome = NotMade(f"its Dask worker raised {one_line(error)}")
                ended.put((waiting.pop(future), outcome))


def _python_for(job: Job) -> str | None:
    """Return the Python that a job needs, if any. A learner that is a function goes as bytecode."""
    is_function = isinstance(job.learner, Learner) and not isinstance(job.learner.code, UserCode)
    return _this_python() if is_function else None


def _this_python() -> str:
    major, minor = sys.version_info[:2]
    return f"{major}.{minor}"


def _attempt(job: bytes, is_built_in: bool, python: str | None = None) -> Outcome:
    """Make a run on a Dask worker, in a child process.

    A crash must not end Dask's own process, or the runs queued there would share the blame.
    """
    if python not in (None, _this_python()):
        return NotMade(
            f"the Dask worker runs Python {_this_python()}, and cannot load a function from "
            f"Python {python}; start the workers with that Python, or enter the learner as a file"
        )
    worker = _warm_worker() if is_built_in else Worker()
    outcome = None
    try:
        worker.begin(job)
        while outcome is None:
            if _is_cancelled():
                return Failed("the run was cancelled")
            time.sleep(POLL_SECONDS)
            outcome = worker.outcome()
        return outcome
    finally:
        if is_built_in and isinstance(outcome, Finished):
            _warm_workers.append(worker)
        else:
            worker.close()


def _warm_worker() -> Worker:
    """Take an idle process that is still alive, or start one."""
    while True:
        try:
            worker = _warm_workers.pop()  # without a test first: Dask's threads share the list
        except IndexError:
            return Worker()
        if worker.alive:
            return worker
        worker.close()


def _is_cancelled() -> bool:
    """Tell whether this task's benchmark has gone. Dask only marks a running task, and goes on."""
    from distributed import get_worker

    dask_worker = get_worker()
    task = dask_worker.state.tasks.get(dask_worker.get_current_task())
    return task is None or task.state == "cancelled"
