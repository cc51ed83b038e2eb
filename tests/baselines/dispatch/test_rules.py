from functools import cache

import numpy as np
import pytest

from baselines import Timetable, replay
from baselines.dispatch.kinds.base import Function
from baselines.dispatch.kinds.guard import Guard
from baselines.dispatch.loop import Simulator
from baselines.dispatch.rules import DispatchRule, rule_of
from baselines.dispatch.trial import round_trip
from baselines.dispatch.waits import measure
from baselines.scoring.scorer import scorer_for
from twoq_env import QueueModel
from twoq_env.view import View

SECOND = 10**9


def replayed(rule, model, log, empty_services=True):
    return measure(model, log, rule.run(Simulator(model, log, empty_services)))


def random_server(rng, n):
    return QueueModel(
        [1] * n, setup_times=rng.integers(0, 4, n), service_times=rng.integers(1, 4, n)
    )


@pytest.mark.parametrize("seed", range(60))
def test_the_guard_keeps_any_limit_from_a_round_trip_up(seed, log_from):
    rng, n = np.random.default_rng(seed), 2 + seed % 5
    model = random_server(rng, n)
    counts = rng.poisson(rng.choice([0.02, 0.2, 3], n), (400, n)) + np.eye(400, n, dtype=int)
    log = log_from(counts, rng if seed % 2 else None)
    limit = round_trip(model) * SECOND + int(rng.choice([0, 1, 0.5e9, 3e9, 9e9]))
    stubborn, erratic, perverse = (
        lambda lengths, waits, server, clock: server,
        lambda lengths, waits, server, clock: int(rng.integers(n)),
        lambda lengths, waits, server, clock: int(np.argmin(waits)),
    )
    for choose in (stubborn, erratic, perverse):
        rule = DispatchRule(log.names, Function(lambda choose=choose: choose))
        # A guard that was made for empty services is also safe without them.
        for made_with, run_with in ((True, True), (True, False), (False, False)):
            guarded = rule.within(limit, Simulator(model, log, made_with))
            assert replayed(guarded, model, log, run_with).max_wait <= limit / SECOND


@pytest.mark.parametrize("seed", range(8))
def test_no_shorter_limit_can_be_kept_and_the_guard_steps_in_only_when_it_must(seed):
    n = 2 + seed % 2
    model = random_server(np.random.default_rng(seed), n)
    setups, services = model.setup_times, model.service_times

    def after(ages, server, queue, limit):
        """With an arrival at every queue at every moment. None if someone waits too long."""
        setup = setups[queue] * (queue != server)
        if ages[queue] + setup > limit:
            return None
        return tuple(
            services[q] if q == queue else a + setup + services[queue] for q, a in enumerate(ages)
        )

    @cache
    def lasts(ages, server, limit, depth=40):
        if ages is None or max(ages) > limit:
            return False
        return not depth or any(
            lasts(after(ages, server, q, limit), q, limit, depth - 1) for q in range(n)
        )

    assert lasts((1,) * n, 0, round_trip(model))
    assert not lasts((1,) * n, 0, round_trip(model) - 1)
    limit, rng = round_trip(model) + 3, np.random.default_rng(seed)
    guard = Guard(
        limit_ns=limit * SECOND,
        period_ns=SECOND,
        setups=setups,
        services=services,
        capacity=None,
        empty_services=True,
    )
    for ages in map(tuple, rng.integers(1, limit, (200, n)).tolist()):
        server, wanted = rng.integers(n, size=2).tolist()
        safe = [q for q in range(n) if lasts(after(ages, server, q, limit), q, limit)]
        chosen = guard.around(lambda *_, q=wanted: q)([1] * n, ages, server, None)
        assert chosen == wanted if wanted in safe else chosen in (safe or range(n))


@pytest.mark.parametrize(
    "fields",
    [
        {"rates": (1, 4)},
        {"rates": (0.3, 0.1 * 3, 0.3)},  # ties, but for rounding
        {"rates": (0.1 * 3, 0.3, 0.3), "service_times": (2, 2, 2)},
        {"rates": (0.5, 1, 2), "holding_costs": (3, 1, 1)},
        {"rates": (1, 2), "setup_times": (2, 1), "service_times": (1, 2)},
        {"rates": (1, 2), "setup_times": (1, 1), "capacity": 12},
    ],
)
@pytest.mark.slow
def test_plain_rules_decide_as_the_baselines_do(fields, log_from):
    model, rng = QueueModel(**fields, gamma=0.9), np.random.default_rng(0)
    log = log_from(rng.poisson(model.rates, (1500, model.n_queues)), rng)
    for name, policy in scorer_for(View(model)).policies.items():
        rule = rule_of(policy, model, log).with_exceptions_for(Simulator(model, log, True))
        assert replayed(rule, model, log) == replay(model, log, policy), name


def test_a_table_keeps_the_answers_that_it_needed_beyond_its_edge(log_from):
    model, rng = QueueModel((1, 2)), np.random.default_rng(0)
    log = log_from(rng.poisson((1, 2), (300, 2)) * rng.choice([1, 30], (300, 2)), rng)

    def policy(lengths):
        return (lengths[:, 1] % 5 > 1).astype(int)

    rule = rule_of(policy, model, log)
    stored = rule.policy.model_dump()
    assert replayed(rule, model, log) != replay(model, log, policy)
    completed = rule.with_exceptions_for(Simulator(model, log, True)).policy
    assert replayed(DispatchRule(log.names, completed), model, log) == replay(model, log, policy)
    assert rule.policy.model_dump() == stored


def test_a_timetable_promises_its_longest_gap(log_from):
    model, log = QueueModel(setup_times=(2, 1)), log_from(np.ones((60, 2), dtype=int))
    rule = rule_of(Timetable([0, 1, 1, 1]), model, log)
    assert rule.longest_gap(model, log) == replayed(rule, model, log).max_wait == 7


@pytest.mark.parametrize(("empty_services", "last_wait"), [(True, 12 - 2 - 5), (False, 12 - 2 - 1)])
def test_the_guard_lets_a_rule_idle_for_as_long_as_is_safe(empty_services, last_wait):
    """Staying takes 5 periods or 1. The set-up then takes 2, and the limit is 12."""
    guard = Guard(
        limit_ns=12 * SECOND,
        period_ns=SECOND,
        setups=[2, 2],
        services=[5, 1],
        capacity=None,
        empty_services=empty_services,
    )
    choose = guard.around(lambda *_: 0)
    stays = [wait for wait in range(1, 12) if choose([0, 1], [0, wait], 0, None) == 0]
    assert stays == list(range(1, last_wait + 1))
