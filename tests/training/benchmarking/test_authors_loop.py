"""What a learner's author relies on: failures on record, runs in this process, honest reuse."""

import json
import os
import random
import sys
import threading
from bdb import BdbQuit
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from baselines import LongestQueue
from training import Setting, Suite, benchmark
from training.benchmarking.report import files
from twoq_env import QueueModel

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("short_watch", "short_probe")]

SUITE = Suite("s", (Setting("a", QueueModel((1, 3), 0.6)),), seeds=1, steps=10)
COMMAND = "benchmark suite.toml --out out --json"


@pytest.fixture(autouse=True)
def in_a_folder_and_without_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "write_report", lambda result, folder: None)
    Path("suite.toml").write_text(
        "steps = 10\nseeds = 1\nalgos = []\n[[settings]]\nname = 'a'\nrates = [1, 3]\ngamma = 0.6"
    )


def longest(model, seed, budget, value=None):
    return LongestQueue(model)


def test_a_failure_stays_on_record_with_its_traceback_until_it_is_rerun(twoq):
    Path("mine.py").write_text(
        "def read_settings():\n    open('settings.txt').close()\n"
        "def learn(model, seed, budget, fragile=False):\n"
        "    print('noise')\n"
        "    if fragile:\n        read_settings()\n"
        "    return lambda lengths: lengths.argmax(axis=1)\n"
    )
    fragile = f"{COMMAND} --agent fragile=mine.py:learn(fragile=True)"
    failed = twoq(fragile)
    assert failed.code == 1
    assert "(in read_settings, line 2 of mine.py)" in failed.err
    (failure,) = json.loads(failed.out)["failures"]
    traceback = Path("out", failure["reason"].split()[-1])
    assert "line 6, in learn" in traceback.read_text()
    assert f"the traceback is in {traceback}" in failed.err

    assert twoq(f"{COMMAND} --jobs 0 --agent steady=mine.py:learn").json["failures"] == [failure]
    with pytest.raises(RuntimeError) as raised:
        twoq(f"{fragile} --jobs 0")
    assert isinstance(raised.value.__cause__, FileNotFoundError)

    Path("settings.txt").touch()
    assert twoq(f"{fragile} --jobs 0").json["failures"] == []
    assert [path.name for path in traceback.parent.iterdir()] == ["run.json"]
    changed = twoq(f"{COMMAND} --agent fragile=mine.py:learn(fragile=False)")
    assert "give this one a new name (--agent NAME=" in changed.error
    assert (
        "unexpected keyword argument 'rate'" in twoq(f"{COMMAND} --agent mine:learn(rate=1)").error
    )
    assert "--steps sets its size" in twoq(f"{COMMAND} --agent mine:learn(budget=5)").error


def test_no_jobs_runs_here_on_one_thread_and_leaves_the_process_as_it_was(tmp_path):
    import torch

    def state():
        generators = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
        torchs = torch.get_rng_state().tolist(), torch.get_num_threads(), torch.is_grad_enabled()
        return generators, torchs, Path.cwd(), list(sys.path), dict(os.environ)

    seen = []

    def untidy(model, seed, budget):
        seen.append((os.getpid(), torch.get_num_threads()))
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        torch.manual_seed(seed)
        torch.set_grad_enabled(False)
        os.chdir("..")
        os.environ["UNTIDY"] = "1"
        sys.path.append("nowhere")
        return LongestQueue(model) if seed == 0 else 1 / 0

    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        before = state()
        benchmark(SUITE, "out", untidy, jobs=0)
        # By now it has changed `seen`, which must not make it another learner.
        with pytest.raises(ZeroDivisionError):
            benchmark(SUITE, "out", untidy, seeds=3, jobs=0)
        assert state() == before
    finally:
        torch.set_num_threads(threads)
    assert seen == [(os.getpid(), 1)] * 2
    assert [failure.seed for failure in benchmark(SUITE, "out", untidy).failures] == [1]


@pytest.mark.parametrize(("error", "is_on_record"), [(SystemExit, True), (BdbQuit, False)])
def test_an_exit_is_a_failure_and_leaving_the_debugger_is_none(error, is_on_record):
    def learn(model, seed, budget):
        raise error

    with pytest.raises(error):
        benchmark(SUITE, "out", learn, jobs=0)
    assert Path("out/runs/a/learn/seed-0/failure.json").exists() == is_on_record


def test_a_workers_first_run_has_one_thread_though_it_imports_pytorch_late(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")

    def learn(model, seed, budget):
        import torch

        budget.record(threads=torch.get_num_threads())
        torch.set_num_threads(2)
        return LongestQueue(model)

    runs = benchmark(SUITE, "out", learn, seeds=2, jobs=1).settings[0].runs
    assert [run.hyperparameters["threads"] for run in runs] == [1, 1]


def test_stored_runs_are_reused_unchecked_only_with_a_note():
    def notes(value):
        result = benchmark(SUITE, "out", {"mine": partial(longest, value=value)}, jobs=0)
        return [note for note in result.notes if "unchecked" in note]

    assert notes([threading.Lock(), 1]) == []  # nothing was reused
    assert "a value of type lock could not be compared" in notes([threading.Lock(), 1])[0]
    with pytest.raises(ValueError, match="the code of mine has changed, or its arguments"):
        notes([threading.Lock(), 2])


def test_only_our_own_unfinished_files_are_removed():
    benchmark(SUITE, "out", longest, jobs=0)
    mark = "0123456789abcdef" * 2
    ours = [f".results.csv.{mark}.partial", f"runs/a/longest/seed-1/.run.json.{mark}.partial"]
    theirs = [
        ".download.partial",
        ".results.csv.partial",
        "runs/a/longest/seed-0/.run.json.1.partial",
    ]
    theirs += [f".notes.txt.{mark}.partial", f"another-benchmark/.results.csv.{mark}.partial"]
    for name in ours + theirs:
        Path("out", name).parent.mkdir(exist_ok=True)
        Path("out", name).touch()
    benchmark(SUITE, "out", longest, jobs=0)
    assert [name for name in ours + theirs if Path("out", name).exists()] == theirs

    Path("another/.lock").parent.mkdir()
    Path("another/.lock").write_text("theirs")
    with pytest.raises(ValueError, match=r"already has \.lock"):
        benchmark(SUITE, "another", longest, jobs=0)
