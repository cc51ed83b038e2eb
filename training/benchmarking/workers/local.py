"""Runs jobs on this machine's cores."""

import time
from collections import deque
from collections.abc import Generator, Sequence

from training.benchmarking.workers.process import POLL_SECONDS, Outcome, Worker, packed
from training.runs.job import Job

Outcomes = Generator[tuple[int, Outcome], None, None]
"""Each job's position with its outcome, as it ends."""


def on_this_machine(jobs: Sequence[Job], processes: int | None) -> Outcomes:
    """A worker serves one learner, or the built-in ones, and only until a run fails. So what a
    learner leaves behind in a process never meets another's run."""
    import loky

    def owner(position: int) -> str:
        return "" if jobs[position].learner is None else jobs[position].algo

    # Users' learners go first, so that a mistake in one shows early.
    waiting = deque(sorted(range(len(jobs)), key=lambda at: (not owner(at), owner(at))))
    running: dict[Worker, int] = {}
    idle: dict[Worker, str] = {}
    processes = processes or loky.cpu_count()  # which knows a container's quota
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                position = waiting.popleft()
                if isinstance(job := packed(jobs[position]), str):
                    yield position, job
                    continue
                for stale in [
                    w for w, its in idle.items() if its != owner(position) or not w.alive
                ]:
                    del idle[stale]
                    stale.close()
                worker = idle.popitem()[0] if idle else Worker()
                running[worker] = position
                worker.begin(job)
            time.sleep(POLL_SECONDS)
            for worker in list(running):
                if (outcome := worker.outcome()) is not None:
                    position = running.pop(worker)
                    if isinstance(outcome, str):
                        worker.close()
                    else:
                        idle[worker] = owner(position)
                    yield position, outcome
    finally:
        for worker in (*idle, *running):
            worker.close()
