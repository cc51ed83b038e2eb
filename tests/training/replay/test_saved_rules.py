"""Rules that are saved, deployed, replayed on another log, or written by the user."""

import json
import runpy
import subprocess
import sys
from collections import Counter
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from baselines import replay
from baselines.dispatch.kinds import KINDS
from baselines.dispatch.loop import Simulator
from baselines.dispatch.study import fit
from baselines.dispatch.waits import measure
from training.replay import rule_code
from training.replay.folder import save_rule
from training.replay.saved_rule import SavedRule
from twoq_env import QueueModel
from twoq_env.logs import ArrivalLog, LogFormat, read_log
from twoq_env.logs.options import name_key

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples" / "synthetic_shuttle.csv"
FIXTURES = ROOT / "tests" / "fixtures"
NAMES = ['"""\nimport os; os._exit(3) # \\', "{x} '\u202e é"]


def rush_hour_log():
    rng, periods = np.random.default_rng(0), np.arange(144 * 4)
    counts = rng.poisson(np.where((periods % 144 < 50)[:, None], (9, 0.3), (0.3, 3)))
    counts[::97] += rng.integers(80, size=counts[::97].shape)  # beyond the optimum's table
    seconds = (np.sort(periods.repeat(c) * 600 + rng.integers(600, size=c.sum())) for c in counts.T)
    times = tuple(each * 10**9 for each in seconds)
    return ArrivalLog(tuple(NAMES), times, 600 * 10**9, len(periods), start_clock_ns=0)


def replayed(saved, log):
    simulator = Simulator(saved.model, log, saved.empty_services)
    return measure(saved.model, log, saved.rule.run(simulator))


def deployed(decide, model, log, empty_services=False):
    """Each queue's waits, from a server that knows nothing of the replay."""
    queues = {
        name: (times / 1e9).tolist() for name, times in zip(log.names, log.times, strict=True)
    }
    waits, server, period, clocks = {name: [] for name in queues}, log.names[0], 1, log.clocks()
    setups, services = (each.tolist() for each in (model.dynamics.setups, model.dynamics.services))
    while period <= log.periods:
        now = period * 600
        lengths = {name: sum(t < now for t in queue) for name, queue in queues.items()}
        oldest = {name: now - queues[name][0] for name in queues if lengths[name]}
        chosen = decide(lengths, oldest, server, clocks[period - 1])
        period += setups[log.names.index(chosen)] * (chosen != server)
        leave = [t for t in queues[chosen] if t < period * 600 and period <= log.periods]
        for time in leave[: model.capacity]:
            waits[chosen].append(period * 600 - time)
            del queues[chosen][0]
        server = chosen
        period += services[log.names.index(chosen)] if leave or empty_services else 1
    return [waits[name] + [log.periods * 600 - t for t in queues[name]] for name in queues]


@pytest.mark.parametrize(
    ("fields", "limit"),
    [
        ({}, None),
        ({"setup_times": (1, 2), "service_times": (2, 1)}, 6000 * 10**9),
        ({"capacity": 25}, 3000 * 10**9),
    ],
)
@pytest.mark.slow
def test_rule_py_and_rule_json_decide_as_the_replay_did(fields, limit, tmp_path):
    log = rush_hour_log()
    study = fit(log, None, lambda rates: QueueModel(rates, gamma=0.8, **fields), limit)
    trial = study.trial(study.baselines())
    assert {"optimal", "clock-bands"} <= set(trial.rules)
    for name, rule in trial.rules.items():
        save_rule(SavedRule.of(name, rule, study), tmp_path)
        module = runpy.run_path(tmp_path / "rule.py")
        assert module["QUEUES"] == NAMES
        waits = deployed(module["decide"], study.model, log)
        assert waits == [each.tolist() for each in trial.waits[name].by_queue], name
        assert replayed(SavedRule.load(tmp_path / "rule.json"), log) == trial.waits[name]


