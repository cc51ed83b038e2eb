"""Families. Every expected value comes from the members one at a time, or from the joint MDP."""

import copy
import json
import pickle
from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from baselines import (
    CAW,
    Belief,
    LongestQueue,
    SetupIndex,
    Timetable,
    Whittle,
    best_timetable,
    evaluate,
    explain,
    simulate,
    solve,
    solve_pomdp,
)
from baselines.scoring.scorer import Scorer
from twoq_env import InputError, Phases, QueueModel, family
from twoq_env.model import as_table
from twoq_env.model_file import model_from_table
from twoq_env.view import View

MEMBERS = [(1, 9), (4, 0.5), (0.1, 0.9)]  # the last has ties that single precision would break
SHOWN = family(MEMBERS, gamma=0.8)
HIDDEN = family(MEMBERS, hidden=True, gamma=0.8)
LARGEST = family(np.random.default_rng(0).uniform(0.5, 10, (512, 2)))


def caw(seen):
    return (seen[:, :2] ** 2 / seen[:, -2:]).argmax(axis=1)


def mean_over_members(cost_of, gamma=0.8, **fields):
    return np.mean([cost_of(QueueModel(rates, gamma, **fields)).cost for rates in MEMBERS])


def all_but_a_family(model):
    """The members mix once in a trillion periods, so the solver takes them all at once."""
    n = len(model.members)
    mixing = (1 - 1e-12) * np.eye(n) + 1e-12 / n
    return replace(model, phases=replace(model.phases, transitions=mixing))


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("fields", [{}, {"setup_times": 1, "holding_costs": (2, 1)}])
def test_the_optimum_is_the_mean_of_the_members(fields, hidden):
    expected = mean_over_members(solve, **fields)
    assert solve(family(MEMBERS, hidden, gamma=0.8, **fields)).cost == pytest.approx(expected)


def test_the_optimal_policy_acts_as_each_members_does():
    best = pickle.loads(pickle.dumps(solve(SHOWN)))
    lengths = np.indices((12, 30)).reshape(2, -1).T
    for rates in MEMBERS:
        own = solve(QueueModel(rates, 0.8))
        seen = np.hstack([lengths, np.tile(rates, (len(lengths), 1))])
        assert np.array_equal(best.policy.predict(seen)[0], own.policy.predict(lengths)[0])
        assert best.q_values(seen[40]) == pytest.approx(own.q_values(lengths[40]))
    with pytest.raises(InputError, match="never shows the rates 3, 12"):
        evaluate(family([(3, 12)]), best.policy)


@pytest.mark.parametrize(
    ("rule", "fields"),
    [(CAW, {}), (Whittle, {"holding_costs": (2, 1)}), (SetupIndex, {"setup_times": 1})],
)
def test_a_heuristic_uses_the_members_rates(rule, fields):
    model = family(MEMBERS, gamma=0.8, **fields)
    expected = mean_over_members(lambda member: evaluate(member, rule(member)), **fields)
    assert evaluate(model, rule(model)).cost == pytest.approx(expected, rel=1e-9)
    one_hot = replace(model, phases=replace(model.phases, show_rates=False))
    assert evaluate(one_hot, rule(one_hot)).cost == pytest.approx(expected, rel=1e-9)

    unseen = QueueModel((3, 12.5), 0.8, **fields)
    elsewhere = evaluate(family([unseen.rates], gamma=0.8, **fields), rule(model))
    assert elsewhere.cost == pytest.approx(evaluate(unseen, rule(unseen)).cost)


def test_a_rule_for_one_hot_phases_is_not_shown_rates():
    one_hot = QueueModel(phases=Phases([(1, 1), (2, 1)], [(0.5, 0.5)] * 2))
    with pytest.raises(InputError, match="2 arrival rates"):
        evaluate(SHOWN, LongestQueue(one_hot))
    with pytest.raises(InputError, match="Whittle"):
        Whittle(HIDDEN)


@pytest.mark.parametrize("blind", [False, True])
def test_scores_agree_with_the_joint_model_and_with_simulation(blind):
    policy = caw if not blind else lambda seen: (seen[:, :2] ** 2 * seen[:, 2:]).argmax(axis=1)
    exact = evaluate(SHOWN, policy, blind).cost
    assert exact == pytest.approx(evaluate(all_but_a_family(SHOWN), policy, blind).cost, rel=1e-5)
    low, high = simulate(SHOWN, policy, 2000, blind=blind).interval
    assert low < exact < high


def test_uneven_chances_weigh_the_members():
    model = QueueModel((1, 1), 0.8, phases=Phases(MEMBERS, np.eye(3), initial=(0.7, 0.3, 0)))
    costs = [solve(QueueModel(rates, 0.8)).cost for rates in MEMBERS]
    assert solve(model).cost == pytest.approx(0.7 * costs[0] + 0.3 * costs[1])


def test_the_narrow_estimate_holds_the_exact_cost():
    low, high = simulate(SHOWN, LongestQueue(SHOWN), 300, optimum=solve(SHOWN)).interval
    assert low < evaluate(SHOWN, LongestQueue(SHOWN)).cost < high


def test_rare_customers_do_not_change_the_rates_that_are_shown():
    model = family([(1e-4, 1), (2e-4, 2)], gamma=0.8)
    best = solve(model)
    low, high = simulate(model, best.policy, 200).interval
    assert low < best.cost < high


