"""What agents decide: a map over the queue lengths, or the order of a blind agent's services."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from math import ceil
from textwrap import fill
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from baselines.scoring.rows import BEST_TIMETABLES, Row, best_of
from training import wording
from training.plots import algorithm_colours, new_figure
from training.plots.switching_curve import (
    curve_in_legend,
    draw_switching_curve,
    optimal_actions,
    why_no_curve,
)
from training.runs.decision_map import DecisionMap
from training.runs.run import Run
from twoq_env.types import Flags, Floats
from twoq_env.view import View

# Pale colours, so that marks show on them and no queue looks like an algorithm.
# None is red, which marks a mistake.
_QUEUE_COLOURS = to_rgba_array(
    ["#cfcbe6", "#fdf3cf", "#bfe5dc", "#c4dff5", "#fdd9b0", "#d9ecb0", "#fadcec", "#dddddd"]
)
_MISTAKE_COLOUR = "#b00020"
_PANEL_INCHES = 3.1
_CAPTIONS_INCHES = 0.9
# The legend needs the first of these widths, in panels, and a screen holds the second.
_FEWEST_COLUMNS = 1.6
_MOST_COLUMNS = 4
# A longer line of a name is wider than a panel.
_LETTERS_A_LINE = 26
_LETTERS_A_SITUATION = 32
# A blind policy's strip is long enough for a few of the usual cycles.
_SERVICES_SHOWN = 24
_STRIP_INCHES = (6.4, 0.4)


class TitledMap(NamedTuple):
    """A policy's decisions, with the words above them and the colour of those."""

    title: str
    colour: str
    decisions: DecisionMap


def decisions_figure(
    runs: Sequence[Run], baselines: list[Row], colours: Mapping[str, str] | None = None
) -> Figure | None:
    """Draw what each run's policy does on one setting, or return None if no run recorded that.

    A policy that sees the queues gets a map, with the optimal switching curve where it is known.
    A blind one gets its services in order, under those of the best timetable found.

    Args:
        runs: One run of each algorithm.
        baselines: The setting's baselines.
        colours: The colour of each algorithm's name, if other pictures must agree with this one.
    """
    colours = colours or algorithm_colours(run.algo for run in runs)
    maps = [
        TitledMap(
            f"{_name(run)}\ngap {wording.percent(run.score.gap)}", colours[run.algo], run.decisions
        )
        for run in runs
        if run.decisions is not None
    ]
    if maps:
        return maps_figure(runs[0].view, maps)
    blind = [run for run in runs if run.score.timetable is not None]
    best = best_of(baselines, BEST_TIMETABLES)
    if blind and best is not None:
        return _services_figure(blind, best, colours)
    return None


def maps_figure(view: View, maps: list[TitledMap]) -> Figure:
    """Draw each policy's maps, with the optimal switching curve where it is known."""
    # A policy has a map for each position and phase. Those of the same situation go side by side.
    by_run = [
        [first._replace(decisions=each) for each in (first.decisions, *first.decisions.further)]
        for first in maps
    ]
    panels = [panel for row in zip_longest(*by_run) for panel in row if panel is not None]
    served = sorted({queue for each in panels for row in each.decisions.actions for queue in row})
    palette = _palette(served)

    columns = min(len(maps) if len(maps) > 1 else len(panels), _MOST_COLUMNS)
    rows = ceil(len(panels) / columns)
    width = _PANEL_INCHES * max(columns, _FEWEST_COLUMNS)
    figure = new_figure(width, _CAPTIONS_INCHES + _PANEL_INCHES * rows)
    for place, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place)
        _draw_map(axes, view, panel, palette)
        is_optimal = optimal_actions(view, panel.decisions)
        if is_optimal is not None:
            draw_switching_curve(axes, panel.decisions, is_optimal)
            _mark_mistakes(axes, panel.decisions, is_optimal)

    has_optimum = is_optimal is not None  # for all panels or none
    caption = ["The other queues are at a usual length."] if view.model.n_queues > 2 else []
    if not has_optimum:
        caption.append(why_no_curve(view))
    caption.append(wording.phases_left_out(view))
    if any(caption):
        figure.suptitle("\n".join(caption).strip(), size=10)
    figure.legend(
        handles=_legend_entries(served, palette, has_optimum),
        loc="outside lower center",
        ncols=2 if columns <= 2 else 4,
        frameon=False,
        fontsize=9,
    )
    return figure


