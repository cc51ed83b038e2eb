"""Models written in TOML."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from twoq_env.checks import wrong_value
from twoq_env.errors import InputError
from twoq_env.model import Phases, QueueModel, family

MODEL_KEYS = (*(field.name for field in fields(QueueModel)), "hidden")

_MAX_BYTES = 10**7  # the largest model, written out in full, is smaller


def read_toml(path: Path) -> dict[str, Any]:
    """Return a TOML file's table. The file may be in any encoding that Windows editors write."""
    with path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise InputError(f"{path} is over the limit of 10 MB for a TOML file")
    utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only a comment or a name can hold what is not ASCII, so a code page does no harm.
    text = content.decode("utf-16" if utf_16 else "utf-8-sig", errors="replace")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # bad syntax, endless digits or endless nesting
        raise InputError(f"{path} is not valid TOML: {error}") from None


def check_keys(table: Mapping[str, Any], known: Iterable[str]) -> None:
    """Refuse a table with an unknown key, and suggest the nearest known one."""
    known = list(known)
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            remedy = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
            raise InputError(f"there is no key {key!r}; {remedy}")


def as_keys(message: str, but: Collection[str] = ()) -> str:
    """Return a message about a file, with its arguments written as the file's keys.

    The `twoq` command would print `gamma` as --gamma, which misleads if a file gave the value. So
    the backticks go, except around the names in `but`.
    """
    return re.sub(r"`(\w+)`", lambda name: name[0] if name[1] in but else name[1], message)


def model_from_table(table: Mapping[str, Any]) -> QueueModel:
    """Return the model that a table describes.

    The keys are `QueueModel`'s fields. Phases without `transitions` go round in a cycle. If `rates`
    is a list of lists, the keys are `family`'s.
    """
    check_keys(table, MODEL_KEYS)
    rates = table.get("rates")
    if isinstance(rates, list) and any(isinstance(each, list) for each in rates):
        return family(**table)
    if "hidden" in table:
        raise InputError(
            "hidden is for a family, whose rates are a list of lists; to hide phases, put it "
            "under [phases]"
        )
    table = dict(table)
    if isinstance(table.get("phases"), Mapping):
        table["phases"] = _with_transitions(table["phases"])
    return QueueModel(**table)


def _with_transitions(phases: Mapping[str, Any]) -> dict[str, Any]:
    check_keys(phases, (field.name for field in fields(Phases)))
    factors = phases.get("factors")
    if not isinstance(factors, list | tuple):
        raise wrong_value("[phases] needs factors: one list of numbers a phase", factors)
    # The rows are made only when read, so that too many phases are refused before any work.
    return {"transitions": _cycle(len(factors)), **phases}


def _cycle(n_phases: int) -> Iterator[list[float]]:
    """Yield the rows of transitions in which each phase surely leads to the next."""
    for phase in range(n_phases):
        chances = [0.0] * n_phases
        chances[(phase + 1) % n_phases] = 1.0
        yield chances
