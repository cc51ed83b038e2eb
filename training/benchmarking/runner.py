"""Runs settings × algorithms × seeds, doing only what a folder lacks."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path

from threadpoolctl import threadpool_limits

from baselines.scoring.yardstick import yardstick_for
from training.agents.trainer import checked_seed
from training.benchmarking import executors
from training.benchmarking.folder import Baselines, BenchmarkFolder, Manifest, check_name
from training.benchmarking.results import BenchmarkResult, Failure, SettingResult
from training.benchmarking.suites import Setting, Suite, suite_named
from training.extras import require
from training.runs.run import Job, Learner, Run
from training.runs.storage import write_atomically, write_csv
from twoq_env.model import Progress, whole_number
from twoq_env.view import View

Algos = Sequence[str] | Mapping[str, Learner | None] | Learner | str


def benchmark(
    suite: str | Suite,
    out: str | Path,
    algos: Algos | None = None,
    seeds: int | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> BenchmarkResult:
    """Scores every run against the baselines, and writes `results.csv` and `report.html`.

    Each run is stored as it ends, and a second call does only what is missing. The result
    covers every run in the folder, as `rows`, `by_setting` and `summaries`. A run that fails is
    listed in its `failures`.

    Args:
        suite: "paper", "blind", "hard", or a `Suite` of your own.
        out: The folder.
        algos: Built-in names; or a function from a model and a seed to a policy; or a dict
            from names to such functions, with None for a built-in one.
        seeds: How many seeds, counting up from `seed`.
        seed: The first seed.
        steps: The budget of each built-in algorithm, in place of its default.
        jobs: How many processes to use on this machine. The default is one a core.
        cluster: A Dask scheduler's address, to run there instead.
        progress: Called with the runs ended and the runs to do.
    """
    suite = suite_named(suite) if isinstance(suite, str) else suite
    if jobs is not None:
        jobs = whole_number("jobs", jobs, least=1)
        if cluster is not None:
            raise ValueError(
                "jobs is for this machine, and a cluster has its own workers; drop one"
            )
    count = whole_number("seeds", suite.seeds if seeds is None else seeds, least=1)
    wanted = _wanted(suite, algos or suite.algos, range(checked_seed(seed), seed + count), steps)

    folder = BenchmarkFolder(Path(out))
    with folder.locked():
        manifest = folder.merged_manifest(suite, steps)
        stored = {setting: folder.runs(setting) for setting in manifest.settings}
        missing = [(each, job) for each, job in wanted if _is_missing(job, stored[each], folder)]
        if any(job.learner is None for _, job in missing) and cluster is None:
            require("train")
        if cluster is not None:
            require("cluster")
        folder.save_manifest(manifest)
        failures = _run(missing, folder, jobs, cluster, progress or (lambda done, total: None))
        return _publish(folder, manifest, failures)


def _wanted(
    suite: Suite, algos: Algos, seeds: range, steps: int | None
) -> list[tuple[Setting, Job]]:
    learners: Mapping[str, Learner | None]
    if isinstance(algos, Mapping):
        learners = algos
    elif callable(algos):
        learners = {getattr(algos, "__name__", "agent").strip("<>"): algos}
    else:
        learners = dict.fromkeys([algos] if isinstance(algos, str) else algos)
    names = [setting.name.casefold() for setting in suite.settings]
    if not names or len(set(names)) < len(names):
        raise ValueError("a suite needs at least one setting, and each needs its own name")
    wanted = []
    for setting in suite.settings:
        check_name("the setting", setting.name)
        for algo, learner in learners.items():
            if not isinstance(algo, str) or not (learner is None or callable(learner)):
                raise TypeError("give learners as a dict from names to functions of (model, seed)")
            check_name("the algorithm", algo)
            model, blind = setting.model, setting.blind
            wanted += [(setting, Job(model, blind, algo, seed, steps, learner)) for seed in seeds]
    return wanted


def _is_missing(job: Job, stored: list[Run], folder: BenchmarkFolder) -> bool:
    siblings = [run for run in stored if run.algo == job.algo]
    if any(run.seed == job.seed for run in siblings):
        return False
    if any(run.recipe != job.recipe() for run in siblings):
        raise ValueError(
            f"the {job.algo} runs in {folder.path} were made with other hyperparameters, and new "
            "seeds would not be comparable; use another folder"
        )
    return True


def _run(
    missing: list[tuple[Setting, Job]],
    folder: BenchmarkFolder,
    processes: int | None,
    cluster: str | None,
    progress: Progress,
) -> list[Failure]:
    if not missing:
        return []
    jobs, failures = [job for _, job in missing], []
    if cluster is None:
        outcomes = executors.on_this_machine(jobs, processes)
    else:
        outcomes = executors.on_cluster(jobs, cluster)
    progress(0, len(jobs))
    with closing(outcomes):
        for ended, (position, outcome) in enumerate(outcomes, start=1):
            setting, job = missing[position]
            if isinstance(outcome, str):
                failures.append(Failure(setting.name, job.algo, job.seed, outcome))
            else:
                outcome.save(folder.run_path(setting, job.algo, job.seed))
            progress(ended, len(jobs))
    return sorted(failures)


def _publish(
    folder: BenchmarkFolder, manifest: Manifest, failures: list[Failure]
) -> BenchmarkResult:
    from training.benchmarking.report import render_report

    settings = []
    with threadpool_limits(1):  # as in the runs, so that both round alike
        for setting in manifest.settings:
            path = folder.baselines_path(setting)
            if not path.exists():
                yardstick = yardstick_for(View(setting.model, setting.blind))
                Baselines(reference=yardstick.reference, rows=yardstick.rows).save(path)
            settings.append(SettingResult(setting, Baselines.load(path), folder.runs(setting)))
    result = BenchmarkResult(manifest.suite, settings, failures)
    write_csv(folder.path / "results.csv", result.rows, result.COLUMNS)
    write_atomically(folder.path / "report.html", render_report(result))
    return result
