"""The ranked table that `compare`, `solve`, `train` and `evaluate` all show."""

from dataclasses import asdict
from typing import Any

from baselines.mdp.limits import MAX_GAMMA
from baselines.scoring.rows import HEURISTICS, Row, ranked
from baselines.scoring.scorer import Scorer, scorer_for
from baselines.threads import one_blas_thread
from training import wording
from training.agents.algorithms import ALGORITHMS
from training.cli import display
from training.policy_ranking import TEXT_COLUMNS, PolicyRanking
from twoq_env.model import as_table
from twoq_env.view import View

_SLOW_GAMMA = 0.999  # an episode then has about 25,000 periods, which take some seconds


def scored_baselines(view: View) -> tuple[Scorer, list[Row]]:
    """Solve the model and score its baselines, showing progress and any warnings."""
    with display.working("Solving"), one_blas_thread():
        scorer = scorer_for(view)
    for warning in wording.model_warnings(scorer):
        display.warn(warning)
    simulates = not view.blind and scorer.optimum_by_state is None
    if simulates and _SLOW_GAMMA < view.model.gamma <= MAX_GAMMA:
        display.warn(
            f"some baselines must be simulated, and at a `gamma` above {_SLOW_GAMMA} their "
            "episodes are so long that this can take minutes"
        )
    with display.working("Scoring the baselines"), one_blas_thread():
        return scorer, scorer.rows


def as_json(scorer: Scorer, rows: list[Row]) -> dict[str, Any]:
    """The model and the ranking, as `--json` prints them."""
    return {
        "model": as_table(scorer.model),
        "blind": scorer.view.blind,
        "overloaded": scorer.model.overloaded,
        "reference": scorer.reference.name,
        "policies": [{**asdict(row), "exact": row.exact} for row in ranked(rows)],
    }


def print_ranking(scorer: Scorer, rows: list[Row], built_in: bool = True) -> None:
    """Print the model, the rows from best to worst, and how to read them.

    Args:
        scorer: What the rows were scored against.
        rows: The scores of the baselines and of any agents.
        built_in: Whether agents named ppo, dqn or a2c were trained by `train`. One from a
            user's own zip has its own network.
    """
    ranking = PolicyRanking.of(scorer, rows)
    display.say(ranking.title)
    display.print_table(ranking.heads, ranking.cells, TEXT_COLUMNS)
    display.say(*ranking.notes)
    if built_in and any(row.name in ALGORITHMS for row in rows):
        display.say(wording.BUILT_IN_AGENTS)


def lost_to_heuristics(scorer: Scorer, rows: list[Row]) -> list[str]:
    """A sentence for each trained agent that a simple rule clearly beats."""
    rule = scorer.best_row(HEURISTICS)
    return [
        f"The trained {row.name} lost to the simple rule {rule.name}: it costs "
        f"{wording.percent((1 + row.gap) / (1 + rule.gap) - 1)} more."
        for row in rows
        if row not in scorer.rows and rule.beats(row)
    ]
