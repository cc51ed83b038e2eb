"""Pickles an environment for the child process, with cloudpickle. Only the child unpickles it."""

import functools
import inspect
import io
import sys
import sysconfig
import threading
from collections.abc import Callable
from contextlib import ExitStack
from types import CellType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from baselines.agents.wrappers.layers import KNOWN_PACKAGES, layers_of, only_renders

_CODE = (type, FunctionType, ModuleType, CellType)  # only their contents may get a Stub
_LIBRARIES = {*KNOWN_PACKAGES, "baselines", "numpy", "torch"}  # never count as the user's own
_MEMBERS = "class_attributes"  # a VecEnvWrapper's table of its class's members
_REGISTRY_LOCK = threading.Lock()  # cloudpickle has one list of by-value modules for all threads


class Stub:
    """Takes the place of what cannot be copied, such as an open file. Using it does nothing.

    It keeps the attributes that can be copied, since one object may hold a lock and settings. A
    wrapper whose course depends on a stub's answers is refused.
    """

    def __getattr__(self, name: str) -> "Stub":
        if name.startswith("__"):
            raise AttributeError(name)
        return _Unknown()

    def _ignore(self, *arguments: object, **keywords: object) -> "Stub":
        return _Unknown()

    __call__ = __enter__ = __exit__ = __getitem__ = __setitem__ = __iadd__ = _ignore
    __iter__ = None  # or `__getitem__` would make it an endless sequence


class _Unknown(Stub):
    """Whatever a stub was asked for."""

    def __bool__(self) -> bool:  # a copy that branched on this value could differ in silence
        raise TypeError("it depends on something that cannot be copied")


def pickled(env: Any, make_base_env: Callable[[], Any] | None = None) -> bytes:
    """Return a pickle of the environment. `make_base_env()` may replace its innermost layer."""
    file = io.BytesIO()
    with _REGISTRY_LOCK, ExitStack() as undo:
        # Importing the user's own modules would run them again, and lose what was since set there.
        for name in sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            if _is_users_own(name):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        _Pickler(file, layers_of(env)[-1], make_base_env).dump(env)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(
        self, file: io.BytesIO, base_env: Any, make_base_env: Callable[[], Any] | None
    ) -> None:
        super().__init__(file)
        self._base_env = base_env
        self._make_base_env = make_base_env

    def reducer_override(self, part: Any) -> Any:
        """Say how to rebuild each part, in the form that `object.__reduce__` documents.

        That is (maker, its arguments, state, list items, dict items, setter of the state), of
        which only the first two are needed.
        """
        if isinstance(part, _CODE):
            return super().reducer_override(part)
        if part is self._base_env and self._make_base_env is not None:
            return self._make_base_env, ()
        if _is_layer(part) and only_renders(part):  # the next layer takes its place
            return (lambda inner: inner), (layers_of(part)[1],)
        if _is_layer(part):  # its own pickling may drop its state, as VecNormalize's does
            state = {name: each for name, each in vars(part).items() if name != _MEMBERS}
            return object.__new__, (type(part),), state, None, None, _fill_layer
        if hasattr(type(part), "cache_info"):  # `functools.cache` would go by name
            return functools.cache, (part.__wrapped__,)
        if _can_be_pickled(part):
            return NotImplemented  # which means "as usual"
        attributes = getattr(part, "__dict__", {}).items()
        return Stub, (), {name: each for name, each in attributes if _can_be_pickled(each)}


class _DryRun(cloudpickle.Pickler):  # type: ignore[misc]
    """Raises if a part cannot be copied. It skips code and layers, which `_Pickler` handles."""

    def persistent_id(self, part: Any) -> str | None:
        if str(type(part).__module__).startswith("multiprocessing"):
            raise TypeError("a copy would reach the same pipe or the same shared memory")
        return "can always be copied" if isinstance(part, _CODE) or _is_layer(part) else None


def _can_be_pickled(part: object) -> bool:
    try:
        _DryRun(io.BytesIO()).dump(part)
    except Exception:  # an object's own pickling can raise anything
        return False
    return True


def _is_layer(part: object) -> bool:
    return hasattr(type(part), "step") and hasattr(type(part), "unwrapped")


def _is_users_own(name: str) -> bool:
    """Return whether this module is plain Python that is neither installed nor Python's own."""
    about = getattr(sys.modules.get(name), "__dict__", {})
    file = str(about.get("__file__"))
    if not file.endswith(".py") or name.split(".")[0] in _LIBRARIES:
        return False
    if about["__name__"] != name:  # an alias of another module
        return False
    return "-packages" not in file and not file.startswith(sysconfig.get_path("stdlib"))


def _fill_layer(layer: Any, state: dict[str, Any]) -> None:
    """Give a copied layer its attributes. Freeze its statistics, and let it reset at any time."""
    vars(layer).update(state)
    if "venv" in state:
        setattr(layer, _MEMBERS, dict(inspect.getmembers(type(layer))))
    if "obs_rms" in state:
        layer.training = layer.update_running_mean = False  # SB3's switch, and Gymnasium's
    if "allow_early_resets" in state:  # of Monitor
        layer.allow_early_resets = True
