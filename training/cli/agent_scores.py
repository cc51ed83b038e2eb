"""How `compare`, `train` and `evaluate` show their agents beside the baselines."""

from collections.abc import Mapping, Sequence

from baselines.scoring.rows import Row
from baselines.scoring.scorer import Scorer
from training import wording
from training.cli import display, score_table


def show(
    scorer: Scorer,
    rows: list[Row],
    never_served: Mapping[str, Sequence[int]],
    *,
    json: bool,
    built_in: bool = True,
    more_keys: Mapping[str, object] | None = None,
) -> None:
    """Print the ranking. Then name each agent that starves a queue, or that a simple rule beats.

    Args:
        scorer: What the rows were scored against.
        rows: The scores of the baselines and of the agents.
        never_served: By agent, the queues that it never serves.
        json: Print one JSON object in place of the table.
        built_in: Whether the agents were trained by `train`.
        more_keys: Further keys for the JSON object.
    """
    verdicts = [wording.never_served(*each) for each in never_served.items() if each[1]]
    verdicts += score_table.lost_to_heuristics(scorer, rows)
    if json:
        scores = score_table.as_json(scorer, rows)
        display.print_json({**scores, "never_served": dict(never_served), **(more_keys or {})})
        for verdict in verdicts:
            display.note(verdict)  # on standard error, so that the output stays JSON
    else:
        score_table.print_ranking(scorer, rows, built_in)
        display.say(*verdicts)
