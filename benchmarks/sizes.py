"""Limits on time and memory, each for a whole fresh process."""

from collections.abc import Iterator

from benchmarks.measuring import Result, medians

_IMPORTS = "from baselines import *; from twoq_env import QueueModel\n"
_LARGE = "model = QueueModel((100, 900), 0.999)\n"
_REFUSAL = "try: solve(QueueModel(range(1, 33)))\nexcept TooLargeError: pass\nelse: assert False"
_SETUPS = "solve(QueueModel((1, 2, 4), setup_times=(2, 2, 2)))"
_UNTRAINED = """
import contextlib, stable_baselines3, training
model = QueueModel((1, 2, 4))
with contextlib.suppress(TooLargeError):
    evaluate(model, stable_baselines3.PPO("MlpPolicy", training.make_vec_env(model, 1), seed=0))
"""
_COMMAND = (
    "import sys; from training.cli import main\n"
    "assert main([{!r}]) == 0 and 'torch' not in sys.modules"
)


def measure() -> Iterator[Result]:
    for name, code, most_seconds, most_megabytes in (
        ("solve, rates (100, 900)", _IMPORTS + _LARGE + "solve(model)", 2, 500),
        ("evaluate CAW there", _IMPORTS + _LARGE + "evaluate(model, CAW(model))", 2, 500),
        ("solve, four queues", _IMPORTS + "solve(QueueModel((0.5, 1, 2, 4)))", 5, 1000),
        ("solve, three queues, set-up 2", _IMPORTS + _SETUPS, 10, 1000),
        ("solve, 144 phases", "from benchmarks.solving import *\nsolve(day(144))", 10, 1000),
        ("refuse an untrained network", _IMPORTS + _UNTRAINED, 20, None),
        ("refuse 32 queues", _IMPORTS + _REFUSAL, 1, None),
        ("twoq --help", _COMMAND.format("--help"), 1.5, None),
        ("twoq solve", _COMMAND.format("solve"), 1.5, None),
    ):
        took, megabytes = medians(code)
        yield Result(name, took, "s", at_most=most_seconds)
        if most_megabytes is not None:
            yield Result(name, megabytes, "MB", at_most=most_megabytes)