def _draw_map(axes: Axes, view: View, panel: TitledMap, palette: Floats) -> None:
    title, title_colour, decisions = panel
    cells = palette[np.array(decisions.actions)]
    # As a bitmap, the cells make a far smaller SVG and have no seams.
    axes.pcolormesh(decisions.xs, decisions.ys, cells, shading="nearest", rasterized=True)
    situation = wording.situation(view.model, decisions.position, decisions.phase)
    situation = fill(situation, _LETTERS_A_SITUATION)
    axes.set_title(f"{title}\n{situation}".strip(), size=10, color=title_colour, weight="bold")
    for axis, queue in zip((axes.xaxis, axes.yaxis), decisions.queues, strict=True):
        axis.set_label_text(f"length of queue {queue}")
        axis.set_major_locator(MaxNLocator(6, integer=True))


def _mark_mistakes(axes: Axes, decisions: DecisionMap, is_optimal: Flags) -> None:
    """Cross the cells in which the agent chooses worse than the optimum."""
    chosen = np.array(decisions.actions)[..., None]
    chose_well = np.take_along_axis(is_optimal, chosen, axis=-1)[..., 0]
    rows, columns = np.nonzero(~chose_well)
    size = min(30, 600 / len(decisions.ys))  # smaller crosses for smaller cells
    xs = np.take(decisions.xs, columns)
    axes.scatter(xs, np.take(decisions.ys, rows), s=size, marker="x", color=_MISTAKE_COLOUR)


def _legend_entries(served: list[int], palette: Floats, has_optimum: bool) -> list[Patch | Line2D]:
    entries: list[Patch | Line2D] = [
        Patch(color=tuple(palette[queue]), label=f"serves queue {queue}") for queue in served
    ]
    if has_optimum:
        entries.append(curve_in_legend())
        entries.append(
            Line2D([], [], color=_MISTAKE_COLOUR, marker="x", linestyle="", label="not optimal")
        )
    return entries


def _services_figure(runs: list[Run], best: Row, colours: Mapping[str, str]) -> Figure:
    """Draw one strip for each timetable, with a cell for each of its first services."""
    labels = [wording.best_timetable(best.proven), *map(_name, runs)]
    timetables = [best.timetable, *(run.score.timetable for run in runs)]
    services = np.arange(_SERVICES_SHOWN)
    actions = np.array([each.actions(services) for each in timetables if each is not None])

    width, height = _STRIP_INCHES
    figure = new_figure(width, _CAPTIONS_INCHES + height * len(labels))
    axes = figure.subplots()
    palette = _palette(np.unique(actions).tolist())
    axes.imshow(palette[actions], aspect="auto", interpolation="nearest")
    for (strip, service), queue in np.ndenumerate(actions):
        axes.text(service, strip, str(queue), ha="center", va="center", size=8)
    between_strips = np.arange(1, len(labels)) - 0.5
    axes.hlines(between_strips, -0.5, len(services) - 0.5, color="white", linewidth=3)
    axes.set_yticks(range(len(labels)), labels)
    for label, run in zip(axes.get_yticklabels()[1:], runs, strict=True):
        label.set(color=colours[run.algo], weight="bold", size=9)
    axes.set_xlabel("service, counted from the start")
    axes.set_title("The queue that is served", size=10)
    return figure


def _name(run: Run) -> str:
    return fill(f"{run.algo}, seed {run.seed}", _LETTERS_A_LINE)


def _palette(served: list[int]) -> Floats:
    """Return each queue's red, green, blue and opacity, given those that a picture shows, in order.

    A queue has the same colour in every picture, unless there are more queues than colours. Then
    the colours go to the queues that are shown. The shape is (queues, 4).
    """
    if served[-1] < len(_QUEUE_COLOURS):
        return _QUEUE_COLOURS
    palette = np.zeros((served[-1] + 1, 4))
    palette[served] = _QUEUE_COLOURS[np.arange(len(served)) % len(_QUEUE_COLOURS)]
    return palette
