import csv
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from training import wording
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
    assert "serve Grand Hotel twice, then Harbour Inn, and repeat" in text


@pytest.mark.slow
def test_nothing_is_fitted_or_trained_on_the_scored_part(twoq, tmp_path, monkeypatch):
    rows = [(t, "ab"[t % 3 > 0]) for t in range(70)] + [(t, "a") for t in range(70, 100)] * 9
    seen, train = [], command.train
    monkeypatch.setattr(
        command, "train", lambda *a, **k: seen.append(k["arrivals"]) or train(*a, **k)
    )
    log = write_log(tmp_path / "log.csv", rows)
    words = "replay --period 1s --algo ppo --steps 1 --queue=a --queue=b"
    result = twoq(words, log, "--json")
    assert seen[0].sum(axis=0).tolist() == [24, 46]
    assert result.json["model"]["rates"] == [24 / 70, 46 / 70]
    assert (result.json["fitted_periods"], result.json["scored_periods"]) == (70, 30)
    assert result.policies["longest-queue"]["mean_wait"] == 1
    assert twoq(words, log).out.count(wording.BUILT_IN_AGENTS) == 1
    assert wording.BUILT_IN_AGENTS not in twoq("replay --period 1s", log).out


@pytest.mark.slow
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
        ("--period 1ms", "limit is 5,000,000"),
        ("--period 1h --top 1", "--top"),
        ("--period 1h --train-share 1", "--train-share"),
        ("--period 1h --holding-costs 1,2,3", "needs 2"),
        ("--period 1h --timezone Mars", "--timezone"),
        ("--period 1h --setup-times 1.5", "whole periods or durations"),
        ("--period 1h --setup-times 1,2,3", "needs 2"),
        ("--period 1h --service-times 0s", "service"),
        ("--period 1h --setup-times annex=1", "names 'annex', but the queues of this replay are"),
        ("--period 1h --setup-times annex=1,2", "a name with every value"),
        ("--period 1h --setup-times a=1,a=2", "names 'a' twice"),
        ("--period 1h --setup-times a=soon", "got 'soon'"),
        ("--period 1h --holding-costs a=much", "got 'much'"),
        ("--period 1h --capacity a=4,b=32", "one whole number for all queues"),
        ("--period 1h --capacity 0", "capacity"),
        ("--period 1h --max-wait 30", "--max-wait must be a length"),
        ("--period 1h --setup-times 1,2 --max-wait 299min", "5h is the smallest"),
        ("--period 1h --rule nowhere.json", "nowhere.json"),
        ("--period 1h --rule rule.py", "rule.py:decide"),
    ],
)
def test_bad_options_are_named(twoq, options, cause):
    assert cause in twoq(f"replay {options}", EXAMPLE).error


def test_the_advice_comes_first_and_states_the_longest_wait(twoq):
    result = twoq("replay --period 10min --json", EXAMPLE)
    name, text = result.json["recommended"], twoq("replay --period 10min", EXAMPLE).out
    first, second, *_ = text.splitlines()
    assert first.startswith(f"Recommended: {name} (")
    assert f"its longest {result.policies[name]['max_wait'] / 60:.0f} min" in second
    assert ".000" not in text
    assert result.json["hindsight"]["exact"]
    assert all(
        result.json["hindsight"]["mean_wait"] < r["mean_wait"] for r in result.policies.values()
    )
    total = sum(queue["arrivals"] * queue["mean_wait"] for queue in result.json["queues"])
    assert total / 815 == pytest.approx(result.policies[name]["mean_wait"])


@pytest.mark.slow
def test_times_as_periods_durations_or_a_file(twoq, tmp_path):
    log = write_log(tmp_path / "log.csv", [(0, "b"), (4, "b"), (10, "a"), (45, "b"), (50, "c")])
    (model := tmp_path / "model.toml").write_text("setup_times = [0, 2, 1]\ngamma = 0.9")
    command = "replay --period 10s --queue a --queue b --queue c --json"
    results = [
        twoq(f"{command} --gamma 0.9 --setup-times {times}", log)
        for times in ("0,2,1", "0s,20s,1", "0,15s,10s")
    ]
    assert "15s is no whole number of periods, and is rounded up to 20s" in results[2].err
    for result in (*results, twoq(command, log, "--model", model)):
        # It sets out for b at 10, and serves it at 30 and a at 40. The log ends at 60.
        assert result.policies["oldest-first"]["mean_wait"] == (30 + 26 + 30 + 15 + 10) / 5
    for text in ("start = [1, 1, 1]", "[phases]\nfactors = [[1, 1, 1]]"):
        model.write_text(text)
        assert "use a copy of it without" in twoq(command, log, "--model", model).error


