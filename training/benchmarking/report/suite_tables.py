"""The tables that compare algorithms over the suite. Each lists the best first."""

from baselines.scoring.rows import Row
from training import wording
from training.benchmarking.caveats import older_runs
from training.benchmarking.ranking import Ranking, share_passing, with_baselines
from training.benchmarking.report.result_table import ResultTable, count_of, gap_cell
from training.benchmarking.results import BenchmarkResult, SettingResult, SuiteSummary
from twoq_env.phrases import listed


def over_the_suite(result: BenchmarkResult) -> ResultTable:
    """Return the headline: each algorithm's rank, typical gap and worst gap."""
    ranking = result.ranking
    rows = [_headline_row(ranking, summary) for summary in ranking.summaries]
    heads = ("algorithm", "rank", "runs", "failed", "typical gap", "95% interval", "worst gap")
    note = [
        _what_is_covered(ranking),
        _what_the_typical_gap_is(ranking),
        "Its interval comes from resampling the seeds, and with few seeds it is too narrow.",
    ]
    if any(summary.failed for summary in ranking.summaries):
        note.append("A failed run counts as an infinite gap.")
    note.append(on_our_algorithms(result))
    note.append(_on_older_recipes(ranking))
    return ResultTable("Over the suite", heads, rows, (0,), " ".join(filter(None, note)))


def on_our_algorithms(result: BenchmarkResult) -> str:
    """Return what the built-in algorithms are, or nothing if none of them took part."""
    # Only they have a recipe. The name does not tell, since a user's learner may be called ppo.
    recipes = [run.recipe for each in result.settings for run in each.runs if run.recipe]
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
    words = f"Every row covers {_the_same(ranking.scored)}"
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


def _the_same(settings: list[SettingResult]) -> str:
    return "the same setting" if len(settings) == 1 else f"the same {len(settings)} settings"


def _what_the_typical_gap_is(ranking: Ranking) -> str:
    words = "The typical gap is the interquartile mean (IQM)"
    if not ranking.shared:
        return f"{words}: the mean of the middle half of the runs."
    if ranking.trim == 0:
        return f"{words}, which for so few runs is their plain mean."
    return f"{words}: the mean without the best and the worst {ranking.trim:.0%} of the runs."


def against_baselines(result: BenchmarkResult) -> ResultTable:
    """Return how often each algorithm beats the best timetable and the best heuristic."""
    ranking = result.ranking
    rows = [
        [
            summary.algo,
            wording.percent(summary.beats_heuristic, 0),
            wording.percent(summary.beats_timetable, 0),
            _share_with_the_best_cycle(ranking, summary.algo),
        ]
        for summary in ranking.summaries
        if with_baselines(ranking.settings_of(summary.algo))
    ]
    settings = with_baselines(ranking.shared or result.settings)
    timetable = wording.best_timetables(timetables_of(settings))
    heads = ("algorithm", "beat best heuristic", f"beat {timetable}", "settled into it")
    covered = "each algorithm's own settings, so they cannot be compared"
    if ranking.shared:
        covered = _the_same(settings)
    note = (
        f"These are the shares of runs that are cheaper, beyond any error, over {covered}. A "
        "timetable serves the queues in a fixed order, and a heuristic is a simple rule."
    )
    if any(each.setting.blind for each in settings):
        note += (
            " A blind agent sees only the time since each service, and its heuristic is round "
            "robin. The last column is the share of blind runs that repeat that timetable."
        )
    return ResultTable("Against the baselines", heads, rows, (0,), note)


def timetables_of(settings: list[SettingResult]) -> list[Row]:
    """Return the best timetable found on each setting whose baselines were scored."""
    return [each.timetable for each in settings if each.timetable is not None]


def _share_with_the_best_cycle(ranking: Ranking, algo: str) -> str:
    blind = [each for each in ranking.settings_of(algo) if each.setting.blind and each.timetable]
    if not blind:
        return ""
    return wording.percent(share_passing(SettingResult.found_best_cycle, algo, blind), 0)


def head_to_head(result: BenchmarkResult) -> ResultTable:
    """Return the chance that one algorithm beats another, for each pair."""
    place = {summary.algo: at for at, summary in enumerate(result.ranking.summaries)}
    pairs = sorted(result.comparisons, key=lambda pair: (place[pair.algo], place[pair.other]))
    rows = [
        [
            each.algo,
            each.other,
            wording.percent(each.probability, 0),
            wording.percent_range(each.interval, 0),
            str(each.settings),
        ]
        for each in pairs
    ]
    heads = ("algorithm", "beats", "probability", "95% interval", "settings")
    note = (
        "This is the chance that a run of the first is cheaper than a run of the second, on a "
        "setting that both ran. A tie counts as half. An interval that holds 50% settles nothing."
    )
    return ResultTable("Head to head", heads, rows, (0, 1), note)
