"""`twoq solve`."""

from dataclasses import asdict

from baselines.scoring.advice import Advice, SwitchingRule, advise
from training import wording
from training.cli import display, options, score_table


def solve(
    rates: options.Rates = None,
    gamma: options.Gamma = None,
    holding_costs: options.HoldingCosts = None,
    capacity: options.Capacity = None,
    start: options.Start = None,
    blind: options.Blind = False,
    json: options.Json = False,
) -> None:
    """Rank the baselines, and say which timetable or rule to run."""
    model = options.model_from(rates, gamma, holding_costs, capacity, start)
    yardstick, rows = score_table.scored_baselines(model, blind)
    advice = advise(score_table.scored_baselines(model, False)[0] if blind else yardstick)
    if json:
        display.print_json(score_table.as_json(yardstick, rows) | asdict(advice))
        return
    score_table.print_ranking(yardstick, rows)
    display.say(*_timetable_advice(advice), _live_view_advice(advice))
    if advice.rule is not None and not blind:
        _print_rule(advice.rule)


def _timetable_advice(advice: Advice) -> list[str]:
    timetable = advice.timetable
    k_star = "" if advice.k_star is None else f" (k* = {advice.k_star})"
    order = f"{timetable.describe()}{k_star}"
    line = f"Without a view of the queues, serve them by number in this order: {order}."
    if timetable.proven:
        return [f"{line} No timetable is better."]
    own = "" if advice.long_run_cost is None else f" This one costs {advice.long_run_cost:.5g}."
    bound = f"In the long run no timetable costs less than {timetable.lower_bound:.5g} a period."
    return [line, bound + own]


def _live_view_advice(advice: Advice) -> str:
    saving = wording.percent(advice.saving, 1)
    if advice.saving_interval is None:
        return f"A live view of the queues would save {saving} of the waiting."
    spread = wording.percent_range(advice.saving_interval, 2)
    if advice.saving_interval[0] <= 0:
        return f"No simple rule with a live view of the queues clearly saves waiting ({spread})."
    return (
        f"A live view of the queues would save about {saving} of the waiting ({spread}) with "
        f"the rule {advice.live_policy}, and the unknown optimum at least as much."
    )


def _print_rule(rule: SwitchingRule) -> None:
    display.say(f"With one, the optimal rule serves queue {rule.fast}, except below this curve:")
    display.print_table(
        (f"queue {rule.slow} holds", f"serve queue {rule.slow} if queue {rule.fast} holds"),
        ((str(x), f"fewer than {y}") for x, y in rule.thresholds),
        text=(1,),
    )
