import csv
import json
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from baselines.scoring.scorer import scorer_for
from training.cli import score_table
from twoq_env import QueueModel
from twoq_env.view import View

pytestmark = pytest.mark.usefixtures("short_watch", "short_probe")

FIXTURES = Path(__file__).parents[2] / "fixtures"
QUICK = "--rates 1,5 --gamma 0.8 --steps 300"


def test_solve_ranks_the_baselines_and_gives_advice(twoq):
    result = twoq("solve --json")
    rows = result.policies
    assert list(rows) == [
        "optimal",
        "whittle",
        "caw",
        "cyclic-k*",
        "longest-queue",
        "round-robin",
        "cyclic-r",
    ]
    assert rows["cyclic-k*"]["gap"] == pytest.approx(871.86567 / 793.16843 - 1, abs=1e-6)
    assert result.json["k_star"] == 3
    assert result.json["saving"] == pytest.approx(1 - 793.16843 / 871.86567, abs=1e-6)
    text = twoq("solve").out
    assert all(
        part in text
        for part in ("serve queue 1 three times, then queue 0", "k* = 3", "save 9.0%", "fewer than")
    )


@pytest.mark.slow
def test_a_large_system_is_estimated_with_paired_intervals(twoq):
    command = "solve --rates 0.25,0.5,0.75,1,2,3,4,8 --gamma 0.8"
    result = twoq(command, "--json")
    rows = result.policies
    assert (result.json["reference"], "optimal" in rows) == ("whittle", False)
    assert [rows[name]["exact"] for name in ("whittle", "best-timetable")] == [False, True]
    longest = rows["longest-queue"]
    (low, high), (cost_low, cost_high) = longest["gap_interval"], longest["interval"]
    assert low < longest["gap"] < high
    assert high - low < (cost_high - cost_low) / longest["cost"] / 2
    text = twoq(command).out
    assert "estimate" in text
    assert "not proven best" in text
    # At this discount the quietest queue is not worth a visit, so there is no long-run cost.
    assert "that timetable all but never serves queue 0" in text
    assert "no timetable costs less" not in text


@pytest.mark.slow
def test_an_unproven_timetable_is_set_beside_the_long_run_bound(twoq):
    text = twoq("solve --rates 2,2,3,3,3,4,4,4 --gamma 0.7").out
    found = re.search(r"costs less than ([\d.]+) a period\. This one costs (\d+\.?\d*)", text)
    bound, cost = map(float, found.groups())
    assert bound == pytest.approx((2 * 2**0.5 + 3 * 3**0.5 + 3 * 2) ** 2 / 2, rel=1e-4)
    assert cost > bound


@pytest.mark.parametrize(
    ("name", "built_in", "times"), [("ppo", True, 1), ("ppo", False, 0), ("mine", True, 0)]
)
def test_a_ranking_says_what_the_built_in_agents_are(capsys, name, built_in, times):
    scorer = scorer_for(View(QueueModel((1, 2), 0.5)))
    agents = [replace(scorer.rows[-1], name=name)] * 2
    score_table.print_ranking(scorer, scorer.rows + agents, built_in)
    assert capsys.readouterr().out.count("with our network and scaling") == times


def test_overload_is_said(twoq):
    assert "overloaded" in twoq("solve --rates 2,2 --capacity 3 --gamma 0.5").err
    assert "overloaded" not in twoq("solve --rates 2,2 --capacity 5 --gamma 0.5").err


@pytest.mark.slow
def test_compare_saves_everything_and_overwrites_nothing_unasked(twoq, tmp_path):
    result = twoq(f"compare {QUICK} --json --out", tmp_path)
    assert result.err.count("with our network and scaling") == 1
    rows = result.policies
    assert [row["gap"] for row in rows.values()] == sorted(row["gap"] for row in rows.values())
    with (tmp_path / "results.csv").open() as table:
        assert [row["name"] for row in csv.DictReader(table)] == list(rows)
    for algo in ("ppo", "dqn", "a2c"):
        again = twoq("evaluate --json", tmp_path / algo).policies[algo]
        assert again["cost"] == pytest.approx(rows[algo]["cost"], rel=1e-9)
    for picture in ("decisions.png", "curves.png"):
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")

    before = (tmp_path / "ppo" / "model.zip").read_bytes()
    assert "--overwrite" in twoq(f"compare {QUICK} --out", tmp_path).error
    assert "--overwrite" in twoq(f"train {QUICK} --out", tmp_path / "ppo").error
    assert (tmp_path / "ppo" / "model.zip").read_bytes() == before
    assert twoq(f"train {QUICK} --seed 1 --overwrite --out", tmp_path / "ppo").code == 0
    assert (tmp_path / "ppo" / "model.zip").read_bytes() != before


