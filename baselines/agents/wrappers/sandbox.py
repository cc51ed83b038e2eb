"""Keeps the child process from changing the user's files. Only the child imports this.

The first change to a file makes a copy of it in a scratch folder, and from then on its path leads
there. So a wrapper reads back what it wrote. The real working directory is a scratch folder too,
which catches relative paths in compiled code and in other programs. This guards against accidents
only. It cannot stop such code from writing to an absolute path, or a call to a server.
"""

import importlib
import os
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
import torch
from pyarrow import parquet

Function = Callable[..., Any]

_READERS = {"stat", "lstat", "access", "listdir", "scandir", "readlink", "listxattr", "getxattr"}
_DISABLED = {"link", "symlink", "rmdir", "truncate", "chmod", "chown", "utime", "setxattr"}
_MOST_FOLDERS = 1000  # more than a project has near its top, and made in a moment
_WRITING_FLAGS = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC


class Sandbox:
    """Replaces the file functions. Each replacement gets the real one as its first argument."""

    def __init__(self) -> None:
        self._scratch = Path.cwd()
        self._users_folder = self._scratch
        self._changed: set[Path] = set()  # the user's paths that now lead to scratch copies

    def begin(self, users_folder: Path) -> None:
        """Show the user's files as they are now, with relative paths starting at this folder."""
        self._users_folder = users_folder
        self._changed.clear()
        # Compiled code may write to "logs/trace.h5", so the nearest folders must be there too.
        nearest = chain([users_folder], users_folder.glob("*/"), users_folder.glob("*/*/"))
        for folder in islice(nearest, _MOST_FOLDERS):
            self._scratch_path_of(folder).mkdir(parents=True, exist_ok=True)
        os.chdir(self._scratch_path_of(users_folder))

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Replace the file functions. Afterwards, restore them and delete the scratch folder."""
        replacements: dict[Function, Function] = {
            open: self._open,
            os.open: self._os_open,
            os.remove: self._unlink,
            os.unlink: self._unlink,
            os.rename: self._rename,
            os.replace: self._rename,
            os.mkdir: self._mkdir,
            os.getcwd: lambda real: str(self._users_folder),
            torch.save: self._torch_save,
            parquet.write_table: self._write_table,
            sqlite3.connect: self._connect,
            **{getattr(os, name): self._read for name in _READERS if hasattr(os, name)},
            **{getattr(os, name): _do_nothing for name in _DISABLED if hasattr(os, name)},
        }
        by_id = {id(real): partial(replacement, real) for real, replacement in replacements.items()}
        with ExitStack() as undo:
            undo.callback(shutil.rmtree, self._scratch, ignore_errors=True)
            for module in list(sys.modules.values()):  # a function may have names in several
                for name, member in list(getattr(module, "__dict__", {}).items()):
                    if id(member) in by_id:
                        undo.enter_context(patch.object(module, name, by_id[id(member)]))
            to_parquet = self._diverting(pd.DataFrame.to_parquet)
            undo.enter_context(patch.object(pd.DataFrame, "to_parquet", to_parquet))
            importlib.reload(tempfile)  # it holds the real `os.unlink` as a default argument
            yield

    def _open(self, real: Function, file: Any, mode: str = "r", *more: Any, **named: Any) -> Any:
        if named.get("opener") is not None:  # it will call `os.open`
            return real(file, mode, *more, **named)
        if not set(mode) & set("wxa+"):
            return real(self._to_read(file), mode, *more, **named)
        return real(self._to_write(file, keep="w" not in mode), mode, *more, **named)

    def _os_open(self, real: Function, path: Any, flags: int, *more: Any, **named: Any) -> Any:
        if flags & _WRITING_FLAGS:
            return real(self._to_write(path), flags, *more, **named)
        return self._read(real, path, flags, *more, **named)

    def _read(self, real: Function, path: Any = ".", *more: Any, **named: Any) -> Any:
        is_in_open_folder = named.get("dir_fd") is not None
        return real(path if is_in_open_folder else self._to_read(path), *more, **named)

    def _unlink(self, real: Function, path: Any, *, dir_fd: int | None = None) -> None:
        if dir_fd is None:  # otherwise the folder is unknown, as in `shutil.rmtree`
            with suppress(FileNotFoundError):
                real(self._to_write(path, keep=False))

    def _rename(self, real: Function, src: Any, dst: Any, **_: Any) -> None:
        if not self._absolute(src).is_dir():
            real(self._to_write(src), self._to_write(dst, keep=False))

    def _mkdir(self, real: Function, path: Any, *_: Any, **__: Any) -> None:
        if not self._absolute(path).exists():
            with suppress(FileExistsError):
                real(self._to_write(path))

    def _torch_save(self, real: Function, obj: Any, f: Any, *more: Any, **named: Any) -> Any:
        return real(obj, self._to_write(f, keep=False), *more, **named)

    def _write_table(self, real: Function, table: Any, where: Any, *more: Any, **named: Any) -> Any:
        return real(table, self._to_write(where, keep=False), *more, **named)

    def _diverting(self, real: Function) -> Function:
        """Wrap a method that writes to a path. A `partial` cannot serve as a method."""
        divert = partial(self._to_write, keep=False)
        return lambda owner, path=None, *more, **named: real(owner, divert(path), *more, **named)

    def _connect(self, real: Function, database: Any, *more: Any, **named: Any) -> Any:
        name = os.fsdecode(database).removeprefix("file:").partition("?")[0]  # it may be a URI
        if name in ("", ":memory:"):
            return real(database, *more, **named)
        self._to_write(f"{name}-wal")  # SQLite may hold the latest rows in this second file
        return real(self._to_write(name), *more, **named)

    def _to_read(self, file: Any) -> Any:
        """Return the user's file, or its copy if it was changed. An open file stays as it is."""
        if not isinstance(file, str | bytes | os.PathLike):
            return file
        path = self._absolute(file)
        return str(self._scratch_path_of(path) if path in self._changed else path)

    def _to_write(self, file: Any, keep: bool = True) -> Any:
        """Return the file's copy. A new one gets the file's content if `keep`, or else none."""
        if not isinstance(file, str | bytes | os.PathLike):
            return file
        path = self._absolute(file)
        if path.is_relative_to(self._scratch):
            return str(path)
        copy = self._scratch_path_of(path)
        if path not in self._changed:
            copy.parent.mkdir(parents=True, exist_ok=True)
            if copy.is_file():  # from an earlier check
                copy.unlink()
            if keep and path.is_file():
                shutil.copyfile(path, copy)
            self._changed.add(path)
        return str(copy)

    def _absolute(self, file: Any) -> Path:
        return Path(os.path.normpath(self._users_folder / os.fsdecode(file)))

    def _scratch_path_of(self, path: Path) -> Path:
        return self._scratch / "copies" / path.relative_to(path.anchor)


def _do_nothing(*arguments: Any, **keywords: Any) -> None:
    pass
