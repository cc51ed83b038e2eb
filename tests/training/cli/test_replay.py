import csv
from pathlib import Path

import pytest

from training.cli import replay as command

EXAMPLE = Path(__file__).parents[3] / "examples" / "synthetic_shuttle.csv"


def write_log(path, rows):
    path.write_text("time,queue\n" + "".join(f"{1_700_000_000 + t},{q}\n" for t, q in rows))
    return path


def test_waits_worked_by_hand(twoq, tmp_path):
    log = write_log(tmp_path / "log.csv", [(0, "b"), (4, "b"), (10, "a"), (25, "b")])
    result = twoq("replay --period 10s --json", log)
    assert result.json["periods"] == 3
    assert [(q["name"], q["rate"]) for q in result.json["queues"]] == [("a", 1 / 3), ("b", 1)]
    assert result.policies["round-robin"]["mean_wait"] == (20 + 16 + 20 + 5) / 4
    assert result.policies["longest-queue"]["mean_wait"] == (10 + 6 + 10 + 5) / 4
    limited = twoq("replay --period 10s --capacity 1 --gamma 0.5 --json", log)
    assert limited.policies["longest-queue"]["mean_wait"] == (10 + 26 + 10 + 5) / 4
    assert result.policies["round-robin"]["unserved"] == 1
    assert limited.policies["longest-queue"]["unserved"] == 1
    assert limited.policies["round-robin"]["unserved"] == 2


def test_counts_in_a_window(twoq, tmp_path):
    log = tmp_path / "log.csv"
    rows = (
        f"2024-05-13 0{hour}:00,{q},{hour * n}\n"
        for hour in range(5)
        for n, q in [(1, "a"), (2, "b")]
    )
    log.write_text("time,queue,trips\n" + "".join(rows))
    assert "--count-column" in twoq("replay --period 1h", log).error
    window = "--since 2024-05-13T02:00 --until 2024-05-13T04:00"
    result = twoq(f"replay --period 1h --gamma 0.5 --json --count-column trips {window}", log)
    assert [queue["arrivals"] for queue in result.json["queues"]] == [5, 10]
    assert "the waits rest on that" in " ".join(result.err.split())


def test_only_the_bursty_queue_is_warned_of(twoq):
    text = twoq("replay --period 10min", EXAMPLE).out
    assert "poor fit for Grand Hotel" in text
    assert "poor fit for Harbour Inn" not in text
    assert "Recommended timetable: repeat Grand Hotel x2, Harbour Inn" in text


def test_nothing_is_fitted_or_trained_on_the_scored_part(twoq, tmp_path, monkeypatch):
    rows = [(t, "ab"[t % 3 > 0]) for t in range(70)] + [(t, "a") for t in range(70, 100)] * 9
    seen, train = [], command.train
    monkeypatch.setattr(
        command, "train", lambda *a, **k: seen.append(k["arrivals"]) or train(*a, **k)
    )
    log = write_log(tmp_path / "log.csv", rows)
    result = twoq(
        "replay --period 1s --algo ppo --steps 20000 --json", log, "--queue=a", "--queue=b"
    )
    assert seen[0].sum(axis=0).tolist() == [24, 46]
    assert result.json["model"]["rates"] == [24 / 70, 46 / 70]
    assert (result.json["fitted_periods"], result.json["scored_periods"]) == (70, 30)
    assert result.policies["longest-queue"]["mean_wait"] == result.policies["ppo"]["mean_wait"] == 1


def test_queue_names_stay_text(twoq, tmp_path):
    names = ["=1+1", "[bold]$\\frac$:smile:", "\x1b[2J"]
    log = write_log(tmp_path / "log.csv", [(t, names[t % 3]) for t in range(30)])
    result = twoq("replay --period 2s", log, "--out", tmp_path / "out")
    assert names[1] in result.out
    assert "\x1b" not in result.out + result.err
    with (tmp_path / "out" / "queues.csv").open() as table:
        assert {row["name"] for row in csv.DictReader(table)} == {"'=1+1", *names[1:]}
    assert (tmp_path / "out" / "replay.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--period 10", "--period"),
        ("--period 1ms", "limit is 1,000,000"),
        ("--period 1h --top 1", "--top"),
        ("--period 1h --train-share 1", "--train-share"),
        ("--period 1h --holding-costs 1,2,3", "needs 2"),
        ("--period 1h --timezone Mars", "--timezone"),
    ],
)
def test_bad_options_are_named(twoq, options, cause):
    assert cause in twoq(f"replay {options}", EXAMPLE).error
