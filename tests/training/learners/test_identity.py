"""What counts as the same learner."""

import cmath
import copy
import functools
import importlib
import json
import math
import os
import plistlib
import subprocess
import sys
import threading
import wave
from typing import NamedTuple

import numpy as np
import pytest

from baselines import solve
from training.learners.identity import of_function
from training.learners.learner import Learner
from training.learners.user_code import UserCode
from twoq_env import QueueModel

SCRIPT = """
import functools
from dataclasses import dataclass, field

RATE = 0.1
SEEDS = 3
size = 1

@dataclass
class Net:
    layers: list = field(default_factory=lambda: [16])

    @property
    def size(self):
        return 8

@functools.cache
def helper():
    return [Net().size * RATE for _ in range(2)]

def make(decay):
    def learn(model, seed, budget, width=4):
        # a comment
        import late_helper
        size = 2
        return helper(), budget.SEEDS, size, decay, learn
    return learn

inner = make(0.5)
inner.bonus = 1
learners = dict(other=lambda m, s: 0, mine=lambda m, s, b: inner(m, s, b), seeds=1)
"""


@pytest.mark.parametrize(
    ("old", "new", "is_noticed"),
    [
        ("0.1", "0.2", True),
        ("return 8", "return 9", True),
        ("[16]", "[32]", True),
        ("* RATE", "/ RATE", True),
        ("width=4", "width=5", True),
        ("make(0.5)", "make(0.6)", True),
        ("inner(m, s, b)", "inner(m, 0, b)", True),
        ("LATE = 1", "LATE = 2", True),
        ("bonus = 1", "bonus = 2", True),
        ("SEEDS = 3", "SEEDS = 5", False),
        ("size = 1", "size = 5", False),
        ("# a comment", "\n", False),
        ("seeds=1", "seeds=2", False),
        ("m, s: 0", "m, s: 100", False),
    ],
)
def test_a_function_is_known_by_all_that_it_uses(tmp_path, monkeypatch, old, new, is_noticed):
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for name, after in (("before.py", old), ("after.py", new)):
        source = SCRIPT.replace(old, after)
        (tmp_path / name).write_text(source)
        (tmp_path / "late_helper.py").write_text("LATE = 1".replace(old, after))
        names = {"__name__": "script"}
        exec(compile(source, tmp_path / name, "exec"), names)
        found.append(Learner.of(names["learners"]["mine"]).record)
    assert found[0].unread == ()
    assert found[0].differs_from(found[1]) == is_noticed


def learn(model, seed, budget, value=None): ...


def with_value(value):
    return of_function(functools.partial(learn, value=value))


