"""Folders written by releases. They must open for good, so never regenerate one: add another."""

import json
import shutil
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parents[2] / "fixtures"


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
    assert (folder / "results.csv").read_text() == stored
    assert (folder / "report.html").read_text().count("<img") == 2

    assert twoq(f"{command} a2c --out", folder).code == 0
    assert set(stored.splitlines()) < set((folder / "results.csv").read_text().splitlines())
