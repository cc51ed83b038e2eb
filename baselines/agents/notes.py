"""Tells the user what was assumed of a policy, and what to do when one is refused."""

import logging
from contextlib import suppress
from weakref import WeakValueDictionary

# The advice that ends most refusals. It works since a function is never checked for wrappers.
BY_HAND = "score a function of raw observations that does what the wrappers do, and then predicts"
# And that for any memory, as in a wrapper or a function.
WITH_A_STATE = (
    "give simulate an object whose predict keeps the memory in its state; "
    "docs/guides/train-with-memory.md has a ten-line example"
)

# Keyed by id, since a policy need not be hashable. An entry goes when its policy does.
_said: WeakValueDictionary[tuple[int, str], object] = WeakValueDictionary()


def say_once(policy: object, message: str) -> None:
    """Log the message, unless it has been logged for this policy before.

    It is not a Python warning, which would stop a program that runs with `-W error`.
    """
    key = (id(policy), message)
    if key not in _said:
        logging.getLogger("baselines").warning("%s", message)
        with suppress(TypeError):  # some objects allow no weak reference
            _said[key] = policy
