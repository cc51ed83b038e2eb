"""What makes a folder's runs less comparable than they look, in words."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from training.agents.algorithms import ALGORITHMS
from training.agents.recipes import recipe_for
from training.benchmarking.ranking import Ranking
from training.benchmarking.setting_result import SettingResult
from training.runs.run import Run
from twoq_env.phrases import listed

# Our algorithms finish their last rollout. Up to this multiple of the budget, that needs no word.
_TOLERATED_EXCESS = 1.01
_NAMES_SHOWN = 4


def caveats(settings: list[SettingResult], ranking: Ranking) -> list[str]:
    """Return a note for each reason to compare with care, the weightiest first."""
    notes = [*_on_missing_settings(settings, ranking), *_on_failures(settings)]
    for algo in ranking.algos:
        notes += _on_mixed_versions(algo, [each.runs_of(algo) for each in settings])
    runs_by_algo = {algo: _runs_of(algo, settings) for algo in ranking.algos}
    notes += _on_uncounted_steps(runs_by_algo)
    notes += _on_uneven_budgets(settings)
    notes += _on_excess_steps(runs_by_algo)
    return notes


def older_runs(algo: str, settings: list[SettingResult]) -> int:
    """Return how many of a built-in algorithm's runs were made with another recipe than today's."""
    return sum(_has_older_recipe(run) for run in _runs_of(algo, settings))


def _runs_of(algo: str, settings: list[SettingResult]) -> list[Run]:
    return [run for each in settings for run in each.runs_of(algo)]


def _on_missing_settings(settings: list[SettingResult], ranking: Ranking) -> Iterator[str]:
    in_use = [each for each in settings if any(each.gaps(algo) for algo in ranking.algos)]
    if len(ranking.shared) == len(in_use):
        return
    lacking = []
    for algo in ranking.algos:
        missing = [each.setting.name for each in in_use if not each.gaps(algo)]
        if missing:
            lacking.append(f"{algo} has not run {listed(missing, _NAMES_SHOWN)}")
    if ranking.shared:
        shared = listed([each.setting.name for each in ranking.shared], _NAMES_SHOWN)
        outcome = f"The ranking covers only what all the algorithms have run: {shared}."
    else:
        outcome = "Nothing is ranked, because no setting was run by all the algorithms."
    yield f"{outcome} For the whole suite, run the rest: {'; '.join(lacking)}."


def _on_failures(settings: list[SettingResult]) -> Iterator[str]:
    failures = Counter(failure.algo for each in settings for failure in each.failures)
    for algo, failed in sorted(failures.items()):
        finished = len(_runs_of(algo, settings))
        if finished:
            yield (
                f"{failed} of the {failed + finished} runs of {algo} failed. Until it is rerun, a "
                "failed run counts as worse than any that finished."
            )
        else:
            yield f"Every run of {algo} failed, so it is not ranked."


def _on_mixed_versions(algo: str, by_setting: list[list[Run]]) -> Iterator[str]:
    runs = [run for each in by_setting for run in each]
    older = sum(_has_older_recipe(run) for run in runs)
    differ_on_a_setting = any(_differ_in_recipe(each) for each in by_setting)
    if 0 < older < len(runs) or differ_on_a_setting:
        yield (
            f"The {algo} runs differ in recipe: {older} of {len(runs)} were made with other "
            "hyperparameters than this version's. The figures mix them, and results.csv gives "
            f"each run's own. To keep them apart, run this version's {algo} in a new folder."
        )
    elif older:
        yield (
            f"The {algo} runs were made by an earlier version, with other hyperparameters or "
            f"training code. For this version's {algo}, use a new folder."
        )
    learners = [run.learner for run in runs if run.learner]
    if any(one.differs_from(other) for one in learners for other in learners):
        yield f"The {algo} runs were made by different versions of its code. The figures mix them."


def _differ_in_recipe(runs: list[Run]) -> bool:
    """Runs of today's recipe differ only if their budgets do, however much of it they recorded."""
    kinds = [run.recipe if _has_older_recipe(run) else run.recipe and run.budget for run in runs]
    return any(kind != kinds[0] for kind in kinds)


def _has_older_recipe(run: Run) -> bool:
    if run.recipe is None or run.algo not in ALGORITHMS:
        return False
    todays = recipe_for(run.train_on or run.model, run.algo, run.budget)
    return not todays.is_recorded_as(run.recipe)


def _on_uncounted_steps(runs_by_algo: dict[str, list[Run]]) -> Iterator[str]:
    for algo, runs in runs_by_algo.items():
        if any(run.budget is None for run in runs):
            yield (
                f"{algo} has no counted budget, so it may have learned from any number of steps. "
                "To be counted, a learner takes (model, seed, budget), with no default for the "
                "budget, and steps the budget's environments."
            )
        if any(run.self_counted for run in runs):
            yield (
                f"The count of steps of {algo} is the learner's own word: it took them in an "
                "environment of its own, and reported them with budget.charge."
            )


def _on_excess_steps(runs_by_algo: dict[str, list[Run]]) -> Iterator[str]:
    algos_by_excess = defaultdict(list)  # those with the same excess share a note
    for algo, runs in runs_by_algo.items():
        furthest = max(runs, key=_share_of_budget)
        if _share_of_budget(furthest) > _TOLERATED_EXCESS:
            excess = f"{furthest.steps_used:,} for a budget of {furthest.budget:,}"
            algos_by_excess[excess].append(algo)
    for excess, algos in algos_by_excess.items():
        *others, last = algos
        who = f"Each of {', '.join(others)} and {last}" if others else last
        yield f"{who} went over its budget to finish a batch of steps: at most {excess}."


def _share_of_budget(run: Run) -> float:
    return run.steps_used / run.budget if run.steps_used and run.budget else 0.0


def _on_uneven_budgets(settings: list[SettingResult]) -> Iterator[str]:
    uneven = [
        each.setting.name
        for each in settings
        if len({run.budget for run in each.runs if run.budget is not None}) > 1
    ]
    if uneven:
        yield (
            f"The algorithms had different budgets on {listed(uneven, _NAMES_SHOWN)}. To give "
            "them all the same, pass `steps` with a new folder."
        )
