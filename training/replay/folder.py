"""The files that a replay saves."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from baselines.dispatch.choice import recommend
from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.study import Study
from training.replay.given_rule import OWN, SAVED
from training.replay.outcome import Outcome
from training.replay.rule_code import RULE_CODE, rule_code
from training.replay.saved_rule import RULE_FILE, SavedRule
from training.runs.run import AGENT_FILE
from training.runs.storage import write_atomically, write_csv, write_each

_RULES_TABLE = "results.csv"
_QUEUES_TABLE = "queues.csv"
_PICTURE = "replay.png"


def file_names(algos: Iterable[str]) -> list[str]:
    """Return every file that a replay with these agents may write, relative to its folder."""
    names = [_RULES_TABLE, _QUEUES_TABLE, _PICTURE, RULE_FILE, RULE_CODE]
    for algo in algos:
        names += [f"{algo}/{name}" for name in (AGENT_FILE, RULE_FILE, RULE_CODE)]
    return names


def save_rule(saved: SavedRule, folder: Path) -> None:
    """Write `rule.py` and `rule.json`."""
    write_atomically(folder / RULE_CODE, rule_code(saved))
    saved.save(folder / RULE_FILE)


def save_agent(algo: str, agent: Any, rule: DispatchRule, study: Study, folder: Path) -> None:
    """Write a trained agent, both as Stable-Baselines3 saves it and as a rule."""
    zipped = io.BytesIO()
    agent.save(zipped)
    write_atomically(folder / AGENT_FILE, zipped.getvalue())
    save_rule(SavedRule.of(algo, rule, study), folder)


def save_outcome(outcome: Outcome, given: SavedRule | None, folder: Path) -> list[str]:
    """Write the recommended rule, the tables and the picture.

    Args:
        outcome: What the replay found.
        given: The saved rule that was replayed beside the others, if any.
        folder: Where to write.

    Returns:
        Notes that say what was saved.
    """
    # Matplotlib is slow to load, and only this step needs it.
    from training.plots import png
    from training.replay.figure import replay_figure

    notes = _save_recommended(outcome, given, folder)
    write_each(
        lambda: write_csv(folder / _QUEUES_TABLE, outcome.queue_rows()),
        lambda: write_csv(folder / _RULES_TABLE, outcome.policy_rows()),
        lambda: write_atomically(folder / _PICTURE, png(replay_figure(outcome))),
    )
    return [*notes, f"Saved {_RULES_TABLE}, {_QUEUES_TABLE} and {_PICTURE} in {folder}."]


def _save_recommended(outcome: Outcome, given: SavedRule | None, folder: Path) -> list[str]:
    comparison = outcome.comparison
    if comparison.eligible == [OWN]:
        for stale in (RULE_FILE, RULE_CODE):  # an earlier replay's must not pass for this one's
            (folder / stale).unlink(missing_ok=True)
        return ["Only your own rule kept the limit, so there is no rule to save."]

    notes = []
    name = outcome.choice.name
    if name == OWN:
        name = recommend(comparison, without=[OWN]).name
        notes.append(f"Your rule stays in your code, so the rule saved is the next choice, {name}.")

    rule = comparison.shown.rules[name]
    if name == SAVED and given is not None:  # it keeps its own name, and the model it was fitted to
        empty_services = (rule.guard or given).empty_services  # a new guard relies on its own
        saved = given.model_copy(update={"guard": rule.guard, "empty_services": empty_services})
    else:
        saved = SavedRule.of(name, rule, outcome.study)
    save_rule(saved, folder)
    return [*notes, f"Saved {name} as {folder / RULE_FILE} and {folder / RULE_CODE}."]
