from collections import deque

import numpy as np
import pytest

from baselines import LongestQueue, SetupIndex, Timetable, replay
from twoq_env import Phases, QueueEnv, QueueModel
from twoq_env.logs import ArrivalLog

SECOND = 10**9


def log_of(*times, periods):
    nanoseconds = tuple((np.sort(each) * SECOND).astype(np.int64) for each in times)
    return ArrivalLog(tuple("abc"[: len(times)]), nanoseconds, SECOND, periods)


def poisson_log(rates, periods):
    rng = np.random.default_rng(0)
    return log_of(
        *(rng.uniform(0, periods, rng.poisson(r * periods)) for r in rates), periods=periods
    )


def test_waits_worked_by_hand():
    log = log_of([0, 0.5, 1], [0.25, 2.5], periods=3)
    waits = replay(QueueModel(holding_costs=(2, 1), capacity=1), log, Timetable([0, 1]))
    # Queue a is served at 1 and 3, and b at 2. The last of each is still waiting at 3.
    assert [each.tolist() for each in waits.by_queue] == [[1, 2.5, 2], [1.75, 0.5]]
    assert (waits.mean_wait, waits.max_wait, waits.weighted_wait) == (1.55, 2.5, 13.25 / 8)


@pytest.mark.parametrize("capacity", [None, 3, 6])
def test_a_customer_by_customer_replay_agrees(capacity):
    model, log = QueueModel((1, 2, 1), capacity=capacity), poisson_log((1, 2, 1), 300)
    queues, waits = [deque() for _ in log.times], []
    for end in range(1, 301):
        for queue, times in zip(queues, log.times, strict=True):
            queue.extend(t for t in times / SECOND if end - 1 <= t < end)
        served = max(queues, key=len)
        waits += [end - served.popleft() for _ in range(min(len(served), capacity or 1000))]
    waits += [300 - time for queue in queues for time in queue]
    result = replay(model, log, LongestQueue(model))
    np.testing.assert_allclose(np.sort(np.concatenate(result.by_queue)), np.sort(waits))
    assert result.p95_wait == pytest.approx(np.percentile(waits, 95))


def test_a_long_poisson_log_gives_the_models_long_run_wait():
    waits = replay(QueueModel(), poisson_log((1, 9), 100_000), Timetable([0, 1, 1, 1]))
    assert waits.mean_wait == pytest.approx(0.875, rel=0.003)


def test_a_blind_policy_replays_as_its_timetable_and_a_sampling_one_is_refused():
    model, log, rng = QueueModel(capacity=9), poisson_log((1, 9), 200), np.random.default_rng(0)
    blind = replay(model, log, lambda ages: (ages[:, 0] < 3).astype(int), blind=True)
    assert blind == replay(model, log, Timetable([1, 1, 0]))
    with pytest.raises(ValueError, match="probabilities"):
        replay(model, log, lambda lengths: rng.integers(2, size=len(lengths)))


@pytest.mark.parametrize("capacity", [None, 7])
@pytest.mark.parametrize("blind", [False, True])
def test_set_up_and_service_times_act_as_in_the_environment(capacity, blind):
    fields = {"rates": (1, 2, 1), "setup_times": (2, 0, 1), "service_times": (1, 3, 2)}
    model, log = QueueModel(**fields, capacity=capacity), poisson_log((1, 2, 1), 200)
    env = QueueEnv(**fields, capacity=capacity, blind=blind, arrivals=log.counts)
    policy, (seen, _), periods_waited = SetupIndex(model), env.reset(seed=0), 0
    for _ in range(log.periods - 1):
        seen, reward, *_ = env.step(int(policy.predict(seen)[0]))
        periods_waited += -reward - model.arrival_cost
    waits = np.concatenate(replay(model, log, policy, blind=blind).by_queue)
    assert (np.ceil(waits) - 1).sum() == pytest.approx(periods_waited)


def test_a_policy_that_would_see_phases_is_refused():
    model = QueueModel(phases=Phases([(1, 1), (2, 1)], [(0, 1), (1, 0)]))
    with pytest.raises(ValueError, match="no phases"):
        replay(model, poisson_log((1, 9), 5), LongestQueue(model))
