from functools import cache

import numpy as np
import pytest

from baselines.dispatch.hindsight import hindsight
from baselines.dispatch.loop import Simulator
from twoq_env import QueueModel


def least_by_trying_all(model, log, weights, empty_services):
    """Follows every sequence of services, customer by customer."""
    end = log.periods

    @cache
    def cost(now, server, queues):
        if now > end:
            return sum(
                w * (end - t) for w, queue in zip(weights, queues, strict=True) for t in queue
            )
        options = []
        for q, queue in enumerate(queues):
            at = now + (model.setup_times[q] if q != server else 0)
            leave = [t for t in queue if t < at <= end][: model.capacity]
            rest = (*queues[:q], queue[len(leave) :], *queues[q + 1 :])
            waited = weights[q] * sum(at - t for t in leave)
            busy = model.service_times[q] if leave or empty_services else 1
            options.append(waited + cost(at + busy, q, rest))
        return min(options)

    total = cost(1, 0, tuple(tuple((times / 1e9).tolist()) for times in log.times))
    return total / np.dot(weights, log.counts.sum(axis=0))


def check(model, log, empty_services):
    simulator = Simulator(model, log, empty_services)
    all_weights = (np.ones(model.n_queues), model.unit_costs)
    truth = [least_by_trying_all(model, log, each, empty_services) for each in all_weights]
    found = hindsight(simulator)
    assert found.exact
    assert [found.mean_wait, found.weighted_wait] == pytest.approx(truth)
    for max_work in (0, 1500, 5000, 15_000):
        bound = hindsight(simulator, max_work)
        assert np.all([bound.mean_wait, bound.weighted_wait] <= np.add(truth, 1e-9))


@pytest.mark.parametrize("empty_services", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_it_is_the_least_of_all_sequences_and_its_bounds_are_lower(seed, empty_services, log_from):
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    counts = rng.poisson(rng.uniform(0.2, 3, n), (rng.integers(1, 21 // n + 1), n))
    counts[0] += 1
    log = log_from(counts, rng)
    model = QueueModel(
        [1] * n,
        holding_costs=rng.uniform(0.5, 4, n),
        capacity=[None, None, 1, 3][seed % 4],
        setup_times=rng.integers(0, 3, n) * (seed % 5 > 1),
        service_times=1 + rng.integers(0, 3, n) * (seed % 7 > 3),
    )
    check(model, log, empty_services)


@pytest.mark.parametrize("seed", range(24))
def test_bursts_between_long_pauses(seed, log_from):
    rng, n = np.random.default_rng(seed), 2 + (seed % 4 == 0)
    counts = np.zeros((100, n), int)
    for start in (0, 40, 94):
        counts[start + rng.integers(6, size=3), rng.integers(n, size=3)] = rng.choice([1, 40], 3)
    counts[0] += 1
    model = QueueModel(
        [1] * n,
        holding_costs=rng.uniform(0.5, 4, n),
        setup_times=rng.integers(0, 4, n),
        service_times=rng.integers(1, 6, n),
    )
    check(model, log_from(counts), empty_services=seed % 6 == 1)


def test_too_much_work_gives_a_bound_that_is_labelled_and_of_use(log_from):
    rng = np.random.default_rng(0)
    model, log = QueueModel(), log_from(rng.poisson((4, 6), (2000, 2)), rng)
    simulator = Simulator(model, log, empty_services=False)
    exact, bound = hindsight(simulator), hindsight(simulator, max_work=1e4)
    assert (exact.exact, bound.exact) == (True, False)
    assert 0.85 * exact.mean_wait < bound.mean_wait < exact.mean_wait


def test_a_longer_queue_can_be_the_better_plan(log_from):
    """Keeping queue 1's first customer lets the server be busy there until the burst comes."""
    counts = np.zeros((20, 2), int)
    counts[14, 0] = 1
    counts[[4, 15, 16, 18], 1] = 1, 1, 60, 1
    model = QueueModel([1, 1], setup_times=(1, 1), service_times=(3, 3))
    check(model, log_from(counts), empty_services=False)
