"""Each member's gap in a family, beside the rates that were trained on."""

from collections.abc import Mapping, Sequence
from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, FuncFormatter, LogLocator, NullFormatter

from training import wording
from training.plots import new_figure
from twoq_env.model import QueueModel
from twoq_env.types import Floats

_PANEL_INCHES = 3.6
_COLOUR_BAR_INCHES = 1.2
_LEGEND_INCHES = 0.7
_MOST_COLUMNS = 2
_SMALLEST_GAP = 1e-5  # gets the palest colour, as does any smaller one
_MOST_LABELLED = 24  # with more members, their labels would cover each other
_MARGIN = 0.12  # of an axis, so that the labels fit


def members_figure(
    family: QueueModel,
    trained_on: QueueModel,
    gaps: Mapping[str, Sequence[float]],
    colours: Mapping[str, str],
) -> Figure:
    """Draw a panel for each algorithm, in which each member lies at its rates and shows its gap.

    Args:
        family: The model that was scored.
        trained_on: The model that was learned on.
        gaps: By algorithm, the gap on each member.
        colours: The colour of each algorithm's name.
    """
    columns = min(len(gaps), _MOST_COLUMNS)
    rows = ceil(len(gaps) / columns)
    width = _COLOUR_BAR_INCHES + _PANEL_INCHES * columns
    figure = new_figure(width, _LEGEND_INCHES + _PANEL_INCHES * rows)
    largest = max(10 * _SMALLEST_GAP, *(max(each) for each in gaps.values()))
    scale = LogNorm(_SMALLEST_GAP, largest, clip=True)
    xs, ys = _places(family).T
    trained_xs, trained_ys = _places(trained_on).T

    for place, (algo, own) in enumerate(gaps.items(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        axes.scatter(trained_xs, trained_ys, s=14, marker="+", c="#c4c4c4", label="trained on")
        shades = np.maximum(own, _SMALLEST_GAP)
        dots = axes.scatter(xs, ys, s=70, c=shades, cmap="YlOrRd", norm=scale, edgecolors="black")
        worst = int(np.argmax(own))
        axes.scatter(xs[worst], ys[worst], s=220, c="none", ec="black", label="the worst member")
        for member in range(len(own)) if len(own) <= _MOST_LABELLED else [worst]:
            text = wording.percent(own[member])
            point = (xs[member], ys[member])
            axes.annotate(text, point, (0, 9), textcoords="offset points", ha="center", size=7)
        title = f"{algo}\nworst: {wording.phase_name(family, worst)}"
        axes.set_title(title, size=9, color=colours[algo], weight="bold")
        _label_axes(axes, family.n_queues)

    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    in_percent = FuncFormatter(lambda gap, _: f"{100 * gap:g}%")
    label = "median gap to the member's own optimum"
    figure.colorbar(dots, ax=figure.axes, label=label, format=in_percent, aspect=20 * rows)
    return figure


def _places(model: QueueModel) -> Floats:
    """Return a point for each phase: both rates, or with more queues the lowest and the highest."""
    rates = model.dynamics.rates
    return rates if model.n_queues == 2 else np.sort(rates)[:, [0, -1]]


def _label_axes(axes: Axes, n_queues: int) -> None:
    axes.set(xscale="log", yscale="log")
    axes.margins(_MARGIN)
    names = ["rate of queue 0", "rate of queue 1"]
    if n_queues > 2:
        names = ["lowest rate", "highest rate"]
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
        axis.set_label_text(name)
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