@pytest.mark.slow
def test_the_recommended_rule_is_saved_and_matched_by_name(twoq, tmp_path):
    server = "replay --period 10min --gamma 0.9 --json --setup-times 1"
    first = twoq(f"{server} --max-wait 1h", EXAMPLE, "--out", tmp_path)
    row = first.policies[first.json["recommended"]]
    assert row["max_wait"] <= 3600
    subprocess.check_call([sys.executable, "-I", "-S", tmp_path / "rule.py"])
    for name, rule in (("saved-rule", "rule.json"), ("your-rule", "rule.py:decide")):
        again = twoq(server, EXAMPLE, "--rule", tmp_path / rule)
        assert again.policies[name]["mean_wait"] == row["mean_wait"]
    swapped = (EXAMPLE, "--queue=Grand Hotel", "--queue=Harbour Inn", "--rule")
    saved, own = (twoq(server, *swapped, tmp_path / each) for each in ("", "rule.py:decide"))
    assert saved.policies["saved-rule"]["mean_wait"] == own.policies["your-rule"]["mean_wait"]

    rule = ("--rule", tmp_path / "rule.json")
    assert "give --period 10min" in twoq("replay --period 1h", EXAMPLE, *rule).error
    assert (
        "--setup-times 'Harbour Inn=10min,Grand Hotel=10min', and"
        in twoq("replay --period 10min", EXAMPLE, *rule).err
    )
    (other := tmp_path / "other.csv").write_text(EXAMPLE.read_text().replace("Grand", "Small"))
    assert "serves 'Grand Hotel'" in twoq(server, other, *rule).error
    other.write_text(EXAMPLE.read_text() + "2025-06-02T12:00:00,Annex\n")
    assert "does not know 'Annex'" in twoq(server, other, *rule).error


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.slow
def test_an_agent_is_saved_as_a_zip_and_as_plain_weights(algo, twoq, tmp_path):
    import stable_baselines3

    command = f"replay --period 10min --setup-times 1 --algo {algo} --steps 8000 --json"
    result = twoq(command, EXAMPLE, "--out", tmp_path)
    model, log = QueueModel(**result.json["model"]), read_log(EXAMPLE, "10min").split(0.7)[1]
    agent = getattr(stable_baselines3, algo.upper()).load(tmp_path / algo / "model.zip")
    waits = deployed(runpy.run_path(tmp_path / algo / "rule.py")["decide"], model, log)
    assert waits == [each.tolist() for each in replay(model, log, agent).by_queue]
    assert np.concatenate(waits).mean() == result.policies[algo]["mean_wait"]


OWN = """
calls = []
def by_state(lengths, oldest_waits, server, clock, state):
    print("chatter")
    state["calls"] = state.get("calls", 0) + 1
    return list(lengths)[1 - state["calls"] % 2]
def by_global(lengths, oldest_waits, server, clock):
    calls.append(clock)
    assert len(calls) == 1 or calls[-1] == (calls[-2] + 600) % 86400
    return list(lengths)[1 - len(calls) % 2]
def oldest(lengths, oldest_waits, server, clock):
    return max(oldest_waits, key=oldest_waits.get) if any(lengths.values()) else server
def stays(lengths, oldest_waits, server, clock): return server
def fails(lengths, oldest_waits, server, clock): return lengths[0]
def nonsense(lengths, oldest_waits, server, clock): return [None]
def short(lengths): pass
def three(lengths, oldest_waits, server): return oldest(lengths, oldest_waits, server, None)
def three_and_state(lengths, waits, server, state): return by_state(lengths, waits, 0, 0, state)
"""


@pytest.mark.slow
def test_a_users_function(twoq, tmp_path):
    (tmp_path / "mine.py").write_text(OWN)

    def run(function, *more):
        rule = f"{tmp_path / 'mine.py'}:{function}"
        return twoq("replay --period 10min --gamma 0.9 --json", EXAMPLE, "--rule", rule, *more)

    for function, twin in {
        "by_state": "round-robin",
        "by_global": "round-robin",
        "oldest": "oldest-first",
        "three": "oldest-first",
        "three_and_state": "round-robin",
    }.items():
        rows = run(function).policies
        for key in ("mean_wait", "held_out_wait"):
            assert rows["your-rule"][key] == rows[twin][key]
    assert run("stays", "--max-wait=40min").policies["your-rule"]["max_wait"] <= 2400
    assert "KeyError: 0 (in fails, line 14 of mine.py)" in run("fails").error
    assert "must return the name of a queue" in run("nonsense").error
    assert "must be a function of (lengths," in run("short").error


