"""Two writers, two names for one folder, and a machine's faults lose nothing."""

import errno
import os
import resource
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import SoftFileLock

from baselines import LongestQueue
from training import Setting, Suite, benchmark
from training.benchmarking.workers import cluster
from training.runs import folders
from twoq_env import InputError, QueueModel

pytestmark = pytest.mark.usefixtures("without_figures", "short_watch", "short_probe")

MODEL = QueueModel((1, 2), 0.6)
SUITE = Suite("small", (Setting("a", MODEL),), seeds=1)
TINY = "--rates 1,2 --gamma 0.6 --algo a2c --steps 1"


def longest(model, seed):
    return LongestQueue(model)


@pytest.mark.parametrize(
    ("held", "command"), [(".", "train"), (".", "compare --overwrite"), ("a2c", "compare")]
)
def test_a_folder_that_another_command_holds_is_refused(held, command, tmp_path, twoq):
    with folders.claimed(tmp_path / held, [], overwrite=False):
        assert "another twoq command" in twoq(f"{command} {TINY} --out", tmp_path).error
    assert list(tmp_path.iterdir()) == []


def test_a_lock_from_another_node_is_named_with_its_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "FileLock", SoftFileLock)  # as on a disk without locks
    (tmp_path / ".lock").write_text("4242\nnode-7\n")
    with pytest.raises(InputError, match=r"process 4242 on node-7.*delete .*\.lock"):
        benchmark(SUITE, tmp_path, longest, jobs=0)


def test_a_name_whose_folder_is_anothers_is_refused(tmp_path):
    benchmark(SUITE, tmp_path, {"mine": longest}, jobs=0)
    (tmp_path / "runs/a/MINE").symlink_to("mine")  # as on a disk that ignores case
    (tmp_path / "runs/A").symlink_to("a")
    with pytest.raises(InputError, match="mine and MINE"):
        benchmark(SUITE, tmp_path, {"MINE": longest}, jobs=0)
    with pytest.raises(InputError, match="a and A"):
        benchmark(Suite("small", (Setting("A", MODEL),)), tmp_path, {"mine": longest}, jobs=0)


@pytest.mark.parametrize("name", ["aux", "NUL.learn", "com1"])
def test_a_device_name_is_refused_on_windows(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="device"):
        benchmark(SUITE, tmp_path, {name: longest}, jobs=0)


def test_a_table_that_cannot_be_replaced_does_not_cost_the_report(tmp_path):
    benchmark(SUITE, tmp_path, {"first": longest}, jobs=0)
    (tmp_path / "results.csv").unlink()
    (tmp_path / "results.csv").mkdir()
    (failure,) = benchmark(SUITE, tmp_path, {"second": longest}, jobs=0).failures
    assert (failure.algo, failure.seed) == ("results.csv", None)
    assert "second" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_table_that_cannot_be_replaced_does_not_cost_a_comparison(tmp_path, twoq):
    (tmp_path / "results.csv").mkdir()
    output = twoq(f"compare {TINY} --overwrite --out", tmp_path)
    assert (output.code, "optimal" in output.out, "results.csv" in output.err) == (2, True, True)
    assert (tmp_path / "decisions.png").exists()


@pytest.mark.slow
def test_a_full_disk_counts_against_no_learner(tmp_path):
    def learner(model, seed):
        if seed == 0:
            raise RuntimeError("no checkpoint") from OSError(errno.ENOSPC, "full", "weights.pt")
        resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))  # the worker cannot hand its run in
        return LongestQueue(model)

    result = benchmark(SUITE, tmp_path, learner, seeds=2)
    reasons = " ".join(failure.reason for failure in result.failures)
    assert os.strerror(errno.ENOSPC) in reasons
    assert os.strerror(errno.EFBIG) in reasons
    assert result.settings[0].failures == ()
    assert not list(tmp_path.rglob("failure.json"))


def test_a_dask_worker_on_another_python_says_so():
    outcome = cluster._attempt(b"bytecode that would crash it", False, "3.7")
    assert isinstance(outcome, cluster.NotMade)
    assert "Python 3.7" in outcome.reason


@pytest.mark.slow
@pytest.mark.parametrize("words", ["--version", "solve --gamma 0.5 --json"])
def test_a_closed_pipe_ends_a_command_quietly(words):
    read, write = os.pipe()
    os.close(read)
    command = [Path(sys.executable).with_name("twoq"), *words.split()]
    done = subprocess.run(command, stdout=write, stderr=subprocess.PIPE, text=True)
    os.close(write)
    assert done.returncode == 1
    assert [line for line in done.stderr.splitlines() if not line.endswith("...")] == []
