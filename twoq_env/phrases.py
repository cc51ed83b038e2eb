"""Pieces of sentences that the messages of every layer share."""

import unicodedata
from collections.abc import Iterable

_LONGEST_NAME = 80  # a cell of a misread file can be a whole paragraph


def listed(names: Iterable[str], at_most: int | None = None, quoted: bool = False) -> str:
    """Join names for a sentence.

    Args:
        names: The names, in the order in which to give them.
        at_most: How many to give. Any others are only counted.
        quoted: Put each in quotes, and cut it short if it is very long. This suits names that
            come from a user's file.

    Example:
        >>> listed(["ppo", "dqn", "a2c"])
        'ppo, dqn, a2c'
        >>> listed(["big", "small", "tiny"], at_most=2, quoted=True)
        "'big', 'small' and 1 more"
    """
    names = list(names)
    shown = names[:at_most]
    text = ", ".join(repr(name[:_LONGEST_NAME]) if quoted else name for name in shown)
    if len(shown) < len(names):
        text += f" and {len(names) - len(shown):,} more"
    return text


def printable(text: str) -> str:
    """Escape the control characters in a user's text, so that they cannot steer the terminal."""
    return "".join(
        ascii(character).strip("'") if unicodedata.category(character) == "Cc" else character
        for character in text
    )
