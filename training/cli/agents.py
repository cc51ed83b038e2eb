"""`twoq compare`, `twoq train` and `twoq evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from baselines.scoring.yardstick import Row, Yardstick
from training.agents.loading import open_agent
from training.agents.recipes import ALGORITHMS
from training.cli import display, options, score_table
from training.extras import require
from training.runs.job import Finished, Job, execute
from training.runs.run import AGENT_FILE, RUN_FILE, load_run
from training.runs.storage import claim, write_atomically, write_csv
from twoq_env.model import QueueModel
from twoq_env.view import View

_TABLE, _DECISIONS, _CURVES = "results.csv", "decisions.png", "curves.png"


def compare(
    rates: options.Rates = None,
    gamma: options.Gamma = None,
    holding_costs: options.HoldingCosts = None,
    capacity: options.Capacity = None,
    start: options.Start = None,
    blind: options.Blind = False,
    algo: options.Algos = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    out: Annotated[Path | None, Option(help="Save the table, agents and pictures here.")] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Train agents and rank them with every baseline."""
    model = options.model_from(rates, gamma, holding_costs, capacity, start)
    algos = options.algo_names(algo) or list(ALGORITHMS)
    jobs = [Job(View(model, blind), name, seed, steps) for name in algos]
    require("train")
    if out is not None:
        claim(out, [_TABLE, _DECISIONS, _CURVES, *algos], overwrite)
    yardstick, baselines = score_table.scored_baselines(model, blind)
    runs = []
    for job in jobs:
        finished = _train(job, None)
        runs.append(finished.run)
        if out is not None:
            finished.save(out / job.algo)
    rows = baselines + [run.score for run in runs]
    if out is not None:
        from training.plots import png
        from training.plots.agents import decisions_figure
        from training.plots.curves import curves_figure

        write_csv(out / _TABLE, score_table.as_csv(yardstick, rows))
        for name, draw in ((_DECISIONS, decisions_figure), (_CURVES, curves_figure)):
            if (figure := draw(runs, baselines)) is not None:
                write_atomically(out / name, png(figure))
        display.note(f"Saved the table, the agents and the pictures in {out}.")
    _show(yardstick, rows, json)


def train(
    out: Annotated[Path, Option(help="The folder for model.zip and run.json.")],
    rates: options.Rates = None,
    gamma: options.Gamma = None,
    holding_costs: options.HoldingCosts = None,
    capacity: options.Capacity = None,
    start: options.Start = None,
    blind: options.Blind = False,
    algo: Annotated[list[str] | None, Option(help="ppo, dqn or a2c.", show_default="ppo")] = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    tensorboard: Annotated[Path | None, Option(help="A folder for TensorBoard logs.")] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Train one agent and save it."""
    model = options.model_from(rates, gamma, holding_costs, capacity, start)
    name, *others = options.algo_names(algo) or ["ppo"]
    if others:
        raise ValueError("train takes one --algo; twoq compare --out DIR trains and saves several")
    job = Job(View(model, blind), name, seed, steps)
    require("train")
    if tensorboard is not None:
        require("tensorboard")
    claim(out, [RUN_FILE, AGENT_FILE], overwrite)
    yardstick, baselines = score_table.scored_baselines(model, blind)
    finished = _train(job, tensorboard)
    finished.save(out)
    _show(yardstick, [*baselines, finished.run.score], json)
    display.note(f"Saved {AGENT_FILE} and {RUN_FILE} in {out}.")


def evaluate(
    path: Annotated[Path, Argument(help="A run folder, or an agent's zip that you trust.")],
    rates: options.Rates = None,
    gamma: options.Gamma = None,
    holding_costs: options.HoldingCosts = None,
    capacity: options.Capacity = None,
    start: options.Start = None,
    blind: options.Blind = False,
    vec_normalize: Annotated[
        Path | None, Option(help="The agent's VecNormalize statistics, if it had any.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Score a saved run, or a Stable-Baselines3 zip trained elsewhere.

    A run brings its model, which the options can change. For a bare zip, give the model.
    """
    fields = options.model_fields(rates, gamma, holding_costs, capacity, start)
    archive, saved_model = _saved(path)
    model = replace(saved_model or QueueModel(), **fields)
    agent, view, name = open_agent(archive, model, blind, vec_normalize)
    if saved_model is None and rates is None:
        display.warn("a bare zip does not say its rates, so the default 1,9 is used; see --rates")
    yardstick, baselines = score_table.scored_baselines(model, view.blind)
    with display.working("Scoring the agent"):
        row = yardstick.score(name, agent)
    _show(yardstick, [*baselines, row], json)


def _saved(path: Path) -> tuple[Path, QueueModel | None]:
    """The agent's zip, and its model if a run recorded one."""
    if not path.exists():
        raise ValueError(f"{path} does not exist; give a folder made by twoq train, or a zip")
    if path.is_file():
        if path.name not in (AGENT_FILE, RUN_FILE) or not path.with_name(RUN_FILE).exists():
            return path, None
        path = path.parent
    run = load_run(path)
    if run.agent_sha256 is None:
        raise ValueError(f"{path} holds the score of a learner of your own, but not its policy")
    return path / AGENT_FILE, run.model


def _train(job: Job, tensorboard: Path | None) -> Finished:
    with display.working(f"Training {job.algo}") as progress:
        return execute(job, progress, tensorboard)


def _show(yardstick: Yardstick, rows: list[Row], json: bool) -> None:
    if json:
        display.print_json(score_table.as_json(yardstick, rows))
    else:
        score_table.print_ranking(yardstick, rows)
