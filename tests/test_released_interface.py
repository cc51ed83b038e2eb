"""What releases promised, as docs/background/architecture.md lists it, and their pickles.

Each JSON file in fixtures/interface holds one release's facts, by subject. Never edit one. For a
new release, add its documented members to `MEMBERS`, and run

    python tests/test_released_interface.py > tests/fixtures/interface/NAME.json
"""

import contextlib
import hashlib
import importlib
import inspect
import io
import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from typer.main import get_command

from baselines import CAW, LongestQueue, evaluate, replay, simulate, solve
from training.cli import main, make_app
from twoq_env import QueueModel, family
from twoq_env.logs import LogFormat

ROOT = Path(__file__).parents[1]
PINNED = ROOT / "tests" / "fixtures" / "interface"
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(PINNED.glob("*.json"))}
PACKAGES = ("twoq_env", "twoq_env.logs", "baselines", "training")

# The members that a release's manual or docstrings named. All others are free to change.
MEMBERS = {
    "twoq_env.Phases": "factors transitions hidden initial show_rates",
    "twoq_env.QueueEnv": "reset step render action_masks get_keys_to_action",
    "twoq_env.QueueModel": "rates gamma holding_costs capacity start setup_times service_times "
    "phases dynamics n_queues unit_costs cost_rates arrival_cost overloaded members",
    "twoq_env.QueueVectorEnv": "reset step render action_masks",
    "twoq_env.logs.ArrivalLog": "names times period_ns periods notes start_clock_ns clock_changes "
    "counts rates clocks split variance_to_mean",
    "twoq_env.logs.LogFormat": "time_column queue_column count_column date_order time_unit decimal "
    "timezone encoding sheet member id_column",
    "baselines.Belief": "predict",
    "baselines.BestTimetable": "proven lower_bound",
    "baselines.CAW": "predict",
    "baselines.Estimate": "cost interval samples",
    "baselines.Evaluation": "cost error_bound",
    "baselines.Explanation": "cost error_bound states visits values q_values losses actions "
    "best_actions",
    "baselines.LongestQueue": "predict",
    "baselines.OptimalPolicy": "predict",
    "baselines.SetupIndex": "predict",
    "baselines.Solution": "cost error_bound policy q_values",
    "baselines.TabularMDP": "states start costs transitions gamma",
    "baselines.Timetable": "cycle lead_in actions predict by_period describe",
    "baselines.Waits": "mean_wait p95_wait max_wait weighted_wait by_queue unserved",
    "baselines.Whittle": "predict",
    "training.BenchmarkResult": "rows summaries",
    "training.Budget": "steps used left env vector_env sb3_env charge checkpoint watch record",
    "training.Setting": "name model blind train_on",
    "training.Suite": "name settings algos seeds steps",
    "training.SuiteSummary": "algo iqm interval worst beats_timetable found_best_cycle",
}
# Users are handed these, and do not construct them.
RESULTS = {
    "twoq_env.logs.ArrivalLog",
    "baselines.Estimate",
    "baselines.Evaluation",
    "baselines.Explanation",
    "baselines.Solution",
    "training.Budget",
}

TINY = "--rates 1,3 --gamma 0.6"
JSON_COMMANDS = {
    "solve": f"solve {TINY}",
    "compare": f"compare {TINY} --algo a2c --steps 1",
    "train": f"train {TINY} --algo a2c --steps 1 --out FOLDER/run",
    "evaluate": "evaluate FOLDER/run",
    "paper": "paper",
    "benchmark": "benchmark blind --setting gamma0.6-r1 --seeds 1 --steps 1 --jobs 0 "
    "--out FOLDER/suite",
    "replay": "replay EXAMPLES/synthetic_shuttle.csv --period 10min",
}
PHASES = {"factors": [[2, 0], [1, 1]], "transitions": [[0.9, 0.1], [0.3, 0.7]]}
EPISODES = [
    ("TwoQueue-v0", {}),
    ("TwoQueue-v0", {"capacity": 7, "start": (3, 4)}),
    ("TwoQueue-v0", {"setup_times": (1, 2), "phases": PHASES}),
    ("TwoQueueBlind-v0", {}),
    ("TwoQueueBlind-v0", {"arrivals": np.arange(60).reshape(30, 2) % 7, "random_offset": True}),
    ("MultiQueue-v0", {}),
    ("TwoQueue-v0", {"model": family([(1, 9), (4, 0.5), (2, 2.5)])}),
    ("TwoQueue-v0", {"phases": PHASES | {"hidden": True, "initial": (0.4, 0.6)}}),
]


def public_names():
    """Each public function, class and type, by its full name."""
    return {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in map(importlib.import_module, PACKAGES)
        for name in package.__all__
    }


def parameter_facts(function):
    """A fact for each parameter, with its place if it has one, and a fact for each default."""
    facts = set()
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = f"#{place} " if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        facts.add(f"takes {where}{each.name}")
        if each.default is not each.empty:
            facts.add(f"defaults {each.name}={each.default!r}")
    return facts


