"""What all kinds of rule share.

Two things are promised of a kind:

- Its fields are the stored format of `rule.json`. To change them, raise `SavedRule.VERSION`.
- The source of its `start` method is copied into `rule.py`, where `self` holds only the values of
  `constants()`. So `start` calls no other method and nothing else of this project, and uses only
  the standard modules that `training/replay/rule_code.py` imports for it. In return, the code that
  is deployed is the very code that was replayed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict

from baselines.dispatch.loop import Choose
from baselines.policies.timetable import Timetable
from twoq_env.logs import ArrivalLog
from twoq_env.model import QueueModel


class Decider:
    """Anything that can be replayed: a stored kind of rule, or a Python function."""

    reads_only_lengths: ClassVar[bool] = False
    """Whether the lengths and the server settle its answer, which can then be remembered."""
    reads_clock: ClassVar[bool] = False
    """Whether it cannot decide without the time of day."""
    has_memory: ClassVar[bool] = False
    """Whether its answer may change though the queues and the server do not, as time passes."""

    def start(self) -> Choose:
        """Return the rule as a function, with any memory fresh."""
        raise NotImplementedError

    @property
    def timetables(self) -> list[Timetable]:
        """The timetables that it follows. A live rule, which looks at the queues, has none."""
        return []


@dataclass(frozen=True)
class Function(Decider):
    """A rule that exists only as code, such as a user's own. It cannot be saved."""

    has_memory = True

    load: Callable[[], Choose]

    def start(self) -> Choose:
        """Return the rule as a function, with any memory fresh."""
        return self.load()


class StoredPart(BaseModel):
    """A part of a saved rule: plain data, which is checked when it is built or loaded."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def fits(self, n_queues: int) -> bool:
        """Return whether the data is whole. Unless overridden, each list has a value a queue."""
        lists = [value for _, value in self if isinstance(value, list)]
        return all(len(each) == n_queues for each in lists)

    def constants(self) -> dict[str, Any]:
        """Return what `self` holds in `rule.py`."""
        return self.model_dump(exclude={"kind"})


class Kind(StoredPart, Decider):
    """A rule that can be saved. A subclass names itself in `rule.json` by a field `kind`."""

    stands_for: ClassVar[tuple[type, ...]] = ()
    """The classes of baseline policy that `from_baseline` takes."""

    @classmethod
    def from_baseline(cls, policy: Any, model: QueueModel, log: ArrivalLog) -> Self:
        """Return the rule that decides as this baseline of the model does, on such a log."""
        raise NotImplementedError
