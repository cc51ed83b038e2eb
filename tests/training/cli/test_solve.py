"""What `twoq solve` prints is read back as a user would read it, and then scored."""

import json
import re
from dataclasses import asdict
from itertools import product

import numpy as np
import pytest

from baselines import LongestQueue, evaluate, solve
from twoq_env import Phases, QueueModel
from twoq_env.dynamics import State
from twoq_env.view import View

pytestmark = pytest.mark.usefixtures("short_probe")

LONG = 60  # how far to check a row that claims to hold at any length
SWAPPING = Phases([[1, 0], [0, 1]], [[0.9, 0.1], [0.1, 0.9]])


@pytest.fixture
def solve_command(twoq, tmp_path):
    def run(model, options=""):
        fields = {key: value for key, value in asdict(model).items() if value is not None}
        phases = {k: v for k, v in fields.pop("phases", {}).items() if v is not None}
        lines = [f"{key} = {json.dumps(value)}" for key, value in fields.items()]
        lines += [f"phases.{key} = {json.dumps(value)}" for key, value in phases.items()]
        (tmp_path / "model.toml").write_text("\n".join(lines))
        return twoq(f"solve {options} --model", tmp_path / "model.toml")

    return run


def random_model(seed):
    rng = np.random.default_rng(seed)
    fields = {"rates": rng.uniform(0.1, 1.5, 2), "gamma": rng.choice([0.6, 0.8])}
    features = {
        "holding_costs": rng.uniform(0.5, 4, 2),
        "capacity": int(rng.integers(2, 6)),
        "start": rng.integers(12, size=2),
        "setup_times": rng.integers(3, size=2),
        "service_times": rng.integers(1, 3, size=2),
        "phases": Phases(rng.choice([0, 0.5, 2], (2, 2)) + np.eye(2), [[0.8, 0.2], [0.4, 0.6]]),
    }
    return QueueModel(**fields, **{k: v for k, v in features.items() if rng.random() < 0.45})


def span(text):
    first, _, last = text.partition(" to ")
    return range(int(first), int(last or first) + 1)


def row_choices(n, phase, position, own, lengths, other, top, threshold, exceptions):
    """One row's choice, by (phase, position, *lengths)."""
    choices = {}
    for x, y in product(lengths, range(top + 1)):
        state = [0] * n
        state[own], state[other] = x, y
        choice = own if threshold is None or y < threshold else other
        choices[phase, position, *state] = exceptions.get((x, y), choice)
    return choices


def read_text(text, n):
    """The choice in every state that the printed tables cover."""
    choices = {}
    for table in text.partition("Left out")[0].split("The optimal rule")[1:]:
        heading, _, heads, _, *lines = table.rstrip().splitlines()
        phase = int(re.search(r"in phase (\d+)|$", heading)[1] or 0)
        # A long cell goes on in the next line, so cut the lines into their columns.
        starts = [0] + [m.end() for m in re.finditer(r"\s{3,}", heads.strip())]
        starts = [start + 1 for start in starts]
        rows = []
        for line in lines:
            cells = [line[a:b].strip() for a, b in zip(starts, [*starts[1:], None], strict=True)]
            if cells[0]:
                rows.append(cells)
            else:
                rows[-1] = [f"{a} {b}".strip() for a, b in zip(rows[-1], cells, strict=True)]
        for row in map("|".join, rows):
            if "server is at" in heads:
                at, lengths = re.match(r"queue (\d)\|([\dto ]+)\|", row).groups()
                own = position = int(at)
                other = int(re.search(r"\|.*?queue (\d)", row)[1])
                top = re.search(r"holds up to (\d+)", row)
                until = re.search(r"(?:stay until|once) queue \d holds (\d+)", row)
                threshold = int(until[1]) if until else 0 if "at once" in row else None
            else:
                own, other = map(int, re.search(r"(\d), and otherwise queue (\d)", heads).groups())
                position, lengths = 0, row.partition("|")[0]
                top = re.search(rf"queue {other} holds up to (\d+)", heading)
                below = re.search(r"fewer than (\d+)", row)
                threshold = int(below[1]) if below else 0 if "never" in row else None
            exceptions = {
                (x, y): int(queue)
                for queue, ys in re.findall(r"serve queue (\d) if queue \d holds ([\dto ]+)", row)
                for x, y in product(span(lengths), span(ys))
            }
            top = int(top[1]) if top else LONG
            third = re.search(r"go to queue (\d)", row)
            if third:
                below = product(span(lengths), range(threshold or top + 1))
                exceptions |= dict.fromkeys(below, int(third[1]))
            where = (phase, position, own, span(lengths), other, top)
            choices |= row_choices(n, *where, threshold, exceptions)
    return choices


def read_json(answer, model):
    choices = {}
    for rule in [answer["rule"]] if answer["rule"] else answer["rules"]:
        exceptions = {(x, y): q for x, a, b, q in rule["exceptions"] for y in range(a, b + 1)}
        assert rule["whole"] == (not exceptions)
        server = (rule["phase"] or 0, rule["slow"] * model.dynamics.timed, rule["slow"])
        for x, y in rule["thresholds"]:
            row = ([x], rule["fast"], rule["fast_up_to"] or LONG, y, exceptions)
            choices |= row_choices(model.n_queues, *server, *row)
    return choices