def python_facts():
    facts = {}
    for subject, thing in public_names().items():
        facts[subject] = set()
        if inspect.isclass(thing) or inspect.isfunction(thing):
            facts[subject].add(f"from {thing.__module__}")
            with contextlib.suppress(ValueError):  # exceptions have no signature
                facts[subject] |= parameter_facts(thing)
        for member in MEMBERS.get(subject, "").split():
            if inspect.isfunction(getattr(thing, member, None)):
                facts[f"{subject}.{member}"] = parameter_facts(getattr(thing, member))
    return facts


def key_paths(value, path=""):
    """Every key in some JSON, as a path such as ".policies[].cost". Numbers are data, not keys."""
    paths = set()
    if isinstance(value, list):
        for each in value:
            paths |= key_paths(each, f"{path}[]")
    elif isinstance(value, dict):
        for key, each in value.items():
            if not key[0].isdigit():
                paths |= {f"{path}.{key}"} | key_paths(each, f"{path}.{key}")
    return paths


def command_facts(folder):
    """Each command's options and JSON keys."""
    facts = {}
    for name, line in JSON_COMMANDS.items():
        words = [
            word.replace("FOLDER", str(folder)).replace("EXAMPLES", str(ROOT / "examples"))
            for word in line.split()
        ]
        with contextlib.redirect_stdout(io.StringIO()) as output:
            assert main([*words, "--json"]) == 0
        parameters = get_command(make_app()).commands[name].params
        options = {option for each in parameters for option in each.opts + each.secondary_opts}
        flags = {option for option in options if option.startswith("--")}
        facts[f"twoq {name}"] = flags | key_paths(json.loads(output.getvalue()))
    return facts


def episode_facts():
    """Each environment's space, and a digest of seeded episodes, single and vector."""
    facts = {}
    for env_id, keywords in EPISODES:
        env = gym.make(env_id, max_episode_steps=20, **keywords)
        envs = gym.make_vec(env_id, 5, max_episode_steps=20, **keywords)
        seen = [env.reset(seed=1)[0], envs.reset(seed=1)[0]]
        for action in np.arange(600) % 3 % 2:
            observation, reward, _, truncated, _ = env.step(action)
            observations, rewards, *_ = envs.step([action] * 5)
            seen += [observation, reward, observations, rewards, env.reset()[0] if truncated else 0]
        digest = hashlib.sha256(np.concatenate([np.ravel(each) for each in seen], dtype=float))
        facts[f"{env_id} {' '.join(keywords)}"] = {str(env.observation_space), digest.hexdigest()}
    return facts


def is_promised(subject, fact):
    """The first two releases' files also list every attribute. A name's module is no promise."""
    return not (fact.startswith(("has ", "from ")) or subject in RESULTS)


def broken_promises(today, prefixes):
    """What any release promised about the subjects with these prefixes, and `today` lacks."""
    pinned = [
        (subject, facts)
        for release in RELEASES.values()
        for subject, facts in release.items()
        if subject.startswith(prefixes)
    ]
    assert pinned
    broken = set()
    for subject, facts in pinned:
        if subject not in today:
            broken.add(f"{subject} is gone")
            continue
        lost = set(facts) - today[subject]
        broken |= {f"{subject}: {fact}" for fact in lost if is_promised(subject, fact)}
    return sorted(broken)


def test_public_names_keep_their_arguments():
    assert broken_promises(python_facts(), tuple(f"{name}." for name in PACKAGES)) == []


def test_a_lost_name_or_argument_is_noticed():
    today = python_facts()
    del today["baselines.solve"]
    today["baselines.evaluate"].remove("takes #1 policy")
    assert broken_promises(today, "baselines.") == [
        "baselines.evaluate: takes #1 policy",
        "baselines.solve is gone",
    ]


@pytest.mark.parametrize("subject", MEMBERS)
def test_documented_members_stay(subject):
    kind = public_names()[subject]
    fields = {name for base in kind.__mro__ for name in inspect.get_annotations(base)}
    assert set(MEMBERS[subject].split()) - fields - set(dir(kind)) == set()


def test_spaces_and_seeded_episodes_stay():
    assert broken_promises(episode_facts(), ("TwoQueue", "MultiQueue")) == []


@pytest.mark.slow
@pytest.mark.usefixtures("short_watch", "short_probe")
def test_commands_keep_their_options_and_json_keys(tmp_path):
    assert broken_promises(command_facts(tmp_path), "twoq ") == []


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_function_or_class_is_found_by_its_old_path(release):
    today = public_names()
    for subject, facts in RELEASES[release].items():
        name = subject.rpartition(".")[2]
        for module in [fact.removeprefix("from ") for fact in facts if fact.startswith("from ")]:
            by_reference = f"c{module}\n{name}\n.".encode()  # as pickle's protocol 0 writes it
            assert pickle.loads(by_reference) is today[subject]


