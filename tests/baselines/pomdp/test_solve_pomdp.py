"""The optimum with hidden phases, against reference figures, value iteration and closed forms."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

from baselines import (
    Belief,
    LongestQueue,
    TooLargeError,
    evaluate,
    simulate,
    solve,
    solve_pomdp,
)
from baselines.pomdp.grid import BeliefGrid
from baselines.scoring.scorer import scorer_for
from training.benchmarking.suites import SUITES
from twoq_env import InputError, Phases, QueueModel
from twoq_env.dynamics import State
from twoq_env.view import View

MIRRORED = [(1.8, 0.2), (0.2, 1.8)]
SWAPS = Phases(MIRRORED, [(0.95, 0.05), (0.05, 0.95)], hidden=True, initial=(0.5, 0.5))
SMALL = QueueModel((0.3, 0.3), 0.8, setup_times=1, phases=SWAPS)
# The optimum and the floor, by value iteration on a joint grid of beliefs. Good to about 5e-5.
REFERENCES = {
    "swaps": (128.5971, 128.11282),
    "seesaw": (109.215, 108.95989),
    "unknown-rates": (44.86663, 44.84844),
    "quiet": (22.35059, 21.2809),
    "very-quiet": (26.47019, 23.81526),
}


@pytest.mark.parametrize("setting", SUITES["memory"].settings, ids=lambda each: each.name)
def test_the_reference_figures(setting):
    optimum, floor = REFERENCES[setting.name]
    best = solve_pomdp(setting.model)
    assert abs(best.cost - optimum) <= best.error_bound + 5e-5 * optimum
    assert best.error_bound <= 1e-4 * best.cost
    assert solve(setting.model).cost == pytest.approx(floor, rel=1e-6)


def by_value_iteration(model, points=201, size=11):
    """The optimum for two queues and two phases, with none of the solver's short cuts.

    It steps one period at a time on the full state, weighs both queues' arrivals at once, and
    interpolates on an even grid of the second phase's chance.
    """
    dynamics = model.dynamics
    jobs = dynamics.setups + dynamics.services
    servers = [(position, busy) for position in (0, 1) for busy in range(jobs[position])]
    server, x, y = np.indices((len(servers), size, size)).reshape(3, -1)
    state = State(np.column_stack([x, y]), *np.array(servers)[server].T)
    counts = np.array(list(itertools.product(range(8), repeat=2)))
    likelihoods = stats.poisson.pmf(counts[:, None], dynamics.rates).prod(axis=2)
    grid = np.linspace(0, 1, points)
    beliefs = np.column_stack([1 - grid, grid])

    def weights(chance, second):
        return chance * np.maximum(0, 1 - np.abs(second[..., None] - grid) * (points - 1))

    def number(position, busy, lengths):
        server = np.where(position == 0, 0, jobs[0]) + busy
        return np.ravel_multi_index((server, *lengths.T), (len(servers), size, size), mode="clip")

    joint = (beliefs @ dynamics.transitions)[:, None] * likelihoods
    chances = joint.sum(axis=2)
    moves = sparse.csr_array(
        weights(chances[..., None], joint[..., 1] / chances).reshape(points, -1)
    )
    arrived = np.array([number(state.position, state.busy, state.counts + n) for n in counts])
    afters = [dynamics.serve(state, np.full(len(x), action))[0] for action in (0, 1)]
    successors = [number(each.position, each.busy, each.counts) for each in afters]
    costs = np.add.outer(beliefs @ dynamics.arrival_costs, state.counts @ model.unit_costs)
    values = np.zeros((points, len(x)))
    for _ in range(int(np.log(1e-6) / np.log(model.gamma))):
        after = costs + model.gamma * moves @ values[:, arrived].swapaxes(0, 1).reshape(-1, len(x))
        values = np.minimum(after[:, successors[0]], after[:, successors[1]])

    if model.start is not None:
        return weights(1, dynamics.initial[1]) @ values[:, number(0, 0, np.array(model.start))]
    joint = dynamics.initial * likelihoods
    first = weights(joint.sum(axis=1)[:, None], joint[:, 1] / joint.sum(axis=1))
    return (first * values[:, number(0, 0, counts)].T).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {"setup_times": (1, 1), "start": (0, 1), "holding_costs": (2, 1)},
        {"service_times": (2, 2), "capacity": 2},
        {"capacity": 2, "setup_times": (0, 1), "start": (2, 3)},
    ],
)
def test_plain_value_iteration_agrees(fields):
    phases = Phases(MIRRORED, [(0.9, 0.1), (0.2, 0.8)], hidden=True, initial=(0.3, 0.7))
    model = QueueModel((0.15, 0.2), 0.6, phases=phases, **fields)
    best = solve_pomdp(model, tolerance=1e-5)
    assert best.cost == pytest.approx(by_value_iteration(model), rel=4e-5)
    assert best.cost > 1.0001 * solve(model).cost  # so hiding the phase does matter here


@pytest.mark.parametrize(
    "fields", [{"capacity": 3, "start": (4, 2)}, {"setup_times": (2, 1), "service_times": (1, 2)}]
)
def test_a_phase_that_a_clock_tells_is_as_good_as_shown(fields):
    cycle = Phases([(2, 0), (0.5, 1)], [(0, 1), (1, 0)], hidden=True, initial=(0, 1))
    model = QueueModel((0.6, 1), 0.8, phases=cycle, **fields)
    best = solve_pomdp(model)
    assert abs(best.cost - solve(model).cost) <= best.error_bound + 1e-6 * best.cost


def test_phases_that_are_alike_hide_nothing_from_three_queues():
    plain = QueueModel((0.2, 0.3, 0.4), 0.8)
    model = replace(plain, phases=replace(SWAPS, factors=np.ones((2, 3))))
    assert solve_pomdp(model).cost == pytest.approx(solve(plain).cost, rel=1e-4)


def test_a_phase_split_in_two_changes_nothing():
    moves = [(0.95, 0.03, 0.02), (0.05, 0.5, 0.45), (0.05, 0.25, 0.7)]
    split = replace(SMALL, phases=Phases([*MIRRORED, MIRRORED[1]], moves, True, (0.5, 0.2, 0.3)))
    assert solve_pomdp(split, tolerance=1e-3).cost == pytest.approx(solve_pomdp(SMALL).cost, 1.1e-3)


def test_a_loose_answer_holds_the_tight_one_within_its_bound():
    tight = solve_pomdp(SMALL, tolerance=1e-5)
    loose = solve_pomdp(SMALL, tolerance=0.1)
    assert 10 * tight.error_bound < loose.error_bound
    assert abs(tight.cost - loose.cost) <= loose.error_bound + tight.error_bound


def test_its_policy_earns_it_by_the_floors_measure():
    best = solve_pomdp(SMALL)
    low, high = simulate(SMALL, best.policy, 4096, optimum=solve(SMALL)).interval
    assert low < best.cost < high < 1.01 * low


@pytest.mark.parametrize("tolerance", [1e-4, 0.1])
def test_an_estimate_against_it_is_unbiased_on_any_grid(tolerance):
    best = solve_pomdp(SMALL, tolerance=tolerance)
    truth = evaluate(SMALL, LongestQueue(SMALL)).cost
    narrow = simulate(SMALL, LongestQueue(SMALL), 4096, optimum=best)
    ordinary = simulate(SMALL, LongestQueue(SMALL), 4096)
    assert narrow.interval[0] < truth < narrow.interval[1]
    assert 3 * np.ptp(narrow.interval) < np.ptp(ordinary.interval)


def test_the_scorer_takes_gaps_to_it_and_keeps_the_floor():
    scorer = scorer_for(View(SMALL))
    rows = {row.name: row for row in scorer.rows}
    assert (scorer.reference.name, rows["optimal"].cost) == ("optimal", solve_pomdp(SMALL).cost)
    assert rows["floor"].gap == pytest.approx(solve(SMALL).cost / rows["optimal"].cost - 1)
    assert rows["belief"].gap_interval[1] > 0


def test_where_it_is_out_of_reach_it_is_refused_by_name_and_the_floor_is_used():
    phases = Phases(np.arange(24).reshape(12, 2) / 12, np.full((12, 12), 1 / 12), hidden=True)
    model = QueueModel((1, 1), 0.3, phases=phases)
    with pytest.raises(TooLargeError, match=r"12 hidden phases.*floor"):
        solve_pomdp(model)
    scorer = scorer_for(View(model))
    assert (scorer.reference.name, "12 hidden phases" in scorer.why_only_floor) == ("floor", True)


def test_what_does_not_belong_is_refused():
    with pytest.raises(InputError, match=r"use solve\(model\)"):
        solve_pomdp(QueueModel())
    with pytest.raises(InputError, match="model that is simulated"):
        simulate(replace(SMALL, gamma=0.7), Belief(SMALL), 10, optimum=solve_pomdp(SMALL))


def test_it_is_pickled_as_its_model():
    best = solve_pomdp(SMALL, tolerance=1e-2)
    again = pickle.loads(pickle.dumps(best))
    assert len(pickle.dumps(best)) < 1000
    assert simulate(SMALL, again.policy, 50) == simulate(SMALL, best.policy, 50)


@pytest.mark.parametrize("n_phases", [1, 2, 3, 5])
def test_a_split_keeps_the_mean(n_phases):
    grid = BeliefGrid(n_phases, intervals=6)
    drawn = np.random.default_rng(0).dirichlet(np.full(n_phases, 0.3), 200)
    beliefs = np.vstack([drawn, grid.beliefs, np.full(n_phases, 1 / n_phases)])
    corners, weights = grid.split(beliefs)
    assert (weights >= 0).all()
    means = np.einsum("bc,bcz->bz", weights, grid.beliefs[corners])
    np.testing.assert_allclose(means, beliefs, atol=1e-12)


def test_a_policy_that_seldom_loses_still_gets_the_narrow_interval():
    swaps = Phases([(1.8, 0.2), (0.2, 1.8)], [(0.9, 0.1), (0.1, 0.9)], hidden=True)
    model = QueueModel((1, 2), 0.5, phases=swaps)
    optimum = solve_pomdp(model)
    low, high = simulate(model, Belief(model), 256, optimum=optimum).interval
    assert optimum.cost * 0.999 < low < high < optimum.cost * 1.02