@pytest.mark.parametrize("hidden", [False, True])
def test_explain_agrees_with_the_joint_model(hidden):
    model = family([(1, 2), (2, 0.5)], hidden, gamma=0.7, setup_times=1)
    why = explain(model, LongestQueue(model))
    joint = explain(all_but_a_family(model), LongestQueue(model))
    assert why.losses.sum() == pytest.approx(why.cost - solve(model).cost, rel=1e-4)
    rows = {tuple(state): row for row, state in enumerate(why.states)}
    assert len(rows) == len(why.states)
    usual = joint.visits > 1e-3
    same = [rows[tuple(state)] for state in joint.states[usual]]
    for column in ("visits", "q_values", "losses", "actions", "best_actions"):
        expected = getattr(joint, column)[usual]
        assert getattr(why, column)[same] == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.slow
def test_two_hidden_members_have_a_bayes_optimum():
    model = family([(0.2, 1), (1, 0.2)], hidden=True, gamma=0.8)
    optimum = solve_pomdp(model)
    assert solve(model).cost < optimum.cost < simulate(model, Belief(model), 2000).interval[1]


@pytest.mark.parametrize("fields", [{}, {"capacity": 12}])
def test_no_short_cycle_beats_the_best_timetable(fields):
    model = family(MEMBERS, gamma=0.8, **fields)
    best = evaluate(model, best_timetable(model)).cost
    for cycle in ([0, 1], [1, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1, 0]):
        cost = mean_over_members(lambda each, c=cycle: evaluate(each, Timetable(c)), **fields)
        assert best <= cost * (1 + 1e-5)


def test_each_episode_keeps_the_rates_that_it_shows():
    envs = gym.make_vec("TwoQueue-v0", 3000, model=SHOWN)
    first, _ = envs.reset(seed=0)
    for _ in range(20):
        seen, *_ = envs.step(np.zeros(3000, int))
    assert np.array_equal(seen[:, 2:], first[:, 2:])
    for rates in MEMBERS:
        own = (seen[:, 2:] == np.float32(rates)).all(axis=1)
        assert own.mean() == pytest.approx(1 / 3, abs=0.03)
        assert seen[own, :2].mean(axis=0) == pytest.approx([rates[0], 21 * rates[1]], rel=0.2)


def test_families_share_a_space_and_a_member_can_be_chosen():
    env = gym.make("TwoQueue-v0", model=family(MEMBERS, setup_times=2))
    assert env.reset(options={"phase": 1})[0][2:].tolist() == [1, 0, 0, 4, 0.5]
    assert env.step(1)[0][2:].tolist() == [0, 1, 2, 4, 0.5]
    other = gym.make("TwoQueue-v0", model=family([(30, 7)], setup_times=2))
    assert env.observation_space == other.observation_space
    plain = gym.make("TwoQueue-v0")
    assert gym.make("TwoQueue-v0", model=HIDDEN).observation_space == plain.observation_space


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ([], "1 to 512"),
        ([(1, 2)] * 600, "got 600"),
        ([1, 9], "member 0"),
        ([(1, 9), (1, 2, 3)], "member 1"),
        ([(1, 9), (2, 3), (1, float("nan"))], "member 2"),
        ([(1, 9), (0, 1)], "member 1"),
        ([(1, 9), (2, 3), (1 + 1e-12, 9)], "members 0 and 2"),
    ],
)
def test_bad_members_are_refused_by_number(rates, words):
    with pytest.raises(InputError, match=words):
        family(rates)


def test_nothing_spells_out_the_transitions():
    by_hand = Phases(LARGEST.phases.factors, np.eye(512), False, [1 / 512] * 512, True)
    assert by_hand == LARGEST.phases
    assert len(repr(LARGEST)) < 300
    stored = json.dumps(as_table(LARGEST))
    pickled = pickle.dumps(LARGEST)
    assert max(len(stored), len(pickled), len(repr(by_hand))) < 40_000
    assert model_from_table(json.loads(stored)) == pickle.loads(pickled) == LARGEST
    assert copy.deepcopy(LARGEST).phases.transitions[3][3] == 1


def test_a_model_file_holds_a_family(twoq, tmp_path):
    path = tmp_path / "family.toml"
    path.write_text(f"rates = {[list(rates) for rates in MEMBERS]}\ngamma = 0.8")
    output = twoq("solve --json --model", path)
    assert output.policies["optimal"]["cost"] == pytest.approx(mean_over_members(solve))
    assert QueueModel(**output.json["model"]) == SHOWN
    assert (
        model_from_table({"rates": [[1, 9], [4, 0.5], [0.1, 0.9]], "gamma": 0.8, "hidden": True})
        == HIDDEN
    )
    with pytest.raises(InputError, match="hidden is for a family"):
        model_from_table({"rates": [1, 9], "hidden": True})


def test_mixing_a_family_with_a_plain_model_is_refused_in_words():
    with pytest.raises(InputError, match="another family"):
        gym.make("TwoQueue-v0", model=SHOWN, rates=(2, 3))
    with pytest.raises(InputError, match="use `family`"):
        QueueModel(MEMBERS)
    with pytest.raises(InputError, match="2 arrival rates"):
        evaluate(QueueModel(), CAW(SHOWN))


def test_one_overloaded_member_is_enough():
    assert family([(1, 9), (1, 2)], capacity=8).overloaded
    assert not family([(1, 6), (1, 2)], capacity=8).overloaded


def test_with_many_members_an_estimate_is_paired_with_a_rule(monkeypatch):
    monkeypatch.setattr("baselines.scoring.scorer._MOST_MEMBERS_LOOKED_UP", 2)
    rule = LongestQueue(HIDDEN)
    with_a_memory = SimpleNamespace(predict=lambda seen, **_: (rule.predict(seen)[0], ()))
    scorer = Scorer(View(family([*MEMBERS, (2, 2)], hidden=True, gamma=0.8)))
    low, high = scorer.score("mine", with_a_memory).interval
    assert low < evaluate(scorer.model, rule).cost < high < 1.02 * low
    assert "belief" not in scorer.policies
