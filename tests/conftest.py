import json
import os
from dataclasses import dataclass

import pytest

# The tests run in parallel, and library threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


@dataclass
class Output:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    @property
    def policies(self):
        return {row["name"]: row for row in self.json["policies"]}

    @property
    def error(self):
        """The one line that bad input must end with."""
        assert (self.code, self.out) == (2, "")
        (line,) = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert self.err.endswith(line + "\n")
        return line


@pytest.fixture
def twoq(capsys):
    """Runs the command in this process: words in one string, then any further arguments."""
    from training.cli import main

    def run(words, *more):
        capsys.readouterr()
        code = main([*words.split(), *map(str, more)])
        return Output(code, *capsys.readouterr())

    return run


@pytest.fixture
def short_watch(monkeypatch):
    """Watching for unserved queues takes most of a small run's time, and has tests of its own."""
    monkeypatch.setattr("baselines.scoring.losses._SHORTEST_WATCH", 40)


@pytest.fixture
def short_probe(monkeypatch):
    """A score asks a policy the same thing many times, to catch one that samples its actions.

    That has tests of its own. A policy that does not sample gets the same score with fewer.
    """
    monkeypatch.setattr("baselines.policies.checked._PROBE_REPEATS", 2)
    monkeypatch.setattr("baselines.policies.checked._SLOW_PROBE_REPEATS", 2)
