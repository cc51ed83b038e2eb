"""A picture of a replay: the log's arrivals, its average day, and the waits under each rule."""

import math
from itertools import cycle, product
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, SymmetricalLogLocator

from baselines.dispatch.bands import HOURS_A_DAY, SECONDS_AN_HOUR, average_day
from baselines.dispatch.kinds.timetables import ClockBands
from baselines.dispatch.study import CLOCK_BANDS
from baselines.dispatch.wait_groups import WaitGroups
from baselines.dispatch.waits import Waits, groups_of
from training import wording
from training.plots import colour, new_figure
from training.replay.outcome import Outcome
from training.replay.tables import TimeUnit
from twoq_env.logs import ArrivalLog
from twoq_env.logs.arrivals import local_times
from twoq_env.logs.options import DAY, SECOND
from twoq_env.phrases import printable
from twoq_env.types import Floats, Ints

_WIDTH = 11  # inches
_PANEL_HEIGHT = 3.2
_TIME_BINS = 240  # some four pixels each
_MAX_NAMED_QUEUES = 8  # beyond this the colours repeat, and a legend would mislead
_LONGEST_NAME = 45
# None of these is a queue's colour. Further rules take them again, with dashes.
_RULE_COLOURS = ("#332288", "#882255", "#999933", "#8c510a", "#aa44ee", "#e7298a", "#0b5345")
_CURVE_POINTS = 300
_LOG_SCALE_FROM = 5  # the longest wait of all, over that of the best rule in this respect
_LEGEND_BESIDE: dict[str, Any] = {
    "frameon": False,
    "fontsize": 9,
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
}


def replay_figure(outcome: Outcome) -> Figure:
    """Draw the picture. The average day appears only if the log has a clock and several days."""
    log = outcome.log
    spans_days = log.periods * log.period_ns >= 2 * DAY and log.period_ns <= DAY // 4
    shows_day = spans_days and log.start_clock_ns is not None
    panels = 3 if shows_day else 2
    with matplotlib.rc_context({"text.parse_math": False}):  # a name may hold dollar signs
        figure = new_figure(_WIDTH, _PANEL_HEIGHT * panels)
        axes = figure.subplots(panels)
        _draw_arrivals(axes[0], outcome)
        if shows_day:
            _draw_average_day(axes[1], outcome)
        _draw_waits(axes[-1], outcome)
    return figure


def _draw_arrivals(axes: Axes, outcome: Outcome) -> None:
    log = outcome.log
    first_periods = np.arange(0, log.periods, math.ceil(log.periods / _TIME_BINS))
    borders = np.append(first_periods, log.periods)
    arrivals = np.diff([rows.before(borders * log.period_ns) for rows in log.rows])
    rates = arrivals / np.diff(borders)  # shape (queues, bins)
    edges = _on_time_axis(log, borders)
    lines = [
        axes.stairs(column, edges, color=colour(queue), baseline=None)
        for queue, column in enumerate(rates)
    ]
    if len(lines) <= _MAX_NAMED_QUEUES:
        axes.legend(lines, [_short(name) for name in log.names], **_LEGEND_BESIDE)

    title = "Arrivals"
    held_out = outcome.comparison.held_out
    if held_out.unseen:
        (start,) = _on_time_axis(log, np.array([log.periods - held_out.log.periods]))
        axes.axvspan(start, edges[-1], color="black", alpha=0.07, lw=0)
        title += "; the shaded part is held out, to choose the rule"
    axes.set(title=title, xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * rates.max()))
    _label_time_axis(axes, log)
    _label_arrivals_axis(axes)


def _on_time_axis(log: ArrivalLog, periods: Ints) -> Floats:
    """Return where these periods begin: as dates if the log has a clock, or else from its start."""
    times = periods * log.period_ns
    if log.start_clock_ns is None:
        _, unit_seconds = _span_unit(log)
        return times / SECOND / unit_seconds
    clocks = local_times(log, times).astype("datetime64[ns]")
    return np.asarray(dates.date2num(clocks))  # type: ignore[no-untyped-call]


def _label_time_axis(axes: Axes, log: ArrivalLog) -> None:
    if log.start_clock_ns is None:
        unit, _ = _span_unit(log)
        axes.set_xlabel(f"time from the first arrival ({unit})")
        return
    ticks = dates.AutoDateLocator(minticks=3)  # type: ignore[no-untyped-call]
    labels: Formatter = dates.ConciseDateFormatter(ticks)  # type: ignore[no-untyped-call]
    # The reader puts clock times that have no date on the first day of 1970.
    if log.start_utc_ns is None and 0 <= log.start_clock_ns < DAY:
        labels = dates.DateFormatter("%H:%M:%S")  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter(labels)
    axes.set_xlabel(f"time ({_clock_name(log)})")


