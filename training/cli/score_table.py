"""The ranked table that `compare`, `solve`, `train` and `evaluate` all show."""

from dataclasses import asdict
from typing import Any

from baselines.scoring.yardstick import EPISODES, Row, Yardstick, ranked, yardstick_for
from baselines.timetables.search import best_timetable
from training import wording
from training.cli import display
from twoq_env.model import QueueModel
from twoq_env.view import View


def scored_baselines(model: QueueModel, blind: bool) -> tuple[Yardstick, list[Row]]:
    with display.working("Solving"):
        yardstick = yardstick_for(View(model, blind))
    for warning in model_warnings(yardstick):
        display.warn(warning)
    with display.working("Scoring the baselines"):
        return yardstick, yardstick.rows


def model_warnings(yardstick: Yardstick) -> list[str]:
    model, warnings = yardstick.model, []
    if model.overloaded:
        warnings.append(
            f"the system is overloaded: {sum(model.rates):g} customers arrive a period and one "
            f"service takes {model.capacity}, so the queues grow without end under every policy"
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
    display.say(wording.describe_model(yardstick.model, yardstick.view.blind))
    display.print_table(
        ("policy", "cost", f"gap to {yardstick.reference}", "score", "timetable"),
        (
            (
                r.name,
                wording.cost(r.cost),
                wording.gap(r),
                wording.certainty(r),
                wording.timetable(r),
            )
            for r in ranked(rows)
        ),
        text=(0, 3, 4),
    )
    if not all(row.exact for row in rows):
        display.say(
            f"Estimates are from {EPISODES} episodes, with the same arrivals for every policy. "
            "Intervals are 95%, and those of their gaps are paired."
        )
    if not best_timetable(yardstick.model).proven:
        display.say("The row best-timetable is the best one found, and is not proven best.")
