"""A log of counts must give what the same arrivals give one by one, at the cost of its rows."""

import pickle
import tracemalloc
from dataclasses import FrozenInstanceError, asdict, replace

import numpy as np
import pytest

from baselines import LongestQueue, Timetable, replay
from baselines.dispatch.hindsight import hindsight
from baselines.dispatch.study import fit
from baselines.dispatch.waits import groups_of
from twoq_env import QueueModel
from twoq_env.errors import InputError
from twoq_env.logs import ArrivalLog
from twoq_env.logs.arrivals import CountedTimes, Rows

SECOND = 10**9


def counted_log(rng, most, periods=120):
    times = np.sort(rng.integers(periods * SECOND, size=(2, periods)))
    rows = [Rows(each, rng.integers(1, most + 1, periods)) for each in times]
    return ArrivalLog(("a", "b"), CountedTimes(rows), SECOND, periods)


@pytest.mark.parametrize(
    "fields", [{}, {"capacity": 7}, {"setup_times": (1, 2), "holding_costs": (3, 1)}]
)
def test_rows_with_counts_replay_as_their_arrivals_do(fields):
    counted = counted_log(np.random.default_rng(0), most=4)
    single = replace(counted, times=tuple(counted.times))
    studies = [
        fit(log, None, lambda rates: QueueModel(rates, gamma=0.5, **fields), 9 * SECOND)
        for log in (counted, single)
    ]
    grouped, listed = (study.trial(study.baselines()) for study in studies)
    shares = np.linspace(0, 1, 41)
    for name, truth in listed.waits.items():
        waits = grouped.waits[name]
        for figure in ("mean_wait", "p95_wait", "max_wait", "weighted_wait", "unserved"):
            assert getattr(waits, figure) == pytest.approx(getattr(truth, figure)), (name, figure)
        assert np.array_equal(np.concatenate(waits.by_queue), np.concatenate(truth.by_queue))
        quantiles = groups_of(waits)[0].quantiles(shares)
        assert quantiles == pytest.approx(np.quantile(truth.by_queue[0], shares))
    intervals = [trial.saving("caw", "round-robin").interval for trial in (grouped, listed)]
    assert intervals[0] == pytest.approx(intervals[1])
    least = [hindsight(study.simulator).weighted_wait for study in studies]
    assert least[0] == pytest.approx(least[1])


def test_a_hundred_billion_arrivals_take_the_memory_of_their_rows():
    log = counted_log(np.random.default_rng(0), most=10**9)
    model = QueueModel(capacity=10**9)
    tracemalloc.start()
    replay(model, log, LongestQueue(model))
    waits = replay(QueueModel(), log, Timetable([0, 1]))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**7

    # Queue 0 is served at the odd seconds and queue 1 at the even ones, until the log ends.
    total = 0
    for queue, (times, counts) in enumerate(log.rows):
        seconds = times / SECOND
        leaves = (seconds + 1 - queue) // 2 * 2 + 1 + queue
        total += (np.minimum(leaves, log.periods) - seconds) @ counts
    assert waits.mean_wait == pytest.approx(total / log.counts.sum())
    with pytest.raises(InputError, match="lists at most"):
        waits.by_queue[0]


def test_what_is_listed_on_use_is_a_plain_list_or_tuple():
    log = counted_log(np.random.default_rng(0), most=4)
    waits = pickle.loads(pickle.dumps(replay(QueueModel(), log, Timetable([0, 1]))))
    assert type(log.times) is type(asdict(log)["times"]) is tuple
    assert type(waits.by_queue) is type(asdict(waits)["by_queue"]) is list

    sizes = log.counts.sum(axis=0).tolist()
    waits.by_queue.reverse()
    waits.by_queue[0] *= 0
    assert [len(each) for each in replace(waits, unserved=0).by_queue] == sizes[::-1]
    assert not waits.by_queue[0].any()
    with pytest.raises(FrozenInstanceError):
        waits.by_queue = []
