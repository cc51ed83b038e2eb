"""Runs jobs on this machine: in worker processes, or in the caller's own."""

import os
import random
import sys
import time
from bdb import BdbQuit
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from baselines.threads import one_thread
from training.benchmarking.failures import Failed, outcome_of
from training.benchmarking.workers.process import POLL_SECONDS, Outcomes, Worker, packed
from training.learners.learner import Learner
from training.runs.job import Finished, Job, execute


def on_this_machine(jobs: Sequence[Job], processes: int | None) -> Outcomes:
    """Run the jobs in so many worker processes at once. The default is one a core.

    A worker serves one learner, or the built-in ones, and only until a run fails. So what a
    learner leaves behind in a process never meets another's run.
    """
    import loky

    processes = processes or loky.cpu_count()  # which knows a container's quota
    waiting = deque(_in_running_order(jobs))
    running: dict[Worker, int] = {}  # to the index of its job
    idle: dict[Worker, str | None] = {}  # to the owner of its last job
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                index = waiting.popleft()
                sent = packed(jobs[index])
                if isinstance(sent, Failed):
                    yield index, sent
                    continue
                worker = _worker_for(_owner(jobs[index]), idle)
                running[worker] = index
                worker.begin(sent)

            time.sleep(POLL_SECONDS)
            for worker in list(running):
                outcome = worker.outcome()
                if outcome is None:
                    continue
                index = running.pop(worker)
                if isinstance(outcome, Finished):
                    idle[worker] = _owner(jobs[index])
                else:
                    worker.close()
                yield index, outcome
    finally:
        for worker in (*idle, *running):
            worker.close()


def in_this_process(jobs: Sequence[Job]) -> Outcomes:
    """Run the jobs here, one by one. A run's error is yielded, to be stored, and then raised."""
    # Only a loaded library can be limited to one thread, and a learner may import PyTorch late.
    if find_spec("torch") is not None:
        import_module("torch")
    for index in _in_running_order(jobs):
        job = jobs[index]
        try:
            with _process_restored(job):
                finished = execute(job)
        except BdbQuit:  # leaving the debugger is like Ctrl-C, and no failure of the learner's
            raise
        except (Exception, SystemExit) as error:
            yield index, outcome_of(error)
            raise
        yield index, finished


def _owner(job: Job) -> str | None:
    """Return the name of the job's learner, or None for all the built-in algorithms."""
    return None if job.learner is None else job.algo


def _in_running_order(jobs: Sequence[Job]) -> list[int]:
    """Return the jobs' indices by owner. Users' learners go first, to show a mistake early."""
    users = [index for index, job in enumerate(jobs) if job.learner is not None]
    built_in = [index for index, job in enumerate(jobs) if job.learner is None]
    return sorted(users, key=lambda index: jobs[index].algo) + built_in


def _worker_for(owner: str | None, idle: dict[Worker, str | None]) -> Worker:
    """Take an idle worker of this owner's, or start one. Other owners' jobs are over by now."""
    for worker in list(idle):
        if idle[worker] != owner or not worker.alive:
            del idle[worker]
            worker.close()
    return idle.popitem()[0] if idle else Worker()


@contextmanager
def _process_restored(job: Job) -> Iterator[None]:
    """Put back what learners commonly change: global generators, threads, paths and variables."""
    with ExitStack() as on_exit:
        on_exit.callback(random.setstate, random.getstate())
        on_exit.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        on_exit.callback(os.chdir, Path.cwd())
        on_exit.callback(_set_import_path, list(sys.path))
        on_exit.callback(_set_environment, dict(os.environ))
        torch = sys.modules.get("torch")
        if torch is not None:
            on_exit.callback(torch.set_rng_state, torch.get_rng_state())
            on_exit.callback(torch.set_default_dtype, torch.get_default_dtype())
            on_exit.enter_context(torch.enable_grad())  # as in a new process
        on_exit.enter_context(one_thread())  # from before the learner's module is imported
        if isinstance(job.learner, Learner):
            on_exit.enter_context(job.learner.keeping_identity())
        yield


def _set_import_path(entries: list[str]) -> None:
    sys.path[:] = entries


def _set_environment(variables: dict[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables.items() - os.environ.items())
