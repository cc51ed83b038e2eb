"""What agents decide: a map over the queue lengths, or the order of a blind agent's services."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from math import ceil
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from baselines.mdp.optimum import Solution
from baselines.scoring.rows import BEST_TIMETABLES, Row, best_of
from baselines.scoring.scorer import scorer_for
from training import wording
from training.plots import algorithm_colours, new_figure
from training.runs.decision_map import DecisionMap
from training.runs.run import Run
from twoq_env.types import Floats, Ints
from twoq_env.view import View

# Pale colours, so that marks show on them and no queue looks like an algorithm.
# None is red, which marks a mistake.
_QUEUE_COLOURS = to_rgba_array(
    ["#cfcbe6", "#fdf3cf", "#bfe5dc", "#c4dff5", "#fdd9b0", "#d9ecb0", "#fadcec", "#dddddd"]
)
_MISTAKE_COLOUR = "#b00020"
# Q-values that differ by less than this share of the optimal cost are within the solver's error.
_TIE = 1e-7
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
    maps = [(run, run.decisions) for run in runs if run.decisions is not None]
    if maps:
        return _maps_figure(maps, colours)
    blind = [run for run in runs if run.score.timetable is not None]
    best = best_of(baselines, BEST_TIMETABLES)
    if blind and best is not None:
        return _services_figure(blind, best, colours)
    return None


def _maps_figure(maps: list[tuple[Run, DecisionMap]], colours: Mapping[str, str]) -> Figure:
    view = maps[0][0].view
    optimum = scorer_for(view).optimum_by_state

    # A run has a map for each position and phase. Those of the same situation go side by side.
    by_run = [[(run, each) for each in (first, *first.further)] for run, first in maps]
    panels = [panel for row in zip_longest(*by_run) for panel in row if panel is not None]
    served = sorted({queue for _, each in panels for row in each.actions for queue in row})
    palette = _palette(served)

    columns = min(len(maps) if len(maps) > 1 else len(panels), _MOST_COLUMNS)
    rows = ceil(len(panels) / columns)
    width = _PANEL_INCHES * max(columns, _FEWEST_COLUMNS)
    figure = new_figure(width, _CAPTIONS_INCHES + _PANEL_INCHES * rows)
    for place, (run, decisions) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place)
        _draw_map(axes, run, decisions, palette, colours[run.algo])
        if optimum is not None:
            _compare_with_optimum(axes, view, decisions, optimum)

    caption = ["The other queues are at a usual length."] if view.model.n_queues > 2 else []
    caption.append(wording.phases_left_out(view))
    if any(caption):
        figure.suptitle("\n".join(caption).strip(), size=10)
    figure.legend(
        handles=_legend_entries(served, palette, optimum is not None),
        loc="outside lower center",
        ncols=2 if columns <= 2 else 4,
        frameon=False,
        fontsize=9,
    )
    return figure


def _draw_map(
    axes: Axes, run: Run, decisions: DecisionMap, palette: Floats, title_colour: str
) -> None:
    cells = palette[np.array(decisions.actions)]
    # As a bitmap, the cells make a far smaller SVG and have no seams.
    axes.pcolormesh(decisions.xs, decisions.ys, cells, shading="nearest", rasterized=True)
    title = f"{_name(run)}\ngap {wording.percent(run.score.gap)}"
    situation = wording.situation(run.model, decisions.position, decisions.phase)
    situation = fill(situation, _LETTERS_A_SITUATION)
    axes.set_title(f"{title}\n{situation}".strip(), size=10, color=title_colour, weight="bold")
    for axis, queue in zip((axes.xaxis, axes.yaxis), decisions.queues, strict=True):
        axis.set_label_text(f"length of queue {queue}")
        axis.set_major_locator(MaxNLocator(6, integer=True))


def _compare_with_optimum(
    axes: Axes, view: View, decisions: DecisionMap, optimum: Solution
) -> None:
    """Draw the optimal switching curve, and mark the cells in which the agent chooses worse."""
    xs = np.array(decisions.xs)
    ys = np.array(decisions.ys)
    states = view.read(decisions.states(view).reshape(-1, view.width))
    # Unlike `q_values`, `look_up` solves no further than the best action needs.
    q_values = optimum.policy.look_up(states)[0].reshape(len(ys), len(xs), -1)
    excess = q_values - q_values.min(axis=-1, keepdims=True)
    is_optimal = excess <= _TIE * optimum.cost  # (ys, xs, queues)

    borders = _borders(xs, ys, is_optimal.argmax(axis=-1))
    axes.add_collection(LineCollection(borders, colors="black", linewidths=1.5))

    chosen = np.array(decisions.actions)[..., None]
    chose_well = np.take_along_axis(is_optimal, chosen, axis=-1)[..., 0]
    rows, columns = np.nonzero(~chose_well)
    size = min(30, 600 / len(ys))  # smaller crosses for smaller cells
    axes.scatter(xs[columns], ys[rows], s=size, marker="x", color=_MISTAKE_COLOUR)


def _borders(xs: Ints, ys: Ints, actions: Ints) -> list[list[tuple[float, float]]]:
    """Return a segment between each two neighbouring cells whose `actions[y, x]` differ."""
    half_width = (xs[1] - xs[0]) / 2
    half_height = (ys[1] - ys[0]) / 2
    segments = []
    for row, column in np.argwhere(actions[:, 1:] != actions[:, :-1]):
        right = xs[column] + half_width
        segments.append([(right, ys[row] - half_height), (right, ys[row] + half_height)])
    for row, column in np.argwhere(actions[1:] != actions[:-1]):
        top = ys[row] + half_height
        segments.append([(xs[column] - half_width, top), (xs[column] + half_width, top)])
    return segments


def _legend_entries(served: list[int], palette: Floats, has_optimum: bool) -> list[Patch | Line2D]:
    entries: list[Patch | Line2D] = [
        Patch(color=tuple(palette[queue]), label=f"serves queue {queue}") for queue in served
    ]
    if has_optimum:
        entries.append(Line2D([], [], color="black", label="where the optimal choice changes"))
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