@pytest.mark.slow
def test_under_a_capacity_a_refused_limit_names_one_that_is_kept(twoq):
    command = "replay --period 10min --gamma 0.5 --capacity 12 --json --max-wait"
    least = re.search(r"raise it to (\w+),", twoq(command, "20min", EXAMPLE).error)[1]
    result = twoq(command, least, EXAMPLE)
    assert result.policies[result.json["recommended"]]["max_wait"] <= result.json["wait_limit"]


def random_log(path, sizes, seconds=300, seed=0):
    rng = np.random.default_rng(seed)
    rows = [(t, name) for name, size in sizes.items() for t in rng.integers(seconds, size=size)]
    return write_log(path, sorted(rows))


def settings(result):
    keys = ("setup_time", "service_time", "holding_cost")
    return {queue["name"]: [queue[key] for key in keys] for queue in result.json["queues"]}


@pytest.mark.parametrize("sizes", [(30, 10), (10, 30)])
@pytest.mark.slow
def test_settings_follow_the_name_whatever_the_traffic(sizes, twoq, tmp_path):
    log = random_log(tmp_path / "log.csv", dict(zip(('"Big, v=2"', "tiny"), sizes, strict=True)))
    words = ("replay --period 2s --gamma 0.5", log)
    options = (
        *("--setup-times", "big, V=2=8s, tiny=1"),
        *("--service-times", "TINY=4s,Big, v=2=1"),
        *("--holding-costs", "tiny=2.5,Big, v=2=1"),
    )
    (model := tmp_path / "model.toml").write_text("""
        setup_times = {"Big, v=2" = 4, tiny = 1}
        service_times = {tiny = 2, "Big, v=2" = 1}
        holding_costs = {tiny = 2.5, "Big, v=2" = 1}
    """)
    for given in (options, ("--model", model)):
        result = twoq(*words, *given, "--json")
        assert settings(result) == {"Big, v=2": [8, 2, 1], "tiny": [2, 4, 2.5]}
        assert "order of traffic" not in result.err
    assert re.search(r"\n tiny +2 s +4 s +2.5 ", twoq(*words, *options).out)
    assert "no value for 'Big, v=2'" in twoq(*words, "--setup-times", "tiny=1").error
    assert "names 'tiny' twice" in twoq(*words, "--setup-times", "tiny=1,Tiny=2").error


def test_a_list_paired_by_traffic_is_warned_of_in_a_form_that_can_be_pasted(twoq, tmp_path):
    log = random_log(tmp_path / "log.csv", {"big one": 30, "tiny": 10})
    words = ("replay --period 2s --gamma 0.5 --json", log)
    (model := tmp_path / "model.toml").write_text("setup_times = [4, 0]")
    for given in (("--setup-times", "8s,0"), ("--model", model)):
        listed = twoq(*words, *given)
        named = shlex.split(re.search("you meant, write (.*)", listed.err)[1])
        assert named == ["--setup-times", "tiny=8s,big one=0"]
        assert settings(twoq(*words, *named)) == settings(listed)
    for safe in (("8s,8s",), ("8s,0", "--queue", "big one", "--queue", "tiny")):
        assert "order of traffic" not in twoq(*words, "--setup-times", *safe).err


