"""Where a policy goes, and where it loses."""

from dataclasses import replace
from math import ceil
from textwrap import fill
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from baselines.accuracy import FULL_EFFORT
from baselines.scoring.explanation import Explanation
from training import wording
from training.plots import new_figure
from training.plots.switching_curve import (
    curve_in_legend,
    draw_switching_curve,
    optimal_actions,
    why_no_curve,
)
from training.runs.decision_map import DecisionMap, blank_maps
from twoq_env.types import Floats
from twoq_env.view import View

_PANEL_INCHES = 3
_COLOUR_BAR_INCHES = 1.5
_TITLE_INCHES = 1.1
_LETTERS_A_LINE = 32
# The title needs the first of these widths, in panels, and a screen holds the second.
_FEWEST_COLUMNS = 1.5
_MOST_COLUMNS = 4
# With more, a cell would be too small to see, so several lengths share one.
_MOST_BINS = 60
# The axes hold this share of the visits and of the losses, and leave out the long thin tail.
_SHOWN = 0.999
# Even a panel with nothing in it reaches this queue length.
_SHORTEST_AXIS = 3.0
# A cell with less than this share of the most visits gets the palest colour.
_FAINTEST = 1e-4
# A loss under this share of the cost is within the error of an exact score.
_NO_LOSS = FULL_EFFORT.tolerance


class _Panel(NamedTuple):
    """One position and phase. `visits` and `losses` have shape (y bins, x bins)."""

    situation: DecisionMap
    x_edges: Floats
    y_edges: Floats
    visits: Floats
    losses: Floats


def losses_figure(view: View, name: str, why: Explanation) -> Figure:
    """Draw a policy's visits above its losses, over the lengths of two queues.

    There is a pair of panels for each position and sampled phase. Other queues are summed over.

    Args:
        view: The model, as the policy sees it.
        name: What to call the policy.
        why: What `explain` returned for it.
    """
    panels = [_binned(view, why, situation) for situation in blank_maps(view)]
    columns = min(len(panels), _MOST_COLUMNS)
    rows = ceil(len(panels) / columns)
    width = _COLOUR_BAR_INCHES + _PANEL_INCHES * max(columns, _FEWEST_COLUMNS)
    figure = new_figure(width, _TITLE_INCHES + _PANEL_INCHES * 2 * rows)
    # The upper half of the grid is for the visits, and the lower for the losses.
    upper, lower = figure.subplots(2 * rows, columns, squeeze=False).reshape(2, -1)
    for spare in (*upper[len(panels) :], *lower[len(panels) :]):
        spare.set_visible(False)

    most_visits = max(panel.visits.max() for panel in panels)
    visit_scale = LogNorm(_FAINTEST * most_visits, most_visits)
    # The floor keeps an optimal policy's rounding errors from being painted as losses.
    loss_scale = Normalize(0, max(_NO_LOSS * why.cost, *(panel.losses.max() for panel in panels)))
    for panel, above, below in zip(panels, upper, lower, strict=False):
        edges = (panel.x_edges, panel.y_edges)
        visits = above.pcolormesh(*edges, panel.visits, cmap="Blues", norm=visit_scale)
        losses = below.pcolormesh(*edges, panel.losses, cmap="Reds", norm=loss_scale)
        grid = _grid_of(panel)
        is_optimal = optimal_actions(view, grid)
        for axes in (above, below):
            _label(axes, view, panel.situation)
            if is_optimal is not None:
                draw_switching_curve(axes, grid, is_optimal)
    if is_optimal is not None:
        figure.legend(handles=[curve_in_legend()], loc="outside lower center", frameon=False)
    figure.colorbar(visits, ax=upper, label="periods spent there (discounted)", aspect=20 * rows)
    figure.colorbar(losses, ax=lower, label="extra cost from choices there", aspect=20 * rows)
    # The name may be a file's, whose dollar signs are not mathematics.
    figure.suptitle(_title(view, name, why), size=10, parse_math=False)
    return figure


def _binned(view: View, why: Explanation, situation: DecisionMap) -> _Panel:
    """Sum the visits and losses of the states in which the server is free in this situation."""
    states = view.read(why.states)
    chosen = states.busy == 0
    if situation.position is not None:
        chosen &= states.position == situation.position
    if situation.phase is not None:
        chosen &= states.phase == situation.phase
    xs, ys = states.counts[chosen][:, situation.queues].T
    visits = why.visits[chosen]
    losses = why.losses[chosen]

    weightings = [each for each in (visits, losses) if each.sum() > _NO_LOSS * why.cost]
    edges = (_bin_edges(xs, weightings), _bin_edges(ys, weightings))
    return _Panel(
        situation,
        *edges,
        visits=np.histogram2d(xs, ys, edges, weights=visits)[0].T,
        losses=np.histogram2d(xs, ys, edges, weights=losses)[0].T,
    )


def _grid_of(panel: _Panel) -> DecisionMap:
    """Return the panel's situation, with the length in the middle of each bin."""
    xs, ys = (
        ((edges[:-1] + edges[1:]) / 2).astype(int).tolist()
        for edges in (panel.x_edges, panel.y_edges)
    )
    return replace(panel.situation, xs=xs, ys=ys)


def _bin_edges(lengths: Floats, weightings: list[Floats]) -> Floats:
    """Return edges that lie between whole lengths, and hold nearly all of each weighting."""
    longest = _SHORTEST_AXIS
    for weights in weightings:
        usual = np.quantile(lengths, _SHOWN, weights=weights, method="inverted_cdf")
        longest = max(longest, float(usual) + 1)
    width = np.ceil(longest / _MOST_BINS)
    return np.asarray(np.arange(0, longest + 2 * width, width) - 0.5)


def _label(axes: Axes, view: View, situation: DecisionMap) -> None:
    title = wording.situation(view.model, situation.position, situation.phase)
    axes.set_title(fill(title, _LETTERS_A_LINE), size=10)
    for axis, queue in zip((axes.xaxis, axes.yaxis), situation.queues, strict=True):
        axis.set_label_text(f"length of queue {queue}")
        axis.set_major_locator(MaxNLocator(6, integer=True))


def _title(view: View, name: str, why: Explanation) -> str:
    extra_cost = max(0.0, round(float(why.losses.sum()), 6))
    lines = [
        f"Where {name} goes, and where it loses.",
        f"Its extra cost is {wording.cost(extra_cost)} in all.",
    ]
    if view.model.n_queues > 2:
        lines.append("Each cell sums over the other queues.")
    if view.hides_phase:
        lines.append(why_no_curve(view))
    elif view.model.n_queues > 2:
        lines.append("For the curve, they are at a usual length.")
    lines.append(wording.phases_left_out(view))
    return "\n".join(lines).strip()
