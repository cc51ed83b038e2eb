"""What makes a folder's runs less comparable than they look, in words."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from training.agents.recipes import ALGORITHMS, recipe_for
from training.runs.run import Run

_NAMES_SHOWN = 4


def caveats(by_setting: dict[str, list[Run]]) -> list[str]:
    notes: list[str] = []
    for algo in sorted({run.algo for runs in by_setting.values() for run in runs}):
        own = [[run for run in runs if run.algo == algo] for runs in by_setting.values()]
        notes += _of_algorithm(algo, own)
    budgets = {name: {run.budget for run in runs} - {None} for name, runs in by_setting.items()}
    if uneven := [name for name, found in budgets.items() if len(found) > 1]:
        notes.append(
            f"The algorithms had different budgets on {_listed(uneven)}. To give them all the "
            "same, pass --steps with a new folder."
        )
    return notes


def _of_algorithm(algo: str, by_setting: list[list[Run]]) -> Iterator[str]:
    runs = [run for each in by_setting for run in each]
    older = sum(map(_has_older_recipe, runs))
    recipes = ({json.dumps(run.recipe, sort_keys=True) for run in each} for each in by_setting)
    if 0 < older < len(runs) or any(len(found) > 1 for found in recipes):
        yield (
            f"The {algo} runs differ in recipe: {older} of {len(runs)} were made with other "
            "hyperparameters than this version's. The figures mix them, and results.csv gives "
            "each run's own."
        )
    if len({run.learner.fingerprint for run in runs if run.learner}) > 1:
        yield f"The {algo} runs were made by different versions of its code. The figures mix them."
    if any(run.budget is None for run in runs):
        yield (
            f"{algo} has no counted budget, so it may have learned from any number of steps. To be "
            "counted, a learner takes (model, seed, budget), with no default for the budget, and "
            "steps the budget's environments."
        )
    used, budget = max(
        ((r.steps_used or 0, r.budget or 1) for r in runs), key=lambda x: x[0] / x[1]
    )
    if used > 1.01 * budget:
        yield (
            f"{algo} went over its budget to finish a batch of steps: at most {used:,} for a "
            f"budget of {budget:,}."
        )


def _has_older_recipe(run: Run) -> bool:
    if run.recipe is None or run.algo not in ALGORITHMS:
        return False
    todays = asdict(recipe_for(run.model, run.algo, run.budget))
    return bool(run.recipe != json.loads(json.dumps(todays)))


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
