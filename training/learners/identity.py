"""A digest of a learner, which ties stored runs to the code and the arguments that made them.

A learner from a file is known by that file and all that it imports from its folder. A function
passed in Python is known by its source, and by the values and the user's own code that the source
names, so the rest of a script is free to change. Comments and layout never count.
"""

import copyreg
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from types import FunctionType, MethodType, ModuleType
from typing import Any, Literal, NamedTuple

from training.learners import source
from training.learners.user_code import UserCode, sources_of

_PLAIN_TYPES = (bool, int, float, complex, str, type(None))
_DIGEST_LENGTH = 16  # hex digits: 64 bits make a chance match negligible
_PICKLE_PROTOCOL = 4
# From 3.14, Python writes a function that evaluates annotations, and keeps it under these names.
_ANNOTATION_FUNCTIONS = ("__annotate__", "__annotate_func__")


class Identity(NamedTuple):
    """The fields of the same names in a `LearnerRecord`."""

    fingerprint: str
    method: Literal["files", "function"]
    unread: tuple[str, ...] = ()


def of_files(code: UserCode) -> Identity:
    """Identify a learner by its files and its literal arguments."""
    # Stored runs hold digests of exactly these parts, so their form must not change.
    parts = [code.function, *sorted(map(source.normalised, code.sources.values()))]
    if code.arguments:
        parts.append(_Digester().digest(code.arguments))
    return Identity(_hashed(parts), "files")


def of_function(learner: object) -> Identity:
    """Identify a function, a `functools.partial` or any other callable."""
    digester = _Digester(learner.func if isinstance(learner, functools.partial) else learner)
    try:
        fingerprint = digester.digest(learner)
    except RecursionError:
        return Identity("", "function", ("its values, which are nested too deeply",))
    return Identity(fingerprint, "function", tuple(sorted(digester.unread)))


class _Digester:
    """Digests a value from the digests of its parts. What it cannot read is named in `unread`."""

    def __init__(self, learner: object = None) -> None:
        self.unread: set[str] = set()
        self._learner = learner
        self._digests: dict[int, str] = {}
        self._held: list[object] = []  # keeps values alive, so that no id is used twice

    def digest(self, value: Any) -> str:
        """Return text that is the same for equal values, in any process."""
        if type(value) in _PLAIN_TYPES:
            return repr(value)
        if type(value) in (bytes, bytearray):
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._digests:
            self._held.append(value)
            self._digests[id(value)] = "itself"  # stands in while a value that holds itself is read
            parts = [self.digest(part) for part in self._parts(value)]
            if type(value) in (dict, set, frozenset):  # their order means nothing
                parts.sort()
            self._digests[id(value)] = _hashed([type(value).__name__, *parts])
        return self._digests[id(value)]

    def _parts(self, value: Any) -> Iterable[object]:
        """Return the values that together decide what this one is."""
        if type(value) in (list, tuple, set, frozenset):
            return list(value)
        if type(value) is dict:
            return value.items()
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, type):
            return _class_parts(value)
        if isinstance(value, ModuleType):
            return [value.__name__, _users_sources(value.__name__)]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        is_users_object = source.is_users_module(type(value).__module__)
        if "__wrapped__" in dir(value) and not is_users_object:
            return [value.__wrapped__]  # of a static method, or of a function with a cache
        try:
            return _object_parts(value)
        except Exception:  # an object's own code refused, as that of a lock or an open file does
            self.unread.add(f"a value of type {type(value).__name__}")
            return []

    def _function_parts(self, function: FunctionType) -> list[object]:
        """Know a library's function by its name, and the user's by its text and all it names."""
        parts: list[object] = [function.__defaults__, function.__kwdefaults__, _closure(function)]
        is_users = source.is_users_file(function.__code__.co_filename)
        if source.is_generated(function) or not (is_users or function is self._learner):
            return [_package_of(function), function.__qualname__, *parts]

        definition = source.definition_of(function)
        if definition is None:
            self.unread.add(f"the source of {function.__name__}")
            return parts
        parts.append(definition.text)
        if is_users:
            used = definition.global_names & function.__globals__.keys()
            parts.append({name: function.__globals__[name] for name in used})
            parts.append(_module_values(function, definition))
            parts.append({name: _users_sources(name) for name in definition.imports})
            parts.append(vars(function))  # as after `learn.rate = 0.1`
        return parts


def _closure(function: FunctionType) -> dict[str, object]:
    """Return the values that a function takes from the functions around it."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable is not yet assigned
            values[name] = cell.cell_contents
    return values


def _module_values(function: FunctionType, definition: source.Definition) -> dict[str, object]:
    """Return what a function reads from the user's modules, as a script may set `config.RATE`."""
    known = function.__globals__ | _closure(function)
    values = {}
    for name, attribute in definition.attributes:
        module = known.get(name)
        if isinstance(module, ModuleType) and source.is_users_module(module.__name__):
            values[f"{name}.{attribute}"] = vars(module).get(attribute)
    return values


def _package_of(value: object) -> str:
    """Tell two libraries' `PPO` apart. A move within one library changes nothing."""
    module = getattr(value, "__module__", None) or ""
    return module.partition(".")[0]


def _class_parts(kind: type) -> list[object]:
    if not source.is_users_module(kind.__module__):
        return [_package_of(kind), kind.__qualname__]
    members = {
        name: member
        for name, member in _without_annotation_functions(vars(kind)).items()
        if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))  # Python's own
    }
    return [kind.__name__, kind.__bases__, source.class_text(kind), members]


def _users_sources(module: str) -> list[str]:
    """Return the source of a user's module and of all that it imports from its folder."""
    folder = source.users_folder_of(module)
    if folder is None:
        return []
    return sorted(map(source.normalised, sources_of(module, folder).values()))


def _object_parts(value: Any) -> list[object]:
    """Return an object's state, as a rule in the form that pickle would store."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(value, torch.Tensor):  # its pickle holds an address
        numbers = value.detach().cpu().contiguous().reshape(-1)
        as_bytes = numbers.view(torch.uint8).numpy()  # NumPy lacks some types, such as bfloat16
        return [str(value.dtype), tuple(value.shape), value.requires_grad, as_bytes]

    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(reduced, str):  # the name of a global, such as a built-in function
        return [_package_of(value), reduced]
    # The last three are optional: https://docs.python.org/3/library/pickle.html#object.__reduce__
    make, arguments, state, list_items, dict_items = (*reduced, None, None, None)[:5]
    if isinstance(state, dict):
        state = _without_caches(value, state)
        state = _without_annotation_functions(state)  # `functools.update_wrapper` copies one
    return [make, arguments, state, list(list_items or ()), list(dict_items or ())]


def _without_caches(owner: object, state: dict[str, object]) -> dict[str, object]:
    """Leave out cached properties, which come and go while the object stays the same."""
    return {
        name: value
        for name, value in state.items()
        if not isinstance(getattr(type(owner), str(name), None), functools.cached_property)
    }


def _without_annotation_functions(members: Mapping[str, object]) -> dict[str, object]:
    """Leave out what has no source of its own. The annotations are in their owner's text."""
    return {name: value for name, value in members.items() if name not in _ANNOTATION_FUNCTIONS}


def _hashed(parts: Iterable[str]) -> str:
    text = "\0".join(parts).encode(errors="backslashreplace")
    return hashlib.sha256(text).hexdigest()[:_DIGEST_LENGTH]
