"""`twoq replay`: its options, its steps and its output."""

import re
import shutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from baselines.dispatch.comparison import compare
from baselines.dispatch.hindsight import hindsight
from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.study import TRAIN_SHARE, Study, fit
from training.agents.algorithms import ALGORITHMS, WITHOUT_MEMORY
from training.agents.trainer import train
from training.cli import display, log_options, options
from training.cli.spelling import as_options
from training.extras import require
from training.replay import folder, tables, words
from training.replay.given_rule import load_rule
from training.replay.headline import headline
from training.replay.outcome import Outcome
from training.replay.rule_sources import agent_rule
from training.replay.server import SHARED_CAPACITY, Server
from training.runs.folders import claimed
from training.runs.job import Job
from twoq_env.errors import InputError
from twoq_env.logs.options import parse_period, spell_duration
from twoq_env.view import View

_ROOMY_COLUMNS = 120  # a narrower terminal gets the rules' meanings below the table

# One NAME=VALUE of a list. A name may hold commas and equals signs, and a value may not.
_NAMED_VALUE = re.compile(r"(?P<name>.+?)=(?P<value>[^,=]*)(,|$)", re.DOTALL)
_WHOLE_PERIODS = re.compile(r"(?P<periods>\d{1,18})(\.0*)?")  # such as 3 or 3.0
_NO_TIME = re.compile(r"0[.0]*\s*[a-z]+")  # such as 0s, which is no valid period


def _times_option(text: str, default: str) -> Any:
    text += ", in periods or as a duration: 3s for all queues, or by name as big=8s,tiny=1s."
    return Option(metavar="TIMES", help=text, show_default=default, rich_help_panel="The model")


