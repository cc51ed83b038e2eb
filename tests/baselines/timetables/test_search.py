"""The best timetable, against brute force over short cycles and lead-ins."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import stats

from baselines import Timetable, best_timetable, evaluate
from baselines.policies.timetable import round_robin, same_cycle
from baselines.timetables.age_problem import best_on_ages
from baselines.timetables.cost import long_run_cost
from baselines.timetables.cyclic import optimal_k
from baselines.timetables.screening import ApproximateCosts
from twoq_env import Phases, QueueModel


def random_model(seed, capacity):
    """A small model, with each feature in about half of the seeds."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 2, 3]))
    fields = {"rates": rng.uniform(0.2, 2, n), "gamma": rng.choice([0.6, 0.8, 0.9])}
    if capacity:
        fields["capacity"] = int(rng.integers(2, 10))
    if rng.random() < 0.5:
        fields["holding_costs"] = rng.uniform(0.5, 3, n)
    if rng.random() < 0.5:
        fields["start"] = rng.integers(15, size=n)
    if rng.random() < 0.5:
        fields["setup_times"] = rng.integers(3, size=n)
    if rng.random() < 0.3:
        fields["service_times"] = rng.integers(1, 3, size=n)
    fields["phases"] = [
        None,
        None,
        Phases([[0] + [1] * (n - 1)], [[1]]),  # a queue without arrivals
        Phases([[2] * n, [1] * (n - 1) + [0]], [[0, 1], [0, 1]]),  # one whose arrivals end
        Phases(rng.uniform(0, 2, (3, n)), np.roll(np.eye(3), 1, axis=1)),
        Phases(rng.uniform(0, 2, (2, n)), [[0.9, 0.1], [0.3, 0.7]]),
    ][seed % 6]
    return QueueModel(**fields)


def brute_force(model, longest_cycle, longest_lead_in, size=50):
    """The cheapest of all short timetables, by a recursion that shares no code with ours.

    `value` gives the cost of one queue from each (phase, length) on, for a batch of timetables.
    """
    n, gamma = model.n_queues, model.gamma
    setups, services = model.setup_times or [0] * n, model.service_times or [1] * n
    phases = model.phases or Phases([[1] * n], [[1]])
    moves, rates = np.array(phases.transitions), np.multiply(phases.factors, model.rates)
    lengths = np.arange(size)
    left = np.maximum(lengths - (model.capacity or size), 0)

    def departures(queues, position):
        periods = []
        for queue in queues:
            periods += [-1] * (setups[queue] * (queue != position))
            periods += [queue] + [-1] * (services[queue] - 1)
            position = queue
        return periods

    arrive = stats.poisson.pmf(lengths - lengths[:, None], rates.T[..., None, None])
    lost = 1 - arrive.sum(axis=-1)  # at the last length; charged as if never served
    excess = rates.T[..., None] + lengths - arrive @ lengths - lost * lengths[-1]
    arrive[..., -1] += lost

    def before(periods, values):
        """By (queue, phase, length), the cost from before these periods on."""
        for served in reversed(periods):
            arrived = (arrive @ values[..., None])[..., 0] + excess / (1 - gamma)
            values = lengths + moves @ (rates.T[..., None] / 2 + gamma * arrived)
            if served >= 0:
                values[served] = values[served][:, left]
        return values

    @cache
    def for_ever(cycle):
        lap = departures(cycle, cycle[-1])
        laps = int(np.log(1e-8) / np.log(gamma) / len(lap)) + 1
        return before(lap * laps, np.zeros((n, len(moves), size)))

    @cache
    def from_position(position, lead_in, cycle):
        if not lead_in:
            return before(departures(cycle, position), for_ever(cycle))
        rest = from_position(lead_in[0], lead_in[1:], cycle)
        return before(departures(lead_in[:1], position), rest)

    start = arrive[:, 0, 0] if model.start is None else np.eye(size)[list(model.start)]

    def cost(timetable):
        values = from_position(0, timetable.lead_in, timetable.cycle)
        return (start * values[:, 0]).sum(axis=1) @ model.unit_costs

    def orders(shortest, longest):
        return [o for k in range(shortest, longest + 1) for o in product(range(n), repeat=k)]

    pairs = product(orders(1, longest_cycle), orders(0, longest_lead_in))
    return min((Timetable(*pair) for pair in pairs), key=cost)


