"""Folders written by releases. They must open for good, so never regenerate one: add another."""

import csv
import json
import shutil
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parents[2] / "fixtures"


def released_columns(folder):
    with (folder / "results.csv").open() as table:
        return [",".join(row[:17]) for row in csv.reader(table)]


def test_a_version_1_run_scores_as_it_did(twoq):
    stored = json.loads((FIXTURES / "run-v1" / "run.json").read_text())["score"]
    rescored = twoq("evaluate --json", FIXTURES / "run-v1").policies["ppo"]
    assert rescored["cost"] == pytest.approx(stored["cost"], rel=1e-6)


def test_a_version_1_benchmark_opens_whole_and_grows(twoq, tmp_path):
    folder = shutil.copytree(FIXTURES / "benchmark-v1", tmp_path / "benchmark")
    stored = (folder / "results.csv").read_text()
    (folder / "results.csv").unlink()
    command = "benchmark paper --setting gamma0.8-r5 --seeds 1 --steps 20000 --algo"
    assert twoq(f"{command} dqn --out", folder).code == 0
    assert released_columns(folder) == stored.splitlines()
    assert (folder / "report.html").read_text().count("<img") == 2

    assert twoq(f"{command} a2c --out", folder).code == 0
    assert set(stored.splitlines()) < set(released_columns(folder))
