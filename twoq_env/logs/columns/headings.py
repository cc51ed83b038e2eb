"""What a heading says of its column, and how to find a column by the user's name for it."""

from twoq_env.errors import InputError
from twoq_env.logs import dates
from twoq_env.logs.table import CellTest, TextTable, most

# Patterns for headings. They are searched for in any letter case.
QUEUE_WORDS = r"queue|stop|station|service|model|line|route|site"
LABEL_HEADING = rf"{QUEUE_WORDS}|zone|class|type|(\b|_)(id|no)\b"
DURATION_HEADING = (
    r"dura|dauer|durée|elapsed|length|wait|delay|latency|spent|taken|talk|hold|handl|\bttl|"
    r"(service|travel|run|response|processing|ring|dwell)[ _]?time"
)
COUNT_HEADING = (  # such as n, count(*), trips or num_requests
    r"(^|\.)(n|cnt|counts?(\(.*\))?|freq(uency)?|total|anzahl|nombre|aantal|cantidad|"
    r"((n|num|number|no|count|total)[ _.]*(of)?[ _]*)?(arrival|trip|ride|call|request|event)"
    r"(s|s?[ _]?count|s[ _]total))$"
)
MAYBE_COUNT_HEADING = (  # such as passengers or order_qty, which may also describe one arrival
    r"(^|[\W_])(counts?|qty|quantity|pax|people|party|passengers|persons|riders|visitors|guests|"
    r"customers|vehicles|boardings|entries|arrivals|requests|calls|trips)($|[\W_])"
)
ID_HEADING = r"id$|(^|[\W_])(no|nr|number|ref|reference|key|ticket|case)$"
INDEX_HEADING = r"^(|#|unnamed: 0|index|row|id)$"
RATE_HEADING = r"(^|[\W_])(value|rate|[qr]ps)($|[\W_])"


class NoColumnError(InputError):
    """A table lacks a column that is needed."""


def column_called(table: TextTable, name: str, argument: str, fits: CellTest = bool) -> int:
    """Return the column that the user named. Of several namesakes, it is the one that `fits`."""
    found = table.called(name)
    if len(found) > 1:
        found = [column for column in found if most(table.sample[column], fits)] or found
    if len(found) != 1:
        raise NoColumnError(
            f"`{argument}` {name!r} matches {len(found)} columns of {table.source}, which has "
            f"{table.listed()}"
        )
    return found[0]


def several_could_serve(table: TextTable, what: str, argument: str, candidates: list[int]) -> str:
    """Return the message that asks the user to choose among these columns."""
    return (
        f"several columns of {table.source} could hold the {what}; choose with `{argument}` from "
        f"{table.listed(candidates)}"
    )


def is_word(text: str) -> bool:
    """Return whether a cell is neither a number nor a time, and so could be a name."""
    return not dates.is_data(text)
