"""What a gap is taken to: the best baseline that is known for a model.

Stored results keep only the reference's name. `kind_of` turns that back into what it means.
"""

from dataclasses import dataclass, field

from baselines.policies.checked import Policy
from baselines.scoring.loss_meter import Optimum
from baselines.scoring.rows import BEST_TIMETABLES, Row

OPTIMAL = "optimal"
FLOOR = "floor"


@dataclass(frozen=True)
class ReferenceKind:
    """What holds for every reference of one kind.

    Attributes:
        words: What follows "gap to", if that is not the baseline's own name.
        is_unbeatable: Whether no policy can cost less.
        is_target: Whether it stands for the best that a run could do, as a heuristic does not.
        is_attainable: Whether a policy that sees only the model's observations can earn it.
        caution: A sentence that belongs under any table of such gaps.
    """

    words: str | None = None
    is_unbeatable: bool = False
    is_target: bool = True
    is_attainable: bool = True
    caution: str = ""


_HEURISTIC = ReferenceKind(is_target=False)
_KINDS = {
    OPTIMAL: ReferenceKind("the optimum", is_unbeatable=True),
    FLOOR: ReferenceKind(
        "the floor",
        is_unbeatable=True,
        is_attainable=False,
        caution="The floor is the optimum with the hidden phase shown. No policy need reach it, "
        "and none can beat it.",
    ),
    **dict.fromkeys(BEST_TIMETABLES, ReferenceKind("the best timetable found")),
}


def kind_of(name: str) -> ReferenceKind:
    """Return the kind of the reference that has this name among the baselines."""
    return _KINDS.get(name, _HEURISTIC)


@dataclass(frozen=True)
class Reference:
    """One model's baseline, as something to take gaps to.

    Attributes:
        row: Its name and cost, with the error bound or the interval.
        policy: A policy that earns that cost, if there is one.
        solution: The solver's result, if it is one. Estimates are then made from their losses.
    """

    row: Row
    policy: Policy | None = field(repr=False)
    solution: Optimum | None = field(default=None, repr=False)

    @classmethod
    def solved(cls, name: str, solution: Optimum) -> "Reference":
        """Return the reference that a solver has found."""
        row = Row(name, solution.cost, 0.0, solution.error_bound)
        return cls(row, solution.policy if kind_of(name).is_attainable else None, solution)

    @property
    def name(self) -> str:
        """Its name among the baselines, and in stored results."""
        return self.row.name

    @property
    def kind(self) -> ReferenceKind:
        """What holds for it, and the words for it."""
        return kind_of(self.name)
