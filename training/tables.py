"""A table of words, as plain text or as HTML. Its cells stay text in both."""

import io
from collections.abc import Collection, Iterable, Sequence
from html import escape
from typing import Literal

from rich import box
from rich.console import Console
from rich.table import Table

from twoq_env.phrases import printable

PLAIN_WIDTH = 120
"""The columns of a table, where there is no terminal to ask."""

Cells = Sequence[Sequence[str]]


def as_text(
    heads: Sequence[str], rows: Cells, text: Collection[int], console: Console | None = None
) -> str:
    """Return the table, without the columns that have nothing in them.

    Args:
        heads: The columns' titles.
        rows: The cells.
        text: The indices of the columns that hold words, and so align left.
        console: Gives the width and the styles, if the table is for a terminal.
    """
    shown = filled_columns(heads, rows)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column in shown:
        table.add_column(heads[column], justify=_side(column, text), overflow="fold")
    for row in rows:
        table.add_row(*(printable(row[column]) for column in shown))
    console = console or Console(
        file=io.StringIO(),
        width=PLAIN_WIDTH,
        force_terminal=False,
        force_jupyter=False,
        markup=False,
        emoji=False,
    )
    with console.capture() as captured:
        console.print(table)
    # Rich pads every line to the table's width.
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def as_html(
    title: str, heads: Sequence[str], rows: Cells, text: Collection[int], notes: Iterable[str]
) -> str:
    """Return the table between its title and its notes, for a notebook."""
    shown = filled_columns(heads, rows)

    def line(tag: str, cells: Sequence[str]) -> str:
        parts = (
            f'<{tag} style="text-align: {_side(at, text)}">{escape(cells[at])}</{tag}>'
            for at in shown
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', heads)}</thead><tbody>{body}</tbody></table>"
    below = "".join(f"<p>{escape(note)}</p>" for note in notes if note)
    # These classes keep a notebook from reading the dollar signs in a name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(title)}</p>{table}{below}</div>'


def filled_columns(heads: Sequence[str], rows: Cells) -> list[int]:
    """Return the columns that have something in them."""
    return [column for column in range(len(heads)) if any(row[column] for row in rows)]


def _side(column: int, text: Collection[int]) -> Literal["left", "right"]:
    return "left" if column in text else "right"
