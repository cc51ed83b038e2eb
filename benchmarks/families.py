"""Solving and scoring a family, beside doing so for its members one by one."""

from collections.abc import Callable, Iterator
from functools import partial

from baselines import LongestQueue, evaluate, solve
from benchmarks.measuring import Result, seconds, speed_ratio
from training.benchmarking.suites import SUITES
from twoq_env import QueueModel, family

_SETTINGS = {setting.name: setting for setting in SUITES["transfer"].settings}


def measure() -> Iterator[Result]:
    """Yield a ratio for each kind of work and each family."""
    many = _SETTINGS["interpolate"].train_on
    families = {
        "256 members": many,
        "256 hidden members": family([member.rates for member in many.members], hidden=True),
        "three queues": _SETTINGS["three-queues"].model,
        "set-ups": _SETTINGS["setups"].model,
    }
    works = {
        "solve": solve,
        "evaluate a rule": lambda model: evaluate(model, LongestQueue(model)),
        "evaluate a function": _evaluate_a_function,
    }
    for kind, work in works.items():
        for name, model in families.items():
            one_by_one = partial(seconds, partial(_on_each_member, work, model))
            ratio, detail = speed_ratio(one_by_one, partial(seconds, partial(work, model)), 3)
            yield Result(f"{kind}, {name}", ratio, "times as long", at_most=2, detail=detail)


def _evaluate_a_function(model: QueueModel) -> None:
    evaluate(model, lambda seen: seen[:, : model.n_queues].argmax(axis=1))


def _on_each_member(work: Callable[[QueueModel], object], model: QueueModel) -> None:
    for member in model.members:
        work(member)
