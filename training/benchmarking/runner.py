"""Runs settings × algorithms × seeds, doing only what a folder lacks."""

import logging
from contextlib import closing
from pathlib import Path

from baselines.scoring.scorer import scorer_for
from baselines.threads import one_thread
from training.agents.algorithms import ALGORITHMS
from training.agents.recipes import recipe_for
from training.agents.trainer import checked_seed
from training.benchmarking.failures import NotMade
from training.benchmarking.folder import Baselines, BenchmarkFolder, Manifest
from training.benchmarking.plan import Algos, Plan, algorithms_of
from training.benchmarking.results import BenchmarkResult, Failure, SettingResult
from training.benchmarking.suite_file import check_settings, find_suite
from training.benchmarking.suites import Setting, Suite
from training.benchmarking.workers.cluster import on_cluster
from training.benchmarking.workers.local import in_this_process, on_this_machine
from training.extras import require
from training.learners.tracebacks import one_line
from twoq_env.checks import whole_number
from twoq_env.errors import InputError
from twoq_env.types import Progress
from twoq_env.view import View


def benchmark(
    suite: str | Path | Suite,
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
    """Run each algorithm on each setting with each seed, and write a report.

    Each run is stored as it ends, and a second call does only what is missing or has failed.
    `results.csv`, `report.html` and `figures/` always cover the whole folder.

    Args:
        suite: The name of one of ours, a TOML file, or a `Suite`.
        out: The folder.
        algos: Built-in names; or a function from a model, a seed and perhaps a `Budget` to a
            policy; or a dict from names to such functions, with None for a built-in one.
            The default is the suite's.
        seeds: How many seeds, counting up from `seed`. The default is the suite's.
        seed: The first seed.
        steps: Every algorithm's budget, in place of the suite's or the default.
        jobs: How many processes to use on this machine. The default is one a core. With 0 the
            runs are made in this process, where a debugger works and a run's error propagates.
        cluster: A Dask scheduler's address, to run there instead.
        progress: Called with the runs ended and the runs to do.

    Returns:
        Every run in the folder, as `rows`, `by_setting`, `summaries` and `comparisons`. Its
        `failures` include those of earlier calls, until they are rerun. Its `notes` say what makes
        the runs less comparable than they look.

    Raises:
        InputError: An argument is bad, the folder is in use or was run with another suite or
            budget, or a learner has changed since its stored runs were made.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> from baselines import LongestQueue
        >>> from twoq_env import QueueModel
        >>> suite = Suite("small", (Setting("even", QueueModel((1, 1), gamma=0.6)),))
        >>> learners = {"longest": lambda model, seed: LongestQueue(model)}
        >>> with TemporaryDirectory() as out:
        ...     result = benchmark(suite, out, learners, seeds=1, jobs=0)
        >>> abs(result.rows[0]["gap"]) < 1e-5  # with equal rates, that rule is optimal
        True
    """
    suite = find_suite(suite) if isinstance(suite, str | Path) else suite
    check_settings(suite)
    if jobs is not None:
        jobs = whole_number("jobs", jobs, least=0)
        if cluster is not None:
            raise InputError(
                "`jobs` is for this machine, and `cluster` has its own workers; drop one"
            )
    seed_range = _seed_range(seed, suite.seeds if seeds is None else seeds)
    steps = suite.steps if steps is None else steps
    if steps is not None:
        steps = whole_number("steps", steps, least=1)
    algorithms = algorithms_of(algos or suite.algos)
    for name, learner in algorithms.items():
        if learner is None:
            recipe_for(suite.settings[0].model, name, steps)  # refuses a bad name, before any file

    folder = BenchmarkFolder(Path(out))
    plan = Plan(folder, algorithms, seed_range, steps)
    with folder.locked():
        manifest = folder.merged_manifest(suite, steps)
        stored = {setting: folder.runs(setting) for setting in manifest.settings}
        folder.check_own_folders(stored, list(algorithms))
        plan.check_learners([run for runs in stored.values() for run in runs])
        for setting in suite.settings:
            plan.add_missing_runs(setting, stored[setting])
        if cluster is not None:
            require("cluster")
        else:
            for name in {job.algo for _, job in plan.missing if job.learner is None}:
                ALGORITHMS[name].require()
        folder.save_manifest(manifest)
        not_made = []
        if plan.missing:
            not_made = _make_runs(plan, jobs, cluster, progress or (lambda done, total: None))
        return _publish(folder, manifest, plan.notes, not_made)


def _seed_range(first: int, count: int) -> range:
    count = whole_number("seeds", count, least=1)
    first = checked_seed(first)
    last = checked_seed(first + count - 1)
    return range(first, last + 1)


def _make_runs(
    plan: Plan, processes: int | None, cluster: str | None, progress: Progress
) -> list[Failure]:
    """Make the missing runs, and store each as it ends. Return those that a machine prevented."""
    jobs = [job for _, job in plan.missing]
    if cluster is not None:
        outcomes = on_cluster(jobs, cluster)
    elif processes == 0:
        outcomes = in_this_process(jobs)
    else:
        outcomes = on_this_machine(jobs, processes)

    not_made = []
    progress(0, len(jobs))
    with closing(outcomes):
        for ended, (index, outcome) in enumerate(outcomes, start=1):
            setting, job = plan.missing[index]
            if isinstance(outcome, NotMade):
                # Without a seed of its own, a failure counts against no algorithm.
                part = f"the machine for {job.algo}, seed {job.seed}"
                not_made.append(Failure(setting.name, part, None, outcome.reason))
            else:
                plan.folder.store(setting, job, outcome)
            progress(ended, len(jobs))
    return not_made


def _publish(
    folder: BenchmarkFolder, manifest: Manifest, notes: list[str], not_made: list[Failure]
) -> BenchmarkResult:
    """Read the whole folder, and write the report."""
    from training.benchmarking.report.files import write_report  # loads Matplotlib

    failures = sorted(
        Failure(setting.name, *failure)
        for setting in manifest.settings
        for failure in folder.failures(setting)
    )
    failures += not_made
    settings = []
    for setting in manifest.settings:
        runs = folder.runs(setting)
        baselines = _baselines(folder, setting, folder.reference(setting, runs), failures)
        settings.append(SettingResult(setting, baselines, runs))
    result = BenchmarkResult(manifest.suite, settings, failures, tuple(notes))
    write_report(result, folder.path)
    return result


def _baselines(
    folder: BenchmarkFolder, setting: Setting, reference: str | None, failures: list[Failure]
) -> Baselines:
    """Load a setting's baselines, or score and store them. If that fails, add to `failures`."""
    path = folder.baselines_path(setting)
    if path.exists():
        return Baselines.load(path)
    try:
        baselines = _scored_baselines(setting, reference)
    except Exception as error:  # reported like a failed run, so that the other settings go on
        logging.getLogger(__name__).exception("The baselines of %s failed.", setting.name)
        failures.append(Failure(setting.name, "the baselines", None, one_line(error)))
        return Baselines(reference=reference or "", rows=[])
    baselines.save(path)
    return baselines


def _scored_baselines(setting: Setting, reference: str | None) -> Baselines:
    """Score the baselines, against the reference that the stored runs have if there are any."""
    with one_thread():  # as in the runs, so that both round alike
        scorer = scorer_for(View(setting.model, setting.blind))
        chosen = scorer.reference_named(reference)
        return Baselines(reference=chosen.name, rows=scorer.rows_against(chosen))
