"""`twoq solve`."""

from dataclasses import asdict

from baselines.scoring.advice import Advice, advise
from baselines.scoring.reference import kind_of
from baselines.threads import one_blas_thread
from training import wording
from training.cli import display, options, rule_table, score_table
from twoq_env.model import QueueModel
from twoq_env.model_file import model_from_table
from twoq_env.view import View

_LONGEST_ORDER = 400  # characters of a timetable, or about four lines
_PRINTED_STEP = 0.001  # of a saving; a narrower interval would not show


@options.with_model_options
def solve(
    given: options.ModelTable, blind: options.Blind = False, json: options.Json = False
) -> None:
    """Rank the baselines, and say which timetable or rule to run."""
    view = View(model_from_table(given), blind)
    scorer, rows = score_table.scored_baselines(view)
    sighted = score_table.scored_baselines(View(view.model))[0] if blind else scorer
    with display.working("Working out the rule"), one_blas_thread():
        advice = advise(sighted)
    if json:
        display.print_json(score_table.as_json(scorer, rows) | asdict(advice))
        return

    score_table.print_ranking(scorer, rows)
    display.say(
        "",
        *_timetable_advice(advice),
        *_starved_queues(view.model, advice),
        *_phase_advice(view.model, advice),
        _live_view_advice(advice),
    )
    if scorer.optimum_by_state is not None:
        rules = advice.rules if advice.rule is None else [advice.rule]
        rule_table.print_rules(view.model, rules, advice.rule_leaves_out)


def _timetable_advice(advice: Advice) -> list[str]:
    timetable = advice.timetable
    order = wording.order(timetable, most=_LONGEST_ORDER)
    k_star = "" if advice.k_star is None else f" (k* = {advice.k_star})"
    sentences = [f"If you cannot see the queues: {order}{k_star}."]
    if len(wording.full_order(timetable)) > _LONGEST_ORDER:
        sentences.append("With --json they are all listed.")
    if timetable.proven:
        return [" ".join([*sentences, "No timetable is better."])]

    lines = [" ".join([*sentences, "That is the best timetable found."])]
    if advice.long_run_cost is not None:
        lines.append(
            f"In the long run no timetable costs less than {timetable.lower_bound:.5g} a period. "
            f"This one costs {advice.long_run_cost:.5g}."
        )
    return lines


def _starved_queues(model: QueueModel, advice: Advice) -> list[str]:
    """A discount or an overload can make it cheapest to give a queue up, which users must know."""
    starved = [
        queue
        for queue, rate in enumerate(model.dynamics.mean_rates)
        if rate > 0 and queue not in advice.timetable.cycle
    ]
    return [wording.never_served("that timetable", starved)] if starved else []


def _phase_advice(model: QueueModel, advice: Advice) -> list[str]:
    if not advice.phase_saving:
        return []
    shown = "each member's rates" if model.members else "the phase"
    return [
        f"Following {shown}, still without seeing the queues, would save about "
        f"{wording.percent(advice.phase_saving, 0)} of the waiting under that timetable."
    ]


def _live_view_advice(advice: Advice) -> str:
    view = "A live view of the queues"
    if advice.saving_includes_phase:
        view = "A live view of both the queues and the phase"
    waiting = "the waiting that is left" if advice.phase_saving else "the waiting"
    saving = wording.percent(advice.saving, 1)
    low, high = advice.saving_interval or (advice.saving, advice.saving)
    spread = f" ({wording.percent_range((low, high), 1)})" if high - low > _PRINTED_STEP else ""

    # A better way to do without the view would leave less for it to save.
    blind_is_best = advice.timetable.proven and advice.phase_saving is None

    if not kind_of(advice.live_policy).is_unbeatable:
        if low <= 0:
            return f"No simple rule with {view.lower()} clearly saves waiting{spread}."
        against = "" if blind_is_best else " That is against the best found without the view."
        return (
            f"{view} would save about {saving} of {waiting}{spread} with the rule "
            f"{advice.live_policy}, and the best possible rule at least as much.{against}"
        )
    if blind_is_best:
        return f"{view} would save {saving} of {waiting}{spread}."
    return f"{view} would save at most {saving} of {waiting}{spread}."
