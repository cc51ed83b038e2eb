"""One run's trouble is its own."""

import ctypes
import multiprocessing
import os
import threading
import time
from contextlib import suppress

import psutil
import pytest

from baselines import LongestQueue
from training import Setting, Suite, benchmark
from training.benchmarking import runner
from training.benchmarking.report import figures, files
from training.benchmarking.workers import cluster as cluster_module
from twoq_env import QueueModel

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("without_figures", "short_watch", "short_probe"),
]

SUITE = Suite("one", (Setting("even", QueueModel((1, 1), 0.8)),), seeds=1)


@pytest.fixture
def cluster(tmp_path):
    import dask
    import distributed

    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(tmp_path / "scratch"),
        ) as cluster,
    ):
        yield cluster


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def test_whatever_a_learner_does_to_its_process_harms_no_other_run(tmp_path):
    lock, orphans = threading.Lock(), tmp_path / "orphans"

    def leave_a_child():
        if (child := os.fork()) == 0:
            time.sleep(300)
        with orphans.open("a") as file:
            print(child, file=file)

    def wild(model, seed):
        if seed == 0:  # children of every kind, and a fork that returns too
            with multiprocessing.get_context("fork").Pool(1) as pool:
                assert pool.map(abs, [-1]) == [1]
            leave_a_child()
            os.fork()
            return LongestQueue(model)
        if seed == 1:
            return lambda lengths: lengths[:, 0] * 0 + 7
        if seed == 2:
            input()
        leave_a_child()
        ctypes.string_at(0)

    class Unloadable:
        def __call__(self, model, seed): ...

        def __reduce__(self):
            return int, ("no number",)

    learners = {"wild": wild, "locked": lambda model, seed: lock}
    result = benchmark(SUITE, tmp_path / "out", learners, seeds=4)
    assert [(row["algo"], row["seed"]) for row in result.rows] == [("wild", 0)]
    expected = ["cannot be sent"] * 4 + ["from 0 to 1", "(in wild, line", "signal 11"]
    for failure, words in zip(result.failures, expected, strict=True):
        assert words in failure.reason
    assert "in wild" in (tmp_path / "out/runs/even/wild/seed-3/traceback.txt").read_text()
    (failure,) = benchmark(SUITE, tmp_path / "odd", {"odd": Unloadable()}).failures
    assert "cannot load the learner (ValueError" in failure.reason
    assert [has_ended(int(pid)) for pid in orphans.read_text().split()] == [True, True]


@pytest.mark.filterwarnings("ignore")  # Dask's own
def test_on_a_cluster_too_and_a_learners_file_need_not_be_there(twoq, cluster, tmp_path):
    (tmp_path / "suite.toml").write_text(
        "algos = []\n[[settings]]\nname = 'a'\nrates = [1, 3]\ngamma = 0.5"
    )
    (tmp_path / "travelling_rule.py").write_text("rule = lambda seen: seen.argmax(axis=1)")
    (tmp_path / "traveller.py").write_text(
        "import os, pathlib\n"
        f"pathlib.Path({str(tmp_path / 'travelling_rule.py')!r}).unlink(missing_ok=True)\n"
        "def learn(model, seed):\n"
        "    from travelling_rule import rule\n"
        "    return rule if seed else os._exit(3)\n"
    )
    command = f"benchmark {tmp_path}/suite.toml --agent mine={tmp_path}/traveller.py:learn"
    output = twoq(f"{command} --seeds 2 --cluster {cluster.scheduler_address} --out", tmp_path)
    assert "a, mine, seed 0 failed: its process ended with exit code 3" in output.err
    assert [path.parent.name for path in tmp_path.glob("runs/a/mine/*/run.json")] == ["seed-1"]


@pytest.mark.filterwarnings("ignore")
def test_a_built_in_algorithm_trains_on_a_cluster_as_it_does_here(cluster, tmp_path):
    suite = Suite("one", (Setting("a", QueueModel((1, 3), 0.6)),), ("a2c",), seeds=2, steps=200)
    try:
        far = benchmark(suite, tmp_path / "far", cluster=cluster.scheduler_address)
        assert len(cluster_module._warm_workers) == 1  # both runs used one process
    finally:
        while cluster_module._warm_workers:
            cluster_module._warm_workers.pop().close()
    near = benchmark(suite, tmp_path / "near", seed=1, seeds=1, jobs=0)
    assert far.failures == []
    assert far.rows[1] | {"seconds": 0} == near.rows[0] | {"seconds": 0}
    assert (tmp_path / "far/runs/a/a2c/seed-0/model.zip").exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_the_loss_of_a_cluster_ends_the_benchmark(cluster, tmp_path, monkeypatch, lost):
    monkeypatch.setattr(cluster_module, "_LOST_SECONDS", 2)
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 2)
    first = tmp_path / "first"

    def learner(model, seed):
        time.sleep(2 * first.exists())
        first.touch()
        return LongestQueue(model)

    def lose(done, total):
        if done == 1:
            cluster.scale(0) if lost == "workers" else cluster.sync(cluster.scheduler.close)

    address = cluster.scheduler_address
    result = benchmark(SUITE, tmp_path / "out", learner, 3, cluster=address, progress=lose)
    assert len(result.rows) == 3 - len(result.failures) >= 1
    assert lost in result.failures[-1].reason


def test_failed_baselines_pictures_or_report_lose_no_run(tmp_path, monkeypatch, caplog):
    suite = Suite("two", (*SUITE.settings, Setting("odd", QueueModel((1, 2), 0.5))), seeds=1)
    scored = runner._scored_baselines

    def fail(*arguments):
        raise MemoryError

    def longest(model, seed):
        return LongestQueue(model)

    with monkeypatch.context() as patch:
        patch.setattr(
            runner, "_scored_baselines", lambda s, r: fail() if s.name == "odd" else scored(s, r)
        )
        patch.setattr(figures, "setting_decisions", fail)
        result = benchmark(suite, tmp_path, longest, jobs=0)
        assert [row["beats_timetable"] for row in result.rows] == [True, None]
        for words in ("odd, the baselines failed: MemoryError", "even, the pictures failed"):
            assert words in (tmp_path / "report.html").read_text()
        assert "in _baselines" in caplog.text  # a bug of ours gets its traceback
        patch.setattr(files, "render_page", fail)
        assert benchmark(suite, tmp_path, longest).failures[-1].algo == "the report"
        assert len((tmp_path / "results.csv").read_text().splitlines()) == 3
    assert benchmark(suite, tmp_path, longest).failures == []
