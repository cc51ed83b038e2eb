"""The ranked table that `compare`, `solve`, `train` and `evaluate` all show."""

from dataclasses import asdict
from typing import Any

from baselines.scoring.yardstick import (
    EPISODES,
    HEURISTICS,
    Row,
    Yardstick,
    best_of,
    ranked,
    yardstick_for,
)
from baselines.timetables.search import best_timetable
from training import wording
from training.cli import display
from twoq_env.view import View


def scored_baselines(view: View) -> tuple[Yardstick, list[Row]]:
    with display.working("Solving"):
        yardstick = yardstick_for(view)
    for warning in model_warnings(yardstick):
        display.warn(warning)
    with display.working("Scoring the baselines"):
        return yardstick, yardstick.rows


def model_warnings(yardstick: Yardstick) -> list[str]:
    model, warnings = yardstick.model, []
    if model.overloaded:
        warnings.append(
            f"the system is overloaded: even with full services, the arrivals need "
            f"{model.dynamics.load:.0%} of the server's time, so the queues grow without end"
        )
    if yardstick.why_no_optimum is not None:
        warnings.append(f"the optimum is left out: {yardstick.why_no_optimum}")
    return warnings


def as_json(yardstick: Yardstick, rows: list[Row]) -> dict[str, Any]:
    return {
        "model": asdict(yardstick.model),
        "blind": yardstick.view.blind,
        "overloaded": yardstick.model.overloaded,
        "reference": yardstick.reference,
        "policies": [{**asdict(row), "exact": row.exact} for row in ranked(rows)],
    }


def as_csv(yardstick: Yardstick, rows: list[Row]) -> list[dict[str, Any]]:
    return [
        {
            "name": row.name,
            "cost": row.cost,
            "gap": row.gap,
            "reference": yardstick.reference,
            **row.details(),
        }
        for row in ranked(rows)
    ]


def print_ranking(yardstick: Yardstick, rows: list[Row]) -> None:
    reference = yardstick.reference
    display.say(wording.describe_model(yardstick.model, yardstick.view.blind))
    display.print_table(
        ("policy", "cost", f"gap to {reference}", "score", "what it is"),
        (
            (r.name, wording.cost(r.cost), wording.gap(r), wording.certainty(r), _described(r))
            for r in ranked(rows)
        ),
        text=(0, 3, 4),
    )
    display.say(
        "Cost is discounted waiting, so lower is better. An exact score is computed, not sampled, "
        "and is right to one part in a million."
    )
    if reference == "floor":
        display.say("The phase is hidden, so no policy need reach the floor, and none can beat it.")
    if not all(row.exact for row in rows):
        display.say(
            f"An estimate is from {EPISODES} episodes, with the same arrivals for every policy. "
            "Its intervals are 95%."
        )
    if not best_timetable(yardstick.model).proven:
        display.say("The row best-timetable is the best one found, and is not proven best.")


def lost_to_heuristics(yardstick: Yardstick, rows: list[Row]) -> list[str]:
    """A sentence for each trained agent that a simple rule clearly beats."""
    rule = best_of(yardstick.rows, HEURISTICS)
    return [
        f"The trained {row.name} lost to the simple rule {rule.name}: it costs "
        f"{wording.percent((1 + row.gap) / (1 + rule.gap) - 1)} more."
        for row in rows
        if row not in yardstick.rows and rule.beats(row)
    ]


def _described(row: Row) -> str:
    parts = (wording.meaning(row.name) or "trained agent", wording.timetable(row))
    return ": ".join(filter(None, parts))