def _label_arrivals_axis(axes: Axes) -> None:
    axes.set_ylabel("arrivals a period")
    axes.ticklabel_format(axis="y", style="plain", useOffset=False)


def _draw_average_day(axes: Axes, outcome: Outcome) -> None:
    log = outcome.log
    arrivals, periods = average_day(log)
    # An hour in which no period ends has no rate, and NaN leaves a gap in the line.
    rates = arrivals / np.where(periods, periods, np.nan)[:, None]
    for queue, column in enumerate(rates.T):
        axes.stairs(column, np.arange(HOURS_A_DAY + 1), color=colour(queue), baseline=None)

    title = "An average day"
    bands = outcome.comparison.shown.rules.get(CLOCK_BANDS)
    if bands is not None and isinstance(bands.policy, ClockBands):
        for start in bands.policy.starts:
            axes.axvline(start / SECONDS_AN_HOUR, color="black", linestyle=":")
        title += f"; dotted lines part the bands of {CLOCK_BANDS}"

    ticks = range(0, HOURS_A_DAY + 1, 3)
    axes.set_xticks(ticks, [f"{hour:02}:00" for hour in ticks])
    axes.set(title=title, xlabel=f"time of day ({_clock_name(log)})", xlim=(0, HOURS_A_DAY))
    axes.set_ylim(bottom=0)
    _label_arrivals_axis(axes)


def _draw_waits(axes: Axes, outcome: Outcome) -> None:
    """Draw, for each rule, the share of customers who wait at least each time."""
    waits = outcome.comparison.shown.waits
    recommended = outcome.choice.name
    unit = TimeUnit.of(outcome)
    customers = sum(rows.arrivals for rows in outcome.comparison.shown.log.rows)
    shares = np.geomspace(1, 1 / customers, _CURVE_POINTS)

    means = unit.column([each.mean_wait for each in waits.values()])
    pens = cycle(product(("-", "--"), _RULE_COLOURS))
    for (name, each), mean in zip(waits.items(), means, strict=True):
        label = f"{name}, mean {mean}"
        if name == recommended:
            label += " (recommended)"
            style: dict[str, Any] = {"c": "black", "lw": 2.2, "zorder": 3}
        else:
            dashes, shade = next(pens)
            style = {"c": shade, "lw": 1.2, "ls": dashes}
        curve = _wait_reached_by(shares, each) / unit.seconds
        axes.semilogy(curve, shares, marker="o", markevery=[-1], ms=5, label=label, **style)

    if outcome.study.limit_ns is not None:
        limit = outcome.study.limit_ns / SECOND
        label = f"--max-wait {wording.duration(limit)}"
        axes.axvline(limit / unit.seconds, color="black", linestyle=":", label=label)

    # One hopeless rule must not squeeze the others into a corner.
    longest = [each.max_wait / unit.seconds for each in waits.values()]
    if max(longest) > _LOG_SCALE_FROM * min(longest):
        linear_up_to = 10 ** math.floor(math.log10(min(longest)))
        axes.set_xscale("symlog", linthresh=linear_up_to)
        axes.xaxis.set_major_locator(SymmetricalLogLocator(None, (1, 3), linear_up_to, base=10))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda wait, _: f"{wait:,g}"))
    axes.set_xlim(left=0)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.set_title("Waits; a dot marks each rule's longest")
    axes.set(xlabel=f"wait ({unit.name})", ylabel="customers who wait at least this")
    axes.grid(alpha=0.25)
    axes.legend(**_LEGEND_BESIDE)


def _wait_reached_by(shares: Floats, waits: Waits) -> Floats:
    """Return the wait that each share of the customers reaches. Each is a real customer's."""
    everyone = WaitGroups.joined(groups_of(waits))
    ranks = np.round((1 - shares) * everyone.customers)
    return everyone.quantiles(ranks / max(1, everyone.customers - 1))


def _span_unit(log: ArrivalLog) -> tuple[str, float]:
    return wording.time_unit(log.periods * log.period_ns / SECOND)


def _clock_name(log: ArrivalLog) -> str:
    return log.zone or "by the log's clock"


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
