"""A count of steps that cannot pass its limit, shared by all the processes of one learner."""

import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from filelock import FileLock

# The counter is a file of 64-bit integers that each process maps into its memory. Its cells are:
_HAS_REFUSED = 0  # 1 once a step did not fit
_SLOTS_TAKEN = 1  # how many processes have counted so far
_WAS_CHARGED = 2  # 1 once the learner has reported steps that no environment of ours took
_FIRST_SLOT = 3  # from here on, the steps of each process
_MOST_PROCESSES = 65_536
_CELL_BYTES = 8


class BudgetSpentError(RuntimeError):
    """A learner asked for a step that its budget has no room for."""


class _Pause(threading.local):
    active = False


_pause = _Pause()


class StepCounter:
    """Counts steps. Each process has a slot of its own, so that a step needs no file lock.

    Args:
        path: The shared file. None gives a counter that counts nothing.
        limit: The most steps that all the processes may take together.
    """

    def __init__(self, path: Path | None, limit: int) -> None:
        self._path = path
        self._limit = limit
        self._closed = path is None
        if path is None:
            self._cells = memoryview(bytes(_CELL_BYTES * _FIRST_SLOT)).cast("q")
        else:
            with path.open("r+b") as file:
                self._cells = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
        self._slot = 0
        self._slot_owner: int | None = None  # a process id: a fork must take a slot of its own
        self._slot_lock = threading.Lock()

    @classmethod
    def create(cls, folder: Path, limit: int) -> "StepCounter":
        """Start a counter at zero, with its file in this folder."""
        path = folder / "counter"
        path.write_bytes(bytes(_CELL_BYTES * (_FIRST_SLOT + _MOST_PROCESSES)))
        return _opened(path, limit)

    @property
    def used(self) -> int:
        """The steps of all the processes."""
        return sum(self._cells[_FIRST_SLOT : _FIRST_SLOT + self._cells[_SLOTS_TAKEN]])

    @property
    def has_refused(self) -> bool:
        """Whether any process has asked for a step that did not fit."""
        return bool(self._cells[_HAS_REFUSED])

    @property
    def was_charged(self) -> bool:
        """Whether any process has called `note_charged`."""
        return bool(self._cells[_WAS_CHARGED])

    def note_charged(self) -> None:
        """Note that some of the count is the learner's own word."""
        if self.counting:
            self._cells[_WAS_CHARGED] = 1

    @property
    def counting(self) -> bool:
        """False while the counter is paused in this thread, and once it is closed."""
        return not (self._closed or _pause.active)

    def spend(self, steps: int) -> None:
        """Count these steps, or raise `BudgetSpentError` and count none of them."""
        if not self.counting:
            return
        if self._slot_owner != os.getpid():
            self._take_slot()
        with self._slot_lock:
            # Add first and check after, so that two processes cannot both take the last steps.
            self._cells[self._slot] += steps
            if self.used <= self._limit:
                return
            self._cells[self._slot] -= steps
        self._cells[_HAS_REFUSED] = 1
        raise BudgetSpentError(
            f"the budget of {self._limit:,} steps has no room for {steps:,} more; train inside "
            "'with budget:', which ends there, or check budget.left before each step"
        )

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Count nothing in this thread. Scoring may step a copy of an agent's environment."""
        was_active = _pause.active
        _pause.active = True
        try:
            yield
        finally:
            _pause.active = was_active

    def close(self) -> None:
        """Count nothing from now on."""
        self._closed = True

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy draws on the same budget, unless it is made for scoring."""
        return _opened, (self._path if self.counting else None, self._limit)

    def __deepcopy__(self, memo: object) -> "StepCounter":
        return self

    def _take_slot(self) -> None:
        with FileLock(f"{self._path}.lock"):
            if self._slot_owner == os.getpid():  # another thread was quicker
                return
            self._slot = _FIRST_SLOT + self._cells[_SLOTS_TAKEN]
            self._cells[_SLOTS_TAKEN] += 1
            self._slot_lock = threading.Lock()  # a fork may have inherited the old one locked
            self._slot_owner = os.getpid()


@lru_cache(maxsize=4)  # so that all the copies in one process share a slot
def _opened(path: Path | None, limit: int) -> StepCounter:
    return StepCounter(path, limit)
