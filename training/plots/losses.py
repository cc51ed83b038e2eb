"""Where a policy goes, and where it loses."""

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from baselines.scoring.explanation import Explanation
from training import wording
from training.plots import new_figure
from training.runs.decision_map import blank_maps
from twoq_env.model import Floats
from twoq_env.view import View

_MOST_BINS = 60
_SHOWN = 0.999  # of the visits, and of the losses


def losses_figure(view: View, name: str, why: Explanation) -> Figure:
    """Two panels for each position and sampled phase. Further queues are summed over."""
    state, panels = view.read(why.states), blank_maps(view)
    columns = min(len(panels), 4)
    height = -(-len(panels) // columns)
    figure = new_figure(max(6, 1.5 + 3 * columns), 1 + 5.8 * height)
    grid = figure.subplots(2 * height, columns, squeeze=False).reshape(2, -1)
    for axes in grid[:, len(panels) :].ravel():
        axes.set_visible(False)
    tables = []
    for panel in panels:
        rows = state.busy == 0
        for values, wanted in ((state.position, panel.position), (state.phase, panel.phase)):
            rows &= wanted is None or values == wanted
        xs, ys = state.counts[rows][:, panel.queues].T
        weights = (why.visits[rows], why.losses[rows])
        edges = [_edges(column, weights, why.cost) for column in (xs, ys)]
        tables.append((edges, [np.histogram2d(xs, ys, edges, weights=w)[0].T for w in weights]))

    most = [max(float(sums[row].max()) for _, sums in tables) for row in range(2)]
    styles = (
        ("Blues", LogNorm(1e-4 * most[0], most[0]), "periods spent there (discounted)"),
        ("Reds", Normalize(0, max(most[1], 1e-6 * why.cost)), "extra cost from choices there"),
    )
    for row, (colours, norm, label) in enumerate(styles):
        for axes, panel, (edges, sums) in zip(grid[row], panels, tables, strict=False):
            mesh = axes.pcolormesh(*edges, sums[row], cmap=colours, norm=norm)
            axes.set(xlabel=f"length of queue {panel.queues[0]}")
            axes.set(ylabel=f"length of queue {panel.queues[1]}")
            axes.set_title(wording.situation(panel.position, panel.phase), size=10)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(6, integer=True))
        figure.colorbar(mesh, ax=grid[row], label=label, aspect=20 * height)
    excess = wording.cost(max(0.0, round(float(why.losses.sum()), 6)))
    lines = (
        f"Where {name} goes, and where it loses. Its extra cost is {excess} in all.",
        "Each cell sums over the other queues. " * (view.model.n_queues > 2)
        + wording.phases_left_out(view),
    )
    figure.suptitle("\n".join(lines).strip(), size=10)
    return figure


def _edges(lengths: Floats, weights: tuple[Floats, Floats], cost: float) -> Floats:
    longest = 3.0
    for each in weights:
        if each.sum() > 1e-7 * cost:
            usual = np.quantile(lengths, _SHOWN, weights=each, method="inverted_cdf")
            longest = max(longest, float(usual) + 1)
    step = np.ceil(longest / _MOST_BINS)
    return np.asarray(np.arange(0, longest + 2 * step, step) - 0.5)
