"""The child process in which checks run. Calls and replies are pickles on its two pipes.

It never imports the user's main script, so that needs no `__main__` guard.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from baselines.agents.wrappers.check import CheckRequest, WrapperCheck, failure
from twoq_env.errors import InputError

_READY = b"twoq: ready\n"
_LOW_DESCRIPTORS = 128  # more files than a program usually has open

_one_call_at_a_time = threading.Lock()
_child: "_Child | None" = None  # starting one takes seconds, so it is kept


def ask(request: CheckRequest, method: str, *arguments: object) -> Any:
    """Return `WrapperCheck(request).method(*arguments)` from the child, or raise its InputError."""
    global _child
    import_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with _one_call_at_a_time:
        if _child is None or not _child.can_serve(import_path):
            _child = _Child(import_path)
        return _child.call(request, method, arguments)


class _Child:
    """The user's end of the pipes. The process is stopped when this object goes."""

    def __init__(self, import_path: str) -> None:
        scratch = tempfile.mkdtemp(prefix="twoq-")
        self._parent = os.getpid()
        self._import_path = import_path
        self._request: CheckRequest | None = None  # what the child was last sent, and still holds
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__}; {__name__}.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=scratch,
            env=os.environ | {"PYTHONPATH": import_path, "TMPDIR": scratch},
        )
        self._stop = weakref.finalize(self, _stop, self._process, scratch, self._parent)
        self._await_ready()

    def _await_ready(self) -> None:
        """Skip whatever the child's imports print, which is no pickle."""
        for line in self._process.stdout:
            if line.endswith(_READY):
                return

    def can_serve(self, import_path: str) -> bool:
        """Return whether the child can be used again. A Ctrl-C in a notebook ends it."""
        if os.getpid() != self._parent:  # a fork needs a child of its own
            return False
        return self._process.poll() is None and import_path == self._import_path

    def call(self, request: CheckRequest, method: str, arguments: tuple[object, ...]) -> Any:
        """Send one call, with the request unless the child already has it, and await the reply."""
        new_request = None if request == self._request else request
        try:
            pickle.dump((new_request, method, arguments), self._process.stdin)
            self._process.stdin.flush()
            reply = pickle.load(self._process.stdout)
        except BaseException as error:  # also Ctrl-C, or the late reply would answer the next call
            self._stop()
            if isinstance(error, EOFError | BrokenPipeError):
                raise failure(f"its process ended with code {self._process.returncode}") from None
            raise
        if isinstance(reply, InputError):
            self._request = None
            raise reply
        self._request = request
        return reply


def _stop(process: Any, scratch: str, parent: int) -> None:
    if os.getpid() == parent:  # and not a fork of it
        with suppress(BrokenPipeError), process:  # leaving this closes the pipes, and waits
            process.kill()
        shutil.rmtree(scratch, ignore_errors=True)


def serve() -> None:
    """Answer calls until the user's process closes the pipe. This runs in the child."""
    from baselines.agents.wrappers.sandbox import Sandbox  # this imports PyTorch

    # A copy may print, or write to the number of a file that is open in the user's process. So
    # the pipes move to high numbers, and the low ones all lead nowhere.
    nowhere = [os.open(os.devnull, os.O_RDWR) for _ in range(_LOW_DESCRIPTORS)]
    calls = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.write(1, _READY)
    os.dup2(nowhere[0], 0)
    os.dup2(nowhere[1], 1)

    scratch = os.environ["TMPDIR"]
    sandbox = Sandbox()
    with sandbox.installed():
        while calls.peek(1):
            new_request, method, arguments = pickle.load(calls)
            try:
                if new_request is not None:
                    sandbox.begin(new_request.folder)
                    os.environ.clear()
                    os.environ.update(new_request.environ, TMPDIR=scratch)
                    check = WrapperCheck(new_request)
                reply = getattr(check, method)(*arguments)
            except InputError as error:
                reply = error
            except Exception as error:  # the user's wrappers can raise anything
                reply = failure(f"{type(error).__name__}: {error}")
            pickle.dump(reply, replies)
            replies.flush()
