"""How numbers, models and policies are written for people, in the terminal and the report alike."""

from collections.abc import Iterable, Sequence

from baselines.accuracy import FULL_EFFORT
from baselines.policies.heuristics import RULES
from baselines.policies.timetable import Timetable, runs
from baselines.scoring.losses import Loss
from baselines.scoring.reference import kind_of
from baselines.scoring.rows import BEST_TIMETABLES, Row
from baselines.scoring.scorer import Scorer
from baselines.scoring.simulation import Interval
from twoq_env.model import QueueModel
from twoq_env.phrases import listed
from twoq_env.view import View

BUILT_IN_AGENTS = (
    "A built-in agent is Stable-Baselines3's algorithm with our network and scaling, which know "
    "the model's rates."
)
"""To be said once wherever one of them is ranked."""
LOSS_HEADS = ("state", "it serves", "optimal is", "periods there", "extra cost")
HIDDEN_LOSSES = (
    "The best queue depends on the hidden phase, so even the one that is best on average, shown as "
    "optimal, has an extra cost."
)

# These hold whether or not a timetable is proven best. `row_meaning` says more where it is.
_MEANINGS = {
    "optimal": "the best possible policy",
    "floor": "the optimum if the phase could be seen",
    "cyclic-k*": "timetable with the paper's best cycle",
    "best-timetable": "best fixed timetable found",
    "cyclic-r": "timetable in proportion to the rates",
    "round-robin": "each queue in turn",
    "belief": "infer the hidden phase from the arrivals, and act on the odds",
    **{name: rule.meaning for name, rule in RULES.items()},
}
# Each unit, its size in seconds, and how many of it a time must reach to be written in it.
_TIME_UNITS = (("days", 86_400, 3), ("h", 3600, 3), ("min", 60, 2), ("s", 1, 0.1))
_HOW_OFTEN = {1: "", 2: " twice", 3: " three times", 4: " four times", 5: " five times"}
_LAST_DIGIT = 0.001  # of a printed cost from 1 upwards


def percent(fraction: float, digits: int = 3) -> str:
    """Such as "1.250%", with no minus sign on a zero."""
    return f"{fraction:z.{digits}%}"


def percent_range(interval: Interval, digits: int = 3) -> str:
    """Such as "1.250% to 2.500%"."""
    return f"{percent(interval[0], digits)} to {percent(interval[1], digits)}"


def cost(value: float) -> str:
    """A cost, with at least four significant digits."""
    return f"{value:.3f}" if value >= 1 else f"{value:.4g}"


def gap(row: Row) -> str:
    """The row's gap, with its interval if it has one."""
    if row.gap_interval is None:
        return percent(row.gap)
    return f"{percent(row.gap)} ({percent_range(row.gap_interval)})"


def certainty(row: Row) -> str:
    """Either "exact", or how far a wider bound or an estimate's interval reaches from the cost."""
    if row.interval is None:
        return "exact" if is_fully_exact(row) else f"within ±{row.error_bound:.2g}"
    low, high = row.interval
    last_digit = _LAST_DIGIT * min(row.cost, 1)
    return f"estimate ±{_three_digits(max(high - row.cost, row.cost - low, last_digit))}"


def is_fully_exact(row: Row) -> bool:
    """Whether the row's cost is proven to one part in a million."""
    return row.error_bound is not None and row.error_bound <= FULL_EFFORT.tolerance * row.cost


def on_the_references(references: Sequence[tuple[str, Sequence[Row]]]) -> list[str]:
    """What a reader of gaps must know, given each model's reference by name and its baselines."""
    sentences = sorted({kind_of(name).caution for name, _ in references} - {""})
    wider_bounds = [
        row.error_bound / row.cost
        for name, baselines in references
        for row in baselines
        if row.name == name and row.error_bound is not None and not is_fully_exact(row)
    ]
    if wider_bounds:
        sentences.append(
            f"With hidden phases the optimum is proven to within {percent(max(wider_bounds))}, "
            "so a gap to it can be off by that much."
        )
    return sentences


