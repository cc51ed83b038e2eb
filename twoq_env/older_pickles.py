"""Lets the pickles of earlier releases load, although modules and attributes have been renamed."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_RENAMED = {
    "_lanes": "_batch",
    "n_lanes": "n_envs",
    "_n_lanes": "_n_envs",
}


class ReadsOlderPickles:
    """A base class that gives an environment's unpickled attributes their current names."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            self.__dict__[_RENAMED.get(name, name)] = value


def redirect_old_paths(moved: Mapping[str, str]) -> None:
    """Make each old import path import its module's successor.

    A pickle names the module that defined each class or function in it. So a module that moves
    needs an entry if it defined a public name, or the class of something in a public result.
    """
    sys.meta_path.append(_Redirect(moved))


class _Redirect(MetaPathFinder, Loader):
    """Python asks it last, and it loads a module only when that module's old path is imported."""

    def __init__(self, moved: Mapping[str, str]) -> None:
        self._moved = moved

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname in self._moved:
            return ModuleSpec(fullname, self)
        # Python imports a module's package first. One that is gone is imported as an empty one.
        is_former_package = "." in fullname and any(
            old.startswith(f"{fullname}.") for old in self._moved
        )
        return ModuleSpec(fullname, self, is_package=True) if is_former_package else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in self._moved:
            sys.modules[module.__name__] = import_module(self._moved[module.__name__])
