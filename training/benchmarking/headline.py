"""The table that ranks the algorithms over a suite, for the terminal, the report and a notebook."""

from training import wording
from training.benchmarking.caveats import older_runs
from training.benchmarking.ranking import Ranking
from training.benchmarking.result_table import ResultTable, count_of, gap_cell
from training.benchmarking.setting_result import SettingResult
from training.benchmarking.summaries import SuiteSummary
from twoq_env.phrases import listed


def headline(ranking: Ranking) -> ResultTable:
    """Return the headline: each algorithm's rank, typical gap and worst gap."""
    rows = [_headline_row(ranking, summary) for summary in ranking.summaries]
    heads = ("algorithm", "rank", "runs", "failed", "typical gap", "95% interval", "worst gap")
    note = [
        _what_is_covered(ranking),
        _what_the_typical_gap_is(ranking),
        "Its interval comes from resampling the seeds, and with few seeds it is too narrow.",
    ]
    if any(summary.failed for summary in ranking.summaries):
        note.append("A failed run counts as an infinite gap.")
    note.append(on_our_algorithms(ranking))
    note.append(_on_older_recipes(ranking))
    return ResultTable("Over the suite", heads, rows, (0,), " ".join(filter(None, note)))


def on_our_algorithms(ranking: Ranking) -> str:
    """Return what the built-in algorithms are, or nothing if none of them took part."""
    # Only they have a recipe. The name does not tell, since a user's learner may be called ppo.
    recipes = [run.recipe for each in ranking.settings for run in each.runs if run.recipe]
    # The sentence is not true of version 0.1's runs, whose recipes are known by this key.
    took_part = any("lanes" not in recipe for recipe in recipes)
    return wording.BUILT_IN_AGENTS if took_part else ""


def _on_older_recipes(ranking: Ranking) -> str:
    """Say which rows are not wholly today's algorithm, as the table may be quoted on its own."""
    older = {algo: older_runs(algo, ranking.scored_settings_of(algo)) for algo in ranking.algos}
    parts = [f"{count_of(count, 'run')} of {algo}" for algo, count in older.items() if count]
    if not parts:
        return ""
    return f"An earlier version, which trained in another way, made {' and '.join(parts)}."


def _headline_row(ranking: Ranking, summary: SuiteSummary) -> list[str]:
    settings = ranking.scored_settings_of(summary.algo)
    runs = sum(len(each.gaps(summary.algo)) for each in settings)
    failed = sum(each.failed(summary.algo) for each in settings)
    interval = "needs 2 seeds"
    if summary.interval is not None:
        interval = " to ".join(gap_cell(end) for end in summary.interval)
    return [
        summary.algo,
        "unranked" if summary.rank is None else str(summary.rank),
        str(runs),
        str(failed) if failed else "",
        gap_cell(summary.iqm),
        interval,
        gap_cell(summary.worst),
    ]


def _what_is_covered(ranking: Ranking) -> str:
    if not ranking.shared:
        return "Each row covers other settings, so the rows cannot be compared."
    words = f"Every row covers {the_same(ranking.scored)}"
    words += ", with equal weight." if len(ranking.scored) > 1 else "."
    left_out = [each for each in ranking.shared if each not in ranking.scored]
    if left_out:
        names = listed(each.setting.name for each in left_out)
        words += f" Settings whose reference a good agent can beat are left out: {names}."
    for algo in ranking.algos:
        failed = sum(each.failed(algo) for each in left_out)
        if failed:
            words += f" There, {count_of(failed, 'run')} of {algo} failed."
    return words


def the_same(settings: list[SettingResult]) -> str:
    """Return words such as "the same 3 settings"."""
    return "the same setting" if len(settings) == 1 else f"the same {len(settings)} settings"


def _what_the_typical_gap_is(ranking: Ranking) -> str:
    words = "The typical gap is the interquartile mean (IQM)"
    if not ranking.shared:
        return f"{words}: the mean of the middle half of the runs."
    if ranking.trim == 0:
        return f"{words}, which for so few runs is their plain mean."
    return f"{words}: the mean without the best and the worst {ranking.trim:.0%} of the runs."