@pytest.mark.slow
@pytest.mark.parametrize("path", ["baselines.optimum\nsolve", "training.suites\nSuite"])
def test_an_old_path_is_found_by_a_process_that_has_imported_nothing(path):
    by_reference = f"c{path}\n.".encode()
    code = f"import pickle; print(pickle.loads({by_reference!r}).__name__)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == path.split()[1]


@pytest.mark.slow
def test_the_first_releases_pickles_load_and_go_on_alike():
    stored = pickle.loads((PINNED / "first-release.pickle").read_bytes())
    model = QueueModel((1, 4), 0.9, capacity=7)
    assert (stored["model"], hash(stored["model"])) == (model, hash(model))
    assert stored["suite"].settings[0].model == model
    now = {"caw": CAW(model), "longest": LongestQueue(model), "optimal": solve(model).policy}
    for name, policy in {**now, "timetable": stored["timetable"]}.items():
        assert evaluate(stored["model"], stored[name]).cost == pytest.approx(stored["costs"][name])
        assert evaluate(model, policy).cost == pytest.approx(stored["costs"][name])
    assert stored["solution"].q_values([3, 4]).argmin() == now["optimal"].predict([3, 4])[0]
    assert stored["benchmark"].rows[0]["algo"] == stored["benchmark"].summaries[0].algo == "dqn"
    assert stored["waits"].mean_wait > 0
    assert stored["log"].counts.shape == (143, 2)
    for name, actions in (("env", 1), ("vector", [0, 1]), ("vec_env", np.array([0, 1]))):
        steps = [stored[name].step(actions)[0].tolist() for _ in range(30)]
        assert steps == stored["next steps"][name]


@pytest.mark.slow
def test_the_second_releases_pickles_load_and_go_on_alike():
    stored = pickle.loads((PINNED / "second-release.pickle").read_bytes())
    for name, policies in stored["policies"].items():
        model, costs = stored["models"][name], stored["costs"][name]
        for kind, policy in policies.items():
            assert evaluate(model, policy).cost == pytest.approx(costs[kind]), (name, kind)
        state, q_values = stored["q values"][name]
        assert stored["solutions"][name].q_values(state) == pytest.approx(q_values)
    belief = simulate(stored["models"]["hidden"], stored["belief"], 64, 0)
    assert belief.cost == pytest.approx(stored["belief cost"])
    assert stored["explanation"].cost == pytest.approx(stored["evaluation"].cost)
    assert stored["benchmark"].rows[0]["algo"] == stored["benchmark"].summaries[0].algo == "a2c"
    assert stored["log format"] == LogFormat()
    plain = stored["models"]["plain"]
    assert replay(plain, stored["log"], LongestQueue(plain)).mean_wait == stored["waits"].mean_wait
    for name, actions in (("env", 1), ("vector", [0, 1]), ("vec_env", np.array([0, 1]))):
        steps = [stored[name].step(actions)[0].tolist() for _ in range(30)]
        assert steps == stored["next steps"][name]


def test_the_third_releases_pickles_load_and_go_on_alike():
    stored = pickle.loads((PINNED / "third-release.pickle").read_bytes())
    for name, solution in stored["solutions"].items():
        again = pickle.loads(pickle.dumps(solution))
        cost = evaluate(stored["models"][name], again.policy).cost
        assert again.cost == stored["costs"][name] == pytest.approx(cost, rel=1e-4)
        assert len(pickle.dumps(solution)) < 1000  # its model, and none of its tables
    belief = simulate(stored["hidden"], stored["belief"], 64)
    assert belief.cost == pytest.approx(stored["belief cost"])
    assert stored["benchmark"].algos == ["a2c", "dqn", "ppo"]
    assert not [note for note in stored["benchmark"].notes if "earlier version" in note]
    actions = {"env": 1, "recorded": 1, "vector": [0, 1], "vec_env": np.array([0, 1])}
    for name, action in actions.items():
        steps = [stored[name].step(action)[0].tolist() for _ in range(30)]
        assert steps == stored["next steps"][name]


def test_the_fourth_releases_pickles_load_and_go_on_alike():
    stored = pickle.loads((PINNED / "fourth-release.pickle").read_bytes())
    model = stored["family"]
    assert model == family([(1, 3), (2, 0.5)], gamma=0.6)
    frame = stored["ranking"].to_frame()
    for name, policy in stored["policies"].items():
        assert evaluate(model, policy).cost == pytest.approx(frame.loc[name, "cost"])
    optimum = stored["hidden optimum"]
    estimate = simulate(stored["hidden"], optimum.policy, 64, optimum=optimum)
    assert estimate.cost == pytest.approx(stored["hidden cost"], rel=1e-4)
    assert stored["benchmark"].settings[0].setting.train_on == model
    for name, action in {"env": 1, "vector": [0, 1]}.items():
        steps = [stored[name].step(action)[0].tolist() for _ in range(30)]
        assert steps == stored["next steps"][name]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        all_facts = python_facts() | command_facts(scratch) | episode_facts()
    print(json.dumps({subject: sorted(facts) for subject, facts in all_facts.items()}, indent=0))