def meaning(name: str) -> str:
    """A few words on the baseline of this name, or none for any other policy."""
    return _MEANINGS.get(name, "")


def row_meaning(row: Row) -> str:
    """As `meaning`, but a timetable that is proven best is called so."""
    if row.name in BEST_TIMETABLES and row.proven:
        return "best fixed timetable"
    return meaning(row.name)


def best_timetable(proven: bool) -> str:
    """What to call the cheapest timetable: "best timetable" only if that is proven."""
    return "best timetable" if proven else "best timetable found"


def best_timetables(rows: Iterable[Row]) -> str:
    """Return what to call the cheapest timetables of several models, taken together."""
    return best_timetable(all(row.proven for row in rows))


def reference(name: str, baselines: Sequence[Row]) -> str:
    """Return what follows "gap to", for the one of a model's `baselines` that has this name."""
    if any(row.name == name and row.proven for row in baselines):
        return f"the {best_timetable(proven=True)}"
    return kind_of(name).words or name


def with_failures(algo: str, failed: int, runs: int) -> str:
    """Return the algorithm's name, and how many of all its `runs` failed, if any did."""
    return f"{algo} ({failed} of {runs} failed)" if failed else algo


def timetable(row: Row) -> str:
    """The order of the row's timetable, if it has one that its name does not give away."""
    if row.timetable is None or row.name == "round-robin":
        return ""
    return order(row.timetable)


def order(timetable: Timetable, names: Sequence[str] | None = None, most: int = 120) -> str:
    """Such as "serve queue 1 three times, then queue 0, and repeat".

    Args:
        timetable: The timetable.
        names: The queues' names. None gives their numbers.
        most: Past this many characters, only the timetable's length is given.
    """
    text = full_order(timetable, names)
    if len(text) <= most:
        return text
    cycle = f"a cycle of {_services(len(timetable.cycle))}"
    if timetable.lead_in:
        return f"a lead-in of {_services(len(timetable.lead_in))}, then {cycle}"
    return cycle


def full_order(timetable: Timetable, names: Sequence[str] | None = None) -> str:
    """As `order`, however long the sentence gets."""

    def in_words(queues: Sequence[int]) -> str:
        return ", then ".join(
            (names[queue] if names else f"queue {queue}") + _how_often(count)
            for queue, count in runs(queues)
        )

    if len(set(timetable.cycle)) == 1:
        cycle = f"serve only {in_words(timetable.cycle[:1])}"
    else:
        cycle = f"serve {in_words(timetable.cycle)}, and repeat"
    if timetable.lead_in:
        return f"begin with {in_words(timetable.lead_in)}; from then on {cycle}"
    return cycle


def never_served(name: str, queues: Sequence[int]) -> str:
    """A sentence on the queues that a policy starves, or none if there are none.

    It belongs before the states in which the policy loses, which it usually explains.
    """
    if not queues:
        return ""
    which = f"queue{'s' if len(queues) > 1 else ''} {listed(map(str, queues))}"
    return f"In the long run, {name} all but never serves {which}, where customers keep waiting."


def phase_name(model: QueueModel, phase: int) -> str:
    """Such as "phase 0", or in a family "member 2 (rates 1,9)"."""
    if model.members:
        return f"member {phase} (rates {_numbers(model.members[phase].rates)})"
    return f"phase {phase}"


def situation(model: QueueModel, position: int | None, phase: int | None) -> str:
    """Such as "server at queue 1, phase 0", without what is None."""
    parts = []
    if position is not None:
        parts.append(f"server at queue {position}")
    if phase is not None:
        parts.append(phase_name(model, phase))
    return ", ".join(parts)


def phases_left_out(view: View) -> str:
    """A sentence on how many phases a picture shows, or none if it shows all."""
    shown = len(view.sample_phases())
    count = view.model.dynamics.n_phases
    if view.shows_phase and shown < count:
        return (
            f"Only {shown} of the {count} {'members' if view.shows_member else 'phases'} are shown."
        )
    return ""


