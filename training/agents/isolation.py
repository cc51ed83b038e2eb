"""Keeps a training run and its caller's process from changing each other."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

from baselines.threads import one_thread

# The generators and the default type belong to the whole process, so runs take turns.
_ONE_RUN_AT_A_TIME = threading.RLock()


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Run a block on one thread, with seeded generators and PyTorch's defaults. Then undo that.

    Stable-Baselines3 draws on NumPy's and PyTorch's global generators. Threads cost more than
    these networks do, and with one the result is the same on any number of cores.
    """
    with _ONE_RUN_AT_A_TIME, ExitStack() as on_exit:
        on_exit.enter_context(generators_kept())
        np.random.seed(seed)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)  # `torch.manual_seed` would seed the GPUs too

        on_exit.enter_context(one_thread())
        on_exit.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        on_exit.enter_context(torch.inference_mode(False))
        on_exit.enter_context(torch.enable_grad())
        on_exit.enter_context(torch.autocast("cpu", enabled=False))
        yield


@contextmanager
def generators_kept() -> Iterator[None]:
    """Undo whatever the block draws from NumPy's and PyTorch's global generators."""
    numpy_state = np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
