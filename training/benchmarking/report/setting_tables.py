"""The tables that go setting by setting. Within a setting, each lists the best first."""

from collections import defaultdict

from baselines import paper
from baselines.accuracy import FULL_EFFORT
from baselines.scoring.reference import FLOOR, kind_of
from baselines.scoring.rows import Row
from training import wording
from training.benchmarking.report.suite_tables import timetables_of
from training.benchmarking.result_table import ResultTable, gap_cell, reference_of
from training.benchmarking.results import BenchmarkResult, Efficiency, SeedSummary, SettingResult
from training.benchmarking.setting_result import TARGETS
from training.benchmarking.statistics import as_ranked
from training.benchmarking.suites import SUITES
from training.runs.run import Run

# A gap under ten times the error of an exact score has no states worth listing.
_NO_GAP = 10 * FULL_EFFORT.tolerance


def what_a_gap_is(result: BenchmarkResult) -> str:
    """Return a few sentences on gaps, and on the references that this result's are taken to."""
    words = [
        "A gap is how much more a run's final policy costs than the reference, so lower is better.",
    ]
    words += wording.on_the_references(
        [(each.baselines.reference, each.baselines.rows) for each in result.settings]
    )
    beatable = sorted({reference_of(each) for each in result.settings if _can_be_beaten(each)})
    if beatable:
        words.append(f"A gap to {' or '.join(beatable)} can be negative.")
    words.append("An exact score is computed, and an estimate is simulated.")
    return " ".join(words)


def _can_be_beaten(result: SettingResult) -> bool:
    """Whether a run could be cheaper than the setting's reference."""
    reference = result.baselines.reference
    if not result.baselines.rows or kind_of(reference).is_unbeatable:
        return False
    is_proven = any(row.proven for row in result.baselines.rows if row.name == reference)
    return not (result.has_true_gaps and is_proven)


def gaps_by_setting(result: BenchmarkResult) -> ResultTable:
    """Return a row for each setting and algorithm, which suits a terminal's width."""
    rows = []
    for each in result.settings:
        for seeds in _summaries(each):
            certainty = "exact" if seeds.exact else "estimate"
            rows.append(
                [
                    seeds.setting,
                    seeds.algo,
                    str(seeds.runs + seeds.failed),
                    str(seeds.failed) if seeds.failed else "",
                    *(gap_cell(gap) for gap in (seeds.mean, seeds.median, seeds.worst)),
                    reference_of(each),
                    certainty if seeds.runs else "",
                ]
            )
    gap_heads = ("mean gap", "median", "worst", "gap to", "score")
    heads = ("setting", "algorithm", "runs", "failed", *gap_heads)
    return ResultTable("Gaps by setting", heads, rows, (0, 1, 7, 8), what_a_gap_is(result))


def worst_members(result: BenchmarkResult) -> ResultTable:
    """Return a row for each family and algorithm, with the member on which it does worst."""
    rows = []
    for each in result.settings:
        for algo, gaps in each.member_gaps.items():
            worst = wording.phase_name(each.setting.model, gaps.index(max(gaps)))
            rows.append([each.setting.name, algo, worst, gap_cell(max(gaps))])
    heads = ("setting", "algorithm", "worst member", "gap there")
    note = (
        "Members count from 0. Each gap is the median over the runs with an exact score, and is to "
        "the optimum of a server that knows the member's rates."
    )
    return ResultTable("The worst member of each family", heads, rows, (0, 1, 2), note)


def gaps_side_by_side(result: BenchmarkResult) -> ResultTable:
    """Return a row for each setting, with the baselines and the algorithms as columns."""
    algos = [summary.algo for summary in result.ranking.summaries]
    rows = [
        [
            each.setting.name,
            reference_of(each),
            _baseline_cell(each.timetable),
            _baseline_cell(each.heuristic),
            *_learned_cells(each, algos),
        ]
        for each in result.settings
    ]
    timetable = wording.best_timetables(timetables_of(result.settings))
    heads = ("setting", "gap to", timetable, "best heuristic", *_learned_heads(algos))
    return ResultTable("Gaps by setting", heads, rows, (0, 1))


def table_1(result: BenchmarkResult) -> ResultTable | None:
    """Return the paper's Table 1 with learned columns, if every setting is one of the paper's."""
    gamma_and_r = dict(zip(SUITES["paper"].settings, paper.PRINTED, strict=True))
    if not all(each.setting in gamma_and_r for each in result.settings):
        return None
    algos = [summary.algo for summary in result.ranking.summaries]
    rows = []
    for each in result.settings:
        row = paper.table_row(*gamma_and_r[each.setting])
        rows.append(
            [
                f"{row.gamma}, {row.r}",
                str(row.k_star),
                *(f"{cost:.2f}" for cost in row.costs),
                *(wording.percent(gap, 2) for gap in row.gaps),
                *_learned_cells(each, algos),
            ]
        )
    costs = ("C(1)", "C(r)", "C(k*)", "OPT")
    heads = ("γ, r", "k*", *costs, "Gap(1)", "Gap(r)", "Gap(k*)", *_learned_heads(algos))
    return ResultTable("Table 1, with learned columns", heads, rows, (0,))


def _learned_heads(algos: list[str]) -> list[str]:
    return [f"{algo} {what}" for algo in algos for what in ("mean", "worst")]


def _learned_cells(result: SettingResult, algos: list[str]) -> list[str]:
    cells = []
    for algo in algos:
        seeds = result.summary(algo)
        if seeds is None:
            cells += ["not run", "-"]
        elif seeds.failed:
            cells += [f"{seeds.failed} of {seeds.failed + seeds.runs} failed", "∞"]
        else:
            mark = "" if seeds.exact else "≈ "
            cells += [mark + wording.percent(gap) for gap in (seeds.mean, seeds.worst)]
    return cells


