"""The one place that limits threads, and gives the user's own limits back.

The solver makes thousands of small products. Sharing each among threads costs more than it saves,
and several times more when NumPy's and SciPy's own pools of threads compete for the cores. The same
holds for our small networks. One thread also makes sums round alike on any number of cores.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from types import ModuleType

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that `_libraries` finds it)
from threadpoolctl import ThreadpoolController

ONE_THREAD_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMEXPR_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
}
"""For a process of ours. Libraries read these as they load, even in the middle of a run."""


_BLAS_OWNER = threading.RLock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS for a block or a function. A user's network keeps its threads.

    The limit belongs to the whole process, and only the thread that set it can restore it. So a
    block that begins while another thread's is running leaves the limit alone.
    """
    with ExitStack() as on_exit:
        if _BLAS_OWNER.acquire(blocking=False):
            on_exit.callback(_BLAS_OWNER.release)
            on_exit.enter_context(_libraries("blas", len(sys.modules)).limit(limits=1))
        yield


class _TorchLimit:
    """Restores PyTorch's limit, of which each of the user's threads has its own.

    A new thread inherits the latest limit, and would take ours for the user's own. So all blocks
    that overlap restore the one that the first of them found.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limited: list[int] = []  # the thread of each block that is running
        self._users_limit = 1

    @contextmanager
    def restored(self, torch: ModuleType) -> Iterator[None]:
        own_id = threading.get_ident()
        with self._lock:
            found = torch.get_num_threads()  # this also makes a new thread inherit now
            if not self._limited:
                self._users_limit = found
            afterwards = found if own_id in self._limited else self._users_limit
            self._limited.append(own_id)
        try:
            yield
        finally:
            with self._lock:
                torch.set_num_threads(afterwards)
                self._limited.remove(own_id)


_torch_limit = _TorchLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS, OpenMP and PyTorch, as far as they are loaded, until the block ends."""
    torch = sys.modules.get("torch")
    with one_blas_thread(), ExitStack() as on_exit:
        if torch is not None:
            on_exit.enter_context(_torch_limit.restored(torch))
        on_exit.enter_context(_libraries("openmp", len(sys.modules)).limit(limits=1))
        if torch is not None:
            torch.set_num_threads(1)
        yield


@lru_cache(maxsize=2)
def _libraries(api: str, n_modules: int) -> ThreadpoolController:
    """The search takes longer than a small solve, so it is repeated only after an import."""
    return ThreadpoolController().select(user_api=api)