@pytest.mark.slow
def test_blind_agents_are_ranked_against_the_timetable_with_their_cycle(twoq, tmp_path):
    result = twoq(f"compare {QUICK} --steps 16000 --blind --algo ppo --json --out", tmp_path)
    assert result.json["reference"] == "cyclic-k*"
    assert set(result.policies["ppo"]["timetable"]["cycle"]) == {0, 1}
    shutil.copy(tmp_path / "ppo" / "model.zip", tmp_path / "bare.zip")
    bare = twoq("evaluate --rates 1,5 --gamma 0.8 --json", tmp_path / "bare.zip")
    assert bare.policies["ppo"] == result.policies["ppo"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["--rates 1,1,2 --capacity 7 --holding-costs 2,1,1", "--rates 1,1,1,1,2,2,2,2"]
)
def test_compare_serves_the_wider_models(twoq, tmp_path, model):
    rows = twoq(f"compare {model} --gamma 0.5 --steps 1 --algo ppo --json --out", tmp_path).policies
    assert rows["ppo"]["exact"] == ("optimal" in rows) == ("capacity" in model)
    assert (tmp_path / "decisions.png").exists()


@pytest.mark.slow
def test_paper_shows_the_misprint_and_saves_the_figure(twoq, tmp_path):
    lines = [line.split() for line in twoq("paper --out", tmp_path).out.splitlines()]
    assert ["0.99", "9", "OPT", "718.22", "799.35", "793.68", "misprint"] in lines
    assert {path.name for path in tmp_path.iterdir()} == {"table1.csv", "figure1.png"}
    assert twoq("paper --json").json["figure"]["cost"]["4"] == pytest.approx(46.201809)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve --rates -1,9", "rates must be positive"),
        ("solve --rates nan,9", "rates must be positive"),
        ("solve --rates 1;9", "--rates takes numbers"),
        ("solve --gamma 1", "gamma must be"),
        ("solve --gamma high", "--gamma"),
        ("solve --holding-costs 1", "--holding-costs needs 2"),
        ("solve --capacity 0", "capacity must be"),
        ("solve --speed 3", "--speed"),
        ("resolve", "resolve"),
        ("compare --algo sac", "ppo, dqn, a2c"),
        ("compare --steps 0", "steps must be"),
        ("train", "--out"),
        ("train --out x --algo ppo --algo dqn", "one --algo"),
        ("evaluate nowhere", "does not exist"),
        ("evaluate .", "no run.json"),
        ("benchmark easy --out x", "paper, blind, hard"),
        ("benchmark paper --out x --seeds 0", "seeds must be"),
        ("benchmark paper --out x --setting none", "no setting"),
        ("replay nowhere.csv --period 1s", "No such file"),
    ],
)
def test_bad_input_exits_with_one_line_and_writes_nothing(
    twoq, tmp_path, monkeypatch, command, cause
):
    monkeypatch.chdir(tmp_path)
    assert cause in twoq(command).error
    assert not list(tmp_path.iterdir())


def edit(**changes):
    return lambda content: json.dumps(json.loads(content) | changes).encode()


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("run.json", lambda content: content[:50], "damaged"),
        ("run.json", lambda content: b"[]", "damaged"),
        ("run.json", edit(model={"rates": [1, -1]}), "damaged"),
        ("run.json", edit(version=99), "upgrade twoq-env"),
        ("model.zip", lambda content: content[:-9], "damaged"),
    ],
)
def test_a_damaged_run_is_named(twoq, tmp_path, name, damage, cause):
    path = shutil.copytree(FIXTURES / "run-v1", tmp_path / "run") / name
    path.write_bytes(damage(path.read_bytes()))
    error = twoq("evaluate", path.parent).error
    assert name in error
    assert cause in error


def test_a_file_that_is_no_agent_is_named(twoq, tmp_path):
    (tmp_path / "notes.zip").write_text("notes")
    assert "not a whole Stable-Baselines3 zip" in twoq("evaluate", tmp_path / "notes.zip").error


@pytest.mark.parametrize(
    ("command", "module", "extra"),
    [
        ("compare --out", "stable_baselines3", "train"),
        ("benchmark paper --out", "stable_baselines3", "train"),
        ("benchmark paper --cluster 127.0.0.1:1 --out", "distributed", "cluster"),
    ],
)
def test_a_missing_extra_names_its_install(twoq, tmp_path, monkeypatch, command, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in twoq(command, tmp_path).error
