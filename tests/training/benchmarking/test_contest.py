from pathlib import Path

import numpy as np
import pytest

from baselines import evaluate, solve
from training import Setting, Suite, benchmark
from training.benchmarking.suite_file import find_suite
from training.benchmarking.suites import only
from training.learners.user_code import UserCode
from twoq_env import Phases, QueueModel

pytestmark = pytest.mark.usefixtures("without_figures", "short_watch", "short_probe")

EXAMPLES = Path(__file__).parents[3] / "examples"
SUITE = "algos = []\nseeds = 1\n[[settings]]\nname = 'small'\nrates = [1, 3]\ngamma = 0.8\n"
LEARNER = """
from knobs import WEIGHT

def learn(model, seed, budget):
    env = budget.env()
    env.reset(seed=seed)
    env.step(0)
    print("noise")
    return lambda lengths: (lengths * [WEIGHT, 1]).argmax(axis=1)
"""


@pytest.mark.slow
def test_the_example_solves_set_ups_on_most_seeds(tmp_path):
    suite = only(find_suite(EXAMPLES / "suite.toml"), ["set-up"])
    learners = {"mine": UserCode.find(f"{EXAMPLES}/my_learner.py:learn")}
    # Two seeds of three must solve it, so the third is run only if it is needed.
    for seeds in (2, 3):
        runs = benchmark(suite, tmp_path, learners, seeds=seeds, jobs=0).settings[0].runs
        solved = sum(run.score.gap < 0.02 for run in runs)
        if solved >= 2:
            break
    assert solved >= 2
    assert [len(run.curve) for run in runs] == [10] * seeds
    worst = runs[0].losses[0]
    optimal = solve(suite.settings[0].model).policy
    assert optimal.predict(worst.state)[0] == worst.best != worst.action


@pytest.mark.slow
def test_a_learner_in_the_current_folder_runs_and_a_change_is_noticed(twoq, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("baselines", "training"):
        Path(name).mkdir()
        Path(name, "__init__.py").write_text("raise SystemExit('the wrong package')")
    Path("suite.toml").write_text(SUITE)
    Path("mine.py").write_text(LEARNER)
    Path("knobs.py").write_text("WEIGHT = 1")
    command = "benchmark suite.toml --out out --json --jobs 0 --agent"
    (summary,) = twoq(f"{command} mine:learn --jobs 1").json["settings"]
    assert summary["steps_used"] == 1
    never = {"gap": 0.001, "runs": 1, "reached": 0, "median_steps": None}
    assert summary["efficiency"][1] == never

    Path("knobs.py").write_text("WEIGHT = 1  # a comment changes nothing")
    assert twoq(f"{command} mine.py:learn").json["settings"] == [summary]
    Path("knobs.py").write_text("WEIGHT = 2")
    assert "the code of mine.learn has changed" in twoq(f"{command} mine:learn").error
    old, new = twoq(f"{command} second=mine:learn").json["settings"]
    assert old["budget"] == new["budget"]
    assert old["mean"] != new["mean"]
    Path("mine.py").write_text("def learn(model): ...")
    assert "takes (model, seed, budget)" in twoq(f"{command} mine:learn").error


def test_a_suite_file_holds_whole_models(tmp_path):
    phases = "[settings.phases]\nfactors = [[1, 2], [2, 1]]\nhidden = true"
    (tmp_path / "own.toml").write_text(f"steps = 5\n{SUITE}setup_times = 2\nblind = true\n{phases}")
    suite = find_suite(tmp_path / "own.toml")
    cycle = Phases([(1, 2), (2, 1)], [(0, 1), (1, 0)], hidden=True)
    assert (suite.name, suite.steps, suite.settings[0].blind) == ("own", 5, True)
    assert suite.settings[0].model == QueueModel((1, 3), 0.8, setup_times=(2, 2), phases=cycle)


def test_a_setting_without_rates_is_pointed_out(tmp_path, caplog):
    (tmp_path / "own.toml").write_text(SUITE)
    find_suite(tmp_path / "own.toml")
    assert caplog.text == ""
    (tmp_path / "own.toml").write_text(SUITE.replace("rates = [1, 3]", ""))
    assert find_suite(tmp_path / "own.toml").settings[0].model.rates == (1, 9)
    assert "has no rates, so the default" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rates", "rate", "setting 'small': there is no key 'rate'; did you mean 'rates'?"),
        ("[1, 3]", "[1, 3", "not valid TOML"),
        ("[1, 3]", "'fast'", "rates"),
        ("[[settings]]", "[settings]", "[[settings]]"),
        ("name = 'small'", "", "setting 1: it needs a name"),
        ("'small'", "'../up'", "cannot name a folder"),
        ("gamma = 0.8", "steps = 5", "above the first setting"),
        ("gamma = 0.8", "blind = 'no'", "true or false"),
        ("seeds = 1", "seeds = 0", ": seeds must be"),
        ("0.8", "1.5", "'small': gamma must be"),
        ("gamma = 0.8", "phases = 3", "phases"),
        ("[]", "['sac']", "algos must be"),
        ("[]", "[]", "lists no algorithm"),
    ],
)
def test_a_mistake_in_a_suite_file_gets_one_line(twoq, tmp_path, old, new, message):
    (tmp_path / "suite.toml").write_text(SUITE.replace(old, new))
    assert message in twoq("benchmark", tmp_path / "suite.toml", "--out", tmp_path / "out").error
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_learner_that_asks_for_max_length_is_scored_behind_it(tmp_path):
    def table(model, seed, budget):
        budget.env(max_length=5)
        choices = np.less.outer(np.arange(6), np.arange(6)).astype(int)
        return lambda seen: choices[tuple(seen.astype(int).T)]

    model = QueueModel((1, 3), 0.6)
    result = benchmark(
        Suite("one", (Setting("a", model),)), tmp_path, table, seeds=1, steps=10, jobs=0
    )
    truth = evaluate(model, lambda seen: np.minimum(seen, 5).argmax(axis=1))
    assert result.rows[0]["cost"] == pytest.approx(truth.cost)
