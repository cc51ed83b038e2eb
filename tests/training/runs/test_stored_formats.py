"""Folders written by releases. They must open for good, so never regenerate one: add another."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from baselines import CAW, LongestQueue, evaluate, solve
from training import Setting, Suite, benchmark
from training.benchmarking.folder import Baselines, BenchmarkFolder, Manifest
from training.benchmarking.plan import Plan, algorithms_of
from training.learners.learner import Learner
from training.learners.user_code import UserCode
from training.runs.job import Job, execute
from training.runs.run import load_run
from twoq_env import Phases, QueueModel, family
from twoq_env.view import View

pytestmark = pytest.mark.usefixtures("without_figures", "short_watch", "short_probe")

FIXTURES = Path(__file__).parents[2] / "fixtures"


def released_columns(folder):
    with (folder / "results.csv").open() as table:
        return [",".join(row[:17]) for row in csv.reader(table)]


@pytest.mark.parametrize("name", ["run-v1", "run-v2"])
@pytest.mark.slow
def test_a_stored_run_scores_as_it_did(twoq, name):
    stored = json.loads((FIXTURES / name / "run.json").read_text())["score"]
    rescored = twoq("evaluate --json", FIXTURES / name).policies["ppo"]
    assert rescored["cost"] == pytest.approx(stored["cost"], rel=1e-6)


@pytest.mark.slow
def test_a_version_1_benchmark_opens_whole_and_grows(twoq, tmp_path):
    folder = shutil.copytree(FIXTURES / "benchmark-v1", tmp_path / "benchmark")
    stored = (folder / "results.csv").read_text()
    (folder / "results.csv").unlink()
    command = "benchmark paper --setting gamma0.8-r5 --seeds 1 --steps 20000 --algo"
    assert twoq(f"{command} dqn --jobs 0 --out", folder).code == 0
    assert released_columns(folder) == stored.splitlines()

    (old,) = csv.DictReader((folder / "results.csv").read_text().splitlines())
    assert (old["steps_used"], old["steps_to_1pct"], old["steps_to_0_1pct"]) == (
        "20224",
        "4096",
        "18176",
    )

    # Today's recipe is not the release's, which is said and is no reason to refuse.
    (note,) = (
        n
        for n in twoq(f"{command} dqn --seed 1 --jobs 0 --json --out", folder).json["notes"]
        if "recipe" in n
    )
    assert "The dqn runs differ in recipe: 1 of 2" in note
    assert note[:40] in (folder / "report.html").read_text()
    assert set(stored.splitlines()) < set(released_columns(folder))


def test_new_seeds_and_new_learners_get_the_stored_budget_and_not_todays_default():
    folder = BenchmarkFolder(FIXTURES / "benchmark-v1")
    (setting,) = Manifest.load(folder.path / "benchmark.json").settings
    algorithms = algorithms_of({"dqn": None, "mine": lambda model, seed, budget: None})
    plan = Plan(folder, algorithms, seeds=range(2), steps=None)
    plan.add_missing_runs(setting, folder.runs(setting))
    planned = [(job.algo, job.seed, job.steps) for _, job in plan.missing]
    assert planned == [("dqn", 1, 20_000), ("mine", 0, 20_000), ("mine", 1, 20_000)]


@pytest.mark.slow
def test_a_version_2_benchmark_opens_whole(tmp_path):
    folder = shutil.copytree(FIXTURES / "benchmark-v2", tmp_path / "benchmark")
    stored = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    manifest = Manifest.load(folder / "benchmark.json")
    suite = Suite(manifest.suite, tuple(manifest.settings), seeds=1, steps=manifest.steps)
    result = benchmark(suite, folder, {"older": lambda model, seed: None})
    assert result.failures == []
    rows = csv.DictReader((folder / "results.csv").read_text().splitlines())
    assert all(old.items() <= new.items() for old, new in zip(stored, rows, strict=True))
    (each,) = result.settings
    assert (each.setting.model.setup_times, each.setting.model.phases.hidden) == ((1, 1), True)
    assert each.runs[0].learner.settings["lanes"] == 64
    assert each.runs[0].losses
    assert each.runs[0].decisions.further
    assert each.runs[0].never_served == []
    assert "The stored runs of older are reused unchecked" in result.notes[0]


RULES = "def longest(model, seed):\n    return lambda seen: seen[:, :2].argmax(axis=1)\n"


def test_the_digest_of_a_file_is_still_the_second_releases(tmp_path):
    (tmp_path / "rules.py").write_text(RULES)
    learner = Learner.of(UserCode.find(f"{tmp_path}/rules.py:longest"))
    assert learner.record.fingerprint == "e19f8769d432edce"


@pytest.mark.slow
def test_a_function_stored_by_the_second_release_resumes_unchecked(tmp_path):
    folder = shutil.copytree(FIXTURES / "benchmark-v2-function", tmp_path / "benchmark")

    def learn(model, seed, budget):
        return LongestQueue(model)

    suite = Suite("s", (Setting("a", QueueModel((1, 3), 0.6)),))
    result = benchmark(suite, folder, {"mine": learn}, seeds=2, steps=10, jobs=0)
    assert [run.learner.method for run in result.settings[0].runs] == ["bytecode", "function"]
    assert "reused unchecked" in result.notes[0]
    assert not any("different versions" in note for note in result.notes)


def test_a_version_3_benchmark_opens_with_its_failure():
    folder = BenchmarkFolder(FIXTURES / "benchmark-v3")
    (setting,) = Manifest.load(folder.path / "benchmark.json").settings
    (run,) = folder.runs(setting)
    assert (run.never_served, run.hyperparameters) == ([0], {"queue": 1})
    assert run.score.cost == pytest.approx(2 / 0.4 + 1 / 0.4**2)
    ((algo, seed, reason),) = folder.failures(setting)
    assert (algo, seed) == ("fixed", 1)
    assert "FloatingPointError" in (folder.path / reason.split()[-1]).read_text()
    assert Baselines.load(folder.baselines_path(setting)).reference == "optimal"


@pytest.mark.parametrize("has_baselines", [True, False])
@pytest.mark.slow
def test_a_stored_reference_stays_though_a_better_one_exists(tmp_path, has_baselines):
    model = QueueModel((1, 3), 0.6)
    setting, caw = Setting("a", model), evaluate(model, CAW(model)).cost
    learner = Learner.of(lambda model, seed: LongestQueue(model))
    old = execute(Job(View(model), "old", 0, learner=learner, reference="caw"))
    old.save(tmp_path / "runs/a/old/seed-0")
    Manifest(suite="s", steps=None, settings=[setting]).save(tmp_path / "benchmark.json")
    if has_baselines:
        Baselines(reference="caw", rows=[]).save(tmp_path / "baselines/a.json")
        shutil.rmtree(tmp_path / "runs")
    result = benchmark(Suite("s", (setting,)), tmp_path, learner.code, seeds=1, jobs=0)
    (each,) = result.settings
    assert {run.reference for run in each.runs} == {each.baselines.reference} == {"caw"}
    for row in [*each.baselines.rows, *(run.score for run in each.runs)]:
        assert row.gap == pytest.approx(row.cost / caw - 1, abs=1e-5)


@pytest.mark.slow
def test_a_built_in_agents_curve_is_taken_to_a_stored_reference_too():
    view = View(QueueModel((1, 3), 0.6))
    usual, kept = (execute(Job(view, "a2c", 0, 500, reference=r)).run for r in (None, "caw"))
    ratio = (1 + kept.score.gap) / (1 + usual.score.gap)
    assert ratio < 0.999
    expected = [(1 + point.gap) * ratio - 1 for point in usual.curve]
    assert [point.gap for point in kept.curve] == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.slow
def test_runs_with_set_ups_and_phases_come_back_whole(tmp_path, hidden):
    phases = Phases([(0.5, 1), (2, 0)], [(0.9, 0.1), (0.3, 0.7)], hidden)
    model = QueueModel((1, 2), 0.5, setup_times=(1, 2), service_times=(1, 2), phases=phases)
    learner = Learner.of(lambda model, seed: LongestQueue(model))
    finished = execute(Job(View(model), "mine", 0, learner=learner))
    finished.save(tmp_path)
    assert load_run(tmp_path) == finished.run
    assert hash(load_run(tmp_path).model) == hash(model)
    assert finished.run.reference == "optimal"
    assert finished.run.losses
    # A release refuses any newer version, and would ignore fields that it does not know.
    assert json.loads((tmp_path / "run.json").read_text())["version"] == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 5}, "upgrade twoq-env"), ({"recipe": {}}, "damaged"), ({"curve": 1}, "damaged")],
)
def test_a_newer_or_damaged_record_is_refused(tmp_path, change, message):
    content = json.loads((FIXTURES / "run-v1" / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(content | change))
    with pytest.raises(ValueError, match=message):
        load_run(tmp_path)


@pytest.mark.slow
def test_a_version_4_run_on_a_family_opens_and_its_agent_scores_the_same():
    from stable_baselines3 import PPO

    folder = BenchmarkFolder(FIXTURES / "benchmark-v4")
    (setting,) = Manifest.load(folder.path / "benchmark.json").settings
    assert setting.train_on == family([(1, 3), (2, 0.5)], gamma=0.6)
    charged, ppo = folder.runs(setting)
    assert (charged.self_counted, ppo.self_counted) == (True, False)
    assert (ppo.model, ppo.train_on) == (setting.model, setting.train_on)

    agent = PPO.load(folder.run_path(setting, "ppo", 0) / "model.zip")
    assert evaluate(setting.model, agent).cost == pytest.approx(ppo.score.cost)
    for member, gap in zip(setting.model.members, ppo.member_gaps, strict=True):
        alone = family([member.rates], gamma=0.6)
        assert evaluate(alone, agent).cost / solve(member).cost - 1 == pytest.approx(gap, abs=1e-6)
