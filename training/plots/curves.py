"""Learning curves: the gap against the steps used."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter

from baselines.scoring.yardstick import BEST_TIMETABLES, HEURISTICS, Row, best_of
from training.plots import colour, new_figure
from training.runs.run import Run


def curves_figure(
    runs: Sequence[Run], baselines: list[Row], algos: Sequence[str] = ()
) -> Figure | None:
    """`algos` fixes the colours, so that they are the same in several pictures."""
    runs = [run for run in runs if run.curve]
    if not runs:
        return None
    figure = new_figure(6, 3.8)
    axes = figure.subplots()
    algos = list(dict.fromkeys([*algos, *(run.algo for run in runs)]))
    for run in runs:
        shade = colour(algos.index(run.algo))
        steps, gaps = zip(*((point.steps, point.gap) for point in run.curve), strict=True)
        axes.plot(steps, gaps, ".-", color=shade, alpha=0.75, linewidth=1.2)
        for point in run.curve:
            if point.gap_interval is not None:
                axes.vlines(point.steps, *point.gap_interval, color=shade, alpha=0.5)
    handles = [
        Line2D([], [], color=colour(algos.index(algo)), label=algo)
        for algo in dict.fromkeys(run.algo for run in runs)
    ]
    gaps_shown = [point.gap for run in runs for point in run.curve]
    for kind, names, style in (
        ("timetable", BEST_TIMETABLES, "--"),
        ("heuristic", HEURISTICS, ":"),
    ):
        row = best_of(baselines, names)
        label = f"best {kind}" + ("" if row.name == f"best-{kind}" else f" ({row.name})")
        handles.append(axes.axhline(row.gap, color="black", ls=style, lw=1, label=label))
        gaps_shown.append(row.gap)
    axes.set_yscale("symlog", linthresh=1e-4 if min(gaps_shown) > -1e-4 else 1e-2, linscale=0.6)
    axes.set_ylim(min(-2e-5, 1.5 * min(gaps_shown)), max(1e-3, 2 * max(gaps_shown)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:g}%"))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    reference = {"optimal": "the optimum", "floor": "the floor"}.get(
        name := runs[0].reference, name
    )
    axes.set(xlabel="training steps", ylabel=f"gap to {reference}", xlim=(0, None))
    axes.grid(alpha=0.25)
    columns = 2 if max(len(str(handle.get_label())) for handle in handles) <= 32 else 1
    figure.set_figheight(3.4 + 0.25 * -(-len(handles) // columns))
    figure.legend(handles=handles, loc="outside upper center", ncols=columns, frameon=False)
    return figure
