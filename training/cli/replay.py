"""`twoq replay`."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from baselines.dispatch.study import Study, best_replayed_timetable, fit
from baselines.dispatch.waits import Waits
from baselines.policies.asking import Policy
from baselines.policies.timetable import Timetable, same_cycle
from baselines.timetables.search import best_timetable
from training import wording
from training.agents.trainer import train
from training.cli import display, log_options, options, score_table
from training.extras import require
from training.runs.job import Job
from training.runs.storage import claim, write_atomically, write_csv
from twoq_env.logs import ArrivalLog, LogFormat, read_log
from twoq_env.logs.options import SECOND
from twoq_env.view import View

_TABLE, _QUEUES, _PICTURE = "results.csv", "queues.csv", "replay.png"
_TRAIN_SHARE = 0.7


def replay(
    logs: Annotated[list[Path], Argument(help="One file with a queue column, or one a queue.")],
    period: Annotated[str, Option(help="The time of one service, such as 1s or 10min.")],
    queue: Annotated[list[str] | None, Option(help="Use this queue. Repeat for several.")] = None,
    top: Annotated[int | None, Option(help="Use this many of the busiest queues.")] = None,
    gamma: options.Gamma = None,
    holding_costs: options.HoldingCosts = None,
    capacity: options.Capacity = None,
    algo: options.Algos = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    train_share: Annotated[
        float | None,
        Option(
            help="Fit on this share of the log; score on the rest.", show_default="0.7 with --algo"
        ),
    ] = None,
    out: Annotated[Path | None, Option(help="Save the tables and a picture here.")] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    time_column: log_options.TimeColumn = None,
    queue_column: log_options.QueueColumn = None,
    date_order: log_options.DateOrder = None,
    time_unit: log_options.TimeUnit = None,
    decimal: log_options.DecimalMark = None,
    timezone: log_options.Timezone = None,
    encoding: log_options.Encoding = None,
    count_column: log_options.CountColumn = None,
    sheet: log_options.Sheet = None,
    member: log_options.Member = None,
    since: log_options.Since = None,
    until: log_options.Until = None,
) -> None:
    """Fit a real arrival log, and replay dispatch rules on it."""
    fields = options.model_table(None, gamma=gamma, holding_costs=holding_costs, capacity=capacity)
    form = LogFormat(
        time_column,
        queue_column,
        date_order,
        time_unit,
        decimal,
        timezone,
        encoding,
        count_column,
        sheet,
        member,
    )
    if algos := options.algo_names(algo):
        require("train")
        train_share = _TRAIN_SHARE if train_share is None else train_share
    with display.working("Reading the log"):
        log = read_log(
            logs, period, queues=queue or (), top=top, form=form, since=since, until=until
        )
    for note in log.notes:
        display.note(note)
    study = fit(log, train_share, fields)
    jobs = [Job(View(study.model), name, seed, steps) for name in algos]
    if out is not None:
        claim(out, [_TABLE, _QUEUES, _PICTURE], overwrite)

    with display.working("Building the baselines"):
        policies = study.baselines()
    policies |= {job.algo: _train(job, study.fitted) for job in jobs}
    with display.working("Replaying") as progress:
        waits = study.replayed(policies, progress)

    if out is not None:
        from training.plots import png
        from training.plots.replay import replay_figure

        write_csv(out / _QUEUES, _queue_rows(study))
        write_csv(out / _TABLE, _policy_rows(log, policies, waits))
        figure = replay_figure(log, log.periods - study.scored.periods, waits)
        write_atomically(out / _PICTURE, png(figure))
        display.note(f"Saved {_TABLE}, {_QUEUES} and {_PICTURE} in {out}.")
    if json:
        display.print_json(_as_json(log, study, policies, waits))
    else:
        _print_fit(study, period)
        _print_waits(study, policies, waits)


def _train(job: Job, log: ArrivalLog) -> Policy:
    with display.working(f"Training {job.algo}") as progress:
        return train(
            job.view.model,
            job.algo,
            job.seed,
            steps=job.steps,
            arrivals=log.counts,
            curve_points=0,
            progress=progress,
        )


def _warnings(study: Study) -> list[str]:
    poor_fits = [
        f"Poisson is a poor fit for {name}: its arrivals are "
        f"{'burstier' if ratio > 1 else 'more regular'} (variance {ratio:.2f} times the mean), so "
        "a rule built from the model need not be best on the log"
        for name, ratio in study.poor_fits().items()
    ]
    return poor_fits + score_table.model_warnings(study.yardstick)


def _queue_rows(study: Study) -> list[dict[str, Any]]:
    log = study.fitted
    return [
        {"name": name, "arrivals": len(times), "rate": rate, "variance_to_mean": ratio}
        for name, times, rate, ratio in zip(
            log.names, log.times, log.rates.tolist(), log.variance_to_mean.tolist(), strict=True
        )
    ]


def _policy_rows(
    log: ArrivalLog, policies: Mapping[str, Policy], waits: Mapping[str, Waits]
) -> list[dict[str, Any]]:
    rows = []
    for name, result in waits.items():
        policy = policies[name]
        figures = {key: value for key, value in vars(result).items() if key != "by_queue"}
        timetable = policy.describe(log.names) if isinstance(policy, Timetable) else None
        rows.append({"name": name, **figures, "timetable": timetable})
    return rows


def _as_json(
    log: ArrivalLog,
    study: Study,
    policies: Mapping[str, Policy],
    waits: Mapping[str, Waits],
) -> dict[str, Any]:
    timetable = best_timetable(study.model)
    return {
        "period": log.period_ns / SECOND,
        "periods": log.periods,
        "fitted_periods": study.fitted.periods,
        "scored_periods": study.scored.periods,
        "queues": _queue_rows(study),
        "model": asdict(study.model),
        "warnings": _warnings(study),
        "timetable": {
            "lead_in": [log.names[queue] for queue in timetable.lead_in],
            "cycle": [log.names[queue] for queue in timetable.cycle],
            "proven": timetable.proven,
        },
        "policies": _policy_rows(log, policies, waits),
    }


def _print_fit(study: Study, period: str) -> None:
    scope = f"{study.fitted.periods:,} periods of {period}"
    if study.scored is not study.fitted:
        scope = f"Fitted on the first {scope}, and scored on the other {study.scored.periods:,}"
    display.say(scope)
    display.print_table(
        ("queue", "arrivals", "rate a period", "variance / mean"),
        (
            (q["name"], f"{q['arrivals']:,}", f"{q['rate']:.4g}", f"{q['variance_to_mean']:.3f}")
            for q in _queue_rows(study)
        ),
        text=(0,),
    )
    display.say(*(f"Warning: {warning}." for warning in _warnings(study)))


def _print_waits(study: Study, policies: Mapping[str, Policy], waits: Mapping[str, Waits]) -> None:
    weighted, names = study.model.holding_costs is not None, study.fitted.names
    display.print_table(
        ("policy", "mean wait", "95th percentile", "longest", "unserved", "mean by holding cost"),
        (
            [
                name,
                *map(wording.duration, (each.mean_wait, each.p95_wait, each.max_wait)),
                f"{each.unserved:,}" if study.model.capacity else "",
                wording.duration(each.weighted_wait) if weighted else "",
            ]
            for name, each in waits.items()
        ),
        text=(0,),
    )
    if study.model.capacity:
        display.say("The unserved were still waiting at the end, and count with their wait so far.")
    recommended = best_timetable(study.model)
    caveat = "" if recommended.proven else " (not proven best for the model)"
    display.say(f"Recommended timetable{caveat}: {recommended.describe(names)}.")
    name, timetable = best_replayed_timetable(policies, waits)
    if not same_cycle(timetable, recommended):
        display.say(f"On this log the timetable {name} did better: {timetable.describe(names)}.")
    winner, least = next(iter(waits.items()))
    saving = wording.percent(1 - least.weighted_wait / waits[name].weighted_wait, 1)
    if isinstance(policies[winner], Timetable):
        display.say("No rule with a live view of the queues did better.")
    else:
        display.say(f"With a live view, {winner} did best: {saving} less waiting than {name}.")
    if "optimal" in waits:
        display.say("The row optimal is optimal for the fitted Poisson model, not for the log.")
