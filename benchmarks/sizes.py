"""Whole fresh processes, each beside one that only imports the libraries that it needs."""

from collections.abc import Iterator

from benchmarks.measuring import Baseline, Result, beside_process, command_code

_IMPORTS = "from baselines import *; from twoq_env import QueueModel\n"
_HIGH_RATES = _IMPORTS + "model = QueueModel((100, 900), 0.999)\n"
_THREE_WITH_SETUPS = _IMPORTS + "solve(QueueModel((1, 2, 4), setup_times=(2, 2, 2)))"
_MANY_PHASES = _IMPORTS + "from benchmarks.models import day; solve(day(144))"
_TOO_MANY_QUEUES = f"""{_IMPORTS}
try:
    solve(QueueModel(range(1, 33)))
except TooLargeError:
    pass
else:
    raise AssertionError("it was not refused")
"""
_UNTRAINED_NETWORK = f"""{_IMPORTS}
import contextlib, stable_baselines3, training
model = QueueModel((1, 2, 4))
with contextlib.suppress(TooLargeError):
    evaluate(model, stable_baselines3.PPO("MlpPolicy", training.make_vec_env(model, 1), seed=0))
"""
_WITHOUT_TORCH = "assert 'torch' not in sys.modules"
_FOUR_QUEUES = _IMPORTS + "solve(QueueModel((0.5, 1, 2, 4)))"

_LIBRARIES = "import gymnasium, scipy.sparse.linalg, scipy.special, typer"
_BARE = Baseline("the imports", _LIBRARIES)
_WITH_TORCH = Baseline("the imports with PyTorch", f"{_LIBRARIES}, stable_baselines3")

# Each has its name, its code, its baseline, and its limits on the ratio and on the megabytes.
_JOBS = (
    ("solve, rates (100, 900)", _HIGH_RATES + "solve(model)", _BARE, 3, 500),
    ("evaluate CAW there", _HIGH_RATES + "evaluate(model, CAW(model))", _BARE, 2, 500),
    ("solve, four queues", _FOUR_QUEUES, _BARE, 6.5, 1000),
    ("solve, three queues, set-up 2", _THREE_WITH_SETUPS, _BARE, 2.5, 1000),
    ("solve, 144 phases", _MANY_PHASES, _BARE, 3, 1000),
    ("refuse an untrained network", _UNTRAINED_NETWORK, _WITH_TORCH, 20),
    ("refuse 32 queues", _TOO_MANY_QUEUES, _BARE, 2),
    ("twoq --help", command_code("--help") + _WITHOUT_TORCH, _BARE, 1),
    ("twoq solve", command_code("solve") + _WITHOUT_TORCH, _BARE, 2.5),
)


def measure() -> Iterator[Result]:
    """Yield each job's time and memory."""
    for job in _JOBS:
        yield from beside_process(*job)
