"""`solve_pomdp` on the suite `memory`, beside a simulation of the belief rule."""

from collections.abc import Iterator
from functools import partial

from baselines import Belief, simulate, solve_pomdp
from benchmarks.measuring import Result, process_usage, seconds, speed_ratio
from training.benchmarking.suites import SUITES

EPISODES = 4096
_SOLVE_ALL = """
from baselines import solve_pomdp
from training.benchmarking.suites import SUITES
for setting in SUITES["memory"].settings:
    solve_pomdp(setting.model)
"""


def measure() -> Iterator[Result]:
    """Yield each model's time, and then the most memory that any of them takes."""
    for setting in SUITES["memory"].settings:
        model = setting.model
        simulating = partial(seconds, partial(simulate, model, Belief(model), EPISODES))
        solving = partial(seconds, partial(solve_pomdp, model))
        ratio, detail = speed_ratio(simulating, solving, rounds=3)
        name = f"solve_pomdp over simulating Belief, {setting.name}"
        yield Result(name, ratio, "times as long", at_most=10, detail=detail)
    usage = process_usage(_SOLVE_ALL, rounds=1)
    yield Result("solve_pomdp on all five", usage.megabytes, "MB", at_most=1000)