def _baseline_cell(row: Row | None) -> str:
    if row is None:
        return "-"
    return ("≈ " if row.gap_interval else "") + wording.percent(row.gap)


def sample_efficiency(result: BenchmarkResult) -> ResultTable:
    """Return the steps that each algorithm took to stay under each target, the quickest first."""
    rows = []
    if any(seeds.efficiency for seeds in result.by_setting):
        for each in result.settings:
            rows += [_efficiency_row(each, seeds) for seeds in sorted(_summaries(each), key=_speed)]
    targets = (f"steps to stay under {100 * gap:g}%" for gap in TARGETS.values())
    heads = ("setting", "algorithm", "budget", "steps used", *targets)
    note = (
        "The steps are those of the checkpoint from which the gap stays that low, for the median "
        "run. It may have got there earlier, between checkpoints, and ≤ marks a first checkpoint. "
        "In brackets is how many runs got there at all, which a failed run did not."
    )
    return ResultTable("Sample efficiency", heads, rows, (0, 1), note)


def _speed(seeds: SeedSummary) -> tuple[bool, list[float]]:
    """Order by the steps to the smallest gap, then to the next. The uncounted come last."""
    steps = [target.median_steps for target in reversed(seeds.efficiency)]
    return not steps, [float("inf") if each is None else each for each in steps]


def _efficiency_row(result: SettingResult, seeds: SeedSummary) -> list[str]:
    if not seeds.efficiency:
        why = "not counted" if seeds.runs else "failed"
        return [seeds.setting, seeds.algo, why, "-", *["-"] * len(TARGETS)]
    first_checkpoints = {run.curve[0].steps for run in result.runs_of(seeds.algo) if run.curve}
    cells = [_steps_cell(target, first_checkpoints) for target in seeds.efficiency]
    return [seeds.setting, seeds.algo, f"{seeds.budget:,}", f"{seeds.steps_used:,}", *cells]


def _steps_cell(target: Efficiency, first_checkpoints: set[int]) -> str:
    if target.median_steps is None:
        steps = "not reached"
    elif target.median_steps in first_checkpoints:
        steps = f"≤ {target.median_steps:,}"
    else:
        steps = f"{target.median_steps:,}"
    return f"{steps} ({target.reached} of {target.runs} did)"


def _summaries(result: SettingResult) -> list[SeedSummary]:
    found = (result.summary(algo) for algo in result.algos)
    return [seeds for seeds in found if seeds is not None]


def queues_never_served(result: SettingResult) -> list[str]:
    """Return a sentence for each algorithm whose runs leave the same queues unserved."""
    seeds: dict[tuple[str, tuple[int, ...]], list[str]] = defaultdict(list)
    for run in result.runs:
        if run.never_served:
            seeds[run.algo, tuple(run.never_served)].append(str(run.seed))
    sentences = []
    for (algo, queues), found in seeds.items():
        which = f"seed{'s' if len(found) > 1 else ''} {', '.join(found)}"
        sentences.append(wording.never_served(f"{algo} on {result.setting.name} ({which})", queues))
    return sentences


def costliest_states(run: Run, setting: str) -> ResultTable:
    """Return the states in which the run loses most. If there are none, the note says why."""
    title = f"Where {run.algo} loses on {setting} (seed {run.seed})"
    rows = [wording.loss_cells(run.view, loss) for loss in run.losses]
    note = _on_the_losses(run) if rows else _why_no_losses(run)
    return ResultTable(title, wording.LOSS_HEADS, rows, (0, 1, 2), note)


def _on_the_losses(run: Run) -> str:
    if run.view.hides_phase and run.reference != FLOOR:
        words = ["The extra cost is over the floor."]
    elif kind_of(run.reference).is_unbeatable:
        optimum = run.score.cost / (1 + run.score.gap)
        listed = sum(loss.loss for loss in run.losses)
        share = listed / max(run.score.cost - optimum, listed)  # rounding must not pass 100%
        words = [f"These states make up {wording.percent(share, 0)} of its gap."]
    else:
        words = ["The extra cost is over the optimum."]
    words.append("Periods and costs are discounted.")
    if run.view.hides_phase:
        words.append(wording.HIDDEN_LOSSES)
    return " ".join(words)


def _why_no_losses(run: Run) -> str:
    if kind_of(run.reference).is_unbeatable and run.score.exact and run.score.gap < _NO_GAP:
        return "It loses next to nothing in any state."
    return (
        "This is not known. It takes an optimum, and an exact score of a policy that decides by "
        "the queue lengths and has no memory."
    )


def every_score(result: SettingResult) -> ResultTable:
    """Return every baseline and run of a setting, with the failed runs last."""
    scores = [(row.name, row) for row in result.baselines.rows]
    scores += [(f"{run.algo}, seed {run.seed}", run.score) for run in result.runs]
    scores.sort(key=lambda score: as_ranked(score[1].gap))
    rows = [
        [
            name,
            wording.cost(row.cost),
            wording.gap(row),
            wording.certainty(row),
            wording.timetable(row),
        ]
        for name, row in scores
    ]
    rows += [[f"{each.algo}, seed {each.seed}", "", "", "failed", ""] for each in result.failures]
    gap_to = f"gap to {reference_of(result)}"
    heads = ("policy", "cost", gap_to, "score", "timetable")
    return ResultTable("Every baseline and run", heads, rows, (0, 3, 4))


def baseline_names(result: BenchmarkResult) -> ResultTable:
    """Return what each baseline is."""
    names = sorted({row.name for each in result.settings for row in each.baselines.rows})
    rows = [[name, wording.meaning(name)] for name in names]
    return ResultTable("The baselines", ("name", "what it is"), rows, (0, 1))
