"""Learning curves: each algorithm's median gap against the steps used, with a band."""

from collections.abc import Iterator, Mapping, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from baselines.scoring.rows import BEST_TIMETABLES, HEURISTICS, Row, best_of
from training import wording
from training.plots import algorithm_colours, new_figure
from training.plots.gap_axis import HEURISTIC_LINE, TIMETABLE_LINE, scale_for_gaps
from training.runs.run import CurvePoint, Run
from twoq_env.types import Floats

# Checkpoints are scored quickly, to this accuracy.
_ACCURACY = 1e-4
# With more points than this, their dots would hide the line.
_MOST_DOTS = 24
# A range of steps of this ratio has room to label 1, 2 and 5 in each power of ten.
_WIDEST_WITH_FINE_TICKS = 300
# A longer label, in characters, leaves room for only one column in the legend.
_LONGEST_LABEL_IN_TWO_COLUMNS = 32
# The width and height, without the legend.
_PANEL_INCHES = (6, 3.5)
_INCHES_A_LEGEND_ROW = 0.22


class Band(NamedTuple):
    """One algorithm's gaps over its seeds. Each array has shape (points,)."""

    steps: Floats
    low: Floats
    median: Floats
    high: Floats


def curves_figure(
    runs: Sequence[Run],
    baselines: list[Row],
    colours: Mapping[str, str] | None = None,
    failed: Mapping[str, int] | None = None,
) -> Figure | None:
    """Draw the learning curves of one setting, or return None if no run has any.

    Args:
        runs: The finished runs. The legend follows their order.
        baselines: The setting's baselines. The best timetable and heuristic are marked.
        colours: Each algorithm's colour, if other pictures must agree with this one.
        failed: How many further runs of each algorithm failed.
    """
    curves: dict[str, list[list[CurvePoint]]] = {}
    for run in runs:
        # A checkpoint before the first step has no place on a log axis.
        curve = [point for point in run.curve if point.steps > 0]
        if curve:
            curves.setdefault(run.algo, []).append(curve)
    if not curves:
        return None
    colours = colours or algorithm_colours(run.algo for run in runs)
    reference = wording.reference(runs[0].reference, baselines)
    return draw_curves(curves, reference, baselines, colours, failed or {})


def draw_curves(
    curves: Mapping[str, Sequence[Sequence[CurvePoint]]],
    reference: str,
    baselines: list[Row],
    colours: Mapping[str, str],
    failed: Mapping[str, int],
) -> Figure:
    """Draw each algorithm's curves, one for each seed. `reference` is what follows "gap to"."""
    figure = new_figure(*_PANEL_INCHES)
    axes = figure.subplots()
    handles = []
    gaps_shown = []
    for algo, own_curves in curves.items():
        failures = failed.get(algo, 0)
        band = median_band(own_curves, failures)
        label = wording.with_failures(algo, failures, len(own_curves) + failures)
        handles.append(_draw_band(axes, band, colours[algo], label))
        gaps_shown += [*band.low, *band.high]

    for gap, line, label in _baseline_marks(baselines):
        handles.append(axes.axhline(gap, color="black", linestyle=line, linewidth=1, label=label))
        gaps_shown.append(gap)

    scale_for_gaps(axes, "y", gaps_shown, _ACCURACY, f"gap to {reference}")
    _scale_for_steps(axes)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if any(len(own_curves) > 1 for own_curves in curves.values()):
        axes.set_title("Median seed, with a band from the best to the worst", size=10)
    _add_legend(figure, handles)
    return figure


def median_band(curves: Sequence[Sequence[CurvePoint]], failed: int = 0) -> Band:
    """Return the median of the curves, and the lowest and highest gap of any.

    Runs may have checkpoints at different steps, so each is read at the steps of all the others,
    from the point at which all have begun. The band takes in the intervals of estimated gaps.
    Failed runs have no curve, and count in the median as infinite gaps.
    """
    start = max(curve[0].steps for curve in curves)
    steps = np.unique([point.steps for curve in curves for point in curve if point.steps >= start])
    # Each has shape (runs, points).
    lows, gaps, highs = np.stack([_read_at(steps, curve) for curve in curves], axis=1)
    gaps = np.vstack([gaps, np.full((failed, len(steps)), np.inf)])
    return Band(steps.astype(float), lows.min(axis=0), np.median(gaps, axis=0), highs.max(axis=0))


def _read_at(steps: Floats, curve: Sequence[CurvePoint]) -> Floats:
    """Return a curve's low ends, gaps and high ends at `steps`, with shape (3, points).

    Past its last checkpoint, a run keeps its final gap.
    """
    own_steps = [point.steps for point in curve]
    lows, highs = np.transpose([point.gap_interval or (point.gap, point.gap) for point in curve])
    gaps = np.array([point.gap for point in curve])

    def read(values: Floats) -> Floats:
        # Follow the straight line between checkpoints on log axes. The inverse hyperbolic sine
        # is a logarithm that also takes zero and negative gaps.
        logs = np.interp(np.log(steps), np.log(own_steps), np.arcsinh(values / _ACCURACY))
        return np.asarray(_ACCURACY * np.sinh(logs))

    return np.array([read(lows), read(gaps), read(highs)])


def _baseline_marks(baselines: list[Row]) -> Iterator[tuple[float, str, str]]:
    """Yield the gap, line style and label of the best timetable and the best heuristic."""
    timetable = best_of(baselines, BEST_TIMETABLES)
    if timetable is not None:
        yield timetable.gap, TIMETABLE_LINE, wording.best_timetable(timetable.proven)
    heuristic = best_of(baselines, HEURISTICS)
    if heuristic is not None:
        yield heuristic.gap, HEURISTIC_LINE, f"best heuristic ({heuristic.name})"


def _draw_band(axes: Axes, band: Band, colour: str, label: str) -> Line2D:
    is_one_point = len(band.steps) == 1
    if is_one_point:
        axes.vlines(band.steps, band.low, band.high, color=colour, alpha=0.3, linewidth=5)
    else:
        # The outline shows a lone survivor, whose band has no width and whose median is infinite.
        axes.fill_between(band.steps, band.low, band.high, color=colour, alpha=0.17, linewidth=0.8)
    marker = "o" if len(band.steps) <= _MOST_DOTS else ""
    (line,) = axes.plot(band.steps, band.median, color=colour, marker=marker, ms=3, label=label)
    return line


def _scale_for_steps(axes: Axes) -> None:
    axes.set(xscale="log", xlabel="training steps (log scale)")
    low, high = axes.get_xlim()
    low = min(low, high / 10)  # even a lone point gets a few ticks around it
    axes.set_xlim(low, high)
    if high / low < _WIDEST_WITH_FINE_TICKS:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _add_legend(figure: Figure, handles: list[Line2D]) -> None:
    """Put the legend under the panel, and make the figure taller by its height."""
    labels = [str(handle.get_label()) for handle in handles]
    columns = 2 if max(map(len, labels)) <= _LONGEST_LABEL_IN_TWO_COLUMNS else 1
    rows = ceil(len(labels) / columns)
    figure.set_figheight(figure.get_figheight() + _INCHES_A_LEGEND_ROW * rows)
    # Matplotlib would hide a name that begins with "_", and read dollar signs as mathematics.
    blanks = [" "] * len(labels)
    legend = figure.legend(
        handles, blanks, loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
