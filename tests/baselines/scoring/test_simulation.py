import numpy as np
import pytest

from baselines import CAW, Belief, LongestQueue, Timetable, evaluate, simulate, solve
from baselines.accuracy import Effort
from baselines.scoring.intervals import are_enough, mean_interval, student_interval
from baselines.scoring.scorer import Scorer
from baselines.scoring.simulation import paired_gap
from twoq_env import Phases, QueueModel
from twoq_env.view import View

SHORT = QueueModel((1, 3), 0.3)  # its episodes last about 15 periods
SWINGS = Phases([(1.8, 0.2), (0.2, 1.8)], [(0.98, 0.02), (0.02, 0.98)], hidden=True)
RARE_BURST = Phases([(1, 1), (60, 1)], [(0.997, 0.003), (0.1, 0.9)], hidden=True)


def share_covering(intervals, truth):
    return np.mean([low <= truth <= high for low, high in intervals])


def is_narrow(estimate, optimum):
    """Its samples are the optimum plus a loss, whereas a lucky episode costs less than that."""
    return estimate.samples.min() >= optimum.cost


def seldom_strays(seen):
    return np.tile([0.998, 0.002], (len(seen), 1))


def careless(seen):
    return 0.1 + 0.8 * np.eye(2)[seen.argmax(axis=1)]


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng, shape: rng.lognormal(0, 1.2, shape), np.exp(0.72)),
        (lambda rng, shape: rng.pareto(3, shape), 0.5),
        (lambda rng, shape: rng.random(shape) + 50 * (rng.random(shape) < 0.03), 2),
    ],
)
def test_heavy_tails_are_covered_better_than_by_students_interval(draw, mean):
    batches = draw(np.random.default_rng(0), (1000, 150))
    ours = share_covering(map(mean_interval, batches), mean)
    assert ours > 0.935
    assert ours > share_covering(map(student_interval, batches), mean) + 0.01


def test_many_well_behaved_samples_get_students_interval():
    samples = np.random.default_rng(0).normal(size=200)
    assert mean_interval(samples) == student_interval(samples)


def test_an_event_that_was_never_seen_gets_the_rule_of_three():
    assert not are_enough(np.zeros(1000))
    assert mean_interval(np.zeros(1000), unseen=7) == pytest.approx((0, 3 * 7 / 1000), rel=0.02)


@pytest.mark.slow
def test_ordinary_and_paired_intervals_cover_95_percent():
    policies = (Timetable([0, 1]), CAW(SHORT))
    cost, reference = (evaluate(SHORT, policy).cost for policy in policies)
    pairs = [[simulate(SHORT, policy, 200, seed) for policy in policies] for seed in range(300)]
    own = share_covering((estimate.interval for estimate, _ in pairs), cost)
    gaps = share_covering((paired_gap(*pair)[1] for pair in pairs), cost / reference - 1)
    assert (own, gaps) == pytest.approx((0.95, 0.95), abs=0.035)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "policy", "episodes"),
    [
        (QueueModel((1, 2), 0.3, phases=RARE_BURST), lambda seen: seen[:, 0] > 8, 256),
        (QueueModel((0.002, 2), 0.3, holding_costs=(2000, 1)), Timetable([1]), 256),
        (SHORT, lambda seen: np.where(seen[:, 1] >= 9, 0, seen.argmax(axis=1)), 256),
        (QueueModel((3, 1), 0.3, holding_costs=(1000, 1)), seldom_strays, 256),
        (SHORT, careless, 5),
    ],
    ids=["a rare phase", "a rare customer", "a rare mistake", "a dear one", "very few episodes"],
)
def test_intervals_cover_where_something_is_rare(model, policy, episodes):
    best = solve(model)
    intervals = [simulate(model, policy, episodes, s, optimum=best).interval for s in range(120)]
    # A true 95% falls below this about once in a thousand tries.
    assert share_covering(intervals, evaluate(model, policy).cost) >= 106 / 120


@pytest.mark.slow
def test_the_narrow_interval_covers_95_percent():
    best = solve(SHORT)
    estimates = [simulate(SHORT, careless, 1500, seed, optimum=best) for seed in range(150)]
    narrow = [estimate.interval for estimate in estimates if is_narrow(estimate, best)]
    assert len(narrow) > 100
    assert share_covering(narrow, evaluate(SHORT, careless).cost) == pytest.approx(0.95, abs=0.045)


def test_too_few_losses_give_the_ordinary_estimate():
    best = solve(SHORT)
    for policy, episodes in ((careless, 28), (lambda seen: best.policy.predict(seen)[0], 2000)):
        assert simulate(SHORT, policy, episodes, optimum=best) == simulate(SHORT, policy, episodes)
    # The optimal policy itself needs no episodes to be sure of.
    low, high = simulate(SHORT, best.policy, 2, optimum=best).interval
    assert low <= best.cost <= high < low + 3e-6 * best.cost