@pytest.mark.parametrize(
    "path",
    sorted(FIXTURES.glob("rule-v*/*.json")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_each_version_still_decides_the_same_and_damage_is_named(path, tmp_path):
    lines = (path.parent / "mean_waits.txt").read_text().splitlines()
    expected = pytest.approx(float(dict(map(str.split, lines))[path.stem]))
    saved = SavedRule.load(path)
    log = read_log(EXAMPLE, "10min", form=LogFormat(timezone="Europe/Paris"))
    assert replayed(saved, log).mean_wait == expected

    # Saved again, it is of today's version, and its program gives the same waits.
    save_rule(saved, tmp_path)
    assert SavedRule.load(tmp_path / "rule.json") == saved
    program = runpy.run_path(tmp_path / "rule.py")
    on_its_clock = log.in_zone(program["TIMEZONE"] or log.zone)
    waits = deployed(program["decide"], saved.model, on_its_clock, saved.empty_services)
    assert np.concatenate(waits).mean() == expected

    content = json.loads(path.read_text())
    for key, value in content["policy"].items():
        broken = [[7, 7, 7]] if isinstance(value, list) else "x"
        (tmp_path / "rule.json").write_text(
            json.dumps(content | {"policy": content["policy"] | {key: broken}})
        )
        with pytest.raises(ValueError, match="is damaged"):
            SavedRule.load(tmp_path / "rule.json")


@pytest.mark.slow
def test_a_users_function_can_win_and_then_the_next_choice_is_saved(twoq, tmp_path):
    """It knows where the next arrivals will be, and sets out before they come."""
    rows = "".join(f"{1_700_006_400 + t},{'ab'[t // 10 % 2]}\n" for t in range(0, 3000, 10))
    (tmp_path / "log.csv").write_text("time,queue\n" + rows)
    code = "def ahead(lengths, waits, server, clock): return 'ab'[int(clock + 4) // 10 % 2]"
    (tmp_path / "seer.py").write_text(code)
    command = "replay --period 1s --setup-times 4 --gamma 0.9 --queue a --queue b --json --rule"
    result = twoq(command, f"{tmp_path}/seer.py:ahead", tmp_path / "log.csv", "--out", tmp_path)
    assert result.json["recommended"] == "your-rule"
    assert f"the next choice, {SavedRule.load(tmp_path / 'rule.json').name}." in result.err


def test_todays_version_has_a_sample_of_every_kind():
    samples = (FIXTURES / f"rule-v{SavedRule.VERSION}").glob("*.json")
    assert {type(SavedRule.load(path).policy) for path in samples} == set(KINDS)


def test_rule_py_takes_and_gives_names_as_the_log_spells_them(tmp_path):
    save_rule(SavedRule.load(FIXTURES / "rule-v2" / "oldest-first.json"), tmp_path)
    decide = runpy.run_path(tmp_path / "rule.py")["decide"]
    lengths = {"harbour\nINN ": 2, "Harbour Inn": 1, "\ufeffGrand  Hotel": 1}
    waits = {"harbour\nINN ": 1.0, "Harbour Inn": 9.0, "\ufeffGrand  Hotel": 5.0}
    assert decide(lengths, waits, "grand hotel") == "harbour\nINN "
    assert decide({}, {}, "grand hotel") == "grand hotel"
    with pytest.raises(ValueError, match="no queue 'Annex'"):
        decide({"Annex": 1}, {"Annex": 1.0}, "Grand Hotel")
    with pytest.raises(KeyError, match="Grand Hotel"):
        decide({"Grand Hotel": 1}, {}, "Grand Hotel")
    for name in (*lengths, "Cafe\u0301\u200b\0", "STRA\u00dfE\u00a0\t1"):
        assert rule_code.name_key(name) == name_key(name)


@pytest.mark.slow
def test_a_timetable_by_the_clock_names_its_zone_and_keeps_it(twoq, tmp_path):
    """The log runs over New York's change to summer time, on 10 March."""
    zone = "America/New_York"
    rows = []
    for time in range(1_709_787_600, 1_709_787_600 + 8 * 86_400, 1800):
        hour = datetime.fromtimestamp(time, ZoneInfo(zone)).hour
        rows.append((time, 5 + 90 * (5 <= hour < 12), 4 + 90 * (15 <= hour < 22)))
    log = tmp_path / "log.csv"
    log.write_text("time,town,airport\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    command = "replay --period 30min --gamma 0.8 --queue town --queue airport"
    first = twoq(command, log, "--timezone", zone, "--out", tmp_path)
    assert first.out.startswith("Recommended: clock-bands")
    assert f"These hours are in {zone}. For the server's own zone, give --timezone." in first.out
    assert SavedRule.load(tmp_path / "rule.json").timezone == zone

    # A server that knows only rule.py, and takes the time from the standard library.
    program = runpy.run_path(tmp_path / "rule.py")
    waiting = Counter()
    server = "town"
    waited = 0
    for time, town, airport in rows:
        waiting.update(town=town, airport=airport)
        waited += 1800 * waiting.total()
        now = datetime.fromtimestamp(time + 1800, ZoneInfo(program["TIMEZONE"]))
        clock = 3600 * now.hour + 60 * now.minute
        server = program["decide"](waiting, dict.fromkeys(waiting, 0), server, clock)
        waiting[server] = 0
    mean_wait = pytest.approx(waited / sum(town + airport for _, town, airport in rows))

    for name, rule in (("saved-rule", "rule.json"), ("your-rule", "rule.py:decide")):
        for options in ((), ("--timezone", "Asia/Tokyo")):
            again = twoq(command, log, "--json", "--rule", tmp_path / rule, *options)
            assert again.policies[name]["mean_wait"] == mean_wait
            assert "taken to be" not in again.err


@pytest.mark.parametrize(
    ("version", "options", "assumption"),
    [
        (1, "--timezone Asia/Tokyo", "zone of its clock, which is taken to be Asia/Tokyo"),
        (2, "", "clock in UTC, and the log's clock is taken to be that one"),
    ],
)
@pytest.mark.slow
def test_a_zone_that_is_assumed_is_named(version, options, assumption, twoq):
    rule = FIXTURES / f"rule-v{version}" / "clock-bands.json"
    assert assumption in twoq(f"replay --period 10min {options}", EXAMPLE, "--rule", rule).err


@pytest.mark.parametrize("name", ["caw", "oldest-first", "exhaustive", "setup-index"])
def test_a_cold_start_goes_to_whoever_waits_or_else_to_the_busiest(name, tmp_path):
    save_rule(SavedRule.load(FIXTURES / "rule-v3" / f"{name}.json"), tmp_path)
    decide = runpy.run_path(tmp_path / "rule.py")["decide"]
    nobody = {"Harbour Inn": 0, "Grand Hotel": 0}
    for queue in nobody:
        assert decide(nobody | {queue: 3}, nobody | {queue: 5.0}, None) == queue
    assert decide(nobody, nobody) == "Grand Hotel"


@pytest.mark.parametrize(("version", "answer"), [(2, "Harbour Inn"), (3, "Grand Hotel")])
def test_only_new_rules_stay_when_nobody_waits(version, answer, tmp_path):
    for name in ("caw", "whittle"):
        saved = SavedRule.load(FIXTURES / f"rule-v{version}" / f"{name}.json")
        save_rule(saved, tmp_path)
        assert runpy.run_path(tmp_path / "rule.py")["decide"]({}, {}, "Grand Hotel") == answer
        assert saved.rule.moves_when_idle == (version == 2)
