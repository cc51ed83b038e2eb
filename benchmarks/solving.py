"""`solve` beside QuantEcon's `DiscreteDP` on the sparse full grid.

Both must truncate. The targets are measured on our grid and Poisson tails, which are what it takes
to bound the error. A second row shows the peer on the smallest problem that happens to match our
cost to 1e-6, which can be found only by knowing the answer. The peer uses its fastest method,
compiled beforehand, and is not charged for building its matrix.
"""

from collections.abc import Iterator

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse, stats

from baselines import CAW, evaluate, explain, solve, tabular
from baselines.accuracy import negligible_mass
from benchmarks.measuring import Result, peak_allocation, seconds, speed_ratio
from training.wording import describe_model
from twoq_env import Phases, QueueModel

TOLERANCE = 1e-6
EXPLAINED = (
    QueueModel((1, 9)),
    QueueModel((1, 9), capacity=12),
    QueueModel((1, 2, 4)),
    QueueModel((1, 3), setup_times=(2, 2)),
    QueueModel((1, 3), setup_times=(8, 8)),
    QueueModel((1, 2, 4), setup_times=(2, 2, 2)),
)


def measure() -> Iterator[Result]:
    for rates, target in (((1, 9), 10), ((10, 90), 500)):
        model = QueueModel(rates, 0.99)
        best = solve(model)
        hindsight = _full_grid(model, *_smallest_problem(model, best.cost))
        method = _fastest_method(hindsight[0], best.cost)
        limits = best.policy.values.layout.limits
        same = _full_grid(model, negligible_mass(model, TOLERANCE), [n + 1 for n in limits])
        for name, peer, share in (("same grid", same, 1), ("hindsight grid", hindsight, 0)):
            name = f"rates {rates}, {name}"
            ratio, detail = _race(model, *peer, method)
            yield Result(name, ratio, "times as fast", at_least=share * target, detail=detail)
            if rates == (10, 90):
                ratio, detail = _memory(model, peer[0])
                yield Result(name, ratio, "times less memory", at_least=share * 20, detail=detail)
    yield from _with_setups()
    yield _more_phases()
    for model in EXPLAINED:
        yield _explaining(model)


def day(phases: int) -> QueueModel:
    """Rates (2, 3), whose rush hours come at different times of a cycle."""
    angles = 2 * np.pi * np.arange(phases) / phases
    factors = 1 + 0.8 * np.column_stack([np.sin(angles), np.cos(angles)])
    return QueueModel((2, 3), phases=Phases(factors, np.roll(np.eye(phases), 1, axis=1)))


def _with_setups() -> Iterator[Result]:
    model = QueueModel((1, 3), setup_times=(2, 2))
    best = solve(model)
    for name, limits, target in (
        ("same grid", best.policy.values.layout.limits, 50),
        ("hindsight grid", (21, 33), 0),  # `_race` checks that it still matches our cost
    ):
        mdp = tabular(model, limits)
        actions, states = np.divmod(np.arange(mdp.costs.size), len(mdp.states))
        rows = sparse.vstack(mdp.transitions, format="csr")
        problem = DiscreteDP(-mdp.costs.T.ravel(), rows, model.gamma, states, actions)
        ratio, detail = _race(model, problem, mdp.start, _fastest_method(problem, best.cost))
        yield Result(f"set-up 2, {name}", ratio, "times as fast", at_least=target, detail=detail)


def _more_phases() -> Result:
    few, many = day(14), day(144)
    ratio, detail = speed_ratio(
        lambda: seconds(lambda: solve(few), 5), lambda: seconds(lambda: solve(many)), rounds=5
    )
    return Result("144 phases over 14", ratio, "times as long", at_most=15, detail=detail)


def _explaining(model: QueueModel) -> Result:
    policy = CAW(model)
    ratio, detail = speed_ratio(
        lambda: seconds(lambda: (evaluate(model, policy), solve(model))),
        lambda: seconds(lambda: explain(model, policy)),
        rounds=5,
    )
    name = f"explain over evaluate and solve, {describe_model(model)}"
    return Result(name, ratio, "times as long", at_most=3, detail=detail)


