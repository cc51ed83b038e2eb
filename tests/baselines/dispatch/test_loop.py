"""The replay loop, with all its leaps, against a server that takes one decision at a time."""

import numpy as np
import pytest

from baselines.dispatch.kinds.indices import Exhaustive, OldestFirst, WeightedLength
from baselines.dispatch.kinds.timetables import ClockBands, FixedTimetable
from baselines.dispatch.loop import Simulator
from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.study import fit
from baselines.dispatch.waits import measure
from twoq_env import QueueModel

PERIOD = 300  # seconds


def step_by_step(choose, model, log, empty_services):
    """Return the mean wait and the changes of queue."""
    queues = [(times / 1e9).tolist() for times in log.times]
    period, server, waited, changes = 1, 0, 0, 0
    while period <= log.periods:
        now = period * PERIOD
        lengths = [sum(time < now for time in queue) for queue in queues]
        waits = [now - queue[0] if n else 0 for queue, n in zip(queues, lengths, strict=True)]
        chosen = choose(lengths, waits, server, now % 86_400)
        if chosen != server:
            period += model.setup_times[chosen]
            server = chosen
            changes += 1
        if period > log.periods:
            break
        batch = [time for time in queues[server] if time < period * PERIOD][: model.capacity]
        waited += sum(period * PERIOD - time for time in batch)
        del queues[server][: len(batch)]
        period += model.service_times[server] if batch or empty_services else 1
    waited += sum(log.periods * PERIOD - time for queue in queues for time in queue)
    return waited / log.counts.sum(), changes


@pytest.mark.parametrize("empty_services", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_waits_and_changes_on_a_quiet_log(seed, empty_services, log_from):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.01, (700, 3)) * rng.integers(1, 6, (700, 3)) + np.eye(700, 3, dtype=int)
    log = log_from(counts, rng, period=PERIOD, clock=0)
    model = QueueModel(
        [1] * 3,
        setup_times=rng.integers(0, 4, 3),
        service_times=rng.integers(1, 5, 3),
        capacity=[None, 2][seed % 2],
    )
    simulator = Simulator(model, log, empty_services)
    for policy in (
        OldestFirst(),
        Exhaustive(),
        WeightedLength(weights=[1, 2, 3], power=1),
        FixedTimetable(lead_in=[2, 2], cycle=[1, 0, 0, 2]),
        FixedTimetable(lead_in=[], cycle=[1]),
        ClockBands(starts=[7200, 50_000], cycles=[[0, 1, 1, 2], [2, 1, 0]]),
    ):
        plain = DispatchRule(log.names, policy)
        for rule in (plain, plain.within(30 * log.period_ns, simulator)):
            choose = rule.guard.around(policy.start()) if rule.guard else policy.start()
            mean_wait, changes = step_by_step(choose, model, log, empty_services)
            schedule = rule.run(simulator)
            assert measure(model, log, schedule).mean_wait == pytest.approx(mean_wait)
            assert schedule.changes == changes


def test_exhaustive_empties_its_queue_and_then_takes_the_oldest():
    choose = Exhaustive().start()
    assert choose([1, 9, 1], [1, 5, 7], 0, None) == 0
    assert choose([0, 9, 1], [0, 5, 7], 0, None) == 2
    assert choose([0, 0, 0], [0, 0, 0], 1, None) == 1


def test_an_idle_rule_is_asked_at_the_arrivals_alone(log_from):
    counts = np.zeros((100_000, 2), int)
    counts[::10_000] = 1
    choose, asked = OldestFirst().start(), []
    simulator = Simulator(QueueModel(setup_times=3), log_from(counts), empty_services=False)
    simulator.follow_rule(lambda *seen: asked.append(seen) or choose(*seen), None, has_memory=False)
    assert len(asked) == 20 + 1  # for each arrival, and once where it stands idle


@pytest.mark.parametrize("setup", [0, 10])
def test_no_change_of_queue_while_nobody_waits(setup, log_from):
    counts = np.zeros((600, 2), int)
    counts[0, 0] = counts[30::30, 1] = 1
    study = fit(log_from(counts), None, lambda rates: QueueModel(rates, 0.8, setup_times=setup))
    trial = study.trial(study.baselines())
    for name in ("longest-queue", "caw", "exhaustive", *(() if setup else ("whittle", "optimal"))):
        assert trial.changes[name] == 1
        assert trial.waits[name].mean_wait == (20 + setup) / 20
