"""The tables that compare algorithms over the suite. Each lists the best first."""

from baselines.scoring.rows import Row
from training import wording
from training.benchmarking.headline import headline, the_same
from training.benchmarking.ranking import Ranking, share_passing, with_baselines
from training.benchmarking.result_table import ResultTable
from training.benchmarking.results import BenchmarkResult, SettingResult


def over_the_suite(result: BenchmarkResult) -> ResultTable:
    """Return each algorithm's rank, typical gap and worst gap."""
    return headline(result.ranking)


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
        covered = the_same(settings)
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
