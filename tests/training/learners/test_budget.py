import copy
import functools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from baselines import LongestQueue, Timetable, evaluate, solve
from training import BenchmarkResult, Budget, BudgetSpentError, Setting, SettingResult
from training.benchmarking.folder import Baselines
from training.learners.learner import Learner
from training.learners.step_counter import StepCounter
from training.runs.job import Job, execute
from twoq_env import InputError, Phases, QueueModel
from twoq_env.view import View

MODEL = QueueModel((1, 3), gamma=0.8)
LONGEST, ALTERNATE = LongestQueue(MODEL), Timetable([0, 1])


def run(learner, steps=100, blind=False):
    return execute(Job(View(MODEL, blind), "mine", 0, steps, Learner.of(learner))).run


def true_gap(policy):
    return pytest.approx(evaluate(MODEL, policy).cost / solve(MODEL).cost - 1, abs=3e-4)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_periods_are_counted_and_filler_steps_are_not(mode):
    costs = []

    def learner(model, seed, budget):
        envs = budget.vector_env(3, max_episode_steps=4, autoreset_mode=mode)
        envs.reset(seed=seed)
        with budget:
            while True:
                costs.extend(envs.step([0, 1, 1])[1])
        return LONGEST

    # Every period has a cost, and a filler step has none.
    assert run(learner).steps_used == np.count_nonzero(costs) == 99
    assert len(costs) == (123 if mode == "NextStep" else 99)


