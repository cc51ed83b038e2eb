"""Suites written in TOML."""

import logging
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from training.agents.algorithms import ALGORITHMS
from training.benchmarking.folder import check_name
from training.benchmarking.suites import SUITES, Setting, Suite
from twoq_env.checks import flag, whole_number
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.model_file import MODEL_KEYS, as_keys, check_keys, model_from_table, read_toml
from twoq_env.view import View


def find_suite(name: str | Path) -> Suite:
    """Return one of our suites by its name, or read a TOML file.

    Raises:
        InputError: There is no such suite, or the file has a mistake.
    """
    if name in SUITES:
        return SUITES[str(name)]
    path = Path(name)
    if path.suffix.lower() != ".toml" and not path.is_file():
        raise InputError(
            f"the suite must be one of {', '.join(SUITES)}, or a TOML file; got {str(name)!r}"
        )
    table = read_toml(path)
    try:
        suite = _suite(table, path.stem)
    except InputError as error:
        raise InputError(f"{path}: {as_keys(str(error))}") from None
    for setting in table["settings"]:
        if "rates" not in setting:
            logging.getLogger(__name__).warning(
                "The setting %s in %s has no rates, so the default %s is used.",
                setting["name"],
                path,
                list(QueueModel().rates),
            )
    return suite


def check_settings(suite: Suite) -> None:
    """Refuse a suite unless each of its settings can have a folder of its own, and can be run."""
    names = [setting.name.casefold() for setting in suite.settings]
    if not names or len(set(names)) < len(names):
        raise InputError("a suite needs at least one setting, and each needs its own name")
    for setting in suite.settings:
        check_name("the setting", setting.name)
        _check_observations(setting)


def _check_observations(setting: Setting) -> None:
    if setting.train_on is None:
        return
    if not isinstance(setting.train_on, QueueModel):
        raise InputError(f"setting {setting.name!r}: train_on must be a QueueModel, or a family")
    trained = View(setting.train_on, setting.blind)
    scored = View(setting.model, setting.blind)
    if (trained.width, trained.extra_column_counts) != (scored.width, scored.extra_column_counts):
        raise InputError(
            f"setting {setting.name!r}: the observations do not match, since train_on shows "
            f"{trained.describe()}, and the model that is scored shows {scored.describe()}. A "
            "family shows its rates unless it is hidden, and may have a single member"
        )


def _suite(table: Mapping[str, Any], default_name: str) -> Suite:
    check_keys(table, (field.name for field in fields(Suite)))
    name = table.get("name", default_name)
    if not isinstance(name, str):
        raise InputError(f"name must be text in quotes; got {name!r}")
    tables = table.get("settings")
    if not (isinstance(tables, list) and all(isinstance(each, dict) for each in tables)):
        raise InputError("begin each setting with a line [[settings]], then its name and rates")
    algos = table.get("algos", list(Suite.algos))
    if not (isinstance(algos, list) and all(str(algo) in ALGORITHMS for algo in algos)):
        raise InputError(
            f"algos must be a list of some of {', '.join(ALGORITHMS)}, and your own learner is "
            f"entered when you run the suite; got {algos!r}"
        )
    suite = Suite(
        name,
        tuple(_setting(each, number) for number, each in enumerate(tables, start=1)),
        tuple(algos),
        whole_number("seeds", table.get("seeds", Suite.seeds), least=1),
        whole_number("steps", table["steps"], least=1) if "steps" in table else None,
    )
    check_settings(suite)
    return suite


def _setting(table: dict[str, Any], number: int) -> Setting:
    name = table.get("name")
    try:
        for key in ("algos", "seeds", "steps"):
            if key in table:
                raise InputError(f"{key} is for the whole suite; put it above the first setting")
        check_keys(table, ["name", "blind", "train_on", *MODEL_KEYS])
        if not isinstance(name, str):
            raise InputError('it needs a name, such as name = "two-queues"')
        own = {key: value for key, value in table.items() if key in MODEL_KEYS}
        model = model_from_table(own)
        train_on = _training_model(table["train_on"], own) if "train_on" in table else None
        return Setting(name, model, flag("blind", table.get("blind", False)), train_on)
    except InputError as error:
        raise InputError(f"setting {name or number!r}: {error}") from None


def _training_model(table: Any, scored: Mapping[str, Any]) -> QueueModel:
    """Return the model under `train_on`. It shares the other fields of the model that is scored."""
    if not isinstance(table, dict) or "rates" not in table:
        raise InputError("train_on needs a table with rates, such as train_on = {rates = [1, 9]}")
    shared = {key: value for key, value in scored.items() if key not in ("hidden", "phases")}
    try:
        return model_from_table(shared | table)
    except InputError as error:
        raise InputError(f"train_on: {error}") from None
