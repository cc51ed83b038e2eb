"""Exact answers are worked out on one BLAS thread.

The solver makes thousands of small products. Sharing each among threads costs more than it saves,
and several times more when NumPy's and SciPy's own pools of threads compete for the cores.
"""

import threading
from contextlib import ContextDecorator, ExitStack
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that `_blas_libraries` finds it)
from threadpoolctl import ThreadpoolController


class _OneBlasThread(ContextDecorator):
    """Limits BLAS to one thread while any block or decorated function is running.

    The limit belongs to the whole process. So the first block to begin sets it, and the last to
    end restores the user's own, even if blocks overlap in several of the user's threads.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks_running = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._blocks_running == 0:
                self._limit.enter_context(_blas_libraries().limit(limits=1))
            self._blocks_running += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._blocks_running -= 1
            if self._blocks_running == 0:
                self._limit.close()


one_blas_thread = _OneBlasThread()


@cache
def _blas_libraries() -> ThreadpoolController:
    """Finding the libraries takes longer than a small solve, so it is done once."""
    return ThreadpoolController().select(user_api="blas")
