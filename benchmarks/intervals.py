"""How often `simulate`'s 95% interval holds the exact cost, on models chosen to make that hard."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from baselines import CAW, LongestQueue, Timetable, evaluate, simulate, solve
from baselines.policies.checked import Policy
from baselines.scoring.intervals import Interval, mean_interval, student_interval
from benchmarks.measuring import Result
from twoq_env import Phases, QueueModel

SEEDS = 400
# A true 95% falls below this about once in a thousand measurements.
LEAST_PERCENT = 100 * stats.binom.ppf(0.001, SEEDS, 0.95) / SEEDS


def bursts(factor: float, begins: float, ends: float, gamma: float = 0.5) -> QueueModel:
    """Rates (1, 2), with a hidden phase that multiplies the first, and its chances a period."""
    transitions = [(1 - begins, begins), (ends, 1 - ends)]
    return QueueModel((1, 2), gamma, phases=Phases([(1, 1), (factor, 1)], transitions, hidden=True))


def careless(lengths: np.ndarray) -> np.ndarray:
    """Serves the shorter queue one time in ten."""
    return 0.1 + 0.8 * np.eye(2)[lengths.argmax(axis=1)]


def gives_up(lengths: np.ndarray) -> np.ndarray:
    """Serves the longer queue, but abandons queue 1 for good once it holds 13."""
    return np.where(lengths[:, 1] >= 13, 0, lengths.argmax(axis=1))


def careless_and_gives_up(lengths: np.ndarray) -> np.ndarray:
    """Makes common small mistakes, among which the rare large one can hide."""
    return np.where(lengths[:, 1:] >= 16, [1.0, 0.0], careless(lengths))


def seldom_strays(lengths: np.ndarray) -> np.ndarray:
    """Serves queue 0, but for one period in a thousand."""
    return np.tile([0.999, 0.001], (len(lengths), 1))


def measure() -> Iterator[Result]:
    """Yields the coverage of each case."""
    plain = QueueModel((1, 3), 0.5)
    patient = QueueModel((1, 3), 0.8)
    rare_burst = bursts(10, begins=0.001, ends=0.1, gamma=0.8)
    lasting_burst = bursts(30, begins=0.0005, ends=0)
    # A backlog's cost grows as the square of the burst's length, which gives a heavy tail.
    overload = replace(bursts(8, begins=0.02, ends=0.3, gamma=0.7), capacity=5)
    rare_customer = QueueModel((0.002, 2), 0.5, holding_costs=(2000, 1))
    dear_queue = QueueModel((3, 1), 0.5, holding_costs=(1000, 1))
    for name, model, policy, episodes in (
        ("nothing rare", plain, careless, 1000),
        ("five episodes", plain, careless, 5),
        ("a rare burst", rare_burst, CAW(rare_burst), 256),
        ("a rare burst that never ends", lasting_burst, LongestQueue(lasting_burst), 1000),
        ("bursts that overload the server", overload, LongestQueue(overload), 100),
        ("a rare, dear customer", rare_customer, Timetable([1]), 256),
        ("a rare, dear mistake", dear_queue, seldom_strays, 256),
        ("a rare mistake that lasts", patient, gives_up, 256),
        ("the same among common ones", patient, careless_and_gives_up, 256),
    ):
        yield _simulated(name, model, policy, episodes)
    yield _drawn("lognormal, σ = 1.5", stats.lognorm(1.5), 256)
    yield _drawn("Pareto, index 2.5", stats.pareto(2.5), 256)
    yield _drawn("Pareto, index 1.5, of infinite variance", stats.pareto(1.5), 256, least=0)


def _simulated(name: str, model: QueueModel, policy: Policy, episodes: int) -> Result:
    """The coverage of `simulate`, whose truth is the exact cost."""
    truth = evaluate(model, policy).cost
    best = solve(model)
    estimates = [simulate(model, policy, episodes, seed, optimum=best) for seed in range(SEEDS)]
    ours = [estimate.interval for estimate in estimates]
    batches = [estimate.samples for estimate in estimates]
    return _coverage(f"{name}, {episodes} episodes", truth, ours, batches, LEAST_PERCENT)


def _drawn(name: str, law: Any, count: int, least: float = LEAST_PERCENT) -> Result:
    """The coverage on plain samples of one of SciPy's laws, with no model to say what is rare."""
    batches = list(law.rvs((SEEDS, count), random_state=np.random.default_rng(0)))
    ours = [mean_interval(batch) for batch in batches]
    return _coverage(f"{name}, {count} samples", law.mean(), ours, batches, least)


def _coverage(
    name: str, truth: float, ours: list[Interval], batches: list[np.ndarray], least: float
) -> Result:
    """Sets our intervals beside Student's on the same batches of samples."""
    students = [student_interval(batch) for batch in batches]

    def percent_covering(intervals: list[Interval]) -> float:
        return 100 * float(np.mean([low <= truth <= high for low, high in intervals]))

    widening = np.ptp(ours, axis=1).mean() / np.ptp(students, axis=1).mean()
    detail = f"[Student's covers {percent_covering(students):.1f}%; ours is {widening:.2f} as wide]"
    return Result(name, percent_covering(ours), "%", at_least=least, detail=detail)
