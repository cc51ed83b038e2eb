"""A log's arrivals, and the waits that each policy gives on them."""

from collections.abc import Mapping

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from baselines.dispatch.waits import Waits
from training import wording
from training.plots import colour, new_figure
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import SECOND

_BINS = 240
_NAMED_QUEUES = 8


def replay_figure(log: ArrivalLog, scored_from: int, waits: Mapping[str, Waits]) -> Figure:
    with matplotlib.rc_context({"text.parse_math": False}):  # a name may hold dollar signs
        figure = new_figure(9, 7)
        above, below = figure.subplots(2)
        _arrivals(above, log, scored_from)
        _waits(below, waits)
    return figure


def _arrivals(axes: Axes, log: ArrivalLog, scored_from: int) -> None:
    unit, size = wording.time_unit(log.periods * log.period_ns / SECOND)
    period = log.period_ns / SECOND / size
    edges = np.append(np.arange(0, log.periods, -(-log.periods // _BINS)), log.periods)
    means = np.add.reduceat(log.counts, edges[:-1]) / np.diff(edges)[:, None]
    lines = [
        axes.stairs(column, edges * period, color=colour(queue), baseline=None)
        for queue, column in enumerate(means.T)
    ]
    title = "Arrivals"
    if scored_from:
        axes.axvspan(scored_from * period, log.periods * period, color="black", alpha=0.07, lw=0)
        title += "; policies are scored on the shaded part"
    if len(lines) <= _NAMED_QUEUES:
        names = [wording.printable(name)[:45] for name in log.names]
        axes.legend(
            lines, names, frameon=False, loc="upper center", ncols=min(3, len(names)), fontsize=8
        )
    axes.set(
        title=title, xlabel=f"time from the first arrival ({unit})", ylabel="arrivals a period"
    )
    axes.set(xlim=(0, log.periods * period), ylim=(0, 1.3 * means.max()))


def _waits(axes: Axes, waits: Mapping[str, Waits]) -> None:
    shares = np.geomspace(1, 1e-3, 300)
    curves = {
        name: np.quantile(np.concatenate(w.by_queue), 1 - shares) for name, w in waits.items()
    }
    # One hopeless policy must not squeeze the others into a corner.
    longest = [curve[-1] for curve in curves.values()]
    reach = min(max(longest), 2 * float(np.median(longest)))
    unit, size = wording.time_unit(reach)
    for index, (name, curve) in enumerate(curves.items()):
        label = f"{name}, mean {wording.duration(waits[name].mean_wait)}"
        axes.semilogy(
            curve / size, shares, "-" if index < 7 else "--", color=colour(index % 7), label=label
        )
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    axes.set(title="Waits", xlabel=f"wait ({unit})", ylabel="customers who wait longer")
    axes.set_xlim(0, 1.02 * reach / size)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
