"""`twoq train`: trains one agent, scores it and saves it."""

from pathlib import Path
from typing import Annotated

from typer import Option

from training import wording
from training.agents.algorithms import ALGORITHMS
from training.cli import agent_scores, display, options, score_table
from training.extras import require
from training.runs.folders import claimed
from training.runs.job import Finished, Job, execute
from training.runs.run import AGENT_FILE, RUN_FILE
from twoq_env.errors import InputError
from twoq_env.model_file import model_from_table
from twoq_env.view import View


@options.with_model_options
def train(
    out: Annotated[Path, Option(metavar="FOLDER", help="The folder for model.zip and run.json.")],
    given: options.ModelTable,
    blind: options.Blind = False,
    algo: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="ppo, dqn, a2c or ppo_lstm.", show_default="ppo"),
    ] = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    tensorboard: Annotated[
        Path | None, Option(metavar="FOLDER", help="A folder for TensorBoard logs.")
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Train one agent and save it."""
    # Bad input is refused first, before any long work.
    view = View(model_from_table(given), blind)
    algos = options.algo_names(algo) or ["ppo"]
    if len(algos) > 1:
        raise InputError("train takes one --algo; twoq compare --out DIR trains and saves several")
    job = Job(view, algos[0], seed, steps)
    ALGORITHMS[job.algo].require()
    if tensorboard is not None:
        require("tensorboard")

    with claimed(out, [RUN_FILE, AGENT_FILE], overwrite):
        scorer, baselines = score_table.scored_baselines(view)
        finished = train_with_progress(job, tensorboard)
        finished.save(out)
    run = finished.run
    agent_scores.show(scorer, [*baselines, run.score], {run.algo: run.never_served}, json=json)
    if json:  # a table says so itself
        display.note(wording.BUILT_IN_AGENTS)
    display.note(f"Saved {AGENT_FILE} and {RUN_FILE} in {out}.")


def train_with_progress(job: Job, tensorboard: Path | None = None) -> Finished:
    """Train and score the job's agent, and show how far the training has come."""
    with display.working(f"Training {job.algo}") as progress:
        return execute(job, progress, tensorboard)
