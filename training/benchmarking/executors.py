"""Runs jobs on this machine's cores or on a Dask cluster. Workers return results and write
nothing, so they need no shared disk."""

import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from training.extras import require
from training.runs.run import Finished, Job, execute

Outcomes = Generator[tuple[int, Finished | str], None, None]
"""Each job's position, with its result or the reason that it failed, as it ends."""

_CONNECT_SECONDS = 8
_WORKER_WAIT_SECONDS = 300


def on_this_machine(jobs: Sequence[Job], processes: int | None) -> Outcomes:
    """Each process has a pool of its own, so that a crash fails one run and no other."""
    import loky

    waiting = deque(enumerate(jobs))
    running: dict[Future[Finished | str], tuple[int, Any]] = {}
    idle: list[Any] = []
    processes = processes or loky.cpu_count()
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                pool = idle.pop() if idle else _new_pool()
                position, job = waiting.popleft()
                running[pool.submit(_attempt, job)] = (position, pool)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                position, pool = running.pop(future)
                if (error := future.exception()) is None:
                    idle.append(pool)
                    yield position, future.result()
                else:
                    pool.shutdown(kill_workers=True)
                    yield position, _reason(error)
    finally:
        for pool in idle + [pool for _, pool in running.values()]:
            pool.shutdown(kill_workers=True)


def on_cluster(jobs: Sequence[Job], address: str) -> Outcomes:
    """The scheduler gives a dead worker's job to another."""
    require("cluster")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {address}; start one with 'dask scheduler', and give "
            "the address that it prints"
        ) from error
    with client:
        if not client.nthreads():
            logging.getLogger(__name__).warning("Waiting for a worker to join %s.", address)
        try:
            client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise ValueError(f"{address} has no workers; start some with 'dask worker'") from None
        positions = {client.submit(_attempt, job, pure=False): i for i, job in enumerate(jobs)}
        for future in distributed.as_completed(positions, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = _reason(error)
            yield positions.pop(future), outcome


def _new_pool() -> Any:
    import loky

    return loky.ProcessPoolExecutor(1, initializer=_serve_parent, initargs=(os.getpid(),))


def _serve_parent(parent: int) -> None:
    """Leaves Ctrl-C to the parent, and does not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _attempt(job: Job) -> Finished | str:
    try:
        return execute(job)
    except (Exception, SystemExit) as error:
        return _reason(error)


def _reason(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())