def what_losses_add_up_to(view: View) -> str:
    """With hidden phases, losses are against the floor, whatever gaps are taken to."""
    return "its gap to the floor" if view.hides_phase else "its gap"


def loss_cells(view: View, loss: Loss) -> list[str]:
    """One row under `LOSS_HEADS`."""
    state = view.read(loss.state)
    lengths = "lengths " + ", ".join(f"{length:.0f}" for length in state.counts)
    where = situation(
        view.model,
        position=None if view.busy_column is None else int(state.position),
        phase=int(state.phase) if view.shows_phase else None,
    )
    return [
        f"{lengths}; {where}" if where else lengths,
        f"queue {loss.action}",
        f"queue {loss.best}",
        f"{loss.visits:.3g}",
        f"{loss.loss:.3g}",
    ]


def describe_model(model: QueueModel, blind: bool = False) -> str:
    """Such as "rates 1,9, gamma 0.99, capacity 12", with the fields that were given."""
    parts = [describe_rates(model), f"gamma {model.gamma}"]
    if model.holding_costs is not None:
        parts.append(f"holding costs {_numbers(model.holding_costs)}")
    if model.capacity is not None:
        parts.append(f"capacity {model.capacity}")
    if model.start is not None:
        parts.append(f"start {_numbers(model.start)}")
    if model.setup_times is not None:
        parts.append(f"set-up times {_numbers(model.setup_times)}")
    if model.service_times is not None:
        parts.append(f"service times {_numbers(model.service_times)}")
    if model.phases is not None and not model.members:
        count = len(model.phases.factors)
        kind = "hidden phase" if model.phases.hidden else "phase"
        parts.append(f"{count} {kind}{'s' if count > 1 else ''}")
    if blind:
        parts.append("blind")
    return ", ".join(parts)


def describe_rates(model: QueueModel) -> str:
    """Such as "rates 1,9", or "a family of 16 members, with 2 queues and rates from 0.5 to 10"."""
    if not model.members:
        return f"rates {_numbers(model.rates)}"
    count = len(model.members)
    kind = "hidden member" if View(model).hides_phase else "member"
    if count == 1:
        return f"a family of 1 {kind}, with {describe_rates(model.members[0])}"
    rates = model.dynamics.rates
    span = f"rates from {rates.min():g} to {rates.max():g}"
    return f"a family of {count} {kind}s, with {model.n_queues} queues and {span}"


def model_warnings(scorer: Scorer) -> list[str]:
    """What a reader must know before trusting the model's scores."""
    warnings = []
    overloaded = [str(z) for z, member in enumerate(scorer.model.members) if member.overloaded]
    if overloaded:
        warnings.append(
            f"the queues grow without end in these overloaded members: {listed(overloaded, 5)}"
        )
    elif scorer.model.overloaded:
        warnings.append(
            "the system is overloaded: even with full services, the arrivals need "
            f"{scorer.model.dynamics.load:.0%} of the server's time, so the queues grow "
            "without end"
        )
    if scorer.why_only_floor is not None:
        warnings.append(
            f"gaps are to the floor, as the optimum is out of reach: {scorer.why_only_floor}"
        )
    if scorer.why_no_optimum is not None:
        warnings.append(f"the optimum is left out: {scorer.why_no_optimum}")
    return warnings


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit that suits this length of time, and its size in seconds."""
    for unit, size, least in _TIME_UNITS:
        if seconds >= least * size:
            return unit, size
    return "ms", 1e-3


def duration(seconds: float) -> str:
    """Such as "2.5 min"."""
    unit, size = time_unit(seconds)
    return f"{_three_digits(seconds / size)} {unit}"


def _three_digits(value: float) -> str:
    """At least three significant digits, with no exponent on a large number."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _how_often(count: int) -> str:
    return _HOW_OFTEN.get(count, f" ({count:,} times)")


def _services(count: int) -> str:
    return "1 service" if count == 1 else f"{count:,} services"


def _numbers(values: Iterable[float]) -> str:
    return ",".join(f"{value:.0f}" if value % 1 == 0 else f"{value:g}" for value in values)
