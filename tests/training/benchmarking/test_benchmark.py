import csv
import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from baselines import LongestQueue, Timetable
from training import Setting, Suite, benchmark
from twoq_env import QueueModel

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("without_figures", "short_watch", "short_probe"),
]

SUITE = Suite(
    "tiny",
    (Setting("even", QueueModel((1, 1), 0.8)), Setting("skewed", QueueModel((1, 9), 0.99))),
    seeds=2,
)
QUICK = "benchmark paper --setting gamma0.6-r3 --algo ppo --steps 200"


def learners():
    """Nested functions travel to workers by value, as a user's script's would."""

    def longest(model, seed):
        return LongestQueue(model)

    def cycle(model, seed):
        return Timetable([1] * (seed + 1) + [0])

    return {"longest": longest, "cycle": cycle}


def table(folder):
    """results.csv without the seconds, which differ from run to run."""
    with (folder / "results.csv").open() as file:
        return [row | {"seconds": None} for row in csv.DictReader(file)]


def records(folder):
    # Unlike `rglob`, this passes over a folder that a running benchmark has just removed.
    paths = [Path(each, "run.json") for each, _, names in os.walk(folder) if "run.json" in names]
    return {path: path.stat().st_mtime_ns for path in paths}


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def expected_table(tmp_path_factory, without_figures):
    folder = tmp_path_factory.mktemp("whole")
    benchmark(SUITE, folder, {"cycle": learners()["cycle"]}, seeds=3, jobs=0)
    return table(folder)


def test_own_learners_get_scores_and_statistics(tmp_path):
    result = benchmark(SUITE, tmp_path, learners(), jobs=0)
    with (tmp_path / "results.csv").open() as file:
        costs = {
            (r["setting"], r["algo"], r["seed"]): float(r["cost"]) for r in csv.DictReader(file)
        }
    assert len(costs) == 8
    assert costs["skewed", "longest", "1"] == pytest.approx(877.14054, rel=1e-6)
    cycle, longest = sorted(result.summaries, key=lambda summary: summary.algo)
    # Longest queue is optimal for equal rates, loses to k* at (1, 9), and only ties with itself.
    assert (longest.beats_timetable, longest.beats_heuristic, cycle.beats_timetable) == (0.5, 0, 0)
    assert longest.iqm == pytest.approx((877.14054 / 793.16843 - 1) / 2, rel=1e-4)


def test_failed_and_crashed_runs_are_reported_and_retried(tmp_path, expected_table):
    cycle = learners()["cycle"]

    def flaky(model, seed):
        if seed == 0 and model.gamma == 0.8:
            os._exit(3)
        if seed == 1 and model.gamma == 0.8:
            raise RuntimeError("<script>diverged")
        return cycle(model, seed)

    result = benchmark(SUITE, tmp_path, {"cycle": flaky})
    assert [failure[:3] for failure in result.failures] == [("even", "cycle", s) for s in (0, 1)]
    assert len(result.rows) == 2
    assert "RuntimeError: &lt;script&gt;diverged" in (tmp_path / "report.html").read_text()

    before = records(tmp_path)
    assert not benchmark(SUITE, tmp_path, cycle, seeds=3, jobs=0).failures
    assert before.items() < records(tmp_path).items()
    assert table(tmp_path) == expected_table


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, expected_table):
    def fsync(descriptor):
        if len(records(tmp_path)) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space.*run\.json"):
            benchmark(SUITE, tmp_path, learners()["cycle"], seeds=3, jobs=0)
    before = records(tmp_path)
    assert (len(before), list(tmp_path.rglob("*.partial"))) == (2, [])
    benchmark(SUITE, tmp_path, learners()["cycle"], seeds=3, jobs=0)
    assert before.items() < records(tmp_path).items()
    assert table(tmp_path) == expected_table