def shortfall(model):
    """How much more our best timetable costs than brute force's, as a share."""
    rival = brute_force(model, *{2: (5, 2), 3: (3, 2)}[model.n_queues])
    return evaluate(model, best_timetable(model)).cost / evaluate(model, rival).cost - 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_without_a_capacity_brute_force_is_never_better(seed):
    model = random_model(seed, capacity=False)
    random_phases = seed % 6 == 5
    assert best_timetable(model).proven != random_phases
    assert shortfall(model) < (1e-4 if random_phases else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_with_a_capacity_brute_force_is_never_better(seed):
    model = random_model(seed, capacity=True)
    assert shortfall(model) < (1e-6 if best_timetable(model).proven else 1e-4)


@pytest.mark.parametrize(
    ("fields", "obvious", "proven"),
    [
        (
            {"rates": (0.5, 1, 4), "capacity": 100, "setup_times": (1, 1, 1)},
            Timetable([2, 1, 2, 0], lead_in=[2, 2, 2]),
            True,
        ),
        ({"rates": (1, 1), "phases": Phases([[1, 0]], [[1]])}, Timetable([0]), True),
        (
            {"rates": (1, 1), "start": (0, 5), "phases": Phases([[1, 0]], [[1]])},
            Timetable([0], lead_in=[1]),
            True,
        ),
        pytest.param(
            {"rates": (0.05, 2), "capacity": 20, "setup_times": (2, 2)},
            Timetable([1] * 32 + [0]),
            False,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"rates": (1, 3), "capacity": 8, "start": (0, 80)},
            Timetable([1, 1, 0], lead_in=[1] * 11),
            False,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_it_is_as_good_as_an_obvious_timetable(fields, obvious, proven):
    model = QueueModel(**fields)
    best = best_timetable(model)
    assert best.proven == proven
    assert evaluate(model, best).cost <= evaluate(model, obvious).cost * (1 + 1e-6)


@pytest.mark.parametrize("timetable", [Timetable([1, 1, 0], [0, 1]), Timetable([1], [0, 0])])
def test_the_quick_cost_is_near_the_exact_one(mixed_model, timetable):
    quick = ApproximateCosts(mixed_model, allowance=1e6).cost(timetable)
    assert quick == pytest.approx(evaluate(mixed_model, timetable).cost, rel=1e-4)


def test_a_search_without_work_to_spend_still_answers(monkeypatch):
    monkeypatch.setattr("baselines.timetables.search._SEARCH_WORK", 0)
    best = best_timetable.__wrapped__(QueueModel((1, 2), capacity=5))
    assert not best.proven
    assert set(best.cycle) == {0, 1}


@pytest.mark.parametrize(("r", "gamma"), [(9, 0.99), (5, 0.6), (40, 0.9), (1.3, 0.8)])
def test_the_problem_on_ages_rediscovers_theorem_1(r, gamma):
    model = QueueModel((1, r), gamma)
    timetable, bound = best_on_ages(model)
    assert same_cycle(timetable, Timetable([0] + [1] * optimal_k(r, gamma)))
    assert bound == pytest.approx(evaluate(model, timetable).cost, rel=1e-10)


@pytest.mark.slow
def test_many_queues_get_an_unproven_timetable_near_the_lower_bound():
    model = QueueModel((0.25, 0.5, 0.75, 1, 2, 3, 4, 8))
    best = best_timetable(model)
    assert not best.proven
    assert best.lower_bound <= long_run_cost(model, best) < 1.03 * best.lower_bound


@pytest.mark.slow
def test_with_a_capacity_the_timetable_keeps_up_with_the_load():
    model = QueueModel(capacity=12)
    best = best_timetable(model)
    assert 12 * np.mean(best.cycle) > 9
    assert evaluate(model, best).cost < 0.1 * evaluate(model, round_robin(model)).cost


@pytest.mark.parametrize("capacity", [None, 30])
def test_the_best_timetable_follows_the_clock(capacity):
    day = Phases([(1, 0)] * 6 + [(0, 1)] * 6, np.roll(np.eye(12), 1, axis=1))
    best = best_timetable(QueueModel((3, 3), capacity=capacity, phases=day))
    assert best == Timetable([0] * 6 + [1] * 6)
    assert best.proven
