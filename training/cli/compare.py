"""`twoq compare`: trains several agents, and ranks them with every baseline."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from baselines.scoring.rows import Row
from training import wording
from training.agents.algorithms import ALGORITHMS, WITHOUT_MEMORY
from training.cli import agent_scores, display, options, score_table
from training.cli.train import train_with_progress
from training.policy_ranking import PolicyRanking
from training.runs.folders import claimed
from training.runs.job import Job
from training.runs.run import AGENT_FILE, RUN_FILE, Run
from training.runs.storage import write_atomically, write_csv, write_each
from twoq_env.model_file import model_from_table
from twoq_env.view import View

_TABLE_FILE = "results.csv"
_DECISIONS_FILE = "decisions.png"
_CURVES_FILE = "curves.png"


@options.with_model_options
def compare(
    given: options.ModelTable,
    blind: options.Blind = False,
    algo: options.Algos = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Save the table, agents and pictures here.")
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Train agents and rank them with every baseline."""
    # Bad input is refused first, before any long work.
    view = View(model_from_table(given), blind)
    algos = options.algo_names(algo) or list(WITHOUT_MEMORY)
    jobs = [Job(view, name, seed, steps) for name in algos]
    for name in algos:
        ALGORITHMS[name].require()

    with ExitStack() as held:
        held.enter_context(claimed(out, [_TABLE_FILE, _DECISIONS_FILE, _CURVES_FILE], overwrite))
        for name in algos:  # `twoq train` may be given one of these folders
            held.enter_context(claimed(out and out / name, [RUN_FILE, AGENT_FILE], overwrite))

        scorer, baselines = score_table.scored_baselines(view)
        runs = []
        for job in jobs:
            finished = train_with_progress(job)
            runs.append(finished.run)
            if out is not None:
                finished.save(out / job.algo)

        rows = baselines + [run.score for run in runs]
        try:
            if out is not None:
                write_each(
                    lambda: write_csv(out / _TABLE_FILE, PolicyRanking.of(scorer, rows).records),
                    lambda: _save_pictures(out, runs, baselines),
                )
                display.note(f"Saved the table, the agents and the pictures in {out}.")
        finally:  # a file that cannot be written must not cost the ranking
            never_served = {run.algo: run.never_served for run in runs}
            agent_scores.show(scorer, rows, never_served, json=json)
    if json:  # a table says so itself
        display.note(wording.BUILT_IN_AGENTS)


def _save_pictures(out: Path, runs: list[Run], baselines: list[Row]) -> None:
    # Matplotlib is slow to load, so it is imported only when there is something to draw.
    from training.plots import png
    from training.plots.agents import decisions_figure
    from training.plots.curves import curves_figure

    for name, draw in ((_DECISIONS_FILE, decisions_figure), (_CURVES_FILE, curves_figure)):
        figure = draw(runs, baselines)
        if figure is not None:
            write_atomically(out / name, png(figure))
