"""`twoq evaluate`: scores a saved agent, and shows where it loses."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from baselines.scoring.explanation import Explanation
from baselines.scoring.losses import costliest, never_served
from training import wording
from training.agents.loading import OpenedAgent, open_agent
from training.cli import agent_scores, display, options, score_table
from training.runs.folders import claimed
from training.runs.run import AGENT_FILE, RUN_FILE, load_run
from training.runs.storage import write_atomically
from twoq_env.errors import InputError
from twoq_env.model import QueueModel, as_table
from twoq_env.model_file import model_from_table

_LOSSES_FILE = "losses.png"


@options.with_model_options
def evaluate(
    path: Annotated[Path, Argument(help="A run folder, or an agent's zip that you trust.")],
    given: options.ModelTable,
    blind: options.Blind = False,
    vec_normalize: Annotated[
        Path | None,
        Option(metavar="FILE", help="The agent's VecNormalize statistics, if it had any."),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FOLDER", help=f"Draw where the agent loses, as {_LOSSES_FILE}."),
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    frame_stack: Annotated[
        int | None, Option(metavar="N", help="The frames that the agent sees, if they are stacked.")
    ] = None,
) -> None:
    """Score a saved run or a Stable-Baselines3 zip, and show where it loses.

    A run brings its model, which the options can change. For a bare zip, give the model.
    """
    # Bad input is refused first, before any long work.
    archive, saved_model = _find_agent(path)
    model = _with_options(saved_model or QueueModel(), given)
    agent = open_agent(archive, model, blind, vec_normalize, frame_stack)
    if agent.statistics is not None:
        display.note(f"Applying the VecNormalize statistics in {agent.statistics}.")
    if saved_model is None and "rates" not in given:
        display.warn("a bare zip does not say its rates, so the default 1,9 is used; see --rates")

    with claimed(out, [_LOSSES_FILE], overwrite):
        scorer, baselines = score_table.scored_baselines(agent.view)
        with display.working("Scoring the agent"):
            row = scorer.score(agent.name, agent.policy)
            starved = never_served(agent.view, agent.policy)
            explanation = scorer.explanation(agent.policy) if row.exact else None
        if out is not None and explanation is not None:
            _draw_losses(agent, explanation, out)

    losses = None if explanation is None else [asdict(each) for each in costliest(explanation)]
    agent_scores.show(
        scorer,
        [*baselines, row],
        {agent.name: starved},
        json=json,
        built_in=agent.is_from_train,
        more_keys={"losses": losses},
    )
    if explanation is None:
        display.note(
            "Losses by state are neither listed nor drawn. They need a known optimum, and an agent "
            "that sees the queue lengths and has an exact score."
        )
    elif not json:
        _print_losses(agent, explanation)


def _with_options(model: QueueModel, given: options.ModelTable) -> QueueModel:
    """Return the model, changed by the options. For a family, --rates gives one new member."""
    table = as_table(model) | given
    if model.members and "rates" in given and "phases" not in given:
        phases = table.pop("phases")
        table |= {"rates": [given["rates"]], "hidden": phases["hidden"]}
    return model_from_table(table)


def _draw_losses(agent: OpenedAgent, explanation: Explanation, out: Path) -> None:
    # Matplotlib is slow to load, so it is imported only when there is something to draw.
    from training.plots import png
    from training.plots.losses import losses_figure

    figure = losses_figure(agent.view, agent.name, explanation)
    write_atomically(out / _LOSSES_FILE, png(figure))
    display.note(f"Saved {_LOSSES_FILE} in {out}.")


def _print_losses(agent: OpenedAgent, explanation: Explanation) -> None:
    losses = costliest(explanation)
    if not losses:
        display.say("", f"There is no state in which {agent.name} loses a noticeable amount.")
        return
    share = wording.percent(sum(each.loss for each in losses) / explanation.losses.sum(), 0)
    gap = wording.what_losses_add_up_to(agent.view)
    display.say("", f"These states cost {agent.name} most, and make up {share} of {gap}:")
    cells = (wording.loss_cells(agent.view, each) for each in losses)
    display.print_table(wording.LOSS_HEADS, cells, text=(0, 1, 2))
    footnote = "Periods and costs are discounted."
    if agent.view.hides_phase:
        footnote += f" {wording.HIDDEN_LOSSES}"
    display.say(footnote)


def _find_agent(path: Path) -> tuple[Path, QueueModel | None]:
    """Return the agent's zip, and its model if a run recorded one."""
    if not path.exists():
        raise InputError(f"{path} does not exist; give a folder made by twoq train, or a zip")
    if path.is_file():
        is_in_a_run = path.name in (AGENT_FILE, RUN_FILE) and path.with_name(RUN_FILE).exists()
        if not is_in_a_run:
            return path, None
        path = path.parent
    run = load_run(path)
    if run.agent_sha256 is None:
        raise InputError(f"{path} holds the score of a learner of your own, but not its policy")
    return path / AGENT_FILE, run.model