STALLING_SCRIPT = f"""
import signal, sys, time
from baselines import Timetable
from training import Setting
from training import Suite
from training import benchmark
from twoq_env import QueueModel

def cycle(model, seed):
    time.sleep(100 * (seed == 2))
    return Timetable([1] * (seed + 1) + [0])

# A shell starts background jobs with SIGINT ignored, and children inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
benchmark({SUITE!r}, sys.argv[1], cycle, seeds=3, jobs=2)
"""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_benchmark_resumes_and_leaves_no_worker(tmp_path, expected_table, stop):
    command = [sys.executable, "-c", STALLING_SCRIPT, tmp_path]
    with psutil.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: len(records(tmp_path)) == 4)
            with pytest.raises(ValueError, match="another benchmark is running"):
                benchmark(SUITE, tmp_path, learners()["cycle"])
            workers = process.children()
            process.send_signal(stop)
            process.wait(30)
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def ended(worker):
        with suppress(psutil.NoSuchProcess):
            return worker.status() == psutil.STATUS_ZOMBIE
        return True

    wait_until(lambda: all(map(ended, workers)))
    before = records(tmp_path)
    benchmark(SUITE, tmp_path, learners()["cycle"], seeds=3, jobs=0)
    assert before.items() < records(tmp_path).items()
    assert table(tmp_path) == expected_table


def test_workers_do_not_change_results_and_conflicts_are_refused(twoq, tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    assert twoq(f"{QUICK} --seeds 2 --jobs 0 --json --out", one).json["failures"] == []

    # The installed command and its worker must also work beside a user's packages of our names.
    for name in ("baselines", "training"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
    words = f"{QUICK} --seeds 2 --jobs 1 --json --out two".split()
    command = [Path(sys.executable).with_name("twoq"), *words]
    assert json.loads(subprocess.check_output(command, cwd=tmp_path))["failures"] == []

    assert [row["algo"] for row in table(two)] == ["ppo", "ppo"]
    assert table(one) == table(two)
    assert "Table 1, with learned columns" in (one / "report.html").read_text()
    assert "ppo" in twoq("evaluate --json", one / "runs/gamma0.6-r3/ppo/seed-1").policies

    assert "steps = 200" in twoq(f"{QUICK} --steps 6000 --out", one).error
    assert "the suite = paper" in twoq("benchmark blind --steps 200 --out", one).error


def test_anothers_results_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="already has results"):
        benchmark(SUITE, tmp_path, learners())
    with pytest.raises(ValueError, match="cannot name a folder"):
        benchmark(SUITE, tmp_path / "new", {"../up": learners()["cycle"]})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.filterwarnings("ignore")  # Dask's own
def test_a_cluster_finishes_though_a_worker_is_killed(tmp_path, expected_table):
    import distributed

    cycle, victim = learners()["cycle"], tmp_path / "victim"

    def stalls_once(model, seed):
        with suppress(FileExistsError):
            victim.symlink_to(str(os.getppid()))  # only the first caller succeeds
            time.sleep(100)
        return cycle(model, seed)

    def kill_the_stalled_worker(done, total):
        if done == 1:
            (worker,) = [w for w in workers if w.pid == int(victim.readlink().name)]
            worker.kill()

    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs={"dashboard": False}, **local
    ) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path / 'scratch'}"]
        workers = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in "ab"]
        try:
            cluster.wait_for_workers(2, timeout=60)
            result = benchmark(
                SUITE,
                tmp_path / "out",
                {"cycle": stalls_once},
                seeds=2,
                cluster=cluster.scheduler_address,
                progress=kill_the_stalled_worker,
            )
            assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert not result.failures
    assert table(tmp_path / "out") == [row for row in expected_table if row["seed"] != "2"]


@pytest.mark.filterwarnings("ignore")
def test_an_unreachable_scheduler_is_named(twoq, tmp_path, monkeypatch):
    monkeypatch.setattr("training.benchmarking.workers.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        error = twoq(f"{QUICK} --cluster {address} --out", tmp_path).error
    assert f"no Dask scheduler answers at {address}" in error