@pytest.mark.slow
def test_a_saved_rule_keeps_its_limit_when_the_traffic_flips(twoq, tmp_path):
    words = "replay --period 1s --gamma 0.8 --json --setup-times big=8s,tiny=1s"
    may = random_log(tmp_path / "may.csv", {"big": 900, "tiny": 100}, seconds=2000)
    june = random_log(tmp_path / "june.csv", {"BIG": 100, "tiny": 900}, seconds=2000)
    twoq(words, may, "--max-wait", "20s", "--out", tmp_path)
    result = twoq(words, june, "--rule", tmp_path / "rule.json")
    assert "was made for" not in result.err
    assert result.policies["saved-rule"]["max_wait"] <= 20
    flipped = twoq(words.replace("big=8s,tiny=1s", "1s,8s"), june, "--rule", tmp_path / "rule.json")
    assert (
        "made for --setup-times tiny=1s,big=8s, and is replayed with BIG=1s,tiny=8s" in flipped.err
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_headline_cites_only_a_saving_that_is_clear(seed, twoq, tmp_path):
    sizes = dict(zip("ab", np.random.default_rng(seed).integers(20, 600, 2), strict=True))
    log = random_log(tmp_path / "log.csv", sizes, seed=seed)
    words = ("replay --period 1s --gamma 0.5 --setup-times", seed % 2, log)
    saving = twoq(*words, "--json").json["saving"]
    headline = twoq(*words).out.partition("\n\n")[0]
    is_clear = saving["interval"][0] > 0 and saving["share"] >= 0.01
    assert saving["clear"] == is_clear
    headline = headline.partition("On the same data")[0]
    assert re.findall(r"([\d.]+%) less", headline) == [f"{saving['share']:.1%}"] * is_clear


def test_the_headline_says_why_the_usual_rule_is_not_enough(twoq):
    headline = twoq("replay --period 10min", EXAMPLE).out.partition("\n\n")[0]
    assert "oldest-first, as caw does clearly better in the table below" in headline
    assert "it ties with oldest-first" in headline


def test_no_saving_is_claimed_where_a_queue_is_absent(twoq, tmp_path):
    rows = [(t, "early") for t in range(0, 150, 2)] + [(t, "long") for t in range(600)]
    words = ("replay --period 1s --gamma 0.5", write_log(tmp_path / "log.csv", rows))
    assert twoq(*words, "--json").json["saving"] is None
    text = twoq(*words).out
    assert "has no arrivals for early; --until" in text
    assert "less waiting" not in text


@pytest.mark.slow
def test_huge_counts_are_replayed_and_written_plainly(twoq, tmp_path):
    log = tmp_path / "log.csv"
    rows = [f"{1_700_000_000 + 60 * row},{row % 3 * 9000},{900_000 - row}\n" for row in range(100)]
    log.write_text("time,a,b\n" + "".join(rows))
    text = twoq("replay --period 1min", log, "--out", tmp_path).out
    assert " 89,995,050 " in text
    assert "e+0" not in text.partition("Warning:")[0]
    assert len(set(re.findall(r"\d (ms|s|min|h)\b", text))) == 1
    assert "use a shorter --period" in twoq("replay --period 2min", log).error


@pytest.mark.slow
def test_many_quiet_queues_are_not_said_to_grow_too_long(twoq, tmp_path):
    log = random_log(tmp_path / "log.csv", dict.fromkeys("abcde", 80), seconds=1440)
    warnings = twoq("replay --period 1s --setup-times 1 --json", log).json["warnings"]
    [reason] = [warning for warning in warnings if "optimum is left out" in warning]
    assert "5 queues" in reason
    assert "grow too long" not in reason


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit and its measure are Linux's")
def test_under_a_limit_of_addresses_few_are_reserved():
    code = f"""
import os, resource
from training.cli import main
resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
assert main(["replay", {str(EXAMPLE)!r}, "--period", "10min"]) == 0
assert "ARROW_DEFAULT_MEMORY_POOL" not in os.environ
print(open("/proc/self/status").read())
"""
    status = subprocess.check_output([sys.executable, "-c", code], text=True)
    peak_kb = int(status.split("VmPeak:")[1].split()[0])
    assert peak_kb < 2**20  # what PyArrow's own allocator would reserve alone


def test_an_empty_service_is_run_only_on_request(twoq, tmp_path):
    log = write_log(tmp_path / "log.csv", [(0, "a"), (7, "a"), (20, "b")])
    words = ("replay --period 1s --gamma 0.5 --service-times 5 --queue a --queue b --json", log)
    waiting = twoq(*words).policies["oldest-first"]
    assert (waiting["mean_wait"], waiting["changes"]) == (1, 1)
    # Services begin at 1, 6, 11, 16 and 21.
    assert twoq(*words, "--empty-services").policies["oldest-first"]["mean_wait"] == (1 + 4 + 1) / 3
    older = EXAMPLE.parents[1] / "tests" / "fixtures" / "rule-v2" / "caw.json"
    again = twoq("replay --period 10min --gamma 0.5 --service-times 2", EXAMPLE, "--rule", older)
    assert "made with --empty-services, and is replayed without it" in again.err


@pytest.mark.slow
def test_a_quiet_month_at_one_second(twoq, tmp_path):
    rows = [(9000 * row, "ab"[row % 4 == 3]) for row in range(320)]
    result = twoq("replay --period 1s --setup-times 5s --json", write_log(tmp_path / "a.csv", rows))
    assert result.json["periods"] == 9000 * 319 + 1
    # It starts at b, and changes twice in four arrivals. The last waits only until the log ends.
    row = result.policies["exhaustive"]
    assert (row["mean_wait"], row["changes"]) == (1 + 5 * 159 / 320, 160)
    assert result.json["hindsight"]["exact"]
    assert result.json["hindsight"]["mean_wait"] == 1 + 5 / 320


@pytest.mark.slow
def test_the_saving_against_exhaustive_and_early_moves_are_told(twoq, tmp_path):
    log = random_log(tmp_path / "log.csv", {"a": 1500, "b": 20_000}, seconds=60_000)
    words = ("replay --period 1s --setup-times 3s", log)
    result = twoq(*words, "--json")
    waits = {name: row["held_out_wait"] for name, row in result.policies.items()}
    assert waits["exhaustive"] < waits["oldest-first"]
    text = twoq(*words).out
    saving = 1 - waits[result.json["recommended"]] / waits["exhaustive"]
    assert re.search(rf"gives {saving:.1%} less waiting .* than exhaustive\.", text)
    assert "may move early" in text.splitlines()[0]
    assert re.search(r"serve the longest queue\n", text)
