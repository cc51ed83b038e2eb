"""How numbers and models are written for people, in the terminal and the report alike."""

import unicodedata
from collections.abc import Iterable, Sequence
from itertools import groupby

from baselines.policies.heuristics import RULES
from baselines.policies.timetable import Timetable
from baselines.scoring.losses import Loss
from baselines.scoring.simulation import Interval
from baselines.scoring.yardstick import Row
from twoq_env.model import QueueModel
from twoq_env.view import View

LOSS_HEADS = ("state", "it serves", "optimal is", "periods there", "extra cost")
HIDDEN_LOSSES = (
    "The best queue depends on the hidden phase, so even the one that is best on average, shown as "
    "optimal, has an extra cost."
)

_MEANINGS = {
    "optimal": "the best possible policy",
    "floor": "the optimum if the phase could be seen",
    "cyclic-k*": "best fixed timetable",
    "best-timetable": "best fixed timetable",
    "cyclic-r": "timetable in proportion to the rates",
    "round-robin": "each queue in turn",
    "belief": "infer the hidden phase from the arrivals, and act on the odds",
    **{name: rule.meaning for name, rule in RULES.items()},
}


def percent(fraction: float, digits: int = 3) -> str:
    return f"{fraction:z.{digits}%}"


def percent_range(interval: Interval, digits: int = 3) -> str:
    return f"{percent(interval[0], digits)} to {percent(interval[1], digits)}"


def cost(value: float) -> str:
    return f"{value:.3f}" if value >= 1 else f"{value:.4g}"


def gap(row: Row) -> str:
    spread = "" if row.gap_interval is None else f" ({percent_range(row.gap_interval)})"
    return percent(row.gap) + spread


def certainty(row: Row) -> str:
    if row.interval is None:
        return "exact"
    return f"estimate ±{max((row.interval[1] - row.interval[0]) / 2, 0.001):.3g}"


def meaning(name: str) -> str:
    """A few words on a baseline, or none for any other row."""
    return _MEANINGS.get(name, "")


def timetable(row: Row) -> str:
    return "" if row.timetable is None or row.name == "round-robin" else order(row.timetable)


def order(timetable: Timetable, names: Sequence[str] | None = None, most: int = 120) -> str:
    """Such as "serve queue 1 three times, then queue 0, and repeat". Past `most` characters it
    gives only the length."""

    def runs(queues: Sequence[int]) -> str:
        named = ((names[q] if names else f"queue {q}", len(list(r))) for q, r in groupby(queues))
        return ", then ".join(name + _times(count) for name, count in named)

    text = f"serve {runs(timetable.cycle)}, and repeat"
    if len(set(timetable.cycle)) == 1:
        text = f"serve only {runs(timetable.cycle[:1])}"
    if timetable.lead_in:
        text = f"begin with {runs(timetable.lead_in)}; from then on {text}"
    if len(text) <= most:
        return text
    opening = f"an opening of {len(timetable.lead_in):,} services, then " * bool(timetable.lead_in)
    return f"{opening}a cycle of {len(timetable.cycle):,} services"


def situation(position: int | None, phase: int | None) -> str:
    parts = ((position, "server at queue"), (phase, "phase"))
    return ", ".join(f"{label} {value}" for value, label in parts if value is not None)


def phases_left_out(view: View) -> str:
    """Empty if there is room for all."""
    shown, count = len(view.sample_phases()), view.model.dynamics.n_phases
    return f"Only {shown} of the {count} phases are shown." * (view.shows_phase and shown < count)


def loss_cells(view: View, loss: Loss) -> list[str]:
    """One row under `LOSS_HEADS`."""
    state = view.read(loss.state)
    where = situation(
        None if view.busy_column is None else int(state.position),
        int(state.phase) if view.shows_phase else None,
    )
    lengths = f"lengths {', '.join(f'{length:.0f}' for length in state.counts)}"
    return [
        "; ".join(filter(None, (lengths, where))),
        f"queue {loss.action}",
        f"queue {loss.best}",
        f"{loss.visits:.3g}",
        f"{loss.loss:.3g}",
    ]


def describe_model(model: QueueModel, blind: bool = False) -> str:
    parts = [f"rates {_numbers(model.rates)}", f"gamma {model.gamma}"]
    if model.holding_costs is not None:
        parts.append(f"holding costs {_numbers(model.holding_costs)}")
    if model.capacity is not None:
        parts.append(f"capacity {model.capacity}")
    if model.start is not None:
        parts.append(f"start {_numbers(model.start)}")
    for label, times in (("set-up", model.setup_times), ("service", model.service_times)):
        if times is not None:
            parts.append(f"{label} times {_numbers(times)}")
    if model.phases is not None:
        count = len(model.phases.factors)
        parts.append(f"{count} {'hidden ' * model.phases.hidden}phase{'s' * (count > 1)}")
    return ", ".join(parts + ["blind"] * blind)


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit that suits this length of time, and its size in seconds."""
    units = (("days", 86_400, 3), ("h", 3600, 3), ("min", 60, 2), ("s", 1, 0.1))
    return next(
        ((unit, size) for unit, size, least in units if seconds >= least * size), ("ms", 1e-3)
    )


def duration(seconds: float) -> str:
    unit, size = time_unit(seconds)
    value = seconds / size
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def printable(text: str) -> str:
    """Control characters in users' text must not steer the terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def _times(count: int) -> str:
    words = {1: "", 2: " twice", 3: " three times", 4: " four times", 5: " five times"}
    return words.get(count, f" ({count:,} times)")


def _numbers(values: Iterable[float]) -> str:
    return ",".join(f"{value:g}" for value in values)
