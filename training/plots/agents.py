"""What agents decide, and how they got there."""

from collections.abc import Sequence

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
from training.plots import colour, new_figure
from training.runs.decision_map import DecisionMap
from training.runs.run import Run
from twoq_env.model import Floats, Ints
from twoq_env.view import View

_PERIODS_SHOWN = 24


def decisions_figure(runs: Sequence[Run], baselines: list[Row]) -> Figure | None:
    """One panel an agent: its map of decisions, or for blind ones the services in order."""
    if mapped := [(run, run.decisions) for run in runs if run.decisions is not None]:
        return _maps(mapped)
    if rows := [run.score for run in runs if run.score.timetable is not None]:
        return _strips([best_of(baselines, BEST_TIMETABLES), *rows])
    return None


def _maps(mapped: list[tuple[Run, DecisionMap]]) -> Figure:
    model = mapped[0][0].model
    best = yardstick_for(View(model)).solution
    figure = new_figure(max(6, 3.1 * len(mapped)), 4.2)
    served: set[int] = set()
    panels = figure.subplots(1, len(mapped), sharey=True, squeeze=False)[0]
    for axes, (run, decisions) in zip(panels, mapped, strict=True):
        actions = np.array(decisions.actions)
        served.update(actions.ravel().tolist())
        axes.pcolormesh(decisions.xs, decisions.ys, _tints(actions), shading="nearest")
        if best is not None:
            _compare_with_optimum(axes, decisions, best.q_values(decisions.states()), best.cost)
        axes.set_title(
            f"{run.algo}, seed {run.seed}: gap {wording.percent(run.score.gap)}", size=11
        )
        axes.set_xlabel(f"length of queue {decisions.queues[0]}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    first = mapped[0][1]
    panels[0].set_ylabel(f"length of queue {first.queues[1]}")
    if model.n_queues > 2:
        others = [str(x) for queue, x in enumerate(first.others) if queue not in first.queues]
        figure.suptitle(f"with the other queues at {', '.join(others[:12])}", size=10)
    handles: list[Patch | Line2D] = [
        Patch(color=tuple(_tints(np.array(queue))), label=f"serves {queue}")
        for queue in sorted(served)
    ]
    if best is not None:
        handles.append(Line2D([], [], color="black", label="optimal switch"))
        handles.append(Line2D([], [], color="#b00020", marker="x", ls="", label="loses cost"))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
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
    periods = np.arange(_PERIODS_SHOWN)
    actions = np.array([row.timetable.actions(periods) for row in rows if row.timetable])
    figure = new_figure(6, 0.9 + 0.4 * len(rows))
    axes = figure.subplots()
    axes.imshow(_tints(actions), aspect="auto")
    for (row, period), queue in np.ndenumerate(actions):
        axes.text(period, row, str(queue), ha="center", va="center", size=8)
    axes.hlines(np.arange(1, len(rows)) - 0.5, -0.5, len(periods) - 0.5, color="white", lw=3)
    axes.set_yticks(range(len(rows)), [row.name for row in rows])
    axes.set(xlabel="period")
    axes.set_title("queue served", size=11)
    return figure


def _tints(queues: Ints) -> Floats:
    palette = np.array([to_rgb(colour(queue)) for queue in range(queues.max() + 1)])
    return np.asarray(0.6 + 0.4 * palette[queues])
