"""The tables that the command and the report share, each with the words that explain it."""

from dataclasses import dataclass

from baselines.scoring.yardstick import HEURISTICS
from training import wording
from training.benchmarking.results import TARGETS, BenchmarkResult, Efficiency
from training.runs.run import Run

_REFERENCES = {"optimal": "the optimum", "floor": "the floor"}
_NO_GAP = 1e-5


@dataclass(frozen=True)
class Table:
    """The columns numbered in `text` align left."""

    title: str
    heads: tuple[str, ...]
    rows: list[list[str]]
    text: tuple[int, ...]
    note: str = ""


def reference_words(name: str) -> str:
    return _REFERENCES.get(name, name)


def gaps_by_setting(result: BenchmarkResult) -> Table:
    references = {each.setting.name: each.baselines.reference for each in result.settings}
    rows = [
        [each.setting, each.algo, str(each.runs)]
        + [wording.percent(gap, 4) for gap in (each.mean, each.median, each.worst)]
        + [reference_words(references[each.setting]), "exact" if each.exact else "estimate"]
        for each in result.by_setting
    ]
    heads = ("setting", "algorithm", "runs", "mean gap", "median", "worst", "gap to", "score")
    return Table("Gaps by setting", heads, rows, (0, 1, 6, 7), what_a_gap_is(result))


def what_a_gap_is(result: BenchmarkResult) -> str:
    references = {each.baselines.reference for each in result.settings} - {""}
    words = [
        "A gap is how much more a run's final policy costs than the reference, so lower is better.",
        "An exact score is computed, and an estimate is simulated.",
    ]
    if "floor" in references:
        words.append(
            "The floor is the optimum with the hidden phase shown, and may be out of reach."
        )
    for name in sorted(references - set(_REFERENCES)):
        words.append(f"A gap to {name} ({wording.meaning(name)}) can be negative.")
    return " ".join(words)


def over_the_suite(result: BenchmarkResult) -> Table:
    rows = [
        [
            *(each.algo, str(each.runs), wording.percent(each.iqm, 4)),
            wording.percent_range(each.interval, 4) if each.interval else "needs 2 seeds",
            wording.percent(each.worst, 4),
        ]
        for each in result.summaries
    ]
    heads = ("algorithm", "runs", "typical gap", "95% interval", "worst gap")
    note = (
        "The typical gap is the interquartile mean (IQM): the mean of the middle half of the runs. "
        "Its interval comes from resampling the seeds, and with few seeds it is too narrow."
    )
    if len({each.baselines.reference in HEURISTICS for each in result.settings}) > 1:
        note += " Settings whose gaps are to a heuristic are left out."
    return Table("Over the suite", heads, rows, (0,), note)


def against_baselines(result: BenchmarkResult) -> Table:
    rows = [
        [
            each.algo,
            *(wording.percent(share, 0) for share in (each.beats_timetable, each.beats_heuristic)),
            "" if each.found_best_cycle is None else f"{each.found_best_cycle} runs",
        ]
        for each in result.summaries
    ]
    heads = ("algorithm", "beat best timetable", "beat best heuristic", "found best cycle")
    note = (
        "These are the shares of runs that are cheaper, beyond any error. A timetable serves the "
        "queues in a fixed order, and a heuristic is a simple rule."
    )
    if any(each.setting.blind for each in result.settings):
        note += (
            " A blind agent sees only the time since each service, and its heuristic is round "
            "robin. The last column counts the blind runs that settled into the best timetable."
        )
    return Table("Against the baselines", heads, rows, (0,), note)


def sample_efficiency(result: BenchmarkResult) -> Table:
    rows = [
        [each.setting, each.algo, f"{each.budget:,}", f"{each.steps_used:,}"]
        + [_steps_needed(target) for target in each.efficiency]
        if each.efficiency
        else [each.setting, each.algo, "not counted", "-", *["-"] * len(TARGETS)]
        for each in result.by_setting
    ]
    targets = (f"steps to stay under {100 * gap:g}%" for gap in TARGETS.values())
    heads = ("setting", "algorithm", "budget", "steps used", *targets)
    note = (
        "The steps are those of the checkpoint from which the gap stays that low, for the median "
        "run. It may have got there earlier, between checkpoints. In brackets is how many runs got "
        "there at all."
    )
    is_counted = any(each.efficiency for each in result.by_setting)
    return Table("Sample efficiency", heads, rows if is_counted else [], (0, 1), note)


def head_to_head(result: BenchmarkResult) -> Table:
    rows = [
        [
            *(each.algo, each.other, wording.percent(each.probability, 0)),
            *(wording.percent_range(each.interval, 0), str(each.settings)),
        ]
        for each in result.comparisons
    ]
    heads = ("algorithm", "beats", "probability", "95% interval", "settings")
    note = (
        "This is the chance that a run of the first is cheaper than a run of the second, on a "
        "setting that both ran. A tie counts as half. An interval that holds 50% settles nothing."
    )
    return Table("Head to head", heads, rows, (0, 1), note)


def costliest_states(run: Run, setting: str) -> Table:
    """Without rows, the note says why."""
    title = f"Where {run.algo} loses on {setting} (seed {run.seed})"
    rows = [wording.loss_cells(run.view, loss) for loss in run.losses]
    excess = run.score.cost - run.score.cost / (1 + run.score.gap)
    if rows and run.reference in _REFERENCES:
        share = wording.percent(min(1, sum(loss.loss for loss in run.losses) / excess), 0)
        note = f"These states make up {share} of its gap. Periods and costs are discounted."
    elif rows:
        note = "The extra cost is over the optimum. Periods and costs are discounted."
    elif run.reference in _REFERENCES and run.score.exact and run.score.gap < _NO_GAP:
        note = "It loses next to nothing in any state."
    else:
        note = (
            "This is not known. It takes an optimum, and an exact score of a policy that decides "
            "by the queue lengths and has no memory."
        )
    if rows and run.view.hides_phase:
        note += f" {wording.HIDDEN_LOSSES}"
    return Table(title, wording.LOSS_HEADS, rows, (0, 1, 2), note)


def baseline_names(result: BenchmarkResult) -> Table:
    names = sorted({row.name for each in result.settings for row in each.baselines.rows})
    rows = [[name, wording.meaning(name)] for name in names]
    return Table("The baselines", ("name", "what it is"), rows, (0, 1))


def _steps_needed(target: Efficiency) -> str:
    steps = "not reached" if target.median_steps is None else f"{target.median_steps:,}"
    return f"{steps} ({target.reached} of {target.runs} did)"
