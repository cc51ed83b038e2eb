"""The ranked table of one model's policies, which the commands print and `rank` returns."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from baselines.policies.checked import Policy
from baselines.scoring.rows import BEST_TIMETABLES, Row, ranked
from baselines.scoring.scorer import Scorer, scorer_for
from baselines.threads import one_blas_thread
from training import tables, wording
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.view import View

if TYPE_CHECKING:
    import pandas as pd

TEXT_COLUMNS = (0, 3, 4)


@dataclass(frozen=True, repr=False)
class PolicyRanking:
    """Policies from the best to the worst, with their costs and gaps.

    Attributes:
        view: The model, and what its policies see.
        reference: The name of the baseline that gaps are taken to.
        rows: The scores, best first.
        episodes: How many are behind an estimate.
        others: What to call a policy that is no baseline.
    """

    view: View
    reference: str
    rows: list[Row]
    episodes: int
    others: str = "trained agent"

    @classmethod
    def of(cls, scorer: Scorer, rows: list[Row]) -> "PolicyRanking":
        """Return the ranking of rows that this scorer has scored."""
        return cls(scorer.view, scorer.reference.name, ranked(rows), scorer.episodes)

    @property
    def title(self) -> str:
        """The model, in one line."""
        return wording.describe_model(self.view.model, self.view.blind)

    @property
    def heads(self) -> tuple[str, ...]:
        """The columns' titles."""
        return ("policy", "cost", f"gap to {self.reference}", "score", "what it is")

    @property
    def cells(self) -> list[tuple[str, ...]]:
        """The rows, in words."""
        return [self._cells_of(row) for row in self.rows]

    @property
    def notes(self) -> list[str]:
        """Sentences on how to read the table."""
        notes = [
            "Cost is discounted waiting, so lower is better. An exact score is computed, not "
            "sampled, and is right to one part in a million.",
            *wording.on_the_references([(self.reference, self.rows)]),
        ]
        if not all(row.exact for row in self.rows):
            notes.append(
                f"An estimate is from {self.episodes} episodes, with the same arrivals for every "
                "policy. Its intervals are 95%."
            )
        if any(row.name == "best-timetable" and not row.proven for row in self.rows):
            notes.append("The row best-timetable is the best one found, and is not proven best.")
        if self.view.blind and self.view.shows_member:
            notes.append(
                "A timetable is the same for every member. A blind policy still sees the member's "
                "rates, so it can do far better."
            )
        return notes

    @property
    def records(self) -> list[dict[str, Any]]:
        """The rows, as the lines of `results.csv`."""
        return [
            {
                "name": row.name,
                "cost": row.cost,
                "gap": row.gap,
                "reference": self.reference,
                **row.details(),
                "proven": row.proven if row.name in BEST_TIMETABLES else None,
            }
            for row in self.rows
        ]

    def to_frame(self) -> "pd.DataFrame":
        """Return the columns of `results.csv`, indexed by name. A gap of 0.01 is 1%."""
        import pandas as pd  # slow to load

        return pd.DataFrame(self.records).set_index("name")

    def __repr__(self) -> str:
        table = tables.as_text(self.heads, self.cells, TEXT_COLUMNS)
        return "\n".join([self.title, table, *self.notes])

    def _repr_html_(self) -> str:
        return tables.as_html(self.title, self.heads, self.cells, TEXT_COLUMNS, self.notes)

    def _cells_of(self, row: Row) -> tuple[str, ...]:
        meaning = wording.row_meaning(row) or self.others
        order = wording.timetable(row)
        return (
            row.name,
            wording.cost(row.cost),
            wording.gap(row),
            wording.certainty(row),
            f"{meaning}: {order}" if order else meaning,
        )


@one_blas_thread()
def rank(
    model: QueueModel, policies: Mapping[str, Policy] | None = None, blind: bool = False
) -> PolicyRanking:
    """Rank your policies among the optimum, the timetables and the simple rules.

    Each is scored exactly where that is possible, and otherwise by simulation. PyTorch is not used.

    Args:
        model: The system.
        policies: By name, any that `baselines.simulate` takes.
        blind: Whether all policies observe ages in place of lengths.

    Returns:
        The table of `twoq compare`. It prints as text, and shows as HTML in a notebook. Its
        `to_frame()` gives a pandas `DataFrame` of `cost`, `gap` and more, indexed by name.

    Raises:
        InputError: A policy cannot be scored, or has the name of a baseline.

    Example:
        >>> from twoq_env import QueueModel
        >>> ranking = rank(QueueModel((1, 9)), {"mine": lambda lengths: lengths.argmax(axis=1)})
        >>> print(f"{ranking.to_frame().loc['mine', 'gap']:.1%}")
        10.6%
    """
    view = View(model, blind)
    policies = {} if policies is None else policies
    if not (isinstance(policies, Mapping) and all(isinstance(name, str) for name in policies)):
        raise TypeError('give the policies in a dict by their names, as in {"mine": policy}')
    for name in policies:
        if wording.meaning(name):
            raise InputError(f"{name!r} is the name of a baseline; call your policy something else")

    scorer = scorer_for(view)
    for warning in wording.model_warnings(scorer):
        logging.getLogger("training").warning(warning)
    own_rows = [scorer.score(name, policy) for name, policy in policies.items()]
    return replace(PolicyRanking.of(scorer, scorer.rows + own_rows), others="your policy")
