import json
import re
from pathlib import Path

import pytest

from baselines import solve
from twoq_env import QueueModel

pytestmark = pytest.mark.usefixtures("short_watch", "short_probe")

EXAMPLES = sorted((Path(__file__).parents[3] / "examples" / "models").glob("*.toml"))
COMMANDS = ["", "compare", "solve", "train", "evaluate", "paper", "benchmark", "replay"]


def test_the_printed_rule_says_when_the_optimum_leaves(twoq):
    result = twoq("solve --rates 1,3 --setup-times 2 --json")
    assert result.policies["optimal"]["cost"] == pytest.approx(966.9344, rel=1e-6)
    policy = solve(QueueModel((1, 3), setup_times=(2, 2))).policy
    at_fast = result.json["rules"][1]
    for own, least in at_fast["thresholds"][:5]:
        states = [[least - 1, own, 0, 1, 0], [least, own, 0, 1, 0]]
        assert policy.predict(states)[0].tolist() == [1, 0]
    least = dict(map(tuple, at_fast["thresholds"]))[2]
    text = twoq("solve --rates 1,3 --setup-times 2").out
    assert re.search(rf"queue 1 +2 +stay until queue 0 holds {least}, then leave", text)


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_each_example_trains_is_stored_and_is_explained(twoq, tmp_path, path):
    result = twoq(
        "compare --gamma 0.5 --algo a2c --steps 1 --json --model", path, "--out", tmp_path
    )
    assert result.json["model"]["gamma"] == 0.5
    hidden = path.stem == "bursts"
    assert result.json["reference"] == "optimal"
    assert ("floor" in result.policies) == ("belief" in result.policies) == hidden
    assert "lost to the simple rule" in result.err
    decisions = json.loads((tmp_path / "a2c" / "run.json").read_text())["decisions"]
    assert len(decisions["further"]) == (0 if hidden else 1)

    again = twoq("evaluate --json", tmp_path / "a2c", "--out", tmp_path)
    cost, least = (
        again.policies[name]["cost"] for name in ("a2c", "floor" if hidden else "optimal")
    )
    assert cost == pytest.approx(result.policies["a2c"]["cost"])
    losses = [each["loss"] for each in again.json["losses"]]
    assert losses == sorted(losses, reverse=True)
    assert 0 < sum(losses) <= cost - least
    assert (tmp_path / "losses.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_phases_without_transitions_go_round(twoq, tmp_path, encoding):
    path = tmp_path / "day.toml"
    text = (
        "# café\r\nrates = [1, 1]\r\ngamma = 0.5\r\n[phases]\r\nfactors = [[1, 0], [0, 1], [1, 1]]"
    )
    path.write_bytes(text.encode(encoding))
    phases = twoq("solve --json --model", path).json["model"]["phases"]
    assert phases["transitions"] == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("setup_time = 2", "no key 'setup_time'; did you mean 'setup_times'"),
        ("setup_times = 1.5", "whole number"),
        ("setup_times = [1, 2, 3]", "needs 2 values"),
        ("rates = 3", "needs a list"),
        ("rates = [1, 2", "not valid TOML"),
        ('gamma = "0.9"', ": gamma must be"),
        ("rates = " + "9" * 5000, "not valid TOML"),
        ("[phases]\nfactors = [[1, 1]]\nhidden = [[1], []]", "true or false"),
        ("phases = 3", "phases must be"),
        ("[phases]\nfactors = [[1, 1]]\nhiden = true", "did you mean 'hidden'"),
        ("[phases]\nfactors = [[1, 1]]\ngamma = 0.9", "no key 'gamma'"),
        ("[phases]\nfactors = [[1, 1]]\nhidden = 'yes'", "true or false"),
        ("[phases]\nfactors = []", "1 to 512 rows"),
        ("[phases]\ntransitions = [[1]]", "needs factors"),
        ("[phases]\nfactors = [[1, 1], [2, 2]]\ntransitions = [[1, 0], [0.5, 0.4]]", "row 1"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_model_file_gets_one_line(twoq, tmp_path, content, cause):
    (tmp_path / "model.toml").write_text(content)
    error = twoq("solve --model", tmp_path / "model.toml").error
    assert "model.toml" in error
    assert cause in error


@pytest.mark.parametrize(
    "line",
    [
        'gamma = "0.9"',
        'rates = "1, 9"',
        'rates = ["1", "9"]',
        'capacity = "12"',
        'setup_times = "2"',
        'start = "[3, 4]"',
        'phases = {factors = "[[1, 1]]"}',
        'phases = {factors = [[1, "2"]]}',
        'phases = {factors = [[1, 1]], hidden = "true"}',
    ],
)
def test_quotes_are_named_as_the_cause(twoq, tmp_path, line):
    (tmp_path / "model.toml").write_text(line)
    assert "remove the quotes" in twoq("solve --model", tmp_path / "model.toml").error


def test_a_bad_value_is_named_as_it_was_given(twoq, tmp_path):
    path = tmp_path / "model.toml"
    path.write_text("rates = [1, 3]\nholding_costs = [1, 2, 3]")
    assert ": holding_costs needs 2" in twoq("solve --gamma 0.5 --model", path).error
    assert ": --holding-costs needs 2" in twoq("solve --holding-costs 1 --model", path).error


@pytest.mark.parametrize(
    ("content", "options", "rates", "warned"),
    [
        ("", "", [1, 9], True),
        ("", "--rates 1,2", [1, 2], False),
        ("rates = [1, 9]", "", [1, 9], False),
    ],
)
def test_a_file_without_rates_is_pointed_out(twoq, tmp_path, content, options, rates, warned):
    (tmp_path / "model.toml").write_text(f"gamma = 0.5\n{content}")
    result = twoq(f"solve {options} --json --model", tmp_path / "model.toml")
    assert result.json["model"]["rates"] == rates
    assert ("model.toml has no rates, so the default 1,9 is used" in result.err) == warned


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_no_python(twoq, command):
    result = twoq(f"{command} --help")
    assert "Usage: twoq" in result.out
    assert not re.search(r"<\w|\[default|None", result.out)


def test_version(twoq):
    assert re.fullmatch(r"twoq-env \d[\w.]+\n", twoq("--version").out)