def _fastest_method(problem: DiscreteDP, cost: float) -> dict[str, object]:
    # Modified policy iteration's error is within epsilon / 2.
    accuracy = {"epsilon": 2 * TOLERANCE * cost, "max_iter": 10**5}
    methods = [{"method": "mpi", "k": k, **accuracy} for k in (2, 5, 20, 80)]
    if problem.num_states < 2000:  # beyond this these two take minutes
        methods += [{"method": "pi"}, {"method": "vi", **accuracy}]
    return min(methods, key=lambda each: min(seconds(lambda: problem.solve(**each)) for _ in "ab"))


def _race(
    model: QueueModel, problem: DiscreteDP, start: np.ndarray, method: dict[str, object]
) -> tuple[float, str]:
    values = []
    ratio, detail = speed_ratio(
        lambda: seconds(lambda: solve(model), repeats=20),
        lambda: seconds(lambda: values.append(problem.solve(**method).v)),
        rounds=5,
    )
    error = abs(-start @ values[0] / solve(model).cost - 1)
    assert error < 2 * TOLERANCE, f"the two solvers differ by {error:.1e}"
    peer = (
        f"{problem.num_states} states, {method['method']} k={method.get('k')}, off by {error:.0e}"
    )
    return ratio, f"{detail} peer: {peer}"


def _memory(model: QueueModel, problem: DiscreteDP) -> tuple[float, str]:
    ours = peak_allocation(lambda: solve(model))
    matrix = sum(part.nbytes for part in (problem.Q.data, problem.Q.indices, problem.Q.indptr))
    return (
        matrix / ours,
        f"[our peak, {ours / 1e6:.1f} MB, against its matrix, {matrix / 1e6:.0f} MB]",
    )


def _smallest_problem(model: QueueModel, cost: float) -> tuple[float, list[int]]:
    """Found by a quick solver for the same truncated problem, as the peer would take hours."""

    def accurate(tail: float, sizes: list[int]) -> bool:
        return abs(_truncated_cost(model, tail, sizes) / cost - 1) < TOLERANCE

    sizes = [int(6 * model.rates[0]) + 25, int(3 * model.rates[1]) + 30]
    tail = next(10.0**-digits for digits in range(3, 16) if accurate(10.0**-digits, sizes))
    for queue in (1, 0):
        while accurate(tail, smaller := [n - (q == queue) for q, n in enumerate(sizes)]):
            sizes = smaller
    return tail, sizes


def _arrival_matrices(model: QueueModel, tail: float, sizes: list[int]) -> list[np.ndarray]:
    matrices = []
    for rate, size in zip(model.rates, sizes, strict=True):
        counts = np.arange(stats.poisson.ppf(tail, rate), stats.poisson.isf(tail, rate) + 1)
        chances, matrix = stats.poisson.pmf(counts, rate), np.zeros((size, size))
        for length in range(size):
            reached = np.minimum(length + counts.astype(int), size - 1)
            np.add.at(matrix[length], reached, chances / chances.sum())
        matrices.append(matrix)
    return matrices


def _truncated_cost(model: QueueModel, tail: float, sizes: list[int]) -> float:
    first, second = _arrival_matrices(model, tail, sizes)
    (x, y), values = np.indices(sizes, sparse=True), np.zeros(sizes)
    for _ in range(2000):
        serve_0 = y + model.gamma * second @ (first[0] @ values)
        serve_1 = x + model.gamma * (first @ (values @ second[0]))[:, None]
        values = model.arrival_cost + np.minimum(serve_0, serve_1)
    return float(first[0] @ values @ second[0])


def _full_grid(model: QueueModel, tail: float, sizes: list[int]) -> tuple[DiscreteDP, np.ndarray]:
    first, second = map(sparse.csr_matrix, _arrival_matrices(model, tail, sizes))
    after_service = sparse.vstack([sparse.kron(first[0], second), sparse.kron(first, second[0])])
    after_service = after_service.tocsr()
    after_service.eliminate_zeros()
    x, y = (axis.ravel() for axis in np.indices(sizes))
    transitions = after_service[np.stack([y, sizes[1] + x], axis=1).ravel()]
    rewards = -model.arrival_cost - np.stack([y, x], axis=1).ravel()
    states, actions = np.divmod(np.arange(len(rewards)), 2)
    problem = DiscreteDP(rewards, transitions, model.gamma, states, actions)
    return problem, transitions[0].toarray().ravel()