def test_an_event_too_rare_to_matter_leaves_the_interval_alone():
    estimate = simulate(QueueModel((1e-9, 2), 0.3), Timetable([1]), 256)
    assert estimate.interval == pytest.approx(student_interval(estimate.samples), rel=1e-3)


def test_a_paired_gap_has_room_for_a_phase_that_no_episode_met():
    never = Phases(RARE_BURST.factors, [(0.9995, 0.0005), (0.1, 0.9)])
    model = QueueModel((1, 2), 0.3, phases=never)
    policies = (Timetable([1]), LongestQueue(model))
    cost, reference = (evaluate(model, policy).cost for policy in policies)
    estimates = [simulate(model, policy, 500) for policy in policies]
    ratio = estimates[0].cost / estimates[1].cost
    pairs_alone = mean_interval((estimates[0].samples - ratio * estimates[1].samples) / reference)
    low, high = paired_gap(*estimates)[1]
    assert low <= cost / reference - 1 <= high
    assert high - low > 1.1 * np.ptp(pairs_alone)


def test_a_seed_gives_every_policy_the_same_arrivals():
    def certain(seen):
        return np.tile([1.0, 0.0], (len(seen), 1))

    samples = [simulate(SHORT, policy, 50).samples for policy in (Timetable([0]), certain)]
    assert np.array_equal(*samples)
    assert not np.array_equal(samples[0], simulate(SHORT, certain, 50, seed=1).samples)


@pytest.mark.slow
def test_the_narrow_estimate_has_the_same_mean(mixed_model, wavering):
    best = solve(mixed_model)
    estimate = simulate(mixed_model, wavering, 2000, optimum=best)
    assert is_narrow(estimate, best)
    assert abs(estimate.cost - evaluate(mixed_model, wavering).cost) < np.ptp(estimate.interval)


@pytest.mark.slow
def test_belief_is_close_to_the_floor_and_its_interval_far_narrower():
    model = QueueModel((1, 1), phases=SWINGS)
    floor = solve(model)
    narrow, plain = (simulate(model, Belief(model, floor), 500, optimum=o) for o in (floor, None))
    assert narrow.cost / floor.cost - 1 == pytest.approx(0.0034, abs=0.0006)
    assert np.ptp(plain.interval) > 8 * np.ptp(narrow.interval)
    with pytest.raises(ValueError, match="must be solve"):
        simulate(QueueModel((1, 1)), Timetable([0]), optimum=floor)


def test_belief_acts_optimally_where_it_can_count_the_phases():
    factors, transitions = [(2, 0), (1, 1), (0, 2)], np.roll(np.eye(3), 1, axis=1)
    hidden, shown = (
        QueueModel((1, 2), 0.6, setup_times=(1, 2), phases=Phases(factors, transitions, hides))
        for hides in (True, False)
    )
    costs = simulate(hidden, Belief(hidden), 200).samples
    assert costs == pytest.approx(simulate(shown, solve(shown).policy, 200).samples)


def test_a_policy_that_strays_from_the_optimum_gets_the_ordinary_estimate():
    model = QueueModel((3, 3, 3), 0.9, capacity=12)
    best = solve(model, tolerance=1e-2)
    best.policy._effort = Effort(max_entries=1)  # as on a model at the limit of size
    starving = Timetable([0])
    assert simulate(model, starving, 50, optimum=best) == simulate(model, starving, 50)


@pytest.mark.slow
def test_a_collapse_that_no_episode_met_is_still_covered():
    def gives_up(seen):
        return np.where(seen[:, 1] >= 15, 0, seen.argmax(axis=1))

    model = QueueModel((1, 3), 0.8)
    best, truth = solve(model), evaluate(model, gives_up).cost
    estimates = [simulate(model, gives_up, 256, seed, optimum=best) for seed in range(10)]
    missed = [each for each in estimates if student_interval(each.samples)[1] < truth]
    assert len(missed) >= 3
    assert share_covering((each.interval for each in missed), truth) >= 0.8


def test_a_policy_with_a_memory_of_its_own_size_is_simulated_where_something_is_rare():
    last = np.zeros(300, dtype=int)

    def alternating(seen):
        last[:] = (1 - last) + 0 * seen[:, 0]
        return last.copy()

    model = QueueModel((1, 2), 0.3, phases=RARE_BURST)
    for optimum in (None, solve(model)):
        last[:] = 0
        estimate = simulate(model, alternating, 300, optimum=optimum)
        assert estimate.cost == simulate(model, Timetable([1, 0]), 300, optimum=optimum).cost


@pytest.mark.parametrize(
    ("model", "episodes"),
    [
        (QueueModel([1] * 16), 4096),
        (QueueModel([1] * 32), 2048),
        (QueueModel([1] * 32, gamma=0.9), 4096),
        (QueueModel(gamma=0.999), 410),
        (QueueModel(phases=Phases(np.ones((63, 2)), np.eye(63))), 1024),
        (QueueModel(gamma=0.9999), 128),
    ],
)
def test_a_ranking_runs_fewer_episodes_where_each_takes_longer(model, episodes):
    assert Scorer(View(model, blind=True)).episodes == episodes
