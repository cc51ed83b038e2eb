"""Output folders. One command at a time writes to each, and replaces nothing unasked."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from twoq_env.errors import InputError

_LOCK = ".twoq-lock"
# Some network disks have no locks. There filelock writes the holder's process and host instead.
_HOLDER = re.compile(r"(?P<process>\d+)\r?\n(?P<host>[^\r\n]+)")


@contextmanager
def claimed(folder: Path | None, names: Iterable[str], overwrite: bool) -> Iterator[None]:
    """Hold a folder for a block, if these files can be written there and replace nothing.

    Args:
        folder: The folder, which is made if need be. With None there is nothing to hold.
        names: What the block may write, from that folder.
        overwrite: Whether those files may exist already.
    """
    if folder is None:
        yield
        return
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; `out` needs a folder")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} is not writable; choose another `out`")

    lock = folder / _LOCK
    with locked(lock, "twoq command"):
        try:
            for name in names:
                if (folder / name).exists() and not overwrite:
                    raise InputError(
                        f"{folder / name} already exists; choose another `out`, or pass "
                        "`overwrite=True`"
                    )
            yield
        finally:
            if holder_of(lock) is None:  # filelock removes the other kind itself
                with suppress(OSError):
                    lock.unlink()
                    if is_new:
                        folder.rmdir()  # which fails unless nothing was written


@contextmanager
def locked(path: Path, user: str) -> Iterator[None]:
    """Hold a lock file, which the system frees when its process ends, however it ends.

    Args:
        path: The file.
        user: What else may hold it, such as "benchmark".
    """
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        holder = holder_of(path)
        if holder is None:
            raise InputError(
                f"another {user} is running in {path.parent}; wait for it, or use another folder"
            ) from None
        raise InputError(
            f"{path.parent} was locked by {holder}, and this disk cannot tell whether that {user} "
            f"is still running; if it has died, delete {path}"
        ) from None
    try:
        yield
    finally:
        lock.release()


def holder_of(lock: Path) -> str | None:
    """Return the process that a lock file names, if it names one."""
    try:
        named = _HOLDER.match(lock.read_text(errors="replace"))
    except OSError:
        return None
    return named and f"process {named['process']} on {named['host']}"