@log_options.with_log_options
def replay(
    logs: Annotated[
        list[Path], Argument(metavar="LOG", help="One file with a queue column, or one a queue.")
    ],
    period: Annotated[
        str, Option(metavar="DURATION", help="The time of one service, such as 1s or 10min.")
    ],
    reading: log_options.Reading,
    gamma: options.Gamma = None,
    holding_costs: Annotated[
        str | None,
        Option(
            metavar="COSTS",
            help="The cost of one period's wait, by queue name, such as big=1,tiny=2.",
            show_default="1 for each",
            rich_help_panel="The model",
        ),
    ] = None,
    capacity: Annotated[
        str | None,
        Option(
            metavar="N",
            help="The most customers that one service takes, at every queue.",
            show_default="no limit",
            rich_help_panel="The model",
        ),
    ] = None,
    setup_times: Annotated[
        str | None, _times_option("The time lost in changing to a queue", "0")
    ] = None,
    service_times: Annotated[
        str | None, _times_option("The time that a service takes", "1")
    ] = None,
    empty_services: Annotated[
        bool,
        Option(
            "--empty-services",
            help="Run a service even if its queue is empty, as a shuttle makes its trip.",
            rich_help_panel="The model",
        ),
    ] = False,
    model: Annotated[
        Path | None,
        Option(
            metavar="FILE.toml",
            help="These settings from a file. Options override it, and the log gives the rates.",
            rich_help_panel="The model",
        ),
    ] = None,
    max_wait: Annotated[
        str | None, Option(metavar="DURATION", help="Keep every wait within this, such as 30min.")
    ] = None,
    rule: Annotated[
        str | None,
        Option(metavar="FILE", help="Also replay a saved rule.json, or your MODULE:FUNCTION."),
    ] = None,
    algo: options.Algos = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    train_share: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="Fit on this share of the log, and show waits for the rest alone.",
            show_default=f"{TRAIN_SHARE} with --algo",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Save the rule, any agents, the tables and a picture here."),
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Replay dispatch rules on a real arrival log, and recommend one."""
    # Check all that can be checked before the log is read, which may take a while.
    period_ns = parse_period(period)
    settings = {
        "gamma": gamma,
        "capacity": None if capacity is None else _capacity(capacity),
        "holding_costs": _by_queue("--holding-costs", holding_costs, _cost),
        "setup_times": _times("--setup-times", setup_times, period_ns),
        "service_times": _times("--service-times", service_times, period_ns),
    }
    settings = {name: value for name, value in settings.items() if value is not None}
    server = Server(settings) if model is None else Server.from_file(model, settings)
    limit_ns = None if max_wait is None else _limit(max_wait)
    algos = options.algo_names(algo)
    for name in set(algos) & (ALGORITHMS.keys() - WITHOUT_MEMORY):
        raise InputError(f"{name} has a memory, which a saved rule cannot keep; use --algo ppo")
    if algos:
        require("train")
        train_share = TRAIN_SHARE if train_share is None else train_share

    with display.working("Reading the log"):
        log = reading.read(logs, period)
    for note in log.notes:
        display.note(note)
    study = fit(log, train_share, partial(server.model, log), limit_ns, empty_services)
    for note in server.notes(study.model, log):
        display.note(note)

    # And check the rest before any agent is trained.
    jobs = [Job(View(study.model), name, seed, steps) for name in algos]
    given = load_rule(rule, study) if rule else None
    for warning in given.warnings if given else ():
        display.warn(warning)

    with claimed(out, folder.file_names(algos), overwrite):
        others = {job.algo: _train(job, study, out) for job in jobs}
        if given is not None:
            others[given.name] = given.rule
        with display.working("Building and replaying the rules") as progress:
            comparison = compare(study, others, progress)
        with display.working("Finding the least wait in hindsight"):
            outcome = Outcome(log, study, comparison, hindsight(study.simulator))
        try:
            if out is not None:
                for note in folder.save_outcome(outcome, given.saved if given else None, out):
                    display.note(note)
        finally:  # a file that cannot be written must not cost the answer
            if json:
                display.print_json(outcome.as_json())
            else:
                _print(outcome)


def _train(job: Job, study: Study, out: Path | None) -> DispatchRule:
    """Train an agent on the fitted arrivals. It is saved at once, so no later error loses it."""
    with display.working(f"Training {job.algo}") as progress:
        agent = train(
            study.model,
            job.algo,
            job.seed,
            steps=job.steps,
            arrivals=study.fitted.counts,
            curve_points=0,
            progress=progress,
        )
    rule = agent_rule(agent, study.fitted.names).within(study.limit_ns, study.simulator)
    if out is not None:
        folder.save_agent(job.algo, agent, rule, study, out / job.algo)
        display.note(f"Saved the agent in {out / job.algo}.")
    return rule


def _print(outcome: Outcome) -> None:
    """Print the recommendation, and then the evidence."""
    display.say(*headline(outcome))

    rules = tables.rule_table(outcome)
    meanings = {name: as_options(words.meaning(outcome, name)) for name in rules["rule"]}
    if not sys.stdout.isatty() or shutil.get_terminal_size().columns >= _ROOMY_COLUMNS:
        _print_table(rules | {"what it does": list(meanings.values())}, text=(0, len(rules)))
    else:
        _print_table(rules, text=(0,))
        display.say(*(f" {name}: {meaning}" for name, meaning in meanings.items()), "")
    display.say(*words.about_the_rules(outcome))

    display.say("", f"Each queue, with its waits under {outcome.choice.name}:")
    _print_table(tables.queue_table(outcome), text=(0,))
    display.say(*words.about_timetables(outcome))
    display.say(*(f"Warning: {warning}." for warning in words.warnings(outcome)))


def _print_table(columns: tables.Columns, text: tuple[int, ...]) -> None:
    display.print_table(list(columns), zip(*columns.values(), strict=True), text)


def _by_queue(
    option: str, text: str | None, parse: Callable[[str], float]
) -> dict[str, float] | list[float] | None:
    """Parse "big=8,tiny=1" into a dict, or "8,1" into a list."""
    if text is None:
        return None
    if "=" not in text:
        return [parse(part.strip()) for part in text.split(",")]

    pairs = list(_NAMED_VALUE.finditer(text))
    if not pairs or pairs[-1].end() != len(text):
        raise InputError(
            f"{option} takes a name with every value, such as big=8,tiny=1, or with none; "
            f"got {text!r}"
        )
    by_name = {}
    for pair in pairs:
        name = pair["name"].strip()
        if name in by_name:
            raise InputError(f"{option} names {name!r} twice; give each queue once")
        by_name[name] = parse(pair["value"].strip())
    return by_name


def _times(
    option: str, text: str | None, period_ns: int
) -> dict[str, float] | list[float] | float | None:
    """Parse times into periods. A single one stands for all queues."""
    times = _by_queue(option, text, partial(_periods, option, period_ns=period_ns))
    return times[0] if isinstance(times, list) and len(times) == 1 else times


def _periods(option: str, text: str, period_ns: int) -> int:
    """Parse a number of periods, or a duration, which is rounded up to whole periods."""
    whole = _WHOLE_PERIODS.fullmatch(text)
    if whole:
        return int(whole["periods"])
    if _NO_TIME.fullmatch(text):
        return 0
    try:
        periods, rest = divmod(parse_period(text), period_ns)
    except InputError:
        raise InputError(
            f"{option} takes whole periods or durations, for all queues or by name, such as 3s or "
            f"big=8s,tiny=1s; got {text!r}"
        ) from None
    if rest:
        periods += 1
        display.warn(
            f"{option} {text} is no whole number of periods, and is rounded up to "
            f"{spell_duration(periods * period_ns)}"
        )
    return periods


def _capacity(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise InputError(
            f"--capacity takes one whole number for all queues, as {SHARED_CAPACITY}; got {text!r}"
        ) from None


def _cost(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"--holding-costs takes numbers by name, such as big=1,tiny=2; got {text!r}"
        ) from None


def _limit(text: str) -> int:
    try:
        return parse_period(text)
    except InputError:
        raise InputError(
            f"--max-wait must be a length with a unit, such as 12s or 30min; got {text!r}"
        ) from None