def as_policy(model, choices, otherwise):
    def policy(seen):
        state = View(model).read(seen)
        keys = np.column_stack([state.phase, state.position, state.counts]).astype(int).tolist()
        defaults = otherwise.predict(seen)[0]
        return np.array([choices.get(tuple(k), a) for k, a in zip(keys, defaults, strict=True)])

    return policy


def check_printed_rule(solve_command, model):
    text = solve_command(model).out
    choices = read_text(text, model.n_queues)
    in_json = read_json(solve_command(model, "--json").json, model)
    assert choices.items() <= in_json.items()
    assert choices == in_json or "lengths between the rows" in text
    assert "Left out: " in text

    best = solve(model)
    states = np.array(list(in_json))
    seen = View(model).observe(State(states[:, 2:], states[:, 1], 0, states[:, 0]))
    q_values = best.q_values(seen)
    chosen = q_values[np.arange(len(seen)), list(in_json.values())]
    assert chosen == pytest.approx(q_values.min(axis=1), rel=1e-5)
    return choices, best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_the_printed_rule_scores_as_the_optimum(solve_command, seed):
    model = random_model(seed)
    choices, best = check_printed_rule(solve_command, model)
    # What is left out is so rare that a poor rule can stand in there.
    followed = evaluate(model, as_policy(model, choices, LongestQueue(model)), tolerance=1e-5)
    assert followed.cost == pytest.approx(best.cost, rel=1e-3)


@pytest.mark.slow
def test_a_queue_that_is_always_served_keeps_its_rows(solve_command):
    model = QueueModel((0.1, 0.7), 0.9, holding_costs=(3, 1), capacity=1)
    choices, _ = check_printed_rule(solve_command, model)
    followed = evaluate(model, as_policy(model, choices, LongestQueue(model)))
    assert followed.cost == pytest.approx(13.476293, rel=1e-3)


@pytest.mark.slow
def test_with_three_queues_the_rule_names_the_third_and_what_it_leaves_out(solve_command):
    model = QueueModel((0.2, 0.5, 2), 0.8, setup_times=(1, 1, 1))
    choices, _ = check_printed_rule(solve_command, model)
    assert choices[0, 0, 0, 0, 0] == 2
    assert "two or more queues besides the server's" in solve_command(model).out


@pytest.mark.slow
def test_a_long_table_and_many_phases_say_what_is_not_shown(solve_command):
    text = solve_command(QueueModel((30, 60), 0.5)).out
    assert "lengths between the rows" in text
    day = Phases([(1, 0.5)] * 4 + [(0.5, 1)] * 4, np.roll(np.eye(8), 1, axis=1))
    answer = solve_command(QueueModel((1, 1), 0.5, phases=day), "--json").json
    assert [rule["phase"] for rule in answer["rules"]] == [0, 1, 2, 4, 5, 6]
    assert "all phases but 0, 1, 2, 4, 5, 6" in answer["rule_leaves_out"]


def test_without_a_table_every_state_is_said_to_be_left_out(twoq):
    answer = twoq("solve --rates 1,1,1 --gamma 0.5 --json").json
    assert (answer["rule"], answer["rules"]) == (None, [])
    assert answer["rule_leaves_out"] == ["every state"]


def test_the_worth_of_the_phase_is_not_put_down_to_a_view_of_the_queues(solve_command):
    # Serving the phase's queue leaves nobody waiting, so no view of the queues can add to it.
    model = QueueModel((2, 2), 0.8, phases=SWAPPING)
    answer = solve_command(model, "--json").json
    timetable = next(row for row in answer["policies"] if row["name"] == "best-timetable")
    assert answer["saving"] == pytest.approx(0, abs=1e-5)
    assert answer["phase_saving"] == pytest.approx(1 - 5 / timetable["cost"], abs=1e-5)
    assert "would save at most 0.0% of the waiting that is left" in solve_command(model).out


def test_a_phase_whose_worth_is_not_estimated_is_named_in_the_saving(solve_command, monkeypatch):
    monkeypatch.setattr("baselines.scoring.advice._MAX_PHASE_PERIODS", 1)
    text = solve_command(QueueModel((2, 2), 0.8, phases=SWAPPING)).out
    assert "A live view of both the queues and the phase would save" in text


@pytest.mark.parametrize(("capacity", "proven"), [(100, True), (3, False)])
def test_a_timetable_is_called_best_only_if_that_is_proven(twoq, capacity, proven):
    command = f"solve --rates 0.5,1 --gamma 0.5 --capacity {capacity}"
    text = twoq(command).out
    assert twoq(command, "--json").policies["best-timetable"]["proven"] == proven
    assert ("No timetable is better" in text) == proven
    for hedge in ("best fixed timetable found", "the best timetable found", "save at most"):
        assert (hedge in text) != proven


def test_the_papers_cycle_is_not_called_best_where_a_lead_in_beats_it(twoq):
    rows = twoq("solve --rates 1,9 --gamma 0.8 --start 0,90 --json").policies
    assert rows["best-timetable"]["cost"] < rows["cyclic-k*"]["cost"]
    assert (rows["best-timetable"]["proven"], rows["cyclic-k*"]["proven"]) == (True, False)
