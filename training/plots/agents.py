"""What agents decide, and how they got there."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from baselines.scoring.yardstick import BEST_TIMETABLES, Row, best_of, yardstick_for
from training import wording
from training.plots import COLOURS, colour, new_figure
from training.runs.decision_map import DecisionMap
from training.runs.run import Run
from twoq_env.model import Floats, Ints

_SERVICES_SHOWN = 24


def decisions_figure(runs: Sequence[Run], baselines: list[Row]) -> Figure | None:
    """One panel an agent: its map of decisions, or for blind ones the services in order."""
    if mapped := [(run, run.decisions) for run in runs if run.decisions is not None]:
        return _maps(mapped)
    if rows := [run.score for run in runs if run.score.timetable is not None]:
        return _strips([best_of(baselines, BEST_TIMETABLES), *rows])
    return None


def _maps(mapped: list[tuple[Run, DecisionMap]]) -> Figure:
    """A column for each agent and a row for each position and phase; for one agent, a grid."""
    view = mapped[0][0].view
    best = None if view.hides_phase else yardstick_for(view).solution
    by_run = [[(run, each) for each in (maps, *maps.further)] for run, maps in mapped]
    panels = [panel for row in zip_longest(*by_run) for panel in row if panel is not None]
    columns = len(mapped) if len(mapped) > 1 else min(len(panels), 4)
    rows = -(-len(panels) // columns)
    figure = new_figure(max(6.6, 3.1 * columns), 1.2 + 3 * rows)
    served: set[int] = set()
    for place, (run, decisions) in enumerate(panels, start=1):
        axes, actions = figure.add_subplot(rows, columns, place), np.array(decisions.actions)
        served.update(actions.ravel().tolist())
        axes.pcolormesh(decisions.xs, decisions.ys, _tints(actions), shading="nearest")
        if best is not None:
            # Unlike q_values, this solves no further than the best action needs.
            states = view.read(decisions.states(view).reshape(-1, view.width))
            q_values = best.policy.look_up(states)[0].reshape(*actions.shape, -1)
            _compare_with_optimum(axes, decisions, q_values, best.cost)
        title = f"{run.algo}, seed {run.seed}: gap {wording.percent(run.score.gap)}"
        where = wording.situation(decisions.position, decisions.phase)
        axes.set_title(f"{title}\n{where}".strip(), size=10)
        for axis, queue in zip((axes.xaxis, axes.yaxis), decisions.queues, strict=True):
            axis.set_label_text(f"length of queue {queue}")
            axis.set_major_locator(MaxNLocator(6, integer=True))
    others = "The other queues are at a usual length. " * (view.model.n_queues > 2)
    if caption := others + wording.phases_left_out(view):
        figure.suptitle(caption, size=10)
    named = sorted(served)[: len(COLOURS)]
    handles: list[Patch | Line2D] = [
        Patch(color=tuple(_tints(np.array(queue))), label=f"serves queue {queue}")
        for queue in named
    ]
    if best is not None:
        handles.append(Line2D([], [], color="black", label="where the optimal choice changes"))
        handles.append(Line2D([], [], color="#b00020", marker="x", ls="", label="not optimal"))
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize=8.5,
        columnspacing=1,
    )
    return figure


def _compare_with_optimum(axes: Axes, decisions: DecisionMap, q: Floats, optimum: float) -> None:
    """Draws the edges between cells whose best actions differ, and marks the agent's losses."""
    xs, ys = np.array(decisions.xs), np.array(decisions.ys)
    tie = 1e-7 * optimum
    excess = q - q.min(axis=-1, keepdims=True)
    best = (excess <= tie).argmax(axis=-1)
    dx, dy = (xs[1] - xs[0]) / 2, (ys[1] - ys[0]) / 2
    edges = [
        [(xs[i] + dx, ys[j] - dy), (xs[i] + dx, ys[j] + dy)]
        for j, i in np.argwhere(best[:, 1:] != best[:, :-1])
    ] + [
        [(xs[i] - dx, ys[j] + dy), (xs[i] + dx, ys[j] + dy)]
        for j, i in np.argwhere(best[1:] != best[:-1])
    ]
    axes.add_collection(LineCollection(edges, colors="black", linewidths=1.5))
    losses = np.take_along_axis(excess, np.array(decisions.actions)[..., None], axis=-1)[..., 0]
    rows, columns = np.nonzero(losses > tie)
    axes.scatter(xs[columns], ys[rows], s=min(30, 600 / len(ys)), marker="x", color="#b00020")


def _strips(rows: list[Row]) -> Figure:
    services = np.arange(_SERVICES_SHOWN)
    actions = np.array([row.timetable.actions(services) for row in rows if row.timetable])
    figure = new_figure(6, 0.9 + 0.4 * len(rows))
    axes = figure.subplots()
    axes.imshow(_tints(actions), aspect="auto")
    for (row, service), queue in np.ndenumerate(actions):
        axes.text(service, row, str(queue), ha="center", va="center", size=8)
    axes.hlines(np.arange(1, len(rows)) - 0.5, -0.5, len(services) - 0.5, color="white", lw=3)
    axes.set_yticks(range(len(rows)), [row.name for row in rows])
    axes.set(xlabel="service, counted from the start")
    axes.set_title("queue served", size=11)
    return figure


def _tints(queues: Ints) -> Floats:
    palette = np.array([to_rgb(colour(queue)) for queue in range(queues.max() + 1)])
    return np.asarray(0.6 + 0.4 * palette[queues])
