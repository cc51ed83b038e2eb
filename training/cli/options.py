"""The options that commands share, so that they are spelled alike everywhere."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from training.cli import display
from twoq_env.errors import InputError
from twoq_env.model import as_table
from twoq_env.model_file import as_keys, model_from_table, read_toml

_LARGEST_WHOLE = 1e15  # a larger float, printed as an int, shows digits that nobody typed

ModelTable = dict[str, Any]
"""The fields of a model that the user gave, for `model_from_table`."""


def _of_model(metavar: str, text: str, default: str) -> Any:
    """Return an option for the help's section on the model. The default is only shown."""
    return Option(metavar=metavar, help=text, show_default=default, rich_help_panel="The model")


ModelFile = Annotated[
    Path | None,
    Option(
        "--model",
        metavar="FILE.toml",
        help="A whole model, which may have phases or be a family. The other options override it.",
        rich_help_panel="The model",
    ),
]
Gamma = Annotated[
    float | None,
    _of_model("X", "The discount: how much each period counts beside the last.", "0.99"),
]
HoldingCosts = Annotated[
    str | None, _of_model("A,B,...", "The cost of one period's wait, by queue.", "1 for each")
]
Capacity = Annotated[
    int | None, _of_model("N", "The most customers that one service takes.", "no limit")
]
_FIELD_OPTIONS = {
    "rates": Annotated[
        str | None, _of_model("A,B,...", "Mean arrivals a period, by queue.", "1,9")
    ],
    "gamma": Gamma,
    "holding_costs": HoldingCosts,
    "capacity": Capacity,
    "start": Annotated[
        str | None, _of_model("A,B,...", "The first queue lengths.", "one period's arrivals")
    ],
    "setup_times": Annotated[
        str | None,
        _of_model(
            "A[,B,...]", "Periods lost in changing to a queue: one for all, or one each.", "0"
        ),
    ],
    "service_times": Annotated[
        str | None,
        _of_model("A[,B,...]", "Periods that a service takes: one for all, or one each.", "1"),
    ],
}

Blind = Annotated[
    bool, Option("--blind", help="Policies see the time since each service, and not the queues.")
]
Algos = Annotated[
    list[str] | None,
    Option("--algo", metavar="NAME", help="ppo, dqn, a2c or ppo_lstm. Repeat for several."),
]
Steps = Annotated[
    int | None,
    Option(
        metavar="N", help="Periods that each agent learns from.", show_default="to suit the model"
    ),
]
Seed = Annotated[int, Option(metavar="N", help="The seed for training.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that are in the folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]


def with_model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every option of a model, and hand them to it as one table, `given`."""

    @functools.wraps(command)
    def run(*, model_file: Path | None, **arguments: Any) -> None:
        fields = {name: arguments.pop(name) for name in _FIELD_OPTIONS}
        command(given=_model_table(model_file, fields), **arguments)

    # Typer makes the options from the signature, so there the model's take the place of `given`.
    parameters = dict(inspect.signature(command).parameters)
    del parameters["given"]
    for name, annotation in {**_FIELD_OPTIONS, "model_file": ModelFile}.items():
        parameters[name] = inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
        )
    run.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    run.__annotations__ = {name: each.annotation for name, each in parameters.items()}
    return run


def numbers(option: str, text: str) -> list[float]:
    """Return the numbers in an option's text, such as "1,9". Whole ones become ints."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{option} takes numbers with commas between them, such as 1,9; got {text!r}"
        ) from None
    return [int(x) if x.is_integer() and abs(x) < _LARGEST_WHOLE else x for x in values]


def algo_names(given: list[str] | None) -> list[str]:
    """Return the names given with --algo, in lower case and each only once."""
    return list(dict.fromkeys(name.lower() for name in given or ()))


def _model_table(path: Path | None, fields: Mapping[str, Any]) -> ModelTable:
    """Return the fields that options gave. With a file, return a whole model's fields."""
    from_options = {name: _read(name, value) for name, value in fields.items() if value is not None}
    if path is None:
        return from_options

    table = read_toml(path) | from_options
    try:
        model = model_from_table(table)
    except InputError as error:
        source = f"{path} with these options" if from_options else str(path)
        raise InputError(f"{source}: {as_keys(str(error), but=from_options)}") from None
    if "rates" not in table:
        display.warn(
            f"{path} has no rates, so the default 1,9 is used; add a line such as "
            "rates = [1, 9] at its top, or give --rates"
        )
    return as_table(model)  # with the defaults too, so that it replaces all of a run's model


def _read(field: str, value: Any) -> Any:
    """Return a field's value from its option. Typer has read all but the lists of numbers."""
    if not isinstance(value, str):
        return value
    values = numbers("--" + field.replace("_", "-"), value)
    one_for_all_queues = len(values) == 1 and field in ("setup_times", "service_times")
    return values[0] if one_for_all_queues else values
