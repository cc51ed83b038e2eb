"""`solve` beside QuantEcon's `DiscreteDP` on the sparse full grid.

Both must truncate. The targets are measured on our grid and Poisson tails, which are what it takes
to bound the error. A second row shows the peer on the smallest problem that happens to match our
cost to 1e-6, which can be found only by knowing the answer. The peer uses its fastest method,
compiled beforehand, and is not charged for building its matrix.
"""

from collections.abc import Iterator
from typing import Any

from baselines import CAW, evaluate, explain, solve
from baselines.accuracy import negligible_mass
from benchmarks import peer_solver
from benchmarks.measuring import Result, peak_allocation, seconds, speed_ratio
from benchmarks.models import day
from benchmarks.peer_solver import TOLERANCE, Problem
from training.wording import describe_model
from twoq_env import QueueModel

EXPLAINED = (
    QueueModel((1, 9)),
    QueueModel((1, 9), capacity=12),
    QueueModel((1, 2, 4)),
    QueueModel((1, 3), setup_times=(2, 2)),
    QueueModel((1, 3), setup_times=(8, 8)),
    QueueModel((1, 2, 4), setup_times=(2, 2, 2)),
)
_ROUNDS = 5
_NO_TARGET = 0


def measure() -> Iterator[Result]:
    """Yield the races with the peer, and then how our own times grow."""
    yield from _two_queues((1, 9), speed_target=7.5)
    yield from _two_queues((10, 90), speed_target=500, memory_target=20)
    yield from _with_setups()
    yield _more_phases()
    for model in EXPLAINED:
        yield _explaining(model)


def _two_queues(
    rates: tuple[int, int], speed_target: float, memory_target: float | None = None
) -> Iterator[Result]:
    model = QueueModel(rates, 0.99)
    best = solve(model)
    sizes = [limit + 1 for limit in best.policy.values.layout.limits]
    same = peer_solver.two_queues(model, negligible_mass(model, TOLERANCE), sizes)
    hindsight = peer_solver.smallest_two_queues(model, best.cost)
    method = peer_solver.fastest_method(hindsight, best.cost)

    yield _race(f"rates {rates}, same grid", model, same, method, speed_target)
    yield _race(f"rates {rates}, hindsight grid", model, hindsight, method, _NO_TARGET)
    if memory_target is not None:
        yield _memory(f"rates {rates}, same grid", model, same, memory_target)
        yield _memory(f"rates {rates}, hindsight grid", model, hindsight, _NO_TARGET)


def _with_setups() -> Iterator[Result]:
    model = QueueModel((1, 3), setup_times=(2, 2))
    best = solve(model)
    for name, limits, target in (
        ("same grid", best.policy.values.layout.limits, 50),
        ("hindsight grid", (21, 33), _NO_TARGET),  # `_race` checks that it still matches our cost
    ):
        problem = peer_solver.from_tabular(model, limits)
        method = peer_solver.fastest_method(problem, best.cost)
        yield _race(f"set-up 2, {name}", model, problem, method, target)


def _race(
    name: str, model: QueueModel, problem: Problem, method: dict[str, Any], target: float
) -> Result:
    """Time both solvers, and check that they find the same cost."""
    peer_values = []
    ratio, detail = speed_ratio(
        lambda: seconds(lambda: solve(model), repeats=20),
        lambda: seconds(lambda: peer_values.append(problem.process.solve(**method).v)),
        _ROUNDS,
    )
    peer_cost = -problem.start @ peer_values[0]
    error = abs(peer_cost / solve(model).cost - 1)
    assert error < 2 * TOLERANCE, f"the two solvers differ by {error:.1e}"
    detail += (
        f" peer: {problem.process.num_states} states, {method['method']} k={method.get('k')}, "
        f"off by {error:.0e}"
    )
    return Result(name, ratio, "times as fast", at_least=target, detail=detail)


def _memory(name: str, model: QueueModel, problem: Problem, target: float) -> Result:
    """Compare all that we allocate with the peer's transition matrix alone."""
    ours = peak_allocation(lambda: solve(model))
    matrix = problem.process.Q
    theirs = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    detail = f"[our peak, {ours / 1e6:.1f} MB, against its matrix, {theirs / 1e6:.0f} MB]"
    return Result(name, theirs / ours, "times less memory", at_least=target, detail=detail)


def _more_phases() -> Result:
    few = day(14)
    many = day(144)
    ratio, detail = speed_ratio(
        lambda: seconds(lambda: solve(few), repeats=5),
        lambda: seconds(lambda: solve(many)),
        _ROUNDS,
    )
    return Result("144 phases over 14", ratio, "times as long", at_most=15, detail=detail)


def _explaining(model: QueueModel) -> Result:
    policy = CAW(model)
    ratio, detail = speed_ratio(
        lambda: seconds(lambda: (evaluate(model, policy), solve(model))),
        lambda: seconds(lambda: explain(model, policy)),
        _ROUNDS,
    )
    name = f"explain over evaluate and solve, {describe_model(model)}"
    return Result(name, ratio, "times as long", at_most=3, detail=detail)