@pytest.mark.slow
def test_every_environment_copy_and_subprocess_draws_on_one_budget():
    def learner(model, seed, budget):
        env, venv = budget.env(), budget.sb3_env(4)
        env.reset(seed=0)
        for each in (env, env.unwrapped, copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
            each.step(0)
        assert venv.get_attr("spec")[0].max_episode_steps == 1000
        venv.reset()
        venv.step(np.zeros(4, int))
        envs = gym.vector.AsyncVectorEnv([budget.env] * 2, context="spawn")
        envs.reset(seed=0)
        envs.step([0, 1])
        envs.close()
        assert (budget.steps, budget.used, budget.left) == (100, 10, 90)
        return LONGEST

    assert run(learner).steps_used == 10


def test_checkpoints_are_scored_where_they_were_offered_and_the_last_one_survives_the_end():
    def learner(model, seed, budget):
        env = budget.env()
        env.reset(seed=seed)
        for step in range(10**6):
            if step in (20, 70):
                assert budget.checkpoint(ALTERNATE if step == 20 else LONGEST) is None
            env.step(0)

    curve = [(point.steps, point.gap) for point in run(learner).curve]
    assert curve == [(20, true_gap(ALTERNATE)), (70, true_gap(LONGEST)), (100, true_gap(LONGEST))]


def test_an_overrun_without_a_policy_fails_and_other_errors_are_not_swallowed():
    def greedy(model, seed, budget):
        env = budget.env()
        env.reset()
        while True:
            env.step(0)

    def broken(model, seed, budget):
        with budget:
            raise EOFError("mine")

    with pytest.raises(RuntimeError, match=r"past its budget of 100.*with budget"):
        run(greedy)
    with pytest.raises(EOFError, match="mine"):
        run(broken)


@pytest.mark.slow
def test_a_watched_agent_is_scored_through_its_wrappers_at_no_cost_to_the_budget():
    from stable_baselines3 import A2C
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecNormalize

    agents = []

    def learner(model, seed, budget):
        agent = A2C("MlpPolicy", VecNormalize(budget.sb3_env(4)), n_steps=7, seed=seed)
        agent.set_logger(Logger(None, []))
        agents.append(agent)
        budget.watch(agent)
        with budget:
            agent.learn(budget.steps)
        return agent

    result = run(learner, 200)
    assert [point.steps for point in result.curve] == [4, 8, 12, 16, 20, 24, 40, 68, 116, 200]
    assert result.steps_used == agents[0].num_timesteps == 200


@pytest.mark.slow
def test_blind_settings_hand_over_blind_environments():
    def learner(model, seed, budget):
        assert budget.env().reset()[0].tolist() == [1, 1]
        assert budget.vector_env(1).reset()[0].tolist() == budget.sb3_env(1).reset().tolist()
        return ALTERNATE

    assert run(learner, blind=True).budget is None  # it took no step from the budget


def test_settings_are_recorded_and_older_learners_get_no_budget():
    def older(model, seed, budget=5, shape=(8, 8)):
        assert budget == 5
        return LONGEST

    def newer(model, seed, budget, rate=0.1, layer=older):
        budget.record(weights=np.ones(2), limit=float("inf"))
        return LONGEST

    result = run(older)
    assert (result.steps_used, result.hyperparameters) == (None, {"budget": 5, "shape": [8, 8]})
    settings = run(functools.partial(newer, rate=0.2)).hyperparameters
    assert settings.pop("layer").endswith("older>")
    assert settings == {"rate": 0.2, "weights": [1, 1], "limit": "Infinity"}


def test_a_policy_with_a_memory_is_scored_and_has_no_map():
    class Alternates:
        def predict(self, observations, state=None, episode_start=None, deterministic=True):
            turn = np.zeros(len(observations), int) if state is None else 1 - state[0]
            return turn, (turn,)

    result = run(lambda model, seed: Alternates())
    low, high = result.score.interval
    assert abs(result.score.cost - evaluate(MODEL, ALTERNATE).cost) < high - low
    assert result.decisions is None


@pytest.mark.parametrize(
    ("n_envs", "expected"),
    [
        (1, [10, 16, 27, 46, 77, 129, 215, 359, 599, 1000]),  # 1000 · 100^(−k/9), rounded down
        (8, [8, 16, 24, 40, 72, 128, 208, 352, 592, 1000]),  # the last step before each of those
        (50, [50, 100, 150, 200, 250, 300, 350, 400, 550, 1000]),  # crowded, and still ten
    ],
)
def test_ten_checkpoints_begin_at_a_hundredth_and_follow_a_log_axis(n_envs, expected):
    def learner(model, seed, budget):
        envs = budget.vector_env(n_envs)
        envs.reset(seed=seed)
        while budget.left:
            budget.watch(ALTERNATE)
            envs.step([0] * n_envs)

    assert [point.steps for point in run(learner, 1000).curve] == expected


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("time_limit", [None, 3, -1])
def test_a_spec_survives_json_and_makes_the_same_environment(blind, time_limit):
    phases = Phases([(1, 2, 1), (2, 1, 0)], [(0.9, 0.1), (0.5, 0.5)])
    model = QueueModel((1, 2, 3), 0.7, capacity=4, setup_times=(1, 2, 0), phases=phases)
    budget = Budget(View(model, blind), 10_000, 0, None)
    options = {"max_episode_steps": time_limit, "max_length": 5}
    single = budget.env(**options)
    vector = budget.vector_env(2, autoreset_mode="SameStep", **options)
    for env, make, action in ((single, gym.make, 1), (vector, gym.make_vec, [1, 2])):
        again = make(EnvSpec.from_json(env.spec.to_json()))
        assert (again.unwrapped.model, again.observation_space) == (model, env.observation_space)
        np.testing.assert_equal(again.reset(seed=1), env.reset(seed=1))
        for _ in range(5):
            np.testing.assert_equal(again.step(action)[:4], env.step(action)[:4])
        # This is how skrl tells what kind of environment it has.
        assert any(base.__module__.startswith("gymnasium.") for base in type(env).__bases__)
    assert budget.used == 15
    budget._scratch.cleanup()


def test_a_copy_that_is_made_for_scoring_spends_nothing(tmp_path):
    counter = StepCounter.create(tmp_path, 10)
    with counter.paused():
        sent = pickle.dumps(counter)
    pickle.loads(sent).spend(50)
    pickle.loads(pickle.dumps(counter)).spend(3)
    assert counter.used == 3


def test_charged_steps_are_counted_watched_and_called_the_learners_own_word():
    def learner(model, seed, budget):
        table = np.indices((9, 9)).argmin(axis=0)
        budget.watch(table)
        with pytest.raises(InputError, match="steps"):
            budget.charge(-1)
        with pytest.raises(BudgetSpentError):
            budget.charge(101)
        while True:
            budget.charge(30)
            if budget.used == 60:
                table[:] = np.indices((9, 9)).argmax(axis=0)

    made = run(learner)
    assert made.steps_used == 90
    assert [point.steps for point in made.curve] == [30, 60, 90]
    assert made.curve[0].gap > 0.5
    assert made.curve[1].gap == true_gap(np.indices((9, 9)).argmax(axis=0))

    for self_counted in (True, False):
        runs = [made.model_copy(update={"self_counted": self_counted and made.self_counted})]
        setting = SettingResult(
            Setting("one", MODEL), Baselines(reference="optimal", rows=[]), runs
        )
        assert ("own word" in str(BenchmarkResult("suite", [setting], []).notes)) == self_counted
