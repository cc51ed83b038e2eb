import pytest

from baselines.scoring.rows import Row
from training import BenchmarkResult, Failure, Setting, SettingResult
from training.benchmarking.folder import Baselines
from training.runs.run import CurvePoint, Run
from twoq_env import QueueModel

MODEL = QueueModel((1, 3), 0.6)


def score(name, gap, **fields):
    return Row(name, 100 * (1 + gap), gap, error_bound=1e-5, **fields)


def run(algo, seed, gap, reference, **fields):
    """A run whose gap falls to `gap` from 10% above it."""
    curve = [CurvePoint(10, gap + 0.1, None), CurvePoint(100, gap, None)]
    defaults = {"recipe": None, "curve": curve, "budget": 100, "steps_used": 100}
    return Run(
        algo=algo,
        seed=seed,
        model=MODEL,
        blind=False,
        reference=reference,
        score=score(algo, gap),
        decisions=None,
        seconds=1.5 + seed,
        versions={},
        agent_sha256=None,
        **defaults | fields,
    )


def invent(gaps, to_a_heuristic=(), proven=True, reference="optimal", **run_fields):
    """Make a result from `gaps[algo][setting]`, a list by seed in which None is a failed run.

    The best heuristic has a gap of 2%, unless it is the reference, and the timetable one of 5%.
    """
    settings = []
    failures = []
    for name in dict.fromkeys(name for by_setting in gaps.values() for name in by_setting):
        gap_to = "caw" if name in to_a_heuristic else reference
        rows = [
            score("caw", 0 if name in to_a_heuristic else 0.02),
            score("best-timetable", 0.05, proven=proven),
        ]
        runs = []
        for algo in sorted(gaps):
            for seed, gap in enumerate(gaps[algo].get(name, [])):
                if gap is None:
                    failures.append(Failure(name, algo, seed, "the loss is NaN"))
                else:
                    runs.append(run(algo, seed, gap, gap_to, **run_fields))
        baselines = Baselines(reference=gap_to, rows=rows)
        settings.append(SettingResult(Setting(name, MODEL), baselines, runs))
    return BenchmarkResult("invented", settings, failures)


@pytest.fixture
def result_of():
    return invent
