"""Checks of arguments. Each returns the value in its usual type, or raises an `InputError`."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from twoq_env.errors import InputError

MAX_COUNT = 10**12
MAX_RATE = 1e6

# Text that would be a value without its quotes, such as "0.9", "[1, 9]" or "true".
_VALUE_IN_QUOTES = re.compile(r"[\[( +-]*\.?\d[\d.,e\[\]() +-]*|true|false", re.IGNORECASE)


def plain(value: Any) -> Any:
    """Return an array of any library, such as PyTorch or JAX, as Python lists and numbers."""
    return value.tolist() if hasattr(value, "tolist") else value


def is_number(value: object) -> bool:
    """Return whether the value is a real number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def wrong_value(requirement: str, value: object) -> InputError:
    """Return the error for a value that fails a requirement, such as "n must be positive"."""
    if isinstance(value, str) and _VALUE_IN_QUOTES.fullmatch(value):
        return InputError(f"{requirement}; got {value!r}, which is text: remove the quotes")
    return InputError(f"{requirement}; got {value!r}")


def whole_number(name: str, value: Any, least: int, most: int = MAX_COUNT) -> int:
    """Return the value as an int, if it is a whole number from `least` to `most`."""
    value = plain(value)
    if not (is_number(value) and least <= value <= most and value == int(value)):
        raise wrong_value(f"{_marked(name)} must be a whole number from {least} to {most:g}", value)
    return int(value)


def positive_number(name: str, value: Any, most: float) -> float:
    """Return the value as a float, if it is above 0 and at most `most`."""
    if not (is_number(value) and 0 < value <= most):
        raise wrong_value(f"{_marked(name)} must be positive numbers up to {most:.0e}", value)
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return the value as a bool. Text is refused, since "false" would count as true."""
    is_single = not np.iterable(value)
    if not (is_single and value in (None, False, True)):
        raise wrong_value(f"{_marked(name)} must be true or false", value)
    return bool(value)


def as_list(name: str, values: Any, expected: str = "one number a queue") -> list[Any]:
    """Return the values as a list. `expected` says what it should hold."""
    values = plain(values)
    if isinstance(values, str | bytes | Mapping) or not np.iterable(values):
        raise wrong_value(f"{_marked(name)} needs a list, with {expected}", values)
    return [plain(value) for value in values]


def _marked(name: str) -> str:
    """Put an argument's name in backticks, as `errors.py` describes. A phrase stays as it is."""
    return f"`{name}`" if name.isidentifier() else name
