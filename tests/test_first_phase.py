"""All of the product follows `initial`, and an environment tells a hidden phase in its info."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from baselines import (
    Belief,
    LongestQueue,
    Timetable,
    best_timetable,
    evaluate,
    explain,
    simulate,
    solve,
    tabular,
)
from baselines.timetables.screening import ApproximateCosts
from training import make_vec_env
from twoq_env import InputError, Phases, QueueModel
from twoq_env.model_file import model_from_table

FACTORS = np.array([(2, 0.2), (0, 1), (0.5, 2)])
RANDOM = np.array([(0.7, 0.3, 0), (0.1, 0.5, 0.4), (0.2, 0.2, 0.6)])
CYCLE = np.roll(np.eye(3), 1, axis=1)
INITIAL = (0, 0.25, 0.75)
HIDDEN = QueueModel((2, 3), 0.6, phases=Phases(FACTORS, RANDOM, True, INITIAL))


def from_phase(model, first):
    """The same system with its phases renumbered, so that this one is phase 0."""
    order = np.roll(np.arange(3), -first)
    moves = np.array(model.phases.transitions)[np.ix_(order, order)]
    return replace(model, phases=Phases(FACTORS[order], moves, model.phases.hidden))


def oldest(seen):
    return seen[:, :2].argmax(axis=1)


COSTS = {
    "solve": lambda model: solve(model).cost,
    "evaluate": lambda model: evaluate(model, LongestQueue(model)).cost,
    "explain": lambda model: explain(model, LongestQueue(model)).cost,
    "timetable": lambda model: evaluate(model, Timetable([1, 1, 0], [0])).cost,
    "blind": lambda model: evaluate(model, oldest, blind=True).cost,
}


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(
    ("moves", "fields"),
    [(RANDOM, {"capacity": 4}), (CYCLE, {"setup_times": 1}), (RANDOM, {"start": (3, 2)})],
)
def test_a_cost_is_the_mean_of_those_from_each_first_phase(moves, fields, cost):
    model = QueueModel((0.6, 1), 0.5, phases=Phases(FACTORS, moves, initial=INITIAL), **fields)
    mean = sum(INITIAL[first] * COSTS[cost](from_phase(model, first)) for first in (1, 2))
    assert COSTS[cost](model) == pytest.approx(mean, rel=2e-6)


def test_the_matrices_the_search_and_the_simulation_follow_it():
    model = replace(HIDDEN, capacity=8)
    mdp = tabular(model, (20, 25))
    np.testing.assert_allclose(mdp.start @ mdp.states[:, 2:], INITIAL)
    np.testing.assert_allclose(mdp.start @ mdp.states[:, :2], INITIAL @ FACTORS * (2, 3), 1e-6)
    timetable = best_timetable(model)
    truth = evaluate(model, timetable).cost
    assert ApproximateCosts(model, 1e9).cost(timetable) == pytest.approx(truth, rel=2e-3)
    low, high = simulate(model, timetable, 4000).interval
    assert low < truth < high


def test_a_random_start_is_evidence_of_the_phase_and_a_fixed_one_is_not():
    _, (beliefs, _) = Belief(HIDDEN).predict([[1, 0]])
    assert beliefs[0] == pytest.approx([0, 0, 1])  # nobody joins queue 0 in phase 1
    _, (beliefs, _) = Belief(replace(HIDDEN, start=(1, 0))).predict([[1, 0]])
    assert beliefs[0] == pytest.approx(INITIAL)


def test_the_first_phase_is_drawn_at_every_reset():
    envs = gym.make_vec("TwoQueue-v0", 10_000, model=HIDDEN, max_episode_steps=1)
    first = envs.reset(seed=0)
    envs.step(np.zeros(10_000, int))
    lengths, *_, infos = envs.step(np.zeros(10_000, int))  # autoreset
    for seen, info in (first, (lengths, infos)):
        assert np.bincount(info["phase"]) / 10_000 == pytest.approx(INITIAL, abs=0.02)
        assert seen[info["phase"] == 2].mean(axis=0) == pytest.approx((1, 6), rel=0.05)
        np.testing.assert_array_equal(info["arrivals"], seen)
    env = gym.make("TwoQueue-v0", model=HIDDEN)
    assert np.mean([env.reset(seed=seed)[1]["phase"] for seed in range(400)]) == pytest.approx(
        1.75, abs=0.07
    )


def test_a_reset_can_name_the_phase():
    model = QueueModel((30, 30), phases=Phases([(1, 0), (0, 1)], np.eye(2), hidden=True))
    seen, info = gym.make("TwoQueue-v0", model=model).reset(options={"phase": 1})
    assert (info["phase"], (seen > 0).tolist()) == (1, [False, True])

    envs = gym.make_vec("TwoQueue-v0", 2, model=model)
    assert envs.reset(options={"phase": [1, 0]})[0].argmax(axis=1).tolist() == [1, 0]
    envs.reset(options={"phase": 1, "reset_mask": np.array([False, True])})
    assert envs.step([0, 0])[4]["phase"].tolist() == [1, 1]

    venv = make_vec_env(model, 2, seed=0)
    venv.set_options([{}, {"phase": 1}])
    assert venv.reset().argmax(axis=1).tolist() == [0, 1]
    assert [info["phase"] for info in venv.reset_infos] == [0, 1]


def test_the_info_has_each_periods_arrivals():
    model = replace(HIDDEN, start=(4, 4))
    env = gym.make("TwoQueue-v0", model=model)
    venv = make_vec_env(model, 1, seed=0)
    venv.reset()
    assert env.reset(seed=0)[1]["arrivals"].tolist() == [0, 0]
    seen, *_, info = env.step(0)
    (also_seen,), _, _, (also_info,) = venv.step(np.zeros(1, int))
    assert info["arrivals"].tolist() == (seen - (0, 4)).tolist()
    assert also_info["arrivals"].tolist() == (also_seen - (0, 4)).tolist()
    shown = replace(model, phases=replace(model.phases, hidden=False))
    assert "phase" not in gym.make("TwoQueue-v0", model=shown).reset()[1]


@pytest.mark.parametrize("initial", [(1,), (0.5, 0.6, 0), (-1, 1, 1), "even", 1])
def test_bad_chances_are_refused(initial):
    with pytest.raises(InputError, match="initial"):
        model_from_table({"phases": {"factors": FACTORS.tolist(), "initial": initial}})


@pytest.mark.parametrize(("model", "phase"), [(HIDDEN, 3), (HIDDEN, 0.5), (QueueModel(), 0)])
def test_a_phase_that_the_model_lacks_is_refused(model, phase):
    with pytest.raises(InputError, match="phase"):
        gym.make("TwoQueue-v0", model=model).reset(options={"phase": phase})
