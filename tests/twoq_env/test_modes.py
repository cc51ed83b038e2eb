"""Set-up times, service times, phases and reset options, in the environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env

from twoq_env import Phases, QueueModel

BURSTS = Phases([(0, 1), (4, 0.5)], [(0.7, 0.3), (0.6, 0.4)])


def test_a_set_up_and_a_long_service_worked_by_hand():
    env = gym.make(
        "TwoQueue-v0",
        arrivals=[[1, 1]] * 9,
        setup_times=(0, 2),
        service_times=(1, 2),
        render_mode="ansi",
    )
    seen, info = env.reset()
    assert (seen.tolist(), info["action_mask"].tolist()) == ([1, 1, 1, 0, 0], [1, 1])
    steps = [env.step(action) for action in (1, 0)]
    assert "setting up" in env.render()
    assert env.unwrapped.action_masks().tolist() == [False, True]
    steps += [env.step(0) for _ in range(3)]
    assert [step[0].tolist() for step in steps] == [
        [2, 2, 0, 1, 3],
        [3, 3, 0, 1, 2],
        [4, 1, 0, 1, 1],
        [5, 2, 0, 1, 0],
        [1, 3, 1, 0, 0],
    ]
    assert [-step[1] - 1 for step in steps] == [2, 4, 3, 5, 2]
    assert [step[4]["action_mask"].tolist() for step in steps] == [[0, 1]] * 3 + [[1, 1]] * 2


@pytest.mark.parametrize("fields", [{}, {"blind": True, "max_length": 5}])
def test_gymnasiums_checker_passes(fields):
    check_env(gym.make("TwoQueue-v0", setup_times=(1, 2), phases=BURSTS, **fields).unwrapped)


@pytest.mark.parametrize("copies", [None, 500])
def test_the_phase_moves_before_the_arrivals_are_drawn(copies):
    fields = {"rates": (1, 2), "phases": BURSTS, "max_episode_steps": -1}
    env = (
        gym.make_vec("TwoQueue-v0", copies, **fields)
        if copies
        else gym.make("TwoQueue-v0", **fields)
    )
    first = env.reset(seed=0)[0].reshape(-1, 4)
    assert (first[:, [0, 2, 3]] == [0, 1, 0]).all()
    steps = [env.step([0] * copies if copies else 0) for _ in range(40_000 // (copies or 1))]
    seen = np.array([step[0] for step in steps]).reshape(len(steps), -1, 4)
    bursting, refills = seen[..., 3] == 1, seen[..., 0]
    assert refills[~bursting].max() == 0
    assert (refills[bursting].mean(), refills[bursting].var()) == pytest.approx((4, 4), rel=0.04)
    assert bursting[1:][bursting[:-1]].mean() == pytest.approx(0.4, abs=0.015)
    assert bursting[1:][~bursting[:-1]].mean() == pytest.approx(0.3, abs=0.015)
    arrival_costs = -np.array([step[1] for step in steps[1:]]).reshape(bursting[1:].shape)
    expected = np.where(bursting[:-1], 0.6 * 1 + 0.4 * 2.5, 0.7 * 1 + 0.3 * 2.5)
    np.testing.assert_allclose(arrival_costs - seen[:-1, :, 1], expected, atol=1e-6)


def test_a_hidden_phase_changes_only_what_is_observed():
    shown, hidden = (
        gym.make("TwoQueue-v0", phases=Phases(BURSTS.factors, BURSTS.transitions, each))
        for each in (False, True)
    )
    assert shown.reset(seed=0)[0][:2].tolist() == hidden.reset(seed=0)[0].tolist()
    for one, other in ((shown.step(t % 2), hidden.step(t % 2)) for t in range(50)):
        assert (one[0][:2].tolist(), one[1:4]) == (other[0].tolist(), other[1:4])
        assert one[4].items() <= other[4].items()


def test_max_length_clips_what_is_observed_and_nothing_else():
    plain, clipped = gym.make("TwoQueue-v0"), gym.make("TwoQueue-v0", max_length=20)
    assert clipped.observation_space.high.tolist() == [20, 20]
    whole = wrappers.DtypeObservation(clipped, np.int32)
    plain.reset(seed=0), whole.reset(seed=0)
    for one, other in ((plain.step(t // 9 % 2), whole.step(t // 9 % 2)) for t in range(50)):
        assert (np.minimum(one[0], 20).tolist(), one[1:]) == (other[0].tolist(), other[1:])


def test_a_start_in_the_options_holds_for_that_reset():
    env, envs = gym.make("TwoQueue-v0", start=(1, 1)), gym.make_vec("TwoQueue-v0", 2, start=(1, 1))
    assert env.reset(options={"start": (3, 4)})[0].tolist() == [3, 4]
    assert env.reset()[0].tolist() == [1, 1]
    assert envs.reset(options={"start": (3, 4)})[0].tolist() == [[3, 4]] * 2
    options = {"start": np.array([[5, 6], [7, 8]]), "reset_mask": np.array([False, True])}
    assert envs.reset(options=options)[0].tolist() == [[3, 4], [7, 8]]
    for each, options in ((env, {"strat": 1}), (envs, {"strat": 1}), (env, {"start": (1, -1)})):
        with pytest.raises(ValueError, match=r"strat|`start` must be"):
            each.reset(options=options)


@pytest.mark.parametrize("seed", [None, 5])
@pytest.mark.parametrize(
    "fields",
    [{}, {"phases": BURSTS}, {"arrivals": np.arange(60).reshape(30, 2), "random_offset": True}],
)
def test_a_masked_reset_leaves_the_other_copies_alone_for_good(fields, seed):
    def history(first_seed, resets):
        envs = gym.make_vec("TwoQueue-v0", 3, max_episode_steps=20, **fields)
        envs.reset(seed=first_seed)
        seen = []
        for period in range(300):
            if period in resets:
                envs.reset(seed=seed, options={"reset_mask": np.array([True, False, False])})
            seen.append(envs.step([period % 2] * 3)[0])
        return np.array(seen)

    disturbed = history(0, (3, 50))
    np.testing.assert_array_equal(disturbed[:, 1:], history(0, ())[:, 1:])
    assert np.array_equal(disturbed[3:, 0], history(1, (3, 50))[3:, 0]) == (seed is not None)


def test_a_mapping_keeps_its_rates_and_an_ids_default_does_not():
    arrivals = [[1, 4], [3, 6]]
    assert gym.make(
        "TwoQueue-v0", model={"rates": (7, 8)}, arrivals=arrivals
    ).unwrapped.model.rates == (7, 8)
    assert gym.make("MultiQueue-v0", arrivals=arrivals).unwrapped.model.rates == (2, 5)


def test_overload_counts_service_times_and_mean_rates():
    assert not QueueModel((1, 2), capacity=4).overloaded
    assert QueueModel((1, 2), capacity=4, service_times=(2, 1)).overloaded
    # A third of the time in the burst: 4/3 + 2 · 5/6 = 3.
    assert QueueModel((1, 2), capacity=3, phases=BURSTS).overloaded
    assert not QueueModel((1, 1.9), capacity=3, phases=BURSTS).overloaded


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"setup_times": (1.5, 1)}, "`setup_times` must be a whole number"),
        ({"setup_times": (-1, 1)}, "from 0 to 10000"),
        ({"service_times": (0, 1)}, "from 1 to 10000"),
        ({"service_times": (1, 1, 1)}, "needs 2 values"),
        ({"phases": {"factors": [(1, 1)], "transitions": [(0.9,)]}}, "row 0 .* sum to 1"),
        ({"phases": {"factors": [(1, 1)], "transitions": np.eye(2)}}, "1 rows of 1"),
        ({"phases": {"factors": [(1, -1)], "transitions": [(1,)]}}, "factors must be"),
        ({"phases": {"factors": [(1, 1, 1)], "transitions": [(1,)]}}, "needs 2 values"),
        ({"phases": {"factors": [(0, 0), (1, 1)], "transitions": np.eye(2)}}, "nobody ever"),
        ({"phases": BURSTS, "arrivals": [[1, 1]]}, "not both"),
        ({"random_offset": True}, "give arrivals"),
        ({"blind": "no"}, "true or false"),
        ({"max_length": 0}, "max_length"),
    ],
)
def test_bad_input_is_named(fields, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make("TwoQueue-v0", **fields)


def test_one_time_stands_for_all_queues():
    by_queue = QueueModel((1, 2, 3), setup_times=(2, 2, 2), service_times=(3, 3, 3))
    assert QueueModel((1, 2, 3), setup_times=2, service_times=np.int64(3)) == by_queue
    for make in (gym.make, gym.make_vec):
        env = make("TwoQueue-v0", rates=(1, 2, 3), setup_times=2, service_times=3)
        assert env.unwrapped.model == by_queue


@pytest.mark.parametrize("services", [(1000, 1000), (1, 10_000)])
def test_the_longest_times_overflow_nothing(services):
    model = QueueModel(setup_times=10_000, service_times=services)
    env = gym.make("TwoQueue-v0", model=model)
    envs = gym.make_vec("TwoQueue-v0", 2, model=model)
    env.reset()
    envs.reset()
    busy = 10_000 + services[1] - 1
    assert env.step(1)[0][-1] == envs.step([1, 1])[0][0, -1] == busy
    assert env.observation_space.high[-1] == busy
    # Training's recipes multiply these times.
    assert (100 * (model.dynamics.setups + model.dynamics.services))[1] == 100 * (busy + 1)