@pytest.mark.slow
def test_arguments_are_compared_by_value():
    import torch
    from stable_baselines3.common.utils import LinearSchedule

    def network(weight):
        layer = torch.nn.Linear(2, 2, bias=False)
        torch.nn.init.constant_(layer.weight, weight)
        return torch.nn.Sequential(layer, torch.nn.ReLU())

    for make in (
        lambda x: torch.tensor([x, 1.0]),
        lambda x: network(1.0).requires_grad_(x > 1),
        lambda x: torch.tensor(x, dtype=torch.bfloat16),
        lambda x: torch.zeros(x, 6 // x),
        lambda x: np.zeros((x, 6 // x)),
        lambda x: np.insert(np.zeros(5000), 2500, x),
        lambda x: LinearSchedule(x, 0, 1),
        lambda x: {"a": {frozenset([x, "b"])}},
        lambda x: [None, torch.nn.ReLU, torch.nn.Tanh][x],
        lambda x: [None, torch.relu, torch.tanh][x],
        lambda x: QueueModel((1, x)),
        np.random.default_rng,
        network,
    ):
        assert with_value(make(1)) == with_value(make(1)) != with_value(make(2))
        assert with_value(make(1)).unread == ()


class Scaled:
    """A decorator that is an object, with a value of its own."""

    def __init__(self, function, factor):
        functools.update_wrapper(self, function)
        self.factor = factor


def test_a_decorators_own_values_count():
    first, again, other = (with_value(Scaled(learn, factor)) for factor in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("one", "other"),
    [(math.sqrt, cmath.sqrt), (json.dumps, plistlib.dumps), (wave.Error, copy.Error)],
)
def test_namesakes_from_two_libraries_differ(one, other):
    assert with_value(one) != with_value(other)


def test_using_a_model_does_not_change_it():
    model = QueueModel((1, 2), 0.5)
    before = with_value(model)
    solve(model)
    assert with_value(model) == before


@pytest.mark.slow
def test_another_process_finds_the_same_digest(tmp_path):
    (tmp_path / "script.py").write_text(
        f"{SCRIPT}\nfrom training.learners.identity import of_function\n"
        "print(of_function(functools.partial(inner, width={'a', 'b', 'c', Net, object()})))"
    )
    command = [sys.executable, tmp_path / "script.py"]
    first, second = (
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"
    )
    assert first == second


def test_what_cannot_be_read_is_named():
    assert with_value(threading.Lock()).unread == ("a value of type lock",)
    assert of_function(eval("lambda model, seed: 0")).unread == ("the source of <lambda>",)


@pytest.mark.parametrize("name", ["__annotate__", "__annotate_func__"])
def test_the_function_that_python_writes_for_annotations_is_no_code_of_the_learners(name):
    """Python adds it from 3.14. A function with no source stands in for it on any version."""

    class Options:
        width = 8

    decorated = Scaled(learn, 1)
    before = with_value([Options, decorated])
    for owner in (Options, decorated):
        setattr(owner, name, eval("lambda format: {}"))
    assert with_value([Options, decorated]) == before


def test_annotated_code_is_read_whole():
    class Options(NamedTuple):
        width: int = 8

    def annotated(width: int): ...

    assert with_value([Options(), Scaled(annotated, 1)]).unread == ()


def test_literal_arguments_are_part_of_a_learner_and_are_recorded(tmp_path):
    (tmp_path / "mine.py").write_text("def learn(model, seed, budget, rate, **more): ...")

    def record(arguments):
        return Learner.of(UserCode.find(f"{tmp_path}/mine.py:learn{arguments}")).record

    assert record("(rate=0.1, width=8)") == record("(width=8, rate=1e-1)")
    assert record("(rate=0.1, width=8)").settings == {"rate": 0.1, "width": 8}
    assert record("(rate=0.1)").differs_from(record("(rate=0.2)"))
    with pytest.raises(ValueError, match="defaults or values"):
        record("")
    with pytest.raises(ValueError, match="multiple values for argument 'seed'"):
        record("(rate=0.1, seed=3)")


@pytest.mark.slow
def test_large_arrays_are_recorded_by_their_shape_and_still_compared():
    import torch

    def record(value):
        return Learner.of(functools.partial(learn, value=value)).record

    zeros = record({"weight": torch.zeros(200, 200), "bias": np.zeros(2)})
    ones = record({"weight": torch.ones(200, 200), "bias": np.zeros(2)})
    assert zeros.settings == {"value": {"weight": "Tensor of shape (200, 200)", "bias": [0, 0]}}
    assert zeros.differs_from(ones)
    assert record(torch.eye(2).to_sparse()).unread == ("a value of type Tensor",)


def test_a_value_that_a_script_sets_in_its_own_module_counts(tmp_path, monkeypatch):
    (tmp_path / "own_config.py").write_text("RATE = 0.1\nSEEDS = 3")
    monkeypatch.syspath_prepend(tmp_path)
    config = importlib.import_module("own_config")
    del sys.modules["own_config"]
    monkeypatch.setitem(sys.modules, "own_config", config)  # so that it is gone after the test

    def configured(model, seed, budget):
        return config.RATE

    before = of_function(configured)
    config.SEEDS = 5
    assert of_function(configured) == before
    config.RATE = 0.2
    assert of_function(configured) != before
