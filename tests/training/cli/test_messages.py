"""How the command words the library's errors, and what it does to the process."""

import os
import sys

import pytest

from baselines.scoring.scorer import Scorer
from training.cli import main, score_table
from training.cli.spelling import as_options, speaking_of
from twoq_env import InputError, QueueModel
from twoq_env.view import View

OPTIONS = {"--timezone", "--time-column", "--running-totals", "--where", "--queue"}
POOL = "ARROW_DEFAULT_MEMORY_POOL"


@pytest.mark.parametrize(
    ("in_python", "in_a_shell"),
    [
        ("give `timezone` or `time_column`", "give --timezone or --time-column"),
        ("`timezone='Europe/Oslo'`", "--timezone Europe/Oslo"),
        ("`time_column='pick up'`", "--time-column 'pick up'"),
        ("`time_column=NAME`", "--time-column NAME"),
        ("`running_totals=True`", "--running-totals"),
        ("`running_totals=False`", "--no-running-totals"),
        ("`where={'a': 1, 'b': 'x y'}`", "--where a=1 --where 'b=x y'"),
        ("`queues`", "--queue"),
        ("`blind=True` is no option of this command", "`blind=True` is no option of this command"),
        ("the timezone", "the timezone"),
    ],
)
def test_an_argument_is_spelled_as_its_option(in_python, in_a_shell):
    with speaking_of(OPTIONS):
        assert as_options(in_python) == in_a_shell
    assert as_options(in_python) == in_python


def test_one_fault_names_the_argument_in_python_and_the_option_in_a_shell(twoq):
    with pytest.raises(InputError, match=r"^`holding_costs` needs 2"):
        QueueModel(holding_costs=[1])
    assert twoq("solve --holding-costs 1").error.startswith("error: --holding-costs needs 2")


@pytest.mark.parametrize("kind", [ValueError, TypeError, KeyError, ImportError, RuntimeError])
def test_a_bug_of_ours_is_raised_and_not_printed_as_bad_input(twoq, monkeypatch, kind):
    def faulty(*_):
        raise kind("a bug")

    monkeypatch.setattr(score_table, "scored_baselines", faulty)
    with pytest.raises(kind, match="a bug"):
        twoq("solve")


def test_only_the_commands_own_process_gets_a_variable(monkeypatch):
    variables = {name: value for name, value in os.environ.items() if name != POOL}
    monkeypatch.setattr(os, "environ", dict(variables))
    main(["--version"])
    assert os.environ == variables

    monkeypatch.setattr(sys, "argv", ["twoq", "--version"])
    main()
    assert os.environ == variables | {POOL: "system"}

    os.environ[POOL] = "mimalloc"
    main()
    assert os.environ[POOL] == "mimalloc"


@pytest.mark.parametrize("costs", ["1e6,1e-6", "1e12,1e-12"])
def test_a_cycle_that_is_too_long_names_the_options_that_cause_it(twoq, costs):
    error = twoq(f"solve --blind --gamma 0.5 --holding-costs {costs}").error
    assert "--rates, times any --holding-costs, are too far apart" in error


@pytest.mark.parametrize(
    ("rates", "gamma", "warns"),
    [((1e5, 1e5), 0.9995, True), ((1e5, 1e5), 0.99, False), ((1, 1), 0.9995, False)],
)
def test_a_long_simulation_is_announced(capsys, monkeypatch, rates, gamma, warns):
    monkeypatch.setattr(Scorer, "rows", [])
    score_table.scored_baselines(View(QueueModel(rates, gamma)))
    assert ("can take minutes" in capsys.readouterr().err) == warns
