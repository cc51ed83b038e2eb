"""`twoq paper`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from baselines.paper import (
    FIGURE_MODEL,
    PRINT_ROUNDING,
    PRINTED,
    Costs,
    TableRow,
    figure_1,
    table_1,
)
from training import wording
from training.cli import display, options
from training.runs.folders import claimed
from training.runs.storage import write_atomically, write_csv

_TABLE = "table1.csv"
_FIGURE = "figure1.png"
# The terminal has room for these of the figure's points.
_SHOWN_RATIOS = (1, 2, 3, 5, 9, 15, 20, 30)
_SHOWN_KS = range(1, 9)
_HEADS = dict(zip(Costs._fields, ("C(1)", "C(r)", "C(k*)", "OPT"), strict=True))
_CAUSES = (
    "fast queue first: the paper starts with the slow queue, but this figure matches, within "
    "about 0.1, a start that serves the fast queue first.",
    "slightly low: within about 0.1, as a truncated solution would be.",
    "misprint: it matches neither start, and the gaps printed in its row contradict it.",
    "Every printed k* is right.",
)


def paper(
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help=f"Save {_TABLE} and {_FIGURE} here.")
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Recompute the table and figure of the paper behind the model (arXiv:1306.3513)."""
    with claimed(out, [_TABLE, _FIGURE], overwrite):
        rows = table_1()
        k_stars, costs = figure_1()
        if out is not None:
            # Matplotlib is slow to load, so it is imported only when there is something to draw.
            from training.plots import png
            from training.plots.paper import paper_figure

            write_csv(out / _TABLE, [_flat(row) for row in rows])
            write_atomically(out / _FIGURE, png(paper_figure()))
            display.note(f"Saved {_TABLE} and {_FIGURE} in {out}.")
    if json:
        table = [_flat(row) | {"differences": _differences(row)} for row in rows]
        display.print_json({"table": table, "figure": {"k_star": k_stars, "cost": costs}})
    else:
        _print_table_1(rows)
        _print_differences(rows)
        _print_figure_1(k_stars, costs)


def _flat(row: TableRow) -> dict[str, Any]:
    """The row as one line of the CSV file."""
    printed = PRINTED[row.gamma, row.r]._asdict()
    return {
        "gamma": row.gamma,
        "r": row.r,
        "k_star": row.k_star,
        **row.costs._asdict(),
        **dict(zip(("gap1", "gapr", "gapk"), row.gaps, strict=True)),
        **{f"printed_{column}": value for column, value in printed.items()},
    }


def _differences(row: TableRow) -> list[dict[str, Any]]:
    return [asdict(difference) | {"cause": difference.cause} for difference in row.differences]


def _print_table_1(rows: list[TableRow]) -> None:
    display.say(
        'Table 1 of Liu and Wang, "A Simple Policy for Multiple Queues with Size-Independent '
        'Service Times" (arXiv:1306.3513), recomputed.',
        "Two queues have rates 1 and r, and start with r + 1 and r customers. C(k) is the cost of "
        "serving the slow queue once, then the fast queue k times, and repeating. k* is the best "
        "k, OPT is the cost of the best policy that sees the queues, and gap(k) is C(k) over OPT, "
        "less 1.",
    )
    display.print_table(
        ("gamma", "r", "k*", *_HEADS.values(), "gap(1)", "gap(r)", "gap(k*)"),
        (
            [str(row.gamma), str(row.r), str(row.k_star)]
            + [f"{cost:.2f}" for cost in row.costs]
            + [wording.percent(gap, 2) for gap in row.gaps]
            for row in rows
        ),
        text=(),
    )


def _print_differences(rows: list[TableRow]) -> None:
    display.say(f"Where the printed table differs by more than {PRINT_ROUNDING}")
    display.print_table(
        ("gamma", "r", "column", "printed", "correct", "fast first", "cause"),
        (
            [str(row.gamma), str(row.r), _HEADS[each.column]]
            + [f"{cost:.2f}" for cost in (each.printed, each.correct, each.fast_first)]
            + [each.cause]
            for row in rows
            for each in row.differences
        ),
        text=(2, 6),
    )
    display.say(*_CAUSES, "")


def _print_figure_1(k_stars: dict[float, dict[int, int]], costs: dict[int, float]) -> None:
    display.say("Figure 1a: the best k, by the discount and the ratio r of the rates")
    display.print_table(
        ("gamma", *(f"r={r}" for r in _SHOWN_RATIOS)),
        ([f"{gamma:g}", *(str(by_r[r]) for r in _SHOWN_RATIOS)] for gamma, by_r in k_stars.items()),
        text=(),
    )
    display.say(f"Figure 1b: C(k) for {wording.describe_model(FIGURE_MODEL)}")
    display.print_table(
        [f"k={k}" for k in _SHOWN_KS], [[f"{costs[k]:.2f}" for k in _SHOWN_KS]], text=()
    )
