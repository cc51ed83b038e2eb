"""The options that commands share, so that they are spelled alike everywhere."""

from typing import Annotated, Any

from typer import Option

from twoq_env.model import QueueModel

Rates = Annotated[
    str | None,
    Option(metavar="A,B,...", help="Mean arrivals a period, by queue.", show_default="1,9"),
]
Gamma = Annotated[float | None, Option(help="The discount a period.", show_default="0.99")]
HoldingCosts = Annotated[
    str | None,
    Option(metavar="A,B,...", help="The cost of one period's wait, by queue.", show_default="1"),
]
Capacity = Annotated[
    int | None, Option(help="The most customers that one service takes.", show_default="no limit")
]
Start = Annotated[
    str | None,
    Option(metavar="A,B,...", help="The first queue lengths.", show_default="a period's arrivals"),
]
Blind = Annotated[bool, Option("--blind", help="Policies see only the time since each service.")]
Algos = Annotated[list[str] | None, Option("--algo", help="ppo, dqn or a2c. Repeat for several.")]
Steps = Annotated[
    int | None, Option(help="Periods that each agent learns from.", show_default="suits the model")
]
Seed = Annotated[int, Option(help="The seed for training.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that are in the folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]


def model_fields(
    rates: str | None,
    gamma: float | None,
    holding_costs: str | None,
    capacity: int | None,
    start: str | None,
) -> dict[str, Any]:
    """The `QueueModel` fields that were given."""
    fields = {
        "rates": numbers("--rates", rates),
        "gamma": gamma,
        "holding_costs": numbers("--holding-costs", holding_costs),
        "capacity": capacity,
        "start": numbers("--start", start),
    }
    return {name: value for name, value in fields.items() if value is not None}


def model_from(
    rates: str | None,
    gamma: float | None,
    holding_costs: str | None,
    capacity: int | None,
    start: str | None,
) -> QueueModel:
    return QueueModel(**model_fields(rates, gamma, holding_costs, capacity, start))


def numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{option} takes numbers with commas between them, such as 1,9; got {text!r}"
        ) from None


def algo_names(given: list[str] | None) -> list[str]:
    return list(dict.fromkeys(name.lower() for name in given or ()))
