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
from twoq_env.model_file import as_keys, check_keys, model_from_table, read_toml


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
    """Refuse a suite unless each of its settings can have a folder of its own."""
    names = [setting.name.casefold() for setting in suite.settings]
    if not names or len(set(names)) < len(names):
        raise InputError("a suite needs at least one setting, and each needs its own name")
    for setting in suite.settings:
        check_name("the setting", setting.name)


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
        check_keys(table, ["name", "blind", *(field.name for field in fields(QueueModel))])
        if not isinstance(name, str):
            raise InputError('it needs a name, such as name = "two-queues"')
        model_keys = {key: value for key, value in table.items() if key not in ("name", "blind")}
        return Setting(name, model_from_table(model_keys), flag("blind", table.get("blind", False)))
    except InputError as error:
        raise InputError(f"setting {name or number!r}: {error}") from None
